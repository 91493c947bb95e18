"""A block: the steps between two checks. The method judges each, or on long vectors each run of them."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._driver.carry import Setup
from fbhf_jax._driver.progress import Progress
from fbhf_jax._linalg.vectors import tally
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._splitting import momentum, runs
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.line_search import Search
from fbhf_jax._splitting.method import Evidence, Method
from fbhf_jax._splitting.secants import Anchor, secants
from fbhf_jax._splitting.step import Outcome, Remnant, take_step
from fbhf_jax._termination.status import Status
from fbhf_jax._xla.control import select, when

# From which step on a block has how many. Beside bare steps a check is dear, so blocks of runs are longer.
_LENGTHS = (0, 10), (200, 20)
_LENGTHS_WITH_RUNS = (0, 10), (20, 20), (200, 40), (1000, 100)


def take_block(
    problem: Inclusion, method: Method, setup: Setup, progress: Progress, live: Array, single: Array
) -> Progress:
    """A block, or a `single` step. It ends on a step that is kept, so a check needs no copy of an earlier one."""
    k = progress.iterations
    end = jnp.where(single, k + 1, runs.next_end(k, _LENGTHS_WITH_RUNS if setup.has_runs else _LENGTHS))

    def goes_on(progress: Progress) -> Array:
        return live & ~progress.ending(setup.options) & ((progress.iterations < end) | ~progress.kept)

    def by(method: Method) -> Progress:
        return jax.lax.while_loop(goes_on, functools.partial(_iterate, problem, method, setup, end), progress)

    if not isinstance(method, Adaptive) or jax.default_backend() == "cpu":
        return by(method)
    if (diagonal := method._with_diagonal_metric(problem)) is method:
        return by(method)
    # An accelerator's host must read the predicate of every loop and branch, also of those that have nothing to do.
    return jax.lax.cond(method._deflates(progress.state), lambda: by(method), lambda: by(diagonal))


def _iterate(problem: Inclusion, method: Method, setup: Setup, end: Array, progress: Progress) -> Progress:
    """One step that is judged, and any bare steps before it that the block has room for."""
    problem = problem.near(problem.basis and problem.basis.unless(progress.running & (progress.failures > 0)))
    search = method._search(problem, progress.state)
    search = search._replace(limit=progress.running * search.limit)
    origin = bare = None
    if setup.has_runs:
        origin, k = progress.z, progress.iterations
        room = jnp.minimum(jnp.minimum(end, setup.options.max_iterations), runs.next_end(k)) - k - 1
        count = jnp.where(progress.running & (k >= search.runs_from), room, 0)
        if search.age is None:
            z, bare, evaluations = runs.take_bare_steps(problem, origin, search, count)
        else:
            z, bare, evaluations = momentum.take_steps(problem, origin, search, count, progress.anchor)
        progress = progress._replace(z=z, iterations=k + bare, evaluations=progress.evaluations + evaluations)
    outcome = take_step(problem, progress.z, search)
    progress = _judge(problem, method, progress, outcome, Anchor.of(problem, outcome.step, origin, bare), search)
    if setup.options.stop_on_step:
        moved, size = tally([(outcome.step.next - outcome.step.z) ** 2, outcome.step.z**2])
        progress = progress.end(progress.kept & (moved <= setup.options.tol**2 * size), Status.SMALL_STEP)
    return progress


def _judge(
    problem: Inclusion, method: Method, progress: Progress, outcome: Outcome, new: Anchor, search: Search
) -> Progress:
    """Let the method keep or drop the step, and choose where the next one starts."""
    step, accepted, undefined, inexact, evaluations = outcome
    near, B1 = progress.anchor.z, progress.anchor.B1
    if new.bare is not None and problem.has(Role.B1):
        # After a run, the last anchor lies in a direction that shows little of the steepest curvature.
        near = select(new.bare > 0, step.x, near)
        B1 = when(new.bare > 0, lambda: problem.pick(problem.evaluate(step.x), [Role.B1]), B1)
        evaluations += (new.bare > 0) * problem.cost([Role.B1])
    found = secants(problem, near, B1, step, search.metric, progress.iterations == 0)
    sound = accepted & jnp.isfinite(sum(found.jumps) + found.length) & ~jnp.isnan(found.curvature + found.both)
    blocked = jax.tree.reduce(jnp.logical_or, undefined, jnp.bool_(False))
    seen = Evidence(found, sound, blocked, inexact, search.metric, progress.iterations)
    move = method._follow(problem, progress.state, progress.anchor, new, seen)
    *jumps, of_point = found.jumps
    jumps = [*(jnp.where(flag, jnp.nan, jump) for flag, jump in zip(undefined, jumps, strict=True)), of_point]
    if new.bare is not None:
        # What a run met where it went astray says nothing against a term.
        jumps = select(move.keep | (new.bare == 0), jumps, list(map(jnp.zeros_like, jumps)))
    progress = progress._replace(
        z=move.z,
        remnant=progress.remnant and Remnant.of(problem, step, search),
        kept=move.keep,
        anchor=select(move.keep, new, progress.anchor),
        state=move.state,
        iterations=progress.iterations + 1,
        evaluations=progress.evaluations + evaluations,
        failures=jnp.where(move.keep, 0, progress.failures + ~sound),
        jumps=list(map(jnp.maximum, progress.jumps, jumps)),
    )
    return progress.end(jnp.asarray(move.refuted != 0), Status.ASSUMPTION_VIOLATED, move.refuted)
