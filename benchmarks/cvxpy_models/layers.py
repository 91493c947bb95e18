"""A `Layer` beside cvxpylayers: the value and gradient of a loss over a batch of problems.

Ours is jitted, with `tol=1e-8`. cvxpylayers runs on diffcp, with Clarabel and with SCS at the same tolerance, and with
the dense solver for its derivative. "Apart" is the largest difference of two gradients, relative to their size. Our
gradient is also held against a central difference of our own solves, in one random direction.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

from benchmarks import common
from fbhf_jax.cvxpy import Layer

TOL, STEP = 1e-8, 1e-5
PEERS = {
    "Clarabel": {"solve_method": "Clarabel", "mode": "dense"},
    "SCS": {"solve_method": "SCS", "mode": "dense", "eps_abs": TOL, "eps_rel": TOL},
}


def qp(rng, batch, n):
    x, root, q, G, b = cp.Variable(n), cp.Parameter((n, n)), cp.Parameter(n), cp.Parameter((n, n)), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), [G @ x <= b])
    roots, rows = rng.standard_normal((2, batch, n, n)) / n**0.5
    values = roots / 2 + np.eye(n), rng.standard_normal((batch, n)), rows, 0.3 * rng.random((batch, n))
    return problem, [root, q, G, b], x, values


def socp(rng, batch, n):
    w, returns, root = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n))
    problem = cp.Problem(cp.Maximize(returns @ w), [cp.norm2(root @ w) <= 1.5 / n**0.5, cp.sum(w) == 1, w >= 0])
    values = rng.standard_normal((batch, n)), np.eye(n) + 0.3 * rng.standard_normal((batch, n, n)) / n**0.5
    return problem, [returns, root], w, values


def entropy(rng, batch, n):
    p, scores, features, means = cp.Variable(n), cp.Parameter(n), cp.Parameter((5, n)), cp.Parameter(5)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, features @ p == means])
    rows = rng.standard_normal((batch, 5, n))
    return problem, [scores, features, means], p, (rng.standard_normal((batch, n)), rows, rows.mean(axis=2))


CASES = {family.__name__: family for family in (qp, socp, entropy)}


def compare(family, batch, n, seed, peers):
    rng = np.random.default_rng(seed)
    problem, parameters, x, values = family(rng, batch, n)
    values, target = jax.device_put(values), rng.standard_normal(n)

    def with_gradient(layer, **options):
        return jax.value_and_grad(lambda values: jnp.sum((layer(*values, **options)[0] - target) ** 2))

    def flat(gradient):
        return np.concatenate([np.ravel(part) for part in gradient])

    ours = jax.jit(with_gradient(Layer(problem, parameters, [x]), tol=TOL))
    (_, gradient), first = common.timed(ours, values)
    seconds = common.warm(ours, values, repeats=3)[1]
    direction = [rng.standard_normal(value.shape) for value in values]
    ends = [ours(tuple(v + s * d for v, d in zip(values, direction, strict=True)))[0] for s in (STEP, -STEP)]
    error = abs((ends[0] - ends[1]) / (2 * STEP) / (flat(gradient) @ flat(direction)) - 1)
    row = {"problem": family.__name__, "first call, s": first, "warm, s": seconds, "from the difference": error}
    for name in peers:
        from cvxpylayers.jax import CvxpyLayer

        theirs = with_gradient(CvxpyLayer(problem, parameters, [x]), solver_args=PEERS[name])
        (_, expected), taken = common.warm(theirs, values, repeats=2)
        apart = np.abs(flat(gradient) - flat(expected)).max() / np.abs(flat(expected)).max()
        row |= {f"{name} over ours": taken / seconds, f"{name} apart": apart}
    return row


def run(flags, out):
    (batch, n), peers, leads = (4, 8) if flags.quick else (32, 30), PEERS if out.has("cvxpylayers") else (), []
    out.part(f"Batches of {batch} problems with {n} variables, beside cvxpylayers on each of its solvers")
    for name in flags.cases:
        out.row(row := compare(CASES[name], batch, n, flags.seed, peers))
        leads += [min(row[f"{peer} over ours"] for peer in peers)] if peers else []
    if leads:
        out.ratio("layers", f"CVXPY layers, mean of {len(leads)}", "cvxpylayers", gmean(leads))
