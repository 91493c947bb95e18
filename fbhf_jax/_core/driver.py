"""The one loop that runs every method: blocks of steps, with a check of the last point after each block."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._core import diagnosis, probes
from fbhf_jax._core.control import select, when
from fbhf_jax._core.inclusion import Clues, Inclusion, Point, Sizes
from fbhf_jax._core.method import Method, Resume, Review
from fbhf_jax._core.residual import certify, residual
from fbhf_jax._core.status import PARAMETER, RESOLVENT, RUNNING, Status
from fbhf_jax._core.step import Step, take_step
from fbhf_jax._core.vectors import epsilon, largest, tally
from fbhf_jax._struct import Struct, static

_BLOCK = 10  # steps between checks
_RETRIES = 40  # unsound steps in a row before giving up


class Options(Struct):
    tol: Array
    max_iterations: Array
    stop_on_step: bool = static()


class Progress(Struct):
    """What changes at every step."""

    z: Array
    last: Step
    state: Any
    iterations: Array
    evaluations: Array
    failures: Array  # unsound steps since the last one that was kept
    jumps: list[Array]  # each term's largest recent change, and NaN if it was not finite
    status: Array
    culprit: Array


class Survey(Struct):
    """The costlier findings, made ever more rarely, and always before a solve ends."""

    point: Point
    sizes: Sizes
    iteration: Array
    verdict: Array
    culprit: Array
    certificate: Array


class Report(Struct):
    """What the checks have found. The first four fields describe the last finite point."""

    z: Array
    objective: Array | None
    violation: Array
    residual: Array
    peak: Array
    best: Array  # the lowest residual so far
    best_iteration: Array
    promising: Array  # whether the point should be checked again, with a survey, before any further step
    survey: Survey


class Result(Struct):
    report: Report
    status: Array
    culprit: Array
    iterations: Array
    evaluations: Array
    certificate: Array
    steps: Array  # the last step's γD
    resume: Resume


def _end(progress: Progress, condition: Array, status: Status | Array, culprit: Array | int = RESOLVENT) -> Progress:
    """End a running solve if the condition holds."""
    ends = (progress.status == RUNNING) & condition
    return progress._replace(
        status=jnp.where(ends, jnp.int32(status), progress.status),
        culprit=jnp.where(ends, jnp.int32(culprit), progress.culprit),
    )


def _iterate(problem: Inclusion, method: Method, options: Options, progress: Progress) -> Progress:
    search = method._search(problem, progress.state)
    # Under `vmap` the body also runs for members that have finished. They must not prolong the search.
    search = search._replace(limit=jnp.where(progress.status == RUNNING, search.limit, 0))
    new, accepted, undefined, evaluations = take_step(problem, progress.z, search)
    changes = [jnp.abs(a - b) + jnp.abs(a - c) for a, b, c in zip(new.at_z, new.at_x, progress.last.at_z, strict=True)]
    moved, size, reach, *jumps = tally(
        [(new.next - new.z) ** 2, new.z**2], [jnp.abs(new.x) + jnp.abs(new.next), *changes]
    )
    sound = accepted & jnp.isfinite(sum(jumps, reach))
    jumps = [jnp.where(flag, jnp.nan, jump) for flag, jump in zip(undefined, jumps, strict=True)]
    blocked = jax.tree.reduce(jnp.logical_or, undefined, jnp.bool_(False))
    move = method._follow(problem, progress.state, progress.last, new, sound, blocked)
    progress = progress._replace(
        z=move.z,
        last=select(move.keep, new, progress.last),
        state=move.state,
        iterations=progress.iterations + 1,
        evaluations=progress.evaluations + evaluations,
        failures=jnp.where(move.keep, 0, progress.failures + ~sound),
        jumps=list(map(jnp.maximum, progress.jumps, [*jumps, 0 * reach])),
    )
    progress = _end(progress, jnp.asarray(move.refuted != 0), Status.ASSUMPTION_VIOLATED, move.refuted)
    if options.stop_on_step:
        progress = _end(progress, move.keep & (moved <= options.tol**2 * size), Status.SMALL_STEP)
    return progress


def _survey(problem: Inclusion, point: Point, earlier: Point, far: Array, iteration: Array) -> Survey:
    """Measure the sizes at the point, and look for a reason why the solve cannot succeed."""
    sizes, culprit = diagnosis.examine(problem, point, earlier)
    verdict, certificate = jnp.int32(RUNNING), jnp.zeros_like(point.z)
    for status, test in ((Status.UNBOUNDED, problem.unboundedness), (Status.INFEASIBLE, problem.infeasibility)):
        if (finding := test(Clues(point, earlier, far, sizes, iteration))) is not None:
            verdict, certificate = select(finding[0], (jnp.int32(status), finding[1]), (verdict, certificate))
    verdict = jnp.where(culprit != RESOLVENT, jnp.int32(Status.ASSUMPTION_VIOLATED), verdict)
    return Survey(point, sizes, iteration, verdict, culprit, certificate)


def _give_up(progress: Progress, stuck: Array) -> Progress:
    """No step can be taken: blame a term that was not finite, or else the one that jumps most."""
    undefined = [~jnp.isfinite(jump) for jump in progress.jumps]
    progress = _end(
        progress, stuck & ~jnp.isfinite(sum(progress.jumps)), Status.NON_FINITE, diagnosis.first(undefined[:-1])
    )
    highest = jax.tree.reduce(jnp.maximum, progress.jumps)
    return _end(
        progress, stuck, Status.LINE_SEARCH_FAILED, diagnosis.first([j == highest for j in progress.jumps[:-1]])
    )


def _check(
    problem: Inclusion, method: Method, options: Options, progress: Progress, report: Report, review: Review
) -> tuple[Progress, Report]:
    """Measure the last step's point, and end the solve if there is a reason to."""
    search = method._search(problem, progress.state)
    point, evaluations = certify(problem, progress.last, search, report.peak)
    k, eps = progress.iterations, epsilon(point.z)
    ending = (progress.status != RUNNING) | (k >= options.max_iterations) | (progress.failures >= _RETRIES)

    due, far = (k == 1) | (k >= 1.5 * report.survey.iteration + 20), point.z
    if review.leapt is not None:
        due, far = due | review.leapt, jnp.where(review.leapt, review.z, far)
    fresh = point.finite & (due | ending | report.promising)
    survey = when(fresh, lambda: _survey(problem, point, report.survey.point, far, k), report.survey)
    error = residual(problem, point, survey.sizes, progress.last.steps)
    # Old sizes can only suggest that the point is a solution. The verdict needs sizes measured at the point itself.
    promising = ~fresh & (error.value <= options.tol) & (not options.stop_on_step)

    found = report._replace(z=point.z, objective=point.objective, violation=point.violation, residual=error.value)
    report = select(point.finite, found, report)._replace(peak=point.peak, promising=promising, survey=survey)
    report = select(error.value < 0.9 * report.best, report._replace(best=error.value, best_iteration=k), report)
    stagnant = fresh & (k >= 1.5 * report.best_iteration + 100)
    at_noise, frozen = error.value <= 30 * error.noise, error.mobility <= 100 * eps

    # A small step is only a reason to look: what the look finds takes precedence.
    paused = progress.status == Status.SMALL_STEP
    progress = progress._replace(
        status=jnp.where(paused, RUNNING, progress.status),
        evaluations=progress.evaluations + evaluations + fresh * problem.survey_cost(),
    )
    progress = _end(progress, survey.verdict == Status.ASSUMPTION_VIOLATED, survey.verdict, survey.culprit)
    progress = _end(
        progress, fresh & (error.value <= options.tol) & (ending | (not options.stop_on_step)), Status.SOLVED
    )
    feasible = fresh & (error.constraints <= eps**0.25)
    progress = _end(progress, (survey.verdict == Status.UNBOUNDED) & feasible, Status.UNBOUNDED)
    progress = _end(progress, survey.verdict == Status.INFEASIBLE, Status.INFEASIBLE)
    progress = _end(progress, paused, Status.SMALL_STEP)
    progress = _end(progress, stagnant & (at_noise | (frozen & (report.best <= eps**0.25))), Status.STALLED)
    progress = _give_up(progress, (stagnant & frozen) | (progress.failures >= _RETRIES))
    progress = _end(progress, ending, Status.ITERATION_LIMIT)
    return progress._replace(jumps=[jnp.where(fresh, 0, jump) for jump in progress.jumps]), report


