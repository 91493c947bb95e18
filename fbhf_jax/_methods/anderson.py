"""Type-II Anderson acceleration of a fixed-point map z ↦ Tz."""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._core.vectors import epsilon
from fbhf_jax._struct import Struct


class Anderson(Struct):
    """The latest differences of Tz and of the residual, in ring buffers. `count` of them have been stored."""

    images: Array
    residuals: Array
    gram: Array
    count: Array

    @classmethod
    def empty(cls, memory: int, z: Array) -> "Anderson":
        rows = jnp.zeros((memory, z.size), z.dtype)
        return cls(rows, rows, jnp.zeros((memory, memory), z.dtype), jnp.int32(0))

    def extrapolate(
        self, image: Array, image_change: Array, residual: Array, residual_change: Array, usable: Array
    ) -> tuple["Anderson", Array]:
        """Store a difference, and return the mix of images whose residual is least. If not `usable`, start afresh."""
        memory = len(self.gram)
        slot, index = self.count % memory, jnp.arange(memory)
        images = jax.lax.dynamic_update_index_in_dim(self.images, jnp.where(usable, image_change, 0), slot, 0)
        residuals = jax.lax.dynamic_update_index_in_dim(self.residuals, jnp.where(usable, residual_change, 0), slot, 0)
        overlap, target = residuals @ residual_change, residuals @ residual
        gram = jnp.where(index[:, None] == slot, overlap, jnp.where(index == slot, overlap[:, None], self.gram))

        count = usable * (self.count + 1)
        filled, diagonal = index < count, index[:, None] == index
        ridge = max(1e-10, 10 * epsilon(image))
        system = jnp.where(filled[:, None] & filled & (gram != 0), gram * (1 + ridge * diagonal), diagonal)
        weights = _solve(system, jnp.where(filled, target, 0))
        return Anderson(images, residuals, gram, count), image - jnp.where(jnp.isfinite(weights), weights, 0) @ images


def _solve(system: Array, target: Array) -> Array:
    """Gauss-Jordan elimination on a tiny positive definite system, where a library call costs more than the work."""

    def eliminate(j: Array, rows: Array) -> Array:
        pivot_row = jax.lax.dynamic_index_in_dim(rows, j, 0)
        pivot_row /= jax.lax.dynamic_index_in_dim(pivot_row, j, 1)
        cleared = rows - jax.lax.dynamic_index_in_dim(rows, j, 1) * pivot_row
        return jnp.where(jnp.arange(len(rows))[:, None] == j, pivot_row, cleared)

    return jax.lax.fori_loop(0, len(target), eliminate, jnp.column_stack([system, target]))[:, -1]
