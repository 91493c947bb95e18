"""The lowest eigenvalue of symmetric matrices that are known by their products, by the method of Lanczos."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from fbhf_jax._linalg.vectors import noise, ratio

_STEPS = 20


def lowest_eigenvalue(multiply: Callable[[Array], Array], like: Array) -> Array:
    """The lowest Ritz value less its residual, which is nearly always a lower bound (Toh, 2002).

    `like` holds a vector for each matrix, along its last axis.
    """

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        before, v = carry
        length = jnp.linalg.norm(v, axis=-1, keepdims=True)
        v = ratio(v, length)
        image = multiply(v) - length * before
        along = jnp.sum(image * v, -1, keepdims=True)
        return (v, image - along * v), (along, length)

    start = jnp.broadcast_to(noise(like.shape[-1:], like.dtype), like.shape)
    (_, rest), columns = lax.scan(step, (jnp.zeros_like(like), start), length=_STEPS)
    diagonal, beside = (jnp.moveaxis(column, 0, -1) for column in columns)
    band = diagonal * jnp.eye(_STEPS, dtype=like.dtype) + 2 * beside * jnp.eye(_STEPS, k=1, dtype=like.dtype)
    values, vectors = jnp.linalg.eigh(band)
    return values[..., 0] - jnp.abs(vectors[..., -1, 0]) * jnp.linalg.norm(rest, axis=-1)
