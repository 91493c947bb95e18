"""One step of Mehrotra's predictor-corrector method on the homogeneous self-dual embedding.

The embedding (Andersen and Ye, 1999) replaces F(z) by τ·F(z/τ), and adds a pair τ, κ ≥ 0. Where the problem has no
solution τ falls to 0, and z/τ runs off along a certificate. Every multiple of a point is as good as the point, so each
step starts from τ = 1. With r = F − Eᵀy and the move d = dz − z·dτ, the direction that leaves a share σ of r and of
the gap solves

    (F′ + EᵀW⁻²E)·d = −(1 − σ)·r + Eᵀ(pull − y) − (F + Eᵀy)·dτ
    ⟨d, r⟩ − (⟨s, y⟩ + κ)·dτ = the second-order term of the gap.

A semidefinite cone that is eliminated has W⁻² too badly conditioned to be applied. Its move comes from the inverse, and
its dy from the first equation before W⁻² was put in.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import epsilon, norm, tally
from fbhf_jax._newton.cones import Pair, over_all
from fbhf_jax._newton.equations import REFINEMENTS, Equations, Map, Newton
from fbhf_jax._newton.semidefinite import Semidefinite
from fbhf_jax._xla.control import in_any_member, when

# The share of the way to the boundary grows with the step, as in SDPT3. A point that comes too near can only creep
# along, or cycles. Matrices lose their centring soonest.
_LEAST_TO_BOUNDARY, _TO_BOUNDARY, _TO_SEMIDEFINITE_BOUNDARY = 0.8, 0.995, 0.95
# The least σ with semidefinite cones. Off the centre, s and y miss each other's normals by the root of the gap.
_LEAST_KEPT = 0.1
_ACCURACY = 1e-3  # the share of the residual that a solve with a Schur complement may add to it
_WILD = 0.1  # a predictor's step, below which its second-order term is scaled down
_OF_RESIDUAL, _OF_GAP = 0.7, 0.3  # a step's nonlinear error may be this share of its gain, and of the gap's root
_BACKTRACKS, _RETREATS, _SHRINK = 30, 6, 0.6  # for nonlinear terms, and from beyond a boundary that was estimated
_TAU, _PREDICTOR, _CORRECTOR = range(3)  # what each solve with one matrix is for


class Iterate(NamedTuple):
    z: Array
    pairs: list[Pair]
    kappa: Array


class Direction(NamedTuple):
    d: Array
    pairs: list[Pair]
    tau: Array
    kappa: Array
    reach: Array  # the step at which it leaves the cones
    second_order: Array  # of the gap
    missed: Array  # whether the linear system was not solved


class Aim(NamedTuple):
    plain: Array  # whether to take Newton's direction towards the products `mu` at a fixed τ, and not Mehrotra's
    mu: Array
    falls: Array  # whether τ may
    careful: Array  # whether to refine
    least: Array | float = 0.0  # of the products that Mehrotra's direction aims at


def direction(
    equations: Equations, newton: Newton, at: Iterate, scalings: list[Any], F: Array, slope: Map, gap: Array, aim: Aim
) -> Direction:
    """The `gap` includes κ."""
    plain, mean, gone = aim.plain, gap / (equations.degree + 1), equations.eliminated
    cones, pairs, zero = equations.cones, at.pairs, jnp.zeros_like(gap)
    held = equations.adjoint([pair.y for pair in pairs])
    r, least = F - held, jnp.maximum(aim.least / mean, _LEAST_KEPT if equations.is_sdp else 0)
    drifts = {j: cone.yielding(scalings[j], -cone.read(r)) for j, cone in gone.items()}
    allowed = jnp.maximum(norm(newton.weight * r), mean / norm(at.z / equations.scale)) if gone else zero

    def one_solve(k: Array, carry: tuple[Array, Array, Direction]) -> tuple[Array, Array, Direction]:
        per_tau, stiffness, predicted = carry
        alpha, corrects = jnp.minimum(predicted.reach, 1), (k == _CORRECTOR) & ~plain
        sigma = corrects * jnp.maximum((1 - alpha) ** 3, least)
        target, share = jnp.where(plain, aim.mu, sigma * mean), corrects * jnp.where(alpha > _WILD, 1, alpha)

        def pull(j: int) -> Array:
            return cones[j].pull(
                pairs[j], scalings[j], target, Pair(share * predicted.pairs[j].s, predicted.pairs[j].y)
            )

        pulls = {j: pull(j) for j in range(len(cones)) if j not in gone}
        pulled = equations.adjoint([pulls.get(j, pair.y) for j, pair in enumerate(pairs)])
        b = jnp.where(k == _TAU, -F - held, sigma * r - F + pulled)
        if gone:
            # These cones first move as if all other nodes stood still.
            start = jnp.zeros_like(b)
            for j, cone in gone.items():
                aimed = when(k == _CORRECTOR, functools.partial(pull, j), jnp.zeros_like(drifts[j]))
                start += cone.adjoint(aimed + (1 - sigma) * drifts[j] - (1 + (k == _TAU)) * pairs[j].s, b.size)
            d, error = newton.complete(equations.reduce(b - slope(start)), start, _ACCURACY * allowed)
            missed = ~(error <= allowed)
        else:
            # The predictor only serves to aim, and needs no refinement.
            d, missed = newton.solve(b, aim.careful * jnp.where(k == _PREDICTOR, 1, REFINEMENTS))
        [along] = tally([d * r])

        def complete() -> tuple[Array, Array, Direction]:
            tau = (along - share * predicted.second_order) / stiffness
            tau = jnp.where(plain | ((tau < 0) & ~aim.falls), 0, tau)
            kappa = target - share * predicted.tau * predicted.kappa - at.kappa * (1 + tau)
            move, changes = d + tau * per_tau, []
            for j, (cone, pair, W) in enumerate(zip(cones, pairs, scalings, strict=True)):
                if j in gone:
                    dy = gone[j].read(slope(move) + tau * F + (1 - sigma) * r)
                else:
                    dy = pulls[j] - (1 + tau) * pair.y - cone.weigh(W, cone.embed(move))
                changes.append(Pair(cone.embed(move) + tau * pair.s, dy))
            parts = zip(cones, pairs, scalings, changes, strict=True)
            speeds = [cone.speed(pair, W, change) for cone, pair, W, change in parts]
            product, speed = over_all(zero, [change.s * change.y for change in changes], speeds)
            speed = jnp.maximum(speed, jnp.maximum(-tau, -kappa / at.kappa))
            return per_tau, stiffness, Direction(move, changes, tau, kappa, 1 / speed, product + tau * kappa, missed)

        # In exact arithmetic the factor of dτ is at least κ.
        return jax.lax.cond(k == _TAU, lambda: (d, jnp.maximum(gap - along, at.kappa), predicted), complete)

    none = jnp.zeros_like(F)
    blank = none, zero + 1, Direction(none, jax.tree.map(jnp.zeros_like, pairs), zero, zero, zero, zero, zero > 0)
    return jax.lax.fori_loop(jnp.where(in_any_member(~plain), _TAU, _CORRECTOR), _CORRECTOR + 1, one_solve, blank)[2]


def step_length(equations: Equations, at: Iterate, way: Direction) -> Array:
    most = _TO_SEMIDEFINITE_BOUNDARY if equations.model.stacks else _TO_BOUNDARY
    alpha = jnp.minimum(1, (_LEAST_TO_BOUNDARY + (most - _LEAST_TO_BOUNDARY) * jnp.minimum(way.reach, 1)) * way.reach)
    estimated = {j: cone for j, cone in enumerate(equations.cones) if isinstance(cone, Semidefinite) and cone.large}

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trials, alpha = carry[0], jnp.where(carry[0] == 0, 1, _SHRINK) * carry[1]
        pairs = jax.tree.map(lambda old, change: old + alpha * change, at.pairs, way.pairs)
        return trials + 1, alpha, jnp.stack([cone.contains(pairs[j]) for j, cone in estimated.items()]).all()

    if not estimated:
        return alpha
    start = jnp.int32(0), alpha, ~(alpha > 0)
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _RETREATS), attempt, start)[1]


def moved(equations: Equations, at: Iterate, way: Direction, alpha: Array) -> tuple[Iterate, Array]:
    """The point after a step, divided by its τ, and that τ."""
    tau = 1 + alpha * way.tau
    pairs, kappa = jax.tree.map(lambda old, change: (old + alpha * change) / tau, at[1:], (way.pairs, way.kappa))
    return Iterate(jnp.clip(at.z + alpha / tau * way.d, *equations.box), pairs, kappa), tau


def backtrack(
    equations: Equations, weight: Array, at: Iterate, way: Direction, F: Array, slope: Map, gap: Array, alpha: Array
) -> tuple[Array, Array]:
    """Shorten a step until the operator's linear model holds well enough along it. Also returns the trials made."""
    error = norm(weight * (F - equations.adjoint([pair.y for pair in at.pairs])))
    slack = _OF_GAP * jnp.sqrt(gap) + 100 * epsilon(F) * norm(at.z / equations.scale)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trials, alpha, _ = carry
        # Where τ falls steeply, a slightly shorter step already moves z much less.
        move = _SHRINK**2 * alpha / (1 + alpha * way.tau)
        alpha = jnp.where(trials == 0, alpha, jnp.maximum(_SHRINK * alpha, move / (1 - move * way.tau)))
        new, tau = moved(equations, at, way, alpha)
        defect = norm(weight * equations.model.symmetrised(equations.operator(new.z) - F - slope(new.z - at.z)))
        return trials + 1, alpha, tau * defect <= _OF_RESIDUAL * alpha * error + slack

    start = jnp.int32(0), alpha, ~(alpha > 0)
    trials, alpha, _ = jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _BACKTRACKS), attempt, start)
    return alpha, trials
