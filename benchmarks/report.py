"""The record of a run, as JSON and as Markdown."""

import json
import math

PROTOCOL = """\
Times are warm. Every answer is judged in NumPy by its relative objective error and its violation. A solver with a
tolerance in its row has the loosest that passes, and one without is stopped at its first iterate that passes. Peers are
not charged for CVXPY's work, for compiling, or for forming AᵀA and operator norms. PIQP, MPAX and PyProximal get the
paper's problem as the equivalent QP, so they do not count as general solvers. ">" marks a peer that ran out of time."""


def part(title, rows, note="", targets=(), **raw):
    """One part's result: a table with a dict for each row, and any raw figures."""
    return {"title": title, "rows": list(rows), "note": note, "targets": list(targets), **raw}


def target(case, goal, measured, met):
    verdict = "undecided" if met is None else "met" if met else "missed"
    return {"case": case, "target": goal, "measured": measured, "verdict": verdict}


def number(value):
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"


def table(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([number(row.get(column)) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def section(result):
    return f"\n### {result['title']}\n\n{table(result['rows'])}\n\n{result['note']}".rstrip()


def targets(record):
    rows = [row for result in record["parts"].values() for row in result["targets"]]
    caveat = "The targets are for the full sizes, so a quick run says little about them." * record["quick"]
    return section(part("Targets", rows, caveat)) if rows else ""


def save(path, record):
    """Replace the file in one step, so that an interrupted run leaves it readable."""
    draft = path.with_name(f".{path.name}.tmp")
    draft.write_text(json.dumps(_finite(record), indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    draft.replace(path)


def load(paths):
    """The records as one. Where several hold the same part, the last counts."""
    records = [json.loads(path.read_text(encoding="utf-8")) for path in paths]
    if len({(record["machine"], record["quick"], record["seed"]) for record in records}) > 1:
        raise ValueError("they differ in machine, versions, mode or seed")
    return records[-1] | {"parts": {name: result for record in records for name, result in record["parts"].items()}}


def _finite(value):
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
