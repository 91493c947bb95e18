"""The costlier looks at a point: how sensitive the terms are there, and whether they are monotone."""

import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, maximum, minimum, sign, spread, where
from fbhf_jax._linalg.vectors import epsilon, largest, noise_like, tally, total
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion, Values
from fbhf_jax._problem.traits import RESOLVENT
from fbhf_jax._struct import Struct
from fbhf_jax._termination.residual import Point, Sizes, probe_length

# The relative errors that a term may have without being accused, as powers of the rounding unit. Its value can be far
# worse than that unit: large numbers may cancel inside it, or part of it may be computed in float32.
_OF_VALUES, _OF_DERIVATIVES = 1 / 3, 1 / 2
_CANCELLATION = 1e-3  # of the summands of ⟨Δz, ΔB⟩, by which their sum may be negative
_INWARD = 0.2  # the relative length of the direction into X, as a power of the rounding unit


def first(flags: Sequence[Array]) -> Array:
    """The index of the first term whose flag is set, or else `RESOLVENT`."""
    index = jnp.int32(RESOLVENT)
    for position, flag in reversed(list(enumerate(flags))):
        index = jnp.where(flag, position, index)
    return index


class Diagnosis(Struct):
    """The costlier findings at a point. They are made ever more rarely, and always before a solve ends."""

    iteration: Array
    z: Vector
    values: Values
    r: Vector  # the primal part of a + Bz
    terms: Vector  # the magnitudes that cancel in each entry of r
    extent: Array  # the largest primal entry of z
    shares: Vector  # of the units, as in `Point`
    objective: Array | None
    violation: Array
    sizes: Sizes
    non_monotone: Array  # the term at fault, or RESOLVENT
    move: Vector  # of the variable, from the diagnosis before to the furthest point that the method has reached
    moved: Array  # the largest entry of that

    @classmethod
    def blank(cls, problem: Inclusion, z: Vector, values: Values, objective: Array | None) -> "Diagnosis":
        zero, none, count = jnp.zeros((), z.dtype), spread(0, z), jnp.int32(0)
        primal = problem.primal_part(0, z)
        findings = primal, none, zero, primal, objective, zero + jnp.inf
        return cls(count, z, values, *findings, Sizes(none, none, primal, zero), count + RESOLVENT, primal, zero)


def diagnose(problem: Inclusion, point: Point, earlier: Diagnosis, far: Vector, k: Array) -> Diagnosis:
    """`far` is the point itself, or a leap from it."""
    z = point.z
    r, move = (problem.primal_part(vector, z) for vector in (point.a + total(point.values, z), far - earlier.z))
    shares = problem.primal_part(point.shares, z)
    findings = r, spread(point.terms, z), point.extent, shares, point.objective, point.violation
    return Diagnosis(k, z, point.values, *findings, *examine(problem, point, earlier), move, largest(move))


def cost(problem: Inclusion) -> Array:
    """The evaluations that `examine` makes."""
    return problem.cost() + 2 * problem.cost(problem.force_roles)


def _force_nearby(problem: Inclusion, point: Point) -> Vector:
    """The objective's force at two points on either side, since it may be flat at the point itself.

    A constant one that is only rounding, as cos(π/2) is in a linear cost, counts as 0.
    """
    z, xi = point.z, noise_like(point.z)
    length = minimum(1, maximum(point.peaks.extent, epsilon(z) ** 2))
    move = (problem.is_primal * abs(z) + length * point.shares) * (sign(xi) + xi) / 4

    def measure(side: Array, forces: tuple[Array, Array]) -> tuple[Array, Array]:
        return forces[1], spread(problem.force(problem.confine(z + where(side == 0, move, -move))), z)

    ahead, behind = jax.lax.fori_loop(0, 2, measure, (z, z))
    force = (abs(ahead) + abs(behind)) / 2
    return where((ahead == behind) & (force <= 4 * epsilon(z) * jnp.fmin(1, largest(force))), 0, force)


def examine(problem: Inclusion, point: Point, earlier: Point | Diagnosis) -> tuple[Sizes, Array]:
    """The sizes at the point, and the first term that is not monotone beyond rounding, or else `RESOLVENT`.

    The probes are the same each time, so that the residual depends only on the point and the metric. Monotonicity is
    tested between the two points, and along a direction into X, which exposes a maximum that the steps would rest on.
    """
    z, eps, length = point.z, epsilon(point.z), point.shares * probe_length(point.extent)
    inward = problem.confine(z + eps**_INWARD * (problem.is_primal * abs(z) + length) * noise_like(z)) - z

    def stretched(xi: Vector) -> list[Vector]:
        return [abs(z) * xi, length * xi]

    if problem.differentiable and not probes.take_turns(problem):
        directions = stretched(probes.directions(z))
        *images, along = probes.products(problem, problem.evaluate, z, *directions, inward[None])
        norms = [probes.row_norms(total(of_terms, directions[0])) for of_terms in images]
        changes = [image[0] for image in along]
    else:
        norms = probes.estimate_norms(problem, lambda xi: probes.products(problem, problem.B, z, *stretched(xi)), z)
        if problem.differentiable:
            changes = list(jax.jvp(problem.evaluate, (z,), (inward,))[1])
        else:
            # A difference quotient may be mostly noise. Two points that lie well apart are evidence.
            changes = list(map(operator.sub, problem.evaluate(z + inward), point.values))

    def evidence(here: Vector, move: Vector, change: Vector, error: float) -> Vector:
        rounding = abs(move) * (abs(here) + norms[0] + norms[1]) + abs(z * change)
        return move * change + _CANCELLATION * abs(move * change) + error * rounding

    tests, of_change = [], eps ** (_OF_DERIVATIVES if problem.differentiable else _OF_VALUES)
    for term, now, then, change in zip(problem.terms, point.values, earlier.values, changes, strict=True):
        if not term.is_skew:
            tests += [
                evidence(now, z - earlier.z, now - then, eps**_OF_VALUES),
                evidence(now, inward, change, of_change),
            ]
    sums, no = iter(tally(tests) if tests else []), jnp.bool_(False)
    sizes = Sizes.of(problem, point, norms[0], norms[1], _force_nearby(problem, point))
    return sizes, first([no if term.is_skew else (next(sums) < 0) | (next(sums) < 0) for term in problem.terms])
