"""Products at full precision, which a GPU would otherwise round, in the form that a CPU runs fast."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def full_precision(*factors: Any) -> Any:
    """The `precision` for a product of these arrays.

    In newer releases of JAX, "highest" makes a CPU's product with a vector ten times slower. Naming the algorithm does
    not, and asks as much of a GPU to which the program is exported.
    """
    types, presets = {factor.dtype.name for factor in factors}, jax.lax.DotAlgorithmPreset
    if jax.__version_info__ >= (0, 11) and jax.default_backend() == "cpu" and types in ({"float32"}, {"float64"}):
        return presets.F32_F32_F32 if "float32" in types else presets.F64_F64_F64
    return jax.lax.Precision.HIGHEST, jax.lax.Precision.HIGHEST


def dot(left: Array, right: Array) -> Array:
    """left @ right. It matters where one of them is a vector."""
    return jnp.matmul(left, right, precision=full_precision(left, right))
