"""Ruiz equilibration without a matrix: the diagonal D = s² of a metric, from products with the Jacobian B′."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, clip, copysign, exp, hypot, isfinite, log, maximum, minimum, sqrt, where
from fbhf_jax._linalg.vectors import epsilon, largest, noise_like, ratio, tally
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._problem.saddle import Saddle
from fbhf_jax._splitting import dual_weight
from fbhf_jax._splitting.deflation import Deflation, refine, suspected
from fbhf_jax._splitting.dual_weight import Feedback, Side
from fbhf_jax._splitting.metric import Metric, Stiffness
from fbhf_jax._splitting.restarts import Cycle
from fbhf_jax._xla.control import when

_COLD_PASSES = 10  # at most, before the first cycle
_PROGRESS = 0.85  # the factor by which a cold pass must narrow the spread of the rows for another to follow
_PROBE_NOISE = 0.45  # the spread, in logarithms, that four probes show among rows of equal norm
_OUTLYING = 3  # standard deviations, beyond which a row's norm is taken at face value
_DAMPING, _MOST_GROWTH, _MOST_CUT = 0.25, 1, 3  # of a later pass, in logarithms
# Cycles, after which the changes fade, so that their sum is finite. Level rows leave the steps of a region free to pass
# from its primal entries to its dual ones, until the former stand still. So a long problem's scales settle sooner,
# unless they have to follow the slopes of B3, or a pole.
_FADING, _FADING_IF_LONG = 15, 8
# Near a pole the curvature changes by any factor, at any time. So a row's error beyond this logarithm is not damped.
_ASTRAY, _FADING_AT_EDGES = 2, 100
_STRIDE = 1e3  # the longest step of an entry, in units of its size
_EMPHATIC_CYCLES, _EMPHATIC_PERIOD = 12, 3  # the first cycles are weighted by the last move, and then every third
_EMPHASIS, _AT_REST = 0.275, 0.15  # the power of the squared move, and the share of its mean that any entry is granted
_NEW_OPERATOR = 3  # the factor by which deflation must change the steepest slope for the rows to be measured again
_FLOAT32_RANGE = 1e8  # of the scale, whose fourth power must stay finite
_TURNS = 17, 5  # by which cycles and passes move on to other probes


class Scaling(NamedTuple):
    scale: Vector
    deflation: Deflation | None
    gain: Array  # the factor by which a change of the deflation lengthens the step
    top: Array  # the largest row norm of S·B′·S
    passes: Array
    shift: Array  # the last change in the logarithm of the dual weight


class _Rows(NamedTuple):
    """What the probes show of the scaled B′."""

    primal: Array  # each row's norm over the primal columns
    dual: Array
    force: Vector  # Bz
    stiff: Array  # whether there may be directions to deflate
    deflated: Array  # whether little of the coupling lies outside the stiff directions


def equilibrate(
    problem: Inclusion,
    z: Vector,
    Bz: Vector,
    scale: Vector,
    deflation: Deflation | None,
    cycle: Cycle,
    feedback: Feedback,
    lean: bool,
    for_newton: bool,
) -> Scaling:
    """Improve the metric at z, at the end of this cycle.

    Before the first cycle, passes are made while they level the rows. Later there is one pass, damped more each time.
    A `lean` pass refines no deflation. If it finds one to be `overdue`, its results are void. A first metric
    `for_newton` has no steps to correct it, and so guesses what the start does not show.
    """
    cycles = cycle.number
    # The start counts as a move from 0.
    moved = where(cycles == 0, z, copysign(problem.distance(z, cycle.z), z - cycle.z))
    # Plain passes pull the scale back: without them the steps of entries at rest would shrink until rounding hid their
    # residual.
    emphasised = (cycles > 0) & ((cycles <= _EMPHATIC_CYCLES) | (cycles % _EMPHATIC_PERIOD == 0))
    emphasis = _emphasis(problem, emphasised * moved / scale)
    limit = epsilon(scale) ** -2 if scale.dtype == jnp.float64 else _FLOAT32_RANGE

    def one_pass(carry: tuple[Scaling, Array, Array]) -> tuple[Scaling, Array, Array]:
        (scale, deflation, gain, _, passes, _), earlier, _ = carry
        stiffness = None if deflation is None or lean else deflation.stiffness
        rows = _measure(problem, z, Bz, scale, emphasis, stiffness, lean, _TURNS[0] * cycles + _TURNS[1] * passes)
        if for_newton and isinstance(problem, Saddle) and problem.e is not None:
            slopes = functools.partial(_slopes_at_boundary, problem, z, Bz, scale, rows.primal)
            rows = rows._replace(primal=when(cycles == 0, slopes, rows.primal))
        norms, change, shift, spread = _level(
            problem, z, Metric(scale**2, stiffness), scale, rows, moved, cycle, feedback
        )
        more = (passes == 0) | ((spread > _PROBE_NOISE) & (spread < _PROGRESS * earlier))
        # A row may seem short by a chance cancellation, so a cold pass lengthens none unless another will check it.
        unchecked = (cycles == 0) & ~(more & (passes + 1 < _COLD_PASSES))
        factor = exp(problem.pool(where(unchecked, minimum(change, 0), change)))
        scale = clip(scale * factor * where(problem.is_primal, 1, jnp.exp(shift)), 1 / limit, limit)
        top = largest(norms * factor)
        if deflation is not None and lean:
            deflation, more = deflation._replace(overdue=rows.stiff), more & ~rows.stiff
        elif deflation is not None:
            before, deflation = deflation, refine(problem, z, scale, deflation, rows.stiff)
            gain = deflation.relief / before.relief
            again = (gain > _NEW_OPERATOR) | (gain < 1 / _NEW_OPERATOR)
            gain, more, spread = jnp.where(again, gain, 1), more | again, jnp.where(again, jnp.inf, spread)
        return Scaling(scale, deflation, gain, top, passes + 1, shift), spread, more & (cycles == 0)

    zero = jnp.zeros((), scale.dtype)
    start = Scaling(scale, deflation, zero + 1, zero, jnp.int32(0), zero), zero, jnp.bool_(True)
    end = jax.lax.while_loop(lambda carry: carry[2] & (carry[0].passes < _COLD_PASSES), one_pass, start)[0]
    if isinstance(problem, Saddle) and problem.lacks_curvature:
        shift = when(cycles == 0, lambda: dual_weight.shift_from_data(problem, z, Bz, end.scale, end.top), zero)
        scale = clip(end.scale * where(problem.is_primal, 1, jnp.exp(shift)), 1 / limit, limit)
        end = end._replace(scale=scale, top=end.top * jnp.exp(shift))
    refinements = end.deflation.passes - deflation.passes if deflation and end.deflation else 0
    return end._replace(passes=end.passes + refinements)


def _by_side(problem: Inclusion, *values: Array) -> tuple[list[Array], list[Array]]:
    """The primal totals of some vectors, and their dual totals."""
    primal, count = problem.is_primal, len(values)
    totals = tally([where(side, value, 0) for side in (primal, ~primal) for value in values])
    return totals[:count], totals[count:]


def _emphasis(problem: Inclusion, moved: Vector) -> Vector:
    """Weights m that favour the entries with far to go, judged by how far each has moved in the scaled variables.

    By Schur's test, levelling the rows of diag(m)⁻¹·S·B′·S·diag(m) keeps the norm of S·B′·S in check whatever m is. It
    gives longer steps where m is large, at the cost of entries that are at rest.
    """

    def side_mean(values: Array) -> Array:
        [primal], [dual] = _by_side(problem, values)
        return where(problem.is_primal, primal / problem.primal, dual / max(1, values.size - problem.primal))

    logs = _EMPHASIS * log(_AT_REST + moved**2 / side_mean(moved**2))
    logs = where(isfinite(logs), logs, 0)
    return exp(logs - side_mean(logs))


def _measure(
    problem: Inclusion,
    z: Vector,
    Bz: Vector,
    s: Vector,
    m: Vector,
    stiffness: Stiffness | None,
    lean: bool,
    turn: Array,
) -> _Rows:
    n, force, no = problem.primal, s * Bz, jnp.bool_(False)
    if stiffness is None and not lean:
        # The rows of a blur or a projection are short, but their sums show that together they are steep.
        norms = probes.estimate_norms(
            problem, lambda xi: [s * y for y in probes.by_side(problem, z, s * m * xi)], z, turn, sums=True
        )
        return _Rows(norms[0] / m, norms[1] / m, force, no, no)
    xi = m * probes.directions(z, turn)
    primal, dual = (s * y for y in probes.by_side(problem, z, s * (stiffness.soften(xi) if stiffness else xi)))
    active = deflated = no
    if stiffness is not None:
        primal, dual, [force] = jnp.split(stiffness.soften(jnp.vstack([primal, dual, force])), [len(xi), 2 * len(xi)])
        active = largest(stiffness.K) > 0
        deflated = active & suspected(primal[:, n:]) if z.size - n > stiffness.K.size else no
    stiff = active | suspected((primal + dual)[:, :n])
    return _Rows(probes.row_norms(primal) / m, probes.row_norms(dual) / m, force, stiff, deflated)


def _slopes_at_boundary(problem: Saddle, z: Vector, Bz: Vector, s: Vector, norms: Vector) -> Vector:
    """The rows' norms, with one for each constraint that has no slope at the start, as a ball has none at its centre.

    A parabola shows its slope where it would bind. The probe's length lies between those that suit a curvature of full
    rank and one of rank 1.
    """
    bends = problem.bends(z, s * noise_like(z) * (9 / problem.primal) ** 0.25)
    slopes = s * sqrt(2 * abs(Bz * bends))
    return where((norms == 0) & isfinite(slopes), slopes, norms)


def _level(
    problem: Inclusion,
    z: Vector,
    metric: Metric,
    s: Vector,
    rows: _Rows,
    moved: Vector,
    cycle: Cycle,
    feedback: Feedback,
) -> tuple[Array, Array, Array, Array]:
    """Move each row towards the mean of its side, primal or dual.

    Returns the rows' norms, the change in log s for each row and for the dual side, and the norms' spread.
    """
    is_primal, age = problem.is_primal, cycle.number.astype(s.dtype)
    # Where a term is almost flat, its curvature would allow a step to anywhere. Its slope then limits the step.
    least = is_primal * (rows.dual == 0) * s * abs(rows.force) / (_STRIDE * (1 + abs(z)))
    norms = maximum(hypot(rows.primal, rows.dual), least)
    # Rows that share a step are levelled by their longest, which limit it. Rounding leaves a very short one of x − x.
    shared = problem.pool(norms * ratio(norms, problem.pool(norms)))
    seen = shared > 0
    logs = log(where(seen, shared, 1))
    sides = _by_side(problem, seen, logs, logs**2, (moved / s) ** 2, rows.force**2, rows.primal**2)
    primal, dual = (Side(*totals) for totals in sides)
    primal = primal._replace(**metric.amend({"move": primal.move}, {"move": moved}, {}))

    excess = where(seen, logs - where(is_primal, primal.level, dual.level), 0)
    # Rows that differ by little more than the probes' noise are left nearly alone, as in James-Stein shrinkage.
    variance = where(is_primal, ratio(primal.scatter, primal.rows), ratio(dual.scatter, dual.rows))
    excess *= maximum(1 - (_PROBE_NOISE / 2) ** 2 / maximum(variance, (excess / _OUTLYING) ** 2), 0)
    settles = problem.is_long and not (problem.has(Role.B3) or problem.has_edges)
    fading = _FADING_IF_LONG if settles else _FADING
    damped = clip(_DAMPING * excess, -_MOST_GROWTH, _MOST_CUT) / (1 + (age / fading) ** 2)
    if problem.has_edges:
        damped += is_primal * (excess - clip(excess, -_ASTRAY, _ASTRAY)) / 2 / (1 + (age / _FADING_AT_EDGES) ** 2)
    # A primal scale enters its row twice, through the curvature. A dual one enters once, so it can move all the way.
    change = -where(age == 0, where(is_primal, excess / 2, excess), damped)
    spread = jnp.sqrt(ratio(primal.scatter + dual.scatter, primal.rows + dual.rows))
    return norms, change, dual_weight.shift(primal, dual, problem.primal, cycle, rows.deflated, feedback), spread
