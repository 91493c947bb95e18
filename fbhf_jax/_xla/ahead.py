"""Compiling the programs that Python calls: with options that save time, and while it traces the next."""

import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

from fbhf_jax._struct import PyTree
from fbhf_jax._xla import settings


def quick_jit(function: Callable[..., Any], long: bool = False, brief: bool = False, **options: Any) -> Any:
    """A `jit` with options that only an outermost one may have. This starts a backend, which an import must not.

    A program that spends most of its time on `long` vectors keeps the emitters that make faster code for them.
    One that is `brief`, beside the cost of calling it, is not optimised at all, which saves a third of its compilation.
    """
    return jax.jit(function, compiler_options=_quick_options(long, brief) or None, **options)


def _quick_options(long: bool, brief: bool) -> dict[str, Any]:
    """An option that the user has set in XLA_FLAGS stands."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        # Higher levels unroll each loop over up to a few hundred entries, which can double the time, and gain nothing.
        "xla_backend_optimization_level": 0 if brief else 1,
        "xla_cpu_parallel_codegen_split_count": settings.cores(),
    }
    if long:
        # Newer releases would make one kernel of a whole loop, which then runs on one thread.
        options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    elif jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@contextlib.contextmanager
def compiling() -> Iterator[Callable[..., Any]]:
    """Gives a function that starts to compile a `jit` for some arguments, and returns the shapes of its result.

    Once the context ends, calls find these programs in JAX's cache.
    """
    x64 = jax.enable_x64.value

    def compile(lowered: Any) -> None:
        # Settings belong to a thread, and are part of the cache's key.
        with settings.running(), jax.enable_x64(x64):
            lowered.compile()

    with concurrent.futures.ThreadPoolExecutor() as pool:

        def start(program: Any, *arguments: PyTree) -> PyTree:
            lowered = program.lower(*arguments)
            pool.submit(compile, lowered)  # the call will raise any error again
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info)

        yield start
