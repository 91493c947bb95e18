"""Functions and sets of one matrix, which depend on its singular values or eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbhf_jax._struct import PyTree, static
from fbhf_jax.prox._formula import Formula, Set, Support, Weighted
from fbhf_jax.prox._layouts import Matrix
from fbhf_jax.prox._numerics import adjoint
from fbhf_jax.prox._parameters import NONNEGATIVE, scalar
from fbhf_jax.prox._spectral import Singular, eigenvalue_root, symmetric


class Nuclear(Matrix, Support, Weighted):
    """X ↦ weight·Σ σᵢ(X), where σᵢ(X) are the singular values of the matrix X."""

    weight: Any = scalar(NONNEGATIVE, 1.0)

    def _value(self, x: Array) -> Array:
        return self.weight * Singular.of(x).nuclear_norm()

    def _prox(self, x: Array, step: Array) -> Array:
        return Singular.of(x).clipped(step * self.weight)[1]

    def _dual_project(self, u: Array) -> Array:
        return Singular.of(u).clipped(self.weight)[0]


class Spectral(Matrix, Support, Weighted):
    """X ↦ weight·max σᵢ(X), where σᵢ(X) are the singular values of the matrix X."""

    weight: Any = scalar(NONNEGATIVE, 1.0)

    def _value(self, x: Array) -> Array:
        return self.weight * Singular.of(x).spectral_norm()

    def _prox(self, x: Array, step: Array) -> Array:
        return Singular.of(x).within_nuclear_ball(step * self.weight)[1]

    def _dual_project(self, u: Array) -> Array:
        return Singular.of(u).within_nuclear_ball(self.weight)[0]


class SpectralBall(Matrix, Set):
    """The set max σᵢ(X) ≤ radius, where σᵢ(X) are the singular values of the matrix X."""

    radius: Any = scalar(NONNEGATIVE, 1.0)

    def _project(self, x: Array) -> Array:
        return Singular.of(x).clipped(self.radius)[0]

    def _dual_value(self, u: Array) -> Array:
        return self.radius * Singular.of(u).nuclear_norm()

    def _dual_prox(self, u: Array, step: Array) -> Array:
        return Singular.of(u).clipped(step * self.radius)[1]


class NuclearBall(Matrix, Set):
    """The set Σ σᵢ(X) ≤ radius, where σᵢ(X) are the singular values of the matrix X."""

    radius: Any = scalar(NONNEGATIVE, 1.0)

    def _project(self, x: Array) -> Array:
        return Singular.of(x).within_nuclear_ball(self.radius)[0]

    def _dual_value(self, u: Array) -> Array:
        return self.radius * Singular.of(u).spectral_norm()

    def _dual_prox(self, u: Array, step: Array) -> Array:
        return Singular.of(u).within_nuclear_ball(step * self.radius)[1]


class _Semidefinite(Matrix):
    """The domain is within the positive semidefinite matrices, so the conjugate ignores the antisymmetric part."""

    _square = True

    def _project(self, x: Array) -> Array:
        return _each(eigenvalue_root, x)

    def _dual_project(self, u: Array) -> Array:
        return _each(lambda u: (u - adjoint(u)) / 2 - eigenvalue_root(-u), u)


def _each(function: Callable[[Array], Array], stack: Array) -> Array:
    """Apply a function of one matrix to all."""
    if stack.ndim == 2:
        return function(stack)
    return jax.vmap(function)(stack.reshape(-1, *stack.shape[-2:])).reshape(stack.shape)


class PSDCone(_Semidefinite, Set, Support):
    """The set X = Xᵀ, X ⪰ 0: the symmetric, or Hermitian, matrices with no negative eigenvalue.

    A variable of shape (…, n, n) is a stack, and each of its matrices lies in such a cone.
    """

    _takes_stacks = True
    _step_by_matrix: bool = static(default=False, init=False, repr=False)  # as each has inside a solve
    _spanned: bool = static(default=False, init=False, repr=False)  # whether its span stands in for its domain

    def project_domain(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda stack: _each(symmetric, stack), x) if self._spanned else super().project_domain(x)

    def _bind(self, like: PyTree, name: str) -> Formula:
        return super()._bind(like, name)._replace(_step_by_matrix=jax.tree.leaves(like)[0].ndim > 2)

    def _pool(self, steps: PyTree, reduce: Callable[[list[Any]], Any]) -> PyTree:
        def pooled(matrix: Array) -> Array:
            return jnp.broadcast_to(reduce([matrix]), matrix.shape)

        if not self._step_by_matrix:
            return super()._pool(steps, reduce)
        return jax.tree.map(lambda stack: _each(pooled, stack), steps)

    def _steps(self, step: PyTree, x: PyTree) -> list[Any]:
        """A projection reads none."""
        return [1.0] if self._step_by_matrix else super()._steps(step, x)


class NegativeLogDet(_Semidefinite):
    """X ↦ −ln det X on the symmetric, or Hermitian, positive definite matrices."""

    def _value(self, x: Array) -> Array:
        x = symmetric(x)
        definite = jnp.linalg.eigvalsh(lax.stop_gradient(x))[0] > 0
        _, logarithm = jnp.linalg.slogdet(jnp.where(definite, x, jnp.eye(len(x), dtype=x.dtype)))
        return jnp.where(definite, -logarithm, jnp.inf)

    def _prox(self, x: Array, step: Array) -> Array:
        return eigenvalue_root(x, step)

    def _dual_value(self, u: Array) -> Array:
        return self._value(-u) - len(u)

    def _dual_prox(self, u: Array, step: Array) -> Array:
        return (u - adjoint(u)) / 2 - eigenvalue_root(-u, step)
