"""Evidence that a constrained problem has no feasible point, or no lower bound. See docs/certificates.md.

The iterates only suggest a candidate. What is claimed is checked on the candidate itself, by convexity.
"""

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, clip, compressed, maximum, spread, where
from fbhf_jax._linalg.vectors import epsilon, largest, ratio, tally
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.saddle import Saddle
from fbhf_jax._termination.diagnosis import Diagnosis
from fbhf_jax._termination.feasibility import Nearest, search
from fbhf_jax._termination.residual import probe_length
from fbhf_jax._termination.status import RUNNING, Status
from fbhf_jax._xla.control import select

_NEGLIGIBLE = 0.4  # a share that counts as 0, as a power of the rounding unit
_FAR = 0.6  # one over this power of it is how far out a set is probed
_RADIUS = 1e3  # in units of x's size
_LATE, _LATE_RADIUS = 2000, 1e4
_RUNAWAY = 1e6  # how far x itself must have moved: with a ray to follow it does so exponentially fast


def may_exist(problem: Inclusion, found: Diagnosis, earlier: Diagnosis, urgent: Array, within_tol: Array) -> Array:
    """Whether `verdict` is worth its cost. An infeasible problem's violation is never 0, and cannot go on halving.

    One that is `within_tol` can wait, since the solve is likely to end as SOLVED.
    """
    if not isinstance(problem, Saddle):
        return jnp.bool_(False)
    violated = jnp.minimum(found.violation, earlier.violation) > 0
    stays_violated = violated & (urgent | (~within_tol & (found.violation > earlier.violation / 2)))
    return stays_violated | (problem.symmetric & (found.moved > _RUNAWAY))


def verdict(
    problem: Inclusion, z: Vector, at: Diagnosis, far: Vector, feasible: Array
) -> tuple[Array, Array, Nearest | None]:
    """INFEASIBLE, UNBOUNDED or else RUNNING; the evidence; and the end of any search for a feasible point.

    z has just been diagnosed, and may seem `feasible`. `far` is the furthest point that the method reached.
    """
    found, nearest = (jnp.int32(RUNNING), spread(0, far)), None
    if not isinstance(problem, Saddle):
        return *found, nearest
    constrained = problem.primal < far.size
    if problem.symmetric:
        falls, ray = _unboundedness(problem, z, at)
        if constrained:
            slopes = at.sizes.absolute / probe_length(at.extent)
            nearest = search(problem, clip(z, -1, 1), slopes, falls)
            feasible = nearest.met | (feasible & ~nearest.stuck)
            at, far = select(nearest.stuck, (_moved_to(problem, at, nearest, slopes), nearest.z), (at, far))
        found = select(falls & feasible, (jnp.int32(Status.UNBOUNDED), ray), found)
    if constrained:
        conflict, weights = _infeasibility(problem, at, far)
        found = select(conflict, (jnp.int32(Status.INFEASIBLE), weights), found)
    return *found, nearest


def _moved_to(problem: Saddle, at: Diagnosis, point: Nearest, slopes: Vector) -> Diagnosis:
    """The findings that `_infeasibility` needs, at a point where the constraints have about the same `slopes`."""
    z, extent = point.z, point.extent
    relative, absolute = (compressed(spread(slopes * length, z)) for length in (extent, probe_length(extent)))
    magnitudes = at.magnitudes._replace(terms=relative, relative=relative, absolute=absolute)
    return at._replace(x=problem.primal_part(z, z), extent=extent, magnitudes=magnitudes)


