"""The JSON file of results."""

import contextlib
import dataclasses
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from fbhf_jax.experiment._published import TABLE_1
from fbhf_jax.experiment._runner import TOLERANCE, Row


def check_writable(path: Path) -> None:
    """Raise `OSError` if `save` could not write here. A file that is already there is left as it is."""
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    with _draft(path.resolve()):
        pass


def save(path: Path, rows: list[Row], complete: bool) -> None:
    """Replace the file in one step, so that it is never seen half written."""
    record = {"jax": jax.__version__, "tol": TOLERANCE, "complete": complete, "rows": list(map(_entry, rows))}
    target = path.resolve()
    with _draft(target) as draft:
        draft.write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", encoding="utf-8")
        draft.replace(target)


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    draft.touch()
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _entry(row: Row) -> dict[str, Any]:
    entry = dataclasses.asdict(row)
    for name in ("objective", "violation", "residual"):  # JSON has no NaN or infinity
        entry[name] = [value if math.isfinite(value) else None for value in entry[name]]
    entry["paper"] = {solver: figures._asdict() for solver, figures in TABLE_1.get((row.n, row.r), {}).items()}
    return entry
