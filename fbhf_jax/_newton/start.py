"""Where the path of the interior-point method begins."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, largest, tally
from fbhf_jax._newton.cones import Bounds
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.model import Model

# The margin is so many times the move of a step from the origin, and this share of the origin's size. The embedding
# makes up for one that is too small.
_OF_MOVE, _OF_SIZE, _OF_WARM_SIZE = 3, 0.3, 0.03
_NUDGE = 1e-3  # of a step
_STEEP, _RETREAT, _ATTEMPTS = 1e3, 4, 12  # a slope in the scaled variables, and by what and how often it is avoided


def _forces(model: Model, Bz: Array) -> Array:
    return jnp.pad(Bz, (0, model.size - Bz.size)) + model.gradient(model.start)


def first_guess(model: Model, Bz: Array) -> Array:
    """The origin, with each node beyond its bound if that holds it. An earlier path has ended just short of those."""
    own, (lower, upper) = between(0, Bz.size, model.size), model.box()
    moved = model.start - jnp.where(own, _NUDGE, 1) * model.scale**2 * _forces(model, Bz)
    return jnp.where(own & (lower < moved) & (moved < upper), model.start, moved)


def cold_start(
    model: Model, Bz: Array, B: Callable[[Array], Array] | None, least: Array | float = 0.0, warm: Array | bool = False
) -> tuple[Iterate, Array]:
    """A centred point near the origin, and the margin by which it lies inside the cones, in the scaled variables.

    A nonlinear `B` must not be far steeper on the way there than at the origin.
    """
    origin, scale, cones, box, F = model.start, model.scale, model.cones(), model.box(), _forces(model, Bz)
    move, size = tally([((jnp.clip(origin - scale**2 * F, *box) - origin) / scale) ** 2, (origin / scale) ** 2])
    margin = _OF_MOVE * jnp.sqrt(move) + jnp.where(warm, _OF_WARM_SIZE, _OF_SIZE) * jnp.sqrt(size)
    margin = jnp.maximum(margin / origin.size**0.5, least)
    margin = jnp.where(margin > 0, margin, 1)

    def inside(depth: Array) -> Array:
        z = origin
        for cone in cones:
            # The multiplier of a constraint with much room starts small, as does the slack of a bound that held before.
            known = (model.sides < 0) | warm
            room = (known * cone.sign * F * scale)[cone.nodes] if isinstance(cone, Bounds) else depth
            z = cone.push(z, depth**2 / jnp.maximum(room, depth))
        return jnp.clip(z, *box)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        assert B is not None
        k, depth = carry[0], jnp.where(carry[0] == 0, margin, carry[1] / _RETREAT)
        z = inside(depth)
        return k + 1, depth, z, largest(scale[: Bz.size] * (B(z[: Bz.size]) - Bz)) <= _STEEP * depth

    if B is None or not cones:
        z, depth = inside(margin), margin
    else:
        start = jnp.int32(0), margin, origin, jnp.bool_(False)
        _, depth, z, _ = jax.lax.while_loop(lambda carry: ~carry[3] & (carry[0] < _ATTEMPTS), attempt, start)
    mu = jnp.maximum(depth, least) ** 2
    return Iterate(z, [cone.centred(cone.slack(z), mu) for cone in cones], mu), margin
