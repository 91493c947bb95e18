"""A long vector that is kept as the arrays it is made of, and the entrywise functions that serve it and a flat one.

XLA fuses the arithmetic on each array with the operator that feeds it, where a flat vector is copied together and cut
apart again around every term. Each array costs kernels of its own, so short vectors stay flat.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._xla.control import after, stored

Vector: TypeAlias = Any
"""A flat array, or `Parts`."""


def _is_constant(part: Any) -> bool:
    return type(part) in (bool, int, float)


def vanishes(part: Any) -> bool:
    """Whether this is a constant part that is 0. The integer in `0 * vector` is none, so that still finds a NaN."""
    return type(part) in (bool, float) and not part


def _add(a: Any, b: Any) -> Any:
    return b if vanishes(a) else a if vanishes(b) else a + b


def _subtract(a: Any, b: Any) -> Any:
    return a if vanishes(b) else a - b


def _multiply(a: Any, b: Any) -> Any:
    return 0.0 if vanishes(a) or vanishes(b) else b if a is True else a if b is True else a * b


def _divide(a: Any, b: Any) -> Any:
    return 0.0 if vanishes(a) else a / b


def _choose(condition: Any, a: Any, b: Any) -> Any:
    return (a if condition else b) if _is_constant(condition) else jnp.where(condition, a, b)


def _lift(on_constants: Callable[..., Any], on_parts: Callable[..., Any], on_flat: Any = None) -> Callable[..., Any]:
    """The entrywise function of vectors and scalars."""

    def one(*parts: Any) -> Any:
        if not all(map(_is_constant, parts)):
            return on_parts(*parts)
        with np.errstate(all="ignore"):
            return on_constants(*parts).item()

    def lifted(*operands: Any) -> Vector:
        if (like := next((operand for operand in operands if isinstance(operand, Parts)), None)) is None:
            return (on_flat or on_parts)(*operands)
        columns = [operand.parts if isinstance(operand, Parts) else itertools.repeat(operand) for operand in operands]
        return Parts(map(one, *columns), like.shapes)

    return lifted


def _both_ways(on_constants: Callable[..., Any], on_parts: Callable[..., Any]) -> tuple[Any, Any]:
    forward = _lift(on_constants, on_parts)
    return forward, lambda a, b: forward(b, a)


@jax.tree_util.register_pytree_node_class
class Parts:
    """Each part is an array of its shape, or one value for all its entries.

    A Python number is neither stored nor computed with: a mask's, or the 0 of a term that does not act on a part.
    """

    __array_ufunc__ = None  # NumPy's scalars then leave the arithmetic to this class

    def __init__(self, parts: Iterable[Any], shapes: tuple[tuple[int, ...], ...]) -> None:
        self.parts, self.shapes = [float(part) if type(part) is int else part for part in parts], shapes
        self._constants = tuple(part if _is_constant(part) else None for part in self.parts)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves = [part for part, constant in zip(self.parts, self._constants, strict=True) if constant is None]
        return leaves, (self._constants, self.shapes)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Iterable[Any]) -> "Parts":
        self, rest = object.__new__(cls), iter(leaves)
        self._constants, self.shapes = structure
        self.parts = [next(rest) if constant is None else constant for constant in self._constants]
        return self

    @property
    def dtype(self) -> Any:
        return jnp.result_type(*self.parts)

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    __add__, __radd__ = _both_ways(np.add, _add)
    __sub__, __rsub__ = _both_ways(np.subtract, _subtract)
    __mul__, __rmul__ = _both_ways(np.multiply, _multiply)
    __truediv__, __rtruediv__ = _both_ways(np.divide, _divide)
    __and__, __rand__ = _both_ways(np.logical_and, operator.and_)
    __lt__, __gt__ = _both_ways(np.less, operator.lt)
    __le__, __ge__ = _both_ways(np.less_equal, operator.le)
    __eq__ = _lift(np.equal, operator.eq)
    __pow__ = _lift(np.power, operator.pow)
    __neg__ = _lift(np.negative, operator.neg)
    __abs__ = _lift(np.abs, operator.abs)
    __invert__ = _lift(np.logical_not, operator.invert)


where = _lift(np.where, _choose, jnp.where)
maximum, minimum, clip, copysign, hypot, sign, sqrt, exp, log, isfinite = (
    _lift(getattr(np, name), getattr(jnp, name))
    for name in ("maximum", "minimum", "clip", "copysign", "hypot", "sign", "sqrt", "exp", "log", "isfinite")
)


def spread(value: Any, like: Vector) -> Vector:
    """A scalar or a vector, with every entry stored, as a loop's state needs it."""
    if not isinstance(like, Parts):
        return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)
    parts = value.parts if isinstance(value, Parts) else itertools.repeat(value)
    stored = map(jnp.broadcast_to, map(functools.partial(jnp.asarray, dtype=like.dtype), parts), like.shapes)
    return Parts(stored, like.shapes)


def zeros_like(like: Vector) -> Vector:
    """Zeros that need not be stored."""
    return Parts([0.0] * len(like.shapes), like.shapes) if isinstance(like, Parts) else jnp.zeros_like(like)


def astype(vector: Vector, dtype: Any) -> Vector:
    return jax.tree.map(lambda part: part.astype(dtype), vector)


def widened(vector: Vector, dtype: Any, needed: Array) -> Vector:
    """`astype` inside a loop. XLA would store the result before the loop, if it did not seem to change."""
    return jax.tree.map(lambda part: jnp.where(needed, part, 0).astype(dtype), vector)


def compressed(sizes: Vector) -> Vector:
    """Long vectors of magnitudes in 16 bits each. These keep the whole range, and round down by 3% at the most."""

    def leading_bits(part: Array) -> Array:
        width = 8 * part.dtype.itemsize
        return (jax.lax.bitcast_convert_type(part, f"uint{width}") >> (width - 17)).astype(jnp.uint16)

    return jax.tree.map(leading_bits, sizes) if isinstance(sizes, Parts) else sizes


def expanded(sizes: Vector, dtype: Any) -> Vector:
    """The magnitudes that were `compressed`."""

    def number(bits: Array) -> Array:
        width = 8 * jnp.dtype(dtype).itemsize
        return jax.lax.bitcast_convert_type(bits.astype(f"uint{width}") << (width - 17), dtype)

    return jax.tree.map(number, sizes) if isinstance(sizes, Parts) else sizes


def pieces(vector: Vector) -> list[Array]:
    """The flat arrays that make up a vector."""
    return [part.ravel() for part in spread(vector, vector).parts] if isinstance(vector, Parts) else [vector]


def from_pieces(arrays: list[Array], like: Vector) -> Vector:
    return Parts(map(jnp.reshape, arrays, like.shapes), like.shapes) if isinstance(like, Parts) else arrays[0]


def computed_once(vector: Vector) -> Vector:
    """XLA would work a long vector out anew inside each kernel that reads it, and for a stencil several times."""
    return stored(vector) if isinstance(vector, Parts) else vector


def later(first: Any, *vectors: Vector) -> list[Vector]:
    """Long vectors, once the `first` is known. XLA starts all work as early as it can, and then holds its memory."""
    if not isinstance(vectors[0], Parts):
        return list(vectors)
    one = after(jax.tree.leaves(first)[0].ravel(), jnp.ones((), vectors[0].dtype))
    return [vector * one for vector in vectors]
