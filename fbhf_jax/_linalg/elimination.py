"""The plan of a sparse LDLᵀ factorisation, made once on the host from the pattern.

The elimination tree is split in three. Narrow columns at the bottom are eliminated entry by entry, from a list of
updates. Wider ones form panels, whose updates are products of small dense tiles. The top is one dense matrix, the tail.
All entries lie in one vector. Pivots on one level of the tree are independent, and their work is cut into equal chunks,
so that a few short loops do everything, and the program does not grow with the matrix.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fbhf_jax._linalg.budget import Budget, TooLarge, TooSlow
from fbhf_jax._linalg.entries import Matrix
from fbhf_jax._linalg.indexing import ranges
from fbhf_jax._linalg.ordering import Factor, analyse

TILE = 16
# The vector of entries starts with a tile of zeros, a one, and a place for results that nobody reads.
ZERO, ONE, WASTE, _FIRST = 0, TILE**2, TILE**2 + 1, TILE**2 + 2

# Nanoseconds on a CPU. Only their ratios matter to the plan.
_UPDATE, _SWEEP, _LEVEL = 5.0, 2.5, 600.0
_TILE_UPDATE, _TILE_SWEEP, _TILE_LEVEL = 0.6, 1.5, 2e4  # the last for each pivot on the longest path
_FLOP, _READ = 0.025, 0.7
_SWEEPS = 8  # for each factorisation: four solves


class Scalars(NamedTuple):
    """Chunks of updates a[t] −= a[p]·a[q]/a[d], and of the factor's entries."""

    updates: Any  # t, p, q and d
    nodes: Any  # each entry's row and column
    places: Any  # its place, that of its mirror image, and that of its pivot
    pivots: Any  # the place of each unknown's pivot, or ONE


class Panels(NamedTuple):
    """Chunks of panels, of their tiles, and of pairs of those. Each `levels` row bounds one level's chunks of each."""

    levels: Any
    pivots: Any  # each panel's unknowns
    diagonal: Any  # the place of its diagonal tile
    rows: Any  # each tile's unknowns
    tiles: Any  # its place, and its panel
    pairs: Any  # two tiles, and their panel
    targets: Any  # the place of each entry of their product


class Border(NamedTuple):
    """The pivots in whose columns dense blocks leave entries, and the factor's entries in those columns."""

    inner: Any  # chunks of row, column, place, mirror and pivot. Rows and columns are counted within `reach`
    outer: Any  # the same for entries in the tail's rows, which are counted within the tail


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """What a factorisation needs to know while it is traced. It is compared by identity."""

    size: int
    symmetric: bool
    tail: np.ndarray  # the border comes first
    border: int
    reach: np.ndarray
    tail_start: int
    nanoseconds: float  # for one factorisation and its solves


class Elimination(NamedTuple):
    """The arrays of indices."""

    entries: Any  # the place of each entry of the matrix
    diagonal: Any
    scalars: Scalars | None
    panels: Panels | None
    border: Border


def dense_nanoseconds(order: Any, rows: Any = 0) -> Any:
    """The time to factorise and solve with a dense matrix, to which so many dense rows add their squares."""
    return _FLOP * order**2.0 * (order + 2 * rows) + _READ * order * (2 * _SWEEPS) * (order + rows)


def plan(matrix: Matrix, symmetric: bool, budget: Budget) -> tuple[Outline, Elimination]:
    """Only the pattern is read. If the matrix is `symmetric`, its entries must be those of one triangle."""
    size, border, (rows, columns, *_) = matrix.size, matrix.border, matrix.entries
    every = np.arange(size)
    last, late = np.isin(every, np.r_[border, matrix.unsafe]), np.zeros(size, bool)
    for block in matrix.couplings:
        late[block.rows] = True
    if last.sum() > budget.order:
        raise TooLarge
    ends = [np.concatenate([*pair, every], dtype=np.int32) for pair in ((rows, columns), (columns, rows))]
    graph = sp.csr_array((np.ones(ends[0].size, bool), tuple(ends)))
    tree = _Tree(analyse(graph, last, late, budget))
    tiled = symmetric and not np.any(late & ~last) and budget.order >= TILE
    scalar, paneled, nanoseconds = tree.split(budget, tiled, 1 if symmetric else 2)
    if nanoseconds > budget.nanoseconds:
        raise TooSlow(nanoseconds)

    in_tail = np.ones(size, bool)
    in_tail[tree.order[np.r_[scalar, paneled]]] = in_tail[border] = False
    tail = np.r_[border, np.flatnonzero(in_tail)]
    budget.spend(memory=4 * tail.size**2 + 40 * size)
    places = _Places(tree, scalar, tree.panels(paneled), tree.rank[tail], symmetric)
    reach, sweeps = _border(places, late[tree.order], border.size, budget)
    nanoseconds += dense_nanoseconds(border.size, reach.size) - dense_nanoseconds(border.size)
    nanoseconds += _SWEEP * border.size * (sweeps.inner[0].size + sweeps.outer.shape[1])
    elimination = Elimination(
        places(tree.rank[rows], tree.rank[columns]).astype(np.int32),
        places(tree.rank, tree.rank).astype(np.int32),
        _scalars(places, budget) if scalar.size else None,
        _panels(places, budget) if paneled.size else None,
        sweeps,
    )
    return Outline(size, symmetric, tail, border.size, reach, places.tail_start, nanoseconds), elimination


