"""Filters as sums of shifted copies. On a CPU, XLA's own convolution is only fast from many channels to many."""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._xla.control import stored

AT_ONCE = 32  # copies. Each lengthens the program, so more go through a loop


def correlate(padded: Array, kernel: Array, skip: int = 0) -> Array:
    """The outputs for which the kernel lies wholly inside. Along the first `skip` axes the two are only broadcast."""
    reach = [0] * skip + [length - 1 for length in kernel.shape[skip:]]
    shape, weight = np.subtract(padded.shape, reach), np.subtract(kernel.shape, reach)

    def add(window: Array, weights: Array, total: list[Array]) -> Array:
        window, lengths = stored(window), weights.shape[skip:]  # XLA would work out the window anew for each copy
        if (count := math.prod(lengths)) <= AT_ONCE:
            starts = [[0] * skip + list(at) for at in np.ndindex(lengths)]
            copies = [_cut(weights, start, weight) * _cut(window, start, shape) for start in starts]
            return functools.reduce(operator.add, total + copies)
        axis = skip + int(np.argmax(lengths))
        rows = max(1, AT_ONCE * max(lengths) // count)
        turns, rest = divmod(max(lengths), rows)

        def add_rows(rows: int, total: Array, first: Any) -> tuple[Array, None]:
            part = jax.lax.dynamic_slice_in_dim(window, first, int(shape[axis]) + rows - 1, axis)
            return add(part, stored(jax.lax.dynamic_slice_in_dim(weights, first, rows, axis)), [total]), None

        start = total[0] if total else jnp.zeros_like(padded, shape=np.maximum(shape, weight))
        result, _ = jax.lax.scan(functools.partial(add_rows, rows), start, rows * jnp.arange(turns, dtype=jnp.int32))
        return add_rows(rest, result, turns * rows)[0] if rest else result

    return add(padded, kernel, [])


def _cut(array: Array, start: list[int], shape: np.ndarray) -> Array:
    return jax.lax.slice(array, start, (start + shape).tolist())


def is_filter(eqn: Any) -> bool:
    """Whether this is a convolution with no stride, in which each group has one channel on one side at least."""
    if eqn.primitive.name != "conv_general_dilated":
        return False
    params, (x, kernel), result = eqn.params, (atom.aval for atom in eqn.invars), eqn.outvars[0].aval
    outputs, inputs, *_ = (kernel.shape[axis] for axis in params["dimension_numbers"].rhs_spec)
    plain = {*params["window_strides"], *params["lhs_dilation"], *params["rhs_dilation"], params["batch_group_count"]}
    alike = x.dtype == kernel.dtype == result.dtype and x.dtype in (np.float32, np.float64)
    return plain == {1} and alike and (inputs == 1 or outputs == params["feature_group_count"]) and kernel.size > 0


def apply_filter(eqn: Any, x: Array, kernel: Array) -> Array:
    """The result of an equation that `is_filter`. A group's input channels count as one more axis of the filter."""
    (of_x, of_kernel, of_result), groups = eqn.params["dimension_numbers"], eqn.params["feature_group_count"]
    x, kernel = x.transpose(of_x), kernel.transpose(of_kernel)
    widths = [(0, 0, 0)] * 4 + [(low, high, 0) for low, high in eqn.params["padding"]]
    padded = jax.lax.pad(x.reshape(len(x), groups, 1, kernel.shape[1], *x.shape[2:]), np.zeros((), x.dtype), widths)
    result = correlate(padded, kernel.reshape(1, groups, -1, *kernel.shape[1:]), 3)
    return stored(result.reshape(len(x), -1, *result.shape[4:])).transpose(np.argsort(of_result))
