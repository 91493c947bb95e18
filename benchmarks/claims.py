"""The paper's claims: its Table 1, the gain from keeping B2 out of the search, and our default over many seeds."""

import collections

import jax
import numpy as np

import fbhf_jax as fbhf
from benchmarks import common, comparison, reference, report
from benchmarks.cases import CASES
from benchmarks.judge import Judge
from fbhf_jax import experiment
from fbhf_jax.experiment._published import TABLE_1

# Each of our methods, and the paper's column that it repeats.
COLUMNS = {"adaptive": None, "four-operator-published": "Algorithm 1", "fbhf-published": "FBHF"}


def _statuses(names):
    return ", ".join(f"{count} {name}" for name, count in collections.Counter(names).most_common())


def _run(n, r, realizations, seed, cap):
    rows = experiment.run(n, r, realizations=realizations, seed=seed)
    published = [method for method, column in COLUMNS.items() if column]
    return rows + experiment.run(n, r, realizations=realizations, seed=seed, methods=published, max_iterations=cap)


def _ipopt(n, r, optima, flags):
    """Its attempts on the first realizations, for as long as another is likely to fit in the budget."""
    results = []
    for k, optimum in enumerate(optima):
        judge = Judge(CASES["normal"], experiment.draw(n, r, seed=flags.seed, realization=k), (n,), optimum, optimum)
        results.append(comparison.peer("Ipopt", judge, flags.time_limit or 30))
        if results[-1].outcome != "passed" or sum(a.seconds for a in results) + results[-1].seconds > flags.budget:
            break
    return results


def _ipopt_row(results):
    row = {"method": "Ipopt", "statuses": _statuses(f"{a.outcome} {a.note}".strip() for a in results)}
    if any(a.outcome in ("failed", "skipped") for a in results):
        return row
    seconds = np.mean([a.seconds for a in results])
    if results[-1].outcome == "unfinished":
        return row | {"seconds each": f"> {report.number(seconds)}"}
    iterations, error = np.mean([a.iterations for a in results]), max(a.objective_error for a in results)
    return row | {"seconds each": seconds, "iterations": iterations, "objective error": error}


def table1(flags):
    """Yield the result so far after each size."""
    sizes, realizations, rows = [(60, 20)] if flags.quick else TABLE_1, 3 if flags.quick else 20, []
    note = (
        f"Means over {realizations} realizations, without compilation. The published constants stop on the paper's "
        f"rule (`SMALL_STEP`) or after {flags.cap} iterations (`ITERATION_LIMIT`), which then lowers their means. The "
        "objective error is the worst, against `adaptive`. Ipopt stands in for `fmincon`, on as many realizations as "
        "it has statuses, and stops at its first iterate within 1e-5. The paper's figures are from another machine, "
        "and from data whose distributions it does not give."
    )
    for n, r in sizes:
        results = common.isolated(_run, n, r, realizations, flags.seed, flags.cap)
        optima, paper = np.array(results[0].objective), TABLE_1.get((n, r), {})
        lines = {
            COLUMNS[result.method]: {
                "method": f"`{result.method}`",
                "seconds each": result.solve_seconds / realizations,
                "iterations": np.mean(result.iterations),
                "B3 calls an iteration": sum(result.evaluations["B3"]) / sum(result.iterations),
                "objective error": np.max(np.abs(result.objective - optima) / optima),
                "statuses": _statuses(result.status),
            }
            for result in results
        }
        if "Ipopt" in flags.peers:
            lines["fmincon"] = _ipopt_row(_ipopt(n, r, optima, flags))
        for column, line in lines.items():
            theirs = zip(("paper, seconds", "paper, iterations"), paper.get(column, ()), strict=False)
            rows.append({"n": str(n), "r": str(r), **line, **dict(theirs)})
        yield report.part("Table 1", rows, note)


def search(flags):
    """The paper's problem as denoising with a tall M. ‖A‖ and ‖M‖ are so small that the constraints limit the step."""
    n, r = (30, 300) if flags.quick else (200, 4000)
    data, size = experiment.draw(n, r, seed=flags.seed), 0.2  # ‖A‖² and ‖M‖
    A, signal = size**0.5 * np.eye(n), np.random.default_rng(flags.seed).uniform(data.lower, data.upper)
    data = data._replace(A=A, z=A @ (signal + data.z), M=size * data.M / np.linalg.norm(data.M, 2))
    solve = jax.jit(lambda data, method: experiment.solve(data, method=method, beta=1 / size, norm_M=size))
    on_device, rows, ratios = jax.device_put(data), [], []
    for sigma in (0.5, 0.7, 0.9):
        # With ε = 0.2 both methods have ρ = 2, and θ is inside both of their bounds.
        for method in (fbhf.FourOperator, fbhf.FBHF):
            arguments = on_device, method(epsilon=0.2, sigma=sigma, theta=0.5)
            solution, seconds = common.timed(solve.lower(*arguments).compile(), *arguments)
            rows.append(
                {"σ": sigma, "method": f"`{method.__name__}`", "seconds": seconds}
                | {"iterations": int(solution.iterations)}
                | {f"{name} calls": int(calls) for name, calls in solution.evaluations._asdict().items()}
                | {"objective": f"{reference.objective(data, np.asarray(solution.x)):.7g}"}
                | {"status": fbhf.Status(int(solution.status)).name}
            )
        ratios.append(f"{rows[-1]['seconds'] / rows[-2]['seconds']:.2f}×")
    note = f"Both methods have ε = 0.2 and θ = 0.5. `FBHF` takes {', '.join(ratios)} the time of `FourOperator`."
    return report.part(f"Keeping B2 out of the search: n = {n}, r = {r}", rows, note)


def seeds(flags):
    case, rows = CASES["normal"], []
    size, chosen = case.quick if flags.quick else case.full, range(flags.seed, flags.seed + (5 if flags.quick else 20))
    solve = jax.jit(experiment.solve)
    for family in ("normal", "planted"):
        iterations, statuses, errors = {}, [], []
        for seed in chosen:
            data = experiment.draw(**size, family=family, seed=seed)
            solution = solve(data)
            x, u, v = map(np.asarray, (solution.x, solution.u, solution.v))
            bound = case.module.lower_bound(data, x, u, v)
            errors.append(Judge(case, data, x.shape, bound, bound).errors(x))
            iterations[seed] = int(solution.iterations)
            statuses.append(fbhf.Status(int(solution.status)).name)
        slowest, worst = max(iterations, key=iterations.get), reference.worst(errors)
        rows.append(
            {"data": family, "statuses": _statuses(statuses), "median iterations": np.median([*iterations.values()])}
            | {"worst": iterations[slowest], "its seed": str(slowest)}
            | {"worst duality gap": worst.objective, "worst violation": worst.violation}
        )
    note = "At the default options. The gap is relative, and bounds the objective error."
    return report.part(f"Seeds {chosen[0]} to {chosen[-1]}: n = {size['n']}, r = {size['r']}", rows, note)
