"""Cones of positive semidefinite matrices, with the direction of Helmberg, Kojima, Monteiro and others (HKM).

A slack or a multiplier is a stack of symmetric matrices. The direction needs only Cholesky factors and products. It
linearises y = t·s⁻¹ if the cone's nodes are in the Newton matrix, and s = t·y⁻¹ if they are `eliminated`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbhf_jax._linalg.lanczos import lowest_eigenvalue
from fbhf_jax._newton.cones import Pair
from fbhf_jax._xla.precision import dot
from fbhf_jax.prox._spectral import eigensystem

_PER_ENTRY = 200.0  # nanoseconds that a projection takes on a CPU, up to orders of about a thousand
_SMALL = 48  # the order up to which eigenvalues cost no more than an estimate of the lowest


class _Scaling(NamedTuple):
    s: Array
    y: Array
    roots: Array  # the inverses of their Cholesky factors
    inverse: Array  # of y if the cone is eliminated, and else of s


def symmetric(x: Array) -> Array:
    return (x + x.mT) / 2


def _root(x: Array) -> Array:
    # The transpose is the same matrix, in the layout that LAPACK takes.
    factor = lax.linalg.cholesky(x.mT, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _square(root: Array) -> Array:
    return root.mT @ root


def _lowest(x: Array) -> Array:
    return eigensystem(x)[0][..., :1, None]


class Semidefinite(NamedTuple):
    """A cone for each matrix in the `nodes`. It holds the symmetric part of z − centre, negated if it is `polar`.

    The other part is free in a polar cone, and else 0.
    """

    nodes: slice
    centre: Array
    scale: Array
    polar: bool
    eliminated: bool = False

    @property
    def degree(self) -> int:
        return self.centre.size // self.order

    @property
    def order(self) -> int:
        return self.centre.shape[-1]

    @property
    def large(self) -> bool:
        return self.order > _SMALL

    @property
    def nanoseconds(self) -> float:
        """About what the cones add to a four-operator step."""
        return _PER_ENTRY * self.centre.size

    @property
    def _identity(self) -> Array:
        return jnp.eye(self.order, dtype=self.scale.dtype)[None]

    def _turn(self, x: Array) -> Array:
        return -x if self.polar else x

    def _matrices(self, z: Array) -> Array:
        return z[self.nodes].reshape(self.centre.shape)

    def read(self, b: Array) -> Array:
        """The part of a force that the cone can balance."""
        return self._turn(symmetric(self._matrices(b)))

    def symmetrised(self, b: Array) -> Array:
        return b if self.polar else b.at[self.nodes].set(self.read(b).ravel())

    def slack(self, z: Array) -> Array:
        return self.read(z) - self._turn(symmetric(self.centre))

    def embed(self, dz: Array) -> Array:
        return self.read(dz) if self.polar else self._matrices(dz)

    def adjoint(self, y: Array, size: int) -> Array:
        return jnp.pad(self._turn(y).ravel(), (self.nodes.start, size - self.nodes.stop))

    def scaling(self, at: Pair) -> _Scaling:
        roots = _root(jnp.stack(at))
        return _Scaling(*at, roots, _square(roots[int(self.eliminated)]))

    def weigh(self, scaling: _Scaling, ds: Array) -> Array:
        """For an `eliminated` cone this holds only on the central path."""
        return symmetric(scaling.y @ ds @ (_square(scaling.roots[0]) if self.eliminated else scaling.inverse))

    def pull(self, at: Pair, scaling: _Scaling, target: Array, predicted: Pair) -> Array:
        """For an `eliminated` cone it is s + ds where dy is 0, and else y + dy where ds is."""
        first, second = predicted if self.eliminated else predicted[::-1]
        return symmetric((target * self._identity - first @ second) @ scaling.inverse)

    def yielding(self, scaling: _Scaling, force: Array) -> Array:
        """The inverse of `weigh`, for an `eliminated` cone."""
        return symmetric(scaling.s @ force @ scaling.inverse)

    def curvature(self, scaling: _Scaling, size: int) -> tuple[Array, Pair]:
        """The two matrices between which `weigh` puts its argument, or `yielding` if the cone is `eliminated`."""
        return jnp.zeros(size, self.scale.dtype), Pair(scaling.s if self.eliminated else scaling.y, scaling.inverse)

    def speed(self, at: Pair, scaling: _Scaling, change: Pair) -> Array:
        """For `large` matrices it is an estimate."""
        roots, changes = scaling.roots, jnp.stack(change)
        if not self.large:
            return jnp.maximum(0, -_lowest(roots @ changes @ roots.mT)).ravel()

        def multiply(v: Array) -> Array:
            return dot(roots, dot(changes, dot(v[..., None, :], roots).mT))[..., 0]

        return jnp.maximum(0, -lowest_eigenvalue(multiply, roots[..., 0])).ravel()

    def contains(self, at: Pair) -> Array:
        return jnp.all(lax.linalg.cholesky(jnp.stack(at).mT, symmetrize_input=False)[..., -1, -1] > 0)

    def push(self, z: Array, margin: Array) -> Array:
        s = self.slack(z)
        lift = jnp.maximum(0, margin * self.scale - _lowest(s)) * self._identity
        if self.polar:
            return z + self.adjoint(lift, z.size)
        return z.at[self.nodes].set((s + lift + self.centre).ravel())

    def centred(self, s: Array, mu: Array) -> Pair:
        return Pair(s, mu * symmetric(_square(_root(s))))


def kronecker(left: Array, right: Array, rows: Array | np.ndarray, columns: Array | np.ndarray) -> Array:
    """⟨Eᵢ, left·Eⱼ·right⟩, where Eᵢ is the symmetric part of the matrix with a single 1, in rows[i] and columns[i]."""
    total: Any = 0
    for first, second in ((rows, columns), (columns, rows)):
        of_left, of_right = left[first].T, right[second].T
        total += of_left[rows] * of_right[columns] + of_left[columns] * of_right[rows]
    return total / 4
