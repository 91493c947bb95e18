"""Batches of dense QPs as a layer: the solve and its gradient in every input, beside Moreau and qpax.

Each member minimises xᵀPx/2 + qᵀx subject to Gx ≤ b, with n variables and n rows. Every layer runs under `jit`,
and ours and qpax under a plain `vmap`. Moreau is the measure of a warm call and of the gradient, and qpax that of
a first call.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import fbhf_jax as fbhf
from benchmarks import common

CASES = {f"{count}x{n}": (count, n) for count, n in ((4096, 4), (1024, 10), (128, 50), (32, 200))}  # members, and n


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


def run(flags, out):
    out.part("Batches of dense QPs", "Nine gradients in ten are as near to Moreau's as the column says.")
    ratios = {}
    for count, n in map(CASES.get, flags.cases):
        data = draw(count := count // 16 if flags.quick else count, n, flags.seed)
        gradient, first, warm = measure(ours, *data)
        row = {"members": count, "n": n, "warm, s": warm, "first call, s": first}
        row["NaN gradients"] = np.isnan(gradient).any(axis=1).sum()
        if out.has("Moreau"):
            # Moreau works in float64, and would otherwise switch the whole process to it.
            with jax.enable_x64(True):
                expected, _, seconds = measure(theirs(n), *jax.tree.map(lambda part: part.astype(float), data))
            apart = np.abs(gradient - expected).max(axis=1) / (1e-3 + np.abs(expected).max(axis=1))
            row |= {"gradients within": np.quantile(apart, 0.9), "warm over Moreau's": warm / seconds}
        if out.has("qpax"):
            _, compiling, seconds = measure(in_plain_jax, *data)
            row |= {"warm over qpax's": warm / seconds, "first call over qpax's": first / compiling}
        out.row(row)
        ratios |= {column: [*ratios.get(column, []), row[column]] for column in row if " over " in column}
    for column, values in ratios.items():
        out.note(f"Geometric mean of {column}: {gmean(values):.2f}.")
    if values := ratios.get("warm over Moreau's"):
        out.ratio("layers", f"Batches of small QPs, mean of {len(values)}", "Moreau", 1 / gmean(values))
