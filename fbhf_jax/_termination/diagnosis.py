"""The costlier looks at a point: how sensitive the terms are there, and whether they are monotone."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, compressed, expanded, later, maximum, minimum, sign, spread, where
from fbhf_jax._linalg.vectors import epsilon, largest, noise_like, tally, total
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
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


class Magnitudes(NamedTuple):
    """The `compressed` vectors of a point and its `Sizes`."""

    terms: Vector
    shares: Vector
    relative: Vector
    absolute: Vector
    floor: Vector


class Diagnosis(Struct):
    """The costlier findings at a point. They are made ever more rarely, and always before a solve ends.

    Every block of steps carries them along, so their vectors are primal parts, or `compressed`.
    """

    iteration: Array
    x: Vector  # the primal part of the point
    r: Vector  # and that of a + Bz
    magnitudes: Magnitudes
    work: Array
    extent: Array  # the largest entry of x
    objective: Array | None
    violation: Array
    non_monotone: Array  # the term at fault, or RESOLVENT
    move: Vector  # of the variable, from the diagnosis before to the furthest point that the method has reached
    moved: Array  # the largest entry of that

    @classmethod
    def blank(cls, problem: Inclusion, z: Vector, objective: Array | None) -> "Diagnosis":
        zero, none, count = jnp.zeros((), z.dtype), spread(0, z), jnp.int32(0)
        x, primal = problem.primal_part(z, z), problem.primal_part(0, z)
        magnitudes = Magnitudes(*map(compressed, (none, primal, none, none, primal)))
        return cls(count, x, primal, magnitudes, zero, zero, objective, zero + jnp.inf, count + RESOLVENT, primal, zero)

    @property
    def terms(self) -> Vector:
        """The magnitudes that cancel in each entry of a + Bz."""
        return expanded(self.magnitudes.terms, self.work.dtype)

    @property
    def shares(self) -> Vector:
        """Those of the units, as in `Point`."""
        return expanded(self.magnitudes.shares, self.work.dtype)

    @property
    def sizes(self) -> Sizes:
        relative, absolute, floor = (expanded(vector, self.work.dtype) for vector in self.magnitudes[2:])
        return Sizes(relative, absolute, floor, self.work)


def diagnose(problem: Inclusion, point: Point, earlier: Diagnosis, far: Vector, k: Array) -> Diagnosis:
    """`far` is the point itself, or a leap from it."""
    (relative, absolute), along = _probe(problem, point)
    z, before = later(relative, point.z, earlier.x)
    non_monotone = _non_monotone(problem, point._replace(z=z), before, relative + absolute, along)
    z, r, move = later(non_monotone, point.z, point.a + total(point.values, z), far - earlier.x)
    sizes = Sizes.of(problem, point, relative, absolute, _force_nearby(problem, point._replace(z=z)))
    x, r, move, shares = (problem.primal_part(vector, z) for vector in (z, r, move, point.shares))
    vectors = spread(point.terms, z), shares, sizes.relative, sizes.absolute, sizes.floor
    magnitudes = Magnitudes(*map(compressed, vectors))
    findings = sizes.work, point.extent, point.objective, point.violation, non_monotone
    return Diagnosis(k, x, r, magnitudes, *findings, move, largest(move))


def cost(problem: Inclusion) -> Array:
    """The evaluations that `diagnose` makes."""
    monotone = [term.role for term in problem.terms if not term.is_skew]
    return problem.cost() + problem.cost(monotone) + 2 * problem.cost(problem.force_roles)


def _force_nearby(problem: Inclusion, point: Point) -> Vector:
    """The objective's force at two points on either side, since it may be flat at the point itself.

    A constant one that is only rounding, as cos(π/2) is in a linear cost, counts as 0.
    """
    z, xi = point.z, noise_like(point.z)
    length = minimum(1, maximum(point.peaks.extent, epsilon(z) ** 2))
    move = (problem.is_primal * abs(z) + length * point.shares) * (sign(xi) + xi) / 4

    def measure(side: Array, forces: tuple[Array, Array]) -> tuple[Array, Array]:
        return forces[1], problem.primal_part(problem.force(problem.confine(z + where(side == 0, move, -move))), z)

    ahead, behind = jax.lax.fori_loop(0, 2, measure, (problem.primal_part(0, z),) * 2)
    force = (abs(ahead) + abs(behind)) / 2
    return where((ahead == behind) & (force <= 4 * epsilon(z) * jnp.fmin(1, largest(force))), 0, force)


def _inward(problem: Inclusion, point: Point) -> Vector:
    """A short move that stays in X."""
    z, length = point.z, point.shares * probe_length(point.extent)
    return problem.confine(z + epsilon(z) ** _INWARD * (problem.is_primal * abs(z) + length) * noise_like(z)) - z


def _probe(problem: Inclusion, point: Point) -> tuple[list[Vector], list[Vector] | None]:
    """The relative and the absolute `Sizes`. And each term's change along `_inward`, if that comes with them.

    The probes are the same each time, so that the residual depends only on the point and the metric.
    """
    z, length = point.z, point.shares * probe_length(point.extent)

    def stretched(xi: Vector) -> list[Vector]:
        return [z * xi, length * xi]

    def changes(xi: Vector) -> list[Vector]:
        return probes.products(problem, problem.B, z, *stretched(xi))

    if not problem.differentiable or probes.take_turns(problem):
        return probes.estimate_norms(problem, changes, z), None
    directions = stretched(probes.directions(z))
    *images, along = probes.products(problem, problem.evaluate, z, *directions, _inward(problem, point)[None])
    return [probes.row_norms(total(of_terms, directions[0])) for of_terms in images], [image[0] for image in along]


def _non_monotone(problem: Inclusion, point: Point, x: Vector, sizes: Vector, changes: list[Vector] | None) -> Array:
    """The first term that is not monotone beyond rounding, or else `RESOLVENT`.

    That is tested against an earlier x with the same multipliers, and along a direction into X, which exposes a maximum
    that the steps would rest on.
    """
    z, eps, inward, earlier = point.z, epsilon(point.z), _inward(problem, point), where(problem.is_primal, x, point.z)
    if changes is None and problem.differentiable:
        changes = list(jax.jvp(problem.evaluate, (z,), (inward,))[1])
    elif changes is None:
        # A difference quotient may be mostly noise. Two points that lie well apart are evidence.
        changes = list(map(operator.sub, problem.evaluate(z + inward), point.values))

    def evidence(here: Vector, move: Vector, change: Vector, error: float) -> Vector:
        rounding = abs(move) * (abs(here) + sizes) + abs(z * change)
        return move * change + _CANCELLATION * abs(move * change) + error * rounding

    tests, of_change = [], eps ** (_OF_DERIVATIVES if problem.differentiable else _OF_VALUES)
    for term, now, then, change in zip(problem.terms, point.values, problem.evaluate(earlier), changes, strict=True):
        if not term.is_skew:
            tests += [evidence(now, z - earlier, now - then, eps**_OF_VALUES), evidence(now, inward, change, of_change)]
    sums, no = iter(tally(tests) if tests else []), jnp.bool_(False)
    return first([no if term.is_skew else (next(sums) < 0) | (next(sums) < 0) for term in problem.terms])
