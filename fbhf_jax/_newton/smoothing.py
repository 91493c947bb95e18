"""A smoothing Newton method that proposes a point for a small problem of which only the resolvent is known.

It solves the normal equation F(w) = Γ·B(Jw) + w − Jw = 0, where J is the resolvent for the steps Γ. The kinks of J
would stop Newton's method at every change of the active set, so J is replaced by an average of shifted copies,

    J_t(w) = Σₖ ωₖ J(w + t·ξₖ),

and t is driven to 0 as in an interior-point method. The weights sample the density that turns max(w, 0) into
(w + √(w² + t²))/2. J_t is firmly nonexpansive and maps into the convex hull of dom A, so each smoothed problem is
monotone, and nothing but `prox` itself is needed of a function.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.hessians import dense_matrix
from fbhf_jax._linalg.vectors import epsilon, noise, tally
from fbhf_jax._newton.proposer import Origin, Proposal, Proposer
from fbhf_jax._newton.turns import one_at_a_time, unfinished
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._xla.control import select

_SHIFTS = 3.0 ** np.arange(-1, 9)
_WEIGHTS = _SHIFTS / (1 + _SHIFTS**2) ** 1.5
_NEIGHBOURHOOD = 3.0  # the root mean square of F is kept below this many t
_BACKTRACKS = 40
_DAMPING = (0.01, 30)  # the range of the proximal term, in units of t/‖z‖
_MOST_STEPS = 200
_PATIENCE = 8  # very short steps in a row


class _Path(NamedTuple):
    origin: Origin
    w: Array
    t: Array
    z: Array  # J_t(w)
    damping: Array
    short_steps: Array  # in a row
    best: Proposal
    going: Array


class SmoothingNewton(Proposer):
    """Each attempt takes a time proportional to the iterations so far."""

    @staticmethod
    def steps_per_factorisation(size: int) -> float:
        return 5 + size / 4 + size**2 / 1000

    def begin(self, problem: Inclusion, origin: Origin) -> _Path:
        scale, count = jnp.sqrt(origin.steps), jnp.int32(0)
        [t], best = _rms((origin.x - origin.z) / scale), Proposal.blank(problem, origin)
        damping = jnp.full_like(t, _DAMPING[0])
        return _Path(origin, origin.w / scale, t, origin.x / scale, damping, count, best, jnp.bool_(True))

    def advance(self, problem: Inclusion, path: _Path, steps: Array | None) -> _Path:
        size = problem.layout.size
        count = None if steps is None else steps / self.steps_per_factorisation(size)
        return one_at_a_time(_follow_path, size, False)(problem, path, count)


def _rms(*vectors: Array) -> list[Array]:
    return [jnp.sqrt(squares / vectors[0].size) for squares in tally([vector**2 for vector in vectors])]


def _follow_path(problem: Inclusion, start: _Path, count: Array | None) -> _Path:
    last = start.origin
    # All vectors are divided by √Γ, after which ‖B′‖ is at most about 1.
    scale, eps, size, dtype = jnp.sqrt(last.steps), epsilon(last.z), last.z.size, last.z.dtype
    shifts = np.sign(noise((len(_SHIFTS), size), dtype)) * _SHIFTS[:, None]
    shifts = np.concatenate([shifts, -shifts]).astype(dtype)
    weights = np.tile(_WEIGHTS / _WEIGHTS.sum() / 2, 2).astype(dtype)

    def smoothed(w: Array, t: Array) -> Array:
        copies = jax.vmap(lambda xi: problem.resolvent(scale * (w + t * xi), last.steps))(shifts)
        # Averaging differences keeps an entry exact where all the copies agree.
        return (copies[0] + weights @ (copies - copies[0])) / scale

    def inside(z: Array) -> Array:
        """z in the user's units, without the rounding errors that could take it out of the terms' domain."""
        return problem.project(scale * z) if problem.confined else scale * z

    def newton_step(path: _Path) -> _Path:
        w, t = path.w, path.t
        z, P = jax.linearize(smoothed, w, t)
        Bz, slope = jax.linearize(problem.B, inside(z))
        F = scale * Bz + w - z
        error, extent, reach = _rms(F, z, w)
        # A proximal term keeps the matrix regular where solutions are not unique, and shortens steps that fail.
        ridge = jnp.maximum(eps**0.7, path.damping * t / jnp.maximum(extent, t))
        dt = jnp.where(error <= 0.7 * _NEIGHBOURHOOD * t, -0.99 * t, 0)

        def derivative(direction: Array) -> Array:
            dz = P(direction[:-1], direction[-1])
            return scale * slope(scale * dz) + (ridge - 1) * dz + direction[:-1]

        jacobian = dense_matrix(derivative, size + 1, dtype)
        dw = -jnp.linalg.solve(jacobian[:, :-1], F + jacobian[:, -1] * dt)

        def backtrack(search: tuple) -> tuple:
            trials, _, alpha, _ = search
            alpha = jnp.where(trials == 0, alpha, 0.6 * alpha)
            new = smoothed(w + alpha * dw, t + alpha * dt)
            [new_error] = _rms(scale * problem.B(inside(new)) + w + alpha * dw - new + ridge * (new - z))
            bound = jnp.where(dt < 0, _NEIGHBOURHOOD * (t + alpha * dt), (1 - 1e-4 * alpha) * error)
            return trials + 1, new_error <= bound, alpha, new

        trials, accepted, alpha, new = jax.lax.while_loop(
            lambda search: path.going & ~search[1] & (search[0] < _BACKTRACKS),
            backtrack,
            (jnp.int32(0), jnp.bool_(False), jnp.ones_like(t), z),
        )
        w, t, z = select(accepted, (w + alpha * dw, t + alpha * dt, new), (w, t, path.z))
        damping = jnp.clip(path.damping * jnp.where(alpha < 0.1, 3, jnp.where(alpha == 1, 1 / 3, 1)), *_DAMPING)
        short_steps = (path.short_steps + 1) * (alpha < 1e-3)
        made, calls = path.best.factorizations + 1, path.best.evaluations + (trials + 1) * problem.cost()
        going = accepted & (short_steps < _PATIENCE) & (made < budget) & (t > eps * reach) & (reach < horizon)
        point = problem.project(scale * z)
        best = path.best._replace(z=point, far=point, evaluations=calls, factorizations=made)
        return _Path(last, w, t, z, damping, short_steps, best, going)

    budget = jnp.minimum(12.0 * last.iterations / SmoothingNewton.steps_per_factorisation(size), _MOST_STEPS)
    # Without a solution the point runs off, and must stop while its entries can still be told apart.
    horizon = _rms(last.w / scale)[0] / eps**0.6
    return jax.lax.while_loop(unfinished(start, count), newton_step, start)
