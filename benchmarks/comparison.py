"""Warm solves under `jit`, beside general solvers and specialists, each at the loosest tolerance that passes."""

import functools
import math

import jax
import numpy as np

from benchmarks import attempts, common, report
from benchmarks.judge import Case, Judge
from benchmarks.peers import PEERS, Answer

_AS_QP = ("PIQP", "MPAX", "PyProximal")
_NONLINEAR = ("alpaqa", "SCS", "Ipopt", "Clarabel", "Moreau", "SciPy trust-constr", "PyProximal")

# The likeliest winner comes first, since its time bounds that of the other general solvers.
CASES = {
    "normal-large": Case("paper", {"n": 1200, "r": 400}, ("alpaqa", "Clarabel", "Moreau", "SCS", "Ipopt", *_AS_QP)),
    "planted": Case(
        "paper",
        {"n": 600, "r": 200, "family": "planted"},
        ("Ipopt", "alpaqa", "Clarabel", "Moreau", "SCS", "SciPy SLSQP", *_AS_QP),
    ),
    "qcqp": Case("qcqp", {"n": 800}, _NONLINEAR),
    "logistic": Case("logistic", {"samples": 5000, "n": 1000}, _NONLINEAR),
    "logistic-l1": Case("logistic_l1", {"samples": 5000, "n": 1000}, ("skglm",)),
    "deblurring": Case(
        "deblurring",
        {"side": 256},
        ("SciPy L-BFGS-B", "Clarabel", "SCS", "PyProximal"),
        accuracy=1e-4,
        time_limit=40,
        max_iterations=5000,
        reference_tol=1e-6,
    ),
}
QUICK = ["qcqp"]
_QUICK_SIZES = {"n": 120, "r": 40, "samples": 500, "side": 32}

DEFAULT_TOL = 1e-6
OURS, OURS_DEFAULT = "fbhf-jax", "fbhf-jax, default tolerance"
PATIENCE = 1.5  # once a general solver has passed, the limit of the others is this multiple of its time
LEAST_LIMIT = 0.5  # seconds


def ours(case, data):
    """The judge, our compile time, and our attempts at the loosest tolerance that passes and at the default."""

    def solve(data, tol):
        return case.module.solve(data, tol=tol, max_iterations=case.max_iterations)

    on_device = jax.block_until_ready(jax.device_put(data))
    program, compile_seconds = common.compiled(solve, on_device, 1.0)
    reference, seconds = common.timed(program, on_device, case.reference_tol)
    judge = Judge.from_solution(case, data, reference)
    # Where the reference solve is the long one at the default tolerance, it is not run twice.
    finished = {case.reference_tol: (reference, seconds)}

    @functools.cache
    def measure(tol):
        statuses = set()

        def run(tol, limit, watch):
            solution, seconds = finished.pop(tol, None) or common.timed(program, on_device, tol)
            statuses.add(common.status(solution))
            return Answer(np.asarray(solution.x), seconds, int(solution.iterations))

        result = attempts.attempt(run, judge, tol, math.inf)._replace(note=", ".join(sorted(statuses)))
        # However good its point is, a solve that ended otherwise has not reached this tolerance.
        return result if statuses == {"SOLVED"} else result._replace(outcome="unfinished")

    loosest = attempts.best(list(attempts.ladder(measure, attempts.TOLERANCES[0])))
    return judge._replace(data=None), compile_seconds, {OURS: loosest, OURS_DEFAULT: measure(DEFAULT_TOL)}


def ratio(rival, own):
    """The rival's time over ours, or None if it is unknown."""
    return rival.seconds / own.seconds if own.outcome == "passed" and rival.outcome != "failed" else None


def row(solver, a, own):
    stopped = a.outcome == "unfinished"
    return (
        {"solver": solver, "outcome": a.outcome, "seconds": report.number(a.seconds, stopped)}
        | {"over ours": report.number(ratio(a, own[OURS]), stopped)}
        | {"over our default": report.number(ratio(a, own[OURS_DEFAULT]), stopped)}
        | {"tolerance": a.tol, "iterations": a.iterations, "objective error": a.objective_error}
        | {"violation": a.violation, "note": a.note}
    )


def compare(name, case, flags, out):
    size = {key: _QUICK_SIZES.get(key, value) if flags.quick else value for key, value in case.size.items()}
    data = case.module.draw(**size, seed=flags.seed)
    judge, compile_seconds, own = common.isolated(ours, case, data)
    judge = judge._replace(data=data)
    out.part(
        f"{name}: {', '.join(f'{key} = {value}' for key, value in size.items() if key != 'family')}",
        f"fbhf-jax compiles in {compile_seconds:.1f} s, which its rows leave out. Both errors must be within "
        f"{case.accuracy:g}. A dual bound puts the reference value within {judge.gap():.0e} of the optimum"
        f"{'' if judge.gap() <= case.accuracy else ', WHICH DOES NOT CERTIFY THAT ACCURACY'}.",
    )
    for solver, result in own.items():
        out.row(row(solver, result, own))
    general_limit = limit = flags.time_limit or (2 if flags.quick else case.time_limit)
    for peer in filter(out.has, case.peers):
        general = PEERS[peer].general
        result = attempts.supervised(attempts.peer_attempts, peer, judge, limit=general_limit if general else limit)
        if general and result.outcome == "passed":
            general_limit = min(general_limit, max(LEAST_LIMIT, PATIENCE * result.seconds))
        out.row(row(peer, result, own))
        if (name, peer) == ("deblurring", "PyProximal") and (lead := ratio(result, own[OURS])):
            out.ratio("images", "Deblurring, to four digits", peer, lead, result.outcome == "unfinished")


def run(flags, out):
    for name in flags.cases:
        compare(name, CASES[name], flags, out)
