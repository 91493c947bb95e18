"""A real DCP problem, translated once, as the arguments of `minimize` for any values of its parameters."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from fbhf_jax import linear, prox
from fbhf_jax._staging import Staged, shapes_of, trace
from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._bounds import Box, Side
from fbhf_jax.cvxpy._compiler import Compiler
from fbhf_jax.cvxpy._constraints import Dual, Translator
from fbhf_jax.cvxpy._model import Bound, Inequality
from fbhf_jax.cvxpy._nodes import Node, Scope
from fbhf_jax.cvxpy._numeric import library, on_host
from fbhf_jax.cvxpy._objective import add_objective
from fbhf_jax.cvxpy._sparse import dense, is_sparse
from fbhf_jax.cvxpy._terms import Form, Merged, Term, merge
from fbhf_jax.cvxpy._unknowns import Unknowns
from fbhf_jax.cvxpy._variables import add_attributes

_ON_BOUND = 4  # rounding units. Under `jit`, two copies of one bound's formula may round differently


class NonFinite(Exception):
    """Some of the data are NaN, or infinite where they may not be."""


class Block(NamedTuple):
    """Merged terms, compiled."""

    merged: Merged
    argument: Node
    coefficients: list[Node]


class Instance(NamedTuple):
    """A program with values for its parameters."""

    terms: dict[str, Any]  # the arguments of `minimize`
    host: Scope  # at x = 0, in NumPy as far as the parameters allow
    inputs: list[Any]  # the same, on the device
    box: Box


class _Multipliers(dict[Any, Any]):
    """Those of a model's bounds, terms and inequalities. Each of these kinds is computed only if it is asked for."""

    def __init__(self, sources: Mapping[type, Iterable[tuple[Any, Any]]]) -> None:
        self._sources = dict(sources)

    def __missing__(self, item: Any) -> Any:
        self.update(self._sources.pop(type(item)))
        return self[item]


