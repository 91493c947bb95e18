"""A traced function without its nested calls and the operations that nothing uses, and its constants on the host."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fbhf_jax._staging import keys
from fbhf_jax._staging.rules import function_name
from fbhf_jax._xla import jaxprs, recent
from fbhf_jax._xla.jaxprs import Flat, Operation, Value, flatten

# The parameter in which each kind of call keeps its program.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# JAX's functions that hide a sum behind a rule in some releases. The rule is the derivative of the function's code,
# which can therefore stand in for the call. That code subtracts a maximum, on which its result does not depend.
_TRANSPARENT = {"_logsumexp_impl", "_softmax"}


class Unknown(Exception):
    """The pattern of a derivative cannot be told from the program."""


def now(operation: Operation, *arrays: Any, how: Callable[..., Any] = Operation.__call__) -> Any:
    """`how(operation, *arrays)` on concrete arrays, even while tracing. Equal operations share a compilation."""
    key = how, keys.of_program(operation.alone(), [keys.of_parameters(operation.eqn)])
    with jax.core.eval_context():
        return _run(*arrays, task=_Task(key, functools.partial(how, operation)))


@dataclasses.dataclass(frozen=True)
class _Task:
    key: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)


_run = recent.Program(lambda *arrays, task: task.function(*arrays), static_argnames="task")


class Graph(NamedTuple):
    inputs: list[Value]
    operations: list[Operation]
    outputs: list[Value]

    @classmethod
    def of(cls, function: Callable[..., Any], *like: Any, inline: dict[str, str] = CALLS | RULES) -> "Graph":
        """Trace the function. Leave the `RULES` out of `inline` if the graph is to be differentiated."""

        def expand(operation: Operation, shifted: bool = False) -> Flat | None:
            params, inputs, again = operation.params, operation.inputs, functools.partial(expand, shifted=shifted)
            if shifted and operation.name == "reduce_max":
                return flatten(jax.make_jaxpr(lambda x: operation(jax.lax.stop_gradient(x)))(inputs[0].aval), inputs)
            if (inner := params.get(inline.get(operation.name, ""))) is not None:
                return flatten(inner, inputs, again)
            if _is_transparent(operation.eqn):
                return flatten(params["call_jaxpr"], inputs, functools.partial(expand, shifted=True))
            if (inner := jaxprs.for_any_platform(operation.eqn)) is not None:
                return flatten(inner, inputs[1:], expand)
            return None

        traced = jax.make_jaxpr(function)(*like)
        inputs = [Value(aval, True) for aval in traced.in_avals]
        operations, outputs = flatten(traced, inputs, expand)
        return cls(inputs, _needed(operations, outputs), outputs)

    def depending_on(self, sources: Collection[Value], ignores: Callable[[Operation], bool]) -> set[Value]:
        """The values that change with the sources, by way of any operation but one that `ignores` its input."""
        found = set(sources)
        for operation in self.operations:
            if not found.isdisjoint(operation.inputs) and not ignores(operation):
                found.update(operation.outputs)
        return found


def _is_transparent(equation: Any) -> bool:
    name = equation.primitive.name
    return name in RULES and function_name(equation.params[RULES[name]]) in _TRANSPARENT


def _needed(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if not wanted.isdisjoint(operation.outputs):
            wanted.update(operation.inputs)
            kept.append(operation)
    return kept[::-1]


class Arrays(dict[Value, Any]):
    """The arrays that some values have taken. Constants are known from the start."""

    def __missing__(self, value: Value) -> Any:
        return value.array

    def read(self, values: Sequence[Value]) -> list[Any]:
        return [self[value] for value in values]

    def run(self, operations: Sequence[Operation]) -> None:
        for operation in operations:
            self.update(zip(operation.outputs, operation(*self.read(operation.inputs)), strict=True))


def on_host(value: Value, reveal: Callable[[Any], np.ndarray], known: dict[Value, Any]) -> np.ndarray:
    """A value that follows from constants alone. `reveal` gives a traced constant's entries, or raises `Unknown`.

    `known` keeps what has been worked out, so that no operation runs twice.
    """
    waiting = [value]
    while waiting:
        last = waiting.pop()
        if last in known:
            continue
        if last.source is None:
            if last.array is None:
                raise Unknown
            known[last] = reveal(last.array) if isinstance(last.array, jax.core.Tracer) else last.array
        elif missing := [operand for operand in last.source.inputs if operand not in known]:
            waiting += [last, *missing]
        elif _calls_back(last.source.eqn):
            raise Unknown
        else:
            results = now(last.source, *(known[operand] for operand in last.source.inputs))
            known.update(zip(last.source.outputs, results, strict=True))
    return np.asarray(known[value])


def _calls_back(equation: Any) -> bool:
    """Whether the host has a say in the result, which may then differ from one solve to the next."""
    inner = (own for jaxpr in jaxprs.nested(equation.params) for own in jaxpr.eqns)
    return "callback" in equation.primitive.name or any(map(_calls_back, inner))
