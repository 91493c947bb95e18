"""SciPy's bounds and constraints, as the terms f, g, M and e."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from fbhf_jax import prox
from fbhf_jax._scipy.affine import Affine, recognise
from fbhf_jax._scipy.functions import Reader
from fbhf_jax._staging import Staged
from fbhf_jax._termination.solution import Solution


@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower ≤ c(x) ≤ upper. In the rows `linear`, c(x) is Ax + b. In the others it is `function`'s value."""

    lower: np.ndarray
    upper: np.ndarray
    linear: np.ndarray
    A: Any
    b: Any = 0.0
    function: Staged | None = None
    equalities: Affine | None = None
    ignored: tuple[str, ...] = ()  # what the user gave that is not used

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the function that are bounded above, and those bounded below."""
        unequal = self.lower < self.upper
        return np.flatnonzero(unequal & (self.upper < np.inf)), np.flatnonzero(unequal & (self.lower > -np.inf))

    @property
    def has_inequalities(self) -> bool:
        return self.function is not None and any(rows.size for rows in self.sides)

    def excess(self, x: Array) -> list[Array]:
        """The inequalities, as e(x) ≤ 0."""
        assert self.function is not None
        value, (above, below) = self.function.reverse(x), self.sides
        parts = (above, value[above] - self.upper[above]), (below, self.lower[below] - value[below])
        return [part for rows, part in parts if rows.size]


def read_bounds(bounds: Any, size: int) -> prox.Box | None:
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        try:
            pairs = [(np.asarray(low).item(), np.asarray(high).item()) for low, high in bounds]
        except (TypeError, ValueError):
            raise TypeError(
                "`bounds` must be a `Bounds`, or a (min, max) pair for each variable, such as `[(0, None), (0, 1)]`."
            ) from None
        lower, upper = zip(*pairs or [(None, None)], strict=True)
    lower, upper = _read_limits(lower, upper, size, "bounds")
    return prox.Box(lower, upper) if np.isfinite(np.stack([lower, upper])).any() else None


def _read_limits(lower: Any, upper: Any, size: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    def read(limits: Any, absent: float) -> np.ndarray:
        try:
            limits = np.array([absent if limit is None else limit for limit in np.ravel(limits).tolist()], float)
        except (TypeError, ValueError):
            raise TypeError(f"The limits in `{name}` must be numbers or None.") from None
        if limits.size not in (1, size):
            raise ValueError(f"`{name}` has {limits.size} limits for {size} values. Give one for each, or one for all.")
        if np.isnan(limits).any():
            raise ValueError(f"`{name}` has a limit that is NaN. For no limit, use `np.inf` or `-np.inf`.")
        return np.broadcast_to(limits, size)

    lower, upper = read(lower, -np.inf), read(upper, np.inf)
    if (empty := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        i = empty[0]
        raise ValueError(f"No number lies between the limits {lower[i]:g} and {upper[i]:g}, in entry {i} of `{name}`.")
    return lower, upper


def read_constraints(constraints: Any, reader: Reader) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [_read_constraint(constraints, reader, "constraints")]
    return [_read_constraint(item, reader, f"constraints[{i}]") for i, item in enumerate(constraints)]


def _read_constraint(given: Any, reader: Reader, name: str) -> Constraint:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"`{name}` needs a 'type' of 'eq' or 'ineq', not {given.get('type')!r}.")
        if "fun" not in given:
            raise ValueError(f"`{name}` needs a 'fun'.")
        if unknown := [key for key in given if key not in ("type", "fun", "jac", "args")]:
            raise ValueError(f"`{name}` has the key {unknown[0]!r}. The keys are 'type', 'fun', 'jac' and 'args'.")
        args = given.get("args", ())
        args = tuple(args) if np.iterable(args) else (args,)
        function = reader.read(given["fun"], args, f"{name}['fun']")
        ignored = [f"{name}['jac']"] * callable(given.get("jac"))
        return _nonlinear(function, 0, 0 if kind == "eq" else np.inf, reader.x0, name, ignored)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"`{name}` must be a `LinearConstraint`, a `NonlinearConstraint` or a dict with 'type' and 'fun', "
            f"not {type(given).__name__}."
        )
    ignored = [f"{name}.keep_feasible"] * bool(np.any(given.keep_feasible))
    if isinstance(given, LinearConstraint):
        return _linear(given, reader.x0.size, name, ignored)
    ignored += [f"{name}.{part}" for part in ("jac", "hess") if callable(getattr(given, part))]
    return _nonlinear(reader.read(given.fun, (), f"{name}.fun"), given.lb, given.ub, reader.x0, name, ignored)


def _linear(given: LinearConstraint, size: int, name: str, ignored: list[str]) -> Constraint:
    sparse = scipy.sparse.issparse(given.A)
    A = scipy.sparse.csr_array(given.A, dtype=float) if sparse else np.asarray(given.A, float)
    if A.shape[1] != size:
        raise ValueError(f"`{name}.A` has {A.shape[1]} columns, but `x0` has {size} entries.")
    if not np.isfinite(A.data if sparse else A).all():
        raise ValueError(f"`{name}.A` holds NaN or infinity.")
    lower, upper = _read_limits(given.lb, given.ub, A.shape[0], name)
    rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    return Constraint(lower, upper, rows, A[rows], ignored=tuple(ignored))


def _nonlinear(function: Staged, lower: Any, upper: Any, x0: np.ndarray, name: str, ignored: list[str]) -> Constraint:
    lower, upper = _read_limits(lower, upper, function.result.size, name)
    rows = np.flatnonzero(lower == upper)
    if not rows.size:
        return Constraint(lower, upper, rows, None, function=function, ignored=tuple(ignored))
    affine = recognise(function, rows, x0, name)
    return Constraint(lower, upper, rows, affine.A, affine.b, function, affine, tuple(ignored))


def as_terms(constraints: list[Constraint]) -> dict[str, Any]:
    """The keywords `g`, `M` and `e` of `minimize`. All the linear rows make one term."""
    terms: dict[str, Any] = {}
    if linear := [c for c in constraints if c.linear.size]:
        limits = np.hstack([[c.lower[c.linear] - c.b, c.upper[c.linear] - c.b] for c in linear])
        blocks = [c.A for c in linear]
        sparse = any(map(scipy.sparse.issparse, blocks))
        terms["M"] = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks))) if sparse else np.vstack(blocks)
        terms["g"] = prox.Box(*limits)
    if nonlinear := [c for c in constraints if c.has_inequalities]:
        terms["e"] = lambda x: [c.excess(x) for c in nonlinear]
    return terms


def multipliers(constraints: list[Constraint], solution: Solution) -> list[np.ndarray]:
    """One array for each constraint: positive where an upper limit binds, and negative where a lower one does."""
    found, start, of_e = [], 0, iter(solution.v or ())
    for c in constraints:
        v = np.zeros(c.lower.size)
        if c.linear.size:
            v[c.linear] = solution.u[start : start + c.linear.size]
            start += c.linear.size
        if c.has_inequalities:
            sides = [(sign, rows) for sign, rows in zip((1, -1), c.sides, strict=True) if rows.size]
            for (sign, rows), part in zip(sides, next(of_e), strict=True):
                v[rows] += sign * part
        found.append(v)
    return found
