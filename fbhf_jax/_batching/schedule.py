"""How many members run side by side, from what one member needs and where the batch runs."""

import functools
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh

from fbhf_jax._arrays import is_traced
from fbhf_jax._bar import Ticker
from fbhf_jax._staging import Staged

_TINY = 2**15  # bytes. Below this, a CPU spends its time between operations, and a group of members shares that cost.
_GROUP = 32  # members. Larger groups leave the cache, and wait longer for their slowest member.
_HOST_MEMORY = 2**30
_DEVICE_MEMORY = 2**33  # assumed where a device does not tell
_COPIES = 8  # a member's working memory, in units of its largest array
_SLAB_MEMORY = 2**25
_SLABS = 16  # for each thread, so that all finish at about the same time

_FACTORISATIONS = {value for value in vars(jax.lax.linalg).values() if isinstance(value, core.Primitive)}


class Needs(NamedTuple):
    """What one member's program shows. Sizes are in bytes."""

    own: int  # its data, or its largest array if that is more
    shared: int  # the largest array that all members read
    factorises: bool
    solitary: bool  # whether two copies of it must not run at once
    bar: bool

    @classmethod
    def of(cls, member: Staged, mapped: list[Any]) -> "Needs":
        shared = {_bytes(jax.typeof(leaf)) for leaf in member.captured}
        sizes, factorises, solitary, bar = _inspect(member.program)
        data = sum(_bytes(variable.aval) for variable in member.program.jaxpr.invars[-len(mapped) :])
        # An array as large as a shared one is taken for a view of it.
        return cls(max(1, data, *(sizes - shared)), max(shared, default=0), factorises, solitary, bar)


def _bytes(kind: Any) -> int:
    return math.prod(kind.shape) * kind.dtype.itemsize if hasattr(kind, "dtype") else 0


def _operations(jaxpr: Any, vectorised: bool = True) -> Iterator[tuple[Any, bool]]:
    """Every operation, and whether `vmap` enlarges it. A custom rule may let the members take turns."""
    for operation in jaxpr.eqns:
        yield operation, vectorised
        for inner in core.jaxprs_in_params(operation.params):
            yield from _operations(inner, vectorised and operation.primitive.name != "custom_vmap_call")


@functools.lru_cache(maxsize=32)
def _inspect(program: Any) -> tuple[set[int], bool, bool, bool]:
    sizes, factorises, solitary, bar = set(), False, bool(program.jaxpr.effects), False
    for operation, vectorised in _operations(program.jaxpr):
        if vectorised:
            sizes.update(_bytes(variable.aval) for variable in operation.outvars)
        if operation.primitive in _FACTORISATIONS:
            factorises = True
            # A stack of matrices is factorised by XLA's pool of threads, while one of those threads waits for the
            # others. Two programs that do so at once can wait for each other for ever.
            solitary |= operation.invars[0].aval.ndim > 2
        # Foreign code may do the same, or not be thread-safe.
        solitary |= operation.primitive.name in ("pure_callback", "ffi_call", "fft")
        bar |= operation.params.get("name") == Ticker.close_bar.__name__
    return sizes, factorises, solitary, bar


class Place(NamedTuple):
    """Where a batch runs."""

    device: Any  # one of the devices
    shards: int  # of the mesh, and 0 without one
    spread: bool  # whether the data already lie on several devices
    eager: bool  # whether the call is outside every transformation

    @classmethod
    def of(cls, member: Staged, mapped: list[Any], mesh: Mesh | None) -> "Place":
        leaves = [leaf for leaf in (*mapped, *member.captured) if isinstance(leaf, jax.Array)]
        concrete = [leaf for leaf in leaves if not is_traced(leaf)]
        spread = any(len(leaf.devices()) > 1 for leaf in concrete) or not jax.sharding.get_abstract_mesh().empty
        spread |= any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in leaves)
        # A value made now lies on the default device, or is traced if a `jit` encloses the call.
        fresh = jax.device_put(np.int32(0))
        devices = [] if mesh is None else list(mesh.local_devices)
        devices += [device for leaf in concrete if leaf.committed for device in leaf.sharding.addressable_devices]
        with jax.ensure_compile_time_eval():
            devices += jax.device_put(np.int32(0)).sharding.addressable_devices
        return cls(devices[0], 0 if mesh is None else mesh.size, spread, not is_traced((fresh, leaves)))


class Schedule(NamedTuple):
    chunk: int  # members that run side by side, under `vmap`
    slab: int = 0  # members in each call from Python, or 0 if one call takes them all
    threads: int = 1


def choose(needs: Needs, place: Place, count: int) -> Schedule:
    share = math.ceil(count / max(place.shards, 1))
    if share == 0 or (place.spread and not place.shards):
        return Schedule(count)
    if place.device.platform != "cpu":
        memory = (place.device.memory_stats() or {}).get("bytes_limit", _DEVICE_MEMORY) // 2
        return Schedule(_even(share, memory // (_COPIES * needs.own)))

    room = max(1, _HOST_MEMORY // (_COPIES * needs.own))
    # With a large shared matrix, a group reads it once for all its members.
    grouped = needs.own <= _TINY or needs.shared >= _COPIES * needs.own
    if place.shards > 1 and needs.factorises:
        grouped = False  # the devices of a CPU share one pool of threads
    chunk = _even(share, min(_GROUP, room)) if grouped else 1
    if place.shards or not place.eager:
        return Schedule(chunk)
    threads = 1 if needs.solitary or (needs.factorises and chunk > 1) else min(_cores(), room // chunk)
    chunks = min(count // (chunk * threads * _SLABS), _SLAB_MEMORY // (chunk * needs.own))
    return Schedule(chunk, chunk * max(1, chunks), threads)


def _even(count: int, most: int) -> int:
    """The size of the fewest equal groups of at most `most` that hold `count`, which needs the least padding."""
    return math.ceil(count / math.ceil(count / max(1, most)))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
