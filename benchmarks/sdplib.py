"""Problems of SDPLIB, stated in CVXPY in both usual forms, beside CSDP.

    python benchmarks/sdplib.py DIRECTORY [NAME ...] [--form inequality|variable] [--seconds 60]

The directory holds files NAME.dat-s, and optimal.csv with the columns `name` and `optimum`. CSDP is the program `csdp`
of Debian's coinor-csdp, which needs libopenblas0 to be at its best. Each problem runs in a process of its own.
"""

import csv
import re
import shutil
import statistics
import subprocess
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import common
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import fbhf_jax.cvxpy  # noqa: F401

_ACCURACY = 1e-4
_TIMED = 0.1  # CSDP's seconds, from which a problem counts in the mean


def read(path: Path) -> tuple[np.ndarray, list[tuple[int, sp.csr_array]]]:
    """The costs, and each block's order with a row for each of F₀, F₁, …. A diagonal block has a negative order."""
    lines = [re.sub(r"[,(){}]", " ", line).split() for line in path.read_text().splitlines() if line[:1] not in '"*']
    count, orders = int(lines[0][0]), [int(word) for word in lines[2][: int(lines[1][0])]]
    numbers = np.array([word for line in lines[3:] for word in line], float)
    entries, blocks = numbers[count:].reshape(-1, 5), []
    for number, n in enumerate(orders, 1):
        own = entries[entries[:, 1] == number]
        (k, i, j), values = own[:, [0, 2, 3]].T.astype(int) - [[0], [1], [1]], own[:, 4]
        if n < 0:
            blocks.append((n, sp.csr_array((values, (k, i)), (count + 1, -n))))
        else:
            places = np.r_[k, k[i != j]], np.r_[i * n + j, (j * n + i)[i != j]]
            blocks.append((n, sp.csr_array((np.r_[values, values[i != j]], places), (count + 1, n * n))))
    return numbers[:count], blocks


def inequality(costs: np.ndarray, blocks: list[tuple[int, sp.csr_array]]) -> cp.Problem:
    """Minimise ⟨c, x⟩ subject to Σ xᵢFᵢ ⪰ F₀."""
    x = cp.Variable(costs.size)
    slacks = [(n, F[1:].T @ x - F[:1].toarray().ravel()) for n, F in blocks]
    rules = [slack >= 0 if n < 0 else cp.reshape(slack, (n, n), order="C") >> 0 for n, slack in slacks]
    return cp.Problem(cp.Minimize(costs @ x), rules)


def variable(costs: np.ndarray, blocks: list[tuple[int, sp.csr_array]]) -> cp.Problem:
    """Its dual: maximise ⟨F₀, Y⟩ subject to ⟨Fᵢ, Y⟩ = cᵢ and Y ⪰ 0."""
    parts = [cp.Variable(-n, nonneg=True) if n < 0 else cp.Variable((n, n), PSD=True) for n, _ in blocks]
    pairs = [(F, cp.vec(Y, order="C")) for (_, F), Y in zip(blocks, parts, strict=True)]
    objective = sum(F[:1].toarray().ravel() @ y for F, y in pairs)
    return cp.Problem(cp.Maximize(objective), [sum(F[1:] @ y for F, y in pairs) == costs])


FORMS = {"inequality": inequality, "variable": variable}


class Outcome(NamedTuple):
    status: str
    value: float
    factorizations: int
    first: float
    warm: float
    memory: float


def run(path: Path, form: str, seconds: float) -> Outcome:
    warnings.simplefilter("ignore")
    problem, times = FORMS[form](*read(path)), list[float]()
    while len(times) < 2 or (len(times) < 4 and times[-1] < 1):
        start = time.perf_counter()
        try:
            problem.solve(method="fbhf", time_limit=seconds, warm_start=False)
        except cp.SolverError:
            return Outcome("failed", np.nan, 0, time.perf_counter() - start, np.inf, common.peak_rss() / 1e6)
        times.append(time.perf_counter() - start)
    count = int(problem.solver_stats.extra_stats.factorizations)
    return Outcome(problem.status, problem.value, count, times[0], min(times[1:]), common.peak_rss() / 1e6)


def verdict(outcome: Outcome, published: str, form: str) -> str:
    """ "right", "false" for a claim that is not so, or "none". An optimum counts to the digits that are published."""
    if "infeasible" in published:
        right = outcome.status == (cp.INFEASIBLE if ("primal" in published) == (form == "inequality") else cp.UNBOUNDED)
    else:
        near = abs(outcome.value - float(published)) <= _ACCURACY * max(1, abs(float(published)))
        right = near and outcome.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return "right" if right else "false" if outcome.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) else "none"


def csdp_seconds(path: Path) -> float:
    def once() -> float:
        start = time.perf_counter()
        subprocess.run(["csdp", path], capture_output=True, check=False)
        return time.perf_counter() - start

    return min(once(), once()) if shutil.which("csdp") else np.nan


def main() -> None:
    reader = common.parser(__doc__)
    reader.add_argument("directory", type=Path)
    reader.add_argument("names", nargs="*")
    reader.add_argument("--form", choices=FORMS)
    reader.add_argument("--seconds", type=float, default=60)
    flags = reader.parse_args()
    with (flags.directory / "optimal.csv").open() as table:
        optima = {row["name"]: row["optimum"] for row in csv.DictReader(table)}
    common.describe("cvxpy")
    paths = {name: flags.directory / f"{name}.dat-s" for name in flags.names or optima}
    peers = {name: csdp_seconds(path) for name, path in paths.items()}
    for form in [flags.form] if flags.form else FORMS:
        print(f"\n{form:10} {'':25} {'value':>14} steps   first    warm    CSDP   ratio     MB")
        verdicts, ratios = [], []
        for name, path in paths.items():
            found, peer = common.isolated(run, path, form, flags.seconds), peers[name]
            verdicts.append(verdict(found, optima[name], form))
            ratios += [found.warm / peer] * (peer > _TIMED)
            times = " ".join(f"{figure:7.2f}" for figure in (found.first, found.warm, peer, found.warm / peer))
            answer = f"{verdicts[-1]:6} {found.status:18} {found.value:14.8g} {found.factorizations:5}"
            print(f"{name:10} {answer} {times} {found.memory:6.0f}", flush=True)
        print(f"{verdicts.count('right')} of {len(verdicts)} right, and {verdicts.count('false')} false.")
        if ratios:
            print(f"Warm time over CSDP's, where that is above {_TIMED} s: {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
