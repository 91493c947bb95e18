"""The JSON file of results."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import jax

from fbhf_jax.experiment import _files
from fbhf_jax.experiment._published import TABLE_1
from fbhf_jax.experiment._runner import TOLERANCE, Row


def save(path: Path, rows: list[Row], complete: bool) -> None:
    record = {"jax": jax.__version__, "tol": TOLERANCE, "complete": complete, "rows": list(map(_entry, rows))}
    _files.replace(path, f"{json.dumps(record, indent=1, allow_nan=False)}\n".encode())


def _entry(row: Row) -> dict[str, Any]:
    entry = dataclasses.asdict(row)
    for name in ("objective", "violation", "residual"):  # JSON has no NaN or infinity
        entry[name] = [value if math.isfinite(value) else None for value in entry[name]]
    entry["paper"] = {solver: figures._asdict() for solver, figures in TABLE_1.get((row.n, row.r), {}).items()}
    return entry
