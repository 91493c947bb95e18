"""What the benchmarks share: the description of the machine, timing, fresh processes and memory readings."""

import argparse
import concurrent.futures
import contextlib
import csv
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fbhf_jax as fbhf

jax.config.update("jax_enable_x64", True)


def parser(command: str, usage: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(command, description=usage, formatter_class=argparse.RawDescriptionHelpFormatter)


def machine() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processor = _system_field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    return f"{processor}, {cores} cores, {platform.system()}; JAX device: {jax.devices()[0].device_kind}"


def versions(*packages: str) -> str:
    """Those of Python, JAX, NumPy and whichever of these packages are installed."""
    found = [f"Python {platform.python_version()}"]
    for name in ("fbhf-jax", "jax", "numpy", *packages):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{name} {importlib.metadata.version(name)}")
    return ", ".join(found)


def missing(*modules: str) -> list[str]:
    return [name for name in modules if importlib.util.find_spec(name) is None]


def optima(folder: Path, suffix: str) -> dict[str, str]:
    """The column `optimum` of the folder's optimal.csv, for each `name` that has a file with this suffix."""
    table = csv.DictReader((folder / "optimal.csv").read_text().splitlines())
    if not {"name", "optimum"} <= set(table.fieldnames or ()):
        raise ValueError(f"{folder / 'optimal.csv'} needs the columns name and optimum")
    return {row["name"]: row["optimum"] for row in table if (folder / f"{row['name']}{suffix}").is_file()}


def status(solution: Any) -> str:
    """Its name, or those that occur in a batch."""
    return ", ".join(fbhf.Status(int(code)).name for code in np.unique(solution.status))


def timed(function: Callable, *args: Any) -> tuple[Any, float]:
    """The finished result of one call, and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - began


def warm(function: Callable, *args: Any, repeats: int = 5) -> tuple[Any, float]:
    """The result, and the median seconds of the calls that follow the first."""
    result, _ = timed(function, *args)
    return result, statistics.median(timed(function, *args)[1] for _ in range(repeats))


def compiled(function: Callable, *args: Any) -> tuple[Any, float]:
    """The function compiled for these arguments, and the seconds that tracing and compiling took."""
    return timed(lambda: jax.jit(function).lower(*args).compile())


def isolated(function: Callable, *args: Any) -> Any:
    """Call the function in a fresh process. Raises `BrokenProcessPool` if that process dies."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@contextlib.contextmanager
def checkout(folder: Path | None) -> Iterator[None]:
    """Processes that start meanwhile import the solver from this checkout, and the benchmarks from ours."""
    with tempfile.TemporaryDirectory() as links:
        if folder:
            Path(links, "fbhf_jax").symlink_to(folder.resolve() / "fbhf_jax", target_is_directory=True)
        sys.path.insert(0, links)
        try:
            yield
        finally:
            sys.path.remove(links)


def temporary_bytes(program: Any) -> int:
    """The scratch memory that XLA reserves for a compiled function."""
    return program.memory_analysis().temp_size_in_bytes


def peak_rss() -> float:
    """This process's largest resident size in bytes, since its start or `reset_peak_rss`. NaN except on Linux."""
    field = _system_field("/proc/self/status", "VmHWM")
    return 1024 * float(field.split()[0]) if field else float("nan")


def reset_peak_rss() -> float:
    """Forget the peak so far, which is usually the compiler's, and return the present resident size."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_rss()


def _system_field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)
