"""Control flow that compiles quickly and wastes no work under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def under_jit() -> bool:
    """Whether operations on concrete values are being staged, and not run."""
    return isinstance(jax.lax.stop_gradient(jax.device_put(np.int32(0))), jax.core.Tracer)


def settle(flag: Array) -> Array:
    """The flag, computed once.

    XLA copies a cheap scalar expression into every kernel that reads it, unless it ends in an operation that XLA
    thinks costly.
    """
    return jnp.sqrt(jnp.asarray(flag, jnp.float32)) > 0


def after(vector: Array, index: Array) -> Array:
    """The index, once the vector is computed. An update there can then overwrite what the vector was made from."""
    return jnp.where((vector[0] < 0) & (vector[0] > 0), 0, index) if vector.size else index


def stored(arrays: T) -> T:
    """The arrays, which XLA then computes once, and not inside each kernel that reads them."""
    if jax.__version_info__ >= (0, 11, 1) or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return jax.lax.optimization_barrier(arrays)
    # Older releases drop a barrier before they fuse a CPU's kernels, but keep a call.
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jax.lax.optimization_barrier)(arrays)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees."""
    condition = settle(condition)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """The flag, or under `vmap` one flag for the whole batch."""
    return flag


@in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_member(jnp.any(flags)), False


@jax.custom_batching.custom_vmap
def _where_needed(flag: Array, new: Any, old: Any) -> Any:
    """`new`, given that the flag is set in some member. Only a batch has members for which it is not."""
    return new


@_where_needed.def_vmap
def _(size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*operands)
    return chosen, jax.tree.map(lambda _: True, chosen)


def when(condition: Array, update: Callable[[], T], otherwise: T) -> T:
    """`update()` if the condition holds.

    Under `vmap` a plain `cond` always runs both branches. This one runs `update` only if some member needs it.
    """
    return jax.lax.cond(
        in_any_member(condition), lambda: _where_needed(condition, update(), otherwise), lambda: otherwise
    )
