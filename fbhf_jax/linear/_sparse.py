"""Sparse matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._arrays import as_array
from fbhf_jax._struct import PyTree, static
from fbhf_jax.linear._dense import contracted_axis
from fbhf_jax.linear._form import Form


class Triplets(Form):
    """A matrix as a list of entries, in any order. Repeated entries add up, and those out of range are ignored."""

    values: jax.Array
    rows: jax.Array
    columns: jax.Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @jax.jit
    def apply(self, x: PyTree) -> jax.Array:
        axis = contracted_axis(x, self.size)
        x = jnp.moveaxis(x, axis, 0)
        total = jnp.zeros((self.size[0], *x.shape[1:]), x.dtype)
        if x.size:
            terms = jnp.expand_dims(self.values, range(1, x.ndim)).astype(x.dtype)
            total = total.at[self.rows].add(terms * x.at[self.columns].get(mode="fill", fill_value=0), mode="drop")
        return jnp.moveaxis(total, 0, axis)

    def adjoint(self, y: PyTree) -> jax.Array:
        return Triplets(self.values, self.columns, self.rows, self.size[::-1]).apply(y)


def from_scipy(matrix: Any, name: str) -> Form:
    """Any SciPy sparse matrix or array."""
    entries = matrix.tocoo()
    values = jnp.asarray(as_array(entries.data, name))
    return Triplets(values, jnp.asarray(entries.row, np.int32), jnp.asarray(entries.col, np.int32), matrix.shape)


def from_jax(matrix: Any, name: str) -> Form:
    """A BCOO or BCSR matrix."""
    entries = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
    return Triplets(as_array(entries.data, name), entries.indices[:, 0], entries.indices[:, 1], matrix.shape)