def _infeasibility(problem: Saddle, point: Diagnosis, z: Vector) -> tuple[Array, Array]:
    """Test the furthest multipliers as weights (u, v) for a combination of constraints that no point of dom f meets.

    Every feasible y has φ(y) = ⟨u, My⟩ − sup⟨u, dom g⟩ + ⟨v, e(y)⟩ ≤ 0, and φ lies above its tangent at x. The claim is
    made when that tangent is positive on dom f, but for a slope so small that it stays positive far beyond x's size.
    Early in a solve x may still be far too small, so the slope must then also be negligible, in every entry, beside the
    slopes that cancel in it.
    """
    sizes, length = point.sizes, probe_length(point.extent)
    eps, primal = epsilon(z), problem.is_primal
    negligible = eps**_NEGLIGIBLE
    if problem.e is None:
        # All tangents are then the same, and the one nearby has the least rounding error.
        z = where(primal, point.x, z)
    reach = primal * abs(z) + length * point.shares
    near = primal * (abs(point.x) + length)
    rows = ~primal * (sizes.relative + sizes.absolute + point.terms)
    top, top_effect = tally(maxima=[~primal * abs(z), abs(z) * rows])
    # A constant entry of a cone has a row of zeros, but its multiplier matters as much as the others of that cone.
    growth = where(abs(z) * maximum(rows, problem.pool(rows)) > negligible / 10 * top_effect, z / top, 0)

    # What a projection removes is normal to the set at the projected point, which therefore attains the supremum.
    large = largest(where(growth == 0, 0, rows / growth)) / eps**_FAR
    support = problem.project_images(large * growth)
    weights = growth - support / large
    # An entry that is a constraint by itself can be left out. If it excludes 0, the projection gives it a weight.
    alone = problem.alone(z)
    idle = (growth == 0) & alone
    weights = where((abs(weights) > 8 * eps * abs(growth)) & ~idle, weights, 0)

    centre, lengths = where(primal, z, weights), reach + abs(weights)
    combined = problem.constraint_operator(centre)
    [slopes] = probes.estimate_norms(
        problem, lambda xi: probes.products(problem, problem.constraint_operator, centre, lengths * xi), z
    )
    slope = primal * combined
    # In the same way, dom f absorbs the part of the slope that is normal to it, far along the descent direction.
    stride = (point.extent + length) / (eps**_FAR * maximum(largest(slope), jnp.finfo(z.dtype).tiny ** 0.5))
    # An entry by itself meets any bound within the radius, however small its slope.
    stride = where(alone & (abs(slope) > 0), maximum(stride, _RADIUS * near / abs(slope)), stride)
    low = problem.project(z - stride * slope)
    lowest = problem.project(low - stride * slope)
    left = primal * (low - lowest) / stride
    # The tangent is taken at z, where the terms that cancel in it can dwarf those at the point that was checked.
    terms = maximum(rows, ~primal * (slopes + abs(combined))) + abs(support)
    rounding = 100 * eps * (abs(weights) * terms + abs(slope) * (abs(lowest) + reach))
    # Near x = 0 the sizes vanish, but not the rounding errors of the constants inside a constraint.
    rounding += eps**0.5 * abs(weights) * sizes.absolute
    tangent = (slope - left) * (lowest - z) - weights * (combined + support) - rounding
    sums = [tangent, left * (point.x - z), abs(left) * near]
    margin, shift, fall, steep = tally(sums, [abs(left) > negligible * slopes])
    # The variable may have run off with the multipliers. The claim is then made around the point that was checked.
    margin += jnp.minimum(shift, 0)
    early = (margin > _RADIUS * fall) & (steep == 0)
    return early | ((margin > _LATE_RADIUS * fall) & (point.iteration >= _LATE)), spread(weights, z)


def _unboundedness(problem: Saddle, z: Vector, point: Diagnosis) -> tuple[Array, Array]:
    """Test the variable's movement as a ray along which no constraint tightens and the objective keeps its slope."""
    sizes, moved, length = point.sizes, point.moved, probe_length(point.extent)
    assert point.objective is not None
    eps, primal = epsilon(z), problem.is_primal
    negligible = eps**_NEGLIGIBLE
    direction = where(abs(point.move) > negligible * moved, point.move / moved, 0)

    # The direction must survive at a distance beyond any finite bound on x or on Mx.
    distance = (point.extent + moved) / eps**0.5
    horizon = maximum(1 / eps**2, 1e3 * distance)
    direction = primal * (problem.project(z + horizon * direction) - z) / horizon
    x = problem.layout.unflatten(problem.project(z + distance * direction))[0]
    images = [M(x) for M in problem.M]
    there = problem.pack(None, images, None if problem.e is None else problem.e(x))
    rise = (there + problem.constraint_operator(z)) / distance
    blocked = ~primal * (rise - problem.project_images(horizon * rise) / horizon)
    allowance = negligible * ratio(sizes.relative + sizes.absolute, point.extent + length)
    # A cone's projection also moves its constant entries, which have no size of their own.
    allowance = where(allowance > 0, allowance, problem.pool(allowance))
    # The Lagrangian's slope at the point is what the objective must keep far away.
    first_slope, noise, kept, tight = tally(
        [direction * point.r, abs(direction) * point.terms],
        [abs(direction), ~(abs(blocked) <= allowance)],
    )

    slope = (problem.objective(x, images) - point.objective) / distance
    falls = (slope <= 0.5 * first_slope) & (slope < -negligible * noise)
    return (moved > maximum(0.1 * point.extent, _RUNAWAY)) & (kept > 0.5) & falls & (tight == 0), spread(direction, z)
