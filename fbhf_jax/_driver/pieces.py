"""The driver's pieces as programs that Python calls. Each is compiled when a solve first needs it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from fbhf_jax._driver import ends, loop
from fbhf_jax._driver.ends import Request
from fbhf_jax._driver.loop import Carry, Setup
from fbhf_jax._driver.meter import Reading
from fbhf_jax._newton.proposer import Proposer
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.method import Method
from fbhf_jax._struct import PyTree
from fbhf_jax._termination.status import Status
from fbhf_jax._xla import ahead, settings
from fbhf_jax._xla.kernels import in_few_kernels
from fbhf_jax._xla.sharding import automatically, replicated


def program(function: Callable[..., Any], jit: Callable[..., Any] = jax.jit, **options: Any) -> Any:
    """The function, compiled with the solver's own settings. Its keyword arguments must be static."""

    @functools.wraps(function)
    def traced(*args: PyTree, **kwargs: Any) -> PyTree:
        with settings.arithmetic():
            return automatically(functools.partial(function, **kwargs), *args)

    return jit(traced, **options)


_piece = functools.partial(program, jit=ahead.Quick)  # for programs that Python alone calls


def compile_ahead(problem: Inclusion, method: Method, request: Request) -> None:
    """Compile side by side the pieces that every solve needs."""
    # Shapes alone do not say where a program is to run.
    if jax.device_count() == 1 and not any(
        getattr(leaf, "committed", False) for leaf in jax.tree.leaves((problem, request))
    ):
        with ahead.compiling() as start:
            setup, carry = start(begin, problem, method, request)
            if carry.due is not None:
                start(review, problem, method, setup, carry)
            start(finish, problem, method, setup, carry, None, np.False_)
            # The first review may call for other steps, so these are only traced.
            advance.lower(problem, method._lean(problem) or method, setup, carry, np.int32(0), np.float32(0))


def _alike(carry: PyTree, setup: Setup) -> PyTree:
    """The carry with the one type and sharding that every piece returns, so that none is compiled twice."""
    return replicated(jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, leaf.dtype), carry), setup.mesh)


@_piece
def begin(problem: Inclusion, method: Method, request: Request) -> tuple[Setup, Carry]:
    """Reviews are a piece of their own, which compiles beside the steps, and says which form of them is needed."""
    setup, carry = in_few_kernels(lambda: ends.begin(problem, method, request))
    return setup, _alike(loop.with_reviews_apart(method, carry), setup)


@functools.partial(_piece, donate_argnums=3)
def review(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> tuple[Carry, Array]:
    carry = in_few_kernels(lambda: loop.review(problem, method, setup, carry))
    return _alike(carry, setup), method._needs_all_parts(carry.progress.state)


@functools.partial(_piece, donate_argnums=3)
def advance(problem: Inclusion, method: Method, setup: Setup, carry: Carry, until: Any, price: Any) -> Carry:
    return _alike(in_few_kernels(lambda: loop.advance(problem, method, setup, carry, until, price)), setup)


@functools.partial(_piece, donate_argnums=3)
def look_for_certificate(problem: Inclusion, method: Method, setup: Setup, carry: Carry) -> Carry:
    return _alike(in_few_kernels(lambda: loop.look_for_certificate(problem, setup, carry)), setup)


@functools.partial(_piece, donate_argnums=(3, 5))
def propose(problem: Inclusion, method: Method, setup: Setup, *work: Any) -> tuple[Carry, Any]:
    return _alike(in_few_kernels(lambda: loop.propose(problem, method, setup, *work)), setup)


@program
def blank_path(problem: Inclusion, setup: Setup, carry: Carry, proposer: Proposer) -> Any:
    return _alike(loop.blank_path(problem, setup, carry, proposer), setup)


@functools.partial(program, donate_argnums=1)
def time_out(setup: Setup, carry: Carry) -> Carry:
    return _alike(carry.end(carry.progress.running, Status.TIME_LIMIT), setup)


read = program(Reading.of)
finish = program(ends.finish)
