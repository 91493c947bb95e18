"""Implicit derivatives of a solution, from its optimality condition z = J(z − Γ·Bz).

With P the resolvent's Jacobian, and all vectors divided by √Γ, a change in the data moves the solution by the ż with

    G ż = (I − P + P·B′) ż = b,

where b is the change of the right-hand side at fixed z. G is singular, and the system still consistent, when the
multipliers are not unique.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from fbhf_jax._derivatives.sensitivity import Ending, Sensitivity
from fbhf_jax._derivatives.zero_weights import Data, ZeroWeights
from fbhf_jax._newton import central
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.proposer import Origin
from fbhf_jax._newton.system import System
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._struct import PyTree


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
    data, given, moving = _moving(problem, tangents[0])
    if not moving:
        return (z, objective), jax.tree.map(jnp.zeros_like, (z, objective))
    gated = _gated(moving, solved)

    def change_in(function: Callable[[Inclusion], Any]) -> Any:
        return jax.jvp(lambda data: function(given(data)), (data,), (gated,))[1]

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        scale = jnp.sqrt(steps)
        b = change_in(lambda problem: problem.resolvent(z - steps * problem.B(z), steps))
        unknown = failed = dict.fromkeys(moving, ~solved)
        if (weights := ZeroWeights.of(given, data, z)) is not None:
            b, unknown = b + weights.release(gated), jax.tree.map(jnp.logical_or, failed, weights.unknown)
        z_dot = scale * Sensitivity(problem, z, ending).solve(b / scale)
        a = -problem.B(z)
        objective_dot = None if objective is None else change_in(lambda problem: problem.lagrangian(z, a, steps))

    def vouched(dot: Array | None, unknown: Data) -> Array | None:
        return None if dot is None else jnp.where(solved, dot, 0) + _poison(moving, dot, unknown)

    return (z, objective), (vouched(z_dot, unknown), vouched(objective_dot, failed))


@jax.custom_jvp
def central_point(
    inputs: tuple[Inclusion, Array], system: System, origin: Origin, at: Iterate, found: Array
) -> Iterate:
    """The point of the central path that was `found`, as a function of the problem and of μ."""
    return at


@functools.partial(central_point.defjvp, symbolic_zeros=True)
def _central_point_jvp(primals: tuple, tangents: tuple) -> tuple:
    (problem, mu), system, origin, _, found = primals
    at, (data, given, moving) = central_point(*primals), _moving(primals[0], tangents[0])
    if not moving:
        return at, jax.tree.map(jnp.zeros_like, at)

    def conditions(data: Data) -> tuple:
        problem, mu = given(data)
        return central.conditions(problem, origin, at, mu)

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        b, fixed, slacks = jax.jvp(conditions, (data,), (_gated(moving, found),))[1]
        dot = central.move(problem, system, origin, at, mu, jnp.where(found, -b, 0), fixed, slacks)
    dot = jax.tree.map(lambda leaf: jnp.where(found, leaf, 0), dot)
    return at, dot._replace(z=dot.z + _poison(moving, dot.z, dict.fromkeys(moving, ~found)))


def smoothed(problem: Inclusion, z: Array, ending: Ending, system: System, mu: Array, wanted: Array) -> Array:
    """0 with the derivative of the central point for μ, if that is `wanted`."""
    fixed, z, steps, value = jax.lax.stop_gradient((problem, z, ending.steps, mu))
    origin = Origin.at_solution(z, fixed.B(z), steps, value)
    at, found = central.find(fixed, system, origin, value, ending.solved & wanted)
    point = central_point((problem, mu), system, origin, at, found & ending.solved & wanted).z[: z.size]
    return jnp.where(wanted, central.change(point), 0)


def _moving(tree: PyTree, tangents: PyTree) -> tuple[Data, Callable[[Data], Any], Data]:
    """The leaves that have a tangent, the tree as a function of them, and those tangents."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents))  # type: ignore[attr-defined]
        if not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)
    }

    def given(data: Data) -> Any:
        return jax.tree.unflatten(structure, [data.get(i, leaf) for i, leaf in enumerate(leaves)])

    return {i: leaves[i] for i in moving}, given, moving


def _gated(tangents: Data, solved: Array) -> Data:
    """Selecting on both sides of a rule keeps a failed problem's NaN from reaching anything but through `_poison`."""
    return {i: jnp.where(solved, tangent, 0) for i, tangent in tangents.items()}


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
