"""Rewriting the products in a user's function that XLA would slow down by copying the array in each pass of a loop.

`A.T @ y` becomes a contraction of A's first axis. A contraction of an inner axis, as in `x @ Q` for a stack of
matrices Q, becomes a batch of products. Derivatives inherit the new form. The pull-back of `C @ x` for a stack C
contracts several axes at once, and becomes a batch of products and their sum.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import primitives

_MATRIX = 2**10  # entries of each matrix in a stack, from which a batch of products is the faster


def streamline(jaxpr: Any) -> Any:
    """The same program, with each product of an array and a vector reading the array as it is stored."""
    transposes = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if eqn.primitive is primitives.transpose_p}
    return jaxpr.replace(eqns=[new for eqn in jaxpr.eqns for new in _rewritten(eqn, transposes)])


def _rewritten(eqn: Any, transposes: dict[Any, Any]) -> list[Any]:
    if eqn.primitive is not primitives.dot_general_p or any(jaxprs.is_literal(atom) for atom in eqn.invars):
        return [eqn]
    contracted, (batch, _) = eqn.params["dimension_numbers"]
    side = int(eqn.invars[0].aval.ndim == 1)
    array, vector = eqn.invars[side], eqn.invars[1 - side]
    if batch or vector.aval.ndim != 1 or len(contracted[side]) != 1:
        return [eqn]
    order = list(range(array.aval.ndim))
    if array in transposes and not jaxprs.is_literal(transposes[array].invars[0]):
        array, order = transposes[array].invars[0], list(transposes[array].params["permutation"])
    elif contracted[side][0] in (0, array.aval.ndim - 1):
        return [eqn]

    options = {name: eqn.params[name] for name in ("precision", "preferred_element_type")}
    product = functools.partial(_product, axis=order.pop(contracted[side][0]), order=order, **options)
    return _replaced(eqn, product, array, vector)


def _replaced(eqn: Any, product: Callable[..., Array], *operands: Any) -> list[Any]:
    """Operations that give the result of `eqn` as this product."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in operands]
    program = jaxprs.opened(jax.make_jaxpr(product)(*shapes))
    names = dict(zip([*program.invars, *program.outvars], [*operands, *eqn.outvars], strict=True))

    def renamed(atoms: list[Any]) -> list[Any]:
        return [atom if jaxprs.is_literal(atom) else names.get(atom, atom) for atom in atoms]

    return [new.replace(invars=renamed(new.invars), outvars=renamed(new.outvars)) for new in program.eqns]


def _product(array: Array, vector: Array, *, axis: int, order: list[int], **options: Any) -> Array:
    """Contract one axis of the array with the vector, and put the other axes in the given order."""
    if axis == array.ndim - 1:
        result = jax.lax.dot_general(array, vector, (((axis,), (0,)), ((), ())), **options)
    else:
        batch, copies = tuple(range(axis)), jax.lax.broadcast(vector, array.shape[:axis])
        result = jax.lax.dot_general(copies, array, (((axis,), (axis,)), (batch, batch)), **options)
    return jax.lax.transpose(result, np.argsort(np.argsort(order)).tolist())


def pulled_back(pull_back: Callable[..., Any], data: list[Any], *inputs: Any) -> Any:
    """The result of a function that takes derivatives in reverse mode, and captures these `data`."""
    if jax.device_count() > 1 or not any(map(_is_stack, data)):
        return pull_back(*inputs)
    traced, shapes = jax.make_jaxpr(pull_back, return_shape=True)(*inputs)
    jaxpr = jaxprs.opened(traced).replace(eqns=[new for eqn in traced.eqns for new in _in_batches(eqn)])
    results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_stack(array: Any) -> bool:
    shape = getattr(array, "shape", ())
    return len(shape) > 2 and math.prod(shape[-2:]) >= _MATRIX


def _in_batches(eqn: Any) -> list[Any]:
    if eqn.primitive is not primitives.dot_general_p or not _is_stack(eqn.invars[1].aval):
        return [eqn]
    leading = tuple(range(eqn.invars[1].aval.ndim - 1))
    if eqn.params["dimension_numbers"] != ((leading, leading), ((), ())) or eqn.invars[0].aval.ndim != len(leading):
        return [eqn]
    options = {name: eqn.params[name] for name in ("precision", "preferred_element_type")}

    def product(weights: Array, stack: Array) -> Array:
        batch, rows = leading[:-1], leading[-1:]
        return jax.lax.dot_general(weights, stack, ((rows, rows), (batch, batch)), **options).sum(batch)

    return _replaced(eqn, product, *eqn.invars)
