"""A problem sorted into the solver's terms, which are still CVXPY expressions."""

import collections
import dataclasses
from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._expressions import Analysis, Coefficient, Expression
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._terms import FEW_BLOCKS, Kind, Term


@dataclasses.dataclass(eq=False)
class Bound:
    """side·(entries − value) ≥ 0, for some entries of a variable."""

    variable: cp.Variable
    entries: np.ndarray  # their numbers, in the shape of the constraint
    side: int
    value: Coefficient
    terms: Coefficient | None = None  # the sum of the magnitudes that cancel in the value, if it is a sum


@dataclasses.dataclass(eq=False)
class Inequality:
    """A smooth convex expression that must be at most 0."""

    expr: Expression


@dataclasses.dataclass
class Model:
    """Minimise the smooth costs and the terms, subject to the bounds and the inequalities."""

    analysis: Analysis = dataclasses.field(default_factory=Analysis)
    variables: dict[int, cp.Variable] = dataclasses.field(default_factory=dict)
    costs: dict[int, tuple[Expression, list[Coefficient]]] = dataclasses.field(default_factory=dict)
    terms: list[Term] = dataclasses.field(default_factory=list)
    bounds: list[Bound] = dataclasses.field(default_factory=list)
    inequalities: list[Inequality] = dataclasses.field(default_factory=list)
    # The constraints X ⪰ 0 that have become part of f, each with its variable.
    absorbed: dict[Term, cp.Variable] = dataclasses.field(default_factory=dict)
    frozen: list[cp.Parameter] = dataclasses.field(default_factory=list)  # those whose values a reduction has read
    # The atoms that the solver computes only to its tolerance, each with the expression that takes its place, if any.
    relaxed: dict[int, tuple[Expression, Expression | None]] = dataclasses.field(default_factory=dict)
    _keys: dict[Kind, set[Hashable]] = dataclasses.field(default_factory=lambda: collections.defaultdict(set))

    def add_cost(self, weight: Coefficient, expr: Expression) -> None:
        """Add ⟨weight, expr⟩ to h. The weight is a scalar, or shaped like the expression."""
        self.costs.setdefault(id(expr), (expr, []))[1].append(weight)

    def add(self, item: Any) -> Any:
        """Add a term, a bound or an inequality, and return it as the name of its multipliers."""
        if isinstance(item, Term):
            self._keys[item.kind].add(item.key)
        {Term: self.terms, Bound: self.bounds, Inequality: self.inequalities}[type(item)].append(item)  # type: ignore[attr-defined]
        return item

    def relax(self, atom: Expression, replacement: Expression | None = None) -> None:
        self.relaxed[id(atom)] = atom, replacement

    def has_room(self, term: Term) -> bool:
        """Whether the term merges with an earlier one, or is among the first few of its kind."""
        keys = self._keys[term.kind]
        return len(keys) < FEW_BLOCKS or term.key in keys

    def coefficient(self, expr: Expression) -> Coefficient:
        """An expression without variables, as an array if it has no parameters either."""
        expr = ex.unpromoted(expr)
        return dense(ex.value_of(expr)) if self.analysis(expr).fixed else expr

    def smooth_cost(self) -> Expression | None:
        summands = []
        for expr, weights in self.costs.values():
            weight = ex.as_coefficient(sum(weights[1:], weights[0]))
            if weight.shape:
                summands.append(cp.sum(ex.times(weight, expr)))
            else:
                summands.append(ex.times(weight, cp.sum(expr) if expr.shape else expr))
        return ex.total(summands) if summands else None
