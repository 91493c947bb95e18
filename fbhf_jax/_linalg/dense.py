"""Products and factorisations of dense matrices, in the forms that are fastest for a batch of small ones.

LAPACK and XLA's matrix products take the members of a batch one by one. For a tiny matrix that costs more than the
arithmetic, which is therefore written entry by entry.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbhf_jax._linalg.hessians import gram
from fbhf_jax._linalg.vectors import epsilon
from fbhf_jax._xla.precision import dot

_TINY = 12  # the order up to which no library is called
_ROUNDINGS = 4  # units in the last place by which a definite matrix's diagonal is inflated, so that it stays definite


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """matrixᵀ·diag(weights)·matrix."""
    if 0 < len(matrix) <= _TINY and matrix.shape[1] <= _TINY:
        rows = zip(jnp.unstack(weights[:, None] * matrix), jnp.unstack(matrix), strict=True)
        return functools.reduce(jnp.add, (left[:, None] * right[None] for left, right in rows))
    return gram(matrix, weights[:, None] * matrix)


class _Inverted(NamedTuple):
    """The matrix is the inverse of RᵀR. Its own inverse, formed whole, would lose twice as many digits."""

    R: Array

    def solve(self, b: Array) -> Array:
        return dot(dot(self.R, b), self.R)


class _Cholesky(NamedTuple):
    factor: Array

    def solve(self, b: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.factor, True), b)


class _Lu(NamedTuple):
    factors: tuple[Array, Array]
    scale: Array  # that came before

    def solve(self, b: Array) -> Array:
        return self.scale * jax.scipy.linalg.lu_solve(self.factors, self.scale * b)


Factors = _Inverted | _Cholesky | _Lu


def factorise(matrix: Array, symmetric: bool) -> Factors:
    """The symmetric part must be positive definite. If a symmetric matrix is not, the factors are NaN."""
    order = len(matrix)
    identity = jnp.eye(order, dtype=matrix.dtype)
    if not symmetric:
        scale = lax.rsqrt(jnp.sum(identity * matrix, 0))
        return _Lu(jax.scipy.linalg.lu_factor(scale[:, None] * matrix * scale), scale)
    matrix *= 1 + _ROUNDINGS * order**0.5 * epsilon(matrix) * identity
    if order > _TINY:
        # The transpose is the same matrix, in the layout that LAPACK takes.
        return _Cholesky(lax.linalg.cholesky(matrix.T, symmetrize_input=False))

    def eliminate(j: Array, work: Array) -> Array:
        """Row operations that make the matrix triangular turn the identity into R. Each column of R replaces one."""
        row, column = (lax.dynamic_index_in_dim(work, j, axis, allow_negative_indices=False) for axis in (0, 1))
        pivot, index = lax.dynamic_index_in_dim(row, j, 1, allow_negative_indices=False), np.arange(order)
        row = jnp.where(index == j, 1, row)
        below = jnp.where(index == j, 0, work) - column / pivot * row
        here = jnp.where(index <= j, row * lax.rsqrt(pivot), 0)
        return jnp.where(index[:, None] > j, below, jnp.where(index[:, None] == j, here, work))

    return _Inverted(lax.fori_loop(0, order, eliminate, matrix))
