"""Constraints as bounds, cones and smooth inequalities, and the new variables that make expressions fit them."""

import collections
import types
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, NonNeg, NonPos, Zero
from cvxpy.constraints import Inequality as Ordering
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.cone2cone.exact import PowNDConversion
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.solver_context import SolverInfo

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._atoms import BALLS, REDUCIBLE, RISING, SMOOTH
from fbhf_jax.cvxpy._classes import (
    ENTRYWISE,
    LINEAR,
    PERSPECTIVE,
    PNORMS,
    ROTATED_CONES,
    SLICES,
    UNRESTRICTED,
    class_of,
)
from fbhf_jax.cvxpy._expressions import Coefficient, Expression
from fbhf_jax.cvxpy._model import Bound, Inequality, Model
from fbhf_jax.cvxpy._numeric import library
from fbhf_jax.cvxpy._terms import Kind, Term
from fbhf_jax.cvxpy._unknowns import pattern
from fbhf_jax.cvxpy._walks import bottom_up

_TO_CONES: dict[Any, Any] = CANON_METHODS
_APPROXIMATIONS: dict[Any, Any] = ApproxCone2Cone.CANON_METHODS
_CONES = frozenset([Zero, NonNeg, cp.SOC, cp.ExpCone, cp.PowCone3D, cp.PowConeND, cp.PSD])
_KNOWN = {*_APPROXIMATIONS, *_CONES, *ROTATED_CONES, Ordering, NonPos, Equality}
_AS_A_SOLVER = SolverInfo(supported_constraints=_CONES)  # a support function states its set in these cones

# A constraint's dual value in CVXPY's form, from the multipliers of the model's terms, bounds and inequalities.
# The arrays are NumPy's or JAX's.
Dual = Callable[[Mapping[Any, Any]], Any]


