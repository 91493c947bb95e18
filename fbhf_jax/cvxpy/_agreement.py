"""The solver's answer, held against the problem as the user wrote it, so that a wrong translation is never optimal."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from fbhf_jax.cvxpy._checks import shown
from fbhf_jax.cvxpy._classes import ROTATED_CONES, class_of
from fbhf_jax.cvxpy._evaluation import Accuracy, Evaluation
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._translation import Translation

_CLOSE = 1e-7  # the relative difference up to which two objectives agree, whatever their errors


class Comparison:
    """The problem at the solver's x. A test works out bounds on errors only if it would fail without them."""

    def __init__(
        self, problem: cp.Problem, translation: Translation, parameters: Any, x: list[Any], accuracy: Accuracy
    ) -> None:
        self._problem, self._accuracy, self._gp = problem, accuracy, translation.gp
        self._attributes, self._has_unknowns = translation.attributes, bool(x)
        self._point = Evaluation(translation, parameters, x, accuracy)

    def value(self, expr: Any) -> Any:
        return dense(self._point.value(expr))

    def objective(self) -> float:
        return self.value(self._problem.objective.expr).real.item()

    @np.errstate(all="ignore")
    def confirmed(self, translated: float, duals: Mapping[int, Any]) -> float:
        """The problem's value, if the objective, the constraints and their dual values agree with the solver's."""
        value = self._agreed_objective(translated)
        self.require_feasible()
        gap = self._accuracy.relative * max(1, abs(np.log(translated) if self._gp else translated))
        for constraint in self._problem.constraints:
            if constraint.id in duals and self._is_loose(constraint, duals[constraint.id], gap):
                raise _fault(f"the constraint `{shown(constraint)}` holds the answer back, although it is not tight")
        return value

    def require_feasible(self) -> None:
        if (constraint := self.broken(self._accuracy.absolute)) is not None:
            raise _fault(f"the answer breaks the constraint `{shown(constraint)}`")

    @np.errstate(all="ignore")
    def broken(self, slack: float) -> cp.Constraint | None:
        """The first constraint that fails even if each entry of its arguments may move by `slack` and its error."""
        for constraint in self._constraints():
            if not constraint.args[0].size:
                continue
            # A cone that CVXPY approximates has no rule, and can be judged only in a problem without unknowns.
            if (rule := _HOLDS.get(class_of(constraint))) is None:
                if not self._has_unknowns and np.any(constraint.violation() > slack):
                    return constraint
                continue
            values = list(map(self.value, constraint.args))
            slacks = [np.expm1(slack) * abs(value) if self._gp else slack for value in values]
            if not np.all(rule(constraint, values, slacks)):
                errors = [own + self._error(arg) for own, arg in zip(slacks, constraint.args, strict=True)]
                unknown = sum(map(np.isinf, errors if rule in _BY_ENTRY else map(np.max, errors))) > 0
                if not np.all(rule(constraint, values, errors) | unknown):
                    return constraint
        return None

    def _constraints(self) -> Iterator[cp.Constraint]:
        yield from (*self._problem.constraints, *self._attributes)
        self.objective()
        yield from self._point.implied  # which grows meanwhile if indicators nest

    def _error(self, expr: Any) -> Any:
        return dense(self._point.error(expr))

    def _agreed_objective(self, translated: float) -> float:
        expr, value = self._problem.objective.expr, self.objective()
        difference = abs(value - translated)
        if difference <= _CLOSE * abs(translated) or value == translated:
            return value
        allowed = self._error(expr).item()
        if not self._point.is_exact(expr):
            # The solver's gap bounds what slack in the new variables costs, relative to the objective or else to 1.
            size = abs(np.log(translated) if self._gp else translated)
            gap = self._accuracy.relative * max(1, size)
            allowed += translated * np.expm1(gap) if self._gp else gap
        if not (difference <= allowed or allowed == np.inf):
            raise _fault(f"the objective is {value:.9g} at the answer, but its translation is {translated:.9g}")
        return translated if self._point.at_an_edge or not np.isfinite(value) else value

    def _is_loose(self, constraint: Any, dual: Any, gap: float) -> bool:
        """Whether an inequality has both room and a multiplier, as it does if its translation is too strict."""
        if (kind := class_of(constraint)) not in (Inequality, NonPos, NonNeg) or not np.any(dual):
            return False

        def cost(errors: list[Any]) -> Any:
            low, high = _sides(kind, list(map(self.value, constraint.args)))
            low_error, high_error = _sides(kind, errors)
            low, high = low + low_error, high - high_error
            return np.nansum(dual * np.fmax(np.log(high / low) if self._gp else high - low, 0))

        return cost([0.0] * len(constraint.args)) > gap and cost(list(map(self._error, constraint.args))) > gap


