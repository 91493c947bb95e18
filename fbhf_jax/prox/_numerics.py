"""Small formulas whose slope is 0 or 1 at every kink, and finite everywhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbhf_jax._complex import by_parts, conj, is_complex, project_on_type, real_product
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.precision import dot


@jax.custom_jvp
def pinned(smooth: PyTree, exact: PyTree) -> PyTree:
    """The value of `exact` with the derivatives of `smooth`, for two formulas that agree up to rounding."""
    return exact


@pinned.defjvp
def _pinned_jvp(primals: tuple[PyTree, PyTree], tangents: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
    return pinned(*primals), tangents[0]


def epsilon(x: Any) -> float:
    """The spacing of numbers near 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def tolerance(x: Any) -> float:
    """The relative error allowed to a projection that sums or factorises."""
    return epsilon(x) ** (2 / 3)


def matmul(*factors: Array) -> Array:
    """A product taken from the right, at full precision on every device."""
    product = factors[-1]
    for factor in factors[-2::-1]:
        product = dot(factor, product)
    return product


def adjoint(X: Any) -> Any:
    """The conjugate transpose."""
    return conj(X.T)


def inner(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩ over two trees whose leaves broadcast."""
    return total(jax.tree.map(real_product, x, y))


def total(x: PyTree) -> Array:
    """The sum of every entry of a tree."""
    first, *others = map(jnp.sum, jax.tree.leaves(x))
    return sum(others, first)


def ravel(x: PyTree) -> Array:
    """A tree as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def unravel(vector: Array, like: PyTree) -> PyTree:
    """The inverse of `ravel`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = lax.split(vector, [leaf.size for leaf in leaves]) if len(leaves) > 1 else [vector]
    parts = zip(pieces, leaves, strict=True)
    return jax.tree.unflatten(
        structure, [project_on_type(part.reshape(leaf.shape), leaf.dtype) for part, leaf in parts]
    )


def nonzero(x: Array) -> Array:
    """1 in place of 0, for a divisor whose quotient does not matter there."""
    return jnp.where(x == 0, 1, x)


def finite_part(x: Array) -> Array:
    """0 in place of ±inf."""
    return jnp.where(jnp.isinf(x), 0, x)


def divide(x: Array, divisor: Array) -> Array:
    """x over a real divisor, without the cost of a complex division."""
    return by_parts(lambda part: part / divisor, x)


def sign(x: Array) -> Array:
    """x / |x|, and 1 at 0."""
    if is_complex(x):
        return divide(nonzero(x), jnp.abs(nonzero(x)))
    return jnp.where(x < 0, -1, jnp.ones_like(x))


def relu(x: Array) -> Array:
    """max(x, 0), with slope 0 at 0."""
    return jnp.where(x <= 0, 0, x)


def magnitude(x: Array) -> Array:
    """|x|, with slope 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(nonzero(x))) if is_complex(x) else jnp.sign(x) * x


def unsigned(x: Array) -> Array:
    """|x|, with a slope at 0 too, so that sign(x)·unsigned(x) has the slope of x along the real axis."""
    return jnp.where(x == 0, x.real, magnitude(x)) if is_complex(x) else sign(x) * x


def clip(x: Array, lower: Any, upper: Any) -> Array:
    """The projection on [lower, upper], with slope 0 in `x` at the ends."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def limit(x: Array, radius: Any) -> Array:
    """The projection of each entry on |x| ≤ radius: an interval, or a disc."""
    return jnp.where(jnp.abs(x) < radius, x, radius * sign(x)) if is_complex(x) else clip(x, -radius, radius)


def soft(x: Array, threshold: Array) -> Array:
    """sign(x)·max(|x| − threshold, 0)."""
    return x - limit(x, threshold)


def _fold(join: Callable[..., Array], reduce: Callable[..., Array], x: Array, axis: int) -> Array:
    """Reduce values that are not negative along an axis, which is kept. XLA is slow at reducing many short slices."""
    if 1 <= x.shape[axis] <= 4:
        return functools.reduce(join, [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])])
    return reduce(x, axis, keepdims=True, initial=0)


def _binade(x: Array) -> tuple[Array, Array]:
    """A power of 2 that is about as large as x > 0, and its inverse. Bits give them much faster than a division."""
    info = jnp.finfo(x.dtype)
    whole = jnp.dtype(f"uint{info.bits}")
    exponent = lax.bitcast_convert_type(lax.stop_gradient(x), whole) >> whole.type(info.nmant)
    top = whole.type(2 * info.maxexp - 2)
    exponent = jnp.clip(exponent, whole.type(1), top - whole.type(1))
    unit, inverse = (lax.bitcast_convert_type(e << whole.type(info.nmant), x.dtype) for e in (exponent, top - exponent))
    return unit, inverse


def _scaled_norm(x: Array, axis: int) -> tuple[Array, Array, Array]:
    """A unit in which the squares neither overflow nor vanish, its inverse, and the norm in it. That of 0 is 1."""
    if is_complex(x):
        x = jnp.concatenate([x.real, x.imag], axis)
    unit, inverse = _binade(nonzero(_fold(jnp.maximum, jnp.max, jnp.abs(x), axis)))
    squares = _fold(jnp.add, jnp.sum, jnp.square(x * inverse), axis)
    return jnp.where(squares == 0, 0, unit), inverse, jnp.sqrt(nonzero(squares))


def norm(x: Array, axis: int = -1) -> Array:
    """The Euclidean norm along an axis, which is kept. It does not overflow, and has slope 0 at 0."""
    unit, _, length = _scaled_norm(x, axis)
    return unit * length


def project_ball(x: Array, radius: Any, axis: int = -1) -> Array:
    """The projection on the Euclidean ball, along an axis."""
    unit, inverse, length = _scaled_norm(x, axis)
    inside = unit * length < radius
    return x * (jnp.where(inside, 1, radius) * jnp.where(inside, 1, inverse) / jnp.where(inside, 1, length))
