"""`batch`: the results of `vmap`, compiled."""

from collections.abc import Callable
from typing import Any

import jax


def batch(fn: Callable[..., Any], in_axes: Any = 0, *, mesh: Any = None, progress: bool = False) -> Callable[..., Any]:
    """What `jax.vmap(fn, in_axes)` returns, compiled."""
    return jax.jit(jax.vmap(fn, in_axes))
