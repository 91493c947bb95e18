"""Large structured problems with default options, beside Clarabel.

An answer is right if its objective is within 1e-5 of the optimum, and its relative violation is below 1e-5.
Our warm time is that of a whole repeated call, outside `jit`. Clarabel's leaves out CVXPY's work.
"""

import cvxpy as cp
import jax
import numpy as np
from scipy.stats import gmean

import fbhf_jax as fbhf
from benchmarks import common
from benchmarks.structured import conic, textbook

SETS = {"Textbook": textbook.FAMILIES, "Conic": conic.FAMILIES}
CASES = [family.__name__ for families in SETS.values() for family in families]
QUICK = ["isotonic"]


def clarabel(cost, constraints):
    """The optimum, whether it is accurate, and the solver's own seconds: the lesser of two runs, if they are short."""
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    optimum, seconds = problem.solve("CLARABEL"), problem.solver_stats.solve_time
    if seconds < 1:
        problem.solve("CLARABEL", warm_start=False)
    return optimum, problem.status == cp.OPTIMAL, min(seconds, problem.solver_stats.solve_time)


def error_of(statement, x, optimum, accurate):
    """A feasible point may cost less than an optimum that Clarabel itself calls inaccurate."""
    leaves = list(map(np.asarray, jax.tree.leaves(x)))
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        return np.inf
    for variable, leaf in zip(jax.tree.leaves(statement.variables), leaves, strict=True):
        variable.value = leaf
    violation = max((np.max(constraint.violation()) for constraint in statement.constraints), default=0)
    size = max(1, *(np.abs(leaf).max() for leaf in leaves))
    excess = (statement.cost.value - optimum) / max(1, abs(optimum))
    return max(abs(excess) if accurate else excess, violation / size)


def compare(family, flags, out):
    """Add a row. Returns whether the problem was solved, and our warm time over Clarabel's."""
    statement = family(np.random.default_rng(flags.seed), flags.count or 1)
    optimum, accurate, theirs = clarabel(statement.cost, statement.constraints)

    def solve():
        return fbhf.minimize(statement.start, **statement.terms, max_iterations=20_000)

    common.reset_peak_rss()
    solution, first = common.timed(solve)
    ours = min(common.timed(solve)[1] for _ in range(1 + (first < 15)))
    status, error = common.status(solution), error_of(statement, solution.x, optimum, accurate)
    out.row(
        {"problem": family.__name__, "status": status, "error": error, "steps": solution.iterations}
        | {"factorisations": solution.factorizations, "first call, s": first, "warm, s": ours, "Clarabel, s": theirs}
        | {"ours over Clarabel's": ours / theirs, "GB": common.peak_rss() / 1e9}
    )
    solved = status == "SOLVED" and error < 1e-5
    if not solved and status in ("SOLVED", "INFEASIBLE", "UNBOUNDED", "ASSUMPTION_VIOLATED"):
        out.note(f"The status of {family.__name__} is FALSE.")
        out.fail()
    return solved, ours / theirs


def run(flags, out):
    for title, families in SETS.items():
        if not (chosen := {family.__name__: family for family in families if family.__name__ in flags.cases}):
            continue
        out.part(f"{title} problems")
        solved, ratios = zip(*(compare(family, flags, out) for family in chosen.values()), strict=True)
        out.note(f"{sum(solved)} of {len(solved)} solved. Our time over Clarabel's is {gmean(ratios):.2f} as a")
        out.note(f"geometric mean, and {max(ratios):.2f} at worst.")
        if list(chosen.values()) == textbook.FAMILIES and (flags.count or 1) == 1:
            leads = {name: 1 / ratio for name, ratio, right in zip(chosen, ratios, solved, strict=True) if right}
            out.ratio("structured", f"Geometric mean of {len(leads)}", "Clarabel", gmean(list(leads.values())))
            for label, name in (("Best", max(leads, key=leads.get)), ("Worst", min(leads, key=leads.get))):
                out.ratio("structured", f"{label}: {name.replace('_', ' ')}", "Clarabel", leads[name])
