"""Run benchmarks of fbhf-jax, each in a fresh process, and print their results as Markdown. With no name, list them.

    python -m benchmarks layers images --quick
    python -m benchmarks scaling --cases qcqp trend --json scaling.json
    python -m benchmarks --load scaling.json layers.json --plot results.png

The exit code is 1 if a benchmark broke, or found a false claim.
"""

import argparse
import sys
import tempfile
import traceback
from pathlib import Path

from benchmarks import catalog, common, report
from benchmarks.catalog import BENCHMARKS
from benchmarks.peers import NEEDS


def _positive(kind):
    def positive(text):
        if not 0 < kind(text) < float("inf"):
            raise argparse.ArgumentTypeError(f"must be positive, not {text}")
        return kind(text)

    return positive


def _parser():
    parser = common.parser("python -m benchmarks", __doc__)
    parser.epilog, add = f"benchmarks:\n{catalog.listing()}", parser.add_argument
    add("names", nargs="*", metavar="NAME", help="the benchmarks to run")
    add("--seed", type=int, default=0)
    add("--quick", action="store_true", help="small sizes and few cases, to check that it runs")
    add("--float32", action="store_true", help="in place of float64")
    add("--time-limit", type=_positive(float), metavar="SECONDS", help="for each solve that may be stopped")
    add("--peers", nargs="*", choices=NEEDS, metavar="PEER", help=f"only these, of: {', '.join(NEEDS)}")
    add("--cases", nargs="+", metavar="CASE", help="only these rows. A wrong name lists the right ones.")
    add("--count", type=_positive(int), help="as the list of benchmarks says")
    add("--data", type=Path, metavar="FOLDER", help="of problem files, with their optima in optimal.csv")
    add("--beside", type=Path, metavar="FOLDER", help="measure the solver of this other checkout too")
    add("--json", type=Path, metavar="FILE", help="save the results here after every row")
    add("--load", type=Path, nargs="+", metavar="FILE", help="start from these saved results of one machine")
    add("--plot", type=Path, metavar="FILE", help="draw the wins and losses, as .png, .svg or .pdf")
    return parser


def _check(flags):
    """Raises ValueError if the flags ask for what cannot be done."""
    if unknown := [name for name in flags.names if name not in BENCHMARKS]:
        raise ValueError(f"no such benchmark: {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
    if flags.seed < 0:
        raise ValueError("--seed must not be negative")
    for flag in ("float32", "time_limit", "count", "data"):
        takers = [name for name, benchmark in BENCHMARKS.items() if flag in benchmark.takes]
        # A flag that one benchmark ignores is harmless, but for the precision, which would mislabel its results.
        if getattr(flags, flag) and not (all if flag == "float32" else any)(name in takers for name in flags.names):
            raise ValueError(f"--{flag.replace('_', '-')} is only for {', '.join(takers)}")
    for name in flags.names:
        if "data" in BENCHMARKS[name].takes and not (flags.data and (flags.data / "optimal.csv").is_file()):
            raise ValueError(f"{name} needs --data FOLDER, which holds its problem files and optimal.csv")
    if flags.beside and not (flags.beside / "fbhf_jax").is_dir():
        raise ValueError(f"--beside needs a checkout, and {flags.beside} has no folder fbhf_jax")
    if (flags.json or flags.plot) and not (flags.names or flags.load):
        raise ValueError("--json and --plot need the name of a benchmark, or --load")
    for path in filter(None, (flags.json, flags.plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: name a file in a folder that exists")
    if flags.plot and flags.plot.suffix not in (".png", ".svg", ".pdf"):
        raise ValueError("--plot needs a file that ends in .png, .svg or .pdf")
    if flags.plot and common.missing("matplotlib"):
        raise ValueError("--plot needs Matplotlib: run `pip install matplotlib`")


def _cases(flags):
    """The cases to run of each benchmark that can run."""
    chosen, known = {}, []
    for name in flags.names:
        if absent := common.missing(*BENCHMARKS[name].needs):
            print(report.skipped(name, f"pip install {' '.join(absent)}"))
            continue
        module = BENCHMARKS[name].load()
        if not (cases := list(module.CASES(flags.data) if callable(module.CASES) else module.CASES)):
            raise ValueError(f"{flags.data} holds no problem for {name} that its optimal.csv lists")
        default = getattr(module, "QUICK", cases[:1]) if flags.quick else cases
        chosen[name], known = [case for case in cases if case in (flags.cases or default)], known + cases
        if not chosen[name]:
            raise ValueError(f"--cases names no case of {name}. Choose from {', '.join(cases)}.")
    if known and (unknown := [case for case in flags.cases or () if case not in known]):
        raise ValueError(f"no such case: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    return chosen


def _measure(name, flags, path):
    """Print the result, or as much of it as there is. Returns whether all went well."""
    known = len(report.read(path)["results"])
    try:
        with common.checkout(flags.checkout):
            common.isolated(catalog.run, name, flags, path)
    except Exception:
        traceback.print_exc()
    results = report.read(path)["results"][known:]
    print(*map(report.markdown, results), flush=True)
    return any(result["finished"] and not result["failed"] for result in results)


def main(arguments=None):
    parser = _parser()
    flags = parser.parse_args(arguments)
    try:
        _check(flags)
        if not (flags.names or flags.load):
            print(catalog.listing())
            return 0
        chosen, records = _cases(flags), [report.read(path) for path in flags.load or ()]
        fresh = [{"machine": common.isolated(common.machine), "results": []}] if flags.names else []
        record = report.merge(records + fresh)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(record["machine"], *map(report.markdown, record["results"]), sep="\n", flush=True)
    faults = []
    with tempfile.TemporaryDirectory() as scratch:
        report.save(path := flags.json or Path(scratch, "results.json"), record)
        for name, cases in chosen.items():
            # `first-call` takes turns between the checkouts itself.
            for checkout in [None, flags.beside] if flags.beside and name != "first-call" else [None]:
                own = argparse.Namespace(**vars(flags) | {"cases": cases, "checkout": checkout})
                faults += [] if _measure(name, own, path) else [name]
        record = report.read(path)
    if flags.plot:
        from benchmarks import plot

        if not plot.draw(record, flags.plot):
            return "Nothing to plot: these results hold no ratio for the picture."
    return f"These broke, or found a false claim: {', '.join(faults)}" if faults else 0


if __name__ == "__main__":
    sys.exit(main())
