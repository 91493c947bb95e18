"""The step size of `Adaptive`: the theorem's bound, with the constants that the iterates have shown so far."""

import jax.numpy as jnp
from jax import Array

from fbhf_jax._splitting.method import Evidence
from fbhf_jax._splitting.secants import Anchor, Secants
from fbhf_jax._struct import Struct

_BOUND = 0.99  # the theorem's strict inequality, with a margin
_ROOM = 0.9  # of the bound, for a γ that had to be cut, so that the next slope need not cut it again
_RETRY = 4  # the factor by which a step that was dropped is shortened
_RECOVERY = 1.5  # the factor by which damping lets go in each step
EASING = 16  # the factor by which a metric that is too stiff for the resolvent is softened


class Slopes(Struct):
    """The largest constants met in one metric."""

    curvature: Array  # 1/β
    L: Array  # the most that B2 has added to the slope of B3
    k: Array  # the slope of B3

    def observe(self, found: Secants) -> "Slopes":
        return Slopes(
            *map(jnp.maximum, (self.curvature, self.L, self.k), (found.curvature, found.both - found.k, found.k))
        )

    def shifted(self, shift: Array) -> "Slopes":
        """After this change in the logarithm of the dual scale, if B2 and B3 only couple the two sides."""
        return self._replace(L=self.L * jnp.exp(shift), k=self.k * jnp.exp(shift))

    def accept(self, gamma: Array, k: Array) -> Array:
        """The theorem's condition with ε = γ/(2β), where B3 has the slope k."""
        return (gamma * (self.L + k)) ** 2 + gamma * self.curvature / 2 <= _BOUND

    def steepest(self, gamma: Array) -> Array:
        """The largest k that they `accept`. It is negative or NaN if there is none."""
        return jnp.sqrt(_BOUND - gamma * self.curvature / 2) / gamma - self.L

    def longest_step(self, k: Array | float) -> Array:
        """The largest γ that they `accept`."""
        return 2 * _BOUND / (self.curvature / 2 + jnp.sqrt(self.curvature**2 / 4 + 4 * _BOUND * (self.L + k) ** 2))


def overshot(anchor: Anchor, gamma: Array, found: Secants, repeated: Array) -> Array:
    """Whether a step was twice as long as the theorem allows. B1 and B2 are not searched, so that shows only later.

    A `repeated` step differs from its anchor by noise alone, which says nothing of the curvature.
    """
    return (gamma * found.both > 2) | ((anchor.gamma * found.curvature > 4) & ~repeated)


class StepSize(Struct):
    """Within a restart cycle, γ never grows."""

    gamma: Array
    damping: Array  # a factor on the primal steps, below 1 next to a point where B3 is not finite

    def after(self, taken: Array, slopes: Slopes, seen: Evidence, kept: Array, guessed: Array) -> "StepSize":
        """The size that follows a step with the γ `taken`. A guess that was dropped says nothing against its γ."""
        allowed = slopes.longest_step(seen.secants.k)
        gamma = jnp.where(taken > allowed, _ROOM * allowed, taken)
        gamma = jnp.where(kept, gamma, jnp.where(guessed, self.gamma, taken / _RETRY))
        # At the edge of B3's domain only the variable slows down: the multipliers will turn it back.
        edge = seen.blocked & (kept | ~guessed)
        damping = self.damping * jnp.where(edge, gamma / self.gamma, jnp.where(kept, _RECOVERY, 1))
        # A softer metric keeps its steps along the stiff directions, and shortens the rest.
        gamma = jnp.where(seen.inexact, self.gamma / EASING, jnp.where(edge, self.gamma, gamma))
        return StepSize(gamma, jnp.minimum(damping, 1))
