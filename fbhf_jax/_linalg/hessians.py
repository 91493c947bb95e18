"""The Hessian of a Lagrangian as sparse entries and dense blocks.

A cut with the Jacobian G enters in one of three ways. If G is tall, it is multiplied out, as in GᵀWG. If it is wide and
only some multipliers see it, their rows become dense. Otherwise y and its multiplier stay in the matrix as unknowns.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.budget import Budget, TooLarge
from fbhf_jax._linalg.entries import Block, Entries, Matrix
from fbhf_jax._linalg.graph import Unknown
from fbhf_jax._linalg.indexing import take
from fbhf_jax._linalg.jacobians import Context
from fbhf_jax._linalg.lifting import Cut, lift
from fbhf_jax._linalg.workload import workload

_CHUNK, _CHUNK_MEMORY = 256, 2**24  # the most columns at a time, and the most numbers in any value for them


class Summand(NamedTuple):
    """⟨z[multipliers], function(z[nodes])⟩, or without multipliers the sum of the function's entries.

    A `field` is no such sum, but a map that is added to the gradient's entries at `nodes`.
    """

    function: Callable[[Array], Array]
    nodes: slice
    multipliers: slice | None = None
    linear: bool = False
    field: bool = False

    def __call__(self, z: Array) -> Array:
        values = self.function(z[self.nodes])
        return jnp.sum(values if self.multipliers is None else values * z[self.multipliers])


def dense_matrix(linear: Callable[[Array], Array], columns: int, dtype: Any) -> Array:
    """The matrix of a linear map, a few columns at a time, so that the map's intermediate values stay small."""
    widest = workload(jax.make_jaxpr(linear)(jax.ShapeDtypeStruct((columns,), dtype)))[0]
    chunks = -(-columns // int(np.clip(_CHUNK_MEMORY / widest, 1, _CHUNK)))
    index = jnp.arange(chunks * -(-columns // chunks)).reshape(chunks, -1)
    some = jax.vmap(lambda j: linear((jnp.arange(columns) == j).astype(dtype)))
    images = some(index[0]) if chunks == 1 else jax.lax.map(some, index)
    return images.reshape(index.size, -1)[:columns].T


def _indices(part: slice) -> np.ndarray:
    return np.arange(part.start, part.stop)


def hessian(
    summands: Sequence[Summand], z: Array, size: int, context: Context, opaque: Sequence[Summand] = ()
) -> Matrix:
    """The matrix at z, in `size` unknowns and those of the cuts. The `opaque` summands are taken to be dense."""
    assembly = _Assembly(size, z.dtype, context.budget)
    for summand in summands:
        try:
            assembly.add_lifted(summand, z, context)
        except (Unknown, TooLarge):
            assembly.add_dense(summand, z)
    for summand in opaque:
        assembly.add_dense(summand, z)
    return assembly.finish()


@dataclasses.dataclass
class _Assembly:
    size: int
    dtype: Any
    budget: Budget
    parts: list[Entries] = dataclasses.field(default_factory=list)
    squares: list[Block] = dataclasses.field(default_factory=list)
    couplings: list[Block] = dataclasses.field(default_factory=list)
    cuts: list[Cut] = dataclasses.field(default_factory=list)
    unsafe: list[np.ndarray] = dataclasses.field(default_factory=list)
    gone: list[np.ndarray] = dataclasses.field(default_factory=list)  # outputs of cuts that were multiplied out

    def fresh(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def constant(self, rows: np.ndarray, columns: np.ndarray, value: float) -> Entries:
        return Entries.of(rows, columns, jnp.full((), value, self.dtype))

    def add_lifted(self, summand: Summand, z: Array, context: Context) -> None:
        x, weights = z[summand.nodes], None
        if not (summand.linear or summand.field):
            shape = jax.eval_shape(summand.function, x).shape
            weights = jnp.ones(shape, z.dtype) if summand.multipliers is None else z[summand.multipliers]
        jacobian, curvature, cuts = lift(summand.function, x, weights, context, products=not summand.field)
        node = np.concatenate([_indices(summand.nodes), *(self.fresh(cut.outputs.size) for cut in cuts)])
        jacobian = jacobian._replace(columns=node[jacobian.columns])
        cuts = [
            cut._replace(outputs=node[cut.outputs], operand=cut.operand._replace(columns=node[cut.operand.columns]))
            for cut in cuts
        ]
        if summand.field:
            self.parts.append(jacobian._replace(rows=node[jacobian.rows]))
            for y, operand, *_ in cuts:
                self.parts += [operand._replace(rows=y[operand.rows]), self.constant(y, y, -1)]
                self.unsafe.append(y)
            return
        if summand.multipliers is not None:
            jacobian = jacobian._replace(rows=jacobian.rows + summand.multipliers.start)
            self.parts += [jacobian, jacobian.T]
        self.parts.append(curvature._replace(rows=node[curvature.rows], columns=node[curvature.columns]))
        self.cuts += cuts

    def add_dense(self, summand: Summand, z: Array) -> None:
        x, nodes = z[summand.nodes], _indices(summand.nodes)
        if not summand.linear:
            if nodes.size > self.budget.order:
                raise TooLarge
            self.budget.spend(memory=2 * nodes.size**2)
            gradient = summand.function if summand.field else jax.grad(lambda x: summand(z.at[summand.nodes].set(x)))
            self.squares.append(Block(nodes, nodes, dense_matrix(jax.linearize(gradient, x)[1], x.size, x.dtype)))
        if summand.multipliers is None or not (rows := _indices(summand.multipliers)).size:
            return
        self.budget.spend(memory=2 * nodes.size * rows.size)
        if summand.linear and rows.size < nodes.size:
            pull_back = jax.vjp(summand.function, x)[1]
            self.couplings.append(Block(nodes, rows, dense_matrix(lambda u: pull_back(u)[0], rows.size, x.dtype)))
        else:
            push = jax.linearize(summand.function, x)[1]
            self.couplings.append(Block(rows, nodes, dense_matrix(push, x.size, x.dtype)))

    def finish(self) -> Matrix:
        # Multiplying a cut out makes its columns dense, which is cheap if the other cuts would make as many so.
        widths = {id(cut): np.unique(cut.operand.columns).size for cut in self.cuts if cut.product}
        order = sum(min(cut.outputs.size, widths[id(cut)]) for cut in self.cuts if cut.product)
        order += sum(block.columns.size for block in (*self.squares, *self.couplings))
        for cut in reversed(self.cuts):
            if cut.product is None:
                self.keep(cut, None)
            elif any(np.isin(block.columns, cut.outputs).any() for block in (*self.squares, *self.couplings)):
                self.keep(cut, cut.dense(self.budget))
            elif not widths[id(cut)]:
                self.remove(cut.outputs)
            else:
                self.multiply_out(cut, tall=widths[id(cut)] <= order)

        kept = ~np.isin(np.arange(self.size), np.concatenate([np.zeros(0, int), *self.gone]))
        new = np.cumsum(kept) - 1
        entries = Entries.join(self.parts, self.dtype)
        self.budget.spend(2 * entries.rows.size)
        squares, couplings = (
            [Block(new[rows], new[columns], values) for rows, columns, values in blocks if rows.size and columns.size]
            for blocks in (self.squares, self.couplings)
        )
        entries = entries._replace(rows=new[entries.rows], columns=new[entries.columns])
        return Matrix(
            int(kept.sum()), entries, squares, couplings, new[np.concatenate([np.zeros(0, int), *self.unsafe])]
        )

    def remove(self, y: np.ndarray) -> None:
        self.parts = [part.only(~(_within(part.rows, y) | _within(part.columns, y))) for part in self.parts]
        self.gone.append(y)

    def column_entries(self, y: np.ndarray) -> tuple[Entries, Entries]:
        """The entries in the columns y, which are counted from 0: those in other rows, and those in the same."""
        entries = Entries.join([part.only(_within(part.columns, y)) for part in self.parts], self.dtype).merged()
        entries, inner = entries._replace(columns=entries.columns - y[0]), _within(entries.rows, y)
        return entries.only(~inner), entries._replace(rows=entries.rows - y[0]).only(inner)

    def keep(self, cut: Cut, dense: tuple[np.ndarray, Array] | None) -> None:
        """Add the unknown y, and a multiplier for its definition."""
        y, multipliers = cut.outputs, self.fresh(cut.outputs.size)
        cross, own = self.column_entries(y)
        # A y that only its multiplier sees is a safe pivot, if that is not 0.
        shared = np.concatenate([cross.columns, own.columns[own.rows != own.columns]])
        seen = [block.rows[_within(block.rows, y)] for block in self.couplings]
        self.unsafe += [multipliers, y[shared], *seen]
        link = self.constant(multipliers, y, -1)
        self.parts += [link, link.T, self.constant(y, y, float(jnp.finfo(self.dtype).tiny) ** 0.4)]
        if dense is None:
            operand = cut.operand._replace(rows=multipliers[cut.operand.rows])
            self.parts += [operand, operand.T]
        else:
            self.couplings.append(Block(dense[0], multipliers, dense[1].T))

    def multiply_out(self, cut: Cut, tall: bool) -> None:
        y, (columns, G) = cut.outputs, cut.dense(self.budget)
        cross, own = self.column_entries(y)
        rows, place = np.unique(cross.rows, return_inverse=True)
        coupled = any(_within(block.rows, y).any() for block in self.couplings)
        if not tall and (own.rows.size or coupled or rows.size > y.size):
            self.keep(cut, (columns, G))
            return
        self.remove(y)
        blocks, self.couplings = self.couplings, []
        for block in blocks:
            if (inner := np.flatnonzero(_within(block.rows, y))).size:
                product = take(G, block.rows[inner] - y[0]).T @ take(block.values, inner)
                self.couplings.append(Block(columns, block.columns, product))
            outer = np.setdiff1d(np.arange(block.rows.size), inner)
            self.couplings.append(Block(block.rows[outer], block.columns, take(block.values, outer)))
        if rows.size:
            product = cross._replace(rows=place).times(G, rows.size, self.budget)
            self.couplings.append(Block(rows, columns, product) if tall else Block(columns, rows, product.T))
        if own.rows.size:
            self.budget.spend(memory=columns.size**2)
            self.squares.append(Block(columns, columns, gram(G, own.times(G, y.size, self.budget))))


def gram(left: Array, right: Array) -> Array:
    """leftᵀ @ right."""
    return jax.lax.dot_general(left, right, (((0,), (0,)), ((), ())))


def _within(index: np.ndarray, run: np.ndarray) -> np.ndarray:
    return (index >= run[0]) & (index <= run[-1])
