"""The generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983), with a preconditioner on the right.

With a good preconditioner it is iterative refinement that cannot diverge. JAX's GMRES has no short recurrence, and
always makes a whole cycle of steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._xla.precision import dot

Map = Callable[[Array], Array]


def gcr(multiply: Map, precondition: Map, b: Array, tolerance: Array | float, limit: Array | int, memory: int) -> tuple:
    """An x with ‖Kx − b‖ ≤ tolerance·‖b‖ if `limit` steps find one, and that ratio. `memory` directions are kept."""

    def advance(carry: tuple) -> tuple:
        k, x, residual, _, directions, images = carry
        direction = precondition(residual)
        image = multiply(direction)
        overlaps = dot(images, image)
        direction, image = direction - dot(overlaps, directions), image - dot(overlaps, images)
        length = jnp.sqrt(image @ image)
        useful = (length > 0) & (length < jnp.inf)
        direction, image = (jnp.where(useful, vector / length, 0) for vector in (direction, image))
        share = image @ residual
        residual -= share * image
        stored = directions.at[k % memory].set(direction), images.at[k % memory].set(image)
        return jnp.where(useful, k + 1, limit), x + share * direction, residual, residual @ residual, *stored

    size, none = b @ b, jnp.zeros((memory, b.size), b.dtype)
    _, x, _, left, *_ = jax.lax.while_loop(
        lambda carry: (carry[0] < limit) & (carry[3] > tolerance**2 * size),
        advance,
        (jnp.int32(0), jnp.zeros_like(b), b, size, none, none),
    )
    return x, jnp.sqrt(jnp.where(size == 0, 0, left / size))
