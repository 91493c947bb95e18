"""`fbhf-jax experiment`: its flags, and the run that they ask for."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import jax

from fbhf_jax.experiment import _files, _picture, _record, _table
from fbhf_jax.experiment._problem import FAMILIES
from fbhf_jax.experiment._progress import Progress
from fbhf_jax.experiment._published import TABLE_1
from fbhf_jax.experiment._runner import DEFAULT_METHODS, METHODS, TOLERANCE, Row, default_rows, measure

_N = 600
_FULL_METHODS = ("adaptive", "four-operator-published", "fbhf-published")
_INTERRUPTED = 130  # as a shell reports Ctrl-C


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = "Draw the paper's random problems, and solve them in one batched float64 call per method."
    add, count = parser.add_argument, _integer(least=1)
    add("--n", type=count, help=f"variables and constraints (default: {_N})")
    add("--r", type=count, help="rows of M (default: n/3)")
    add("--full", action="store_true", help="run the nine sizes of the paper's Table 1")
    add("--realizations", type=count, default=20, metavar="COUNT", help="problems per size (default: %(default)s)")
    add(
        "--methods",
        type=_methods,
        nargs="+",
        metavar="NAME",
        help=f"any of {', '.join(METHODS)}, or all "
        f"(default: {' '.join(DEFAULT_METHODS)}; with --full: {' '.join(_FULL_METHODS)})",
    )
    add("--family", choices=FAMILIES, default="normal", help="how z is drawn (default: %(default)s)")
    add("--seed", type=_integer(least=0), default=0, help="selects the realizations (default: %(default)s)")
    add("--max-iterations", type=count, metavar="COUNT", help="limit for each solve (default: the solver's)")
    add("--json", type=Path, metavar="FILE", help="write every realization's results here, after each row")
    add("--plot", type=Path, metavar="FILE", help="draw the convergence here, after each row (.png, .pdf, .svg, ...)")
    add("--vmap", action="store_true", help="solve each batch with plain jax.vmap in place of fbhf_jax.batch")


def _integer(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}, not {text!r}")
        return int(text)

    return integer


def _methods(text: str) -> list[str]:
    names = list(METHODS) if text == "all" else text.split(",")
    for name in names:
        if name not in METHODS:
            raise argparse.ArgumentTypeError(f"unknown method {name!r}; choose from {', '.join(METHODS)}, or all")
    return names


def execute(flags: argparse.Namespace, refuse: Callable[[str], NoReturn]) -> int:
    """Run the experiment, and return the exit code. Ctrl-C ends the process."""
    if flags.full and (flags.n or flags.r):
        refuse("--full sets the sizes, so it cannot be combined with --n or --r")
    _check_outputs(flags, refuse)
    n = flags.n or _N
    sizes = list(TABLE_1) if flags.full else [(n, flags.r or default_rows(n))]
    groups = flags.methods or [_FULL_METHODS if flags.full else DEFAULT_METHODS]
    methods = list(dict.fromkeys(name for group in groups for name in group))

    rows: list[Row] = []
    try:
        drawn = _tabulate(flags, sizes, methods, rows)
    except KeyboardInterrupt:
        saved = f", which {flags.json} holds" if flags.json and rows else ""
        sys.stdout.flush()
        print(f"\nInterrupted after {len(rows)} of {len(sizes) * len(methods)} rows{saved}.", file=sys.stderr)
        sys.stderr.flush()
        # A running XLA program cannot be cancelled, and an ordinary exit would wait for it.
        os._exit(_INTERRUPTED)
    except MemoryError:
        print("The data do not fit in memory. Lower --n, --r or --realizations.", file=sys.stderr)
        return 1
    print(f"\n{_table.legend(rows)}")
    return 0 if drawn else 1


def _check_outputs(flags: argparse.Namespace, refuse: Callable[[str], NoReturn]) -> None:
    for flag, path in (("--json", flags.json), ("--plot", flags.plot)):
        try:
            if path is not None:
                _files.check_writable(path)
        except OSError as error:
            refuse(f"argument {flag}: cannot write {path}: {error.strerror or error}")
    if flags.plot is None:
        return
    if flags.json is not None and flags.json.resolve() == flags.plot.resolve():
        refuse("--json and --plot name the same file")
    try:
        _picture.check_format(flags.plot)
    except ValueError as error:
        refuse(f"argument --plot: {error}")


def _tabulate(flags: argparse.Namespace, sizes: list[tuple[int, int]], methods: list[str], rows: list[Row]) -> bool:
    """Print, save and draw each row as it is finished, and add it to `rows`. False if the picture lacks a row."""
    data = f"Family: {flags.family}. Seed: {flags.seed}. Realizations: {flags.realizations}."
    print(f"Device: {jax.devices()[0].device_kind}. JAX {jax.__version__}, float64, tolerance {TOLERANCE:g}.")
    print(f"{data} Batched by {'jax.vmap' if flags.vmap else 'fbhf_jax.batch'}.")
    total = len(sizes) * len(methods)
    progress = Progress(total)
    shared = flags.realizations, methods, flags.family, flags.seed, flags.max_iterations
    history = 0 if flags.plot is None else _picture.RECORDS
    panels: _picture.Panels = {}
    drawn = True
    for n, r in sizes:
        print(f"\n{_table.heading(n, r)}", flush=True)
        pending = measure(n, r, *shared, vmap=flags.vmap, history=history, announce=progress.announce)
        for name in methods:
            row, solutions = progress.next(pending)
            print(_table.line(row), flush=True)
            if flags.json is not None:
                _record.save(flags.json, [*rows, row], complete=len(rows) + 1 == total)
            rows.append(row)
            if flags.plot is not None:
                panels.setdefault((n, r), {})[name] = solutions
                drawn = _draw(flags.plot, panels, data)
    return drawn


def _draw(path: Path, panels: _picture.Panels, title: str) -> bool:
    """A file that cannot be written does not end the run. The next row tries again."""
    try:
        _picture.save(path, panels, title)
    except OSError as error:
        print(f"Cannot write {path}: {error.strerror or error}.", file=sys.stderr, flush=True)
        return False
    return True
