"""The paper's problem: the default method over many seeds, and its speed against Clarabel and SCS.

    python benchmarks/paper_problem.py [--parts seeds peers] [--seed 0]

seeds: iterations, statuses and errors on both families, for the first realization of each of 20 seeds.
peers: times on normal data at equal accuracy. Each peer gets two formulations with the entropy constraints. Every
solver gets the loosest tolerance that passes the check. A peer's time is the solver's own, without CVXPY's.

Every answer is judged in NumPy, against PIQP's solution of the equivalent QP.
"""

import argparse
import collections
import itertools
import warnings
from typing import Any, NamedTuple

import common
import jax
import numpy as np
import reference

from fbhf_jax import Status, experiment

FORMULATIONS = ("residual", "gram")
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


def seeds(flags: argparse.Namespace) -> None:
    solve = jax.jit(experiment.solve)
    print(f"\nn = {flags.n}, r = {flags.r}, seeds {flags.seed} to {flags.seed + flags.count - 1}, default options")
    for family in ("normal", "planted"):
        iterations, statuses, errors = {}, collections.Counter(), []
        for seed in range(flags.seed, flags.seed + flags.count):
            instance = experiment.draw(flags.n, flags.r, family=family, seed=seed)
            solution = solve(instance)
            iterations[seed] = int(solution.iterations)
            statuses[Status(int(solution.status)).name] += 1
            errors.append(reference.judge(instance, solution.x, reference.minimizer(instance)))
        slowest = max(iterations, key=iterations.get)
        print(
            f"{family}: {dict(statuses)}; iterations: median {np.median(list(iterations.values())):.0f}, "
            f"worst {iterations[slowest]} (seed {slowest}); worst {reference.worst(errors)}",
            flush=True,
        )


class Attempt(NamedTuple):
    label: str
    tol: float
    seconds: float
    status: str
    errors: reference.Errors

    def line(self, accuracy: float) -> str:
        verdict = "passes" if self.errors.within(accuracy) else "FAILS"
        return f"{self.label:<20} tol {self.tol:.0e} {self.seconds:9.4f} s  {self.status}, {self.errors}: {verdict}"


def ours(instance: experiment.Instance, best: np.ndarray, accuracy: float) -> list[Attempt]:
    """The first call at the default tolerance, a warm one, and a warm one at the loosest tolerance that passes."""
    data = jax.block_until_ready(jax.device_put(instance))
    solve = jax.jit(lambda data, tol: experiment.solve(data, tol=tol))

    def attempt(label: str, tol: float, clock: Any) -> Attempt:
        solution, seconds = clock(solve, data, tol)
        errors = reference.judge(instance, solution.x, best)
        return Attempt(f"fbhf-jax, {label}", tol, seconds, Status(int(solution.status)).name, errors)

    attempts = [attempt("first call", 1e-6, common.timed), attempt("warm", 1e-6, common.warm)]
    ladder = [attempt("loosest", tol, common.warm) for tol in TOLERANCES]
    return [*attempts, next((a for a in ladder if a.errors.within(accuracy)), ladder[-1])]


def model(instance: experiment.Instance, formulation: str) -> tuple[Any, Any]:
    """The CVXPY problem and its variable. Forming AᵀA is not charged to the peer."""
    import cvxpy as cp

    A, M, z, r, lower, upper = instance
    x = cp.Variable(len(z))
    if formulation == "gram":
        fit = cp.quad_form(x, cp.psd_wrap(A.T @ A)) / 2 - (z @ A) @ x
    else:
        fit = cp.sum_squares(A @ x - z) / 2
    limits = [cp.rel_entr(x, reference.SCALE) - x <= r, x >= lower, x <= upper]
    return cp.Problem(cp.Minimize(fit + reference.ALPHA * cp.norm1(M @ x)), limits), x


def peer(
    solver: str, formulation: str, instance: experiment.Instance, best: np.ndarray, flags: argparse.Namespace
) -> list[Attempt]:
    """Tighten the tolerance until the answer passes or the time runs out."""
    import cvxpy as cp

    attempts = []
    for tol in TOLERANCES:
        problem, x = model(instance, formulation)
        settings = {
            "clarabel": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "time_limit": flags.time_limit},
            "scs": {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": flags.time_limit},
        }[solver]
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver.upper(), **settings)
        except cp.SolverError:
            print(f"  {solver}, {formulation}: solver error at tol {tol:.0e}", flush=True)
            continue
        errors = reference.Errors(np.inf, np.inf) if x.value is None else reference.judge(instance, x.value, best)
        seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
        attempts.append(Attempt(f"{solver}, {formulation}", tol, seconds, problem.status, errors))
        print(f"  {attempts[-1].line(flags.accuracy)}", flush=True)
        if errors.within(flags.accuracy) or seconds >= flags.time_limit:
            break
    return attempts


def peers(flags: argparse.Namespace) -> None:
    instance = experiment.draw(flags.n, flags.r, seed=flags.seed)
    best = reference.minimizer(instance)
    print(f"\nnormal, n = {flags.n}, r = {flags.r}, seed {flags.seed}; both errors must be within {flags.accuracy:g}")
    own = common.isolated(ours, instance, best, flags.accuracy)
    lines = [attempt.line(flags.accuracy) for attempt in own]
    for solver, formulation in itertools.product(("clarabel", "scs"), FORMULATIONS):
        if not common.available("cvxpy", solver):
            continue
        if not (attempts := peer(solver, formulation, instance, best, flags)):
            lines.append(f"{solver}, {formulation} returned no answer")
            continue
        ratios = ", ".join(f"{attempts[-1].seconds / a.seconds:.3g} × {a.label}" for a in own)
        lines += [attempts[-1].line(flags.accuracy), f"{'':<20} {ratios}"]
    print("", *lines, sep="\n")


def main() -> None:
    parts = {"seeds": seeds, "peers": peers}
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--n", type=int, default=600, help="variables and constraints")
    parser.add_argument("--r", type=int, default=200, help="rows of M")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=20, help="the number of seeds")
    parser.add_argument("--accuracy", type=float, default=1e-5, help="bound on the objective error and the violation")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve by a peer")
    flags = parser.parse_args()
    common.describe("piqp", "cvxpy", "clarabel", "scs")
    if not common.available("piqp"):
        raise SystemExit("No answer can be judged without PIQP.")
    for name in flags.parts:
        parts[name](flags)


if __name__ == "__main__":
    main()
