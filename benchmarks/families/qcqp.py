"""A dense QCQP with total variation.

Minimise ‖Ax − b‖²/2 + w Σ|xᵢ₊₁ − xᵢ| subject to ‖Cₖx − dₖ‖² ≤ 1, for 16 dense matrices Cₖ of n/8 rows. The data b come
from a piecewise constant signal. The ellipsoids hold a disturbed copy of it, and some of them cut the signal off.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from fbhf_jax import prox

WEIGHT = 0.1


class Data(NamedTuple):
    A: Any
    b: Any
    C: Any
    d: Any


def draw(n, constraints=16, *, seed=0):
    rng, rows = np.random.default_rng(seed), max(2, n // 8)
    signal = rng.standard_normal(n)[np.cumsum(rng.random(n) < 0.05)]
    A = rng.standard_normal((n, n)) / np.sqrt(n)
    b = A @ signal + 0.1 * rng.standard_normal(n)
    C, inside = rng.standard_normal((constraints, rows, n)), signal + 0.3 * rng.standard_normal(n)
    C *= (rng.uniform(0.7, 1.5, constraints) / np.linalg.norm(C @ (signal - inside), axis=1))[:, None, None]
    return Data(A, b, C, C @ inside)


def solve(data, **options):
    A, b, C, d = data
    return fbhf.minimize(
        jnp.zeros(A.shape[1]),
        g=prox.L1(WEIGHT),
        M=jnp.diff,
        h=lambda x: jnp.sum((A @ x - b) ** 2) / 2,
        e=lambda x: jnp.sum((C @ x - d) ** 2, axis=1) - 1,
        **options,
    )


def constraints(data, x):
    return np.sum((data.C @ x - data.d) ** 2, axis=1) - 1


def objective(data, x):
    return np.sum((data.A @ x - data.b) ** 2) / 2 + WEIGHT * np.abs(np.diff(x)).sum()


def violation(data, x):
    return np.max(constraints(data, x), initial=0)


def lower_bound(data, x, u, v):
    """The minimum of the Lagrangian, which is a quadratic in x."""
    u, v = np.clip(u, -WEIGHT, WEIGHT), np.maximum(v, 0)
    root = np.sqrt(2 * v)[:, None]
    B, c = np.vstack([data.A, *root[..., None] * data.C]), np.append(data.b, root * data.d)
    y = np.linalg.solve(B.T @ B, c @ B + np.diff(u, prepend=0, append=0))
    return np.sum((B @ y - c) ** 2) / 2 + u @ np.diff(y) - v.sum()
