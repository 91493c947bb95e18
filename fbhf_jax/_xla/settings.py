"""JAX's settings that the solver fixes for its own work. Users' functions are traced before, under the user's."""

import contextlib
import os
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def arithmetic() -> Iterator[None]:
    """For tracing: full precision, masks that multiply numbers, and vectors that broadcast against matrices."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def running() -> Iterator[None]:
    """For calling the solver's programs.

    The state that passes between them marks what is unknown or undefined by infinity and NaN, and the host sends them
    options and reads their status.
    """
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False), jax.transfer_guard("allow"):
        yield


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
