"""One step of Mehrotra's predictor-corrector method on the homogeneous self-dual embedding.

The embedding (Andersen and Ye, 1999) replaces F(z) by τ·F(z/τ), and adds a pair τ, κ ≥ 0. Where the problem has no
solution τ falls to 0, and z/τ runs off along a certificate. Every multiple of a point is as good as the point, so each
step starts from τ = 1. With r = F − Eᵀy and the move d = dz − z·dτ, the direction that leaves a share σ of r and of
the gap solves

    (F′ + EᵀW⁻²E)·d = −(1 − σ)·r + Eᵀ(pull − y) − (F + Eᵀy)·dτ
    ⟨d, r⟩ − (⟨s, y⟩ + κ)·dτ = the second-order term of the gap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import epsilon, norm, tally
from fbhf_jax._newton.cones import Pair, over_all
from fbhf_jax._newton.equations import REFINEMENTS, Equations, Map, Newton
from fbhf_jax._newton.semidefinite import Semidefinite
from fbhf_jax._xla.control import in_any_member

# The share of the way to the boundary grows with the step, as in SDPT3. A point that comes too near can only creep
# along, or cycles. Matrices lose their centring soonest.
_LEAST_TO_BOUNDARY, _TO_BOUNDARY, _TO_SEMIDEFINITE_BOUNDARY = 0.8, 0.995, 0.9
_WILD = 0.1  # a predictor's step, below which its second-order term is scaled down
_OF_RESIDUAL, _OF_GAP = 0.7, 0.3  # a step's nonlinear error may be this share of its gain, and of the gap's root
_BACKTRACKS, _SHRINK = 30, 0.6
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
    equations: Equations, newton: Newton, at: Iterate, scalings: list[Any], F: Array, gap: Array, aim: Aim
) -> Direction:
    """The `gap` includes κ."""
    plain, mean = aim.plain, gap / (equations.degree + 1)
    cones, pairs, zero = equations.cones, at.pairs, jnp.zeros_like(gap)
    held = equations.adjoint([pair.y for pair in pairs])
    r = F - held

    def one_solve(k: Array, carry: tuple[Array, Array, Direction]) -> tuple[Array, Array, Direction]:
        per_tau, stiffness, predicted = carry
        alpha, corrects = jnp.minimum(predicted.reach, 1), (k == _CORRECTOR) & ~plain
        sigma = corrects * jnp.maximum((1 - alpha) ** 3, aim.least / mean)
        target, share = jnp.where(plain, aim.mu, sigma * mean), corrects * jnp.where(alpha > _WILD, 1, alpha)
        parts = zip(cones, pairs, scalings, predicted.pairs, strict=True)
        pulls = [cone.pull(pair, W, target, Pair(share * change.s, change.y)) for cone, pair, W, change in parts]
        b = jnp.where(k == _TAU, -F - held, sigma * r - F + equations.adjoint(pulls))
        # The predictor only serves to aim, and needs no refinement.
        d, missed = newton.solve(b, aim.careful * jnp.where(k == _PREDICTOR, 1, REFINEMENTS))
        [along] = tally([d * r])

        def complete() -> tuple[Array, Array, Direction]:
            tau = (along - share * predicted.second_order) / stiffness
            tau = jnp.where(plain | ((tau < 0) & ~aim.falls), 0, tau)
            kappa = target - share * predicted.tau * predicted.kappa - at.kappa * (1 + tau)
            move = d + tau * per_tau
            parts = zip(cones, pairs, pulls, equations.weighed(scalings, move), strict=True)
            changes = [
                Pair(cone.embed(move) + tau * pair.s, pull - (1 + tau) * pair.y - weighed)
                for cone, pair, pull, weighed in parts
            ]
            speeds = [cone.speed(*both) for cone, *both in zip(cones, pairs, changes, strict=True)]
            product, speed = over_all(zero, [change.s * change.y for change in changes], speeds)
            speed = jnp.maximum(speed, jnp.maximum(-tau, -kappa / at.kappa))
            return per_tau, stiffness, Direction(move, changes, tau, kappa, 1 / speed, product + tau * kappa, missed)

        # In exact arithmetic the factor of dτ is at least κ.
        return jax.lax.cond(k == _TAU, lambda: (d, jnp.maximum(gap - along, at.kappa), predicted), complete)

    none = jnp.zeros_like(F)
    blank = none, zero + 1, Direction(none, jax.tree.map(jnp.zeros_like, pairs), zero, zero, zero, zero, zero > 0)
    return jax.lax.fori_loop(jnp.where(in_any_member(~plain), _TAU, _CORRECTOR), _CORRECTOR + 1, one_solve, blank)[2]


def step_length(equations: Equations, way: Direction) -> Array:
    most = _TO_SEMIDEFINITE_BOUNDARY if any(isinstance(c, Semidefinite) for c in equations.cones) else _TO_BOUNDARY
    return jnp.minimum(1, (_LEAST_TO_BOUNDARY + (most - _LEAST_TO_BOUNDARY) * jnp.minimum(way.reach, 1)) * way.reach)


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
        defect = norm(weight * (equations.operator(new.z) - F - slope(new.z - at.z)))
        return trials + 1, alpha, tau * defect <= _OF_RESIDUAL * alpha * error + slack

    start = jnp.int32(0), alpha, ~(alpha > 0)
    trials, alpha, _ = jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _BACKTRACKS), attempt, start)
    return alpha, trials
