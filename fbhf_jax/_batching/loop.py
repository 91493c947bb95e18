"""A batch as one program: a loop over chunks of members, on one device or on each device of a mesh."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fbhf_jax._arrays import is_traced
from fbhf_jax._bar import Ticker, pooled
from fbhf_jax._staging import Staged
from fbhf_jax._struct import PyTree


def describe(reading: Any) -> tuple[float, str]:
    done, count, *_ = reading
    return done / count, f"{done} of {count} problems"


def run(member: Staged, mapped: list[Any], chunk: int, mesh: Mesh | None, bar: bool) -> PyTree:
    count = len(mapped[0])
    if mesh is None or count == 0:
        return in_chunks(member, mapped, chunk, count if bar else 0)
    length = math.ceil(count / (mesh.size * chunk)) * mesh.size * chunk
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return _on_mesh(
        member, [_distribute(leaf, length, sharding) for leaf in mapped], chunk, sharding, count, length, bar
    )


@functools.partial(jax.jit, static_argnames=("chunk", "shown", "axes"))
def in_chunks(member: Staged, mapped: list[Array], chunk: int, shown: int = 0, axes: tuple = ()) -> PyTree:
    """Map the member, `chunk` at a time. A bar counts up to `shown`, on the first device along the mesh's `axes`."""
    count = len(mapped[0])
    if chunk == count != 1 and not shown:
        return jax.vmap(member)(mapped)
    passes = math.ceil(count / chunk)
    visible = jax.lax.axis_index(axes) == 0 if axes else True

    def one_pass(ticker: Ticker | None, data: list[Array]) -> tuple[Ticker | None, PyTree]:
        if ticker:
            ticker = ticker.tick((jnp.int32(ticker.ticks * (shown / passes)), shown), visible)
        return ticker, (member if chunk == 1 else jax.vmap(member))(data)

    if chunk > 1:
        mapped = [_pad(leaf, passes * chunk).reshape(passes, chunk, *leaf.shape[1:]) for leaf in mapped]
    ticker, results = jax.lax.scan(one_pass, Ticker.new(describe) if shown else None, mapped)
    if ticker:
        # Reading a result keeps the bar open until there is one, even if XLA unrolls the loop.
        numbers = [leaf for leaf in jax.tree.leaves(results) if leaf.size and jnp.issubdtype(leaf.dtype, jnp.number)]
        ticker.close_bar((shown, shown, pooled((), [leaf.ravel()[-1] != 0 for leaf in numbers[:1]])))
    if chunk > 1:
        results = jax.tree.map(lambda leaf: leaf.reshape(passes * chunk, *leaf.shape[2:])[:count], results)
    return results


def _pad(leaf: Array, length: int) -> Array:
    """Repeat the last member, which is a valid problem, whereas zeros might never converge."""
    if len(leaf) == length:
        return leaf
    return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (length - len(leaf), *leaf.shape[1:]))])


def _distribute(leaf: Any, length: int, sharding: NamedSharding) -> Any:
    """Send each device its own members of an array that lies in one place, rather than all of them."""
    if is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
        return leaf
    if isinstance(leaf, Array) and len(leaf.devices()) > 1:
        return leaf
    values, rows = np.asarray(leaf), np.minimum(np.arange(length), len(leaf) - 1)
    with jax.ensure_compile_time_eval():
        return jax.make_array_from_callback((length, *leaf.shape[1:]), sharding, lambda index: values[rows[index[0]]])


@functools.partial(jax.jit, static_argnames=("chunk", "sharding", "count", "length", "bar"))
def _on_mesh(
    member: Staged, mapped: list[Array], chunk: int, sharding: NamedSharding, count: int, length: int, bar: bool
) -> PyTree:
    mesh, split, whole = sharding.mesh, sharding.spec, PartitionSpec()

    def on_device(member: Staged, mapped: list[Array]) -> PyTree:
        return in_chunks(member, mapped, chunk, count if bar else 0, mesh.axis_names)

    def everywhere(member: Staged, mapped: list[Array]) -> PyTree:
        # The solver's loops start from constants, which the check of varying values would refuse.
        each = jax.shard_map(on_device, in_specs=(whole, split), out_specs=split, check_vma=False)
        return jax.tree.map(lambda leaf: leaf[:count], each(member, [_pad(leaf, length) for leaf in mapped]))

    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        if not mesh.explicit_axes:
            return everywhere(member, mapped)
        # An explicit sharding cannot be ragged.
        result = PartitionSpec(mesh.explicit_axes) if count % mesh.size == 0 else whole
        return jax.sharding.auto_axes(everywhere, axes=mesh.explicit_axes, out_sharding=result)(member, mapped)
