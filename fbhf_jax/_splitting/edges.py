"""Shorter steps for the entries that run into a bound at which h has no finite slope, as ln x has none at 0.

Among many entries some are always about to do so. Shortening every step for their sake would bring the variable to a
halt, while the multipliers ran off. So each gets a step in proportion to its distance from the bound.
"""

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, where
from fbhf_jax._linalg.vectors import largest
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._xla.control import when

_BEYOND = 1.5  # times its move: an entry is near a bound if that would take it past
_CUT = 0.5  # of its scale


def shortened(problem: Inclusion, scale: Vector, anchor: Anchor, new: Anchor, failed: Array) -> tuple[Vector, Array]:
    """The scale after the `new` step, and whether that has `failed` since the one before ended on such a bound."""

    def shorten() -> tuple[Vector, Array]:
        beyond = anchor.z + _BEYOND * (new.z - anchor.z)
        near = problem.is_primal & problem.alone(new.z) & (abs(problem.project(beyond) - beyond) > 0)
        blamed = largest(where(near & (abs(new.B1[0]) == jnp.inf), abs(new.B1[0]), 0)) > 0
        return where(near & blamed, _CUT * scale, scale), blamed

    # A run shows no single move that led to its end.
    stepped = (anchor.gamma > 0) & (new.bare is None or new.bare == 0)
    return when(failed & stepped, shorten, (scale, jnp.bool_(False)))
