"""Compiling each run of plain arithmetic in a program as one CPU kernel.

XLA's CPU backend in JAX 0.10 spends 10 to 30 ms compiling each kernel, however small, and leaves joint reductions
scalar. The emitter that it keeps for small loops has neither fault, and takes any call that carries `_ATTRIBUTES`. The
calls are made while the program is lowered, when `vmap` has had its turn and the platform is known.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching, mlir

from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import Eqns

T = TypeVar("T")

FOREIGN = "user_function"  # the scope of what a user wrote, which is left to XLA unless its arrays are tiny
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}
_SHORTEST = 6  # operations. XLA makes one kernel of a shorter run by itself
_TINY = 2**11  # entries
_LARGE = 2**15  # entries, above which XLA's threads are faster, unless a joint reduction follows
_WIDE = 64  # an array with two longer axes is a matrix, for which XLA has better loops
_VIEWS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}
_SLOW = {"concatenate", "exp", "gather", "log", "log1p", "pad", "pow", "stack"}  # in that emitter, on large arrays
# What that emitter can compile. It aborts on a plain reduction, a matrix product or an indexed update.
_PLAIN = {
    *_VIEWS,
    *_SLOW,
    *("abs", "add", "add_any", "clamp", "div", "integer_pow", "max", "min", "mul", "neg", "rem", "sign", "sub"),
    *("and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "select_n", "shift_right_logical", "xor"),
    *("convert_element_type", "dynamic_slice", "iota", "split", "unstack"),
    *("rsqrt", "sqrt", "square", "stop_gradient"),
}
_TYPES = set(map(np.dtype, ("bool", "int8", "int32", "int64", "uint32", "float32", "float64")))


def in_few_kernels(function: Callable[[], T]) -> T:
    """The function's result, by a program with few kernels where that pays. It cannot be differentiated."""
    # Later releases gain nothing, and the emitter cannot hold the communication that several devices may need.
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function()
    traced, result = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(result), _bind(traced))


def _bind(traced: core.ClosedJaxpr, *args: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    if jaxpr.effects:
        return core.jaxpr_as_fun(traced)(*args)
    opened = _like(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)
    return _program.bind(*traced.consts, *args, jaxpr=opened)


def _like(model: core.Jaxpr, inputs: list[core.Var], eqns: Eqns, outputs: list[Any]) -> core.Jaxpr:
    return core.Jaxpr(
        [], inputs, outputs, eqns, debug_info=model.debug_info._replace(arg_names=None, result_paths=None)
    )


def _run(*args: Any, jaxpr: core.Jaxpr) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *args)


def _primitive(name: str) -> core.Primitive:
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(lambda *_, jaxpr: [atom.aval for atom in jaxpr.outvars])
    return primitive


def _batch(args: Any, axes: Any, *, jaxpr: core.Jaxpr) -> tuple[list[Any], list[int]]:
    traced = jax.make_jaxpr(jax.vmap(functools.partial(_run, jaxpr=jaxpr), tuple(axes)))(*args)
    return _bind(traced, *args), [0] * len(jaxpr.outvars)


def _lower_program(context: Any, *args: Any, jaxpr: core.Jaxpr) -> Any:
    """An export gets no kernels, since it may be run on several devices, or by another release."""
    module = context.module_context
    if tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export:
        jaxpr = _outlined(jaxpr)
    return mlir.core_call_lowering(context, *args, name="solve", call_jaxpr=jaxpr)


def _lower_kernel(context: Any, *args: Any, jaxpr: core.Jaxpr) -> Any:
    results = mlir.core_call_lowering(context, *args, name="kernel", call_jaxpr=jaxpr)
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(_ATTRIBUTES)
    return results


_program, _kernel = _primitive("in_few_kernels"), _primitive("one_kernel")
batching.primitive_batchers[_program] = _batch
mlir.register_lowering(_program, _lower_program, cacheable=False)
mlir.register_lowering(_kernel, _lower_kernel, cacheable=False)


def _is_ours(eqn: core.JaxprEqn) -> bool:
    return jaxprs.largest(eqn) <= _TINY or FOREIGN not in str(eqn.source_info.name_stack)


def _is_plain(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "scan" and eqn.params["num_carry"] == len(eqn.outvars) and eqn.params["length"] <= _WIDE:
        body = eqn.params["jaxpr"].jaxpr
        return jaxprs.largest(eqn) <= _LARGE and all(map(_is_plain, jaxprs.inlined(body, body.invars, _is_ours)[0]))
    if not (name in _PLAIN or (name == "reduce" and len(eqn.outvars) > 1)):
        return False
    kinds: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    for kind in kinds:
        if kind.dtype not in _TYPES or 0 in kind.shape or sum(side > _WIDE for side in kind.shape) > 1:
            return False
    return _is_ours(eqn) and not (name in _SLOW and jaxprs.largest(eqn) > _LARGE)


def _outlined(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The program with one kernel for each run of plain operations."""
    eqns, outputs = jaxprs.inlined(jaxpr, jaxpr.invars, _is_ours)
    wanted, result = set(jaxprs.variables(outputs)), Eqns()
    for plain, backwards in itertools.groupby(reversed(jaxprs.needed(eqns, outputs)), _is_plain):
        run = list(backwards)[::-1]
        if plain:
            result[:0] = _as_kernel(jaxpr, run, wanted)
        else:
            result[:0] = [jaxprs.within(eqn, _outlined) if _is_ours(eqn) else eqn for eqn in run]
        wanted.update(jaxprs.free(run))
    return jaxpr.replace(eqns=result, outvars=outputs)


def _as_kernel(model: core.Jaxpr, run: Eqns, wanted: set[core.Var]) -> Eqns:
    """Views that only later operations read stay outside, where they cost nothing."""
    inside = jaxprs.needed(run, [v for eqn in run if eqn.primitive.name not in _VIEWS for v in eqn.outvars])
    inputs, reduces = jaxprs.free(inside), any(eqn.primitive.name == "reduce" for eqn in run)
    if not inputs or not (reduces or (len(inside) >= _SHORTEST and max(map(jaxprs.largest, run)) <= _LARGE)):
        return run
    held = set(map(id, inside))
    after = [eqn for eqn in run if id(eqn) not in held]
    read = set(jaxprs.free(after))
    outputs = [v for eqn in inside for v in eqn.outvars if v in wanted or v in read]

    def barrier(old: list[core.Var], new: list[core.Var]) -> core.JaxprEqn:
        return run[0].replace(invars=[*old], outvars=new, primitive=jax.lax.optimization_barrier_p, params={})

    # The emitter aborts on an input that XLA has optimised away. So every input is an output too, and the barriers keep
    # XLA from seeing that, or that an input is a constant.
    hidden, echoes, results = jaxprs.fresh(inputs), jaxprs.fresh(inputs), jaxprs.fresh([*outputs, *inputs])
    body = _like(model, inputs, [*inside, barrier(inputs, echoes)], [*outputs, *echoes])
    call = run[0].replace(invars=[*hidden], outvars=results, primitive=_kernel, params={"jaxpr": body})
    return [barrier(inputs, hidden), call, barrier(results, [*outputs, *jaxprs.fresh(inputs)]), *after]