class Translator:
    """Adds constraints to a model, and rewrites expressions with new variables that bound their awkward parts."""

    def __init__(self) -> None:
        self.model = Model()
        self._rewritten: dict[tuple[int, bool], tuple[Expression, Expression]] = {}
        self._implied: collections.deque[cp.Constraint] = collections.deque()  # by indicators and partial optima

    def affine(self, expr: Expression) -> Expression:
        """An affine expression that can take the place of this one in a DCP problem."""
        return self._rewrite(expr, False)

    def smooth(self, expr: Expression) -> Expression:
        """Likewise, but it keeps the atoms that are smooth everywhere."""
        return self._rewrite(expr, True)

    def finish(self) -> None:
        """Add the constraints that lie inside expressions. They wait until now, because they may nest deeply."""
        while self._implied:
            self.constrain(self._implied.popleft())

    def _rewrite(self, expr: Expression, smooth: bool) -> Expression:
        if self.model.analysis(expr).affine:
            return expr
        for atom, mode in bottom_up(
            (expr, smooth), self._awkward, self._rewritten, lambda item: (id(item[0]), item[1])
        ):
            self._rewritten[id(atom), mode] = atom, ex.reshaped(self._replacement(atom, mode), atom.shape)
        return self._rewritten[id(expr), smooth][1]

    def _awkward(self, item: tuple[Expression, bool]) -> list[tuple[Expression, bool]]:
        return [part for part in _arguments(*item) if not self.model.analysis(part[0]).affine]

    def _replacement(self, atom: Expression, smooth: bool) -> Expression:
        kind, args = class_of(atom), [self._rewrite(*part) for part in _arguments(atom, smooth)]
        if kind is cp.transforms.indicator:
            self._implied += atom.args
            return cp.Constant(0.0)
        if _passes_through(atom):
            return atom.copy(args)
        written = SMOOTH[kind](self.model, atom, *args) if kind in SMOOTH else None
        if written is not None and smooth:
            return written
        if kind is PartialProblem:
            self._implied += atom.args[0].constraints
            [replacement] = args
        elif written is not None:
            replacement = cp.Variable(atom.shape)
            self.model.add(Inequality(written - replacement if atom.is_atom_convex() else replacement - written))
        else:
            replacement = self._reduced(*self._in_cones(atom, args), smooth)
        self.model.relax(atom, replacement)
        return replacement

    def _in_cones(self, atom: Expression, args: list[Expression]) -> tuple[Expression, list[cp.Constraint]]:
        if (kind := class_of(atom)) not in _TO_CONES:
            raise cp.SolverError(
                f"The method fbhf has no rule for the atom `{kind.__name__}`, in {atom}. "
                "Write it with CVXPY's own atoms."
            )
        if kind is PERSPECTIVE:
            self.model.frozen += atom.f.parameters()
        if kind is SuppFuncAtom:
            return _TO_CONES[kind](atom, args, solver_context=_AS_A_SOLVER)
        if kind in ENTRYWISE:  # the reductions do not broadcast
            args = [ex.spread(arg, atom.shape) for arg in args]
        return _TO_CONES[kind](REDUCIBLE[kind](atom) if kind in REDUCIBLE else atom, args)

    def _reduced(self, expr: Expression, constraints: list[cp.Constraint], smooth: bool) -> Expression:
        for constraint in constraints:
            self.constrain(constraint)
        return self._rewrite(expr, smooth)

    def constrain(self, constraint: Any) -> Dual | None:
        """Add the constraint. Those that CVXPY only approximates have no dual value."""
        kind, args = class_of(constraint), constraint.args
        if kind not in _KNOWN:
            raise cp.SolverError(
                f"The method fbhf has no rule for the constraint `{kind.__name__}`. Write it with CVXPY's own ones."
            )
        needed = args[:-1] if kind in (cp.SOC, *ROTATED_CONES) else args  # ‖nothing‖ ≤ t still bounds t
        if not all(map(ex.size, needed)):
            return None if len(constraint.dual_variables) > 1 else lambda multipliers: np.zeros(constraint.shape)
        if kind in _APPROXIMATIONS:
            first, others = _APPROXIMATIONS[kind](constraint, args)
            self._reduced(cp.Constant(0.0), [first, *others], False)
            return None
        if kind is Ordering:
            return self._at_most(*args)
        if kind in (NonPos, NonNeg):
            sides = args[0], cp.Constant(0.0)
            return self._at_most(*(sides if kind is NonPos else sides[::-1]))
        if kind in (Equality, Zero):
            term = self.model.add(Term(kinds.ZERO, self.affine(constraint.expr)))
            return lambda multipliers: multipliers[term]
        return self._in_cone(constraint, list(map(self.affine, args)))

    def _cone(self, kind: Kind, argument: Expression, *coefficients: Any) -> Dual:
        """The solver's multipliers lie in the polar cone, and CVXPY's in the dual cone."""
        term = self.model.add(Term(kind, argument, coefficients))
        return lambda multipliers: -multipliers[term]

    def _second_order(self, t: Expression, x: Expression, axis: Any) -> Dual:
        top = ex.reshaped(t, (1, ex.size(t)))
        if not ex.size(x):
            return self._cone(kinds.NONNEGATIVE, top)
        return self._cone(kinds.SECOND_ORDER, cp.vstack([top, ex.columns(x, axis)]))

    def _rotated(self, t: Expression, u: Expression, x: Expression, axis: Any) -> Dual:
        """‖x‖² ≤ 2tu, which is ‖(t − u, √2·x)‖ ≤ t + u. The dual value has a row for each cone."""
        t, u = (ex.reshaped(part, (1, ex.size(part))) for part in (t, u))
        below = [np.sqrt(2) * ex.columns(x, axis if ex.size(t) > 1 else None)] if ex.size(x) else []
        cone = self._cone(kinds.SECOND_ORDER, cp.vstack([t + u, t - u, *below]))

        def dual(multipliers: Mapping[Any, Any]) -> Any:
            y = cone(multipliers)
            return library(y).vstack([y[0] + y[1], y[0] - y[1], 2**0.5 * y[2:]]).T

        return dual

    def _in_cone(self, constraint: Any, args: list[Expression]) -> Dual:
        kind, shape = class_of(constraint), args[0].shape
        if kind is cp.SOC:
            t, x, axis = *args, constraint.axis
            if len(x.shape) > 2:  # CVXPY numbers the slices in Fortran's order
                x, axis = cp.transpose(x), len(x.shape) - 1 - axis
            dual = self._second_order(t, x, axis)
            return lambda multipliers: dual(multipliers).T.ravel()
        if kind in ROTATED_CONES:
            return self._rotated(args[0], args[1], args[2], constraint.axis)
        if kind is cp.ExpCone:
            dual = self._cone(kinds.EXPONENTIAL, ex.rows(*args))
            return lambda multipliers: dual(multipliers).reshape(3, *shape).ravel("F")
        if kind is cp.PowCone3D:
            dual = self._cone(kinds.POWER, ex.rows(*args), self.model.coefficient(constraint.alpha))
            return lambda multipliers: dual(multipliers).reshape(3, *shape)
        if kind is cp.PowConeND:
            self.model.frozen += constraint.alpha.parameters()
            triples, record = PowNDConversion.canonicalize(constraint, args)[0], types.SimpleNamespace()
            PowNDConversion.apply_hook(constraint, triples, [], record)
            dual = self._in_cone(triples, triples.args)
            return lambda multipliers: _of_power_cone(constraint, dual(multipliers), record)
        term = self.model.add(Term(kinds.POLAR, ex.negated(args[0])))
        return lambda multipliers: multipliers[term]

    def _at_most(self, low: Expression, high: Expression) -> Dual:
        """Add low ≤ high."""
        model, shape = self.model, np.broadcast_shapes(low.shape, high.shape)
        for expr, other, side in ((high, low, 1), (low, high, -1)):
            if not model.analysis(other).varies and (selection := _selection(expr)):
                variable, entries, sign = selection
                value = ex.scaled(sign, model.coefficient(other))
                parts = [ex.spread(p, shape) if p is not None and p.shape else p for p in (value, self._terms(other))]
                bound = model.add(Bound(variable, np.broadcast_to(entries, shape), side * sign, *parts))
                return lambda multipliers: multipliers[bound]
        if model.analysis(high).fixed and np.isposinf(model.coefficient(high)).all():
            if self._has_a_domain(low):  # which still holds
                self.smooth(low)
            return lambda multipliers: np.zeros(shape)
        if model.analysis(high).affine and low.shape == shape and (dual := self._sublevel_set(low, high)):
            return dual
        low, high = self.smooth(low), self.smooth(high)
        if model.analysis(low).affine and model.analysis(high).affine:
            return self._cone(kinds.NONNEGATIVE, high - low)
        inequality = model.add(Inequality(low - high))
        return lambda multipliers: multipliers[inequality]

    def _has_a_domain(self, expr: Expression) -> bool:
        atoms = (item for item in bottom_up(expr, ex.operands) if not self.model.analysis(item).affine)
        return any(
            class_of(atom) not in UNRESTRICTED and not (class_of(atom) in PNORMS and atom.p > 1) for atom in atoms
        )

    def _terms(self, expr: Expression) -> Coefficient | None:
        """The sum of the magnitudes of a sum's terms, on which its rounding error depends."""
        if class_of(expr := ex.unpromoted(expr)) is not cp.AddExpression:
            return None
        return self.model.coefficient(ex.total([cp.abs(arg) for arg in expr.args]))

    def _sublevel_set(self, atom: Expression, level: Expression) -> Dual | None:
        """Add atom ≤ level without a new variable, if the atom is a norm that allows it."""
        model, kind = self.model, class_of(atom)
        if model.analysis(atom).affine or (kind in PNORMS and atom.p != 2):
            return None
        if kind is cp.AddExpression:
            norm, *others = sorted(atom.args, key=lambda arg: model.analysis(arg).affine)
            alone = others and norm.shape == atom.shape and all(model.analysis(arg).affine for arg in others)
            return self._sublevel_set(norm, level - ex.total(others)) if alone else None
        if kind in BALLS and ex.size(atom) == 1 and not model.analysis(level).varies:
            ball, dual_norm = BALLS[kind]
            term = Term(ball, self.affine(atom.args[0]), (model.coefficient(level),))
            if self._is_radius(term.coefficients[0]) and model.has_room(term):
                model.relax(atom)
                model.add(term)
                return lambda multipliers: dual_norm(multipliers[term]).reshape(atom.shape)
        if kind in PNORMS:
            model.relax(atom)
            cone = self._second_order(ex.spread(level, atom.shape), self.affine(atom.args[0]), atom.axis)
            return lambda multipliers: cone(multipliers)[0].reshape(atom.shape)
        if kind is cp.abs or (kind is cp.norm_inf and not atom.shape):
            x = self.affine(atom.args[0])
            above, below = self._at_most(x, level), self._at_most(-x, level)
            axes = () if kind is cp.abs else None
            return lambda multipliers: (above(multipliers) + below(multipliers)).sum(axis=axes)
        return None

    def _is_radius(self, level: Coefficient) -> bool:
        if isinstance(level, np.ndarray):
            return bool(np.all((level >= 0) & (level < np.inf)))
        return self.model.analysis.is_nonneg(level)


