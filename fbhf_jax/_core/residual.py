"""The relative residual that certifies a point. docs/statuses.md states the same formulas for users."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbhf_jax._core.inclusion import Inclusion, Point, Sizes
from fbhf_jax._core.step import Search, Step
from fbhf_jax._core.vectors import between, epsilon, ratio, tally, total


class Residual(NamedTuple):
    value: Array
    constraints: Array  # the part of it that comes from the dual entries
    noise: Array  # what rounding in the terms could make of it
    mobility: Array  # the largest relative move that the step can make on this residual


def certify(problem: Inclusion, step: Step, search: Search, peak: Array) -> tuple[Point, Array]:
    """The step's resolvent output with the element (w − x)/γ of Ax, and the evaluations that this took.

    The equal expression (z − x)/γ − Bz would make the residual exactly 0 whenever a small step rounds away.
    """
    x, steps = step.x, step.steps
    stale = [role for role in {term.role for term in problem.terms} if role not in search.corrected]
    values = problem.reevaluate(x, stale, step.at_x)
    a, rounding = problem.sharpen(x, values, (step.w - x) / steps, epsilon(x) * jnp.abs(x) / steps)
    terms = jnp.abs(a) + total(map(jnp.abs, values), x)
    objective, excess, gap = problem.appraise(x, values, a)

    masks = [between(start, stop, x.size) for start, stop in problem.blocks]
    maxima = [jnp.abs(excess), ~jnp.isfinite(terms + x), jnp.abs(x) * masks[0], *(terms / 2 * mask for mask in masks)]
    violation, broken, extent, *tops = tally(maxima=maxima)
    block = total((top * mask for top, mask in zip(tops, masks, strict=True)), x)
    peak = jnp.where(broken > 0, peak, jnp.maximum(peak, tops[0]))
    point = Point(x, values, a, rounding, terms, block, extent, peak, objective, violation, gap, broken == 0)
    return point, problem.cost(stale)


def residual(problem: Inclusion, point: Point, sizes: Sizes, steps: Array) -> Residual:
    """The largest relative error in the optimality conditions.

    Each entry of r = a + Bz is compared with the terms of its block, or with 1 if those are smaller. That usual test
    is tightened for an entry whose own terms are small, so that no choice of units hides an error, and loosened for
    one in which large numbers cancel, so that rounding does not put `tol` out of reach.
    """
    z, terms, eps = point.z, point.terms, epsilon(point.z)
    kappa, primal = eps**0.25, problem.is_primal
    r = point.a + total(point.values, z)
    reach = jnp.abs(z) + primal * point.length

    # All of a primal entry's terms may vanish at the solution. With no objective at all, any scale will do.
    aimless = False if point.objective is None else point.objective == 0
    floor = jnp.minimum(1, 0.01 * point.block) + kappa * jnp.where(aimless, 1, jnp.minimum(1, point.peak))
    own = terms + sizes.relative + sizes.absolute + primal * floor
    # A row of M that is all zeros has no units of its own.
    own = jnp.where(
        between(problem.primal, problem.blocks[-1][1], z.size) & (sizes.absolute == 0), jnp.maximum(own, 1), own
    )
    reference = jnp.minimum(own, jnp.maximum(jnp.maximum(1, point.block), kappa * sizes.relative))
    errors = ratio(jnp.abs(r) + point.rounding, reference)
    blur = eps * (terms + sizes.relative)

    # Small errors in many entries, or beside large values of z, can add up to a large error in the objective.
    weighted = r * z
    sums = [primal * weighted, primal * weighted**2, ~primal * jnp.abs(weighted), blur * jnp.abs(z)]
    sums += [own * reach, terms * jnp.abs(z)]
    maxima = [errors, ~primal * errors, ratio(blur, reference), ratio(steps * jnp.abs(r), reach)]
    signed, squares, slackness, unresolved, natural, work, worst, constraints, noise, mobility = tally(sums, maxima)
    gap = jnp.abs(signed) + jnp.sqrt(squares) + slackness + point.gap
    scale = jnp.minimum(natural, jnp.fmax(1, work if point.objective is None else jnp.abs(point.objective)))
    gap_error = ratio(jnp.maximum(gap - 2 * unresolved, 0), scale)
    noise = jnp.maximum(jnp.maximum(noise, eps), jnp.where(gap_error > worst, ratio(unresolved, scale), 0))

    worst = jnp.maximum(jnp.maximum(worst, gap_error), eps)
    if not problem.confined:
        worst = jnp.maximum(worst, point.violation / (point.extent + point.length))
    return Residual(jnp.where(point.finite & ~jnp.isnan(worst), worst, jnp.inf), constraints, noise, mobility)
