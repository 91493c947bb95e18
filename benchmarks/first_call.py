"""How long the first call takes, in fresh processes with no compilation cache.

Each time runs from the call to the finished answer. That of `fbhf-jax experiment` runs from its start to its exit.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import common
from fbhf_jax import experiment, prox


def disc():
    def solve(c):
        return fbhf.minimize(jnp.zeros(2), h=lambda x: jnp.sum((x - c) ** 2), e=lambda x: x @ x - 1)

    return solve, np.array([3.0, 4.0])


def lasso():
    def solve(data):
        A, b = data
        return fbhf.minimize(jnp.zeros(600), f=prox.L1(7.0), h=lambda x: jnp.sum((A @ x - b) ** 2) / 2)

    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 600))
    return solve, (A, A @ (rng.standard_normal(600) * (rng.random(600) < 0.05)) + rng.standard_normal(200))


def paper():
    return experiment.solve, experiment.draw(600, 200)


def isotonic():
    def solve(y):
        return fbhf.minimize(jnp.zeros(200), g=prox.NonNegative(), M=jnp.diff, h=lambda x: jnp.sum((x - y) ** 2) / 2)

    return solve, np.linspace(0, 1, 200) + 0.3 * np.random.default_rng(0).standard_normal(200)


PROBLEMS = {problem.__name__: problem for problem in (disc, lasso, paper, isotonic)}
CASES = [*PROBLEMS, "experiment"]


def first_call(name: str, jit: bool) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    solve, data = PROBLEMS[name]()
    solution, seconds = common.timed(jax.jit(solve) if jit else solve, jax.block_until_ready(jax.device_put(data)))
    if not solution.success:
        raise RuntimeError(solution.message)
    return seconds


def in_a_fresh_process(checkout: Path, name: str, jit: bool) -> float:
    if name != "experiment":
        with common.checkout(checkout):
            return common.isolated(first_call, name, jit)
    command, settings = [sys.executable, "-m", "fbhf_jax", name], {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return common.timed(lambda: subprocess.check_output(command, cwd=checkout, env=os.environ | settings))[1]


def run(flags, out):
    checkouts = [Path(__file__).parents[1], *filter(None, [flags.beside])]
    repeats = flags.count or (1 if flags.quick else 2)
    out.part("The first call", f"Each time is the least of {repeats}.")
    for name in flags.cases:
        for jit in (False, True) if name in PROBLEMS else (False,):
            runs = [[in_a_fresh_process(path, name, jit) for path in checkouts] for _ in range(repeats)]
            ours, *other = np.min(runs, axis=0)
            where = "from start to exit" if name == "experiment" else "under `jit`" if jit else "outside `jit`"
            beside = {"the other checkout, s": other[0], "ours over its": ours / other[0]} if other else {}
            out.row({"problem": name, "call": where, "seconds": ours} | beside)
