"""The factorisation that `elimination` plans, and solves with it.

No pivot outside the tail is chosen by its value. In a quasi-definite matrix none is 0 (Vanderbei, 1995), but rounding
can cancel one. So whatever enlarges a pivot is inflated by a bound on that rounding. The result is the factorisation of
a quasi-definite matrix with a slightly larger diagonal, and a Krylov method removes the difference.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbhf_jax._linalg.elimination import ONE, TILE, Border, Elimination, Outline, Panels
from fbhf_jax._linalg.entries import Block
from fbhf_jax._linalg.hessians import gram
from fbhf_jax._linalg.indexing import UNCHECKED, add_up, embed, take
from fbhf_jax._xla.precision import dot

_ROUNDINGS = 6  # units in the last place by which a pivot is inflated
_ATTEMPTS, _RETRY = 12, 30  # of Cholesky's method, and the factor by which each raises that inflation


class Values(NamedTuple):
    """A matrix, in the form in which `factorise` takes it."""

    entries: Array
    tail: Array  # what the dense blocks add to the tail
    rows: Array  # the dense rows of the pivots in `reach`


class _Lu(NamedTuple):
    factors: Array
    permutation: Array
    scale: Array  # that came before

    def solve(self, b: Array) -> Array:
        y = _get(self.scale * b, self.permutation)[:, None]
        y = lax.linalg.triangular_solve(self.factors, y, left_side=True, lower=True, unit_diagonal=True)
        return self.scale * lax.linalg.triangular_solve(self.factors, y, left_side=True)[:, 0]


class _Cholesky(NamedTuple):
    factor: Array
    sign: Array

    def solve(self, b: Array) -> Array:
        y = lax.linalg.triangular_solve(self.factor, b[:, None], left_side=True, lower=True)
        return (
            self.sign * lax.linalg.triangular_solve(self.factor, y, left_side=True, lower=True, transpose_a=True)[:, 0]
        )


class Factors(NamedTuple):
    """Each of `multipliers` and `rows` holds a factor and the transposed other one, or just one if they are equal."""

    pivots: Array
    multipliers: list[Array]
    tiles: tuple[Array, Array, Array] | None  # multipliers, and each panel's L⁻¹ and D
    rows: list[Array]
    tail: "_Lu | _Cholesky"


def _get(array: Array, index: Array) -> Array:
    return array.at[index].get(**UNCHECKED)


def _subtract(array: Array, index: Array, values: Array) -> Array:
    return array.at[index].add(-values, **UNCHECKED)


def _inflation(like: Array) -> float:
    return _ROUNDINGS * float(jnp.finfo(like.dtype).eps)


def arrange(outline: Outline, entries: Array, squares: list[Block], couplings: list[Block]) -> Values:
    order, width, dtype = outline.tail.size, outline.border, entries.dtype
    position, in_tail = np.zeros(outline.size, int), np.isin(np.arange(outline.size), outline.tail)
    position[outline.tail], position[outline.reach] = np.arange(order), np.arange(outline.reach.size)
    tail, rows = jnp.zeros((order, order), dtype), jnp.zeros((outline.reach.size, width), dtype)
    for block in squares:
        tail += embed(block.values, position[block.rows], position[block.columns], tail.shape)
    for block in couplings:
        if (part := np.flatnonzero(in_tail[block.rows])).size:
            half = embed(take(block.values, part), position[block.rows[part]], position[block.columns], tail.shape)
            tail += half + half.T
        if (part := np.flatnonzero(~in_tail[block.rows])).size:
            rows += embed(take(block.values, part), position[block.rows[part]], position[block.columns], rows.shape)
    return Values(entries, tail, rows)


def add_blocks(outline: Outline, tail: Array, nodes: np.ndarray, blocks: Array) -> Array:
    """Add square blocks to the `tail` of some `Values`. Each row of `nodes` has the unknowns of one block."""
    position = np.zeros(outline.size, np.int32)
    position[outline.tail] = np.arange(outline.tail.size)
    places, order = position[nodes], len(tail)
    if np.all(places == places[0]):
        blocks, places = jnp.sum(blocks, 0, keepdims=True), places[:1]
    if len(places) > 1 or np.unique(places).size < places.size:
        index = jnp.asarray(places)
        return tail.at[index[:, :, None], index[:, None]].add(blocks, **UNCHECKED)
    # Gathering is much faster than scattering.
    source = np.full(order, places.size)
    source[places[0]] = np.arange(places.size)
    return tail + take(take(jnp.pad(blocks[0], (0, 1)), source).T, source).T


def factorise(outline: Outline, plan: Elimination, matrix: Values, diagonal: Array, sign: int = 0) -> Factors:
    """Factorise the matrix plus a diagonal. If the tail is known to be definite, `sign` is its sign."""
    order, width, dtype, inflation = outline.tail.size, outline.border, diagonal.dtype, _inflation(diagonal)
    a = jnp.zeros(outline.tail_start + order**2, dtype).at[ONE].set(1)
    a = a.at[plan.entries].add(matrix.entries, **UNCHECKED).at[plan.diagonal].add(diagonal, **UNCHECKED)
    a = a.at[plan.diagonal].multiply(1 + inflation, **UNCHECKED)
    triangles = 1 if outline.symmetric else 2
    pivots, multipliers, tiles, mass = jnp.ones(outline.size + 1, dtype), [], None, jnp.zeros(outline.size + 1, dtype)

    def update(a: Array, chunk: list[Array]) -> tuple[Array, None]:
        target, p, q, pivot = chunk
        change = _get(a, p) * (_get(a, q) / _get(a, pivot))
        enlarges = (p == q) & ((change < 0) != (_get(a, target) < 0))
        return _subtract(a, target, jnp.where(enlarges, change * (1 + inflation), change)), None

    if plan.scalars:
        a = lax.scan(update, a, plan.scalars.updates)[0]
        places, pivots = plan.scalars.places, _get(a, plan.scalars.pivots)
        multipliers = [_get(a, places[side]) / _get(a, places[2]) for side in range(triangles)]
    if plan.panels:
        a, mass, tiles = _eliminate_panels(plan.panels, a, mass)

    tail = a[outline.tail_start :].reshape(order, order)
    identity = jnp.eye(order, dtype=bool)
    tail = (jnp.where(identity, tail, tail + tail.T) if outline.symmetric else tail) + matrix.tail
    rows: tuple[Array, ...] = ()
    if outline.reach.size:
        rows, fills = zip(*(_sweep_rows(plan.border, a, matrix.rows, order, k) for k in range(triangles)), strict=True)
        square = gram(rows[-1], rows[0] / take(pivots, outline.reach)[:, None])
        lower, upper = (jnp.pad(fill, [(0, 0), (0, order - width)]) for fill in (fills[0], fills[-1]))
        tail += lower + upper.T - jnp.pad(square, (0, order - width))
    tail = jnp.where(identity, tail + inflation * (tail + jnp.sign(tail) * take(mass, outline.tail)), tail)
    return Factors(pivots, multipliers, tiles, list(rows), _cholesky(tail, sign) if sign else _lu(tail))


def _sweep_rows(border: Border, a: Array, rows: Array, order: int, side: int) -> tuple[Array, Array]:
    """Forward substitution on the dense rows: their new values, and what they add to the rows of the tail."""

    def eliminate(into: Array, rows: Array, entries: Any) -> Array:
        multipliers = _get(a, entries[2 + side]) / _get(a, entries[4])
        return _subtract(into, entries[0], multipliers[:, None] * _get(rows, entries[1]))

    if border.inner[0].size:
        rows = lax.scan(lambda rows, chunk: (eliminate(rows, rows, chunk), None), rows, border.inner)[0]
    fill = jnp.zeros((order, rows.shape[1]), a.dtype)
    return rows, eliminate(fill, rows, border.outer) if border.outer.size else fill


def _cholesky(matrix: Array, sign: int) -> _Cholesky:
    """Where rounding has left the matrix indefinite, its diagonal is inflated further until this passes."""
    identity = jnp.eye(len(matrix), dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inflation = _inflation(matrix) * _RETRY ** carry[0].astype(matrix.dtype)
        # The transpose is the same matrix, in the layout that LAPACK takes.
        inflated = jnp.where(identity, (1 + inflation) * jnp.abs(matrix), sign * matrix).T
        return carry[0] + 1, lax.linalg.cholesky(inflated, symmetrize_input=False)

    def fails(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < _ATTEMPTS) & ~(carry[1][-1, -1] > 0)

    return _Cholesky(
        lax.while_loop(fails, attempt, (jnp.int32(0), jnp.zeros_like(matrix)))[1], jnp.asarray(sign, matrix.dtype)
    )


def _lu(matrix: Array) -> _Lu:
    """Partial pivoting compares the entries of a column, so the matrix is first equilibrated."""
    sizes, scale = jnp.abs(matrix), jnp.ones(len(matrix), matrix.dtype)
    for _ in range(2):
        largest = scale * jnp.max(sizes * scale, axis=1, initial=0)
        scale *= lax.rsqrt(jnp.where(largest > 0, largest, 1))
    factors, _, permutation = lax.linalg.lu(scale[:, None] * matrix * scale)
    return _Lu(factors, permutation, scale)


def _eliminate_panels(plan: Panels, a: Array, mass: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """`mass` adds up the magnitudes that have gone into each diagonal entry."""
    inflation, identity, none = _inflation(a), np.eye(TILE, dtype=a.dtype), mass.size - 1

    def tiles_at(a: Array, places: Array) -> Array:
        cut = jax.vmap(lambda place: lax.dynamic_slice(a, (place,), (TILE**2,), allow_negative_indices=False))
        return cut(places).reshape(-1, TILE, TILE)

    def pivot(j: Array, work: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(work, j, axis, allow_negative_indices=False) for axis in (1, 2))
        below = jnp.arange(TILE)[:, None] > j
        change = jnp.where(below, column / lax.dynamic_index_in_dim(row, j, 2, allow_negative_indices=False), 0) * row
        enlarges = np.eye(TILE, 2 * TILE, dtype=bool) & ((change < 0) != (work < 0))
        return work - jnp.where(enlarges, change * (1 + inflation), change)

    def level(carry: tuple, bounds: tuple[Array, Array]) -> tuple[tuple, None]:
        a, mass, inverses, pivots, tiles = carry

        def diagonal(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            block, nodes = tiles_at(a, plan.diagonal[k]), plan.pivots[k][:, None]
            own = jnp.where(nodes == none, 1, block + inflation * (block + jnp.sign(block) * _get(mass, nodes)))
            block = jnp.where(identity > 0, own, block + block.mT)
            work = lax.fori_loop(0, TILE, pivot, jnp.concatenate([block, jnp.broadcast_to(identity, block.shape)], 2))
            return carry[0].at[k].set(work[..., TILE:]), carry[1].at[k].set(jnp.diagonal(work, 0, 1, 2))

        inverses, pivots = lax.fori_loop(bounds[0][0], bounds[1][0], diagonal, (inverses, pivots))

        def below(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            places, panels = plan.tiles[k].T
            solved = jnp.einsum("cik,cjk->cij", tiles_at(a, places), _get(_flat(inverses), panels))
            added = jnp.sum(solved**2 / jnp.abs(_get(_flat(pivots), panels))[:, None], 2)
            return carry[0].at[k].set(solved), _subtract(carry[1], plan.rows[k], -added)

        tiles, mass = lax.fori_loop(bounds[0][1], bounds[1][1], below, (tiles, mass))

        def update(k: Array, a: Array) -> Array:
            first, second, panels = plan.pairs[k].T
            right = _get(_flat(tiles), second) / _get(_flat(pivots), panels)[:, None]
            return _subtract(a, plan.targets[k], jnp.einsum("cik,cjk->cij", _get(_flat(tiles), first), right))

        return (lax.fori_loop(bounds[0][2], bounds[1][2], update, a), mass, inverses, pivots, tiles), None

    inverses, tiles = (jnp.zeros((*nodes.shape, TILE), a.dtype) for nodes in (plan.pivots, plan.rows))
    start = a, mass, inverses, jnp.ones(plan.pivots.shape, a.dtype), tiles
    a, mass, inverses, pivots, tiles = lax.scan(level, start, (plan.levels[:-1], plan.levels[1:]))[0]
    panels = plan.tiles[..., 1]
    multipliers = (tiles / _get(_flat(pivots), panels)[..., None, :]) @ _get(_flat(inverses), panels)
    return a, mass, (multipliers, inverses, pivots)


def _flat(chunks: Any) -> Array:
    return chunks.reshape(-1, *chunks.shape[2:])


def solve(outline: Outline, plan: Elimination, factors: Factors, b: Array) -> Array:
    """The solution for the first unknowns' right-hand side `b`. That of the others is 0."""
    width, x = outline.border, jnp.pad(b, (0, outline.size + 1 - b.size))

    def scalar_sweep(x: Array, back: int) -> Array:
        def step(x: Array, chunk: tuple[list[Array], Array]) -> tuple[Array, None]:
            return _subtract(x, chunk[0][back], chunk[1] * _get(x, chunk[0][1 - back])), None

        if not plan.scalars:
            return x
        return lax.scan(step, x, (plan.scalars.nodes, factors.multipliers[-back]), reverse=bool(back))[0]

    def tile_sweep(x: Array, back: int) -> Array:
        def step(x: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            product = jnp.einsum("cji,cj->ci" if back else "cij,cj->ci", chunk[2], _get(x, chunk[1 - back]))
            return _subtract(x, chunk[back], product), None

        if not (plan.panels and factors.tiles):
            return x
        columns = _get(_flat(plan.panels.pivots), plan.panels.tiles[..., 1])
        return lax.scan(step, x, (plan.panels.rows, columns, factors.tiles[0]), reverse=bool(back))[0]

    x = tile_sweep(scalar_sweep(x, 0), 0) / factors.pivots
    if plan.panels and factors.tiles:
        _, inverses, pivots = factors.tiles
        half = jnp.einsum("kcij,kcj->kci", inverses, _get(x, plan.panels.pivots)) / pivots
        x = x.at[plan.panels.pivots].set(jnp.einsum("kcji,kcj->kci", inverses, half), **UNCHECKED)
    if outline.tail.size:
        right = take(x, outline.tail)
        if factors.rows:
            right -= jnp.pad(dot(take(x, outline.reach), factors.rows[-1]), (0, right.size - width))
        y = factors.tail.solve(right)
        x = x.at[outline.tail.astype(np.int32)].set(y, unique_indices=True, **UNCHECKED)
        if factors.rows:
            x -= add_up(dot(factors.rows[0], y[:width]), outline.reach, x.size) / factors.pivots
    return scalar_sweep(tile_sweep(x, 1), 1)[: b.size]
