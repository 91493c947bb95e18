"""Every benchmark, and how one is run.

A benchmark is a module. `CASES` names its rows, or is a function that finds them in the folder of `--data`. `QUICK`, if
there is one, names those of a quick run. `run(flags, out)` measures `flags.cases`, and hands what it finds to `out`, a
`report.Result`.
"""

import importlib
import multiprocessing
import sys
import warnings
from typing import NamedTuple

import jax

from benchmarks import report


class Benchmark(NamedTuple):
    module: str
    summary: str
    takes: tuple[str, ...] = ()  # of the flags that not every benchmark has a use for
    needs: tuple[str, ...] = ()  # the packages without which it cannot run at all

    def load(self):
        return importlib.import_module(f"benchmarks.{self.module}")


_CVXPY, _LIMIT, _COUNT = ("cvxpy", "clarabel"), ("time_limit",), ("count",)

BENCHMARKS = {
    "scaling": Benchmark("scaling", "Time against size for five families, beside the general solvers", _LIMIT),
    "comparison": Benchmark("comparison", "Warm solves to equal accuracy, beside specialists too", _LIMIT),
    "structured": Benchmark(
        "structured.compare", "Everyday and conic problems beside Clarabel, at --count times their size", _COUNT, _CVXPY
    ),
    "first-call": Benchmark("first_call", "Compilation in and outside jit: the least of --count processes", _COUNT),
    "layers": Benchmark("layers", "Gradients through batches of small QPs, beside Moreau and qpax", ("float32",)),
    "control": Benchmark("control", "Safety filters and a closed loop, beside Clarabel", ("float32",), _CVXPY),
    "cvxpy-layers": Benchmark("cvxpy_models.layers", "A Layer beside cvxpylayers", needs=_CVXPY),
    "images": Benchmark("images", "Deblurring, inpainting and Fourier data, beside plain loops"),
    "chain": Benchmark("chain", "A million variables: the cost of a step, a cold solve, and scratch memory"),
    "sdplib": Benchmark("sdplib", "The SDPLIB files in --data, beside CSDP", ("data", *_LIMIT), _CVXPY),
    "semidefinite": Benchmark("semidefinite", "Semidefinite programs beside SCS and Clarabel", _LIMIT, _CVXPY),
    "maros-meszaros": Benchmark("maros_meszaros", "The QPs and LPs in --data, beside Clarabel", ("data", *_LIMIT)),
    "statuses": Benchmark("random_programs", "Whether the statuses of --count random programs are true", _COUNT),
    "paper": Benchmark("paper", "The paper's Table 1, and the gain from keeping B2 out of the search", _LIMIT),
    "features": Benchmark("features", "The lasso on features that are not centred, or not independent"),
    "derivatives": Benchmark("derivatives", "The cost of a gradient, and a warm-started path", needs=("piqp",)),
    "resources": Benchmark("resources", "Memory for --count shapes, and for a hopeless factor", _COUNT + _LIMIT),
    "cvxpy-atoms": Benchmark("cvxpy_models.atoms", "Every atom in each form, against CVXPY's value", needs=_CVXPY),
    "cvxpy-conformance": Benchmark(
        "cvxpy_models.conformance", "The tests that CVXPY ships for its solvers", needs=(*_CVXPY, "pytest")
    ),
    "cvxpy-random": Benchmark("cvxpy_models.random_models", "--count random models against Clarabel", _COUNT, _CVXPY),
}


def listing():
    return "\n".join(f"{name:<19}{benchmark.summary}" for name, benchmark in BENCHMARKS.items())


def run(name, flags, path):
    """Run a benchmark in this process, which should be a fresh one, and add its result to the record at `path`."""
    jax.config.update("jax_enable_x64", not flags.float32)
    warnings.simplefilter("ignore")
    if sys.platform != "win32":
        # Peers are forked from a process that has made the slow imports once.
        multiprocessing.set_forkserver_preload(["benchmarks.attempts", "scipy.signal", "cvxpy"])
    out = report.Result(name, flags, path)
    BENCHMARKS[name].load().run(flags, out)
    out.finish()
