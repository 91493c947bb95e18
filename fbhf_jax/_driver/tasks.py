"""The tasks of a solve, as pure functions of its carry. Each ends by asking the policy for the next.

None of them can be differentiated.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._driver.block import take_block
from fbhf_jax._driver.carry import Carry, Setup, Task
from fbhf_jax._driver.check import Report, check
from fbhf_jax._driver.history import Recorder
from fbhf_jax._driver.policy import decide
from fbhf_jax._driver.progress import Options, Progress
from fbhf_jax._driver.start import finite_start
from fbhf_jax._linalg.parts import Vector, spread, where
from fbhf_jax._linalg.vectors import largest
from fbhf_jax._newton.phase import least_cost
from fbhf_jax._newton.proposer import Origin, Proposer
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.mixed import Basis
from fbhf_jax._problem.traits import PARAMETER, RESOLVENT
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.method import Method, Resume
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._splitting.step import Remnant, Step
from fbhf_jax._termination import certificates
from fbhf_jax._termination.status import RUNNING, Status
from fbhf_jax._xla.control import in_any_member, select, when

# Rough products go on while the residual falls by this factor in each step after the first few, on average.
_SLOW, _FEW = 0.996, 200
AT_ONCE = -1  # a solve that is out of time before its first step takes what Newton's method has
_LENIENCY_OF_RUNS = 4  # they meet fewer checks and restarts in as many steps


def begin(problem: Inclusion, method: Method, options: Options, start: Resume, history: int) -> tuple[Setup, Carry]:
    """The solve before its first step."""
    differentiable = probes.is_differentiable(problem, start.z)
    has_runs = isinstance(method, Adaptive) and method._has_runs(problem)
    may_propose = differentiable and isinstance(method, Adaptive) and method.newton_size != 0
    newton_cost = jnp.asarray(least_cost(has_runs)) if may_propose else None
    options = options._replace(leniency=_LENIENCY_OF_RUNS if has_runs else 1)
    warm, mesh = start.peaks.extent + start.gamma > 0, problem.layout.mesh
    setup = Setup(options, newton_cost, warm, {}, differentiable, mesh, problem.suits_parts, has_runs)
    flat, problem = problem.layout, setup.exact(problem)
    start = start._replace(z=problem.layout.convert(start.z, flat), metric=problem.layout.convert(start.metric, flat))
    mixed = problem.in_mixed_precision(start.z) if isinstance(method, Adaptive) and method.mixed_precision else problem
    copies = {name: term.copies for name, term in mixed.mixed.items()}
    progress, basis = _first_progress(mixed, method, setup, start)
    recorder = Recorder.empty(history, start.z.dtype) if history else None
    proposed, zero = None if newton_cost is None else jnp.bool_(False), jnp.int32(0)
    report = Report.blank(mixed, progress.z, start.peaks, proposed)
    carry = Carry(zero, progress, report, recorder, basis, proposed, jnp.bool_(False), spread(0, start.z), zero)
    return setup._replace(copies=copies), decide(method, setup, carry)


def advance(
    problem: Inclusion, method: Method, setup: Setup, carry: Carry, until: Array | None, restarts: bool
) -> Carry:
    """Take blocks of steps, and any `restarts` between them, until another task comes or iteration `until`.

    No pause changes the iterates.
    """
    mixed, last = _with_copies(problem, setup, carry), Task.RESTART if restarts else Task.STEPS

    def goes_on(carry: Carry) -> Array:
        # A second look at a point takes no step.
        timely = carry.progress.running if until is None else (carry.progress.iterations < until) | carry.report.recheck
        # A batch pauses as one, or its members would wait for each other in turn.
        stepping, waiting = timely & (carry.task <= last), in_any_member((carry.task > last) & (carry.task < Task.END))
        # A block leaves a member that has finished as it is, so `vmap` need not keep a copy.
        return (in_any_member(stepping) if until is None else stepping) & ~waiting

    def block(carry: Carry) -> Carry:
        problem = _for_block(mixed, carry)
        if restarts and isinstance(method, Adaptive):
            carry = _restarted(problem, method, carry)
        return decide(method, setup, _steps_and_check(problem, method, setup, carry))

    return jax.lax.while_loop(goes_on, block, carry)


def restart(problem: Inclusion, method: Adaptive, setup: Setup, carry: Carry) -> Carry:
    """A restart by itself, if it is due. Steps follow, unless Newton's method has waited for a metric."""
    due, first = carry.task == Task.RESTART, carry.progress.state.cycle.number == 0
    carry = _restarted(_for_block(_with_copies(problem, setup, carry), carry), method, carry)
    after = jnp.where(first, decide(method, setup, carry).task, jnp.int32(Task.STEPS))
    return carry._replace(task=jnp.where(due, after, carry.task))


