"""Where the path of the interior-point method begins."""

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, tally
from fbhf_jax._newton.cones import Bounds
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.model import Model

# The margin is so many times the move of a step from the origin, and this share of the origin's size. The embedding
# makes up for one that is too small.
_OF_MOVE, _OF_SIZE, _OF_WARM_SIZE = 3, 0.3, 0.03


def _forces(model: Model, Bz: Array) -> Array:
    return jnp.pad(Bz, (0, model.size - Bz.size)) + model.gradient(model.start)


def first_guess(model: Model, Bz: Array) -> Array:
    """The origin, with each node that the blocks have added beyond its bound if that holds it."""
    return model.start - jnp.where(between(0, Bz.size, model.size), 0, model.scale**2 * _forces(model, Bz))


def cold_start(
    model: Model, Bz: Array, least: Array | float = 0.0, warm: Array | bool = False
) -> tuple[Iterate, Array]:
    """A centred point near the origin, and the margin by which it lies inside the cones, in the scaled variables."""
    z, scale, cones, box, F = model.start, model.scale, model.cones(), model.box(), _forces(model, Bz)
    move, size = tally([((jnp.clip(z - scale**2 * F, *box) - z) / scale) ** 2, (z / scale) ** 2])
    margin = _OF_MOVE * jnp.sqrt(move) + jnp.where(warm, _OF_WARM_SIZE, _OF_SIZE) * jnp.sqrt(size)
    margin = jnp.maximum(margin / z.size**0.5, least)
    margin = jnp.where(margin > 0, margin, 1)
    for cone in cones:
        # The multiplier of a constraint with much room starts small. So does the slack of a bound that is known to hold.
        room = (((model.sides < 0) | warm) * cone.sign * F * scale)[cone.nodes] if isinstance(cone, Bounds) else margin
        z = cone.push(z, margin**2 / jnp.maximum(room, margin))
    z, mu = jnp.clip(z, *box), margin**2
    return Iterate(z, [cone.centred(cone.slack(z), mu) for cone in cones], mu), margin
