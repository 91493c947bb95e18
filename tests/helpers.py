"""What several test files share."""

import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf

# The default method without its second-order phase, which is quicker to compile.
MATRIX_FREE = fbhf.Adaptive(newton_size=0)
C = np.array([3.0, 4.0])


def disc(x):
    return jnp.sum(x**2) - 1


def project_on_disc(c, **options):
    return fbhf.minimize(jnp.zeros_like(c), h=lambda x: jnp.sum((x - c) ** 2) / 2, e=disc, **options)


def status(solution):
    return fbhf.Status(int(solution.status))


def contract(c, beta=0.01, **options):
    """The cheapest solve to compile. Its answer is c, and the cautious `beta` makes it take hundreds of steps."""
    return fbhf.solve_inclusion(jnp.zeros_like(c), B1=lambda z: z - c, beta=beta, method=fbhf.FourOperator(), **options)
