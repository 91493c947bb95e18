"""Many small operations as one sparse matrix, for models that were built in a Python loop.

The matrix's columns are the constant 1, the unknowns, and then the entries of the *sources*: those subexpressions that
are not linear, depend on parameters, or are better left as operators.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression

from fbhf_jax.cvxpy._classes import MOVES, class_of
from fbhf_jax.cvxpy._expressions import Analysis, Expression, labels, size, value_of
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._unknowns import Unknowns
from fbhf_jax.cvxpy._walks import bottom_up

_SMALL = 4096  # entries that any operation may make. A larger dense matrix stays dense.
_FILL = 8  # the most by which an operation may multiply the entries that it is given


class _Crowded(Exception):
    """The operation is cheaper to apply than its matrix would be."""


@dataclasses.dataclass
class Table:
    """A sparse matrix as a list of entries, in any order. SciPy's matrices cost too much to make by the thousand."""

    height: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def selecting(cls, columns: np.ndarray) -> "Table":
        """Row i has a 1 in columns[i], or nothing if that is negative."""
        [rows] = np.nonzero(columns >= 0)
        return cls(len(columns), rows, columns[rows], np.ones(len(rows)))

    @classmethod
    def sum(cls, tables: Sequence["Table"], height: int, starts: Sequence[int] | None = None) -> "Table":
        """The sum of the tables, each moved down to its starting row."""
        rows = [table.rows + (starts[k] if starts else 0) for k, table in enumerate(tables)]
        columns, values = [table.columns for table in tables], [table.values for table in tables]
        return cls(height, np.concatenate(rows), np.concatenate(columns), np.concatenate(values))

    @functools.cached_property
    def _by_rows(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.rows, kind="stable")
        return order, np.searchsorted(self.rows[order], np.arange(self.height + 1))

    def combined(self, height: int, targets: np.ndarray, sources: np.ndarray, factors: np.ndarray | None) -> "Table":
        """Row targets[k] gains factors[k] times row sources[k] of this table."""
        order, starts = self._by_rows
        first, counts = starts[sources], starts[sources + 1] - starts[sources]
        if (count := counts.sum()) > _SMALL + _FILL * (len(sources) + len(self.rows)):
            raise _Crowded
        which = np.repeat(np.arange(len(sources)), counts)
        picked = order[np.arange(count) + (first + counts - counts.cumsum())[which]]
        values = self.values[picked] if factors is None else self.values[picked] * factors[which]
        return Table(height, targets[which], self.columns[picked], values)

    def picked(self, sources: np.ndarray) -> "Table":
        """Row i is row sources[i], or empty if that is negative."""
        [targets] = np.nonzero(sources >= 0)
        return self.combined(len(sources), targets, sources[targets], None)

    def merged(self) -> "Table":
        """The same matrix, with one entry for each place."""
        width = self.columns.max(initial=0) + 1
        places, which = np.unique(self.rows * width + self.columns, return_inverse=True)
        return Table(self.height, places // width, places % width, np.bincount(which, self.values, len(places)))


def _unmoved(expr: Expression) -> Expression:
    """The scalar that was spread, or the matrix that was transposed, or else the expression itself."""
    if class_of(expr) is Promote or (class_of(expr) is cp.transpose and len(expr.shape) == 2 and expr.axes is None):
        return expr.args[0]
    return expr


def _nonzero(value: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and values of the entries that are not 0, once the array is broadcast to the shape."""
    if sp.issparse(value) and value.shape == shape:
        entries = value.tocoo()
        return np.ravel_multi_index(entries.coords, shape), entries.data.astype(float)
    values = np.broadcast_to(dense(value), shape).ravel()
    [numbers] = np.nonzero(values)
    return numbers, values[numbers]


class Tabulator:
    """Calling it gives an expression's table. All its tables share their columns."""

    def __init__(self, analysis: Analysis, unknowns: Unknowns) -> None:
        self.analysis, self.unknowns = analysis, unknowns
        self.sources: list[Expression] = []
        self.starts: list[int] = []
        self.width = 1 + unknowns.size
        self._tables: dict[int, tuple[Expression, Table]] = {}

    def __call__(self, expr: Expression) -> Table:
        if id(expr) not in self._tables:
            for item in bottom_up(expr, self._needed, self._tables):
                try:
                    self._tables[id(item)] = item, self._rule(item)(item)
                except _Crowded:
                    self._tables[id(item)] = item, self._source(item)
        return self._tables[id(expr)][1]

    def sources_of(self, table: Table) -> list[tuple[Expression, int]]:
        """The sources that the table uses, each with its first column."""
        numbers = np.unique(np.searchsorted(self.starts, table.columns, side="right")) - 1
        return [(self.sources[k], self.starts[k]) for k in numbers if k >= 0]

    def _needed(self, expr: Expression) -> list[Expression]:
        """The arguments whose tables the rule reads, apart from those of constants."""
        if self._rule(expr) in (self._source, self._constant):
            return []
        args = [arg for arg in expr.args if not self.analysis(arg).fixed]
        return list(map(_unmoved, args)) if self._rule(expr) == self._scale else args

    def _rule(self, expr: Expression) -> Callable[[Expression], Table]:
        if self.analysis(expr).fixed:
            return self._constant
        if isinstance(expr, cp.Variable):
            return self._variable
        kind, traits = class_of(expr), list(map(self.analysis, expr.args))
        if any(part.sparse for part in traits):  # its table would have a row for each of its zeros
            return self._source
        if kind in MOVES:
            return self._move
        if kind in (cp.AddExpression, NegExpression):
            return self._add
        if kind in (cp.Sum, cp.Trace):
            return self._sum
        fixed = [part.fixed for part in traits]
        if (kind is cp.multiply and any(fixed)) or (kind is DivExpression and fixed[1]):
            return self._scale
        if kind is cp.MulExpression and any(fixed) and all(len(arg.shape) in (1, 2) for arg in expr.args):
            return self._product
        return self._source

    def _source(self, expr: Expression) -> Table:
        self.sources.append(expr)
        self.starts.append(self.width)
        self.width += size(expr)
        return Table.selecting(np.arange(self.width - size(expr), self.width))

    def _constant(self, expr: Expression) -> Table:
        rows, values = _nonzero(value_of(expr), expr.shape)
        return Table(size(expr), rows, np.zeros_like(rows), values)

    def _variable(self, expr: Expression) -> Table:
        positions = self.unknowns.positions(expr).ravel()
        return Table.selecting(np.where(positions < 0, -1, 1 + positions))

    def _move(self, expr: Expression) -> Table:
        """The atom shows where it puts each entry when it is applied to their numbers, counted from 1."""
        if class_of(expr) is cp.reshape and expr.order == "C":
            return self(expr.args[0])
        starts = [0, *itertools.accumulate(map(size, expr.args))]
        moved = expr.numeric([labels(arg.shape, 1 + start) for arg, start in zip(expr.args, starts, strict=False)])
        tables = list(map(self, expr.args))
        stacked = tables[0] if len(tables) == 1 else Table.sum(tables, starts[-1], starts)
        sources = np.asarray(moved, int).ravel() - 1
        unmoved = len(sources) == stacked.height and (sources == np.arange(stacked.height)).all()
        return stacked if unmoved else stacked.picked(sources)

    def _broadcast(self, expr: Expression, shape: tuple[int, ...]) -> Table:
        if size(expr) == math.prod(shape):
            return self(expr)
        return self(expr).picked(np.broadcast_to(labels(expr.shape), shape).ravel())

    def _add(self, expr: Expression) -> Table:
        tables = [self._broadcast(arg, expr.shape) for arg in expr.args]
        if class_of(expr) is NegExpression:
            return dataclasses.replace(tables[0], values=-tables[0].values)
        table = Table.sum(tables, size(expr))
        # A recurrence such as x + 0.1·x would double its entries at each step.
        return table.merged() if len(table.rows) > _FILL * table.height else table

    def _sum(self, expr: Expression) -> Table:
        [arg] = expr.args
        axis: Any
        if class_of(expr) is cp.Sum and size(expr) == 1:
            return dataclasses.replace(self(arg), height=1, rows=np.zeros_like(self(arg).rows))
        if class_of(expr) is cp.Trace:
            sources, axis = np.diagonal(labels(arg.shape), axis1=-2, axis2=-1), -1
        else:
            sources, axis = labels(arg.shape), expr.axis if arg.shape else None
        targets = np.broadcast_to(labels(sources.sum(axis, keepdims=True).shape), sources.shape)
        return self(arg).combined(size(expr), targets.ravel(), sources.ravel(), None)

    def _scale(self, expr: Expression) -> Table:
        """The work goes by the factors that are not 0, as a semidefinite program's ⟨A, X⟩ and y·A need."""
        other, factor = expr.args if self.analysis(expr.args[1]).fixed else expr.args[::-1]
        with np.errstate(all="ignore"):
            value = 1 / dense(value_of(factor)) if class_of(expr) is DivExpression else value_of(factor)
            (targets, factors), core = _nonzero(value, expr.shape), _unmoved(other)
            sources = (
                labels(core.shape).T if core is not other and class_of(other) is cp.transpose else labels(core.shape)
            )
            return self(core).combined(size(expr), targets, np.broadcast_to(sources, expr.shape).flat[targets], factors)

    def _product(self, expr: Expression) -> Table:
        """A·Y, and Y·A as the transpose of Aᵀ·Yᵀ."""
        right = self.analysis(expr.args[1]).fixed
        other, factor = expr.args if right else expr.args[::-1]
        matrix = value_of(factor)
        if right:
            matrix = matrix.T
        depth = matrix.shape[-1]
        height, width = size(factor) // depth, size(other) // depth
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            i, j, values = entries.row, entries.col, entries.data
        elif np.count_nonzero(matrix) * width > _SMALL:
            raise _Crowded
        else:
            i, j = np.nonzero(matrix := matrix.reshape(height, depth))
            values = matrix[i, j]
        targets, sources = (labels((width, n)).T if right else labels((n, width)) for n in (height, depth))
        table = self(other).combined(size(expr), targets[i].ravel(), sources[j].ravel(), np.repeat(values, width))
        return table.merged() if len(table.rows) > len(values) * width else table
