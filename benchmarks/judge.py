"""The outside check that every answer goes through, in NumPy."""

import importlib
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.reference import Errors


class Case(NamedTuple):
    family: str
    size: dict  # the arguments of the family's `draw`
    peers: tuple[str, ...] = ()
    accuracy: float = 1e-5  # of the relative objective and of the violation
    time_limit: float = 20  # seconds for each solve by a peer
    max_iterations: int = 20_000  # for each of our solves
    reference_tol: float = 1e-9

    @property
    def module(self):
        return importlib.import_module(f"benchmarks.families.{self.family}")


class Judge(NamedTuple):
    """The optimum lies between `lower`, a dual bound, and `upper`, the objective at a feasible point."""

    case: Case
    data: Any
    shape: tuple[int, ...]  # of an answer
    lower: Any
    upper: Any

    @classmethod
    def from_solution(cls, case, data, solution):
        """Nothing but the point and its multipliers is taken from the solution, and neither is trusted."""
        x, u, v = jax.tree.map(np.asarray, (solution.x, solution.u, solution.v))
        family = case.module
        lower, upper = family.lower_bound(data, x, u, v), family.objective(data, x)
        if not np.max(family.violation(data, x)) <= case.accuracy:
            raise RuntimeError(f"The reference point violates a constraint by {np.max(family.violation(data, x)):.1e}.")
        return cls(case, data, x.shape, np.minimum(lower, upper), np.maximum(lower, upper))

    def gap(self):
        """How far the reference value may be from the optimum, relatively."""
        return float(np.max((self.upper - self.lower) / np.abs(self.upper)))

    def errors(self, x):
        if x is None or not np.all(np.isfinite(x)):
            return Errors(np.inf, np.inf)
        x, family = np.reshape(x, self.shape), self.case.module
        value = family.objective(self.data, x)
        distance = np.maximum(value - self.upper, self.lower - value) / np.abs(self.upper)
        return Errors(float(np.max(distance, initial=0)), abs(float(np.max(family.violation(self.data, x)))))

    def passes(self, x):
        return self.errors(x).within(self.case.accuracy)


class Watch:
    """Judges a solver's iterates off its clock, and stops it at the first that passes or when its time is up."""

    def __init__(self, judge, limit):
        self._judge, self._limit, self._began, self._due = judge, limit, time.perf_counter(), 0.0
        self.overhead, self.passed, self.expired = 0.0, False, False

    def __call__(self, x):
        now = time.perf_counter()
        elapsed = now - self._began - self.overhead
        self.expired = elapsed >= self._limit
        # A check can cost more than an iteration, so a long run is checked once in each 1% of its time.
        if not self.passed and elapsed >= self._due:
            self.passed, self._due = self._judge.passes(x), 1.01 * elapsed
            self.overhead += time.perf_counter() - now
        return self.passed or self.expired
