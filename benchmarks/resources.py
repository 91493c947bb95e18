"""Two ways to exhaust a machine: a process that solves many shapes, and a sparse LP whose factor is hopeless.

Memory and its maps are read from /proc, so this needs Linux.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import fbhf_jax as fbhf
from benchmarks import common
from fbhf_jax import prox


def shapes(flags, out):
    """The sizes are alike, since XLA cuts a much larger program into more kernels, each with its maps."""
    random = np.random.default_rng(flags.seed)
    out.part("Many shapes in one process")
    total = flags.count or (3 if flags.quick else 150)
    for count in range(1, total + 1):
        b = random.standard_normal(300 + count)
        terms = {"h": lambda x, b: jnp.sum((x - b) ** 2), "f": prox.L1(), "args": (b,)}
        solution = fbhf.minimize(0 * b, **terms, method=fbhf.FourOperator())
        assert solution.success
        if count % 10 == 0 or count == total:
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            out.row({"shapes": count, "memory maps": maps, "peak GB": common.peak_rss() / 1e9})


def lp(flags, out):
    """Minimise cᵀx over x ≥ 0 with Ax = b, for a random A with twice as many columns as rows."""
    random, m = np.random.default_rng(flags.seed), 2000 if flags.quick else 100_000
    n, rows = 2 * m, np.repeat(np.arange(m), 6)
    A = sp.csr_array((random.standard_normal(rows.size), (rows, random.integers(n, size=rows.size))), (m, n))
    b, c = A @ random.random(n), random.random(n)
    terms = {"h": lambda x: c @ x, "f": prox.NonNegative(), "g": prox.Equal(b), "M": A}
    solution, seconds = common.timed(lambda: fbhf.minimize(np.zeros(n), **terms, time_limit=flags.time_limit or 8.0))
    out.part("A sparse LP whose factor is hopeless", solution.message)
    out.row({"rows": m, "status": common.status(solution), "seconds": seconds, "peak GB": common.peak_rss() / 1e9})


# The LP comes first, so that the shapes do not count in its memory.
CASES = {part.__name__: part for part in (lp, shapes)}
QUICK = CASES


def run(flags, out):
    for name in flags.cases:
        common.reset_peak_rss()
        CASES[name](flags, out)
