"""The driver's pieces as programs that Python calls. Each is compiled when a solve first needs it."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._driver import ends, policy, tasks
from fbhf_jax._driver.carry import Carry, Setup, Task
from fbhf_jax._driver.ends import Request
from fbhf_jax._driver.meter import Reading
from fbhf_jax._newton.proposer import Proposer
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.method import Method
from fbhf_jax._struct import PyTree
from fbhf_jax._termination.status import Status
from fbhf_jax._xla import ahead, recent, settings
from fbhf_jax._xla.sharding import automatically, replicated


def program(function: Callable[..., Any], jit: Callable[..., Any] = jax.jit, **options: Any) -> recent.Program:
    """The function, compiled with the solver's own settings. Its keyword arguments must be static."""

    @functools.wraps(function)
    def traced(*args: PyTree, **kwargs: Any) -> PyTree:
        with settings.arithmetic():
            return automatically(functools.partial(function, **kwargs), *args)

    return recent.Program(traced, jit, **options)


_piece = functools.partial(program, jit=ahead.quick_jit)  # for programs that Python alone calls


def jitted(piece: recent.Program, shelf: recent.Shelf, first: Proposer | None) -> Any:
    """A piece for a solve that may begin with Newton's method. Then most pieces run only once or twice."""
    brief = first is not None and (first.tiny or (first.light and piece not in (advance, propose)))
    return piece.on(shelf, brief=brief)


def judge_for(first: Proposer | None) -> recent.Program:
    """The piece that takes the step from a proposal."""
    return advance_briefly if first is not None and first.light and not first.tiny else advance


def compile_ahead(
    shelf: recent.Shelf, problem: Inclusion, method: Method, request: Request, first: Proposer | None
) -> None:
    """Compile side by side the pieces that every solve needs."""
    # Shapes alone do not say where a program is to run.
    if jax.device_count() == 1 and not any(
        getattr(leaf, "committed", False) for leaf in jax.tree.leaves((problem, request))
    ):
        with ahead.compiling() as start:
            on = functools.partial(jitted, shelf=shelf, first=first)
            setup, carry = start(on(begin), problem, method, request)
            steps, stepper = advance_in_runs if setup.has_runs else judge_for(first), first_stepper(problem, method)
            if first is not None:
                path = start(on(open_path), problem, method, setup, carry, first, None)
                start(on(propose), problem, method, setup, carry, first, path, np.int32(0))
            if stepper is method:
                start(on(steps), problem, method, setup, carry, np.int32(0))
            if isinstance(method, Adaptive) and not setup.has_runs:
                start(on(restart if stepper is method else try_restart), problem, stepper, setup, carry)
            start(finish.on(shelf), problem, method, setup, carry, None, np.False_, None)
            if stepper is not method:
                # The first restart may call for other steps, so these are only traced.
                on(steps).lower(problem, stepper, setup, carry, np.int32(0))


def first_stepper(problem: Inclusion, method: Method) -> Method:
    """The method that is compiled until a restart finds a reason to deflate."""
    return method._with_diagonal_metric(problem) if isinstance(method, Adaptive) else method


def _alike(carry: PyTree, setup: Setup) -> PyTree:
    """The carry with the one type and sharding that every piece returns, so that none is compiled twice."""
    return replicated(jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), carry), setup.mesh)


@_piece
def begin(problem: Inclusion, method: Method, request: Request) -> tuple[Setup, Carry]:
    setup, carry = ends.begin(problem, method, request)
    return setup, _alike(carry, setup)


def _for(task: Task, carry: Carry) -> Carry:
    """Python calls a task only when it is due. Knowing that, XLA leaves out the other case."""
    return carry._replace(task=jnp.int32(task))


@functools.partial(_piece, donate_argnums=3)
def restart(problem: Inclusion, method: Adaptive, setup: Setup, carry: Carry) -> tuple[Carry, Array]:
    """This compiles beside the steps, and says whether they need deflation."""
    carry = tasks.restart(problem, method, setup, _for(Task.RESTART, carry))
    return _alike(carry, setup), method._deflates(carry.progress.state)


@_piece
def try_restart(problem: Inclusion, lean: Adaptive, setup: Setup, carry: Carry) -> tuple[Carry, Array]:
    """A restart without deflation, which is half of its program, and whether `restart` must be taken instead."""
    carry = tasks.restart(problem, lean, setup, _for(Task.RESTART, carry))
    return _alike(carry, setup), carry.progress.state.deflation.overdue


@functools.partial(_piece, donate_argnums=3)
def advance(problem: Inclusion, method: Method, setup: Setup, carry: Carry, until: Any) -> Carry:
    return _alike(tasks.advance(problem, method, setup, carry, until, restarts=False), setup)


advance_briefly = copy.copy(advance)  # which is compiled apart from it


@functools.partial(_piece, donate_argnums=3, long=True)
def advance_in_runs(problem: Inclusion, method: Method, setup: Setup, carry: Carry, until: Any) -> Carry:
    """Restarts are no reason to pause here, since each call has to map its scratch memory anew."""
    return _alike(tasks.advance(problem, method, setup, carry, until, restarts=True), setup)


@functools.partial(_piece, donate_argnums=3)
def look_for_certificate(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Carry:
    return _alike(tasks.look_for_certificate(problem, method, setup, _for(Task.CERTIFICATE, carry)), setup)


@_piece
def next_task(method: Method, setup: Setup, carry: Carry) -> Array:
    return _alike(policy.decide(method, setup, carry).task, setup)


@functools.partial(_piece, donate_argnums=(3, 5))
def propose(
    problem: Inclusion, method: Adaptive, setup: Setup, carry: Carry, proposer: Proposer, path: Any, steps: Any
) -> tuple[Carry, Any]:
    carry = _for(Task.NEWTON, carry)
    return _alike(tasks.propose(problem, method, setup, carry, proposer, path, steps, opens=False), setup)


@_piece
def open_path(problem: Inclusion, method: Adaptive, setup: Setup, *work: Any) -> Any:
    return _alike(tasks.open_path(problem, method, setup, *work), setup)


@functools.partial(program, donate_argnums=1)
def time_out(setup: Setup, carry: Carry) -> Carry:
    return _alike(carry.end(carry.progress.running, Status.TIME_LIMIT), setup)


read = program(Reading.of)
finish = program(ends.finish)
