"""A matrix-free problem with n variables and n nonlinear constraints.

Minimise ‖x − b‖²/2 + w‖Dx‖₁ subject to xᵢ² + xᵢ₊₁² ≤ 1, for a noisy wave b and cyclic differences D.

steps: a step beside the bare four-operator step.
cold: one plain call in a fresh process, judged in NumPy, beside Clarabel's own time at a tenth of the size.
memory: XLA's scratch space under `jit` with `newton_size=0`, in vectors of n float64 numbers.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import bare, common
from fbhf_jax import prox

WEIGHT, TOL, MAX_ITERATIONS = 0.1, 1e-6, 2000


def draw(n, seed):
    return np.sin(np.arange(n) / 20) + 0.3 * np.random.default_rng(seed).standard_normal(n)


def M(x):
    return jnp.roll(x, -1) - x


def e(x):
    return x**2 + jnp.roll(x, -1) ** 2 - 1


def solver(b):
    terms = {"g": prox.L1(WEIGHT), "M": M, "h": lambda x: jnp.sum((x - b) ** 2) / 2, "e": e}
    return functools.partial(fbhf.minimize, jnp.zeros_like(b), **terms)


def bare_step(b, z, tau=0.09, sigma=0.4):
    """With the test of its search."""

    def terms(x, u, v):
        values, pull_back = jax.vjp(e, x)
        return jnp.roll(u, 1) - u, M(x), pull_back(v)[0], values

    x, u, v = z
    pull, image, push, values = terms(*z)
    y = x - tau * (x - b + pull + push)
    p, q = jnp.clip(u + sigma * image, -WEIGHT, WEIGHT), jnp.maximum(v + sigma * values, 0)
    changes = list(map(jnp.subtract, terms(y, p, q), (pull, image, push, values)))
    rise, run = ([jnp.vdot(d, d) for d in ds] for ds in (changes[2:], (y - x, p - u, q - v)))
    accepted = tau * rise[0] + sigma * rise[1] <= run[0] / tau + (run[1] + run[2]) / sigma
    p, q = jnp.clip(p + sigma * changes[1], -WEIGHT, WEIGHT), jnp.maximum(q + sigma * changes[3], 0)
    return jax.tree.map(functools.partial(jnp.where, accepted), (y - tau * (changes[0] + changes[2]), p, q), z)


def judge(b, x, u, v):
    """The relative duality gap and the violation. The Lagrangian is a diagonal quadratic in x."""
    primal = np.sum((x - b) ** 2) / 2 + WEIGHT * np.abs(np.roll(x, -1) - x).sum()
    u, v = np.clip(u, -WEIGHT, WEIGHT), np.maximum(v, 0)
    dual = np.sum(b**2 - (b + u - np.roll(u, 1)) ** 2 / (1 + 2 * (v + np.roll(v, 1)))) / 2 - v.sum()
    return abs(primal - dual) / max(1, abs(primal)), max(np.max(x**2 + np.roll(x, -1) ** 2 - 1), 0)


def first_call(n, seed):
    b = draw(n, seed)
    solution, seconds = common.timed(lambda: solver(b)(tol=TOL, max_iterations=MAX_ITERATIONS))
    peak = common.peak_rss()
    gap, violation = judge(b, *map(np.asarray, (solution.x, solution.u, solution.v)))
    return (
        {"solver": "fbhf-jax", "n": n, "status": common.status(solution), "seconds": seconds}
        | {"steps": int(solution.iterations), "factorisations": int(solution.factorizations)}
        | {"duality gap": gap, "violation": violation, "GB": peak / 1e9}
    )


def clarabel(n, seed):
    import cvxpy as cp

    x = cp.Variable(n)
    after = cp.hstack([x[1:], x[:1]])
    cost = cp.sum_squares(x - draw(n, seed)) / 2 + WEIGHT * cp.norm1(after - x)
    problem = cp.Problem(cp.Minimize(cost), [cp.SOC(np.ones(n), cp.vstack([x, after]))])
    problem.solve("CLARABEL", tol_gap_abs=TOL, tol_gap_rel=TOL, tol_feas=TOL)
    return {"solver": "Clarabel", "n": n, "status": problem.status, "seconds": problem.solver_stats.solve_time}


def steps(n, seed, out):
    b = jnp.asarray(draw(n, seed))
    bare.compare(functools.partial(bare_step, b), (jnp.zeros(n),) * 3, solver(b), (100, 400), out)


def cold(n, seed, out):
    out.part("A first call")
    for size in (n // 10, n):
        out.row(ours := common.isolated(first_call, size, seed))
    if out.has("Clarabel"):
        out.row(theirs := common.isolated(clarabel, n // 10, seed))
        out.note(f"Our larger solve takes {ours['seconds'] / theirs['seconds'] / 10:.2f} times ten of Clarabel's.")


def memory(n, seed, out):
    def solve(b, tol, limit):
        return solver(b)(method=fbhf.Adaptive(newton_size=0), tol=tol, max_iterations=limit)

    out.part("Scratch memory under `jit`, with `newton_size=0`")
    scratch = common.temporary_bytes(common.compiled(solve, draw(n, seed), TOL, MAX_ITERATIONS)[0])
    out.row({"n": n, "MB": scratch / 1e6, "vectors": scratch / (8 * n)})


CASES = {part.__name__: part for part in (steps, cold, memory)}


def run(flags, out):
    for name in flags.cases:
        CASES[name](20_000 if flags.quick else 10**6, flags.seed, out)
