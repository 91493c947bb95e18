"""Implicit derivatives of a solution, from its optimality condition z = J(z − Γ·Bz).

With P the resolvent's Jacobian, and all vectors divided by √Γ, a change in the data moves the solution by the ż with

    G ż = (I − P + P·B′) ż = b,

where b is the change of the right-hand side at fixed z. G is singular, and the system still consistent, when the
multipliers are not unique.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fbhf_jax._derivatives.zero_weights import Data, ZeroWeights
from fbhf_jax._linalg.gcr import gcr
from fbhf_jax._linalg.hessians import dense_matrix
from fbhf_jax._linalg.minres import minres
from fbhf_jax._linalg.vectors import epsilon, largest, norm, ratio
from fbhf_jax._newton.proposer import Origin, Proposer
from fbhf_jax._problem.inclusion import Inclusion, Peaks
from fbhf_jax._problem.probes import Map
from fbhf_jax._xla.control import when

_DIRECT = 400  # unknowns, up to which G is formed and factorised
_REFINEMENTS, _REFINED = 8, 16  # at most, and the rounding units of the residual at which they stop
_PRECONDITIONED_STEPS, _MEMORY = 60, 20


class Ending(NamedTuple):
    """What the derivatives take over from the solve."""

    steps: Array
    solved: Array
    peaks: Peaks
    proposer: Proposer | None
    needed_proposal: Array


def uses_proposer(problem: Inclusion) -> bool:
    return problem.layout.size > _DIRECT


@jax.custom_jvp
def attach(problem: Inclusion, z: Array, objective: Array | None, ending: Ending) -> tuple[Array, Any]:
    """The solution z and its objective, as functions of the problem's data."""
    return z, objective


@functools.partial(attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple:
    problem, _, _, ending = primals
    steps, solved = ending.steps, ending.solved
    # Calling `attach` again makes the rule itself differentiable.
    z, objective = attach(*primals)
    leaves = jax.tree.leaves(problem)
    structure: Any = jax.tree.structure(problem)
    moving = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    }
    if not moving:
        return (z, objective), jax.tree.map(jnp.zeros_like, (z, objective))
    # Selecting on both sides of the rule keeps a failed problem's NaN from reaching anything but through `_poison`.
    gated = {i: jnp.where(solved, tangent, 0) for i, tangent in moving.items()}

    data = {i: leaves[i] for i in moving}

    def given(data: Data) -> Inclusion:
        return structure.unflatten([data.get(i, leaf) for i, leaf in enumerate(leaves)])

    def change_in(function: Callable[[Inclusion], Any]) -> Any:
        return jax.jvp(lambda data: function(given(data)), (data,), (gated,))[1]

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        scale = jnp.sqrt(steps)
        b = change_in(lambda problem: problem.resolvent(z - steps * problem.B(z), steps))
        unknown = failed = dict.fromkeys(moving, ~solved)
        if (weights := ZeroWeights.of(given, data, z)) is not None:
            b, unknown = b + weights.release(gated), jax.tree.map(jnp.logical_or, failed, weights.unknown)
        z_dot = scale * _solve(problem, z, ending, b / scale)
        a = -problem.B(z)
        objective_dot = None if objective is None else change_in(lambda problem: problem.lagrangian(z, a, steps))

    def vouched(dot: Array | None, unknown: Data) -> Array | None:
        return None if dot is None else jnp.where(solved, dot, 0) + _poison(moving, dot, unknown)

    return (z, objective), (vouched(z_dot, unknown), vouched(objective_dot, failed))


def _poison(tangents: Data, like: Array, unknown: Data) -> Array:
    """A map from the data's tangents that is NaN if any whose effect is `unknown` is not 0, and else 0.

    Its transpose does the same. So the derivative of a failed solve is NaN in either mode, while one that the loss
    ignores, by `jnp.where(solution.success, loss, 0)`, adds exactly 0 to the gradient of a shared parameter.
    """

    def spread(source: int, _: Any, pair: tuple) -> tuple:
        masks = unknown, True
        hits = jax.tree.map(lambda leaf, mask: jnp.any((leaf != 0) & mask), pair[source], masks[source])
        used = jax.tree.reduce(jnp.logical_or, hits)

        def fill(side: int, leaf: Array, mask: Any) -> Array:
            return jnp.where(used & mask & (side != source), jnp.nan, jnp.zeros_like(leaf))

        return tuple(jax.tree.map(functools.partial(fill, side), pair[side], masks[side]) for side in (0, 1))

    def tied(pair: tuple) -> tuple:
        """The same values. JAX can differentiate a linear solve only if all of its leaves vary or none does."""
        link = jnp.where(
            False, sum(jnp.sum(leaf.ravel()[:1].real).astype(like.dtype) for leaf in jax.tree.leaves(pair)), 0
        )
        return jax.tree.map(lambda leaf: leaf + link.astype(leaf.dtype), pair)

    # A linear solve is JAX's public way to give a map its own transpose.
    pair, solves = tied((tangents, jnp.zeros_like(like))), (functools.partial(spread, side) for side in (0, 1))
    return tied(jax.lax.custom_linear_solve(lambda pair: pair, pair, *solves))[1]