def _passes_through(atom: Expression) -> bool:
    """Whether the atom stays as it is around its new arguments. A running sum gets new variables."""
    return (kind := class_of(atom)) in LINEAR and kind is not cp.cumsum


def _arguments(atom: Expression, smooth: bool) -> list[tuple[Expression, bool]]:
    """The expressions to rewrite before the atom, each with whether it may keep smooth atoms."""
    if (kind := class_of(atom)) is PartialProblem:
        return [(atom.args[0].objective.expr, smooth)]
    if kind is cp.transforms.indicator:
        return []
    return [(arg, smooth if _passes_through(atom) else kind in RISING) for arg in atom.args]


def _of_power_cone(constraint: cp.PowConeND, triples: Any, record: Any) -> Any:
    """CVXPY picks the dual value from those of the triples with NumPy, so it is asked only for the places."""
    places = PowNDConversion.recover_dual(constraint, ex.labels(triples.shape), record, {})
    return triples.ravel()[places.astype(int)]


def _selection(expr: Expression) -> tuple[cp.Variable, np.ndarray, int] | None:
    """The variable, the numbers of its entries and the sign, if the expression only picks entries that are free."""
    steps = []
    while class_of(expr) in (*SLICES, cp.transpose, cp.reshape, NegExpression):
        steps.append(expr)
        expr = expr.args[0]
    if not isinstance(expr, cp.Variable) or ((numbers := pattern(expr)) is not None and numbers.min() < 0):
        return None
    entries, sign = ex.labels(expr.shape), 1
    for step in reversed(steps):
        if class_of(step) is NegExpression:
            sign = -sign
        else:
            entries = np.asarray(step.numeric([entries]), int).reshape(step.shape)
    return expr, entries, sign
