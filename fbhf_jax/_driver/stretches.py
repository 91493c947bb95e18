"""The outer level of a solve, which calls the driver's pieces in turn: from Python if it can, or else in one program.

Python gets control back several times a second, so Ctrl-C stops the solve, and a piece that is never needed is never
compiled.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from fbhf_jax._arrays import is_traced
from fbhf_jax._derivatives import uses_proposer
from fbhf_jax._driver import pieces, tasks, whole
from fbhf_jax._driver.carry import Carry, Setup, Task
from fbhf_jax._driver.ends import Request, Smoothing
from fbhf_jax._driver.meter import Reading
from fbhf_jax._driver.monitor import Display, Monitor
from fbhf_jax._linalg.threads import threads_for
from fbhf_jax._newton.phase import interior_point_for, may_come_first, proposer_for
from fbhf_jax._newton.proposer import Deferred, Proposer
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.interior_point import InteriorPoint
from fbhf_jax._splitting.method import Method
from fbhf_jax._struct import PyTree
from fbhf_jax._termination.solution import Solution
from fbhf_jax._xla import recent
from fbhf_jax._xla.control import under_jit

_BEGINNING = 0.25  # of a step: at least what `begin` costs, as it evaluates every term
_BEGINNING_IN_RUNS = 10  # bare steps, as it fills many long vectors
_SOON = 16  # times the steps so far. A long problem's plan is left unfinished for now, if a proposal costs more
_SMALL = 2**14  # bytes, up to which an array is sent with each call faster than it is put on the device once


def solve(
    problem: Inclusion,
    method: Method,
    request: Request,
    limit: Array | None,
    display: Display,
    smoothing: Smoothing | None,
) -> Solution:
    """Solve within `limit` seconds, if there is one."""
    first = _first_proposer(problem, method)
    if first is not None:
        method = (method if isinstance(method, Adaptive) else Adaptive(memory=0))._after_newton(first.reliable)
        problem = problem._replace(affine=first.affine)
    elif not isinstance(method, Adaptive):
        problem = problem._replace(strict=True)
    inputs = problem, method, request, limit
    if not under_jit():
        # Under `grad` alone, this leaves concrete values.
        values: Any = jax.tree.map(_fixed, inputs) if is_traced(inputs) else inputs
        if all(map(_is_at_hand, jax.tree.leaves(values))):
            fixed, method, request, limit = values
            shelf = recent.shelf_for((fixed, method, request, first))
            setup, carry, refused = _in_stretches(shelf, display, fixed, method, request, limit, first)
            smoothing, proposer = smoothing if is_traced((problem, smoothing)) else None, None
            if is_traced(problem):
                proposer = first or (_proposer(fixed, method) if uses_proposer(problem) else None)
            finish = pieces.finish.on(shelf) if proposer is None and smoothing is None else pieces.finish
            return finish(problem, method, setup, carry, proposer, np.bool_(refused), smoothing)
    return whole.solve(*inputs, first or _proposer(problem, method), smoothing, display=display)


def _first_proposer(problem: Inclusion, method: Method) -> Proposer | None:
    """The second-order phase, if the solve begins with it."""
    if isinstance(method, InteriorPoint):
        cure = "Use `Adaptive()`, which takes any problem."
        return interior_point_for(problem, "`InteriorPoint`", cure)._replace(first=True)
    proposer = _proposer(problem, method) if may_come_first(problem) else None
    return proposer if proposer is not None and proposer.first else None


def _proposer(problem: Inclusion, method: Method, most: float = math.inf) -> Proposer | None:
    """This is called outside the solver's `jit`, so that the problem's arrays are concrete if the user's are."""
    if isinstance(method, Adaptive) and method.newton_size != 0:
        return proposer_for(problem, method.newton_size, False, most)
    return None


