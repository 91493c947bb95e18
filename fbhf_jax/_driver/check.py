"""The check after each block of steps: what the last point is worth, and whether the solve should end."""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._driver.progress import Options, Progress
from fbhf_jax._linalg.parts import Vector, where
from fbhf_jax._linalg.vectors import epsilon
from fbhf_jax._problem.inclusion import Inclusion, Peaks
from fbhf_jax._problem.mixed import Basis
from fbhf_jax._problem.traits import RESOLVENT
from fbhf_jax._splitting.dual_weight import Feedback
from fbhf_jax._splitting.method import Method
from fbhf_jax._struct import Struct
from fbhf_jax._termination import certificates, diagnosis
from fbhf_jax._termination.diagnosis import Diagnosis
from fbhf_jax._termination.residual import Errors, Point, Residual, certify, residual
from fbhf_jax._termination.status import RUNNING, Status
from fbhf_jax._xla.control import select, when

_FAST_RATE = 0.95  # the factor by which each step of a fast solve lowers the residual
_FIRST_DIAGNOSIS = 20  # steps. Later ones come at doubling intervals
_RUNAWAY = 1e3  # the growth of x that calls for one at once
_RECORD, _LATE_RECORD = 0.9, 0.5  # of the best residual, for a new one to be progress; and after a final proposal
_NOISE = 30  # the factor within which rounding errors explain a residual
_PATIENCE = 1.5  # times the steps that the best residual took
_RESTING, _STAGNANT, _STUCK = 50, 100, 400  # further steps without progress
_ASTRAY = 1000  # and those after a final proposal that has not led near a solution
_NEARLY, _NEARLY_THERE = 3, 200  # or that has led to within this factor of `tol`
_ROUNDING_UNITS = 100  # that count as no move, or as no size


class Report(Struct):
    """What the checks have found. The first five fields describe the last finite point."""

    z: Vector
    objective: Array | None
    violation: Array
    residual: Array
    errors: Errors
    peaks: Peaks
    best: Array  # the lowest residual so far
    best_iteration: Array
    best_is_noise: Array  # whether rounding errors explain it
    grace: Array  # the `patience` of a final proposal, or 0. After one, the best point is kept and not the last
    headroom: Array  # as in `Feedback`
    diagnosed: Array  # the lowest residual up to the last diagnosis, and at most 1
    recheck: Array  # whether the point should be checked again, with a diagnosis, before any further step
    diagnosis: Diagnosis
    feasible: Array  # whether its point nearly is
    suspect: Array  # whether that point should be tested for a certificate, before any further step
    proposed: Array | None  # whether it is a step from a proposal. None if it never can be

    @classmethod
    def blank(cls, problem: Inclusion, z: Vector, peaks: Peaks, proposed: Array | None) -> "Report":
        """The report before any check."""
        no, unknown = jnp.bool_(False), jnp.full((), jnp.inf, z.dtype)
        objective, errors = unknown if problem.symmetric else None, Errors.of(problem, unknown, unknown, unknown)
        found, one = Diagnosis.blank(problem, z, objective), jnp.ones_like(unknown)
        return cls(
            z,
            objective,
            unknown,
            unknown,
            errors,
            peaks,
            unknown,
            jnp.int32(0),
            no,
            jnp.int32(0),
            unknown,
            one,
            no,
            found,
            no,
            no,
            proposed,
        )

    @property
    def feedback(self) -> Feedback:
        primal, dual, _ = self.errors
        ratio = 1 if primal is None else primal / dual
        return Feedback(self.headroom, jnp.where(self.diagnosis.iteration > 1, ratio, jnp.ones_like(dual)))

    @property
    def exhausted(self) -> Array:
        return self.grace > 0

    @property
    def is_done_with_newton(self) -> Array:
        """Whether a final proposal has led so near a solution that another could do no better."""
        return self.exhausted & (self.best <= 10 * epsilon(self.best) ** 0.25)

    @property
    def patience(self) -> Array:
        """The iteration from which steps count as being without progress."""
        return _PATIENCE * self.best_iteration


def check(
    problem: Inclusion,
    method: Method,
    options: Options,
    progress: Progress,
    report: Report,
    evidence: Vector,
    live: Array,
) -> tuple[Progress, Report, Basis | None]:
    """Measure the last step's point. A member of a batch that had finished is not `live`, and gets no diagnosis.

    A proposal comes with `evidence`: where it found a problem without a solution to run off to.
    """
    last, calls = progress.last(problem, method)
    point, basis, evaluations = certify(problem, last, report.peaks)
    if basis is not None:
        # A second look at the same point must not forget the stride that led there.
        basis = select(point.finite & ~report.recheck, basis, problem.basis)
    problem, earlier = problem.near(None), report.diagnosis
    urgent = progress.ending(options) if report.proposed is None else progress.ending(options) | report.proposed
    fresh = live & point.finite & (urgent | _diagnosis_is_due(options, progress.iterations, report, point))

    def diagnose() -> Diagnosis:
        far = point.z if report.proposed is None else where(report.proposed, evidence, point.z)
        return diagnosis.diagnose(problem, point, earlier, far, progress.iterations)

    found = when(fresh, diagnose, earlier)
    progress = progress._replace(
        evaluations=progress.evaluations + live * (calls + evaluations) + fresh * diagnosis.cost(problem)
    )

    error = residual(problem, point, found.sizes)
    progress, report = _conclude(options, progress, report._replace(diagnosis=found), point, error, fresh, live)
    within_tol = error.constraints <= options.tol
    urgent &= progress.ending(options) | ~within_tol
    suspect = report.suspect & certificates.may_exist(problem, found, earlier, urgent, within_tol)
    return progress, report._replace(suspect=suspect), basis


