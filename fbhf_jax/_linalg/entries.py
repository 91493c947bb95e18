"""Matrices whose pattern is known on the host while their values are traced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.budget import Budget
from fbhf_jax._linalg.indexing import add_up, ranges, take


class Entries(NamedTuple):
    """A sparse matrix whose k-th entry is pool[source[k]]. So moving entries about costs nothing in the program."""

    rows: np.ndarray
    columns: np.ndarray
    source: np.ndarray
    pool: Array

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, values: Array) -> "Entries":
        """`values` is a vector, or a scalar for all the entries."""
        return cls(rows, columns, np.arange(rows.size) * (values.size != 1), values.ravel())

    @classmethod
    def join(cls, parts: Sequence["Entries"], dtype: Any) -> "Entries":
        """The sum, with any repeated entries left as they are."""
        parts = [part for part in parts if part.rows.size]
        if not parts:
            return cls.of(np.zeros(0, int), np.zeros(0, int), jnp.zeros((), dtype))
        pools = {id(part.pool): part.pool for part in parts}
        starts = dict(zip(pools, np.cumsum([0, *(pool.size for pool in pools.values())]), strict=False))
        indices = [(part.rows, part.columns, part.source + starts[id(part.pool)]) for part in parts]
        rows, columns, source = map(np.concatenate, zip(*indices, strict=True))
        return cls(rows, columns, source, jnp.concatenate(list(pools.values())) if len(pools) > 1 else parts[0].pool)

    @property
    def values(self) -> Array:
        return take(self.pool, self.source)

    @property
    def T(self) -> "Entries":
        return self._replace(rows=self.columns, columns=self.rows)

    def only(self, kept: np.ndarray) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.source[kept], self.pool)

    def merged(self) -> "Entries":
        """The same matrix, sorted by rows and with each entry once."""
        keys = self.rows * (self.columns.max(initial=0) + 1) + self.columns
        if np.all(keys[1:] > keys[:-1]):
            return self
        order = np.argsort(keys, kind="stable")
        entries, first = self.only(order), np.diff(keys[order], prepend=-1) > 0
        if first.all():
            return entries
        sums = add_up(entries.values, np.cumsum(first) - 1, int(first.sum()))
        return Entries.of(entries.rows[first], entries.columns[first], sums)

    def pick_rows(self, chosen: np.ndarray, budget: Budget) -> "Entries":
        """Row k is this matrix's row chosen[k], or empty if that is −1. The entries must be sorted by rows."""
        counts = np.bincount(self.rows, minlength=int(chosen.max(initial=0)) + 1)
        lengths = np.where(chosen < 0, 0, counts[chosen])
        budget.spend(lengths.sum() + chosen.size)
        picked = self.only(ranges((np.cumsum(counts) - counts)[chosen], lengths))
        return picked._replace(rows=np.repeat(np.arange(chosen.size), lengths))

    def scaled(self, factors: Array, which: np.ndarray) -> "Entries":
        """The k-th entry times the entry which[k] of the flattened factors."""
        factors = factors.ravel().astype(self.pool.dtype)
        if factors.size == 1:
            return self._replace(pool=self.pool * factors)
        return Entries.of(self.rows, self.columns, self.values * take(factors, which))

    def times(self, dense: Array, height: int, budget: Budget) -> Array:
        """The product with a dense matrix."""
        budget.spend(memory=(self.rows.size + height) * dense.shape[1])
        return add_up(self.values[:, None] * take(dense, self.columns), self.rows, height)


class Block(NamedTuple):
    """A dense part of a matrix."""

    rows: np.ndarray
    columns: np.ndarray
    values: Any

    @property
    def T(self) -> "Block":
        return Block(self.columns, self.rows, self.values.T)


class Matrix(NamedTuple):
    """The sum of sparse entries, of blocks on the diagonal, and of coupling blocks together with their transposes.

    The columns of the blocks are the `border`. Those unknowns, and the `unsafe` ones, are left to a dense
    factorisation with pivoting. Without them the matrix must be quasi-definite, so that any order of pivots will do.
    """

    size: int
    entries: Entries
    squares: list[Block]
    couplings: list[Block]
    unsafe: np.ndarray

    @property
    def border(self) -> np.ndarray:
        return np.unique(np.concatenate([np.zeros(0, int), *(b.columns for b in (*self.squares, *self.couplings))]))
