"""The relative residual that certifies a point. docs/certificates.md states its promise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, isfinite, maximum, minimum, spread, sqrt, where
from fbhf_jax._linalg.vectors import epsilon, ratio, tally, total
from fbhf_jax._problem.inclusion import Inclusion, Peaks, Values
from fbhf_jax._problem.mixed import Basis
from fbhf_jax._splitting.step import Remnant
from fbhf_jax._struct import Struct

_KAPPA = 0.25  # κ is this power of the rounding unit: the least share of a size that still counts
_SMALL = 0.01  # the share of its block that an entry counts as having at 0
_UNEVEN = 10  # the factor by which the metric may misjudge the units of an entry
_LEEWAY = 10  # the factor by which multipliers may usually magnify the objective's force
_CANCELLED = 0.03  # the least share of its work that an objective counts as having, beside what a violation buys
_STRICT = 1 / 16  # of the allowance for rounding, until a solve has done its best
_ROUNDING_UNITS = 16  # of the work, below which an objective counts as 0
_MOST_BALANCE = 100


class Point(Struct):
    """A resolvent output z, and what a check finds there."""

    z: Vector
    values: Values
    a: Vector  # an element of Az
    rounding: Vector  # a bound on the rounding error in `a`
    steps: Vector  # γD, of the step that led here
    terms: Vector  # the magnitudes that cancel in each entry of a + Bz
    block: Vector  # for each entry, half the largest of those in its block
    extent: Array  # the largest primal entry of z
    shares: Vector  # for each primal entry, the share of any common length that suits its units
    peaks: Peaks
    objective: Array | None
    violation: Array
    gap: Array
    finite: Array


def probe_length(extent: Array) -> Array:
    """How far probes and proofs reach from a primal entry that is 0."""
    return jnp.clip(_SMALL * extent, epsilon(extent) ** _KAPPA, 1)


def _shares(problem: Inclusion, steps: Vector, extent: Array, scaled_extent: Array) -> Vector:
    """A length that is small beside the largest entry can be huge for one in other units, and would excuse any error.

    The metric knows the units. `scaled_extent` is the largest entry of x over the root of its step.
    """
    shares = sqrt(steps) * (_UNEVEN * scaled_extent / jnp.minimum(extent, 1 / _SMALL))
    return where(problem.is_primal, where(shares < 1, shares, 1), 0)


def _length(point: Point) -> Array:
    """The size of an entry of x that is 0."""
    eps = epsilon(point.z)
    return jnp.clip(_SMALL * point.extent, jnp.clip(eps**_KAPPA * point.peaks.extent, eps**2, eps**_KAPPA), 1)


def _reach(problem: Inclusion, point: Point) -> Vector:
    """The move of each entry of x over which the objective's work is measured. Near 0, rounding may dwarf it."""
    length = where(point.peaks.eased > 0, probe_length(point.extent), _length(point))
    return problem.is_primal * abs(point.z) + length * point.shares


class Sizes(Struct):
    """What the entries of a residual are compared with. The first two say how far each entry of Bz moves."""

    relative: Vector  # when each entry of z moves by its own magnitude
    absolute: Vector  # when each primal entry moves by its share of `probe_length`
    floor: Vector  # the most that a primal entry is granted if its terms vanish
    work: Array  # how far the objective moves when x moves by its own magnitude. 0 if there is none

    @classmethod
    def of(cls, problem: Inclusion, point: Point, relative: Vector, absolute: Vector, force: Vector) -> "Sizes":
        """`force` is the size of the objective's force near the point, and is not finite where that is unknown.

        An entry's floor is a share of that force. One on which the objective does not act can pass its error on to any
        other through the multipliers, so it is granted no more than the lightest of them has, in the metric's units.
        """
        known, scale = isfinite(force), sqrt(point.steps)
        own = point.terms + relative + where(known, _SMALL * force, 0)
        work, lightness = tally(
            [where(known, force, own) * _reach(problem, point)],
            [where(problem.is_primal & known & (force > 0), 1 / (own * scale), 0)],
        )
        floor = where(known, maximum(_SMALL * force, 1 / (lightness * scale)), jnp.inf)
        return cls(spread(relative, point.z), spread(absolute, point.z), problem.primal_part(floor, point.z), work)