def _begin(problem: Inclusion, method: Method, options: Options, start: Resume) -> tuple[Progress, Report]:
    legal = problem.valid() & jnp.isfinite(largest(start.z)) & (options.tol >= 0) & (options.max_iterations >= 0)
    z = problem.project(start.z) if problem.confined else start.z
    z, values, culprit, attempts = diagnosis.finite_start(problem, jnp.where(legal, z, start.z), legal)
    state, sensible, evaluations = method._init(problem, start._replace(z=z))

    zero, count, nothing = jnp.zeros((), z.dtype), jnp.int32(0), jnp.zeros_like(z)
    # Until a step is kept, γ = 0 marks the last step as missing, and makes its certificate not finite.
    last = Step(z, values, zero, nothing, z, z, values, z)
    evaluations += attempts * problem.cost()
    progress = Progress(z, last, state, count, evaluations, count, [zero] * (len(values) + 1), count + RUNNING, count)
    progress = _end(progress, ~legal, Status.INVALID_INPUT)
    progress = _end(progress, culprit != RESOLVENT, Status.NON_FINITE, culprit)
    progress = _end(progress, ~sensible, Status.INVALID_INPUT, PARAMETER)
    progress = _end(progress, options.max_iterations == 0, Status.ITERATION_LIMIT)

    unknown = zero + jnp.inf
    objective = unknown if problem.symmetric else None
    point = Point(z, values, *[nothing] * 4, zero, zero, objective, unknown, zero, jnp.bool_(False))
    survey = Survey(point, Sizes(nothing, nothing), count, count + RUNNING, count, nothing)
    return progress, Report(z, objective, unknown, unknown, start.peak, unknown, count, jnp.bool_(False), survey)


