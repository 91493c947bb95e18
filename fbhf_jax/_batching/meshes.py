"""A batch split over a mesh: each device runs a batch of its own, and the loops hold no communication."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from fbhf_jax._arrays import is_traced
from fbhf_jax._batching.members import Members
from fbhf_jax._batching.schedule import under_jit
from fbhf_jax._staging import Staged, trace
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.sharding import automatically
from fbhf_jax._xla.turns import pad


def implied(mapped: list[Any]) -> Mesh | AbstractMesh | None:
    """The mesh over which the members already lie, if that is known."""
    for leaf in mapped:
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return sharding.mesh
    return None


def run(members: Members, mesh: Mesh | AbstractMesh, on_device: Callable[[Members], PyTree]) -> PyTree:
    count, length = members.count, math.ceil(members.count / mesh.size) * mesh.size
    split, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    mapped = members.mapped
    if isinstance(automatic, Mesh) and not under_jit():
        current = jax.sharding.get_abstract_mesh()
        mapped = [
            _distribute(leaf, length, NamedSharding(automatic if current.empty else mesh, split)) for leaf in mapped
        ]

    def stage(numbers: list[int]) -> Staged:
        # Unlike arguments, arrays that `shard_map` closes over cannot have explicit axes.
        places = sorted({*numbers, *members.shared(lambda leaf: isinstance(leaf, Array))})

        def local(shared: list[Array], mapped: list[Array]) -> PyTree:
            return on_device(members.holding(places, shared)._replace(mapped=mapped))

        def everywhere(shared: list[Array], mapped: list[Array]) -> PyTree:
            # The solver's loops start from constants, which the check of varying values would refuse.
            each = jax.shard_map(local, mesh=automatic, in_specs=(whole, split), out_specs=split, check_vma=False)
            return jax.tree.map(lambda leaf: leaf[:count], each(shared, [pad(leaf, length) for leaf in mapped]))

        shared = [members.leaves[i] for i in places]
        # An explicit sharding cannot be ragged.
        result = PartitionSpec(mesh.explicit_axes) if count == length and mesh.explicit_axes else whole
        staged = trace(lambda *data: automatically(everywhere, *data, result=result), shared, mapped)
        return staged.partial(shared)

    return members.with_numbers(stage).compiled(mapped)


def _distribute(leaf: Any, length: int, sharding: NamedSharding) -> Any:
    """Send each device its own members of an array that lies in one place, rather than all of them."""
    if is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
        return leaf
    if isinstance(leaf, Array) and len(leaf.sharding.device_set) > 1:
        return leaf
    values, rows = np.asarray(leaf), np.minimum(np.arange(length), len(leaf) - 1)

    def part(index: Any) -> Any:
        return values[rows[index[0]]]

    return jax.make_array_from_callback((length, *leaf.shape[1:]), sharding, part)
