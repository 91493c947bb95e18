"""Maps of eigenvalues and singular values, with derivatives that hold where those values repeat.

Eigenvectors have no derivative at a repeated value, so a decomposition is only ever used as a fixed basis. In that
basis each map is built from roots of the matrix equation R² − (RC + CR)/2 = S. Their values are diagonal and known,
and the equation gives their derivatives, to any order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fbhf_jax._arrays import standard_promotion
from fbhf_jax._complex import is_complex, real, real_type
from fbhf_jax.prox._numerics import adjoint, epsilon, matmul, nonzero, pinned, tolerance
from fbhf_jax.prox._roots import quadratic_root
from fbhf_jax.prox._thresholds import project_l1_ball

_SMALL = 100  # the order up to which eigenvalues take a millisecond at most


def symmetric(X: Array) -> Array:
    """The symmetric part, which for a complex matrix is the Hermitian one."""
    return (X + adjoint(X)) / 2


def _diagonal(values: Array, like: Array) -> Array:
    return jnp.diag(values).astype(like.dtype)


@jax.custom_jvp
def _root(C: Array, S: Array, r: Array, gap: Array) -> Array:
    """R = diag(r), the larger root for diagonal C and S. `gap` is the diagonal of 2R − C."""
    return _diagonal(r, C)


@_root.defjvp
@standard_promotion()
def _root_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (C, _, _, gap), (dC, dS, _, _) = primals, tangents
    R = _root(*primals)
    A, sums = 2 * R - C, gap[:, None] + gap

    def solve(_: Any, B: Array) -> Array:
        return jnp.where(sums == 0, 0, B / nonzero(sums))

    return R, lax.custom_linear_solve(
        lambda dR: matmul(A, dR) + matmul(dR, A),
        matmul(R, dC) + matmul(dC, R) + 2 * dS,
        solve,
        solve,
        symmetric=not is_complex(C),
    )


@jax.custom_jvp
def _inverse(M: Array) -> Array:
    """The inverse of a diagonal matrix, with 1 for the inverse of 0."""
    return jnp.diag(1 / nonzero(jnp.diag(M)))


@_inverse.defjvp
@standard_promotion()
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, tangents[0], inverse)


def _screened(X: Array) -> tuple[Array, Array]:
    """A constant that LAPACK can take, which may not return on inf, and NaN to add to its answer if X was unfit."""
    finite = jnp.all(jnp.isfinite(X))
    return jnp.where(finite, lax.stop_gradient(X), 0), jnp.where(finite, 0, jnp.nan).astype(real_type(X.dtype))


def eigensystem(X: Array) -> tuple[Array, Array]:
    """That of Hermitian matrices. A solve starts from zeros, on which LAPACK would take nearly its usual time."""
    decompose = functools.partial(jnp.linalg.eigh, symmetrize_input=False)
    if X.shape[-1] <= _SMALL:
        return decompose(X)
    identity = jnp.broadcast_to(jnp.eye(X.shape[-1], dtype=X.dtype), X.shape)
    return lax.cond(jnp.any(X != 0), lambda: tuple(decompose(X)), lambda: (real(X[..., 0]), identity))


def eigenvalue_root(X: Array, t: Array | None = None) -> Array:
    """The symmetric part of X with each eigenvalue λ replaced by the larger root of p² − λp = t, or by max(λ, 0)."""
    X = symmetric(X)
    constant, unfit = _screened(X)
    values, V = eigensystem(constant)
    values = values + unfit
    if t is None:
        S, roots = jnp.zeros_like(X), jnp.maximum(values, 0)
        kept = roots
    else:
        S, roots = t * jnp.eye(len(X), dtype=X.dtype), quadratic_root(values, lax.stop_gradient(t))
        # Smaller eigenvalues could lose their sign in the product below.
        kept = jnp.maximum(roots, 2 * len(X) ** 0.5 * epsilon(X) * roots[-1])
    R = _root(pinned(matmul(adjoint(V), X, V), _diagonal(values, X)), S, roots, 2 * roots - values)
    return symmetric(pinned(matmul(V, R, adjoint(V)), matmul(V * kept, adjoint(V))))


class Singular(NamedTuple):
    """A matrix X with its singular value decomposition U·diag(s)·Vᵀ, which is that of Xᵀ if X is wide."""

    X: Array
    U: Array
    s: Array
    V: Array

    @classmethod
    def of(cls, X: Array) -> "Singular":
        constant, unfit = _screened(X)
        U, s, Vt = jnp.linalg.svd(constant.T if len(X) < len(X.T) else constant, full_matrices=False)
        return cls(X, U, s + unfit, adjoint(Vt))

    def nuclear_norm(self) -> Array:
        """Σ sᵢ. Values that are 0 up to rounding have slope 0."""
        positive = self.s > 2 * len(self.U) * epsilon(self.s) * self.s[0]
        return pinned(self._sum_of(positive), jnp.sum(self.s))

    def spectral_norm(self) -> Array:
        """max sᵢ, differentiated as the mean of the values that tie for it."""
        top = self.s >= self.s[0] * (1 - tolerance(self.s))
        return pinned(self._sum_of(top) / jnp.sum(top, dtype=self.s.dtype), self.s[0])

    def clipped(self, level: Array) -> tuple[Array, Array]:
        """The matrices with singular values min(s, level) and max(s − level, 0), whose sum is X."""
        fixed = lax.stop_gradient(level)
        excess = jnp.maximum(self.s - fixed, 0)
        low = self._clip(level, excess)
        exact_low = jnp.where(self.s[0] <= fixed, self.X, self._compose(jnp.minimum(self.s, fixed)))
        return pinned(low, exact_low), pinned(self.X - low, jnp.where(fixed == 0, self.X, self._compose(excess)))

    def within_nuclear_ball(self, radius: Array) -> tuple[Array, Array]:
        """The projection on {Σ sᵢ ≤ radius}, and the rest of X."""
        excess = project_l1_ball(self.s, lax.stop_gradient(radius))
        fixed = jnp.maximum(self.s[0] - excess[0], 0)
        scale = nonzero(self.s[0])
        _, G = self._gram(scale)

        def surplus(level: Array) -> Array:
            return real(jnp.trace(self._floor(G, level, fixed, excess, scale))) - len(G) * level - radius / scale

        level = scale * lax.custom_root(
            surplus,
            fixed / scale,
            lambda _, known: known,
            lambda slope, y: y / jnp.where((excess[0] > 0) & (fixed > 0), slope(jnp.ones_like(y)), 1),
        )
        inside = jnp.sum(self.s) < radius
        rest = jnp.where(inside, 0, jnp.where(radius == 0, self.X, self._clip(pinned(level, fixed), excess)))
        return (
            pinned(self.X - rest, jnp.where(inside, self.X, self._compose(excess))),
            pinned(rest, self._compose(jnp.minimum(self.s, fixed))),
        )

    def _sum_of(self, leading: Array) -> Array:
        """The sum of the leading values, up to a constant: the others are raised to a level between the two groups."""
        level = (jnp.min(jnp.where(leading, self.s, self.s[0])) + jnp.max(jnp.where(leading, 0, self.s))) / 2
        scale = nonzero(self.s[0])
        _, G = self._gram(scale)
        return scale * real(jnp.trace(self._floor(G, level / scale, level, jnp.maximum(self.s - level, 0), scale)))

    def _turn(self, matrix: Array) -> Array:
        return matrix.T if len(self.X) < len(self.X.T) else matrix

    def _compose(self, values: Array) -> Array:
        return self._turn(matmul(self.U * values, adjoint(self.V)))

    def _gram(self, scale: Array) -> tuple[Array, Array]:
        """Y = X·V / scale and YᵀY. With exact values for Y, the derivatives of small singular values stay accurate."""
        s = self.s / scale
        Y = pinned(matmul(self._turn(self.X), self.V) / scale, self.U * s)
        return Y, pinned(matmul(adjoint(Y), Y), _diagonal(s * s, Y))

    def _floor(self, G: Array, level: Array, fixed: Array, excess: Array, scale: Array) -> Array:
        """diag(max(s, fixed)) / scale, as √(level² + max(G − level², 0)), where `level` has the value fixed / scale."""
        s, fixed, excess = self.s / scale, fixed / scale, excess / scale
        c = jnp.where(excess > 0, excess, jnp.minimum(s - fixed, 0)) * (s + fixed)
        shift, zero = level * level * jnp.eye(len(G), dtype=G.dtype), jnp.zeros_like(G)
        above = _root(pinned(G - shift, _diagonal(c, G)), zero, jnp.maximum(c, 0), jnp.abs(c))
        return _root(zero, shift + above, fixed + excess, 2 * (fixed + excess))

    def _clip(self, level: Array, excess: Array) -> Array:
        """level·X·V·diag(max(s, level))⁻¹·Vᵀ, which has the singular values min(s, level)."""
        fixed = lax.stop_gradient(level)
        scale = nonzero(jnp.maximum(self.s[0], fixed))
        Y, G = self._gram(scale)
        inverse = _inverse(self._floor(G, level / scale, fixed, excess, scale))
        return self._turn(matmul(Y, level * inverse, adjoint(self.V)))
