"""The paper's claims: its Table 1, and the gain from keeping B2 out of the search."""

import jax
import numpy as np

import fbhf_jax as fbhf
from benchmarks import attempts, common, reference, report
from benchmarks.judge import Case, Judge
from fbhf_jax import experiment
from fbhf_jax.experiment._published import TABLE_1

# Each of our methods, and the paper's column that it repeats.
COLUMNS = {"adaptive": None, "four-operator-published": "Algorithm 1", "fbhf-published": "FBHF"}
CAP = 600  # iterations with the published constants


def _ours(n, r, realizations, seed):
    rows = experiment.run(n, r, realizations=realizations, seed=seed)
    published = [method for method, column in COLUMNS.items() if column]
    return rows + experiment.run(n, r, realizations=realizations, seed=seed, methods=published, max_iterations=CAP)


def _ipopt(n, r, optimum, flags):
    judge = Judge(Case("paper", {}), experiment.draw(n, r, seed=flags.seed, realization=0), (n,), optimum, optimum)
    a = attempts.supervised(attempts.peer_attempts, "Ipopt", judge, limit=flags.time_limit or 30)
    return (
        {"method": "Ipopt", "seconds each": report.number(a.seconds, a.outcome == "unfinished")}
        | {"iterations": a.iterations, "objective error": a.objective_error}
        | {"statuses": f"{a.outcome} {a.note}".strip()}
    )


def table1(flags, out):
    sizes, realizations = ([(60, 20)], 3) if flags.quick else (TABLE_1, 20)
    out.part(
        "Table 1",
        f"Means over {realizations} realizations, without compilation. The published constants stop on the paper's "
        f"rule (`SMALL_STEP`) or after {CAP} iterations (`ITERATION_LIMIT`), which then lowers their means. The "
        "objective error is the worst, against `adaptive`. Ipopt stands in for `fmincon`, on the first realization, "
        "and stops at its first iterate within 1e-5. The paper's figures are from another machine, and from data "
        "whose distributions it does not give.",
    )
    for n, r in sizes:
        results = common.isolated(_ours, n, r, realizations, flags.seed)
        optima, paper = np.array(results[0].objective), TABLE_1.get((n, r), {})
        lines = {
            COLUMNS[result.method]: {
                "method": f"`{result.method}`",
                "seconds each": result.solve_seconds / realizations,
                "iterations": np.mean(result.iterations),
                "B3 calls an iteration": sum(result.evaluations["B3"]) / sum(result.iterations),
                "objective error": np.max(np.abs(result.objective - optima) / optima),
                "statuses": report.tally(result.status),
            }
            for result in results
        }
        if out.has("Ipopt"):
            lines["fmincon"] = _ipopt(n, r, optima[0], flags)
        for column, line in lines.items():
            theirs = zip(("paper, seconds", "paper, iterations"), paper.get(column, ()), strict=False)
            out.row({"n": str(n), "r": str(r), **line, **dict(theirs)})


def search(flags, out):
    """The paper's problem as denoising with a tall M. ‖A‖ and ‖M‖ are so small that the constraints limit the step."""
    n, r = (30, 300) if flags.quick else (200, 4000)
    data, size = experiment.draw(n, r, seed=flags.seed), 0.2  # ‖A‖² and ‖M‖
    A, signal = size**0.5 * np.eye(n), np.random.default_rng(flags.seed).uniform(data.lower, data.upper)
    data = data._replace(A=A, z=A @ (signal + data.z), M=size * data.M / np.linalg.norm(data.M, 2))
    solve = jax.jit(lambda data, method: experiment.solve(data, method=method, beta=1 / size, norm_M=size))
    on_device = jax.device_put(data)
    out.part(f"Keeping B2 out of the search: n = {n}, r = {r}", "Both methods have ε = 0.2 and θ = 0.5.")
    for sigma in [0.9] if flags.quick else (0.5, 0.7, 0.9):
        # With ε = 0.2 both methods have ρ = 2, and θ is inside both of their bounds.
        for method in (fbhf.FourOperator, fbhf.FBHF):
            arguments = on_device, method(epsilon=0.2, sigma=sigma, theta=0.5)
            solution, seconds = common.timed(solve.lower(*arguments).compile(), *arguments)
            out.row(
                {"σ": sigma, "method": f"`{method.__name__}`", "seconds": seconds}
                | {"iterations": int(solution.iterations)}
                | {f"{name} calls": int(calls) for name, calls in solution.evaluations._asdict().items()}
                | {"objective": f"{reference.objective(data, np.asarray(solution.x)):.7g}"}
                | {"status": common.status(solution)}
            )


CASES = {part.__name__: part for part in (table1, search)}


def run(flags, out):
    for name in flags.cases:
        CASES[name](flags, out)