class Errors(NamedTuple):
    """The parts of the residual by which solvers are compared."""

    primal_residual: Array | None  # from the entries of the multipliers, if there are any
    dual_residual: Array  # from the entries of the variable
    gap: Array | None  # if there is an objective

    @classmethod
    def of(cls, problem: Inclusion, primal: Array, dual: Array, gap: Array) -> "Errors":
        return cls(primal if problem.primal < problem.layout.size else None, dual, gap if problem.symmetric else None)

    @property
    def balance(self) -> Array:
        """The factor by which the dual steps should grow, and the primal ones shrink, to level these errors.

        A step from a point inside a cone turns each product of slack and multiplier into an error of one kind or the
        other. Longer primal steps give less of the dual kind.
        """
        primal = jnp.max(jnp.array([0.0, *jax.tree.leaves([self.primal_residual, self.gap])], self.dual_residual.dtype))
        factor = jnp.sqrt(primal / self.dual_residual)
        return jnp.where(jnp.isnan(factor), 1, jnp.clip(factor, 1 / _MOST_BALANCE, _MOST_BALANCE))


class Residual(NamedTuple):
    value: Array
    errors: Errors
    usual: Array  # the error relative to the terms of each block alone
    constraints: Array  # the part of it that comes from the dual entries
    noise: Array  # what rounding in the terms could make of it
    coarseness: Array  # the part of it that rounding hides in the primal steps, which grows as they shorten
    mobility: Array  # the largest relative move that the step can make on this residual
    jitter: Array  # the rounding errors of the terms, summed over all entries


def certify(problem: Inclusion, step: Remnant, peaks: Peaks) -> tuple[Point, Basis | None, Array]:
    """The step's resolvent output with the element (w − x)/γ of Ax, a basis there, and the evaluations made.

    The equal expression (z − x)/γ − Bz would make the residual exactly 0 whenever a small step rounds away.
    """
    x, steps = step.x, step.steps
    stale = [term.role for term, value in zip(problem.terms, step.at_x, strict=True) if value is None]
    values, basis, evaluations = problem.correct(x, stale, step.at_x)
    a, long = (step.w - x) / steps, steps / epsilon(x)
    # If a lies in Ax, any step returns to x. A very long one shows what rounding inside the resolvent has hidden.
    hidden = abs(problem.resolvent(x + long * a, long) - x) / long
    objective, excess, gap = problem.appraise(x, values, a)
    rounding = maximum(epsilon(x) * abs(x) / step.steps, where(isfinite(hidden), hidden, 0))
    a, rounding = problem.sharpen(x, values, a, rounding, long)
    terms = abs(a) + total(map(abs, values), x)
    masks = [problem.layout.between(start, stop) for start, stop in problem.blocks]
    extents = abs(x) * masks[0], abs(x) * masks[0] / sqrt(steps)
    maxima = [abs(excess), ~isfinite(terms + x), *extents, *(terms / 2 * mask for mask in masks)]
    violation, broken, extent, scaled, *tops = tally(maxima=maxima)
    block = total((top * mask for top, mask in zip(tops, masks, strict=True)), x)
    met = Peaks(tops[0], extent, peaks.eased)
    peaks = jax.tree.map(lambda old, new: jnp.where(broken > 0, old, jnp.maximum(old, new)), peaks, met)
    sizes = terms, block, extent, _shares(problem, steps, extent, scaled), peaks
    return Point(x, values, a, rounding, steps, *sizes, objective, violation, gap, broken == 0), basis, evaluations


def _references(problem: Inclusion, point: Point, sizes: Sizes, allowance: Array) -> tuple[Array, Array, Array]:
    """What each entry of the residual is compared with, its own size, and the size of an entry of x that is 0.

    The usual test takes the terms of the entry's block, or 1 if those are smaller. It is tightened for an entry whose
    own terms are small, so that no choice of units hides an error, and loosened for one in which large numbers cancel,
    so that rounding does not put `tol` out of reach.
    """
    eps, peaks = epsilon(point.z), point.peaks
    kappa, of_M = eps**_KAPPA, problem.layout.between(problem.primal, problem.blocks[-1][1])
    length = _length(point)
    # A nonlinear term has rounding errors of its own at x = 0. A linear one has none.
    absolute = sizes.absolute * where((peaks.eased > 0) & ~of_M, 1, length / probe_length(point.extent))
    # All of a primal entry's terms may vanish at the solution. With no objective at all, any scale will do.
    no_objective = False if point.objective is None else point.objective == 0
    # A solve that leaps to the solution has met none of them, but the objective's force nearby shows their size.
    force = where(isfinite(sizes.floor), sizes.floor / _SMALL, 0)
    floor = minimum(1, _SMALL * point.block) + kappa * maximum(force, where(no_objective, 1, minimum(1, peaks.terms)))
    own = point.terms + sizes.relative + absolute + where(problem.is_primal, minimum(floor, sizes.floor), 0)
    # A row of M that is all zeros has no units of its own.
    own = where(of_M & (sizes.absolute == 0), maximum(own, 1), own)
    return minimum(own, maximum(maximum(1, point.block), allowance * kappa * sizes.relative)), own, length