def look_for_certificate(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Carry:
    """INFEASIBLE and UNBOUNDED replace any ending for which the check found a reason."""
    problem, progress, report, due = setup.exact(problem), carry.progress, carry.report, carry.task == Task.CERTIFICATE

    def test() -> tuple[Array, Vector, tuple, Array]:
        last, calls = progress.last(problem, method)
        far = last.x if report.proposed is None else where(report.proposed, carry.evidence, last.x)
        status, evidence, nearest = certificates.verdict(problem, last.x, report.diagnosis, far, report.feasible)
        if nearest is None:
            return status, evidence, point, calls + problem.cost()
        # UNBOUNDED promises a feasible point. No check has measured the residual of this one.
        unknown = jax.tree.map(lambda error: jnp.full_like(error, jnp.inf), point[3:])
        found = nearest.z, problem.value(nearest.z), nearest.violation, *unknown
        found = select((status == Status.UNBOUNDED) & ~report.feasible, found, point)
        return status, evidence, found, calls + problem.cost() + nearest.evaluations

    point: tuple = report.z, report.objective, report.violation, report.residual, report.errors
    status, evidence, point, calls = when(due, test, (jnp.int32(RUNNING), carry.evidence, point, 0 * problem.cost()))
    progress = select(status != RUNNING, progress._replace(status=status, culprit=jnp.int32(RESOLVENT)), progress)
    progress = progress._replace(evaluations=progress.evaluations + calls)
    report = report._replace(z=point[0], objective=point[1], violation=point[2], residual=point[3], errors=point[4])
    report = report._replace(suspect=jnp.zeros_like(report.suspect))
    recorder = carry.recorder and carry.recorder.see(progress, report, due)
    return decide(method, setup, carry._replace(progress=progress, report=report, recorder=recorder, evidence=evidence))


def open_path(problem: Inclusion, method: Adaptive, setup: Setup, carry: Carry, proposer: Proposer, last: Any) -> Any:
    """The proposer's state for its next proposal, given that after the `last`, if there has been one."""
    flat, origin = setup.flat(problem), _origin(problem, method, setup, carry)
    return proposer.begin(flat, origin) if last is None else proposer.renew(flat, origin, last)


def propose(
    problem: Inclusion,
    method: Adaptive,
    setup: Setup,
    carry: Carry,
    proposer: Proposer,
    path: Any,
    steps: Array | None,
    opens: bool,
) -> tuple[Carry, Any]:
    """Work on a proposal for about as long as `steps` take, and hand it over when done, or `AT_ONCE`.

    A path that has ended is followed by the next, if this `opens` them.
    """
    flat, progress, due = setup.flat(problem), carry.progress, carry.task == Task.NEWTON

    def work() -> Any:
        renew, begun = functools.partial(open_path, problem, method, setup, carry, proposer, path), path
        if opens:
            begun = renew() if steps is None else when(due & ~path.going, renew, path)
        going = begun.going & due if steps is None else begun.going & due & (steps != AT_ONCE)
        return proposer.advance(flat, begun._replace(going=going), steps)

    # Unless paths can pause, a member of a batch that is not due has no more use for its own.
    path = jax.lax.cond(in_any_member(due), work, lambda: path) if opens else work()
    done, proposal = due & ~path.going, path.best
    z, far = (setup.exact(problem).layout.convert(vector, flat.layout) for vector in (proposal.z, proposal.far))
    # A metric that is handed from solve to solve would drift without end, if each changed its balance.
    k, exact = progress.iterations, setup.exact(problem)
    balance = jnp.where(k == 0, proposal.balance, 1)
    if proposer.affine and proposer.semidefinite:
        balance = jnp.where(carry.resumable, carry.report.errors.balance, balance)
    balance = jnp.where(setup.warm, 1, balance)
    state = method._receive(exact, progress.state, proposal.gamma, balance, k, carry.resumable)
    z = when(done, lambda: exact.confine(z), z) if proposer.costly else exact.confine(z)
    progress = progress._replace(state=state, z=z, evaluations=progress.evaluations + proposal.evaluations)
    peaks = carry.report.peaks._replace(extent=jnp.maximum(carry.report.peaks.extent, proposal.extent))
    factorizations = carry.factorizations + proposal.factorizations
    received = carry._replace(progress=progress, proposed=done, evidence=far, factorizations=factorizations)
    received = received._replace(
        report=carry.report._replace(peaks=peaks, grace=jnp.maximum(carry.report.grace, proposal.patience)),
        resumable=proposal.resumable if steps is None else proposal.resumable & (steps != AT_ONCE),
    )
    return select(done, received._replace(task=jnp.int32(Task.STEPS)), carry), path


def _origin(problem: Inclusion, method: Adaptive, setup: Setup, carry: Carry) -> Origin:
    progress, report, options = carry.progress, carry.report, setup.options
    exact, k = setup.exact(problem), progress.iterations
    (last, _), search = progress.last(exact, method), method._search(exact, progress.state)
    gamma, steps = select(last.gamma > 0, (last.gamma, last.steps), (search.first, search.first * search.metric.D))
    z, Bz, w, x, steps = setup.flatten(problem, progress.anchor.z, last.Bz, last.w, last.x, steps)
    worth = jnp.maximum(1, jnp.abs(jnp.full_like(gamma, jnp.inf) if report.objective is None else report.objective))
    state = report.residual, worth, setup.warm & (k == 0), carry.resumable
    return Origin(z, Bz, w, x, gamma, steps, k, options.tol, options.max_iterations, *state)


def _with_copies(problem: Inclusion, setup: Setup, carry: Carry) -> Inclusion:
    """The problem as the steps see it: in mixed precision, if `begin` made any copies."""
    if not setup.copies:
        return setup.exact(problem)
    problem = setup.exact(problem).in_mixed_precision(carry.progress.z)
    return problem._replace(mixed={name: term.with_copies(setup.copies[name]) for name, term in problem.mixed.items()})


def _for_block(mixed: Inclusion, carry: Carry) -> Inclusion:
    """The problem as the next block sees it. Where progress is slow, the noise of rough products may be the reason."""
    k, best = carry.progress.iterations, carry.report.best
    slow = (best > _SLOW ** (k - _FEW).astype(best.dtype)) & (k >= _FEW)
    return mixed.near(carry.basis and carry.basis.unless(slow & carry.progress.running))


def _restarted(problem: Inclusion, method: Adaptive, carry: Carry) -> Carry:
    progress, feedback, due = carry.progress, carry.report.feedback, carry.task == Task.RESTART
    Bz = None if progress.remnant is None else progress.remnant.Bz
    state, z, calls = method._restart(
        problem, progress.state, progress.anchor, Bz, progress.z, progress.iterations, feedback, due
    )
    return carry._replace(progress=progress._replace(state=state, z=z, evaluations=progress.evaluations + calls))


def _steps_and_check(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Carry:
    """Under `vmap` this also runs for members that have finished."""
    progress, proposed, live = carry.progress, carry.proposed, carry.progress.running
    # The first block is a single step, so that a start at the solution costs no more. A proposal may be one too.
    single = progress.iterations == 0 if proposed is None else (progress.iterations == 0) | proposed
    progress = take_block(problem, method, setup, progress, live & ~carry.report.recheck, single)
    report = carry.report._replace(proposed=proposed)
    progress, report, basis = check(problem, method, setup.options, progress, report, carry.evidence, live)
    recorder, proposed = (
        carry.recorder and carry.recorder.see(progress, report, live),
        jax.tree.map(jnp.zeros_like, proposed),
    )
    return carry._replace(progress=progress, report=report, recorder=recorder, basis=basis, proposed=proposed)


def _first_progress(problem: Inclusion, method: Method, setup: Setup, start: Resume) -> tuple[Progress, Basis | None]:
    options = setup.options
    legal = problem.valid() & jnp.isfinite(largest(start.z)) & (options.tol >= 0) & (options.max_iterations >= 0)
    z = problem.project(start.z) if problem.confined else start.z
    z, values, basis, culprit, attempts = finite_start(problem, where(legal, z, start.z), legal)
    state, sensible, evaluations = method._init(problem, start._replace(z=z))

    zero, count = jnp.zeros((), z.dtype), jnp.int32(0)
    # Until a step is taken, γ = 0 marks the last step as missing, and makes its certificate not finite.
    step = Step(z, values, zero, spread(0, z), z, z, values, z)
    evaluations += attempts * problem.cost()
    last = None if setup.has_runs else Remnant.of(problem, step, method._search(problem, state))
    anchor = Anchor.of(problem, step, *((z, count) if setup.has_runs else (None, None)))
    no, jumps = jnp.bool_(False), [zero] * (len(values) + 1)
    progress = (
        Progress(z, last, no, anchor, state, count, evaluations, count, jumps, count + RUNNING, count)
        .end(~legal, Status.INVALID_INPUT)
        .end(culprit != RESOLVENT, Status.NON_FINITE, culprit)
        .end(~sensible, Status.INVALID_INPUT, PARAMETER)
        .end(options.max_iterations == 0, Status.ITERATION_LIMIT)
    )
    return progress, basis
