"""Cones of positive semidefinite matrices, with the scaling of Nesterov and Todd (Todd, Toh and Tütüncü, 1998).

A slack or a multiplier is a stack of symmetric matrices, and s∘y = (sy + ys)/2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbhf_jax._linalg.indexing import add_up, take
from fbhf_jax._newton.cones import Links, Pair

_PER_ENTRY = 200.0  # nanoseconds that a projection takes on a CPU, up to the orders that fit a dense Newton matrix


class _Scaling(NamedTuple):
    """G·s·Gᵀ = Hᵀ·y·H = diag(values), where H = G⁻¹."""

    G: Array
    H: Array
    values: Array


def _congruent(G: Array, x: Array) -> Array:
    """G·x·Gᵀ, exactly symmetric."""
    product = G @ x @ G.mT
    return (product + product.mT) / 2


def _lowest(x: Array) -> Array:
    return jnp.linalg.eigvalsh(x)[..., :1, None]


class Semidefinite(NamedTuple):
    """A cone for each matrix in the stack `nodes`. It holds the lower triangle of z − centre, and its mirror image."""

    nodes: np.ndarray
    centre: Array
    scale: Array

    @property
    def degree(self) -> int:
        return self.nodes[..., 0].size

    @property
    def nanoseconds(self) -> float:
        """About what the cones add to a four-operator step."""
        return _PER_ENTRY * self.nodes.size

    @property
    def _identity(self) -> Array:
        return jnp.eye(self.nodes.shape[-1], dtype=self.scale.dtype)[None]

    @property
    def _mirrored(self) -> np.ndarray:
        return np.maximum(self.nodes, self.nodes.mT).ravel()

    def links(self, size: int) -> Links:
        return Links(blocks=self.nodes[:, *np.tril_indices(self.nodes.shape[-1])])

    def slack(self, z: Array) -> Array:
        return self.embed(z) - jnp.tril(self.centre) - jnp.tril(self.centre, -1).mT

    def embed(self, dz: Array) -> Array:
        return take(dz, self._mirrored).reshape(self.nodes.shape)

    def adjoint(self, y: Array, size: int) -> Array:
        return add_up(y.ravel(), self._mirrored, size)

    def scaling(self, at: Pair) -> _Scaling:
        of_s, of_y = jnp.linalg.cholesky(jnp.stack(at))
        product = of_y.mT @ of_s
        # LAPACK's SVD may never return from a matrix that is not finite.
        U, values, Vt = jnp.linalg.svd(jnp.where(jnp.isfinite(product), product, 0))
        root = lax.rsqrt(values)[:, None]
        return _Scaling((of_y @ U * root).mT, of_s @ Vt.mT * root, values)

    def weigh(self, scaling: _Scaling, ds: Array) -> Array:
        return _congruent(scaling.G.mT, _congruent(scaling.G, ds))

    def pull(self, at: Pair, scaling: _Scaling, target: Array, predicted: Pair) -> Array:
        G, H, values = scaling
        product = _congruent(G, predicted.s) @ _congruent(H.mT, predicted.y)
        wanted = 2 * target * self._identity - product - product.mT
        return _congruent(G.mT, wanted / (values[:, None] + values[..., None]))

    def curvature(self, scaling: _Scaling, size: int) -> tuple[Array, Array]:
        """The symmetric Kronecker product of GᵀG with itself, all of it as a dense block."""
        P, (i, j) = scaling.G.mT @ scaling.G, np.tril_indices(self.nodes.shape[-1])
        first, second, share = P[:, i], P[:, j], np.where(i == j, 0.5, 1).astype(P.dtype)
        block = first[..., i] * second[..., j] + first[..., j] * second[..., i]
        return jnp.zeros(size, P.dtype), 2 * share[None, :, None] * block * share[None, None]

    def speed(self, at: Pair, change: Pair) -> Array:
        factor, seen = jnp.linalg.cholesky(jnp.stack(at)), jnp.stack(change)
        for _ in range(2):
            seen = lax.linalg.triangular_solve(factor, seen, left_side=True, lower=True).mT
        return jnp.maximum(0, -_lowest(seen)).ravel()

    def push(self, z: Array, margin: Array) -> Array:
        """Both triangles are set, since the user's functions see both."""
        s = self.slack(z)
        inside = s + jnp.maximum(0, margin * self.scale - _lowest(s)) * self._identity
        return z.at[self.nodes.ravel()].set((inside + self.centre).ravel())

    def centred(self, s: Array, mu: Array) -> Pair:
        inverse = jnp.linalg.inv(s)
        return Pair(s, mu * (inverse + inverse.mT) / 2)
