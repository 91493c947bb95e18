"""The printed table, a line at a time."""

import collections

import numpy as np

from fbhf_jax.experiment._published import TABLE_1
from fbhf_jax.experiment._runner import Row

_COLUMNS = {
    "compile s": 9,
    "solve s": 8,
    "each s": 7,
    "iterations": 10,
    "worst": 6,
    "B1": 6,
    "B2": 6,
    "B3": 7,
    "objective": 14,
    "violation": 9,
}

_LEGEND = """\
'solve s' is for the whole batch, and 'each s' is that per realization. Iterations, the calls of B1, B2 and B3,
and the objective are means. 'worst' is the most iterations, and 'violation' the largest."""
_SMALL_STEP = "SMALL_STEP: the paper's stopping rule was met, but the optimality residual is above the tolerance."
_PAPER = "The paper's figures are from another machine, and from data whose distributions it does not give."


def heading(n: int, r: int) -> str:
    """The column names, and the paper's figures if it has this size."""
    lines = [f"n = {n}, r = {r}", _line("method", {name: name for name in _COLUMNS}, "status")]
    for solver, (seconds, iterations) in TABLE_1.get((n, r), {}).items():
        lines.append(_line(f"paper: {solver}", {"each s": f"{seconds:.2f}", "iterations": str(iterations)}))
    return "\n".join(lines)


def line(row: Row) -> str:
    cells = {
        "compile s": f"{row.compile_seconds:.1f}",
        "solve s": f"{row.solve_seconds:.2f}",
        "each s": f"{row.solve_seconds / len(row.status):.3f}",
        "iterations": f"{np.mean(row.iterations):.0f}",
        "worst": str(max(row.iterations)),
        **{operator: f"{np.mean(calls):.0f}" for operator, calls in row.evaluations.items()},
        "objective": f"{np.mean(row.objective):.8g}",
        "violation": f"{np.max(row.violation):.1e}",
    }
    counts = collections.Counter(row.status).most_common()
    return _line(row.method, cells, ", ".join(f"{count} {status}" for status, count in counts))


def legend(rows: list[Row]) -> str:
    """What a reader needs in order to read these rows."""
    notes = [_LEGEND]
    if any("SMALL_STEP" in row.status for row in rows):
        notes.append(_SMALL_STEP)
    if any((row.n, row.r) in TABLE_1 for row in rows):
        notes.append(_PAPER)
    return "\n".join(notes)


def _line(label: str, cells: dict[str, str], status: str = "") -> str:
    columns = " ".join(cells.get(name, "").rjust(width) for name, width in _COLUMNS.items())
    return f"{label:<23} {columns}  {status}".rstrip()
