"""Which steps `Adaptive` keeps. A guess, by Anderson or by the second-order phase, must not raise the residual."""

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, where
from fbhf_jax._linalg.vectors import tally
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._struct import Struct


class Safeguard(Struct):
    """What is known of the next start. The residual of a step is ‖z₊ − z‖/γ."""

    residual: Array  # of the last step that was kept
    first_residual: Array  # of the whole solve
    guessed: Array  # whether the start is a guess
    chained: Array  # whether it follows from the last step, in the same metric
    repeated: Array  # whether it is that of the last step that was kept, or a proposal

    @classmethod
    def new(cls, dtype: jnp.dtype) -> "Safeguard":
        zero, no = jnp.zeros((), dtype), jnp.bool_(False)
        return cls(zero + jnp.inf, zero, no, no, no)

    def admits(self, residual: Array) -> Array:
        return ~self.guessed | (residual <= self.residual)

    def next_start(self, anchor: Anchor, new: Anchor, kept: Array) -> Vector:
        """After a bad guess the plain step is taken. After a bad plain step, the last one is repeated."""
        return where(kept, new.next, where(self.guessed, anchor.next, anchor.z))

    def after(self, residual: Array, kept: Array, guessing: Array) -> "Safeguard":
        first = jnp.where(kept & (self.first_residual == 0), residual, self.first_residual)
        residual = jnp.where(kept, residual, self.residual)
        return Safeguard(residual, first, guessing, kept | self.guessed, ~kept & ~self.guessed)

    def unchained(self, condition: Array) -> "Safeguard":
        """For a plain start in a new metric, if the condition holds."""
        return self._replace(guessed=self.guessed & ~condition, chained=self.chained & ~condition)

    def for_proposal(self) -> "Safeguard":
        """A proposal may lie so far off that the secant to it says nothing of the curvature."""
        return self._replace(guessed=jnp.bool_(True), chained=jnp.bool_(False), repeated=jnp.bool_(True))


def restrained(leap: Vector, step: Anchor, scale: Vector) -> Vector:
    """Where a safe version of a leap from the step's end z leads.

    Where B is flat, the residual cannot tell a good guess from a bad one. So a leap may at most double z, and is then
    projected on the half-space of the points that the step came closer to, which holds every solution.
    """
    z, move, weight = step.next, step.next - step.z, (1 / scale) ** 2
    length, room, along, stride = tally([weight * value for value in (leap**2, z**2, leap * move, move**2)])
    share = jnp.sqrt(jnp.fmin(1, (room + stride) / length))
    return z + (share * leap + jnp.fmax(0, -share * along / stride - 0.5) * move)