def _fault(finding: str) -> cp.SolverError:
    return cp.SolverError(
        f"The method fbhf solved a problem that differs from yours: {finding}. Please report this fault of fbhf_jax, "
        "with a script that shows it, and use another solver meanwhile. The variables keep their values."
    )


def _sides(kind: type, items: list[Any]) -> list[Any]:
    """The low side of an inequality and the high one, or the two sides of an equation."""
    return [0.0, *items] if kind is NonNeg else [*items, 0.0][:2]


def _ordered(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    low, high = _sides(class_of(constraint), values)
    return (low <= high) | (low - high <= sum(errors))


def _equal(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    left, right = _sides(class_of(constraint), values)
    return abs(left - right) <= sum(errors)


def _in_second_order_cone(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    t, x = values
    shortest = np.maximum(abs(np.atleast_1d(x)) - errors[1], 0)
    return np.linalg.norm(shortest, axis=constraint.axis).ravel("F") <= t + errors[0]


def _in_rotated_cone(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    t, u = (np.ravel(values[k] + errors[k]) for k in (0, 1))
    squares = np.sum(np.maximum(abs(values[2]) - errors[2], 0) ** 2, axis=constraint.axis if t.size > 1 else None)
    return (t >= 0) & (u >= 0) & (squares <= 2 * t * u)


def _semidefinite(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    [matrix], bound = values, np.linalg.norm(np.broadcast_to(errors[0], values[0].shape), axis=(-2, -1))
    return np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix + matrix.conj().mT)[..., 0] / 2 >= -bound


def _in_exponential_cone(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    """(−1, 1, 1) points so far into the cone that a step along it makes up for a third as much in any entry."""
    step = 3 * sum(errors)
    x, y, z = values[0] - step, values[1] + step, values[2] + step
    return np.where(y > 0, x <= y * np.log(z / y), (y == 0) & (x <= 0) & (z >= 0))


def _in_power_cone(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    x, y, alpha = values[0] + errors[0], values[1] + errors[1], constraint.alpha.value
    return x**alpha * y ** (1 - alpha) >= abs(values[2]) - errors[2]


def _in_long_power_cone(constraint: Any, values: list[Any], errors: list[Any]) -> Any:
    """It is a chain of cones of three entries, whose errors add up. Its exponents sum to 1 only roughly."""
    alpha, axis = constraint.alpha.value, constraint.axis
    count = alpha.shape[axis]
    bases = values[0] + count * errors[0]
    mean = np.prod(bases**alpha, axis=axis) * np.exp(abs(1 - alpha.sum(axis)) * abs(np.log(bases + 1e-300)).sum(axis))
    return mean >= abs(values[1]) - count * errors[1]


_BY_ENTRY = (_ordered, _equal)
_HOLDS: dict[type, Callable[[Any, list[Any], list[Any]], Any]] = {
    **dict.fromkeys([Inequality, NonPos, NonNeg], _ordered),
    **dict.fromkeys([Equality, Zero], _equal),
    cp.SOC: _in_second_order_cone,
    **dict.fromkeys(ROTATED_CONES, _in_rotated_cone),
    cp.PSD: _semidefinite,
    cp.ExpCone: _in_exponential_cone,
    cp.PowCone3D: _in_power_cone,
    cp.PowConeND: _in_long_power_cone,
}
