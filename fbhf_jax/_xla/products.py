"""Evaluating a traced function with another way to take its products of a constant array and a varying one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import Operation, Value, primitives
from fbhf_jax._xla.precision import with_fast_products


class Contraction(NamedTuple):
    """Which axes a product sums over, and whether the constant array is its left factor."""

    numbers: Any
    on_the_left: bool

    def __call__(self, matrix: Array, operand: Array) -> Array:
        factors = (matrix, operand) if self.on_the_left else (operand, matrix)
        return with_fast_products(functools.partial(jax.lax.dot_general, dimension_numbers=self.numbers))(*factors)


class Product(NamedTuple):
    matrix: Array
    operand: Array
    contract: Contraction

    def exact(self) -> Array:
        return self.contract(self.matrix, self.operand)


def evaluate(
    jaxpr: Any, constants: list[Any], z: Array, chosen: Callable[[Product], bool], multiply: Callable[[Product], Array]
) -> Array:
    """The value at z of a program with one input and output. The `chosen` products are left to `multiply`.

    Products inside a nested `jit` are found too, but not those inside a loop, a branch or a custom derivative.
    """

    def run(operation: Operation) -> None:
        if (product := _product(operation)) and chosen(product):
            operation.outputs[0].array = multiply(product)
        else:
            operation.run()

    flat = jaxprs.flatten(jaxpr, [Value(jax.typeof(z), True, z)], jaxprs.opening_jits(_multiplies), constants)
    return jaxprs.evaluate(flat, run)[0]


def _multiplies(program: Any) -> bool:
    return any(eqn.primitive is primitives.dot_general_p for eqn in jaxprs.equations(program))


def _product(operation: Operation) -> Product | None:
    eqn, operands = operation.eqn, operation.inputs
    if eqn.primitive is not primitives.dot_general_p or operands[0].varies == operands[1].varies:
        return None
    on_the_left = operands[1].varies
    matrix, operand = operands if on_the_left else operands[::-1]
    if eqn.outvars[0].aval.dtype != operand.array.dtype:
        return None
    return Product(matrix.array, operand.array, Contraction(eqn.params["dimension_numbers"], on_the_left))
