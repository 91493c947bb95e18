"""Arithmetic on the vectors that the iteration works with, and their layout as the user's pytrees."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.parts import Parts, Vector, from_pieces, pieces, vanishes, where, zeros_like
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.sharding import replicated

_CACHED, _ROW = 3e6, 256  # bytes of an array, of which a cache holds about ten; and entries of a row


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree of arrays lies in one vector, of which every device of the `mesh` has a copy."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: Any
    # Left alone, XLA would shard the vector like the matrices, and communicate in every line of the solver.
    mesh: Any = None

    @classmethod
    def of(cls, tree: PyTree, dtype: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(tuple(getattr(leaf, "shape", ())) for leaf in leaves), jnp.dtype(dtype))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def like(self) -> PyTree:
        return self.structure.unflatten([jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.shapes])

    def flatten(self, tree: PyTree) -> Vector:
        """The tree as a vector. Its leaves are broadcast to their shapes."""
        leaves = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        pieces = [jnp.broadcast_to(jnp.asarray(leaf, self.dtype), shape).ravel() for leaf, shape in leaves]
        return jnp.concatenate(replicated(pieces, self.mesh)) if pieces else jnp.zeros(0, self.dtype)

    def unflatten(self, vector: Vector) -> PyTree:
        chex.assert_shape(vector, (self.size,))
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return self.structure.unflatten(replicated(leaves, self.mesh))

    def between(self, start: int, stop: int) -> Vector:
        """The mask of the entries from `start` up to `stop`, which are the ends of leaves."""
        return between(start, stop, self.size)

    def convert(self, vector: Vector, source: "Layout") -> Vector:
        """A vector of the same tree in another layout."""
        return vector if type(source) is type(self) else self.flatten(source.unflatten(vector))


@dataclasses.dataclass(frozen=True)
class InParts(Layout):
    """The layout whose vectors are `Parts`, with one for each leaf, or for each plane of those that are `split`."""

    split: frozenset[int] = frozenset()

    @property
    def _stored(self) -> tuple[tuple[int, ...], ...]:
        each = ([shape[:-1]] * shape[-1] if k in self.split else [shape] for k, shape in enumerate(self.shapes))
        return tuple(itertools.chain(*each))

    def flatten(self, tree: PyTree) -> Vector:
        def parts(k: int, leaf: Any, shape: tuple[int, ...]) -> list[Any]:
            if type(leaf) is float:
                return [leaf] * (shape[-1] if k in self.split else 1)
            leaf = jnp.broadcast_to(jnp.asarray(leaf, self.dtype), shape)
            return [leaf[..., plane] for plane in range(shape[-1])] if k in self.split else [leaf]

        leaves = enumerate(zip(jax.tree.leaves(tree), self.shapes, strict=True))
        return Parts((part for k, pair in leaves for part in parts(k, *pair)), self._stored)

    def unflatten(self, vector: Vector) -> PyTree:
        arrays = map(jnp.broadcast_to, (jnp.asarray(part, self.dtype) for part in vector.parts), self._stored)
        return self.structure.unflatten(
            jnp.stack(list(itertools.islice(arrays, shape[-1])), -1) if k in self.split else next(arrays)
            for k, shape in enumerate(self.shapes)
        )

    def between(self, start: int, stop: int) -> Vector:
        starts = itertools.accumulate(map(math.prod, self._stored[:-1]), initial=0)
        return Parts((start <= first < stop for first in starts), self._stored)


def first_entry(leaves: list[Array]) -> Array:
    """The one value of a block that is known to be constant."""
    return next((leaf.ravel()[0] for leaf in leaves if leaf.size), jnp.ones(()))


def mean_entry(leaves: list[Array]) -> Array:
    return sum(map(jnp.sum, leaves), jnp.zeros((), leaves[0].dtype)) / max(1, sum(leaf.size for leaf in leaves))


def total(vectors: Iterable[Vector], like: Vector) -> Vector:
    """The sum of the vectors, and zeros if there are none."""
    vectors = list(vectors)
    return functools.reduce(operator.add, vectors) if vectors else zeros_like(like)


def tally(sums: Sequence[Vector] = (), maxima: Sequence[Vector] = ()) -> list[Array]:
    """The sums of some vectors and then the maxima of others, which must not be negative, along the last axis.

    XLA's CPU backend turns each plain reduction into four kernels, and a joint one into a single kernel that also
    computes its operands. Compilation time goes by the number of kernels.
    """
    if isinstance([*sums, *maxima][0], Parts):
        return _tally_parts(sums, maxima)
    if len(sums) + len(maxima) == 1:
        twice = tally([*sums, *(-vector for vector in sums)], [*maxima, *(vector / 2 for vector in maxima)])
        return [twice[0] / 2 - twice[1] / 2 if sums else jnp.maximum(*twice)]
    operands = jnp.broadcast_arrays(*sums, *maxima)
    dtype = jnp.result_type(*operands)
    joins = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)
    return jax.lax.reduce(
        [operand.astype(dtype) for operand in operands],
        [np.zeros((), dtype)] * len(operands),
        lambda left, right: [join(a, b) for join, a, b in zip(joins, left, right, strict=True)],
        (operands[0].ndim - 1,),
    )


def _tally_parts(sums: Sequence[Parts], maxima: Sequence[Parts]) -> list[Array]:
    """Parts of one shape are first joined entry by entry."""
    vectors, joins = [*sums, *maxima], [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)
    dtype = jnp.result_type(*(part for vector in vectors for part in vector.parts))
    by_shape: dict[tuple[int, ...], dict[int, Array]] = {}
    for k, vector in enumerate(vectors):
        for part, shape in zip(vector.parts, vector.shapes, strict=True):
            if math.prod(shape) and not vanishes(part):
                part, alike = jnp.broadcast_to(jnp.asarray(part, dtype), shape), by_shape.setdefault(shape, {})
                alike[k] = joins[k](alike[k], part) if k in alike else part
    results = [jnp.zeros((), dtype)] * len(vectors)
    for alike in by_shape.values():
        for k, value in zip(alike, _tally_long([*alike.values()], sum(k < len(sums) for k in alike)), strict=True):
            results[k] = joins[k](results[k], value)
    return results


def _tally_long(arrays: list[Array], sums: int) -> list[Array]:
    """The sums of the first few arrays, and the maxima of the rest.

    Plain reductions use vector instructions, but each reads its operands anew. So once those have outgrown the cache, a
    joint one is the faster, if it has rows for threads to share.
    """
    if len(arrays) > 1 and arrays[0].size * arrays[0].dtype.itemsize > _CACHED:
        rows = [jnp.pad(array.ravel(), (0, -array.size % _ROW)).reshape(-1, _ROW) for array in arrays]
        columns = tally(rows[:sums], rows[sums:])
        return tally(columns[:sums], columns[sums:])
    if jnp.issubdtype(arrays[0].dtype, jnp.floating):
        # This changes no value. It keeps the arithmetic out of the library that reduces, which is slow at it.
        info = jnp.finfo(arrays[0].dtype)
        arrays = [jax.lax.reduce_precision(array, info.nexp, info.nmant) for array in arrays]
    return [*map(jnp.sum, arrays[:sums]), *map(jnp.max, arrays[sums:])]


def norm(vector: Vector) -> Array:
    return jnp.sqrt(tally([vector * vector])[0])


def largest(vector: Vector) -> Array:
    """The largest magnitude, and 0 for an empty vector."""
    return tally(maxima=[abs(vector)])[0]


def ratio(top: Vector, bottom: Vector) -> Vector:
    """top / bottom, with 0 / 0 = 0."""
    return where(top == 0, 0, top / bottom)


def epsilon(like: Vector) -> float:
    """The rounding unit of the array's type."""
    return float(jnp.finfo(like.dtype).eps)


def array_module(size: int) -> Any:
    """NumPy for a short constant vector, which then costs no kernel, and JAX for one that would bloat the program."""
    return np if size <= 2**14 else jnp


def between(start: int, stop: int, size: int) -> Any:
    """The mask of the entries from `start` up to `stop`."""
    index = array_module(size).arange(size)
    return (start <= index) & (index < stop)


def noise(shape: tuple[int, ...], dtype: Any, start: Any = 0) -> Any:
    """Fixed values, uniform in [−1, 1), from this place in a sequence on.

    An integer hash compiles much faster than `jax.random`.
    """
    bits = array_module(shape[-1]).arange(math.prod(shape), dtype=np.uint32) + np.uint32(0x9E3779B9) + start
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return (((bits ^ (bits >> 16)) >> 8).astype(dtype) / 2**23 - 1).reshape(shape)


def noise_like(like: Vector, start: Any = 0) -> Vector:
    """`noise` in every entry of a vector."""
    sizes = [piece.size for piece in pieces(like)]
    firsts = itertools.accumulate(sizes, initial=0)
    return from_pieces([noise((n,), like.dtype, start + first) for n, first in zip(sizes, firsts, strict=False)], like)
