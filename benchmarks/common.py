"""What the benchmarks share: the description of the machine, timing, fresh processes and memory readings."""

import argparse
import concurrent.futures
import contextlib
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)


def parser(usage: str) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(description=usage, formatter_class=argparse.RawDescriptionHelpFormatter)


def read_precision_and_seed(usage: str) -> int:
    """Set the precision that the command line asks for, and return its seed."""
    reader = parser(usage)
    reader.add_argument("--float32", action="store_true")
    reader.add_argument("--seed", type=int, default=0)
    flags = reader.parse_args()
    jax.config.update("jax_enable_x64", not flags.float32)
    return flags.seed


def machine(*packages: str) -> str:
    """The hardware, and the versions of JAX, NumPy and whichever of these packages are installed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    processor = _system_field("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    device, precision = jax.devices()[0].device_kind, jax.dtypes.canonicalize_dtype(float)
    hardware = f"{processor}, {cores} cores, {platform.system()}; JAX device: {device}; {precision}"
    versions = [f"Python {platform.python_version()}"]
    for name in ("fbhf-jax", "jax", "numpy", *packages):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    return f"{hardware}\n{', '.join(versions)}"


def describe(*packages: str) -> None:
    print(machine(*packages), flush=True)


def missing(*modules: str) -> list[str]:
    return [name for name in modules if importlib.util.find_spec(name) is None]


def available(*modules: str) -> bool:
    """Whether all are installed. If not, say what is skipped."""
    if absent := missing(*modules):
        print(f"Skipping what needs {' and '.join(absent)}: run `pip install {' '.join(absent)}` to include it.")
    return not absent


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
