"""How a solve can end."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

from jax import Array


class Status(enum.IntEnum):
    """Why the iteration stopped. Only `SOLVED` vouches for the returned point."""

    SOLVED = 0
    ITERATION_LIMIT = 1
    SMALL_STEP = 2
    STALLED = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    INFEASIBLE = 6
    UNBOUNDED = 7
    INVALID_INPUT = 8
    ASSUMPTION_VIOLATED = 9
    TIME_LIMIT = 10


def can_resume(status: Array) -> Array:
    """Whether a warm start uses the point. After any other ending, it may be far off or undefined."""
    return (status <= Status.STALLED) | (status == Status.TIME_LIMIT)


class ConvergenceWarning(UserWarning):
    """A solve outside any JAX transformation ended with a status other than `SOLVED`."""


reported_by_caller = contextvars.ContextVar("reported_by_caller", default=False)


@contextlib.contextmanager
def without_warning() -> Iterator[None]:
    """For a caller that reports the status in its own words. A filter of `warnings` would silence other threads too."""
    token = reported_by_caller.set(True)
    try:
        yield
    finally:
        reported_by_caller.reset(token)


RUNNING = -1
