"""Dense matrices."""

import jax
import jax.numpy as jnp

from fbhf_jax._struct import PyTree
from fbhf_jax.linear._form import Form, ShapeError, one_array


def contracted_axis(x: PyTree, shape: tuple[int, int]) -> int:
    """The axis of x that a matrix of this shape sums over, by the rule of `matmul`."""
    axis = max(one_array(x, "A matrix").ndim - 2, 0)
    if x.ndim == 0 or x.shape[axis] != shape[1]:
        raise ShapeError(
            f"A matrix of shape {shape} cannot multiply an array of shape {x.shape}. Give it one column for each row "
            "of the array, or use `lambda x: op(x.ravel())` with an Operator `op` to act on all entries."
        )
    return axis


class Dense(Form):
    """x ↦ matrix @ x."""

    matrix: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def apply(self, x: PyTree) -> jax.Array:
        contracted_axis(x, self.shape)
        return jnp.matmul(self.matrix, x, precision="highest").astype(x.dtype)

    def adjoint(self, y: PyTree) -> jax.Array:
        axis = contracted_axis(y, self.shape[::-1])
        # Inside a loop on the CPU, `matrix.T @ y` is many times slower than this contraction.
        product = jnp.tensordot(y, self.matrix, (axis, 0), precision="highest")
        return jnp.moveaxis(product, -1, axis).astype(y.dtype)
