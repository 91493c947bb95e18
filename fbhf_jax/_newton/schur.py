"""The Schur complement that semidefinite cones leave on their neighbours in a Newton matrix.

Neighbour i is tied to a cone's nodes by a matrix Aᵢ, and the complement is ⟨Aᵢ, L·Aⱼ·R⟩. It is found from products for
the neighbours with many entries, and from single entries of L and R for the rest (Fujisawa, Kojima and Nakata, 1997).
The members of a stack have their own neighbours, which are padded with zeros to one number.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.budget import Budget
from fbhf_jax._linalg.entries import Block, Entries, Matrix
from fbhf_jax._linalg.indexing import UNCHECKED, add_up, embed, take
from fbhf_jax._newton.folding import Numbers, Stack
from fbhf_jax._newton.semidefinite import kronecker, symmetric

_FLOP, _PASS, _GATHER = 0.02, 2.0, 0.7  # nanoseconds on a CPU, for an operation of a product and for an entry
# Elimination pays with up to so many neighbours, or so many for each of the cones' own unknowns.
_FEW, _PER_UNKNOWN = 100, 1.5


def eliminable(stacks: list[Stack], matrix: Matrix) -> list[Stack]:
    """The stacks, marked `eliminated` where that is possible and pays. The matrix must be symmetric."""
    blocks = [*matrix.squares, *matrix.couplings, *(block.T for block in matrix.couplings)]

    def neighbours(stack: Stack) -> np.ndarray:
        of_blocks = (block.columns for block in blocks if stack.holds(block.rows).any())
        return np.unique(np.concatenate([matrix.entries.columns[stack.holds(matrix.entries.rows)], *of_blocks]))

    found, taken, chosen = {stack: neighbours(stack) for stack in stacks}, np.zeros(0, int), set[Stack]()
    for stack in sorted(stacks, key=lambda stack: found[stack].size / (stack.members * stack.triangle)):
        new = np.setdiff1d(found[stack], taken).size
        pays = found[stack].size and new <= max(_FEW, _PER_UNKNOWN * stack.members * stack.triangle)
        if pays and not stack.holds(np.r_[taken, found[stack], matrix.unsafe]).any():
            taken, chosen = np.union1d(taken, found[stack]), chosen | {stack}
    return [stack._replace(eliminated=stack in chosen) for stack in stacks]


class Ties(NamedTuple):
    """The matrices Aᵢ of each member."""

    dense: Array  # by row, neighbour and column, so that products from either side need no transpose
    weights: Array  # of each sparse neighbour's entries in the lower triangle, with those of their mirror images added


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Complement:
    """Each array has a row for each member."""

    neighbours: np.ndarray  # the dense ones first
    rows: np.ndarray  # of the entries that some sparse neighbour has
    columns: np.ndarray
    slots: np.ndarray  # which of those each weight is for
    nanoseconds: float

    @classmethod
    def of(cls, stack: Stack, matrix: Matrix, numbers: Numbers, budget: Budget) -> tuple["Complement", Ties]:
        k, n = stack.members, stack.order
        entries, blocks = _ties(stack, matrix, numbers)
        shared = np.unique(np.concatenate([np.zeros(0, int), *(block.columns for block in blocks)]))
        # A tie is a member with one of its neighbours. The entries are sorted by them.
        ties, tie, counts = np.unique(entries.rows, return_inverse=True, return_counts=True)
        member, neighbour = np.divmod(ties, numbers.size)
        is_shared = np.isin(neighbour, shared)
        width, nanoseconds = _widest(stack, shared.size, member, np.where(is_shared, 0, counts), tie, entries.columns)
        sparse, dense = ~is_shared & (counts <= width), ~is_shared & (counts > width)
        slot = np.searchsorted(shared, neighbour)
        slot[dense], slot[sparse] = shared.size + _ranks(member[dense]), _ranks(member[sparse])
        many, few = max(shared.size, int(slot[dense].max(initial=-1)) + 1), int(slot[sparse].max(initial=-1)) + 1

        neighbours = np.full((k, many + few), -1)
        neighbours[:, : shared.size], neighbours[member, slot + many * sparse] = shared, neighbour
        anyone = np.where(neighbours.max(1) < 0, neighbours.max(), neighbours.max(1))
        neighbours = np.where(neighbours < 0, anyone[:, None], neighbours)

        listed, spread = entries.only(sparse[tie]), entries.only(~sparse[tie])
        owner, place = member[tie[sparse[tie]]], np.divmod(listed.columns, n)
        used, which = np.unique(owner * n**2 + listed.columns, return_inverse=True)
        rank = _ranks(used // n**2)[which]
        places = np.zeros((2, k, rank.max(initial=-1) + 1), np.int32)
        places[:, owner, rank] = place
        budget.spend(
            4 * entries.rows.size,
            memory=k * (3 * many * n**2 + places.shape[2] * (places.shape[2] + few) + 2 * (many + few) ** 2),
        )
        slots, at = np.zeros((k, few, width), np.int32), (owner * few + slot[tie[sparse[tie]]]) * width
        at += _ranks(listed.rows)
        slots.flat[at] = rank
        weights = add_up(listed.values, at, slots.size).reshape(slots.shape)

        at = (member * many + slot)[tie[~sparse[tie]]] * n**2 + spread.columns
        matrices = add_up(spread.values, at, k * many * n**2).reshape(k, many, n, n)
        for rows, columns, values in blocks:
            whole = embed(values, rows - stack.start, np.searchsorted(shared, columns), (k * n**2, many))
            matrices += jnp.moveaxis(whole.reshape(k, n, n, many), 3, 1)
        found = Ties(symmetric(matrices).swapaxes(1, 2), weights)
        return cls(neighbours, places[0], places[1], slots, nanoseconds), found

    def __call__(self, ties: Ties, left: Array, right: Array) -> Array:
        return jax.vmap(_complement)(ties, left, right, self.rows, self.columns, self.slots)


def _complement(ties: Ties, left: Array, right: Array, rows: Any, columns: Any, slots: Any) -> Array:
    def collect(values: Array) -> Array:
        """The sum of the rows at each sparse neighbour's entries."""

        def add(total: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
            return total + entry[0][:, None] * values.at[entry[1]].get(**UNCHECKED), None

        # Without a loop, XLA would compute each value again wherever it is used.
        return jax.lax.scan(add, jnp.zeros((len(slots), values.shape[1]), values.dtype), (ties.weights.T, slots.T))[0]

    sparse = collect(collect(kronecker(left, right, rows, columns)).T) if slots.size else None
    if not ties.dense.size:
        assert sparse is not None
        return sparse
    images = jnp.einsum("da,ajc->djc", left, jnp.einsum("ajb,bc->ajc", ties.dense, right))
    if images.shape[1] <= len(images):  # then row by row takes no more memory, and spares a transpose
        dense = symmetric(jnp.einsum("aib,ajb->aij", ties.dense, images).sum(0))
    else:
        dense = symmetric(jnp.einsum("aib,ajb->ij", ties.dense, images))
    if sparse is None:
        return dense
    mixed = collect((images[rows, :, columns] + images[columns, :, rows]) / 2)
    return jnp.block([[dense, mixed.T], [mixed, sparse]])


def _ties(stack: Stack, matrix: Matrix, numbers: Numbers) -> tuple[Entries, list[Block]]:
    """The stack's rows of the matrix. An entry's row is now its member and neighbour, and its column its place."""
    entries = numbers.rows_of_entries(matrix.entries.only(stack.holds(matrix.entries.rows)).T)
    member, i, j = np.unravel_index(entries.columns - stack.start, (stack.members, stack.order, stack.order))
    lower = np.maximum(i, j) * stack.order + np.minimum(i, j)
    blocks = []
    for block in (*matrix.couplings, *(block.T for block in matrix.couplings)):
        if (own := np.flatnonzero(stack.holds(block.rows))).size:
            blocks.append(numbers.rows_of_block(Block(block.rows[own], block.columns, take(block.values, own)).T).T)
    return entries._replace(rows=member * numbers.size + entries.rows, columns=lower).merged(), blocks


def _ranks(groups: np.ndarray) -> np.ndarray:
    """The place of each item within its group. They must be sorted."""
    return np.arange(groups.size) - np.searchsorted(groups, groups)


def _widest(
    stack: Stack, shared: int, member: np.ndarray, counts: np.ndarray, tie: np.ndarray, places: np.ndarray
) -> tuple[int, float]:
    """The most entries that a sparse neighbour should have, and the time that the complement then takes."""
    k, n = stack.members, stack.order
    # Each place is used from the width of its narrowest neighbour on.
    narrowest = np.full(k * n**2, np.inf)
    np.minimum.at(narrowest, member[tie] * n**2 + places, np.where(counts > 0, counts, np.inf)[tie])

    def nanoseconds(width: int) -> float:
        few = np.bincount(member[(counts > 0) & (counts <= width)], minlength=1).max()
        many = shared + np.bincount(member[counts > width], minlength=1).max()
        used = np.sum(narrowest.reshape(k, -1) <= width, 1).max()
        sparse = _GATHER * (8 * used**2.0 + few * width * (used + few + many) + 2 * many * used)
        return k * (sparse + many * n**2.0 * (_FLOP * (4 * n + 2 * many) + 3 * _PASS))

    widths = np.unique(np.r_[0, counts])
    # The widest in each octave will do.
    widths = widths[np.diff(np.ceil(np.log2(widths + 0.5)), append=np.inf) > 0]
    time, width = min((nanoseconds(width), width) for width in widths.tolist())
    return width, time
