"""Batches of dense QPs as a layer: the solve and its gradient in every input, beside Moreau and qpax.

    python benchmarks/layer.py [--float32] [--seed 0]

Each member minimises xᵀPx/2 + qᵀx subject to Gx ≤ b, with n variables and n rows. Every layer runs under `jit`,
and ours and qpax under a plain `vmap`. Moreau is the measure of a warm call and of the gradient, and qpax that of
a first call.
"""

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import fbhf_jax as fbhf

SIZES = (4096, 4), (1024, 10), (128, 50), (32, 200)  # members, and n


def draw(count, n, seed):
    rng = np.random.default_rng(seed)
    root, G = rng.standard_normal((2, count, n, n)) / np.sqrt(n)
    data = root @ root.mT + 0.01 * np.eye(n), G, rng.standard_normal((count, n)), 0.3 * rng.random((count, n))
    return jax.device_put(data), rng.standard_normal(n)


@jax.vmap
def ours(P, G, q, b):
    return fbhf.minimize(jnp.zeros_like(q), h=lambda x: x @ P @ x / 2 + q @ x, g=fbhf.prox.Box(upper=b), M=G).x


def theirs(n):
    import moreau
    import moreau.jax

    dense = n * np.arange(n + 1), np.tile(np.arange(n), n)
    solver = moreau.jax.Solver(n, n, *dense, *dense, moreau.Cones(num_nonneg_cones=n))
    return lambda P, G, q, b: solver.solve(P.reshape(len(q), -1), G.reshape(len(q), -1), q, b).x


@jax.vmap
def in_plain_jax(P, G, q, b):
    import qpax

    return qpax.solve_qp_primal(P, q, G[:0], b[:0], G, b)


def measure(layer, data, target):
    """The gradient in q, and the seconds of the first call and of a warm one."""
    slope = jax.jit(jax.grad(lambda data: jnp.sum((layer(*data) - target) ** 2)))
    first, (gradient, seconds) = common.timed(slope, data)[1], common.warm(slope, data)
    return np.asarray(gradient[2]), first, seconds


def main():
    seed = common.read_precision_and_seed(__doc__)
    common.describe("moreau", "qpax")
    ratios = []
    for count, n in SIZES if common.available("moreau", "qpax") else ():
        found, moreau, qpax = (measure(layer, *draw(count, n, seed)) for layer in (ours, theirs(n), in_plain_jax))
        apart = np.quantile(np.abs(found[0] - moreau[0]).max(axis=1) / (1e-3 + np.abs(moreau[0]).max(axis=1)), 0.9)
        ratios.append((found[2] / moreau[2], found[1] / qpax[1]))
        print(
            f"{count} × {n}: warm {found[2]:.3f} s, {ratios[-1][0]:.2f} times Moreau's; first {found[1]:.1f} s, "
            f"{ratios[-1][1]:.1f} times qpax's; nine gradients in ten within {apart:.0e}, "
            f"{np.isnan(found[0]).any(axis=1).sum()} NaN",
            flush=True,
        )
    if ratios:
        print("Geometric means: {:.2f} times Moreau's, and {:.1f} times qpax's".format(*scipy.stats.gmean(ratios)))


if __name__ == "__main__":
    main()
