"""Problems of SDPLIB, stated in CVXPY in both usual forms, beside CSDP.

The folder holds files NAME.dat-s, and optimal.csv with the columns `name` and `optimum`. CSDP is the program `csdp`
of Debian's coinor-csdp, which needs libopenblas0 to be at its best. Each problem runs in a process of its own.
"""

import functools
import re
import subprocess
import warnings
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.stats import gmean

import fbhf_jax.cvxpy  # noqa: F401
from benchmarks import common, report

CASES = functools.partial(common.optima, suffix=".dat-s")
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


def solve(path: Path, form: str, seconds: float) -> Outcome:
    warnings.simplefilter("ignore")
    problem, times = FORMS[form](*read(path)), list[float]()
    while len(times) < 2 or (len(times) < 4 and times[-1] < 1):
        try:
            times.append(common.timed(lambda: problem.solve(method="fbhf", time_limit=seconds, warm_start=False))[1])
        except cp.SolverError:
            return Outcome("failed", np.nan, 0, np.nan, np.inf, common.peak_rss() / 1e6)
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
    call = functools.partial(subprocess.run, ["csdp", path], capture_output=True, check=False)
    return min(common.timed(call)[1] for _ in range(2))


def run(flags, out):
    optima, paths = CASES(flags.data), {name: flags.data / f"{name}.dat-s" for name in flags.cases}
    peers = {name: csdp_seconds(path) for name, path in paths.items() if out.has("CSDP")}
    for form in ["inequality"] if flags.quick else FORMS:
        out.part(f"SDPLIB, with a matrix {form}")
        verdicts, ratios = [], []
        for name, path in paths.items():
            found, peer = common.isolated(solve, path, form, flags.time_limit or 60), peers.get(name)
            verdicts.append(verdict(found, optima[name], form))
            ratios += [found.warm / peer] if peer and peer > _TIMED else []
            out.row(
                {"problem": name, "verdict": verdicts[-1], "status": found.status, "value": f"{found.value:.8g}"}
                | {"factorisations": found.factorizations, "first call, s": found.first, "warm, s": found.warm}
                | {"CSDP, s": peer, "ours over CSDP's": peer and found.warm / peer, "MB": found.memory}
            )
        out.note(f"Verdicts: {report.tally(verdicts)}.")
        if "false" in verdicts:
            out.fail()
        if ratios:
            out.note(f"Geometric mean of our time over CSDP's, where that is above {_TIMED} s: {gmean(ratios):.2f}.")
            out.ratio("semidefinite", f"SDPLIB, {form} form, mean of {len(ratios)}", "CSDP", 1 / gmean(ratios))
