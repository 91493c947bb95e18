"""A user's expressions at one point, by CVXPY's own formulas, and how far a solve's errors may have moved them."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.partial_optimize import PartialProblem

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._classes import ENTRYWISE, LINEAR, PERSPECTIVE, POWERS, PRODUCTS, class_of
from fbhf_jax.cvxpy._expressions import Expression
from fbhf_jax.cvxpy._sparse import dense, is_sparse
from fbhf_jax.cvxpy._translation import Translation
from fbhf_jax.cvxpy._walks import bottom_up

_ROUNDING = 1e-11  # the relative error of one operation, with room for long sums that are taken in another order
_MARGIN = 30  # the factor by which an error may exceed the solver's own measure of it
# To evaluate these, CVXPY would solve a problem or write to the variables.
_OPAQUE = (PartialProblem, SuppFuncAtom, PERSPECTIVE)
_SPECTRAL = (cp.lambda_max, cp.lambda_sum_largest, cp.log_det, cp.MatrixFrac, cp.tr_inv, cp.von_neumann_entr)
_SPECTRAL += (cp.quantum_rel_entr,)  # type: ignore[assignment]
# Where an atom is defined, if its formula gives a number elsewhere too.
_DOMAINS: dict[type, Callable[..., Any]] = {
    **dict.fromkeys(POWERS, lambda atom, x: (x >= 0) | ex.is_even(atom) | (atom.p.value in (0, 1))),
    cp.xexp: lambda atom, x: x >= 0,
    cp.quad_over_lin: lambda atom, x, y: y.item() > 0,
    cp.MatrixFrac: lambda atom, x, P: np.linalg.eigvalsh(P)[0] > 0,
}


class Accuracy(NamedTuple):
    """What the solver reports of its point."""

    violation: float  # of the translated constraints, in their own units
    residual: float

    @property
    def absolute(self) -> float:
        return _MARGIN * self.violation

    @property
    def relative(self) -> float:
        return _MARGIN * self.residual


class Evaluation:
    """It reads the values of variables from the solver's x, and writes to none of them.

    An error is a bound for each entry. It is infinite where nothing is known, and NaN where the point lies further
    outside the domain of an atom than the solver's errors explain.
    """

    def __init__(self, translation: Translation, parameters: Any, x: list[Any], accuracy: Accuracy) -> None:
        self.translation, self.accuracy = translation, accuracy
        self.at_an_edge = False  # whether the errors that were asked for so far reach beyond an atom's domain
        self.implied: list[cp.Constraint] = []  # by the indicators that were evaluated so far
        self._parameters, self._x, self._model = parameters, x, translation.program.model
        self._values: dict[int, tuple[Expression, Any]] = {}
        self._errors: dict[int, Any] = {}

    def value(self, expr: Expression) -> Any:
        """It is NaN or infinite outside the domain of an atom."""
        if id(expr) not in self._values:
            with np.errstate(all="ignore"):
                for item in bottom_up(expr, self._below, self._values):
                    self._values[id(item)] = item, self._find_value(item)
        return self._values[id(expr)][1]

    def error(self, expr: Expression) -> Any:
        """How far the translation's value for the expression may lie from `value`."""
        self.value(expr)
        with np.errstate(all="ignore"):
            for item in bottom_up(expr, self._below, self._errors):
                self._errors[id(item)] = self._find_error(item)
        return self._errors[id(expr)]

    def is_exact(self, expr: Expression) -> bool:
        """Whether the translation computes the expression itself, and not new variables that bound it."""
        return not any(map(self._is_relaxed, bottom_up(expr, self._below)))

    def _is_relaxed(self, item: Expression) -> bool:
        if not self.translation.is_reduced:
            return id(item) in self._model.relaxed
        # CVXPY's reductions have made other atoms of the user's, with new variables of their own.
        traits = self._model.analysis(item)
        return not traits.fixed if self.translation.gp else not traits.affine

    def _is_opaque(self, expr: Expression) -> bool:
        return class_of(expr) in _OPAQUE and self._model.analysis(expr).varies

    def _below(self, expr: Expression) -> list[Expression]:
        known = self.translation.arguments
        if id(expr) not in known:
            _, replacement = self._model.relaxed.get(id(expr), (None, None))
            own = [] if replacement is None else [replacement]
            known[id(expr)] = own if self._is_opaque(expr) else ex.arguments(expr)
        return known[id(expr)]

    def _find_value(self, expr: Expression) -> Any:
        values = [self._values[id(arg)][1] for arg in self._below(expr)]
        if self._is_opaque(expr):
            return values[0].reshape(expr.shape) if values else np.full(expr.shape, np.nan)
        if values:
            return self._at(expr, values)
        if isinstance(expr, cp.Variable):
            return np.asarray(self.translation.value(expr, self._x))
        if isinstance(expr, cp.Parameter):
            return self._parameters[expr.id]
        if class_of(expr) is cp.transforms.indicator:
            self.implied += expr.args
            return np.zeros(())
        return ex.value_of(expr)

    def _at(self, atom: Expression, values: list[Any]) -> Any:
        if (kind := class_of(atom)) is cp.tr_inv:  # whose reduction sees only the symmetric part
            values = [(values[0] + values[0].T) / 2]
        try:
            value = ex.numeric(atom, values)
            if kind in _DOMAINS and not self.translation.gp and self._model.analysis(atom).varies:
                value = np.where(_DOMAINS[kind](atom, *map(dense, values)), value, np.nan)
        except np.linalg.LinAlgError:
            return np.full(atom.shape, np.nan)
        return value.real if value.dtype.kind == "c" and not atom.is_complex() else value

    def _find_error(self, expr: Expression) -> Any:
        kind, value, args = class_of(expr), self.value(expr), self._below(expr)
        if self._is_opaque(expr):
            return self._errors[id(args[0])].reshape(expr.shape) if args else np.full(expr.shape, np.inf)
        if is_sparse(value) and not self._model.analysis(expr).varies:
            return _ROUNDING * abs(value)
        size = np.abs(dense(value))
        own = _ROUNDING * np.where(size < np.inf, size, 0)
        if isinstance(expr, cp.Variable):  # a prox may mix its entries
            return np.full(expr.shape, own.max(initial=0))
        if not args or not (self._model.analysis(expr).varies or kind in LINEAR or self._is_relaxed(expr)):
            return own
        values, errors = [self.value(arg) for arg in args], [self._errors[id(arg)] for arg in args]
        if self._is_relaxed(expr) and (self.translation.gp or kind not in LINEAR or kind is cp.cumsum):
            errors = [e if is_sparse(e) else e + self._slack(arg) for arg, e in zip(args, errors, strict=True)]
            # The new variables may be as many as the entries of the arguments, and their errors add up.
            own = own + self._slack(expr) * max(1, *(ex.size(arg) / ex.size(expr) for arg in args))
        # Nothing is known above an entry of which nothing is known, and ∞·0 must not pass for a point outside a domain.
        unknown = any(np.isinf(_entries(error)).any() for error in errors)
        if kind in LINEAR:
            error = dense(_through_linear(expr, values, errors))
            unknown |= not all(np.isfinite(_entries(value)).all() for value in values) and not _has_nan(errors)
        else:
            error = self._through_nonlinear(expr, values, errors) + _ROUNDING * _terms(expr, values)
        approximation = self._approximation(expr)
        error = np.where(approximation == np.inf, np.inf, error + own + approximation)
        return np.where(np.isnan(error), np.inf, error) if unknown or self.translation.gp else error

    def _slack(self, expr: Expression) -> Any:
        """By how much a cone may miss the expression. A geometric program has its cones in the logarithms."""
        size = np.nan_to_num(np.abs(dense(self.value(expr))), posinf=0)
        if self.translation.gp:
            return size * np.expm1(self.accuracy.absolute + self.accuracy.relative * (1 + abs(np.log(size + 1e-300))))
        return self.accuracy.absolute + self.accuracy.relative * size

    def _through_nonlinear(self, atom: Expression, values: list[Any], errors: list[Any]) -> Any:
        """The most that the atom changes when its arguments move by their errors."""
        value, change, outside = self.value(atom), np.full(atom.shape, np.nan), np.zeros(atom.shape, bool)
        for moved in _neighbours(atom, values, errors):
            other = self._at(atom, moved)
            outside |= ~np.isfinite(other)
            step = np.where(np.isfinite(value), np.abs(other - value), np.inf)
            change = np.fmax(change, np.where(np.isfinite(other), step, np.nan))
        self.at_an_edge |= bool(outside.any())
        return np.where(np.isfinite(value) & np.isnan(change), np.inf, change)

    def _approximation(self, atom: Expression) -> Any:
        """The error of the atoms that CVXPY's reductions only approximate."""
        kind = class_of(atom)
        if kind in POWERS and not self.translation.gp and atom.p_used not in (None, atom.p.value):
            x = self.value(atom.args[0]) if ex.is_even(atom) else np.abs(self.value(atom.args[0]))
            return np.nan_to_num(np.abs(x ** float(atom.p_used) - x ** float(atom.p.value)), nan=np.inf, posinf=np.inf)
        return np.inf if kind in (cp.von_neumann_entr, cp.quantum_rel_entr) and atom.quad_approx else 0.0