def _gap_scales(value: Array, natural: Array, work: Array) -> tuple[Array, Array]:
    """What the gap is compared with, for an objective of this size; and what the multipliers' share of it is."""
    scale = jnp.minimum(jnp.where(work > 0, jnp.minimum(natural, work), natural), jnp.fmax(1, value))
    # The objective of an exact fit is only the rounding of x, however large the data make that.
    scale = jnp.where(value < _ROUNDING_UNITS * epsilon(value) * work, work, scale)
    # A drift of x along a direction in which the objective is flat adds to the work alone.
    return scale, jnp.where(work > 0, jnp.fmin(scale, jnp.fmax(value, _CANCELLED * work)), scale)


def residual(problem: Inclusion, point: Point, sizes: Sizes) -> Residual:
    """The largest relative error in the optimality conditions: in an entry of r = a + Bz, or in the gap."""
    z, terms, steps, eps, primal = point.z, point.terms, point.steps, epsilon(point.z), problem.is_primal
    kappa, allowance = eps**_KAPPA, where(point.peaks.eased > 0, 1, _STRICT).astype(z.dtype)
    reference, own, length = _references(problem, point, sizes, allowance)
    r, reach = point.a + total(point.values, z), abs(z) + length * point.shares
    errors, rounding = ratio(abs(r) + point.rounding, reference), eps * (terms + sizes.relative)

    # Small errors in many entries, or beside large values of z, can add up to a large error in the objective.
    weighted = r * z
    # Multipliers can be so large that the objective is lost among their terms, so its own work is a yardstick too.
    weights = where(sizes.work > 0, _reach(problem, point) / (_LEEWAY * sizes.work), 0)
    blur = weights * (rounding + point.rounding)
    sums = [primal * weighted, primal * weighted**2, ~primal * abs(weighted), rounding * abs(z)]
    sums += [own * reach, terms * abs(z), (weights * abs(r) + blur) ** 2, blur**2, rounding]
    # An error that the step's rounding hides: half a unit, and as much again if a prox has its own.
    idle = where(point.a == 0, eps / 2 * abs(z), eps * abs(z)) / steps
    maxima = [
        where(primal, errors, 0),
        abs(r) / maximum(1, point.block),
        where(primal, 0, errors),
        ratio(rounding, reference),
        where(primal, ratio(where(point.rounding == 0, idle, point.rounding), reference), 0),
        ratio(steps * abs(r), reach),
    ]
    signed, squares, slackness, unresolved, natural, work, lost, blurred, jitter, *maxima = tally(sums, maxima)
    dual, usual, constraints, noise, coarseness, mobility = maxima
    dual, noise = jnp.maximum(dual, jnp.sqrt(lost)), jnp.maximum(noise, jnp.sqrt(blurred))
    worst = jnp.maximum(dual, constraints)
    gap = jnp.abs(signed) + jnp.sqrt(squares) + slackness + point.gap
    value = work if point.objective is None else jnp.abs(point.objective)
    scale, least = _gap_scales(value, natural, sizes.work)
    # Rounding excuses only a small share of the objective, unless that is 0 as far as one can tell.
    excused = jnp.minimum(2 * allowance * unresolved, jnp.where(value <= kappa**2 * unresolved, jnp.inf, kappa * scale))
    gap_error = jnp.maximum(*(ratio(jnp.maximum(a - excused, 0), b) for a, b in ((gap, scale), (slackness, least))))
    noise = jnp.maximum(jnp.maximum(noise, eps), jnp.where(gap_error > worst, ratio(unresolved, scale), 0))

    worst = jnp.maximum(jnp.maximum(worst, gap_error), eps)
    if not problem.confined:
        worst = jnp.maximum(worst, point.violation / (point.extent + length))
    worst, *parts = (
        jnp.where(point.finite & ~jnp.isnan(error), error, jnp.inf) for error in (worst, constraints, dual, gap_error)
    )
    return Residual(worst, Errors.of(problem, *parts), usual, constraints, noise, coarseness, mobility, jitter)
