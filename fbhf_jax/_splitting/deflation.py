"""Deflation of the few primal directions along which the scaled B′ is far steeper than along the rest.

Data that are not centred have one, and data with common factors several. No diagonal metric can level them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import epsilon, largest, noise, ratio, tally, total
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.metric import Stiffness
from fbhf_jax._xla.control import in_any_member

_LARGE = 2**16  # entries of a matrix, below which many cheap steps take less time than the longer compilation
_VECTORS = 8  # the least size of that matrix, in units of z
_LEAST_PASSES, _MOST_PASSES = 3, 6  # of subspace iteration: in all, and at one restart
_SETTLED = 0.4  # the change in the logarithm of the relief that ends them
_SLACK = 1.5  # the factor by which a direction must exceed the level, and by which a ceiling rises in each pass
_STIFFEST = -0.55  # this power of the rounding unit bounds K, since lengths lose a factor K to cancellation
_CORRELATED = 0.005, 0.05  # the range of the squared correlations that raise suspicion
_WORTHWHILE = 6  # the least relief that repays the dearer steps


class Deflation(NamedTuple):
    """The steepest directions found, and the stiffness that levels them with the flattest among them."""

    Q: Array
    K: Array
    partners: Array  # for each row of Q, the unit vector of dual entries that B′ takes it to
    relief: Array  # the steepest slope over that which the stiffness leaves
    ceiling: Array  # on 1 + K
    passes: Array  # made so far
    overdue: Array  # whether a restart that could make none has found a reason to

    @staticmethod
    def size(problem: Inclusion, rank: int) -> int:
        """The rank to use. It is 0 unless the problem has a matrix, beside whose products the added work is small."""
        rank, least = min(rank, problem.primal), max(_LARGE, _VECTORS * problem.layout.size)
        return rank if rank > 1 and any(jnp.size(leaf) >= least for leaf in jax.tree.leaves(problem)) else 0

    @classmethod
    def blank(cls, problem: Inclusion, rank: int) -> "Deflation":
        size, dtype = problem.layout.size, problem.layout.dtype
        rows, n, one = noise((rank, size), dtype), problem.primal, jnp.ones((), dtype)
        return cls(rows[:, :n], jnp.zeros(rank, dtype), rows[:, n:], one, one * jnp.inf, jnp.int32(0), jnp.bool_(False))

    @property
    def stiffness(self) -> Stiffness:
        return Stiffness(self.Q, self.K, in_any_member(self.relief > 1))

    def eased(self, factor: Array) -> "Deflation":
        """Less stiff by a factor of at least 1, and slow to stiffen again."""
        ceiling = jnp.where(factor > 1, jnp.maximum((1 + largest(self.K)) / factor, 1), self.ceiling)
        K = jnp.maximum((1 + self.K) / factor - 1, 0)
        return self._replace(
            K=K, relief=jnp.maximum(self.relief / factor, jnp.minimum(self.relief, 2)), ceiling=ceiling
        )


def suspected(images: Array) -> Array:
    """Whether four random images are correlated beyond chance, as they are when a few directions make up most of them.

    The four values of each entry are scaled to length 1, so that its units do not count.
    """
    rows = jnp.unstack(images)
    squares = total((row**2 for row in rows), rows[0])
    count, *moments = tally([squares > 0, *(ratio(a * b, squares) for i, a in enumerate(rows) for b in rows[:i])])
    # By chance, each of the six means has a variance of 1/(24·count).
    return sum(moment**2 for moment in moments) > count**2 * jnp.minimum(_CORRELATED[0] + 2 / count, _CORRELATED[1])


def refine(problem: Inclusion, z: Array, scale: Array, deflation: Deflation, due: Array) -> Deflation:
    """Subspace iteration on the scaled B′ at z, if it is `due`, until the relief settles."""
    limit = deflation.passes + _MOST_PASSES

    def one_pass(carry: tuple[Deflation, Array]) -> tuple[Deflation, Array]:
        images = probes.by_side(problem, z, scale * jnp.hstack([carry[0].Q, carry[0].partners]))
        return _update(carry[0], scale, images)

    return jax.lax.while_loop(lambda carry: carry[1] & (carry[0].passes < limit), one_pass, (deflation, due))[0]


def _update(earlier: Deflation, scale: Array, images: tuple[Array, Array]) -> tuple[Deflation, Array]:
    """The next directions, and whether another pass is needed.

    With H the primal block of B′ and C its coupling, a row q goes to Hq + Cᵀp, and its partner p to Cq.
    """
    (bend, push), (pull, _) = (
        jnp.split(jnp.where(jnp.isfinite(image), scale * image, 0), [earlier.Q.shape[1]], axis=1) for image in images
    )
    # The multipliers' own steps can level a coupling of so few rows, and would grow to undo any stiffness.
    pull *= push.shape[1] > len(push)
    Q = _orthonormal(bend + jnp.where(tally([pull * earlier.Q])[0][:, None] < 0, -pull, pull))
    curvature, coupling = map(jnp.abs, tally([Q * bend, Q * pull]))
    slope, most = curvature + coupling, jnp.minimum(epsilon(Q) ** _STIFFEST, _SLACK * earlier.ceiling)
    top, lowest, flatness = tally(maxima=[slope, curvature / most + coupling / most**0.5, 1 / slope])
    level = jnp.maximum(lowest, 1 / flatness)
    relief = jnp.where(top > _WORTHWHILE * level, top / level, 1)
    # K solves curvature/(1 + K) + coupling/√(1 + K) = level.
    K = ((coupling + jnp.sqrt(coupling**2 + 4 * curvature * level)) / (2 * level)) ** 2 - 1
    K = jnp.where((relief > 1) & (slope > _SLACK * level), K, 0)
    Q, passes = jnp.where(slope[:, None] > 0, Q, earlier.Q), earlier.passes + 1
    unsettled = (passes < _LEAST_PASSES) | (jnp.abs(jnp.log(relief / earlier.relief)) > _SETTLED)
    return Deflation(Q, K, _unit(-push) if push.size else push, relief, most, passes, earlier.overdue), unsettled


def _unit(rows: Array) -> Array:
    return ratio(rows, jnp.sqrt(tally([rows**2])[0])[:, None])


def _orthonormal(rows: Array) -> Array:
    """Modified Gram-Schmidt."""
    index = jnp.arange(len(rows))[:, None]

    def sweep(j: Array, rows: Array) -> Array:
        row = _unit(jax.lax.dynamic_index_in_dim(rows, j, 0, allow_negative_indices=False))
        return jnp.where(index == j, row, rows - (index > j) * tally([rows * row])[0][:, None] * row)

    return jax.lax.fori_loop(0, len(rows), sweep, rows)
