"""Stencils on long arrays, in a form for which a CPU uses vector instructions.

The pull-back of a sum of shifted slices is a sum of padded arrays. Its kernel tests the index for each of them, and
computes whatever feeds them one entry at a time. So an array that is padded in several ways is padded once and then
sliced, one that is costly is stored first, and two that do not overlap are joined. A reduction along a short last axis
is a stencil too: the library that reduces is slow to start each row. So is a convolution with few channels.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from fbhf_jax._xla import jaxprs, taps
from fbhf_jax._xla.control import stored
from fbhf_jax._xla.jaxprs import Operation, Value
from fbhf_jax._xla.planes import ENTRYWISE, JOINS

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 2**12  # entries
_SHORT = 8  # entries of a row, up to which slices are the faster
_SEVERAL = 3  # paddings, from which one more pass over the array pays
_COSTLY = 6  # operations for each entry. A slow one counts as that many
_SLOW = {"div", "exp", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "tanh"}


def with_fast_stencils(method: F) -> F:
    """The method of a problem, with its stencils replaced, but for those inside a loop or a rule."""

    @functools.wraps(method)
    def rewritten(problem: Any, *arguments: Any) -> Any:
        if problem.layout.size < _LARGE or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return method(problem, *arguments)
        expand = jaxprs.opening_jits(_has_stencil)
        return jaxprs.reinterpret(lambda: method(problem, *arguments), lambda listed: _Rewriter(listed).run, expand)

    return cast(F, rewritten)


def _has_stencil(program: Any) -> bool:
    return any(_pads(eqn) or _filters(eqn) or _joins_short_rows(eqn) for eqn in jaxprs.equations(program))


def _filters(eqn: Any) -> bool:
    return taps.is_filter(eqn) and eqn.outvars[0].aval.size >= _LARGE


def _pads(eqn: Any) -> bool:
    return eqn.primitive.name == "pad" and eqn.outvars[0].aval.size >= _LARGE


def _pads_with_zeros(eqn: Any) -> bool:
    if not _pads(eqn):
        return False
    at_ends = all(min(low, high) >= 0 == between for low, high, between in eqn.params["padding_config"])
    return at_ends and jaxprs.is_literal(eqn.invars[1]) and eqn.invars[1].val == 0


def _joins_short_rows(eqn: Any) -> bool:
    """Whether this is a reduction along a short last axis, or the inner products of such rows."""
    if (name := eqn.primitive.name) not in (*JOINS, "dot_general"):
        return False
    shape = eqn.invars[0].aval.shape
    last, others = (len(shape) - 1,), tuple(range(len(shape) - 1))
    if eqn.outvars[0].aval.size < _LARGE or not shape or not 1 < shape[-1] <= _SHORT:
        return False
    if name in JOINS:
        return last[0] in eqn.params["axes"] and 0 < math.prod(shape[axis] for axis in eqn.params["axes"]) <= 2 * _SHORT
    alike = all((atom.aval.shape, atom.aval.dtype) == (shape, eqn.outvars[0].aval.dtype) for atom in eqn.invars)
    return alike and eqn.params["dimension_numbers"] == ((last, last), (others, others))


def _work(eqn: Any) -> int:
    """The entrywise operations on large arrays."""
    if eqn.primitive.name in ENTRYWISE and eqn.outvars[0].aval.size >= _LARGE:
        return _COSTLY if eqn.primitive.name in _SLOW else 1
    return sum(_work(inner) for program in jaxprs.nested(eqn.params) for inner in program.eqns)


def _unscaled(value: Value) -> tuple[Value, list[Operation]]:
    """The array of which this is a multiple, and the operations that scale it, in their order."""
    scalings: list[Operation] = []
    while (source := value.source) and source.name in ("neg", "mul"):
        arrays = [operand for operand in source.inputs if operand.size > 1]
        if [(array.shape, array.dtype) for array in arrays] != [(value.shape, value.dtype)]:
            break
        [value], scalings = arrays, [source, *scalings]
    return value, scalings


class _Rewriter:
    def __init__(self, operations: list[Operation]) -> None:
        self._pads = {pad: _unscaled(pad.inputs[0]) for pad in operations if _pads_with_zeros(pad.eqn)}
        self._widths = collections.defaultdict(list)
        for pad, (value, _) in self._pads.items():
            self._widths[value].append(pad.params["padding_config"])
        self._work = collections.Counter[Value]()  # for each entry, if all that can be fused is
        for operation in operations:
            if own := _work(operation.eqn):
                work = own + sum(self._work[value] for value in operation.inputs)
                self._work.update(dict.fromkeys(operation.outputs, work))
        self._stored: dict[Value, Array] = {}

    def run(self, operation: Operation) -> None:
        if operation in self._pads:
            operation.outputs[0].array = self._padded(operation)
        elif _pads(operation.eqn):
            [operation.outputs[0].array] = operation(self._if_costly(operation.inputs[0]), operation.inputs[1].array)
        elif _filters(operation.eqn):
            operation.outputs[0].array = taps.apply_filter(operation.eqn, *(value.array for value in operation.inputs))
        elif halves := self._halves(operation):
            operation.outputs[0].array = jax.lax.concatenate(*halves)
        elif _joins_short_rows(operation.eqn):
            rows = functools.reduce(jax.lax.mul, [value.array for value in operation.inputs])
            for axis in sorted(operation.params.get("axes", [rows.ndim - 1]), reverse=True):
                columns = [jax.lax.index_in_dim(rows, k, axis, keepdims=False) for k in range(rows.shape[axis])]
                rows = functools.reduce(JOINS.get(operation.name, jax.lax.add), columns)
            operation.outputs[0].array = rows
        else:
            operation.run()

    def _halves(self, operation: Operation) -> tuple[list[Array], int] | None:
        """The arrays and the axis, if this sum of two padded arrays only joins them, as that of a `roll` does."""
        pads = [value.source for value in operation.inputs if value.source in self._pads]
        if operation.name != "add_any" or len(pads) != 2:
            return None
        for first, second in (pads, pads[::-1]):
            for axis, lengths in enumerate(zip(first.inputs[0].shape, second.inputs[0].shape, strict=True)):
                widths = np.array([first.params["padding_config"], second.params["padding_config"]])
                widths[:, axis, :2] -= (0, lengths[1]), (lengths[0], 0)
                if not widths.any():
                    return [first.inputs[0].array, second.inputs[0].array], axis
        return None

    def _if_costly(self, value: Value) -> Array:
        """The array, stored if it takes much work."""
        return stored(value.array) if self._work[value] >= _COSTLY else value.array

    def _padded(self, pad: Operation) -> Array:
        (value, scalings), zero = self._pads[pad], pad.inputs[1].array
        widest, shared = np.max(self._widths[value], 0), len(self._widths[value]) >= _SEVERAL and value.size >= _LARGE
        if value not in self._stored:
            array = self._if_costly(value)
            if shared:
                array = stored(jax.lax.pad(array, zero, list(map(tuple, widest.tolist()))))
            self._stored[value] = array
        array = self._stored[value]
        if shared:
            start = (widest - pad.params["padding_config"])[:, 0]
            array = jax.lax.slice(array, start.tolist(), (start + pad.outputs[0].shape).tolist())
        for scaling in scalings:
            [array] = scaling(*(array if operand.size > 1 else operand.array for operand in scaling.inputs))
        return array if shared else pad(array, zero)[0]
