"""Semidefinite programs as users of CVXPY write them, beside SCS and Clarabel.

`cones` compares the first calls with 2 and with 60 small matrix inequalities. Each solver has a process of its own.
Times include CVXPY's work, but a warm one has the problem translated already.
"""

import warnings

import cvxpy as cp
import numpy as np

import fbhf_jax.cvxpy  # noqa: F401
from benchmarks import common, report


def lyapunov(rng: np.random.Generator, count: int = 20, n: int = 6) -> cp.Problem:
    """A common Lyapunov function for perturbations of one stable system."""
    P, identity = cp.Variable((n, n), symmetric=True), np.eye(n)
    nominal = np.triu(rng.standard_normal((n, n)), 1) - identity
    systems = [nominal + rng.standard_normal((n, n)) / 20 for _ in range(count)]
    return cp.Problem(cp.Minimize(cp.trace(P)), [P >> identity] + [A.T @ P + P @ A << -identity for A in systems])


def _partition(rng: np.random.Generator, n: int, degree: float) -> tuple[cp.Variable, cp.Expression]:
    """The relaxed matrix of sides of a random graph, and the number of edges between the sides."""
    X, edges = cp.Variable((n, n), PSD=True), np.triu(rng.random((n, n)) < degree / n, 1)
    return X, cp.sum(cp.multiply(edges, 1 - X)) / 2


def cut(rng: np.random.Generator) -> cp.Problem:
    X, crossing = _partition(rng, 400, 6)
    return cp.Problem(cp.Maximize(crossing), [cp.diag(X) == 1])


def bisection(rng: np.random.Generator) -> cp.Problem:
    """It has no interior point."""
    X, crossing = _partition(rng, 120, 8)
    return cp.Problem(cp.Minimize(crossing), [cp.diag(X) == 1, cp.sum(X) == 0])


def gain(rng: np.random.Generator, n: int = 30) -> cp.Problem:
    """The bounded real lemma, for a system with little damping."""
    turn, B, C = (rng.standard_normal(shape) for shape in [(n, n), (n, 2), (2, n)])
    A, P, bound = turn - turn.T - np.eye(n) / 10, cp.Variable((n, n), symmetric=True), cp.Variable()
    matrix = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -bound * np.eye(2)]])
    return cp.Problem(cp.Minimize(bound), [matrix << 0])


def pencil(rng: np.random.Generator, n: int = 150, count: int = 60) -> cp.Problem:
    """The combination of dense matrices whose largest eigenvalue is least."""
    matrices, weights, top = rng.standard_normal((count + 1, n, n)), cp.Variable(count), cp.Variable()
    first, *rest = (matrices + matrices.mT).reshape(count + 1, -1)
    combined = cp.reshape(first + weights @ np.array(rest), (n, n), order="C")
    return cp.Problem(cp.Minimize(top), [combined << top * np.eye(n)])


PROBLEMS = {problem.__name__: problem for problem in (lyapunov, cut, bisection, gain, pencil)}
CASES = [*PROBLEMS, "cones"]
_LABELS = {
    "lyapunov": "Lyapunov function, 21 cones",
    "cut": "Largest cut, order 400",
    "bisection": "Bisection, order 120",
    "gain": "H-infinity norm, order 32",
    "pencil": "Dense pencil, order 150",
}
_TOO_LARGE_FOR_CLARABEL = {"cut", "pencil"}  # its matrix for a cone of order n has n⁴/4 entries


def timed_solves(name: str, seed: int, calls: int, options: dict, *sizes: int) -> tuple[str, float, list[float]]:
    warnings.simplefilter("ignore")
    problem, times = PROBLEMS[name](np.random.default_rng(seed), *sizes), []
    for _ in range(calls):
        try:
            times.append(common.timed(lambda: problem.solve(warm_start=False, **options))[1])
        except cp.SolverError:
            return "failed", np.nan, [np.inf] * calls
    return problem.status, problem.value, times


def compare(name, flags, out):
    status, value, (first, *later) = common.isolated(timed_solves, name, flags.seed, 3, {"method": "fbhf"})
    limit, warm, leads = flags.time_limit or 20, min(later), []
    row = {"problem": name, "solver": "fbhf-jax", "status": status, "value": f"{value:.8g}"}
    out.row(row | {"first call, s": first, "seconds": warm})
    peers = {"SCS": {"eps": 1e-6, "time_limit_secs": limit}}
    peers |= {} if name in _TOO_LARGE_FOR_CLARABEL else {"Clarabel": {"time_limit": limit}}
    for peer in filter(out.has, peers):
        ending, value, [taken] = common.isolated(timed_solves, name, flags.seed, 1, {"solver": peer} | peers[peer])
        row |= {"solver": peer, "status": ending, "value": f"{value:.8g}"}
        if ending != "failed":
            leads.append((taken / warm, stopped := taken >= limit, peer))
            out.row(row | {"seconds": report.number(taken, stopped), "over ours": report.number(taken / warm, stopped)})
        else:
            out.row(row)
    if leads and status == cp.OPTIMAL:
        lead, stopped, peer = min(leads)
        out.ratio("semidefinite", _LABELS[name], peer, lead, stopped)


def compare_first_calls(seed, out):
    out.part("The first call, against the number of cones")
    times = []
    for cones in (2, 60):
        status, _, [seconds] = common.isolated(timed_solves, "lyapunov", seed, 1, {"method": "fbhf"}, cones - 1)
        times.append(seconds)
        out.row({"cones": cones, "status": status, "first call, s": seconds, "over that with 2": seconds / times[0]})


def run(flags, out):
    if flags.cases != ["cones"]:
        out.part("Semidefinite programs in CVXPY")
    for name in flags.cases:
        if name == "cones":
            compare_first_calls(flags.seed, out)
        else:
            compare(name, flags, out)
