"""The unknowns of a Newton matrix, where some nodes are the entries of square matrices.

Two entries that mirror each other are p + q and p − q. The unknown p is missing if the cone is eliminated, and q unless
it is polar. Every other node is an unknown as it stands.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.entries import Block, Entries
from fbhf_jax._linalg.indexing import add_up, take
from fbhf_jax._newton.semidefinite import Semidefinite


class Stack(NamedTuple):
    """What a plan knows of some semidefinite cones."""

    start: int
    members: int
    order: int
    polar: bool
    eliminated: bool

    @classmethod
    def of(cls, cone: Semidefinite) -> "Stack":
        return cls(cone.nodes.start, len(cone.centre), cone.order, cone.polar, cone.eliminated)

    @property
    def stop(self) -> int:
        return self.start + self.members * self.order**2

    @property
    def triangle(self) -> int:
        return self.order * (self.order + 1) // 2

    def holds(self, nodes: np.ndarray) -> np.ndarray:
        return (self.start <= nodes) & (nodes < self.stop)

    def halves(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For p and q, if present: the sign in the upper triangle, their places in the lower, and each entry's own."""
        for sign in [1] * (not self.eliminated) + [-1] * (self.polar and self.order > 1):
            rows, columns = np.tril_indices(self.order, -(sign < 0))
            own = np.full((self.order, self.order), -1)
            own[rows, columns] = own[columns, rows] = np.arange(rows.size)
            yield sign, rows, columns, own.ravel()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Folding:
    """The unknowns come in the order of their nodes. Within a stack, every p comes before every q."""

    stacks: Sequence[Stack]  # in that order too

    def fold(self, vector: Array, diagonal: bool = False) -> Array:
        """A right-hand side for the unknowns, or else the `diagonal` of their matrix."""
        parts, done = list[Array](), 0
        for stack in self.stacks:
            matrices = vector[stack.start : stack.stop].reshape(stack.members, -1).T
            parts, done = [*parts, vector[done : stack.start]], stack.stop
            for sign, rows, columns, _ in stack.halves():
                lower, upper = (take(matrices, i * stack.order + j).T for i, j in ((rows, columns), (columns, rows)))
                parts.append((lower + ((rows != columns) * (1 if diagonal else sign)).astype(np.int8) * upper).ravel())
        return jnp.concatenate([*parts, vector[done:]])

    def unfold(self, unknowns: Array) -> Array:
        """The transpose of `fold`."""
        parts, done, used = [], 0, 0
        for stack in self.stacks:
            parts.append(unknowns[used : (used := used + stack.start - done)])
            matrices, done = jnp.zeros((stack.members, stack.order**2), unknowns.dtype), stack.stop
            for sign, rows, _, own in stack.halves():
                half = unknowns[used : (used := used + stack.members * rows.size)].reshape(stack.members, -1)
                matrices += _signs(stack.order, sign) * take(half.T, np.maximum(own, 0)).T
            parts.append(matrices.ravel())
        return jnp.concatenate([*parts, unknowns[used:]])

    def numbers(self, size: int) -> "Numbers":
        p, q, signs, done, used = np.full(size, -1), np.full(size, -1), np.zeros(size, np.int8), 0, 0
        for stack in self.stacks:
            p[done : stack.start], done = np.arange(used, used := used + stack.start - done), stack.stop
            for sign, rows, _, own in stack.halves():
                firsts = np.arange(used, used := used + stack.members * rows.size, rows.size)
                (p if sign > 0 else q)[stack.start : done] = np.where(own < 0, -1, firsts[:, None] + own).ravel()
                signs[stack.start : done] = np.tile(_signs(stack.order, -1), stack.members)
        p[done:] = np.arange(used, used + size - done)
        return Numbers(p, q, signs, used + size - done)


def _signs(order: int, upper: int) -> np.ndarray:
    rows, columns = np.indices((order, order)).reshape(2, -1)
    return np.sign(rows - columns).astype(np.int8) if upper < 0 else np.ones(1, np.int8)


class Numbers(NamedTuple):
    """The unknowns p and q of each node, or −1, and the sign with which q enters."""

    p: np.ndarray
    q: np.ndarray
    signs: np.ndarray
    size: int

    def of(self, nodes: np.ndarray) -> np.ndarray:
        both = np.r_[self.p[nodes], self.q[nodes]]
        return np.unique(both[both >= 0])

    def rows_of_entries(self, entries: Entries) -> Entries:
        even, odd = (entries.only(half[entries.rows] >= 0) for half in (self.p, self.q))
        parts = [even._replace(rows=self.p[even.rows])]
        if odd.rows.size:
            signed = odd.scaled(jnp.array([1, -1]), 1 * (self.signs[odd.rows] < 0))
            parts.append(signed._replace(rows=self.q[odd.rows]))
        return Entries.join(parts, entries.pool.dtype)

    def rows_of_block(self, block: Block) -> Block:
        rows = self.of(block.rows)
        if np.array_equal(rows, self.p[block.rows]):
            return block._replace(rows=rows)
        values = jnp.zeros((rows.size, block.columns.size), block.values.dtype)
        for half, signs in ((self.p, np.ones_like(self.signs)), (self.q, self.signs)):
            if (kept := np.flatnonzero(half[block.rows] >= 0)).size:
                signed = signs[block.rows[kept], None] * take(block.values, kept)
                values += add_up(signed, np.searchsorted(rows, half[block.rows[kept]]), rows.size)
        return Block(rows, block.columns, values)

    def entries(self, entries: Entries) -> Entries:
        return self.rows_of_entries(self.rows_of_entries(entries).T).T

    def blocks(self, blocks: list[Block]) -> list[Block]:
        present = [block for block in blocks if self.of(block.rows).size and self.of(block.columns).size]
        return [self.rows_of_block(self.rows_of_block(block).T).T for block in present]