class _Tree:
    """The elimination tree. Unknowns go by their rank."""

    def __init__(self, factor: Factor) -> None:
        self.order, self.counts, self.rows = factor
        self.size, pivots = self.order.size, self.counts.size
        self.rank, self.starts = np.argsort(self.order), np.cumsum(self.counts) - self.counts
        first = np.r_[self.rows, 0][self.starts]
        self.parent = np.where((self.counts > 0) & (first < pivots), first, pivots)
        height, widest = [0] * (pivots + 1), [*self.counts.tolist(), 0]
        for j, parent in enumerate(self.parent.tolist()):
            height[parent] = max(height[parent], height[j] + 1)
            widest[parent] = max(widest[parent], widest[j])
        self.height, self.widest = np.array(height[:-1], int), np.array(widest[:-1], int)

    def entries(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each entry below these pivots."""
        return self.rows[ranges(self.starts[columns], self.counts[columns])], np.repeat(columns, self.counts[columns])

    def split(self, budget: Budget, tiled: bool, triangles: int) -> tuple[np.ndarray, np.ndarray, float]:
        """The scalar pivots and those in panels that make the factorisation fastest within the budget, and its time."""
        order = np.lexsort((self.height, self.widest))
        counts, levels = self.counts[order].astype(float), np.r_[0, np.maximum.accumulate(self.height[order] + 1)]
        updates = np.r_[0, np.cumsum(triangles * counts * (counts + 1) / 2)]
        scalar = _UPDATE * updates + _SWEEP * _SWEEPS * np.r_[0, np.cumsum(counts + 1)] + _LEVEL * _SWEEPS * levels
        left = self.size - np.arange(order.size + 1)
        tail = np.where(left <= budget.order, dense_nanoseconds(left), np.inf)
        plain = np.where(2 * updates <= budget.most_work, scalar, np.inf) + tail
        best = int(np.argmin(plain))
        split, time = (best, best), plain[best]
        if tiled:
            narrow = int(np.searchsorted(self.widest[order], TILE, "right"))
            rows = counts[narrow:] + TILE
            work = np.r_[0, np.cumsum(_TILE_UPDATE * rows**2 / 2 + _TILE_SWEEP * _SWEEPS * rows)]
            mixed = scalar[narrow] + work + _TILE_LEVEL * (levels[narrow:] - levels[narrow]) + tail[narrow:]
            # Panels lengthen the compilation, so they must gain clearly.
            if mixed.min() < 0.7 * time:
                split, time = (narrow, narrow + int(np.argmin(mixed))), mixed.min()
        if np.isinf(time):
            raise TooLarge
        return np.sort(order[: split[0]]), np.sort(order[split[0] : split[1]]), float(time)

    def panels(self, pivots: np.ndarray) -> list[list[int]]:
        """Cut the pivots into few connected pieces of the tree. A piece's rows are then those of its last pivot."""
        children: dict[int, list[list[int]]] = {j: [] for j in pivots.tolist()}
        done = []
        for j, parent in zip(pivots.tolist(), self.parent[pivots].tolist(), strict=True):
            piece = [j]
            for child in sorted(children.pop(j), key=len):
                if len(piece) + len(child) <= TILE:
                    piece += child
                else:
                    done.append(child)
            children.get(parent, done).append(sorted(piece))
        return sorted(done, key=lambda piece: piece[-1])


class _Places:
    """Where each entry lies in the vector: the scalar columns, then the panels' tiles, then the tail."""

    def __init__(self, tree: _Tree, scalar: np.ndarray, panels: list[list[int]], tail: np.ndarray, symmetric: bool):
        self.tree, self.scalar, self.symmetric, size = tree, scalar, symmetric, tree.size
        rows, columns = tree.entries(scalar)
        self.keys = np.sort(np.r_[columns * size + rows, scalar * (size + 1)])
        self.tiles_start = _FIRST + self.keys.size * (1 if symmetric else 2)

        self.pivots = np.array([piece + [size] * (TILE - len(piece)) for piece in panels], int).reshape(-1, TILE)
        self.tops = np.array([piece[-1] for piece in panels], int)
        self.panel, self.slot = np.full(size + 1, -1), np.zeros(size + 1, int)
        self.panel[self.pivots], self.slot[self.pivots] = np.indices(self.pivots.shape)
        # The rows of all tiles, each panel's diagonal tile first. `size` stands for none.
        counts = tree.counts[self.tops]
        self.tiles = 1 - (-counts // TILE)
        self.first_tile = np.cumsum(self.tiles) - self.tiles
        self.rows = np.full((self.tiles.sum(), TILE), size)
        self.rows[self.first_tile] = self.pivots
        self.rows.ravel()[ranges(TILE * (self.first_tile + 1), counts)] = tree.entries(self.tops)[0]
        self.lines = np.flatnonzero(self.rows < size)
        self.line_keys = (
            np.repeat(np.arange(len(panels)), TILE * self.tiles)[self.lines] * size + self.rows.flat[self.lines]
        )

        self.tail_start, self.order = self.tiles_start + self.rows.size * TILE, tail.size
        self.position = np.full(size, -1)
        self.position[tail] = np.arange(tail.size)

    def __call__(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size, low, high = self.tree.size, np.minimum(rows, columns), np.maximum(rows, columns)
        places = self.tail_start + self.position[rows] * self.order + self.position[columns]
        panel = self.panel[low]
        at = np.flatnonzero(panel >= 0)
        lines = self.lines[np.searchsorted(self.line_keys, panel[at] * size + high[at])]
        places[at] = self.tiles_start + TILE * lines + self.slot[low[at]]
        at = np.flatnonzero((panel < 0) & (self.position[low] < 0))
        mirrored = 0 if self.symmetric else self.keys.size * (rows[at] < columns[at])
        places[at] = _FIRST + np.searchsorted(self.keys, low[at] * size + high[at]) + mirrored
        return places

    def of_factor(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """The places of entries in scalar columns, of their mirror images, and of their pivots."""
        own = self(rows, columns)
        return [own, own if self.symmetric else self(columns, rows), self(columns, columns)]


def _layout(levels: np.ndarray, length: int, count: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each item's position when every level is padded to whole chunks, and the number of chunks before each level."""
    counts = np.bincount(levels, minlength=count)
    bounds = np.r_[0, np.cumsum(-(-counts // length))]
    positions = np.empty(levels.size, int)
    positions[np.argsort(levels, kind="stable")] = ranges(bounds[:-1] * length, counts)
    return positions, bounds


def _chunks(
    levels: np.ndarray, fields: Sequence[np.ndarray], blanks: Sequence[int], longest: int = 512
) -> list[np.ndarray]:
    """Each field in rows of equal length, of which none mixes levels."""
    # Longer chunks save passes of the loop, and cost padding.
    length = int(
        2 ** np.clip(np.round(np.log2(1 + 80 * levels.size / (levels.max(initial=0) + 1)) / 2), 5, np.log2(longest))
    )
    positions, bounds = _layout(levels, length)
    chunks = np.empty((len(fields), bounds[-1] * length), np.int32)
    for row, field, blank in zip(chunks, fields, blanks, strict=True):
        row[:], row[positions] = blank, field
    return list(chunks.reshape(len(fields), bounds[-1], length))


def _pairs(starts: np.ndarray, counts: np.ndarray, lower: bool) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of items within each run, or only those whose first is not before their second."""
    items, own_start = ranges(starts, counts), np.repeat(starts, counts)
    partners = items - own_start + 1 if lower else np.repeat(counts, counts)
    return np.repeat(items, partners), ranges(own_start, partners)


def _scalars(places: _Places, budget: Budget) -> Scalars:
    tree, counts = places.tree, places.tree.counts[places.scalar]
    total = np.sum(counts * (counts + 1.0)) / (2 if places.symmetric else 1)
    budget.spend(2 * total, memory=2 * total + 6 * counts.sum())
    rows, columns = tree.entries(places.scalar)
    levels, (own, mirror, pivot) = tree.height[columns], places.of_factor(rows, columns)
    p, q = _pairs(np.cumsum(counts) - counts, counts, places.symmetric)
    updates = _chunks(levels[p], (places(rows[p], rows[q]), own[p], mirror[q], pivot[p]), (WASTE, ZERO, ZERO, ONE))
    fields = (tree.order[rows], tree.order[columns], own, mirror, pivot)
    sweeps = _chunks(levels, fields, (tree.size, tree.size, ZERO, ZERO, ONE))
    pivots = np.full(tree.size + 1, ONE, np.int32)
    pivots[tree.order[places.scalar]] = places(places.scalar, places.scalar)
    return Scalars(updates, sweeps[:2], sweeps[2:], pivots)


def _panels(places: _Places, budget: Budget) -> Panels:
    tree, below = places.tree, places.tiles - 1
    total = TILE**2 * np.sum(below * (below + 1.0)) / 2
    if total > budget.work:
        raise TooLarge
    budget.spend(memory=total / 2 + 3 * TILE * places.rows.size)
    height = [0] * (len(below) + 1)
    for panel, parent in enumerate(places.panel[tree.parent[places.tops]].tolist()):
        height[parent] = max(height[parent], height[panel] + 1)
    level, count = np.array(height[:-1]), max(height[:-1]) + 1
    owner, tiles = np.repeat(np.arange(len(below)), below), ranges(places.first_tile + 1, below)
    p, q = _pairs(np.cumsum(below) - below, below, lower=True)

    def arranged(levels: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray, Any]:
        length = int(np.clip(levels.size / count / 2, 2, longest))
        positions, bounds = _layout(levels, length, count)

        def spread(values: np.ndarray, blank: int) -> np.ndarray:
            chunks = np.full((bounds[-1] * length, *values.shape[1:]), blank, np.int32)
            chunks[positions] = values
            return chunks.reshape(bounds[-1], length, *values.shape[1:])

        return positions, bounds, spread

    panel_at, panel_bounds, by_panel = arranged(level, 16)
    tile_at, tile_bounds, by_tile = arranged(level[owner], 16)
    _, pair_bounds, by_pair = arranged(level[owner[p]], 32)
    targets = np.full((p.size, TILE, TILE), WASTE, np.int32)
    for start in range(0, p.size, 2**12):
        part = slice(start, start + 2**12)
        rows, columns = np.broadcast_arrays(places.rows[tiles[p[part]], :, None], places.rows[tiles[q[part]], None])
        real = (rows >= columns) & (rows < tree.size)
        targets[part][real] = places(rows[real], columns[real])
    node, start = np.r_[tree.order, tree.size], places.tiles_start
    return Panels(
        np.column_stack([panel_bounds, tile_bounds, pair_bounds]).astype(np.int32),
        by_panel(node[places.pivots], tree.size),
        by_panel(start + TILE**2 * places.first_tile, ZERO),
        by_tile(node[places.rows[tiles]], tree.size),
        by_tile(np.column_stack([start + TILE**2 * tiles, panel_at[owner]]), ZERO),
        by_pair(np.column_stack([tile_at[p], tile_at[q], panel_at[owner[p]]]), 0),
        by_pair(targets, WASTE),
    )


def _border(places: _Places, dense: np.ndarray, width: int, budget: Budget) -> tuple[np.ndarray, Border]:
    """The scalar pivots that have `dense` rows or inherit them, and how those rows are combined."""
    tree, reached = places.tree, [*dense[: places.tree.counts.size].tolist(), False]
    if dense.any():
        for j, parent in enumerate(tree.parent.tolist()):
            reached[parent] |= reached[j]
    reach = places.scalar[np.array(reached)[places.scalar]]
    reach = reach[np.argsort(tree.order[reach])]
    rows, columns = tree.entries(reach)
    inner = places.position[rows] < 0
    budget.spend(rows.size, memory=width * (3 * reach.size + np.sum(~inner)))
    position = places.position.copy()
    position[reach] = np.arange(reach.size)
    fields = np.stack([position[rows], position[columns], *places.of_factor(rows, columns)])
    chunks = _chunks(tree.height[columns[inner]], [*fields[:, inner]], (0, 0, ZERO, ZERO, ONE), longest=64)
    return tree.order[reach], Border(chunks, fields[:, ~inner].astype(np.int32))