class Program:
    """The compiled terms of a problem. It holds no reference to the problem itself."""

    def __init__(self, problem: cp.Problem) -> None:
        translator = Translator()
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        add_objective(translator, np.asarray(float(self.sense)), problem.objective.expr)
        self._duals: dict[int, list[Dual | None]] = {}
        for constraint in problem.constraints:
            self._duals.setdefault(constraint.id, []).append(translator.constrain(constraint))
        translator.finish()
        f, model = add_attributes(translator, problem.variables()), translator.model
        self.model = model

        self.is_semidefinite = any(term.kind.form is Form.MATRICES for term in (*model.terms, *(b.terms[0] for b in f)))
        parts = [([term.argument for term in block.terms], block.argument.shape) for block in f]
        taken = {variable.id for variables, _ in parts for variable in variables}
        self.unknowns = Unknowns(parts, [variable for key, variable in model.variables.items() if key not in taken])
        compiler = Compiler(model.analysis, self.unknowns)
        stacked = ex.joined([ex.flat(item.expr) for item in model.inequalities]) if model.inequalities else None
        self._h, self._e = (None if expr is None else compiler(expr) for expr in (model.smooth_cost(), stacked))
        self._h, self._e = (node and (node if node.varies else compiler.as_input(node)) for node in (self._h, self._e))
        self._smooth_inputs = set(compiler.inputs)
        self._f, self._g = (
            [Block(merged, compiler(merged.argument), list(map(compiler, merged.coefficients))) for merged in blocks]
            for blocks in (f, merge(model.terms))
        )
        self._sides = Side(model.bounds, 1, compiler), Side(model.bounds, -1, compiler)
        self._inputs, self.parameters = compiler.inputs, list(compiler.parameters.values())
        self._kept: dict[tuple[Node, Any], Any] = {}
        self._traced: tuple[Any, Staged] | None = None  # `_force`, with the shapes that it takes

    def instance(self, parameters: Mapping[int, Any], dtype: Any) -> Instance:
        """Raises `NonFinite` if that can be seen on the host."""
        host = Scope(parameters, x=self.unknowns.split(np.zeros(self.unknowns.size)))
        with np.errstate(all="ignore"):
            host.inputs = list(map(host, self._inputs))
            inputs = [self._on_device(node, host, dtype) for node in self._inputs]
            lower, upper = (_checked(side.tightest(host), infinite=True) for side in self._sides)
            box = Box.between(self._sides, host, lower, upper, dtype)
            g = [_shifted(block, host) for block in self._g]
            f = self._first_term(host, box)
        return Instance({"f": f, "g": g or None, **self._functions(inputs)}, host, inputs, box)

    def _on_device(self, node: Node, host: Scope, dtype: Any) -> Any:
        if (node, dtype) in self._kept:
            return self._kept[node, dtype]
        value = _checked(host(node), infinite=node not in self._smooth_inputs)
        if not on_host([value]):
            return linear.Operator(value) if is_sparse(value) else value
        # Indices must stay known under `jit`, and a NumPy scalar would be a constant of the compiled solver.
        with jax.ensure_compile_time_eval():
            array = linear.Operator(value.astype(dtype)) if sp.issparse(value) else jax.device_put(value.astype(dtype))
        return self._kept.setdefault((node, dtype), array) if node.fixed else array

    def _first_term(self, host: Scope, box: Box) -> prox.Function | None:
        blocks = [_block(block, host) for block in self._f]
        shared = slice(self.unknowns.shared, None)
        if any((side.positions >= shared.start).any() for side in self._sides):
            return prox.Separable([*blocks, prox.Box(box.lower[shared], box.upper[shared])])
        return prox.Separable(blocks + [prox.Zero()] * (shared.start < self.unknowns.size)) if blocks else None

    def _functions(self, inputs: list[Any]) -> dict[str, Any]:
        def smooth(node: Node | None) -> Callable[[Any], Any] | None:
            return None if node is None else lambda x: Scope(inputs=inputs, x=x)(node)

        def linear_part(node: Node) -> Callable[[Any], Any]:
            if not node.varies:
                return lambda x: jnp.zeros(node.shape, x[0].dtype)
            return lambda x: Scope(inputs=inputs, x=x, linear=True)(node)

        maps = [linear_part(block.argument) for block in self._g]
        return {"h": smooth(self._h), "e": smooth(self._e), "M": maps or None}

    def _force(self, inputs: list[Any], x: list[Any], u: Any, v: Any, costs: Any) -> Any:
        """∇h + Mᵀu + ∇eᵀv, which f must balance. Without `costs`, ∇h is left out."""
        functions = self._functions(inputs)

        def lagrangian(x: list[Any]) -> Any:
            terms = [jnp.vdot(part, M(x)) for part, M in zip(u or (), functions["M"] or (), strict=True)]
            terms += [jnp.vdot(v, functions["e"](x))] if functions["e"] else []
            return sum(terms, jnp.zeros((), x[0].dtype))

        gradient = jax.grad(lagrangian)(x)
        if functions["h"]:
            gradient = jax.tree.map(lambda a, b: a + jnp.where(costs, b, 0), gradient, jax.grad(functions["h"])(x))
        return jnp.concatenate([part.ravel() for part in gradient])

    def _forces(self, *arguments: Any) -> Any:
        """A traced function holds no program itself, so its program goes with those of the solve."""
        shapes = jax.tree.flatten(shapes_of(arguments))
        if self._traced is None or self._traced[0] != shapes:
            self._traced = shapes, trace(self._force, *arguments)
        return self._traced[1].compiled(*arguments)

    def duals(self, instance: Instance, x: list[Any], u: Any, v: Any, optimal: bool) -> dict[int, Any]:
        """Each constraint's dual value, from the multipliers at x, or else from a certificate of infeasibility."""
        force = np.zeros(self.unknowns.size)
        if self.model.absorbed or any(side.bounds for side in self._sides):
            force = np.asarray(self._forces(instance.inputs, x, u, v, optimal))
        ends, point = zip((1, -1), instance.box[:2], strict=True), _concatenated(x)
        pushes = (np.where((point == end) | (not optimal), np.maximum(sign * force, 0), 0) for sign, end in ends)
        return self._read(self._duals, instance, pushes, lambda: force, *jax.tree.map(np.array, (u or (), v)))

    def duals_of_crossed_bounds(self, instance: Instance) -> dict[int, Any]:
        """The certificate that weighs each lower bound against an upper one below it."""
        u, v = [np.zeros(block.argument.shape) for block in self._g], np.zeros(self._e.shape) if self._e else None
        none = np.zeros(self.unknowns.size)
        return self._read(self._duals, instance, [1.0 * instance.box.crossed] * 2, lambda: none, u, v)

    def differentiable_duals(
        self, keys: Iterable[int], instance: Instance, x: list[Any], u: Any, v: Any
    ) -> dict[int, Any]:
        """The dual values of the constraints with these ids, computed with JAX."""
        find_force = functools.cache(lambda: self._force(instance.inputs, x, u, v, True))

        def pushes() -> Iterator[Any]:
            force, point = find_force(), jnp.concatenate([part.ravel() for part in x])
            for sign, end in zip((1, -1), instance.box[:2], strict=True):
                reached = abs(point - end.astype(point.dtype)) <= _ON_BOUND * jnp.finfo(point.dtype).eps * abs(point)
                yield jnp.where(reached & (sign * force > 0), sign * force, 0)

        return self._read(keys, instance, pushes(), find_force, u or (), v)

    def has_dual(self, key: int) -> bool:
        return any(self._duals.get(key, ()))

    def _read(
        self, keys: Iterable[int], instance: Instance, pushes: Iterable[Any], force: Callable[[], Any], u: Any, v: Any
    ) -> dict[int, Any]:
        def of_bounds() -> Iterator[tuple[Bound, Any]]:
            for side, push in zip(self._sides, pushes, strict=True):
                yield from side.share(instance.host, push) if side.bounds else ()

        def of_terms() -> Iterator[tuple[Term, Any]]:
            for block, part in zip(self._g, u, strict=True):
                yield from block.merged.split(part)
            for term, variable in self.model.absorbed.items():
                held = self.unknowns.reader(variable)(self.unknowns.split(force()))
                yield term, (held + held.mT) / 2

        def of_inequalities() -> Iterator[tuple[Inequality, Any]]:
            parts = library(v).split(v, np.cumsum([ex.size(item.expr) for item in self.model.inequalities]))
            for item, part in zip(self.model.inequalities, parts, strict=False):
                yield item, part.reshape(item.expr.shape)

        multipliers = _Multipliers({Bound: of_bounds(), Term: of_terms(), Inequality: of_inequalities()})
        # The copies of a constraint that is listed more than once share its multiplier equally, as in CVXPY's solvers.
        values = {key: [dual(multipliers) for dual in self._duals[key] if dual] for key in keys if self.has_dual(key)}
        return {key: parts[0] if len(parts) == 1 else sum(parts) / len(parts) for key, parts in values.items()}


def _concatenated(x: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(part)) for part in x])


def _checked(value: Any, infinite: bool = False) -> Any:
    if on_host([value]):
        entries = value.data if sp.issparse(value) else value
        if np.isnan(entries).any() if infinite else not np.isfinite(entries).all():
            raise NonFinite
    return value


def _block(block: Block, host: Scope) -> prox.Function:
    return block.merged.kind.block(*(_checked(dense(host(node))) for node in block.coefficients))


def _shifted(block: Block, host: Scope) -> prox.Function:
    """The block as a function of its argument's linear part."""
    inequalities = block.merged.kind is kinds.NONNEGATIVE
    offset, fixed = _checked(dense(host(block.argument)), infinite=inequalities), not block.argument.parametric
    if inequalities and not (fixed and np.isfinite(offset).all()):
        _checked(library(offset).minimum(offset, 0))
        return prox.Box(lower=-offset)
    return _block(block, host) if fixed and not offset.any() else _block(block, host).shift(-offset)
