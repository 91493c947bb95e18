"""Sparse Jacobians, by sparse forward mode: each tangent is a matrix with a row for each of its entries.

A linearised program has few kinds of operation. One that only moves entries shows how when it is applied to their
numbers. Any other operation, or an index that is not known, raises `Unknown`: no entry is ever taken to be absent.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.budget import Budget
from fbhf_jax._linalg.entries import Entries
from fbhf_jax._linalg.graph import Arrays, Graph, Unknown, now, on_host
from fbhf_jax._xla.jaxprs import Operation, Value

COPIES = {"convert_element_type", "copy", "copy_p", "name", "reduce_precision", "sharding_constraint", "device_put"}
# Each operation that moves entries, and which of its operands are indices.
MOVES = dict.fromkeys(
    ["broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile"], slice(0)
) | {
    "transpose": slice(0),
    "unstack": slice(0),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_SHORT_SUM = 64  # entries, beyond which a running sum is a dense matrix


class Context(NamedTuple):
    budget: Budget
    reveal: Callable[[Any], np.ndarray]


def numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def by_role(array: Any, operation: Operation, side: int) -> Any:
    """An array shaped like one factor of a product, with three axes: the batch, the free entries, and those summed."""
    summed, batch = (list(axes[side]) for axes in operation.params["dimension_numbers"])
    groups = batch, [axis for axis in range(array.ndim) if axis not in batch + summed], summed
    sizes = [int(np.prod([array.shape[axis] for axis in group])) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def jacobians(function: Callable[[Array], list[Array]], x: Array, context: Context) -> list[Entries]:
    """The Jacobian of each flattened output at the vector x."""
    graph = Graph.of(lambda x, dx: jax.jvp(function, (x,), (dx,))[1], x, x)
    point, tangent = graph.inputs
    identity = Entries.of(np.arange(x.size), np.arange(x.size), jnp.ones((), x.dtype))
    rules = _Rules(context, x.dtype, Arrays({point: x}), {tangent: identity}, {})
    for operation in graph.operations:
        if rules.tangents.keys().isdisjoint(operation.inputs):
            rules.arrays.run([operation])
        else:
            rules.tangents.update(zip(operation.outputs, rules.apply(operation), strict=True))
    return [rules.of(output) for output in graph.outputs]


class _Rules(NamedTuple):
    """What each linear operation does to the matrices of its operands. These are always sorted by rows."""

    context: Context
    dtype: Any
    arrays: Arrays
    tangents: dict[Value, Entries]
    indices: dict[Value, Any]  # and whatever else has been computed on the host

    def of(self, value: Value) -> Entries:
        """Whatever is added to a tangent without being one is 0."""
        return self.tangents[value] if value in self.tangents else Entries.join([], self.dtype)

    def apply(self, operation: Operation) -> list[Entries]:
        name = operation.name
        if not all(jnp.issubdtype(output.dtype, jnp.floating) for output in operation.outputs):
            raise Unknown
        if name in COPIES or name == "optimization_barrier":
            return list(map(self.of, operation.inputs))
        self.context.budget.spend(sum(output.size for output in operation.outputs))
        if name in MOVES:
            return self.move(operation)
        if name in ("add", "add_any", "sub", "neg", "mul", "div", "select_n"):
            return [self.entrywise(operation)]
        if name in ("reduce_sum", "scatter-add", "scatter_add", "cumsum", "dot_general", "conv_general_dilated"):
            return [getattr(self, name.replace("-", "_"))(operation).merged()]
        raise Unknown

    def known(self, value: Value) -> np.ndarray:
        return on_host(value, self.context.reveal, self.indices)

    def factor(self, operation: Operation) -> tuple[int, Array]:
        """Which of two factors is the tangent, and the other one."""
        side = int(operation.inputs[1] in self.tangents)
        if operation.inputs[1 - side] in self.tangents:
            raise Unknown
        return side, jnp.asarray(self.arrays[operation.inputs[1 - side]])

    def move(self, operation: Operation) -> list[Entries]:
        indices = range(len(operation.inputs))[MOVES[operation.name]]
        operands, parts, start = [], [], 0
        for position, value in enumerate(operation.inputs):
            if position in indices:
                operands.append(self.known(value))
            elif value in self.tangents:
                operands.append(start + 1 + numbers(value.shape))
                parts.append(self.tangents[value]._replace(rows=self.tangents[value].rows + start))
                start += value.size
            else:
                operands.append(np.zeros(value.shape, int))
        stacked = Entries.join(parts, self.dtype)
        return [stacked.pick_rows(moved.ravel() - 1, self.context.budget) for moved in _moved(operation, operands)]

    def entrywise(self, operation: Operation) -> Entries:
        name, shape, parts = operation.name, operation.outputs[0].shape, []
        for position, value in enumerate(operation.inputs):
            if value not in self.tangents:
                continue
            entries, factor = self.tangents[value], None
            if value.shape != shape:
                entries = entries.pick_rows(np.broadcast_to(numbers(value.shape), shape).ravel(), self.context.budget)
            if name == "neg" or (name == "sub" and position == 1):
                factor = -jnp.ones((), self.dtype)
            elif name in ("mul", "div"):
                factor = self.factor(operation)[1] if name == "mul" else 1 / self.factor(operation)[1]
            elif name == "select_n":
                factor = jnp.asarray(self.arrays[operation.inputs[0]]) == position - 1
            self.context.budget.spend(entries.rows.size)
            if factor is not None:
                entries = entries.scaled(factor, np.broadcast_to(numbers(factor.shape), shape).ravel()[entries.rows])
            parts.append(entries)
        return Entries.join(parts, self.dtype).merged()

    def combine(self, value: Value, targets: Any, sources: Any, factors: Any = None, which: Any = 0) -> Entries:
        """Add the rows `sources`, each times an entry of the factors, to the rows `targets`. The indices broadcast."""
        self.context.budget.spend(
            2 * np.prod(np.broadcast_shapes(*map(np.shape, (targets, sources, which))), dtype=float)
        )
        targets, sources, which = (index.ravel() for index in np.broadcast_arrays(targets, sources, which))
        entries = self.of(value).pick_rows(np.where(targets < 0, -1, sources), self.context.budget)
        if factors is not None:
            entries = entries.scaled(factors, which[entries.rows])
        return entries._replace(rows=targets[entries.rows])

    def reduce_sum(self, operation: Operation) -> Entries:
        [value], [total] = operation.inputs, operation.outputs
        return self.combine(value, np.expand_dims(numbers(total.shape), operation.params["axes"]), numbers(value.shape))

    def cumsum(self, operation: Operation) -> Entries:
        [value] = operation.inputs
        if (length := value.shape[operation.params["axis"]]) > _SHORT_SUM:
            raise Unknown
        index = np.moveaxis(numbers(value.shape), operation.params["axis"], -1)
        targets, sources = (np.triu_indices if operation.params["reverse"] else np.tril_indices)(length)
        return self.combine(value, index[..., targets], index[..., sources])

    def scatter_add(self, operation: Operation) -> Entries:
        base, indices, updates = operation.inputs
        labels = _labels(numbers(base.shape) + 1, base.dtype)
        targets = np.asarray(now(operation, labels, self.known(indices), how=_at_targets)).astype(int) - 1
        return Entries.join([self.of(base), self.combine(updates, targets, numbers(updates.shape))], self.dtype)

    def dot_general(self, operation: Operation) -> Entries:
        side, factor = self.factor(operation)
        left, right = (by_role(numbers(value.shape), operation, i) for i, value in enumerate(operation.inputs))
        targets, indices = numbers((*left.shape[:2], right.shape[1], 1)), (left[:, :, None], right[:, None])
        return self.combine(operation.inputs[side], targets, indices[side], factor, indices[1 - side])

    def conv_general_dilated(self, operation: Operation) -> Entries:
        side, kernel = self.factor(operation)
        if side or kernel.size > _SHORT_SUM:
            raise Unknown
        image, result = operation.inputs[0], operation.outputs[0]
        self.context.budget.spend(kernel.size * result.size)
        # A kernel with a single 1 only moves entries. The rounding of a fast algorithm is far below ½.
        labels = _labels(numbers(image.shape) + 1, image.dtype)
        units = np.eye(kernel.size, dtype=kernel.dtype).reshape(-1, *kernel.shape)
        moved = np.rint([np.ravel(now(operation, labels, unit)[0]) for unit in units]).astype(int)
        return self.combine(image, np.arange(result.size), moved - 1, kernel, np.arange(kernel.size)[:, None])


def _at_targets(scatter: Operation, labels: Array, index: Array) -> Array:
    """For each update of a scatter-add, the label of the entry to which it goes."""
    zeros = jnp.zeros(scatter.inputs[2].shape, scatter.inputs[2].dtype)
    return jax.vjp(lambda updates: scatter(jnp.zeros_like(labels), index, updates)[0], zeros)[1](labels)[0]


def _labels(index: np.ndarray, dtype: Any) -> np.ndarray:
    """The indices in a type that an operation takes, if that holds them exactly."""
    if index.max(initial=0) * float(jnp.finfo(dtype).eps) > 0.25:
        raise Unknown
    return index.astype(dtype)


def _moved(operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
    """The operation's results on these labels. NumPy takes the commonest ones, since JAX would compile each."""
    name, params, shape = operation.name, operation.params, operation.outputs[0].shape
    if name in ("reshape", "squeeze") and params.get("dimensions" if name == "reshape" else "") is None:
        return operands[:1]
    if name == "transpose":
        return [operands[0].transpose(params["permutation"])]
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        return [operands[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "broadcast_in_dim":
        new_axes = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(operands[0], tuple(new_axes)), shape)]
    if name == "concatenate":
        return [np.concatenate(operands, params["dimension"])]
    if name == "pad" and all(min(low, high) >= 0 == inner for low, high, inner in params["padding_config"]):
        return [np.pad(operands[0], [widths[:2] for widths in params["padding_config"]], constant_values=operands[1])]
    cast = functools.partial(_labels, dtype=operation.outputs[0].dtype)
    indices = range(len(operands))[MOVES[name]]
    results = now(operation, *(array if i in indices else cast(array) for i, array in enumerate(operands)))
    # An index that is out of range may give NaN.
    return [np.nan_to_num(np.asarray(result)).astype(int) for result in results]
