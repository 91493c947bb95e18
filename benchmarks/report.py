"""The record of a run, as JSON and as Markdown: a machine, and a result for each benchmark that ran on it."""

import collections
import json
import math
import shutil
import sys
import time

import numpy as np

from benchmarks import common
from benchmarks.peers import NEEDS


class Result:
    """What one benchmark has found so far. Every addition is saved at once, so an interrupted run loses nothing."""

    def __init__(self, name, flags, path):
        self._flags, self._path, self._record, self._began = flags, path, read(path), time.perf_counter()
        settings = {"seed": flags.seed, "count": flags.count, "time limit": flags.time_limit}
        settings |= {"data": flags.data and flags.data.name, "checkout": flags.checkout and flags.checkout.name}
        words = [f"{key} {value}" for key, value in settings.items() if value is not None]
        words += [key for key in ("quick", "float32") if getattr(flags, key)]
        packages = sorted({package for needs in NEEDS.values() for package in needs})
        self._own = {"name": name, "settings": ", ".join(words), "cases": flags.cases, "finished": False}
        self._own |= {"versions": common.versions(*packages), "parts": [], "ratios": [], "skipped": [], "failed": False}
        self._record["results"].append(self._own)
        self._save()

    def part(self, title, note=""):
        """Begin a table."""
        self._own["parts"].append({"title": title, "rows": [], "notes": [note] if note else []})

    def row(self, row):
        self._own["parts"][-1]["rows"].append(row := _plain(row))
        progress = ", ".join(f"{column}: {number(value)}" for column, value in row.items() if number(value))
        print(f"[{self._own['name']}] {progress}", file=sys.stderr, flush=True)
        self._save()

    def note(self, text):
        self._own["parts"][-1]["notes"].append(text)
        self._save()

    def ratio(self, group, case, peer, warm, bound=False, first=None):
        """A row of the picture: the peer's time over our warm one, and over our first call. It may be a lower bound."""
        if 0 < warm < math.inf and not (self._flags.checkout or self._flags.float32):
            case += ", quick" * self._flags.quick
            row = {"group": group, "case": case, "peer": peer, "warm": warm, "bound": bound, "first": first}
            self._own["ratios"].append(_plain(row))
            self._save()

    def has(self, peer):
        """Whether this peer is wanted and installed. If it is only wanted, the result says how to install it."""
        if self._flags.peers is not None and peer not in self._flags.peers:
            return False
        cure = f"pip install {' '.join(absent)}" if (absent := common.missing(*NEEDS[peer])) else None
        if peer == "CSDP" and not shutil.which("csdp"):
            cure = "apt install coinor-csdp libopenblas0"
        if cure and (line := skipped(peer, cure)) not in self._own["skipped"]:
            self._own["skipped"].append(line)
        return not cure

    def fail(self):
        """Record that the solver claimed something that is not so, or failed a test."""
        self._own["failed"] = True

    def finish(self):
        self._own["finished"] = True
        self._save()

    def _save(self):
        self._own["seconds"] = time.perf_counter() - self._began
        save(self._path, self._record)


def skipped(name, cure):
    return f"Skipped {name}: run `{cure}` to include it."


def number(value, bound=False):
    """A figure for a table. One that is only a lower bound gets a mark."""
    if value is None or isinstance(value, str):
        return value or ""
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1e}" if 0 < abs(value) < 1e-3 else f"{value:.3g}"
    return f"> {text}" if bound else text


def tally(names):
    return ", ".join(f"{count} {name}" for name, count in collections.Counter(names).most_common())


def table(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [columns, ["---"] * len(columns), *([number(row.get(column)) for column in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def markdown(result):
    ending = f"{'Took' if result['finished'] else 'DID NOT FINISH, after'} {result['seconds']:.0f} s"
    blocks = [f"\n## {result['name']}: {result['settings']}", f"{ending}, with {result['versions']}."]
    for part in result["parts"]:
        blocks += [f"### {part['title']}", part["rows"] and table(part["rows"]), " ".join(part["notes"])]
    return "\n\n".join(filter(None, blocks + result["skipped"]))


def save(path, record):
    """Replace the file in one step, so that an interrupted run leaves it readable."""
    draft = path.with_name(f".{path.name}.tmp")
    draft.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    draft.replace(path)


def read(path):
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        return {"machine": record["machine"], "results": record["results"]}
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is not a file that --json wrote") from None


def merge(records):
    """The records as one. Where several hold the same run of a benchmark, the last counts."""
    if len(machines := {record["machine"] for record in records}) > 1:
        raise ValueError(f"these results are from different machines: {' and '.join(sorted(machines))}")
    results = [result for record in records for result in record["results"]]
    runs = {(one["name"], one["settings"], one["versions"], *one["cases"]): one for one in results}
    return {"machine": machines.pop(), "results": list(runs.values())}


def _plain(row):
    """JSON has no arrays, NaN or infinity."""
    values = {key: np.asarray(value).item() for key, value in row.items()}
    return {key: str(v) if isinstance(v, float) and not math.isfinite(v) else v for key, v in values.items()}
