"""The variables' attributes as bounds and cones, and the choice of the terms that form f."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
from cvxpy.expressions.expression import Expression as AnyExpression

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._classes import class_of
from fbhf_jax.cvxpy._constraints import Translator
from fbhf_jax.cvxpy._expressions import Expression
from fbhf_jax.cvxpy._model import Bound, Model
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._terms import FEW_BLOCKS, Form, Merged, Term, merge
from fbhf_jax.cvxpy._unknowns import pattern

# The multipliers of these are dual values, which f does not report.
_CONSTRAINTS = {kinds.ZERO, kinds.NONNEGATIVE, kinds.POLAR, kinds.L1_BALL, kinds.L2_BALL}
_CONSTRAINTS |= {kinds.NUCLEAR_BALL, kinds.SPECTRAL_BALL}


def add_attributes(translator: Translator, stated: Sequence[cp.Variable]) -> list[Merged]:
    """Collect the model's variables and add their attributes. Returns the blocks of f, on variables of their own."""
    model = translator.model
    roots = [expr for expr, _ in model.costs.values()] + [term.argument for term in model.terms]
    roots += [bound.variable for bound in model.bounds] + [inequality.expr for inequality in model.inequalities]
    model.variables = {variable.id: variable for variable in (*stated, *_variables_of(model, roots)) if variable.size}
    for variable in model.variables.values():
        model.bounds += _bounds(model, variable)
    candidates = [term for term in model.terms if term.kind not in _CONSTRAINTS]
    candidates = [term for term in candidates if isinstance(term.argument, cp.Variable)]
    chosen: dict[int, Term] = {}
    cones = _variables_in_cones(model)
    # A wall is worth most in f, where the answer respects it exactly.
    for term in sorted(candidates, key=lambda term: (not term.kind.walled, -term.argument.size)):
        taken = term.argument.id in chosen or (term.argument.id in cones and not term.kind.walled)
        if len(chosen) < FEW_BLOCKS and not taken and _fits(model, term):
            chosen[term.argument.id] = term
    cones = {key: constraint for key, constraint in cones.items() if key not in chosen}
    model.absorbed = {constraint: model.variables[key] for key, constraint in cones.items() if constraint}
    model.terms = [term for term in model.terms if term not in chosen.values() and term not in model.absorbed]
    for key, variable in model.variables.items():
        if key not in chosen and key not in cones and (variable.attributes["PSD"] or variable.attributes["NSD"]):
            translator.constrain(cp.PSD(variable if variable.attributes["PSD"] else -variable))
    stacks = merge([Term(kinds.SEMIDEFINITE, model.variables[key]) for key in cones])
    return [Merged([term]) for term in chosen.values()] + stacks


def _variables_in_cones(model: Model) -> dict[int, Term | None]:
    """The variables that f can keep semidefinite, each with the constraint that says so, or None if its attribute does.

    A variable that other matrix inequalities hold is better left among them, where it has half as many unknowns.
    """
    inequalities = [term for term in model.terms if term.kind is kinds.POLAR]
    stated = {bare.id: term for term in inequalities if (bare := _bare_variable(model, term.argument)) is not None}
    others = [term.argument for term in inequalities if term not in stated.values()]
    shared = {variable.id for variable in _variables_of(model, others)}
    found: dict[int, Term | None] = {key: term for key, term in stated.items() if key not in shared}
    found = {key: None for key, variable in model.variables.items() if variable.attributes["PSD"]} | found
    return {key: term for key, term in found.items() if _fits(model, Term(kinds.SEMIDEFINITE, model.variables[key]))}


def _bare_variable(model: Model, argument: Expression) -> cp.Variable | None:
    """X, if the argument is that of X ⪰ 0."""
    expr = ex.negated(argument)
    parts = map(ex.unpromoted, expr.args) if class_of(expr) is cp.AddExpression else [expr]
    left = [part for part in parts if not model.analysis(part).fixed or dense(ex.value_of(part)).any()]
    return left[0] if len(left) == 1 and isinstance(left[0], cp.Variable) and left[0].shape == expr.shape else None


def _variables_of(model: Model, roots: Sequence[Expression]) -> Iterator[cp.Variable]:
    waiting, seen = list(roots), set()
    while waiting:
        if id(expr := waiting.pop()) not in seen and model.analysis(expr).varies:
            seen.add(id(expr))
            waiting += expr.args
            if isinstance(expr, cp.Variable):
                yield expr


def _bounds(model: Model, variable: cp.Variable) -> Iterator[Bound]:
    limits: list[tuple[int, Expression]] = list(zip((1, -1), variable.bounds or (), strict=False))
    limits += [(1, 0.0)] * variable.is_nonneg() + [(-1, 0.0)] * bool(variable.is_nonpos())
    for side, limit in limits:
        value = model.coefficient(limit) if isinstance(limit, AnyExpression) else np.asarray(dense(limit), float)
        if not (isinstance(value, np.ndarray) and (side * value == -np.inf).all()):
            yield Bound(variable, ex.labels(variable.shape), side, value)


def _fits(model: Model, term: Term) -> bool:
    """Whether the block's own domain implies all that is known about its variable."""
    variable, kind = term.argument, term.kind
    if kind.walled and kind.form is not Form.ENTRIES:
        structure_fits = variable.attributes["PSD"] or variable.attributes["symmetric"]
    else:
        structure_fits = pattern(variable) is None
    implied = kind.walled and kind.form is Form.ENTRIES
    return bool(structure_fits) and all(
        implied and bound.side > 0 and isinstance(bound.value, np.ndarray) and not bound.value.any()
        for bound in model.bounds
        if bound.variable.id == variable.id
    )