def _solve(problem: Inclusion, z: Array, ending: Ending, b: Array) -> Array:
    """G⁻¹b, or NaN if the residual of what was found is not small."""
    steps, solved, proposer = ending.steps, ending.solved, ending.proposer
    scale, eps, most = jnp.sqrt(steps), epsilon(z), min(1000 + 20 * z.size, 100_000)
    Bz, slope = jax.linearize(problem.B, z)
    _, resolvent_slope = jax.linearize(lambda w: problem.resolvent(w, steps), z - steps * Bz)

    def P(d: Array) -> Array:
        return resolvent_slope(scale * d) / scale

    def B(d: Array) -> Array:
        return scale * slope(scale * d)

    def G(d: Array) -> Array:
        return d - P(d - B(d))

    def transposed(linear: Map) -> Map:
        return lambda d: jax.linear_transpose(linear, z)(d)[0]

    def direct(multiply: Map, b: Array, transpose: bool) -> Array:
        # Adding δ to a monotone B′ makes G regular, and refinement removes the error that δ brings.
        factors = jax.scipy.linalg.lu_factor(dense_matrix(lambda d: G(d) + eps**0.7 * P(d), z.size, z.dtype))

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, d, left = carry
            d += jax.scipy.linalg.lu_solve(factors, left, trans=int(transpose))
            return k + 1, d, b - multiply(d)

        def goes_on(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < _REFINEMENTS) & (norm(carry[2]) > _REFINED * eps * norm(b))

        return jax.lax.while_loop(goes_on, refine, (jnp.int32(0), jnp.zeros_like(b), b))[1]

    def iterative(multiply: Map, b: Array, transpose: bool, limit: Any = most) -> Array:
        krylov = functools.partial(minres, tolerance=eps**0.6 * norm(b), limit=limit)
        if not problem.symmetric:
            other = G if transpose else transposed(G)
            return other(krylov(lambda y: multiply(other(y)), b))
        # With S negating the dual entries, S·B′ is symmetric, and so is K = S·P·(I − P + B′P).
        S = jnp.where(jnp.arange(z.size) < problem.primal, 1, -1).astype(z.dtype)

        def K(s: Array) -> Array:
            moved = P(s)
            return S * P(s - moved + B(moved))

        if transpose:
            moved = P(krylov(K, P(b)))
            return b + S * (moved - B(moved))
        return b + P(krylov(K, S * P(b - B(b))))

    def preconditioned(inverse: Map, multiply: Map, b: Array, transpose: bool) -> Array:
        def guess(b: Array) -> Array:  # as P = (I + A′)⁻¹
            return b + inverse((b - B(b)) / scale) / scale

        pull_back = (lambda b: jax.vjp(guess, b)[1](b)[0]) if transpose else guess
        return gcr(multiply, pull_back, b, eps**0.7, _PRECONDITIONED_STEPS, _MEMORY)[0]

    def factorised_if_slow(multiply: Map, b: Array, transpose: bool) -> Array:
        """MINRES gets as long as a factorisation would take, unless the solve needed one, and the last word."""
        assert proposer is not None
        one, zero = jnp.ones((), z.dtype), jnp.int32(0)
        origin = Origin(z, Bz, z - steps * Bz, z, one, steps, zero, eps**0.6 * one, one, zero > 0, zero > 0)
        equation = functools.partial(preconditioned, multiply=multiply, b=b, transpose=transpose)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first = carry[0] == 0
            d = iterative(multiply, b, transpose, jnp.where(first, ~ending.needed_proposal * proposer.cost, most))
            needed = first & (norm(multiply(d) - b) > eps**0.5 * norm(b))
            d = when(needed, lambda: proposer.solve_linearised(problem, origin, needed, equation), d)
            return jnp.where(trusted(multiply, d, b), 2, carry[0] + 1), d

        return jax.lax.while_loop(lambda carry: carry[0] < 2, attempt, (zero, jnp.zeros_like(b)))[1]

    def trusted(multiply: Map, d: Array, b: Array) -> Array:
        return norm(multiply(d) - b) <= eps ** (1 / 3) * norm(b)

    def checked(transpose: bool, multiply: Map, b: Array) -> Array:
        size = jnp.where(solved, largest(b), 0)
        unit = jnp.where(solved, ratio(b, size), 0)
        large = factorised_if_slow if proposer is not None and proposer.preconditions else iterative
        d = (large if uses_proposer(problem) else direct)(multiply, unit, transpose)
        return jnp.where(size == 0, 0, jnp.where(trusted(multiply, d, unit), size * d, jnp.nan))

    return jax.lax.custom_linear_solve(G, b, functools.partial(checked, False), functools.partial(checked, True))