def _fixed(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _is_at_hand(leaf: Any) -> bool:
    """Whether this process holds the whole value. Several that timed their own stretches would fall out of step."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def _in_stretches(
    shelf: recent.Shelf,
    display: Display,
    problem: Inclusion,
    method: Method,
    request: Request,
    limit: Array | None,
    first: Proposer | None,
) -> tuple[Setup, Carry, bool]:
    """The end of the solve, and whether the method wanted a proposer in vain."""
    monitor = Monitor(display, math.inf if limit is None else float(limit), problem.layout.size)
    placed = jax.tree.map(_on_device, problem)
    stepping = restarting = pieces.first_stepper(problem, method)

    def start(piece: recent.Program, method: Method, *args: PyTree) -> Any:
        # One shape can have any number of plans.
        own = planned if planned and task == Task.NEWTON else shelf
        program = pieces.jitted(piece, own, first)
        # Compilation is kept off the clock only if anyone reads it. Otherwise it merely makes the next stretch short.
        if (display or limit is not None) and (key := (piece, jax.tree.structure((method, args)))) not in own.compiled:
            monitor.announce("compiling")
            program.lower(placed, method, *args).compile()
            own.compiled.add(key)
        monitor.resume()
        return program(placed, method, *args)

    def read() -> Reading:
        return jax.device_get(pieces.read.on(shelf)(setup.options, carry))

    done, planned, proposer, path, result = 0, None if first is None else shelf, first, None, None
    task: int = Task.STEPS
    try:
        if pieces.begin not in shelf.jitted:
            monitor.announce("compiling")
            pieces.compile_ahead(shelf, placed, method, request, first)
        setup, carry = start(pieces.begin, method, request)
        task = int(carry.task)
        monitor.pause(_BEGINNING_IN_RUNS if setup.has_runs else _BEGINNING)
        while task != Task.END:
            if task == Task.RESTART and restarting is not method:
                tried, void = start(pieces.try_restart, restarting, setup, carry)
                carry, restarting = (carry, method) if void else (tried, restarting)
                monitor.pause()
            elif task == Task.RESTART and not setup.has_runs:
                carry, deflates = start(pieces.restart, method, setup, carry)
                stepping = method if deflates else stepping
                monitor.pause()
            elif task <= Task.RESTART:
                piece, stride = pieces.advance_in_runs if setup.has_runs else pieces.advance, monitor.stride
                if first is not None and carry.proposed:
                    piece, stride = pieces.judge_for(first), 1
                carry = start(piece, stepping, setup, carry, np.int32(done + stride))
                before, done = done, int(carry.progress.iterations)
                monitor.pause(done - before)
                if display and carry.task != Task.END:
                    monitor.show(read())
            elif task == Task.CERTIFICATE:
                carry = jax.block_until_ready(start(pieces.look_for_certificate, method, setup, carry))
                monitor.pause()
            elif planned is None:
                # No plan is made until a proposal could be worth the least that one costs.
                proposer = _proposer(problem, method, _SOON * done if setup.has_runs and proposer is None else math.inf)
                if not isinstance(proposer, Deferred):
                    planned = recent.shelf_for((problem, method, request, proposer))
                cost = np.float32(math.inf if proposer is None else proposer.cost)
                setup = setup._replace(
                    newton_cost=jax.device_put(cost, setup.options.tol.sharding if setup.mesh else None)
                )
                carry = carry._replace(task=pieces.next_task.on(shelf)(method, setup, carry))
            else:
                assert proposer is not None
                if path is None or not path.going:
                    path = jax.block_until_ready(start(pieces.open_path, method, setup, carry, proposer, path))
                    monitor.pause()
                stride = tasks.AT_ONCE if monitor.seconds >= monitor.limit and not done else monitor.stride
                with threads_for(proposer.order(problem)):
                    work = start(pieces.propose, method, setup, carry, proposer, path, np.int32(stride))
                    carry, path = jax.block_until_ready(work)
                monitor.pause()
            task = int(carry.task)
            if monitor.seconds >= monitor.limit and done and task < Task.CERTIFICATE and not carry.proposed:
                carry, task = pieces.time_out.on(shelf)(setup, carry), Task.END
        result = read() if display else None
    finally:
        monitor.close(result)
    return setup, carry, planned is not None and proposer is None


def _on_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.nbytes > _SMALL else leaf
