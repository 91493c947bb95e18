"""The one loop that runs every method: blocks of steps, with a check of the last point after each block.

It comes in pure pieces: `begin`, and then `advance`, `look_for_certificate`, `propose` and `review` as the solve needs.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._driver.check import Report, check
from fbhf_jax._driver.history import Recorder
from fbhf_jax._driver.progress import Options, Progress
from fbhf_jax._driver.start import finite_start
from fbhf_jax._linalg.vectors import largest, tally, total
from fbhf_jax._newton.proposer import Origin, Proposer
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.mixed import Basis
from fbhf_jax._problem.traits import PARAMETER, RESOLVENT
from fbhf_jax._splitting.method import Evidence, Method, Resume
from fbhf_jax._splitting.metric import Metric
from fbhf_jax._splitting.secants import Anchor, secants
from fbhf_jax._splitting.step import Outcome, Step, take_step
from fbhf_jax._struct import Struct, static
from fbhf_jax._termination import certificates
from fbhf_jax._termination.status import RUNNING, Status
from fbhf_jax._xla.control import in_any_member, select, when

_BLOCK = 10  # steps between checks
_LONG = 200  # steps, after which blocks are twice as long
_SLOW = 0.996  # the factor by which a step must lower the residual, on average, for rough products to go on


class Setup(Struct):
    """What `begin` derives from the problem once, for every later piece."""

    options: Options
    copies: list[Array]  # what mixed precision adds to the problem's own arrays
    differentiable: bool = static()
    mesh: Any = static()

    def exact(self, problem: Inclusion) -> Inclusion:
        layout = dataclasses.replace(problem.layout, mesh=self.mesh)
        return problem._replace(differentiable=self.differentiable, layout=layout)


class Carry(Struct):
    """All that changes from one block to the next."""

    progress: Progress
    report: Report
    recorder: Recorder | None
    basis: Basis | None
    bid: Array | None  # the most steps that the method would give for a proposal now. None if it never wants one
    leapt: Array | None  # whether the next block starts from one
    far: Array  # the furthest point reached: a proposal's evidence, or that of a check. At the end, the certificate
    due: Array | None  # whether `review` must come before the next block. None if each block has its own review
    factorizations: Array

    def end(self, condition: Array, status: Status) -> "Carry":
        """End a running solve between two stretches, if the condition holds."""
        bid = None if self.bid is None else jnp.where(condition, 0, self.bid)
        return self._replace(progress=self.progress.end(condition, status), bid=bid)


def begin(problem: Inclusion, method: Method, options: Options, start: Resume, history: int) -> tuple[Setup, Carry]:
    """The solve before its first step. Neither this nor the other pieces can be differentiated."""
    problem = problem._replace(differentiable=probes.is_differentiable(problem, start.z))
    mixed, copies = _in_mixed_precision(problem, method, start.z)
    progress, basis = _first_progress(mixed, method, options, start)
    report = Report.blank(mixed, progress.last, start.peaks)
    bid = _bid(problem, method, options, progress, report)
    bid, leapt = (None, None) if bid is None else (jnp.zeros_like(bid), jnp.bool_(False))
    setup = Setup(options, copies, problem.differentiable, problem.layout.mesh)
    recorder = Recorder.empty(history, start.z.dtype) if history else None
    return setup, Carry(progress, report, recorder, basis, bid, leapt, jnp.zeros_like(start.z), None, jnp.int32(0))


def with_reviews_apart(method: Method, carry: Carry) -> Carry:
    """The carry, for a solve in which `advance` leaves the method's reviews to `review`."""
    progress = carry.progress
    due = method._wants_review(progress.state, progress.iterations)
    return carry._replace(due=None if due is None else due & _takes_steps(carry))


