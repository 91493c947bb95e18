"""The bounds on the unknowns as one box, and the box's multipliers shared out among them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._compiler import Compiler
from fbhf_jax.cvxpy._model import Bound
from fbhf_jax.cvxpy._nodes import Node, Scope
from fbhf_jax.cvxpy._numeric import library, on_host

_ROUNDING = 16  # units by which a lower bound may exceed an upper one, and count as equal to it
_NEAR_ZERO = 4  # units of the number 1, which do the same around 0: what is left of 0.1 + 0.2 − 0.3 has lost its scale


class Side:
    """All lower bounds, or all upper ones. Both are kept as sign·x ≥ sign·value."""

    def __init__(self, bounds: Sequence[Bound], sign: int, compiler: Compiler) -> None:
        self.bounds, self.sign = [bound for bound in bounds if bound.side == sign], sign
        self.size = compiler.unknowns.size
        variables = {bound.variable.id: bound.variable for bound in self.bounds}
        places = {key: compiler.unknowns.positions(variable).ravel() for key, variable in variables.items()}
        positions = [places[bound.variable.id][bound.entries.ravel()] for bound in self.bounds]
        self.positions = np.concatenate([np.zeros(0, int), *positions])  # −1, for a constant 0, names a spare place
        self.values = self._compiled([bound.value for bound in self.bounds], compiler)
        self._terms = None
        if any(bound.terms is not None for bound in self.bounds):
            terms = [np.zeros(()) if bound.terms is None else bound.terms for bound in self.bounds]
            self._terms = self._compiled(terms, compiler)

    def _compiled(self, items: Sequence[Any], compiler: Compiler) -> Node:
        parts = [ex.flat(ex.spread(item, bound.entries.shape)) for item, bound in zip(items, self.bounds, strict=True)]
        return compiler(ex.joined(parts or [np.zeros(0)]))

    def tightest(self, scope: Scope) -> Any:
        """The bound on each unknown."""
        return self._gathered(scope(self.values))

    def eased(self, scope: Scope, tightest: Any, eps: float) -> Any:
        """The same, less what rounding may have added to it."""
        if self._terms is not None:
            terms = scope(self._terms)
            errors = eps * library(terms).where(terms < np.inf, terms, 0)
            tightest = self._gathered(scope(self.values) - self.sign * _ROUNDING / 2 * errors)
        return tightest * (1 - self.sign * library(tightest).sign(tightest) * (_ROUNDING / 2 * eps))

    def _gathered(self, values: Any) -> Any:
        values, ends = self.sign * values, np.full(self.size + 1, -np.inf)
        if on_host([values]):
            with np.errstate(invalid="ignore"):
                np.maximum.at(ends, self.positions, values)
            return self.sign * ends[:-1]
        return self.sign * jnp.asarray(ends, values.dtype).at[self.positions].max(values)[:-1]

    def share(self, scope: Scope, forces: Any) -> Iterator[tuple[Bound, Any]]:
        """Give each unknown's multiplier to its tightest bounds, in equal parts."""
        xp = library(values := scope(self.values))
        tight = (values == xp.append(self.tightest(scope), np.inf)[self.positions]) & xp.isfinite(values)
        ties = self._count(tight)[self.positions]
        weights, xp = (tight / xp.maximum(ties, 1)).astype(forces.dtype), library(values, forces)
        shares = xp.where(tight, xp.pad(forces, (0, 1))[self.positions] * weights, 0)
        ends = np.cumsum([bound.entries.size for bound in self.bounds], dtype=int)
        for bound, part in zip(self.bounds, xp.split(shares, ends), strict=False):
            yield bound, part.reshape(bound.entries.shape)

    def _count(self, marked: Any) -> Any:
        """How many of each unknown's bounds are marked."""
        if on_host([marked]):
            return np.bincount(self.positions[marked], minlength=self.size + 1)
        return jnp.zeros(self.size + 1, int).at[self.positions].add(marked.astype(int))


class Box(NamedTuple):
    """A box that is never empty, and the unknowns whose stated bounds leave them no value."""

    lower: Any
    upper: Any
    crossed: Any
    overlap: Any  # the most by which rounding has put a lower bound above an upper one

    @classmethod
    def between(cls, sides: Sequence[Side], scope: Scope, lower: Any, upper: Any, dtype: Any) -> "Box":
        xp, eps = library(lower, upper), float(np.finfo(dtype).eps)
        low, high = (side.eased(scope, end, eps) for side, end in zip(sides, (lower, upper), strict=True))
        around_zero = (upper <= 0) & (lower >= 0) & (lower - upper <= _NEAR_ZERO * eps)
        crossed = ((low > high) & ~around_zero) | (lower == np.inf) | (upper == -np.inf)
        met = (lower > upper) & ~crossed
        # Of two bounds that meet, the one nearer to 0 holds exactly, since it may be the variable's sign.
        point = xp.where(crossed, 0, xp.where(abs(lower) < abs(upper), lower, upper))
        overlap = xp.where(met, lower - upper, 0).max(initial=0)
        return cls(xp.where(met | crossed, point, lower), xp.where(met | crossed, point, upper), crossed, overlap)
