"""Largest eigenvalues and spectral norms, from products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from fbhf_jax._arrays import standard_promotion
from fbhf_jax._complex import as_pairs
from fbhf_jax._struct import PyTree, Struct
from fbhf_jax._xla import recent
from fbhf_jax._xla.precision import dot
from fbhf_jax.linear._bind import Bound, bind
from fbhf_jax.linear._form import precision_of
from fbhf_jax.linear._operator import as_shapes
from fbhf_jax.linear._probe import probe

_MAX_ITERATIONS = 1000


@standard_promotion()
def norm(M: Any, like: PyTree) -> jax.Array:
    """The spectral norm ‖M‖ = max ‖Mx‖ / ‖x‖, over x shaped like `like` and in its precision.

    It is found from below, by at most 1,000 products with M and with Mᵀ. First derivatives with respect to M are
    exact where the largest singular value is simple; higher ones hold the singular vector fixed.

    Args:
        M: Anything that `Operator` takes, or `None` for the identity.
        like: An array or pytree shaped like the input of M, and complex where that is. Its values are not used.
    """
    shapes = as_pairs(as_shapes(like))
    start = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return _norm(bind(M, shapes, "M"), start)


@recent.Program
def _norm(M: Bound, like: PyTree) -> jax.Array:
    dtype = precision_of(like)
    flat, unravel = ravel_pytree(like)
    start = probe(flat.size, dtype)
    fixed = jax.lax.stop_gradient(M)
    # Dividing M by its rough size keeps MᵀM within the range of floating point.
    size = jnp.max(jnp.abs(ravel_pytree(fixed(unravel(start)))[0]), initial=0).astype(dtype)
    size = _nonzero(size)

    def gram(x: jax.Array) -> jax.Array:
        y = jax.tree.map(lambda leaf: leaf / size, fixed(unravel(x)))
        return ravel_pytree(fixed.adjoint(y))[0] / size

    x = _maximize(gram, start, _MAX_ITERATIONS, 1e-8).basis[0]
    square = jnp.sum((ravel_pytree(M(unravel(x)))[0] / size) ** 2) / _nonzero(jnp.sum(x**2))
    value = jnp.where(square == 0, 0, size * jnp.sqrt(_nonzero(square)))
    return jnp.where(M.is_linear(), value, jnp.nan)


def largest_eigenvalue(
    apply: Callable[[jax.Array], jax.Array], start: jax.Array, max_iterations: Any, rtol: Any
) -> tuple[jax.Array, jax.Array]:
    """The largest eigenvalue λ of a symmetric positive semidefinite map S, from below, and the number of products.

    `start` is a flat vector with a part along the top eigenvector, such as a `probe`. The iteration ends once
    ‖Sx − λx‖ ≤ rtol · λ for a unit x, and one more step raises λ by no more than that. A NaN from `apply` ends it at
    once and is returned. `apply` is traced once. Stop the gradients of what it captures.
    """
    search = _maximize(apply, start, max_iterations, rtol)
    return search.value, search.iterations


class _Search(Struct):
    basis: jax.Array  # Orthonormal or zero rows: the best vector x, and the direction p of its last move.
    images: jax.Array  # S applied to each of them.
    projected: jax.Array  # The 2×2 matrix of S in that basis.
    residual: jax.Array  # (Sx − λx) / λ, or the start.
    unfinished: jax.Array
    value: jax.Array
    iterations: jax.Array


def _maximize(apply: Callable[[jax.Array], jax.Array], start: jax.Array, max_iterations: Any, rtol: Any) -> _Search:
    """Maximise ⟨x, Sx⟩ over unit x in the span of x, p and the residual, again and again (LOBPCG with one vector).

    For a relative gap g below the top eigenvalue, it needs about 1/√g products where the power method needs 1/g.
    """

    def step(search: _Search) -> _Search:
        # Only rounding puts a part of the residual in the basis. Once the rest is of that size it is noise, and
        # following it would cost the basis its orthogonality and let λ grow without bound.
        overlap = dot(search.basis, search.residual)
        residual = search.residual - overlap[0] * search.basis[0] - overlap[1] * search.basis[1]
        error = _length(residual)
        informative = error > 16 * (jnp.finfo(start.dtype).eps + _length(overlap))
        direction = residual / jnp.where(informative, error, jnp.inf)
        image = apply(direction)
        border = jnp.append(dot(search.basis, image), dot(direction, image))
        projected = jnp.vstack([jnp.column_stack([search.projected, border[:2]]), border])
        values, vectors = jnp.linalg.eigh(projected, symmetrize_input=False)
        value, best = values[-1], vectors[:, -1]
        # The new p is the unit vector orthogonal to the new x, in the plane of the old and the new x.
        sine = _length(best[1:])
        mix = jnp.stack([best, jnp.append(sine, -best[0] * best[1:] / _nonzero(sine))])
        basis, images = _combine(mix, search.basis, direction), _combine(mix, search.images, image)
        residual = (images[0] - value * basis[0]) / _nonzero(value)
        # A small residual can hide an eigenvector that the start barely holds, so λ must have settled too.
        unfinished = informative & ((error > rtol) | (value - search.value > rtol * value)) & ~jnp.isnan(value)
        return _Search(
            basis, images, dot(dot(mix, projected), mix.T), residual, unfinished, value, search.iterations + 1
        )

    empty = jnp.zeros((2, start.size), start.dtype)
    start = start / _nonzero(_length(start))
    first = _Search(
        empty,
        empty,
        jnp.zeros((2, 2), start.dtype),
        start,
        jnp.array(True),
        jnp.zeros((), start.dtype),
        jnp.zeros((), jnp.int32),
    )
    return jax.lax.while_loop(lambda search: search.unfinished & (search.iterations < max_iterations), step, first)


def _combine(mix: jax.Array, rows: jax.Array, last: jax.Array) -> jax.Array:
    """mix @ [rows; last] in one pass over memory, several times faster than the product of so thin a matrix."""
    return mix[:, :1] * rows[0] + mix[:, 1:2] * rows[1] + mix[:, 2:] * last


def _length(x: jax.Array) -> jax.Array:
    return jnp.sqrt(dot(x, x))


def _nonzero(divisor: jax.Array) -> jax.Array:
    return jnp.where(divisor == 0, 1, divisor)
