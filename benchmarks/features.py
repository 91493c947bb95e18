"""The lasso on features that are not centred or not independent, with and without the metric's stiff directions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import common
from fbhf_jax import prox

CAP = 10_000  # iterations

# Each turns standard normal features into those of its kind.
KINDS = {
    "standard normal": lambda X, rng: X,
    "with mean 3": lambda X, rng: X + 3,
    "zeros and ones": lambda X, rng: 1.0 * (X > 0.5),
    "5 common factors": lambda X, rng: X + _factors(X, rng, np.ones(5)),
    "30 common factors": lambda X, rng: X + _factors(X, rng, np.ones(30)),
    "singular values like 1/k": lambda X, rng: _factors(X, rng, 1 / np.arange(1, len(X) + 1)),
}
CASES = dict(zip(("normal", "mean", "binary", "5-factors", "30-factors", "decaying"), KINDS, strict=True))
QUICK = CASES


def _factors(X, rng, sizes):
    return (rng.standard_normal((len(X), sizes.size)) * sizes) @ rng.standard_normal((sizes.size, X.shape[1]))


def draw(kind, samples, n, *, seed=0):
    """The features, the targets, and a weight of about the size of the noise in the gradient."""
    rng = np.random.default_rng(seed)
    X = KINDS[kind](rng.standard_normal((samples, n)), rng)
    y = X @ (rng.standard_normal(n) * (rng.random(n) < 0.05)) + rng.standard_normal(samples)
    return X, y, np.sqrt(samples) / 2


def solve(X, y, weight, **options):
    x0 = jnp.zeros(X.shape[1], X.dtype)
    return fbhf.minimize(x0, f=prox.L1(weight), h=lambda x: jnp.sum((X @ x - y) ** 2) / 2, **options)


def gap(X, y, weight, x):
    """The relative duality gap, which bounds the error of the objective."""
    residual = y - X @ x
    value = residual @ residual / 2 + weight * np.abs(x).sum()
    dual = residual * min(1, weight / np.abs(residual @ X).max())
    return 1 - dual @ (y - dual / 2) / value


def run(flags, out):
    size = (200, 400) if flags.quick else (1000, 2000)
    methods = {"default": fbhf.Adaptive(newton_size=0), "`rank=0`": fbhf.Adaptive(newton_size=0, rank=0)}
    example = draw("standard normal", *size)
    programs = {
        name: common.compiled(functools.partial(solve, method=method, max_iterations=CAP), *example)
        for name, method in methods.items()
    }
    note = f"Compiling takes {' and '.join(f'{seconds:.1f} s' for _, seconds in programs.values())}."
    out.part(f"The lasso on {size[0]} × {size[1]} features of several kinds", note)
    for kind in map(CASES.get, flags.cases):
        data = draw(kind, *size, seed=flags.seed)
        arguments = jax.block_until_ready(jax.device_put(data))
        for name, (program, _) in programs.items():
            solution, seconds = common.timed(program, *arguments)
            out.row(
                {"features": kind, "method": name, "status": common.status(solution)}
                | {"iterations": int(solution.iterations), "seconds": seconds}
                | {"duality gap": gap(*data, np.asarray(solution.x))}
            )
