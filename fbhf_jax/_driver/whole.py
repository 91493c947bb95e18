"""A whole solve as one program, for `jit`, `vmap` and several processes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._bar import announce_compilation
from fbhf_jax._driver import ends, pieces, tasks
from fbhf_jax._driver.carry import Carry, Setup
from fbhf_jax._driver.ends import Request, Smoothing
from fbhf_jax._driver.meter import Reading
from fbhf_jax._driver.monitor import Display, Remote
from fbhf_jax._newton.proposer import Proposer
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.method import Method
from fbhf_jax._termination.solution import Solution
from fbhf_jax._termination.status import Status
from fbhf_jax._xla.control import in_any_member
from fbhf_jax._xla.turns import in_groups


@functools.partial(pieces.program, static_argnames="display")
def solve(
    problem: Inclusion,
    method: Method,
    request: Request,
    limit: Array | None,
    proposer: Proposer | None,
    smoothing: Smoothing | None,
    *,
    display: Display,
) -> Solution:
    if display.bar:
        announce_compilation()
    fixed, method, request, limit, proposer = jax.lax.stop_gradient((problem, method, request, limit, proposer))
    run: Callable[..., tuple[Setup, Carry]] = functools.partial(_loop, display)
    # A display or a clock serves a batch as a whole, and several devices share its members.
    alone = not display and limit is None and jax.default_backend() == "cpu" and jax.device_count() == 1
    if alone and proposer is not None and proposer.first:
        run = in_groups(run, proposer.group)
    setup, carry = run(fixed, method, request, limit, proposer)
    refused = carry.proposed is not None and proposer is None
    return ends.finish(problem, method, setup, carry, proposer, refused, smoothing)


def _loop(
    display: Display, fixed: Inclusion, method: Method, request: Request, limit: Array | None, proposer: Proposer | None
) -> tuple[Setup, Carry]:
    setup, carry = ends.begin(fixed, method, request)
    setup = setup._replace(newton_cost=None if setup.newton_cost is None or proposer is None else proposer.cost)
    if limit is not None:
        carry = carry.end(~(limit >= 0), Status.INVALID_INPUT)
    proposer = None if setup.newton_cost is None else proposer
    remote = Remote.new(display) if display or limit is not None else None
    first = proposer is not None and proposer.first

    def read(carry: Carry) -> Reading | None:
        return Reading.of(setup.options, carry) if display else None

    def stretch(state: tuple[Carry, Remote | None, Any]) -> tuple[Carry, Remote | None, Any]:
        carry, remote, path = state
        before, stride = carry.progress.iterations, None if remote is None else remote.stride
        if proposer is not None and isinstance(method, Adaptive):
            carry, allowed = tasks.restart(fixed, method, setup, carry) if first else carry, stride
            if remote is not None and limit is not None:
                allowed = jnp.where((remote.seconds >= limit) & (before == 0), tasks.AT_ONCE, remote.stride)
            carry, path = tasks.propose(fixed, method, setup, carry, proposer, path, allowed, opens=True)
        until = None if stride is None else before + stride
        carry = tasks.advance(fixed, method, setup, carry, until, restarts=not first)
        carry = tasks.look_for_certificate(fixed, method, setup, carry)
        if remote is not None:
            remote = remote.look(carry.progress.iterations - before, limit, read(carry))
            if limit is not None:
                carry = carry.end((remote.seconds >= limit) & (carry.progress.iterations > 0), Status.TIME_LIMIT)
        return carry, remote, path

    def goes_on(state: tuple[Carry, Remote | None, Any]) -> Array:
        """No task changes a member that has finished, so `vmap` need not keep a copy."""
        progress = state[0].progress
        return in_any_member(progress.running & (progress.iterations <= setup.options.max_iterations))

    path = None
    if proposer is not None and isinstance(method, Adaptive):
        blank = jax.eval_shape(lambda: tasks.open_path(fixed, method, setup, carry, proposer, None))
        path = jax.tree.map(jnp.zeros_like, blank)
    carry, remote, _ = jax.lax.while_loop(goes_on, stretch, (carry, remote, path))
    if remote is not None:
        remote.close(read(carry))
    return setup, carry
