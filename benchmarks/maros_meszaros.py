"""Convex QPs of Maros and Mészáros (1999), or others in their format, beside Clarabel, and MPAX if it is named.

The folder holds .mat files from qpsolvers/maros_meszaros_qpbenchmark, and optimal.csv with their name and optimum.
Each states: minimise xᵀPx/2 + qᵀx + r subject to l ≤ Ax ≤ u, where the last n rows of A are the identity.

Whatever its status, an answer counts as solved if its objective is within 1e-4·max(1, |optimum|) and its violation is
below 1e-5·(1 + ‖Ax‖∞). A false claim is an answer that its solver calls optimal and that fails this check. The solvers
get the same tolerance, but Clarabel keeps its own. fbhf-jax has an iteration limit and the peers a time limit. Times
leave out compilation and planning.
"""

import functools
import signal
import warnings
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.stats import gmean

import fbhf_jax as fbhf
from benchmarks import common, report
from fbhf_jax import linear, prox

CASES = functools.partial(common.optima, suffix=".mat")
TOL, MAX_ITERATIONS = 1e-6, 50_000


class Program(NamedTuple):
    P: sp.csc_matrix
    q: np.ndarray
    r: float
    A: sp.csr_matrix
    lower: np.ndarray
    upper: np.ndarray

    def rows(self, which: slice) -> tuple[sp.csr_matrix, np.ndarray, np.ndarray]:
        return self.A[which], self.lower[which], self.upper[which]


class Answer(NamedTuple):
    x: np.ndarray | None
    status: str
    claimed: bool  # whether the solver calls it optimal
    iterations: int | None
    seconds: float


def load(path: Path) -> Program:
    data = scipy.io.loadmat(path)
    q, r, lower, upper = (data[name].astype(float).ravel() for name in "qrlu")
    lower, upper = np.where(lower < -9e19, -np.inf, lower), np.where(upper > 9e19, np.inf, upper)
    return Program(sp.csc_matrix(data["P"], dtype=float), q, r[0], sp.csr_matrix(data["A"], dtype=float), lower, upper)


def judge(qp: Program, x: np.ndarray | None, optimum: float) -> tuple[float, float]:
    """The relative objective error and the relative violation."""
    if x is None or not np.all(np.isfinite(x)):
        return np.inf, np.inf
    value, Ax = x @ (qp.P @ x) / 2 + qp.q @ x + qp.r, qp.A @ x
    violation = max(np.max(qp.lower - Ax), np.max(Ax - qp.upper), 0)
    return abs(value - optimum) / max(1, abs(optimum)), violation / (1 + np.abs(Ax).max())


def one_sided(A: sp.csr_matrix, lower: np.ndarray, upper: np.ndarray) -> tuple:
    """E, b, G and h such that the rows read Ex = b and Gx ≤ h."""
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    return A[equal], upper[equal], sp.vstack([A[above], -A[below]]), np.concatenate([upper[above], -lower[below]])


def run_fbhf(qp: Program, limit: float) -> Answer:
    n = len(qp.q)
    (M, *limits), (_, *bounds) = qp.rows(slice(-n)), qp.rows(slice(-n, None))

    P, terms = linear.Operator(qp.P), {"f": prox.Box(*bounds), "g": prox.Box(*limits), "M": linear.Operator(M)}

    def solve():
        options = {"tol": TOL, "max_iterations": MAX_ITERATIONS}
        with warnings.catch_warnings(action="ignore", category=fbhf.ConvergenceWarning):
            return fbhf.minimize(np.zeros(n), h=lambda x: x @ (P @ x) / 2 + qp.q @ x + qp.r, **terms, **options)

    solution, seconds = common.warm(solve, repeats=1)
    status = common.status(solution)
    return Answer(np.asarray(solution.x), status, bool(solution.success), int(solution.iterations), seconds)


