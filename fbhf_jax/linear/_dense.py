"""Dense matrices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from fbhf_jax._complex import by_parts, conj, is_complex, type_for
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.precision import dot, with_fast_products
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
        return self._multiply(lambda x: dot(self.matrix, x), x)

    def adjoint(self, y: PyTree) -> jax.Array:
        axis = contracted_axis(y, self.shape[::-1])

        def transposed(y: jax.Array) -> jax.Array:
            # Inside a loop on the CPU, `matrix.T @ y` is many times slower than this contraction.
            contract = functools.partial(jnp.tensordot, axes=(axis, 0), precision="highest")
            return jnp.moveaxis(with_fast_products(contract)(y, self.matrix), -1, axis)

        return self._multiply(lambda y: conj(transposed(conj(y))), y)

    def _multiply(self, product: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
        """The product in the precision of x. A real matrix is never copied into a complex one."""
        result = product(x) if is_complex(self.matrix) else by_parts(product, x)
        return result.astype(type_for(result, x.dtype))
