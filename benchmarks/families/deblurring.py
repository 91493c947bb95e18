"""Poisson deblurring.

Minimise KL(counts, Kx + background) + w·TV(x) over images x ≥ 0. K is a periodic Gaussian blur of 9 × 9 pixels, and the
total variation is isotropic. The image is a dozen random ellipses on black, of up to 100 photons a pixel.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import kl_div, xlogy

import fbhf_jax as fbhf
from fbhf_jax import linear, prox

WEIGHT = 0.05
BACKGROUND = 1.0
PEAK = 100.0


class Data(NamedTuple):
    kernel: Any
    counts: Any


def draw(side, *, seed=0):
    rng, grid = np.random.default_rng(seed), np.moveaxis(np.indices((side, side)), 0, -1) / side
    image = np.zeros((side, side))
    for _ in range(12):
        axes = np.linalg.qr(rng.standard_normal((2, 2)))[0] / rng.uniform(0.05, 0.3, 2)
        image += rng.uniform(0.2, 1) * (np.linalg.norm((grid - rng.uniform(0.2, 0.8, 2)) @ axes, axis=-1) < 1)
    bell = np.exp(-((np.arange(-4, 5) / 1.5) ** 2) / 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    return Data(kernel, rng.poisson(blur(kernel, PEAK * image / image.max()) + BACKGROUND).astype(float))


def solve(data, **options):
    return fbhf.minimize(
        data.counts,
        f=prox.NonNegative(),
        g=[prox.KullbackLeibler(data.counts).shift(-BACKGROUND), prox.GroupL2(WEIGHT)],
        M=[linear.Convolution(data.kernel, boundary="wrap"), linear.Gradient()],
        **options,
    )


def blur(kernel, x):
    return ndimage.convolve(x, kernel, mode="wrap")


def objective(data, x):
    down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return kl_div(data.counts, blur(data.kernel, x) + BACKGROUND).sum() + WEIGHT * np.hypot(down, right).sum()


def violation(data, x):
    return np.max(-x, initial=0)


def lower_bound(data, x, u, v):
    """The dual objective at (p, q), moved to where Kᵀp + Dᵀq ≥ 0, p ≤ 1 and ‖qᵢ‖ ≤ w."""
    p, q = np.minimum(u[0], 1), u[1] / np.maximum(1, np.linalg.norm(u[1], axis=-1, keepdims=True) / WEIGHT)
    down, right = np.diff(q[:-1, :, 0], axis=0, prepend=0, append=0), np.diff(q[:, :-1, 1], prepend=0, append=0)
    for _ in range(100):
        deficit = np.maximum(down + right - blur(data.kernel[::-1, ::-1], p), 0)
        p = np.minimum(p + 2 * deficit, (1 + p) / 2)
    # Kᵀ1 = 1 and |Dᵀq| ≤ 4w, so a share of ones makes up what deficit is left.
    share = deficit.max() / (deficit.max() + 1 - 4 * WEIGHT)
    p = (1 - share) * p + share
    return np.sum(xlogy(data.counts, 1 - p) + BACKGROUND * p)