def _entries(array: Any) -> Any:
    return array.data if is_sparse(array) else array


def _has_nan(arrays: list[Any]) -> bool:
    return any(np.isnan(_entries(array)).any() for array in arrays)


def _terms(atom: Expression, values: list[Any]) -> Any:
    """The size of what may cancel in a formula for the atom, as it does in max(a, 0) = (a + |a|) / 2."""
    if class_of(atom) is cp.QuadForm:
        return ex.numeric(atom, list(map(abs, values)))
    return max(np.nan_to_num(abs(_entries(value)), posinf=0).max(initial=0) for value in values)


def _through_linear(atom: Expression, values: list[Any], errors: list[Any]) -> Any:
    """These atoms add entries or products of entries, so with no signs they add the errors."""
    kind = class_of(atom)
    if kind in (NegExpression, cp.imag):
        return errors[0]
    if kind is DivExpression:
        (a, b), (da, db) = (abs(dense(value)) for value in values), map(dense, errors)
        return (da + a / b * db) / b
    if kind in PRODUCTS:
        return ex.numeric(atom, [abs(values[0]), errors[1]]) + ex.numeric(atom, [errors[0], abs(values[1])])
    return ex.numeric(atom, errors)


def _neighbours(atom: Expression, values: list[Any], errors: list[Any]) -> Iterator[list[Any]]:
    """Arguments that differ from the values by the errors, in the directions in which atoms change most."""
    kind, moves = class_of(atom), []
    for value, error in zip(values, errors, strict=True):
        if is_sparse(value) or not value.size:
            moves.append([0 * value])
        elif kind in _SPECTRAL and value.ndim > 1 and value.shape[-1] == value.shape[-2]:
            moves.append([np.linalg.norm(error) * np.eye(value.shape[-1])])
        elif kind in ENTRYWISE:
            moves.append([error * (np.exp(1j * np.angle(value)) if np.iscomplexobj(value) else 1)])
        else:
            moves.append([error, error * np.sign(value), error * np.sign(value - value.mean())])
    # Atoms with more than two arguments rise in all of them.
    signs = itertools.product((1, -1), repeat=2) if len(values) == 2 else [[sign] * len(values) for sign in (1, -1)]
    for chosen, k in itertools.product(signs, range(max(map(len, moves)))):
        yield [value + sign * own[k % len(own)] for value, sign, own in zip(values, chosen, moves, strict=True)]
