"""Products at full precision, which a GPU would otherwise round, in a form that a CPU runs fast.

In newer releases of JAX, asking for any precision makes a CPU's product of a matrix and a vector ten times slower. No
device rounds a product in float64, so that need not ask. For one in float32 the platform decides, since the program may
be exported for a GPU. Naming its algorithm would be as fast, but XLA can abort on the derivative of that.
A product along the matrix's last axis is also five times slower there, unless the matrix is the first factor.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import Precision

from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import Operation, primitives

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 2**10  # entries of a matrix


def with_fast_products(function: F) -> F:
    """The function of some trees of arrays, with its slow products replaced, but for those inside a loop or a rule."""

    @functools.wraps(function)
    def rewritten(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        has_matrix = any(jnp.ndim(leaf) >= 2 and jnp.size(leaf) >= _LARGE for leaf in leaves)
        if not has_matrix or jax.__version_info__ < (0, 11) or jax.default_backend() != "cpu":
            return function(*arguments)
        return jaxprs.reinterpret(lambda: function(*arguments), lambda _: _run, jaxprs.opening_jits(_has_slow_product))

    return cast(F, rewritten)


def _has_slow_product(program: Any) -> bool:
    return any(map(_is_slow, jaxprs.equations(program)))


def _asks_for_precision(eqn: Any) -> bool:
    return eqn.params["precision"] == (Precision.HIGHEST,) * 2


def _is_reversed(eqn: Any) -> bool:
    (left, right), (_, summed) = (atom.aval for atom in eqn.invars), eqn.params["dimension_numbers"][0]
    return left.size < right.size and right.ndim - 1 in summed and eqn.params["out_sharding"] is None


def _is_slow(eqn: Any) -> bool:
    """Whether this multiplies large matrices by one vector each, at the highest precision or in the slow order."""
    if eqn.primitive is not primitives.dot_general_p or not (_asks_for_precision(eqn) or _is_reversed(eqn)):
        return False
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    shape = eqn.invars[0].aval.shape
    length, count = (math.prod(shape[axis] for axis in axes) for axes in (summed, batch))
    vector, matrix = sorted(math.prod(atom.aval.shape) for atom in eqn.invars)
    return vector == count * length and matrix >= max(count * _LARGE, vector + 1)


def _run(operation: Operation) -> None:
    if not _is_slow(eqn := operation.eqn):
        return operation.run()
    factors, [result] = [value.array for value in operation.inputs], operation.outputs

    def fast(left: Array, right: Array) -> list[Array]:
        params = eqn.params | ({"precision": (Precision.DEFAULT,) * 2} if _asks_for_precision(eqn) else {})
        if _is_reversed(eqn):
            left, right = right, left
            params["dimension_numbers"] = tuple(pair[::-1] for pair in params["dimension_numbers"])
        with eqn.ctx.manager:
            return [primitives.dot_general_p.bind(left, right, **params).reshape(result.shape)]

    if not _asks_for_precision(eqn) or all(value.dtype == "float64" for value in operation.inputs):
        [result.array] = fast(*factors)
    else:
        [result.array] = jax.lax.platform_dependent(*factors, cpu=fast, default=operation.__call__)


@with_fast_products
def dot(left: Array, right: Array) -> Array:
    """left @ right. It matters where one of them is a vector."""
    return jnp.matmul(left, right, precision=Precision.HIGHEST)
