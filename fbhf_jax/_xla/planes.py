"""Arrays with a short last axis, such as an image's gradient, computed one plane at a time.

A CPU kernel whose innermost loop has two or three turns uses no vector instructions, and XLA keeps the order of the
axes. So what is stacked along that axis stays a list of arrays here, until an operation needs it whole.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import Operation

_SHORT, _LARGE = 4, 2**12  # the most planes, and the fewest entries in each
ENTRYWISE = {
    *("abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "sign", "square", "sub"),
    *("exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sqrt", "tanh"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n"),
    *("convert_element_type", "stop_gradient"),
}
JOINS = {"reduce_sum": jax.lax.add, "reduce_max": jax.lax.max}


class _Planes(list[Array]):
    """The slices of an array along its last axis, which they keep."""


def has_planes(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and 1 < shape[-1] <= _SHORT and math.prod(shape[:-1]) >= _LARGE


def by_planes(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result on some trees of arrays."""
    results = jaxprs.reinterpret(lambda: function(*arguments), lambda _: _run)
    return jax.tree.map(_whole, results, is_leaf=lambda node: isinstance(node, _Planes))


def _whole(array: Any) -> Any:
    return jnp.concatenate(array, -1) if isinstance(array, _Planes) else array


def _planes(array: Any, count: int) -> list[Any]:
    """Those of an operand, which may broadcast along the axis."""
    if isinstance(array, _Planes):
        return array
    return [array] * count if jnp.shape(array)[-1:] in ((), (1,)) else jnp.split(array, count, -1)


def _run(operation: Operation) -> None:
    arrays = [value.array for value in operation.inputs]
    with operation.eqn.ctx.manager:
        planes = _rule(operation, arrays) if len(operation.outputs) == 1 else None
    if planes is None:
        operation.run(*map(_whole, arrays))
    else:
        operation.outputs[0].array = _Planes(planes) if len(planes) > 1 else planes[0]


def _rule(operation: Operation, arrays: list[Any]) -> list[Array] | None:
    """The planes of the one result, or that result alone. None if the operation needs its operands whole."""
    name, params, shape = operation.name, operation.params, operation.outputs[0].shape
    last, thin = len(shape) - 1, (*shape[:-1], 1)
    if has_planes(shape):
        if name == "stack" and params["axis"] == last:
            return [_whole(array)[..., None] for array in arrays]
        if name == "concatenate" and params["dimension"] == last:
            pairs = zip(arrays, operation.inputs, strict=True)
            return [plane for array, value in pairs if value.size for plane in _planes(array, value.shape[-1])]
        if name == "broadcast_in_dim" and last not in (kept := params["broadcast_dimensions"]):
            return [jax.lax.broadcast_in_dim(_whole(arrays[0]), thin, kept)] * shape[-1]
        if name == "broadcast_in_dim":
            return [jax.lax.broadcast_in_dim(plane, thin, kept) for plane in _planes(arrays[0], shape[-1])]
    if not any(isinstance(array, _Planes) for array in arrays):
        return None
    if name in ENTRYWISE:
        return [operation(*planes)[0] for planes in zip(*(_planes(array, shape[-1]) for array in arrays), strict=True)]
    if name == "slice" and shape[-1]:
        starts, limits = params["start_indices"], params["limit_indices"]
        strides = params["strides"] or (1,) * len(shape)
        chosen = arrays[0][starts[-1] : limits[-1] : strides[-1]]
        return [jax.lax.slice(plane, (*starts[:-1], 0), (*limits[:-1], 1), (*strides[:-1], 1)) for plane in chosen]
    if name in JOINS and arrays[0][0].ndim - 1 in params["axes"]:
        return operation(functools.reduce(JOINS[name], arrays[0]))
    return None
