"""Semidefinite programs as users of CVXPY write them, beside SCS and Clarabel.

    python benchmarks/semidefinite.py [NAME ...] [--seed 0] [--seconds 20]

`cones` compares the first calls with 2 and with 60 small matrix inequalities. Each solver has a process of its own.
Times include CVXPY's work, but a warm one has the problem translated already. A peer that is stopped shows as "over".
"""

import time
import warnings

import common
import cvxpy as cp
import numpy as np

import fbhf_jax.cvxpy  # noqa: F401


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
_TOO_LARGE_FOR_CLARABEL = {"cut", "pencil"}  # its matrix for a cone of order n has n⁴/4 entries


def timed_solves(name: str, seed: int, calls: int, options: dict, *sizes: int) -> tuple[str, float, list[float]]:
    warnings.simplefilter("ignore")
    problem, times = PROBLEMS[name](np.random.default_rng(seed), *sizes), []
    for _ in range(calls):
        start = time.perf_counter()
        try:
            problem.solve(warm_start=False, **options)
        except cp.SolverError:
            return "failed", np.nan, [np.inf] * calls
        times.append(time.perf_counter() - start)
    return problem.status, problem.value, times


def compare(name: str, seed: int, seconds: float) -> None:
    status, value, (first, *later) = common.isolated(timed_solves, name, seed, 3, {"method": "fbhf"})
    print(f"{name:10} {status} {value:.8g}: first call {first:.1f} s, warm {min(later):.3f} s")
    peers = {"SCS": {"eps": 1e-6, "time_limit_secs": seconds}, "CLARABEL": {"time_limit": seconds}}
    for peer, options in peers.items():
        if peer == "CLARABEL" and name in _TOO_LARGE_FOR_CLARABEL:
            continue
        status, value, [taken] = common.isolated(timed_solves, name, seed, 1, {"solver": peer, **options})
        over = "over " * (taken >= seconds)
        print(f"  {peer:8} {status} {value:.8g}: {over}{taken:.2f} s, {over}{taken / min(later):.1f}× ours", flush=True)


def compare_first_calls(seed: int) -> None:
    few, many = (common.isolated(timed_solves, "lyapunov", seed, 1, {"method": "fbhf"}, count) for count in (1, 59))
    [few_seconds], [many_seconds] = few[2], many[2]
    print(f"cones      2: {few[0]} in {few_seconds:.1f} s; 60: {many[0]} in {many_seconds:.1f} s", end="; ")
    print(f"ratio {many_seconds / few_seconds:.2f}", flush=True)


def main() -> None:
    reader = common.parser(__doc__)
    reader.add_argument("names", nargs="*", default=["cones", *PROBLEMS], help=f"of cones, {', '.join(PROBLEMS)}")
    reader.add_argument("--seed", type=int, default=0)
    reader.add_argument("--seconds", type=float, default=20, help="for each peer")
    flags = reader.parse_args()
    common.describe("cvxpy", "scs", "clarabel")
    for name in flags.names:
        if name == "cones":
            compare_first_calls(flags.seed)
        else:
            compare(name, flags.seed, flags.seconds)


if __name__ == "__main__":
    main()
