"""Time against size for five families: a plain call with default options, first and warm, beside the general solvers.

Each solve has a fresh process. Peers are not charged for CVXPY or for forming AᵀA. They start from a tolerance of 1e-5
and tighten it until they pass, or else are stopped at their first iterate that passes. To pass, the relative objective
error and the violation must be within 1e-5, by a dual bound in NumPy, and we must also say SOLVED.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import fbhf_jax as fbhf
from benchmarks import attempts, common, report
from benchmarks.attempts import Attempt
from benchmarks.judge import Case, Judge

COLD, WARM = "first call", "warm"
_CONIC = ("Clarabel", "Moreau", "SCS")
PEERS = {"dense": ("alpaqa", "Ipopt", *_CONIC), "sparse": _CONIC}


class Sweep(NamedTuple):
    title: str
    kind: str
    unit: str  # what a size counts
    sizes: tuple[int, ...]
    arguments: Callable[[int], dict] = lambda n: {"n": n}  # of the family's `draw`

    def case(self, family, size):
        return Case(family, self.arguments(size), PEERS[self.kind], reference_tol=1e-8)


CASES = {
    "paper": Sweep("The paper's problem", "dense", "variables", (1200, 2400, 4800), lambda n: {"n": n, "r": n // 3}),
    "qcqp": Sweep("QCQP", "dense", "variables", (1000, 2000, 4000)),
    "logistic": Sweep(
        "Logistic regression", "dense", "features", (1000, 2000, 5000), lambda n: {"samples": 5 * n, "n": n}
    ),
    "trend": Sweep("Trend filtering", "sparse", "points", (10_000, 100_000, 300_000)),
    "control": Sweep("Optimal control", "sparse", "time steps", (100, 1000, 10_000), lambda n: {"steps": n}),
}


def ours(case, seed):
    """The judge without its data, and our first and second call."""
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", fbhf.ConvergenceWarning)
    data = case.module.draw(**case.size, seed=seed)

    def solve(tol=None):
        return case.module.solve(data, tol=tol, max_iterations=case.max_iterations)

    (solution, cold), (_, warm) = common.timed(solve), common.timed(solve)
    if (judge := Judge.from_solution(case, data, solution)).gap() > case.accuracy / 2:
        judge = Judge.from_solution(case, data, solve(case.reference_tol))
    right = judge.passes(np.asarray(solution.x)) and judge.gap() <= case.accuracy
    outcome = "unfinished" if not solution.success else "passed" if right else "failed"
    return judge._replace(data=None), {COLD: Attempt(outcome, cold), WARM: Attempt(outcome, warm)}


def until_passed(name, judge, limit, announce):
    for attempt in attempts.peer_attempts(name, judge, limit, announce):
        yield attempt
        if attempt.outcome == "passed":
            return


def best_peer(points, peers):
    """For each size, the least seconds of these peers, whether that is only a lower bound, and whose it is.

    `points` maps each size to its solvers' attempts. A peer that ran out of time keeps its bound at larger sizes.
    """
    bounds, result = [], []
    for solvers in points.values():
        tried = {name: solvers[name] for name in peers if name in solvers}
        bounds += [(a.seconds, True, name) for name, a in tried.items() if a.outcome == "unfinished"]
        times = [(a.seconds, False, name) for name, a in tried.items() if a.outcome == "passed"]
        result.append(min(times + bounds, default=(np.nan, True, "")))
    return result


def crossover(points, ours, peers):
    """The size from which we are shown to be faster than all these peers, or None. It is interpolated in logarithms."""
    own = [solvers[ours].seconds if solvers[ours].outcome == "passed" else np.nan for solvers in points.values()]
    leads = np.log([seconds for seconds, *_ in best_peer(points, peers)]) - np.log(own)
    sizes, [behind] = np.log(list(points)), np.nonzero(~(leads > 0))
    if not behind.size:
        return min(points)
    if (k := behind[-1]) == len(points) - 1:
        return None
    return round(np.exp(sizes[k + 1] if np.isnan(leads[k]) else np.interp(0, leads[k : k + 2], sizes[k : k + 2])))


def cell(attempt):
    return "failed" if attempt.outcome == "failed" else report.number(attempt.seconds, attempt.outcome == "unfinished")


def measure(family, sweep, flags, out):
    out.part(f"{sweep.title}, in seconds", "A peer that was stopped is not tried at larger sizes.")
    peers = running = list(filter(out.has, PEERS[sweep.kind]))
    points, limit = {}, flags.time_limit or (2 if flags.quick else 20)
    for size in [sweep.sizes[0] // 10] if flags.quick else sweep.sizes:
        case = sweep.case(family, size)
        judge, own = common.isolated(ours, case, flags.seed)
        judge = judge._replace(data=case.module.draw(**case.size, seed=flags.seed) if running else None)
        points[size] = own | {name: attempts.supervised(until_passed, name, judge, limit=limit) for name in running}
        running = [name for name in running if points[size][name].outcome != "unfinished"]
        seconds, bound, fastest = best_peer(points, peers)[-1]
        leads = {name: seconds / a.seconds for name, a in own.items() if a.outcome == "passed" and fastest}
        out.row(
            {sweep.unit: size}
            | {name: cell(attempt) for name, attempt in points[size].items()}
            | {f"fastest over our {name}": report.number(lead, bound) for name, lead in leads.items()}
        )
    for name in own if peers else ():
        start = crossover(points, name, peers)
        out.note(f"{name.capitalize()}: {f'ahead from {start:,}' if start else 'not shown ahead at the end'}.")
    if leads:
        label, rival = f"{sweep.title}, {size:,} {sweep.unit}", f"best of {len(peers)}" if bound else fastest
        out.ratio(sweep.kind, label, rival, leads[WARM], bound, leads[COLD])


def run(flags, out):
    for family in flags.cases:
        measure(family, CASES[family], flags, out)