def review(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Carry:
    """The review that is due."""
    assert carry.due is not None
    problem = _for_block(_with_copies(problem, method, setup, carry), carry)
    return carry._replace(progress=_reviewed(problem, method, carry.progress, carry.due), due=jnp.bool_(False))


def advance(
    problem: Inclusion, method: Method, setup: Setup, carry: Carry, until: Array | None, price: Array | None
) -> Carry:
    """Run blocks until the solve ends, or pause after the first that reaches iteration `until`.

    It also pauses for the other pieces: when a point is suspect, when a review is due, and when the method would pay
    the `price` of a proposal. No pause changes the iterates.
    """
    mixed = _with_copies(problem, method, setup, carry)

    def goes_on(carry: Carry) -> Array:
        going = carry.progress.running
        if until is not None:
            # A point that is promising gets its second look first, which takes no step.
            going &= (carry.progress.iterations < until) | carry.report.promising
        wanted = carry.report.suspect if carry.due is None else carry.report.suspect | carry.due
        if carry.bid is not None and price is not None:
            wanted |= carry.bid >= price
        # A batch pauses as one, or its members would wait for each other in turn.
        return going & ~in_any_member(wanted)

    return jax.lax.while_loop(goes_on, functools.partial(_block, mixed, method, setup.options), carry)


def look_for_certificate(problem: Inclusion, setup: Setup, carry: Carry) -> Carry:
    """Test a suspect point. INFEASIBLE and UNBOUNDED replace any ending for which its check found a reason."""
    problem, progress, report = setup.exact(problem), carry.progress, carry.report
    nothing = jnp.int32(RUNNING), carry.far
    test = functools.partial(certificates.verdict, problem, report.diagnosis, carry.far, report.feasible)
    status, evidence = when(report.suspect, test, nothing)
    evaluations = progress.evaluations + report.suspect * problem.cost()
    progress = select(status != RUNNING, progress._replace(status=status, culprit=jnp.int32(RESOLVENT)), progress)
    return carry._replace(
        progress=progress._replace(evaluations=evaluations),
        report=report._replace(suspect=jnp.zeros_like(report.suspect)),
        bid=None if carry.bid is None else jnp.where(progress.running, carry.bid, 0),
        far=evidence,
    )


def blank_path(problem: Inclusion, setup: Setup, carry: Carry, proposer: Proposer) -> Any:
    """A proposer's state while it has nothing to do."""
    path = jax.eval_shape(lambda: proposer.begin(setup.exact(problem), _origin(setup, carry)))
    return jax.tree.map(jnp.zeros_like, path)


def propose(
    problem: Inclusion, method: Method, setup: Setup, carry: Carry, proposer: Proposer, path: Any, steps: Array | None
) -> tuple[Carry, Any]:
    """Work on a proposal if the method would pay for one, for about as long as `steps` take. Hand it over when done."""
    assert carry.bid is not None and carry.leapt is not None
    problem, progress, asking = setup.exact(problem), carry.progress, carry.bid >= proposer.price

    def work() -> Any:
        begun = select(path.going, path, proposer.begin(problem, _origin(setup, carry)))
        return proposer.advance(problem, begun._replace(going=begun.going & asking), steps)

    path = when(asking, work, path)
    done, proposal = asking & ~path.going, path.best
    state = method._receive(progress.state, proposal.gamma, progress.iterations)
    progress = progress._replace(state=state, z=proposal.z, evaluations=progress.evaluations + proposal.evaluations)
    factorizations, due = carry.factorizations + proposal.factorizations, jax.tree.map(jnp.zeros_like, carry.due)
    received = carry._replace(
        progress=progress, bid=0 * carry.bid, leapt=done, far=proposal.far, due=due, factorizations=factorizations
    )
    return select(done, received, carry), path


def _origin(setup: Setup, carry: Carry) -> Origin:
    last, options = carry.progress.last, setup.options
    Bz, k = total(last.at_z, last.z), carry.progress.iterations
    return Origin(last.z, Bz, last.w, last.x, last.gamma, last.steps, k, options.tol, carry.report.peaks)


def _in_mixed_precision(problem: Inclusion, method: Method, z: Array) -> tuple[Inclusion, list[Array]]:
    """The problem as the method's steps see it, and the arrays that this adds to it."""
    mixed = problem.in_mixed_precision(z) if method._tolerates_rough_products() else problem
    own = set(map(id, jax.tree.leaves(problem)))
    added = {id(leaf): leaf for leaf in jax.tree.leaves(mixed) if isinstance(leaf, Array) and id(leaf) not in own}
    return mixed, list(added.values())


def _with_copies(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Inclusion:
    """The problem in mixed precision, with the arrays that `begin` made."""
    mixed, copies = _in_mixed_precision(setup.exact(problem), method, carry.progress.z)
    made = dict(zip(map(id, copies), setup.copies, strict=True))
    return jax.tree.map(lambda leaf: made.get(id(leaf), leaf), mixed)


def _bid(problem: Inclusion, method: Method, options: Options, progress: Progress, report: Report) -> Array | None:
    bid = method._bid(problem, progress.state, progress.iterations, report.best, options.tol)
    ready = progress.running & ~report.promising & (progress.last.gamma > 0)
    return None if bid is None else jnp.where(ready, bid, 0).astype(jnp.float32)


def _takes_steps(carry: Carry) -> Array:
    """Whether the next block does. Under `vmap` it also runs for members that have finished."""
    return carry.progress.running & ~carry.report.promising


def _for_block(mixed: Inclusion, carry: Carry) -> Inclusion:
    """The problem as the next block sees it. Where progress is slow, the noise of rough products may be the reason."""
    k, best = carry.progress.iterations, carry.report.best
    slow = (best > _SLOW ** (k - _LONG).astype(best.dtype)) & (k >= _LONG)
    return mixed.near(carry.basis and carry.basis.unless(slow & carry.progress.running))


def _reviewed(problem: Inclusion, method: Method, progress: Progress, live: Array) -> Progress:
    found = method._review(problem, progress.state, progress.last, progress.z, progress.iterations, live)
    return progress._replace(state=found.state, z=found.z, evaluations=progress.evaluations + found.evaluations)


def _block(mixed: Inclusion, method: Method, options: Options, carry: Carry) -> Carry:
    problem, progress, leapt = _for_block(mixed, carry), carry.progress, carry.leapt
    k, live, advancing = progress.iterations, progress.running, _takes_steps(carry)
    if carry.due is None:
        progress = _reviewed(problem, method, progress, advancing if leapt is None else advancing & ~leapt)
    # The first block is a single step, so that a start at the solution costs no more. A proposal may be one too.
    length = jnp.where(k < _LONG, _BLOCK, 2 * _BLOCK).astype(k.dtype)
    end = jnp.where((k == 0) | (False if leapt is None else leapt), k + 1, k - k % length + length)
    progress = _steps(problem, method, options, progress, advancing, end)

    search, leap = method._search(problem, progress.state), None if leapt is None else (leapt, carry.far)
    progress, report, basis = check(problem, options, progress, carry.report, search, leap, live)
    recorder = carry.recorder and carry.recorder.see(progress, report, live)
    far = report.diagnosis.z if leapt is None else jnp.where(leapt, carry.far, report.diagnosis.z)
    bid, leapt = _bid(problem, method, options, progress, report), jax.tree.map(jnp.zeros_like, leapt)
    checked = Carry(progress, report, recorder, basis, bid, leapt, far, None, carry.factorizations)
    return checked if carry.due is None else with_reviews_apart(method, checked)


def _steps(
    problem: Inclusion, method: Method, options: Options, progress: Progress, advancing: Array, end: Array
) -> Progress:
    """A block ends on a step that is kept, so the check and the review need no copy of an earlier one."""

    def goes_on(progress: Progress) -> Array:
        return advancing & ~progress.ending(options) & ((progress.iterations < end) | ~progress.kept)

    def by(method: Method) -> Progress:
        return jax.lax.while_loop(goes_on, functools.partial(_iterate, problem, method, options), progress)

    if (lean := method._lean(problem)) is None or jax.default_backend() == "cpu":
        return by(method)
    # An accelerator's host must read the predicate of every loop and branch, also of those that have nothing to do.
    return jax.lax.cond(method._needs_all_parts(progress.state), lambda: by(method), lambda: by(lean))


def _first_progress(
    problem: Inclusion, method: Method, options: Options, start: Resume
) -> tuple[Progress, Basis | None]:
    legal = problem.valid() & jnp.isfinite(largest(start.z)) & (options.tol >= 0) & (options.max_iterations >= 0)
    z = problem.project(start.z) if problem.confined else start.z
    z, values, basis, culprit, attempts = finite_start(problem, jnp.where(legal, z, start.z), legal)
    state, sensible, evaluations = method._init(problem, start._replace(z=z))

    zero, count = jnp.zeros((), z.dtype), jnp.int32(0)
    # Until a step is taken, γ = 0 marks the last step as missing, and makes its certificate not finite.
    last = Step(z, values, zero, jnp.zeros_like(z), z, z, values, z)
    evaluations += attempts * problem.cost()
    anchor, no, jumps = Anchor.of(problem, last), jnp.bool_(False), [zero] * (len(values) + 1)
    progress = (
        Progress(z, last, no, anchor, state, count, evaluations, count, jumps, count + RUNNING, count)
        .end(~legal, Status.INVALID_INPUT)
        .end(culprit != RESOLVENT, Status.NON_FINITE, culprit)
        .end(~sensible, Status.INVALID_INPUT, PARAMETER)
        .end(options.max_iterations == 0, Status.ITERATION_LIMIT)
    )
    return progress, basis


def _iterate(problem: Inclusion, method: Method, options: Options, progress: Progress) -> Progress:
    problem = problem.near(problem.basis and problem.basis.unless(progress.running & (progress.failures > 0)))
    search = method._search(problem, progress.state)
    search = search._replace(limit=jnp.where(progress.running, search.limit, 0))
    outcome = take_step(problem, progress.z, search)
    judged = _judge(problem, method, options, progress, outcome, search.metric)
    state, z = method._accelerate(problem, judged.state, progress.anchor, outcome.step, judged.z, search.metric)
    return judged._replace(state=state, z=z)


def _judge(
    problem: Inclusion, method: Method, options: Options, progress: Progress, outcome: Outcome, metric: Metric
) -> Progress:
    """Let the method keep or drop the step, and choose where the next one starts."""
    new, accepted, undefined, inexact, evaluations = outcome
    found = secants(problem, progress.anchor, new, metric)
    sound = accepted & jnp.isfinite(sum(found.jumps))
    blocked = jax.tree.reduce(jnp.logical_or, undefined, jnp.bool_(False))
    move = method._follow(problem, progress.state, progress.anchor, new, Evidence(found, sound, blocked, inexact))
    *jumps, of_point = found.jumps
    jumps = [*(jnp.where(flag, jnp.nan, jump) for flag, jump in zip(undefined, jumps, strict=True)), of_point]
    progress = progress._replace(
        z=move.z,
        last=new,
        kept=move.keep,
        anchor=select(move.keep, Anchor.of(problem, new), progress.anchor),
        state=move.state,
        iterations=progress.iterations + 1,
        evaluations=progress.evaluations + evaluations,
        failures=jnp.where(move.keep, 0, progress.failures + ~sound),
        jumps=list(map(jnp.maximum, progress.jumps, jumps)),
    )
    progress = progress.end(jnp.asarray(move.refuted != 0), Status.ASSUMPTION_VIOLATED, move.refuted)
    if options.stop_on_step:
        moved, size = tally([(new.next - new.z) ** 2, new.z**2])
        progress = progress.end(move.keep & (moved <= options.tol**2 * size), Status.SMALL_STEP)
    return progress
