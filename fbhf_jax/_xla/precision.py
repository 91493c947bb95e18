"""Products at full precision, which a GPU would otherwise round, in a form that a CPU runs fast.

In newer releases of JAX, asking for any precision makes a CPU's product of a matrix and a vector ten times slower. No
device rounds a product in float64, so that need not ask. One in float32 must, since the program may be exported for a
GPU, unless it only serves a guess. Naming its algorithm would be as fast, but XLA can abort on the derivative of that.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import Precision

_LARGE = 2**14  # entries of a matrix


def precision_for(left: Any, right: Any, guess: bool = False) -> Precision:
    """For a product of these arrays. No status rests on one that serves a `guess`."""
    slow = {left.ndim, right.ndim} == {1, 2} and max(left.size, right.size) >= _LARGE
    slow = slow and jax.__version_info__ >= (0, 11) and jax.default_backend() == "cpu"
    return Precision.DEFAULT if slow and (guess or left.dtype == right.dtype == "float64") else Precision.HIGHEST


def dot(left: Array, right: Array, guess: bool = False) -> Array:
    """left @ right. It matters where one of them is a vector."""
    return jnp.matmul(left, right, precision=precision_for(left, right, guess))