def _diagnosis_is_due(options: Options, k: Array, report: Report, point: Point) -> Array:
    """A solve that converges fast needs none until it seems to have arrived."""
    last = report.diagnosis
    lagging = report.best > report.diagnosed * _FAST_RATE ** (k - last.iteration).astype(point.z.dtype)
    slow = (k >= 2 * last.iteration + options.leniency * _FIRST_DIAGNOSIS) & lagging
    # A residual of a few rounding units cannot fall further, so such a solve ends as soon as its patience does.
    at_floor, due = report.best <= _ROUNDING_UNITS * epsilon(point.z), report.patience + options.leniency * _STAGNANT
    stagnant = at_floor & (last.iteration < due) & (k >= due)
    return slow | stagnant | report.recheck | (point.extent > _RUNAWAY * (1 + last.extent))


def _conclude(
    options: Options, progress: Progress, report: Report, point: Point, error: Residual, fresh: Array, live: Array
) -> tuple[Progress, Report]:
    """Record the point's residual, and end the solve if there is reason to. The diagnosis is `fresh`, or older."""
    k, eps, ending = progress.iterations, epsilon(point.z), progress.ending(options)
    passes = (error.value <= options.tol) & (ending | (not options.stop_on_step))
    at_noise, frozen = error.value <= _NOISE * error.noise, error.mobility <= max(_ROUNDING_UNITS * eps, eps**0.75)
    report = _record(report, point, error, k, at_noise, (progress.kept & ~report.exhausted) | passes, live)

    # Steps taken on noise can lead away from the solution again, so such a solve is not given long.
    resting = report.best_is_noise & (k >= report.best_iteration + options.leniency * _RESTING)
    stagnant = fresh & (k >= report.patience + options.leniency * _STAGNANT)
    grace = jnp.where(report.best <= _NEARLY * options.tol, _NEARLY_THERE, report.grace)
    grace = jnp.where(report.is_done_with_newton, grace, _ASTRAY)
    worn = report.exhausted & (k >= report.best_iteration + grace)
    # Only a solve that has done its best gets the full allowance for rounding. Its point is then checked again.
    done_its_best = resting | worn | (stagnant & (at_noise | frozen | (point.extent <= _ROUNDING_UNITS * eps)))
    easing = done_its_best & (point.peaks.eased == 0) & point.finite & live
    stagnant &= ~easing
    stalled = (worn & ~easing) | (stagnant & (at_noise | resting | (frozen & (report.best <= eps**0.25))))
    stuck = stagnant & frozen & (k >= report.patience + options.leniency * _STUCK)

    # A small step is only a reason to look: what the look finds takes precedence.
    paused, non_monotone = live & (progress.status == Status.SMALL_STEP), report.diagnosis.non_monotone
    progress = progress._replace(status=jnp.where(paused, RUNNING, progress.status))
    progress = progress.end(non_monotone != RESOLVENT, Status.ASSUMPTION_VIOLATED, non_monotone)
    # Old sizes can only suggest that the point is a solution. The verdict needs sizes measured at the point itself.
    progress = progress.end(fresh & passes, Status.SOLVED)
    # Until the first diagnosis the sizes are 0, which makes the residual too strict. The usual test stands in for it.
    candidate = passes | ((report.diagnosis.iteration == 0) & (error.usual <= options.tol))
    report = report._replace(
        peaks=point.peaks._replace(eased=point.peaks.eased + easing),
        recheck=(candidate & ~fresh & point.finite) | easing,
        headroom=jnp.maximum(options.tol, error.constraints) / error.coarseness,
        diagnosed=jnp.where(fresh, jnp.minimum(report.best, 1), report.diagnosed),
        feasible=(error.constraints <= eps**0.25) | (point.violation == 0),
        suspect=fresh & progress.running,
    )
    progress = progress.end(paused, Status.SMALL_STEP).end(stalled, Status.STALLED)
    progress = _give_up(progress, stuck, error.jitter).end(ending, Status.ITERATION_LIMIT)
    return progress._replace(jumps=[jnp.where(fresh, 0, jump) for jump in progress.jumps]), report


def _record(
    report: Report, point: Point, error: Residual, k: Array, at_noise: Array, kept: Array, live: Array
) -> Report:
    found = report._replace(
        z=point.z, objective=point.objective, violation=point.violation, residual=error.value, errors=error.errors
    )
    report = select(live & point.finite & (kept | (error.value < report.residual)), found, report)
    best = report._replace(best=error.value, best_iteration=k, best_is_noise=at_noise)
    return select(error.value < jnp.where(report.exhausted, _LATE_RECORD, _RECORD) * report.best, best, report)


def _give_up(progress: Progress, stuck: Array, jitter: Array) -> Progress:
    """If no step can be taken, blame a term that was not finite, or the one that jumps most, or else rounding."""
    highest, jumps = jax.tree.reduce(jnp.maximum, progress.jumps), progress.jumps[:-1]
    progress = progress.end(stuck & (highest <= jitter / epsilon(jitter) ** 0.5), Status.STALLED)
    stuck |= progress.failed
    undefined = diagnosis.first([~jnp.isfinite(jump) for jump in jumps])
    progress = progress.end(stuck & ~jnp.isfinite(highest), Status.NON_FINITE, undefined)
    return progress.end(stuck, Status.LINE_SEARCH_FAILED, diagnosis.first([jump == highest for jump in jumps]))
