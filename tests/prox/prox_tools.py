"""Compilation for tests that run a small program a few times."""

import jax

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def quick_jit(function):
    """`jit`, without the machine-code optimisation that would take longer than the test."""
    return jax.jit(function, compiler_options=_OPTIONS)


def run(function, *inputs):
    """One compiled call, which is far cheaper than compiling each operation."""
    return jax.device_get(quick_jit(function)(*inputs))