def run(problem: Inclusion, method: Method, options: Options, start: Resume) -> Result:
    """Solve the problem from `start`. The result is not differentiable."""
    problem = problem._replace(differentiable=probes.is_differentiable(problem, start.z))

    def block(carry: tuple[Progress, Report]) -> tuple[Progress, Report]:
        progress, report = carry
        k, live = progress.iterations, (progress.status == RUNNING) & ~report.promising
        review = method._review(problem, progress.state, progress.last, progress.z, k, live)
        progress = progress._replace(
            state=review.state, z=review.z, evaluations=progress.evaluations + review.evaluations
        )
        # The first block is a single step, so that a start at the solution costs no more.
        end = live * jnp.minimum(jnp.where(k == 0, 1, k - k % _BLOCK + _BLOCK), options.max_iterations)
        progress = jax.lax.while_loop(
            lambda progress: (progress.status == RUNNING) & (progress.iterations < end),
            lambda progress: _iterate(problem, method, options, progress),
            progress,
        )
        return _check(problem, method, options, progress, report, review)

    progress, report = jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING, block, _begin(problem, method, options, start)
    )
    proved = (progress.status == Status.INFEASIBLE) | (progress.status == Status.UNBOUNDED)
    return Result(
        report,
        progress.status,
        progress.culprit,
        progress.iterations,
        progress.evaluations,
        jnp.where(proved, report.survey.certificate, 0),
        progress.last.steps,
        method._resume(progress.state, progress.last, report.peak),
    )
