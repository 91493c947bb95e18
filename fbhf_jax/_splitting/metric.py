"""The metric in which a step is taken: a diagonal D, made stiffer along a few directions of the primal entries.

    V = D^(−1/2) (I + Qᵀ diag(K) Q) D^(−1/2)

A move m has the squared length mᵀVm, an operator's value f has fᵀV⁻¹f, and the step for f is γV⁻¹f.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import epsilon, tally
from fbhf_jax._splitting.bfgs import Bfgs
from fbhf_jax._xla.precision import dot

_MOST_TRIALS = 80  # a few are usual, but many more where K is large and fewer entries are free than Q has rows
_ACCURACY = 1e-4  # of a resolvent's output, beside its distance from the centre


class Stiffness(NamedTuple):
    Q: Array  # the rows for which K is not 0 are orthonormal
    K: Array
    active: Array  # False only if K is all 0, which then costs next to nothing

    def soften(self, rows: Array) -> Array:
        """Each row times (I + Qᵀ diag(K) Q)^(−1/2)."""

        def along(j: Array, rows: Array) -> Array:
            q, k = (jax.lax.dynamic_index_in_dim(a, j, 0, allow_negative_indices=False) for a in (self.Q, self.K))
            return rows - (1 - jax.lax.rsqrt(1 + k)) * tally([rows * q])[0][:, None] * q

        primal, dual = jnp.split(rows, [self.Q.shape[1]], axis=1)
        softened = jax.lax.cond(self.active, lambda: jax.lax.fori_loop(0, self.K.size, along, primal), lambda: primal)
        return jnp.hstack([softened, dual])


class Metric(NamedTuple):
    D: Any = 1.0
    stiffness: Stiffness | None = None

    def tails(self, moves: Sequence[Array], values: Sequence[Array] = ()) -> list[Array]:
        """For each vector a short one, whose squares V adds to those of a move, or takes from those of a value."""
        assert self.stiffness is not None
        Q, K, active = self.stiffness
        n = Q.shape[1]

        def project() -> list[Array]:
            s = jnp.sqrt(self.D[:n])
            scaled = [*(move[:n] / s for move in moves), *(value[:n] * s for value in values)]
            weights = [K] * len(moves) + [K / (1 + K)] * len(values)
            return [jnp.sqrt(k) * along for k, along in zip(weights, tally([Q * v for v in scaled]), strict=True)]

        return jax.lax.cond(active, project, lambda: [jnp.zeros_like(K)] * (len(moves) + len(values)))

    def amend(self, sums: dict[str, Array], moves: dict[str, Array], values: dict[str, Array]) -> dict[str, Array]:
        """Turn the named vectors' squared lengths by D alone into those by V."""
        if self.stiffness is None:
            return sums
        squares = tally([tail**2 for tail in self.tails([*moves.values()], [*values.values()])])
        return sums | {
            name: sums[name] + square if name in moves else jnp.abs(sums[name] - square)
            for name, square in zip(moves | values, squares, strict=True)
        }

    def resolve(self, resolvent: Callable[[Array], Array], w: Array, centre: Array) -> tuple[Array, Array, Array]:
        """Turn a resolvent or projection for D alone into that for V: its input, its output, and whether it fell short.

        With w = centre − γDf, the output is the x with −γf ∈ γAx + V(x − centre). The input that gives it is
        w − D^(1/2) Qᵀα, where α = diag(K) Q D^(−1/2) (x − centre) (Becker, Fadili and Ochs, 2018). However inexact α
        is, the input and output are an exact pair, and so certify x.
        """
        if self.stiffness is None:
            return w, resolvent(w), jnp.bool_(False)
        Q, K, active = self.stiffness
        n = Q.shape[1]

        def trial(carry: tuple) -> tuple:
            _, search, _, x = carry
            s = jnp.sqrt(self.D[:n])
            move, point = (x - centre)[:n] / s, x[:n] / s
            going, search, alpha = _advance(search, K, dot(Q, move), move, point)
            shifted = w - jnp.pad(s * dot(alpha, Q), (0, w.size - n))
            return going, search, shifted, resolvent(shifted)

        _, search, w, x = jax.lax.while_loop(
            lambda carry: carry[0] & (carry[1].trials <= _MOST_TRIALS), trial, (active, Bfgs.blank(K), w, resolvent(w))
        )
        return w, x, search.trials > _MOST_TRIALS


def _advance(search: Bfgs, K: Array, along: Array, move: Array, point: Array) -> tuple[Array, Bfgs, Array]:
    """Whether to go on, the search, and the α to use next.

    In β = α/√K, the error of α is the gradient of a convex function whose Hessian lies between I and I + diag(K).
    """
    beta, root = search.trial, jnp.sqrt(K)
    gradient = beta - root * along
    error, tail, gain = tally([gradient**2 * K / (1 + K), K * along**2, K**2 / (1 + K)])
    length, size = tally([move**2, point**2])
    # A resolvent may round worse than its output suggests, so the allowance grows while the search goes on.
    rounding = gain * size / point.size * (epsilon(K) * (0.5 + search.trials.astype(K.dtype) ** 2 / 16)) ** 2
    search = search.advance(gradient, 1 / (1 + K))
    going = (error > _ACCURACY**2 * (length + tail) + rounding) & (search.trials <= _MOST_TRIALS)
    going &= jnp.isfinite(tally([search.trial])[0])
    return going, search, root * jnp.where(going, search.trial, beta)
