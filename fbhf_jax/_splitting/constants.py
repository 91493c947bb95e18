"""Estimates of 1/β and L. All are lower bounds, so the methods keep watching the iterates."""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, spread
from fbhf_jax._linalg.vectors import noise_like, norm, ratio
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion, Role

_POWER_ITERATIONS = 200


def estimate_slope(
    problem: Inclusion, role: Role, z: Vector, scale: Vector = 1.0, most: int = _POWER_ITERATIONS
) -> tuple[Array, Array]:
    """The largest ‖Jd‖/‖d‖ in a power iteration, and the number of products. J is the role's Jacobian at z, with its
    rows and columns multiplied by `scale`.

    This tends to ‖J‖ for a symmetric or skew J, which covers gradients and saddle terms. Unlike `linear.norm` it
    needs no adjoint, which a term without derivatives lacks.
    """

    def multiply(carry: tuple) -> tuple:
        k, d, estimate, _ = carry
        image = scale * probes.products(problem, lambda z: problem.B(z, [role]), z, scale * d)[0]
        size = norm(image)
        return (
            k + 1,
            spread(ratio(image, size), z),
            jnp.where(jnp.isfinite(size), jnp.maximum(estimate, size), estimate),
            estimate,
        )

    zero, d = jnp.zeros((), z.dtype), noise_like(z)
    k, _, estimate, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & (carry[2] > (1 + 1e-4) * carry[3]),
        multiply,
        (jnp.int32(0), d / norm(d), zero, zero - 1),
    )
    return estimate, k
