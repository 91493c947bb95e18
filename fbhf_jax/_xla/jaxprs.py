"""The one adapter to `jax.extend`, which promises no compatibility, and the one view of a program as a flat list."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import primitives

__all__ = ["primitives"]

JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def is_primitive(value: Any) -> bool:
    return isinstance(value, core.Primitive)


def opened(program: Any) -> Any:
    """A program without the wrapper in which some releases keep its constants."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def closed_like(program: Any, jaxpr: Any) -> Any:
    """The jaxpr with the constants of a program, if that has any wrapper for them."""
    return core.ClosedJaxpr(jaxpr, program.consts) if isinstance(program, core.ClosedJaxpr) else jaxpr


def nested(params: dict[str, Any]) -> list[Any]:
    """The programs among an equation's parameters."""
    return list(core.jaxprs_in_params(params))


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a program, at any depth."""
    for eqn in program.eqns:
        yield eqn
        for inner in nested(eqn.params):
            yield from equations(inner)


@dataclasses.dataclass(eq=False, repr=False)
class Value:
    """One array of a program. A literal or a constant has its `array` from the start."""

    aval: Any
    varies: bool
    array: Any = None
    source: "Operation | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(getattr(self.aval, "shape", ()))

    @property
    def dtype(self) -> Any:
        return getattr(self.aval, "dtype", None)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, repr=False)
class Operation:
    eqn: Any
    jaxpr: Any  # that holds the equation
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def varies(self) -> bool:
        return bool(self.eqn.effects) or any(value.varies for value in self.inputs)

    def __call__(self, *arrays: Any) -> list[Any]:
        primitive, pairs = self.eqn.primitive, zip(self.eqn.invars, arrays, strict=True)
        operands = [atom.val if is_literal(atom) else array for atom, array in pairs]
        with self.eqn.ctx.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return results if primitive.multiple_results else [results]

    def run(self, *arrays: Any) -> None:
        """Set the outputs' arrays, from those of the inputs unless others are given."""
        results = self(*(arrays or [value.array for value in self.inputs]))
        for value, array in zip(self.outputs, results, strict=True):
            value.array = array

    def alone(self) -> Any:
        """A program of this one equation."""
        inputs = dict.fromkeys(atom for atom in self.eqn.invars if not is_literal(atom))
        return self.jaxpr.replace(constvars=[], invars=list(inputs), outvars=self.eqn.outvars, eqns=[self.eqn])


Flat = tuple[list[Operation], list[Value]]
"""Operations in order, and the outputs of their program."""

Expansion = Callable[[Operation], Flat | None]
"""What stands in for an operation, or None if it stays."""


def for_any_platform(eqn: Any) -> Any:
    """If this chooses by platform between programs that compute the same, the one that serves them all."""
    platforms = eqn.params.get("branches_platforms") or ()
    return eqn.params["branches"][platforms.index(None)] if None in platforms else None


def opening_jits(wanted: Callable[[Any], bool] = lambda program: True) -> Expansion:
    """The expansion of each nested `jit`, and each choice by platform, whose program is `wanted`."""

    def expand(operation: Operation) -> Flat | None:
        if operation.eqn.primitive is primitives.jit_p and wanted(program := operation.params["jaxpr"]):
            return flatten(program, operation.inputs, expand)
        if (program := for_any_platform(operation.eqn)) is not None and wanted(program):
            return flatten(program, operation.inputs[1:], expand)
        return None

    return expand


def flatten(
    program: Any, inputs: list[Value], expand: Expansion | None = None, consts: list[Any] | None = None
) -> Flat:
    """A program on these inputs, with its own `consts` or others. By default every nested `jit` is opened."""
    jaxpr, expand, operations = opened(program), expand or opening_jits(), []
    consts = getattr(program, "consts", []) if consts is None else consts
    constants = [Value(jax.typeof(array), False, array) for array in consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Value:
        return Value(atom.aval, False, atom.val) if is_literal(atom) else values[atom]

    for eqn in jaxpr.eqns:
        operation = Operation(eqn, jaxpr, list(map(read, eqn.invars)), [])
        if (expanded := expand(operation)) is None:
            operation.outputs += [Value(atom.aval, operation.varies, source=operation) for atom in eqn.outvars]
            expanded = [operation], operation.outputs
        operations += expanded[0]
        values.update(zip(eqn.outvars, expanded[1], strict=True))
    return operations, list(map(read, jaxpr.outvars))


def evaluate(flat: Flat, run: Callable[[Operation], None] = Operation.run) -> list[Any]:
    """The outputs' arrays, once the inputs have theirs. This uses the operations up."""
    operations, outputs = flat
    for operation in operations:
        run(operation)
    arrays = [value.array for value in outputs]
    for operation in operations:  # Cycles of references would keep the arrays until the next collection.
        operation.inputs.clear()
        operation.outputs.clear()
    return arrays


def reinterpret(
    function: Callable[[], Any],
    runner: Callable[[list[Operation]], Callable[[Operation], None]],
    expand: Expansion | None = None,
) -> Any:
    """The function's result, with each operation run by what the `runner` gives for the list of them all."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    flat = flatten(program, [], expand)
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(flat, runner(flat[0])))
