"""Estimates of 1/β and L. All are lower bounds, so the methods keep watching the iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._core import probes
from fbhf_jax._core.inclusion import Inclusion, Role
from fbhf_jax._core.step import Step, distance
from fbhf_jax._core.vectors import epsilon, noise, norm, ratio, tally, total

_POWER_ITERATIONS = 200


def estimate_slope(problem: Inclusion, role: Role, z: Array) -> tuple[Array, Array]:
    """The largest ‖Jd‖/‖d‖ in a power iteration on the role's Jacobian J at z, and the number of products.

    This tends to ‖J‖ for a symmetric or skew J, which covers gradients and saddle terms.
    """

    def operator(z: Array) -> Array:
        return total((term.apply(z) for term in problem.terms if term.role == role), z)

    def multiply(carry: tuple) -> tuple:
        k, d, estimate, _ = carry
        image = probes.products(problem, operator, z, d[None])[1][0]
        size = norm(image)
        return k + 1, ratio(image, size), jnp.where(jnp.isfinite(size), jnp.maximum(estimate, size), estimate), estimate

    zero, d = jnp.zeros((), z.dtype), noise(z.shape, z.dtype)
    k, _, estimate, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < _POWER_ITERATIONS) & (carry[2] > (1 + 1e-4) * carry[3]),
        multiply,
        (jnp.int32(0), d / norm(d), zero, zero - 1),
    )
    return estimate, k


class Secants(NamedTuple):
    """What a step shows of the constants, in the metric, at no cost in evaluations."""

    curvature: Array  # ‖ΔB1‖²/⟨ΔB1, Δz⟩ from the last step's start, which 1/β must exceed
    L: Array  # the slope of B2 between z and x
    k: Array  # that of B3
    both: Array  # that of B2 + B3
    length: Array  # ‖z₊ − z‖


def secants(problem: Inclusion, last: Step, new: Step, D: Array | float) -> Secants:
    z = new.z
    bend, move = problem.true_change(new.at_z, last.at_z, [Role.B1], z), z - last.z
    b2, b3 = (problem.true_change(new.at_z, new.at_x, [role], z) for role in (Role.B2, Role.B3))
    # The padding keeps rounding, and a B1 that is not monotone, from driving the denominator to 0.
    padding = 1e-3 * jnp.abs(move) + 16 * epsilon(z) * jnp.abs(z)
    lengths = [length**2 / D for length in (padding, distance(z, new.x), new.next - z)]
    inner, *squares = tally([bend * move, *lengths, *(D * change**2 for change in (bend, b2, b3, b2 + b3))])
    padding, run, length, bend, *rises = squares
    bottom = jnp.abs(inner) + jnp.sqrt(bend) * jnp.sqrt(padding)
    quotients = ratio(jnp.array([bend, *rises, length]), jnp.array([bottom, run, run, run, 1]))
    return Secants(quotients[0], *jnp.sqrt(quotients)[1:])