def run_clarabel(qp: Program, limit: float) -> Answer:
    import clarabel

    (E, b, G, h), settings = one_sided(qp.A, qp.lower, qp.upper), clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(h))]
    data = sp.triu(qp.P, format="csc"), qp.q, sp.vstack([E, G], format="csc"), np.append(b, h)
    result = clarabel.DefaultSolver(*data, cones, settings).solve()
    solved = result.status == clarabel.SolverStatus.Solved
    return Answer(np.array(result.x), str(result.status), solved, result.iterations, result.solve_time)


def run_mpax(qp: Program, limit: float) -> Answer:
    import mpax
    from jax.experimental.sparse import BCOO
    from mpax.utils import TerminationStatus

    n = len(qp.q)
    (E, b, G, h), (_, lower, upper) = one_sided(*qp.rows(slice(-n))), qp.rows(slice(-n, None))
    P, E, G = map(BCOO.from_scipy_sparse, (qp.P, E, -G))
    solver = mpax.raPDHG(eps_abs=TOL, eps_rel=TOL)
    data = jax.device_put((P, qp.q, E, b, G, -h, lower, upper))
    compiled = jax.jit(lambda *data: solver.optimize(mpax.create_qp(*data))).lower(*data).compile()
    # MPAX has no time limit of its own, so an alarm ends this process, and no answer comes back.
    signal.setitimer(signal.ITIMER_REAL, limit)
    result, seconds = common.timed(compiled, *data)
    signal.setitimer(signal.ITIMER_REAL, 0)
    status = TerminationStatus(int(result.termination_status)).name
    return Answer(np.asarray(result.primal_solution), status, status == "OPTIMAL", int(result.iteration_count), seconds)


SOLVERS = {"fbhf-jax": run_fbhf, "Clarabel": run_clarabel, "MPAX": run_mpax}


def attempt(solver: str, qp: Program, limit: float) -> Answer:
    """One solve in its own process, so that a crash or a time limit costs only that answer."""
    try:
        return common.isolated(SOLVERS[solver], qp, limit)
    except BrokenProcessPool:
        return Answer(None, "time limit or crash" if solver == "MPAX" else "crash", False, None, np.nan)
    except Exception as error:
        return Answer(None, f"{type(error).__name__}: {error}".splitlines()[0], False, None, np.nan)


def run(flags, out):
    optima, limit = CASES(flags.data), flags.time_limit or 20
    peers = ["Clarabel"] if flags.peers is None else ["Clarabel", "MPAX"]
    verdicts = {solver: [] for solver in ("fbhf-jax", *filter(out.has, peers))}
    seconds = {solver: [] for solver in verdicts}
    out.part("Each problem", f"The tolerance is {TOL:g}. We get {MAX_ITERATIONS:,} iterations, and peers {limit:g} s.")
    for name in flags.cases:
        qp = load(flags.data / f"{name}.mat")
        for solver in verdicts:
            answer = attempt(solver, qp, limit)
            error, violation = judge(qp, answer.x, float(optima[name]))
            verdict = "solved" if error <= 1e-4 and violation < 1e-5 else "false" if answer.claimed else "unsolved"
            verdicts[solver].append(verdict)
            seconds[solver].append(answer.seconds)
            out.row(
                {"problem": name, "solver": solver, "verdict": verdict, "status": answer.status}
                | {
                    "iterations": answer.iterations,
                    "seconds": report.number(answer.seconds, answer.status == "MaxTime"),
                }
                | {"objective error": error, "violation": violation}
            )
    out.part("In all")
    for solver, own in verdicts.items():
        ratios = np.divide(seconds["fbhf-jax"], seconds[solver])
        beside = {"ours over its, geometric mean": gmean(ratios), "at worst": max(ratios)}
        out.row({"solver": solver, "verdicts": report.tally(own)} | (beside if solver == "Clarabel" else {}))
    if "false" in verdicts["fbhf-jax"]:
        out.fail()
