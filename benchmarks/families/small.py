"""Many small problems, each with its own data.

Minimise ‖Ax − b‖²/2 over −1 ≤ x ≤ 1, subject to ‖Cₖx‖² ≤ 1 for two matrices Cₖ, and ln Σ exp(Gx) ≤ 2. `draw` stacks the
problems along a first axis, `solve` takes one, and the other functions take either. No judge needs a `lower_bound`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import fbhf_jax as fbhf
from fbhf_jax import prox

LEVEL = 2.0


class Data(NamedTuple):
    A: Any
    b: Any
    C: Any
    G: Any


def draw(count, n=20, *, seed=0):
    rng = np.random.default_rng(seed)
    A, C, G = (rng.standard_normal((count, *rows, n)) / np.sqrt(n) for rows in ([3 * n // 2], [2, 5], [6]))
    return Data(A, _times(A, rng.standard_normal((count, n))) + 0.1 * rng.standard_normal(A.shape[:2]), C, G)


def solve(data, **options):
    A, b, C, G = data
    return fbhf.minimize(
        jnp.zeros(A.shape[1]),
        f=prox.Box(-1, 1),
        h=lambda x: jnp.sum((A @ x - b) ** 2) / 2,
        e=lambda x: jnp.append(jnp.sum((C @ x) ** 2, axis=1) - 1, jax.nn.logsumexp(G @ x) - LEVEL),
        **options,
    )


def constraints(data, x):
    ellipsoids = np.sum(_times(data.C, x[..., None, :]) ** 2, axis=-1) - 1
    return np.concatenate([ellipsoids, logsumexp(_times(data.G, x), axis=-1, keepdims=True) - LEVEL], axis=-1)


def objective(data, x):
    return np.sum((_times(data.A, x) - data.b) ** 2, axis=-1) / 2


def violation(data, x):
    return np.max(np.concatenate([constraints(data, x), np.abs(x) - 1], axis=-1), axis=-1, initial=0)


def _times(matrix, x):
    return np.vecdot(matrix, x[..., None, :])
