"""Controllers inside JAX, beside Clarabel: a safety filter over many environments, and a closed loop under `scan`.

The filter finds the nearest input in a box that meets five rows. Some members have none, and in a second batch a
quarter miss by 0.002. The closed loop damps six masses over 30 ticks of horizon, with limits on each force and on their
power. It starts each tick from the last plan, as it is or shifted.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

import fbhf_jax as fbhf
from benchmarks import common
from fbhf_jax import prox

MISS = 0.002
MASSES, HORIZON = 6, 30
STATE_LIMIT, FORCE_LIMIT, POWER = 6.0, 0.5, 0.4
OVER = "ours over Clarabel's"
CASES = ("filter", "narrow-filter", "loop", "shifted-loop")
QUICK = ["filter"]


@jax.jit
@jax.vmap
def safe_input(G, b, wish):
    terms = {"f": prox.Box(-1, 1), "g": prox.Box(upper=b), "M": G, "h": lambda u: jnp.sum((u - wish) ** 2) / 2}
    return fbhf.minimize(jnp.zeros_like(wish), **terms)


def least_violation(G, b):
    """The least t for which a point of the box has Gu ≤ b + t."""
    bounds = [(-1, 1), (-1, 1), (None, None)]
    return scipy.optimize.linprog([0, 0, 1], np.c_[G, -np.ones(len(G))], b, bounds=bounds).fun


def safety_filter(rng, members, narrow):
    import clarabel

    G, b = 3 * rng.standard_normal((members, 5, 2)), rng.uniform(-0.6, 3.4, (members, 5))
    wish = 2 * rng.standard_normal((members, 2))
    for k in rng.choice(members, narrow, replace=False):
        b[k] += least_violation(G[k], b[k]) - MISS
    solutions, seconds = common.warm(safe_input, *jax.device_put((G, b, wish)))

    settings, identity, cones = clarabel.DefaultSettings(), sp.eye(2, format="csc"), [clarabel.NonnegativeConeT(9)]
    settings.verbose = False
    rows = [sp.csc_matrix(np.r_[own, np.eye(2), -np.eye(2)]) for own in G]
    problems = list(zip(wish, rows, np.c_[b, np.ones((members, 4))], strict=True))
    began = time.perf_counter()
    peers = [clarabel.DefaultSolver(identity, -w, A, c, cones, settings).solve() for w, A, c in problems]
    beside, feasible = time.perf_counter() - began, np.array([str(peer.status) == "Solved" for peer in peers])
    near = np.abs(solutions.x - np.array([peer.x for peer in peers])).max(axis=1) < 1e-2
    # Clarabel now and then gives up, and then only the status can be judged.
    for k in np.flatnonzero([str(peer.status) not in ("Solved", "PrimalInfeasible") for peer in peers]):
        feasible[k], near[k] = least_violation(G[k], b[k]) <= 0, True
    agree = np.where(feasible, solutions.success & near, solutions.status == fbhf.Status.INFEASIBLE)
    return {
        "ms": 1e3 * seconds,
        OVER: seconds / beside,
        "failures": np.sum(~agree),
        "infeasible": np.sum(~feasible),
    } | {"most factorisations": solutions.factorizations.max()}


def dynamics():
    """A and B of a chain of masses, of which every second is pushed."""
    zero, identity = np.zeros((MASSES, MASSES)), np.eye(MASSES)
    stiffness = scipy.linalg.toeplitz(np.r_[-2, 1, np.zeros(MASSES - 2)])
    rates = np.block([[zero, identity, zero[:, ::2]], [stiffness, zero, identity[:, ::2]]])
    step = scipy.linalg.expm(0.3 * np.pad(rates, ((0, MASSES // 2), (0, 0))))[: 2 * MASSES]
    return step[:, : 2 * MASSES], step[:, 2 * MASSES :]


def plan(A, B, state, earlier=None):
    n, m = B.shape
    limits = np.repeat([STATE_LIMIT, FORCE_LIMIT], [n, m])
    return fbhf.minimize(
        jnp.zeros((HORIZON, n + m)),
        f=prox.Box(-limits, limits),
        g=prox.Equal(jnp.pad((A @ state)[None], ((0, HORIZON - 1), (0, 0)))),
        M=lambda z: z[:, :n] - z[:, n:] @ B.T - jnp.pad(z[:-1, :n] @ A.T, ((1, 0), (0, 0))),
        h=lambda z: jnp.sum(z * z),
        e=lambda z: jnp.sum(z[:, n:] ** 2, axis=1) - POWER,
        warm_start=earlier,
    )


def clarabels_loop(A, B, states):
    """Its first force from each state, and the seconds that it reports."""
    import cvxpy as cp

    path, forces, now = cp.Variable((HORIZON + 1, len(A))), cp.Variable((HORIZON, B.shape[1])), cp.Parameter(len(A))
    limits = [path[1:] <= STATE_LIMIT, path[1:] >= -STATE_LIMIT, forces <= FORCE_LIMIT, forces >= -FORCE_LIMIT]
    rules = [path[0] == now, path[1:] == path[:-1] @ A.T + forces @ B.T, cp.norm(forces, axis=1) <= POWER**0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(path[1:]) + cp.sum_squares(forces)), limits + rules)
    found, seconds = [], 0.0
    for state in np.asarray(states, float):
        now.value = state
        problem.solve("CLARABEL", canon_backend="SCIPY")
        found, seconds = [*found, forces.value[0]], seconds + problem.solver_stats.solve_time
    return np.array(found), seconds


def closed_loop(rng, ticks, shifted):
    A, B = dynamics()
    solve, gusts = functools.partial(plan, A, B), 0.15 * rng.standard_normal((ticks, len(A)))

    def tick(carry, gust):
        state, solution = carry[0], solve(*carry)
        force, record = solution.x[0, len(A) :], (solution.success, solution.factorizations)
        if shifted:
            parts = {name: getattr(solution, name) for name in "xuv"}
            solution = solution.replace(**jax.tree.map(lambda part: jnp.concatenate([part[1:], part[-1:]]), parts))
        return (A @ state + B @ force + gust, solution), (state, force, *record)

    start = jnp.asarray(rng.standard_normal(len(A)))
    run = jax.jit(lambda *carry: jax.lax.scan(tick, carry, gusts)[1])
    (states, forces, solved, factorizations), seconds = common.warm(run, start, solve(start), repeats=3)
    expected, beside = clarabels_loop(A, B, states)
    return {"ms": 1e3 * seconds / ticks, OVER: seconds / beside, "failures": np.sum(~solved)} | {
        "mean factorisations": factorizations.mean(),
        "forces within": np.abs(forces - expected).max(),
    }


def run(flags, out):
    members, narrow, ticks = (256, 60, 10) if flags.quick else (4096, 1000, 100)
    work = {
        "filter": (f"{members:,} safety filters", safety_filter, members, 0),
        "narrow-filter": (f"The same, {narrow:,} barely infeasible", safety_filter, members, narrow),
        "loop": ("A tick of a closed loop", closed_loop, ticks, False),
        "shifted-loop": ("The same, from a shifted plan", closed_loop, ticks, True),
    }
    out.part("Controllers under `jit`", "A failure is a filter that disagrees with Clarabel, or an unsolved tick.")
    for name in flags.cases:
        label, measure, *arguments = work[name]
        out.row(row := {"work": name} | measure(np.random.default_rng(flags.seed), *arguments))
        if name != "narrow-filter" and not row["failures"]:
            out.ratio("control", label, "Clarabel", 1 / row[OVER])
