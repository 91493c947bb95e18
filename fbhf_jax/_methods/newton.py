"""A smoothing Newton method that proposes a point when the plain steps are slow and the problem is small.

It solves the normal equation F(w) = Γ·B(Jw) + w − Jw = 0, where J is the resolvent for the steps Γ. The kinks of J
would stop Newton's method at every change of the active set, so J is replaced by an average of shifted copies,

    J_t(w) = Σₖ ωₖ J(w + t·ξₖ),

and t is driven to 0 as in an interior-point method. The weights sample the density that turns max(w, 0) into
(w + √(w² + t²))/2. J_t is firmly nonexpansive and maps into the convex hull of dom A, so each smoothed problem is
monotone, and nothing but `prox` itself is needed of a function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._core import probes
from fbhf_jax._core.inclusion import Inclusion
from fbhf_jax._core.step import Step
from fbhf_jax._core.vectors import epsilon, noise, ratio, tally
from fbhf_jax._methods.scaling import K

LARGEST = K("NMAX", 2048)  # unknowns, beyond which no matrix is formed
_SIDE_BY_SIDE = 128  # unknowns, beyond which the members of a batch take turns, to hold one matrix at a time
_SHIFTS = 3.0 ** np.arange(-1, 9)
_WEIGHTS = _SHIFTS / (1 + _SHIFTS**2) ** 1.5
_NEIGHBOURHOOD = 3.0  # the root mean square of F is kept below this many t
_BACKTRACKS = 40
_MOST_STEPS = 200
_PATIENCE = 8  # very short steps in a row


def _cost(size: int) -> float:
    """About how many plain steps take as long as one Newton step."""
    return 5 + size / 4 + size**2 / 1000


def applies(problem: Inclusion) -> bool:
    return problem.layout.size <= LARGEST and problem.differentiable


def first_attempt(size: int) -> int:
    """The iteration by which the plain steps have taken as long as a few Newton steps would."""
    return max(50, int(4 * _cost(size)))


def propose(problem: Inclusion, last: Step, iterations: Array) -> tuple[Array, Array]:
    """A point reached from the last step, in a time proportional to `iterations`, and the evaluations of B."""
    w, steps = last.w, last.steps
    budget = jnp.minimum(8 * iterations / _cost(w.size), _MOST_STEPS).astype(jnp.int32)
    follow = _follow_path if w.size <= _SIDE_BY_SIDE else jax.custom_batching.sequential_vmap(_follow_path)
    return follow(problem, w, steps, budget)


def _follow_path(problem: Inclusion, w: Array, steps: Array, budget: Array) -> tuple[Array, Array]:
    # All vectors are divided by √Γ, after which ‖B′‖ is at most about 1.
    scale, eps = jnp.sqrt(steps), epsilon(w)
    shifts = jnp.where(noise((len(_SHIFTS), w.size), w.dtype) < 0, -1, 1) * _SHIFTS[:, None].astype(w.dtype)
    weights = np.tile(_WEIGHTS / _WEIGHTS.sum() / 2, 2).astype(w.dtype)

    def rms(*vectors: Array) -> list[Array]:
        return [jnp.sqrt(squares / w.size) for squares in tally([vector**2 for vector in vectors])]

    def smoothed(w: Array, t: Array) -> Array:
        copies = jax.vmap(lambda xi: problem.resolvent(scale * (w + t * xi), steps))(jnp.concatenate([shifts, -shifts]))
        # Averaging differences keeps an entry exact where all the copies agree.
        return (copies[0] + weights @ (copies - copies[0])) / scale

    def operator(z: Array) -> Array:
        inside = problem.project(scale * z) if problem.confined else scale * z
        return scale * problem.B(jax.lax.stop_gradient(inside) + scale * (z - jax.lax.stop_gradient(z)))

    def newton_step(carry: tuple) -> tuple:
        k, calls, short, w, t, _ = carry
        z, P = jax.linearize(smoothed, w, t)
        Bz, slope = jax.linearize(operator, z)
        F = Bz + w - z
        error, size, reach = rms(F, z, w)
        t = jnp.where(k == 0, error, t)
        # A proximal term keeps the matrix regular where solutions or multipliers are not unique.
        ridge = jnp.maximum(eps ** K("RE", 0.7), K("MR", 0.01) * ratio(t, jnp.maximum(size, t)))
        dt = jnp.where(error <= 0.7 * _NEIGHBOURHOOD * t, -0.99 * t, 0)

        def derivative(direction: Array) -> Array:
            dz = P(direction[:-1], direction[-1])
            return slope(dz) + (ridge - 1) * dz + direction[:-1]

        jacobian = probes.matrix(derivative, w.size + 1, w.dtype)
        dw = -jnp.linalg.solve(jacobian[:, :-1], F + jacobian[:, -1] * dt)

        def backtrack(search: tuple) -> tuple:
            trials, _, alpha, _ = search
            alpha = jnp.where(trials == 0, alpha, 0.6 * alpha)
            new = smoothed(w + alpha * dw, t + alpha * dt)
            [new_error] = rms(operator(new) + w + alpha * dw - new + ridge * (new - z))
            bound = jnp.where(dt < 0, _NEIGHBOURHOOD * (t + alpha * dt), (1 - 1e-4 * alpha) * error)
            return trials + 1, new_error <= bound, alpha, new

        # The first pass only measures F, to choose t.
        trials, accepted, alpha, new = jax.lax.while_loop(
            lambda search: (k > 0) & (k <= budget) & ~search[1] & (search[0] < _BACKTRACKS),
            backtrack,
            (jnp.int32(0), jnp.bool_(False), jnp.ones_like(t), z),
        )
        w, t, z = (jnp.where(accepted, a, b) for a, b in ((w + alpha * dw, w), (t + alpha * dt, t), (new, z)))
        short = jnp.where(k == 0, 0, jnp.where(accepted, (short + 1) * (alpha < 1e-3), _PATIENCE))
        # Without a solution the point runs off, and must stop while its entries can still be told apart.
        going = (t > eps * reach) & (reach < horizon)
        return k + 1, calls + trials + 1, jnp.where(going, short, _PATIENCE), w, t, z

    count, w = jnp.int32(0), w / scale
    horizon = rms(w)[0] / eps**0.6
    _, calls, _, _, _, z = jax.lax.while_loop(
        lambda carry: (budget > 0) & (carry[0] <= budget) & (carry[2] < _PATIENCE),
        newton_step,
        (count, count, count, w, jnp.zeros((), w.dtype), w),
    )
    return problem.project(scale * z), calls
