"""The Newton system of any model: its pattern, and the plan of its sparse factorisation."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg import ldl
from fbhf_jax._linalg.budget import Budget
from fbhf_jax._linalg.elimination import Elimination, Outline, plan
from fbhf_jax._linalg.entries import Block, Entries, Matrix
from fbhf_jax._linalg.hessians import Summand, dense_matrix, hessian
from fbhf_jax._linalg.jacobians import Context
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._newton.cones import Links
from fbhf_jax._newton.folding import Folding, Numbers, Stack
from fbhf_jax._newton.model import Model
from fbhf_jax._newton.schur import Complement, Ties, eliminable
from fbhf_jax._newton.semidefinite import Semidefinite, kronecker
from fbhf_jax._newton.system import Recipe, System, operator
from fbhf_jax._problem.inclusion import Composite, Inclusion, Role
from fbhf_jax._struct import static

_SMALL = 96  # nodes, up to which the matrix is one dense block, which is the quickest to plan and to compile
_WORTH_KEEPING = 300  # unknowns of semidefinite cones
_SPARSE = 8  # times the entries of a stack's blocks: a dense matrix with more is not worth filling
_MATRICES = 40  # that a step holds for each semidefinite cone
_PER_CONE, _PER_ENTRY, _PER_PRODUCT = 2e4, 100.0, 0.2  # nanoseconds of a step. The last is for the cube of the order


def _summands(problem: Inclusion, terms: Composite) -> list[Summand]:
    x = Layout.of(problem.layout.like[0], problem.layout.dtype)

    def flat(function: Callable[..., Any]) -> Callable[[Array], Array]:
        def on_vectors(vector: Array) -> Array:
            result = function(x.unflatten(vector))
            return Layout.of(result, x.dtype).flatten(result)

        return on_vectors

    own, *images = (slice(*block) for block in problem.blocks)
    summands = [Summand(flat(M), own, rows, linear=True) for M, rows in zip(terms.M, images, strict=True)]
    if terms.h is not None:
        summands.append(Summand(flat(terms.h), own))
    if terms.F is not None:
        summands.append(Summand(flat(terms.F), own, field=True))
    if terms.e is not None:
        summands.append(Summand(flat(terms.e), own, slice(problem.blocks[-1][1], problem.layout.size)))
    return summands


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Cliques:
    """The square blocks that a stack of semidefinite cones adds: on its own unknowns, or else on its neighbours."""

    stack: Stack
    unknowns: np.ndarray  # a row for each block
    complement: Complement | None
    in_tail: bool  # or else among the sparse entries

    @classmethod
    def of(
        cls, stack: Stack, matrix: Matrix, numbers: Numbers, budget: Budget, symmetric: bool
    ) -> tuple["_Cliques", Ties | None]:
        complement, ties = Complement.of(stack, matrix, numbers, budget) if stack.eliminated else (None, None)
        own = numbers.p[stack.start] + np.arange(stack.members * stack.triangle).reshape(stack.members, -1)
        unknowns = own if complement is None else complement.neighbours
        filled = stack.members * unknowns.shape[1] ** 2
        in_tail = not symmetric or np.unique(unknowns).size ** 2 <= _SPARSE * filled
        budget.spend(filled * (not in_tail), memory=filled + _MATRICES * (stack.stop - stack.start))
        return cls(stack, unknowns, complement, in_tail), ties

    @property
    def nanoseconds(self) -> float:
        """With those of the cones' other work in a step."""
        stack, own = self.stack, self.complement.nanoseconds if self.complement else 6 * self.unknowns.shape[1] ** 2
        return own + stack.members * (_PER_CONE + stack.order**2 * (_PER_ENTRY + _PER_PRODUCT * stack.order))

    def links(self) -> Links:
        pairs = np.tril_indices(0 if self.in_tail else self.unknowns.shape[1])
        return Links(self.unknowns[:, pairs[0]].ravel(), self.unknowns[:, pairs[1]].ravel(), np.zeros(0, int))

    def blocks(self, ties: Ties | None, left: Array, right: Array) -> Array:
        if self.complement and ties:
            return -self.complement(ties, left, right)
        rows, columns = np.tril_indices(self.stack.order)
        count = np.where(rows == columns, 1, 2).astype(left.dtype)
        return jax.vmap(kronecker, (0, 0, None, None))(left, right, rows, columns) * np.outer(count, count)[None]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Unknowns:
    folding: Folding
    sides: np.ndarray  # of those that stand for the model's nodes
    links: list[Links]  # for each curved cone
    cliques: dict[int, _Cliques]  # by the first node of their stack
    neighbours: np.ndarray  # those of the model's nodes in the cliques of eliminated cones


class Sparse(System):
    """The matrix has the rows of side −1 negated, and so is symmetric for `minimize`.

    After the unknowns for the model's nodes come those that the cones bring, and then those of the cuts.
    """

    unknowns: _Unknowns = static()
    outline: Outline = static()
    elimination: Elimination

    @classmethod
    def of(
        cls, problem: Inclusion, nodes: int, budget: Budget, known: Callable[[int], np.ndarray], opaque: bool
    ) -> "Sparse":
        """Plan from the problem's shapes, and from such of its leaves as `known` gives by their number.

        With `opaque`, the user's functions are taken to be dense.
        """
        found: list[Any] = []

        def assemble(problem: Inclusion, model: Model, z: Array) -> tuple[ldl.Values, dict[int, Ties | None]]:
            numbers = {id(leaf): k for k, leaf in enumerate(jax.tree.leaves(problem))}
            context = Context(budget, lambda tracer: known(numbers.get(id(tracer), -1)))
            reserved = max(0, budget.work - budget.pattern)
            budget.work -= reserved
            matrix = _matrix(problem, model, z, context, opaque)
            budget.work += reserved
            unknowns, matrix, ties = _folded(problem, model, matrix, budget)
            links = [Entries.of(part.rows, part.columns, jnp.zeros((), z.dtype)) for part in unknowns.links]
            links += [link.T for link in links if not problem.symmetric]
            whole = matrix._replace(entries=Entries.join([matrix.entries, *links], z.dtype))
            found.extend([unknowns, *plan(whole, problem.symmetric, budget)])
            return ldl.arrange(found[1], matrix.entries.values, matrix.squares, matrix.couplings), ties

        recipe = Recipe.of(assemble, problem, nodes)
        unknowns, outline, elimination = found
        with jax.ensure_compile_time_eval():
            elimination = jax.device_put(elimination)
        nanoseconds = outline.nanoseconds + recipe.nanoseconds + sum(c.nanoseconds for c in unknowns.cliques.values())
        order = max([outline.tail.size, *(stack.order for stack in unknowns.folding.stacks)])
        size = max(outline.size, nodes)
        return cls(recipe, recipe.constants(), size, order, nanoseconds, unknowns, outline, elimination)

    @property
    def eliminated(self) -> set[int]:
        return {stack.start for stack in self.unknowns.folding.stacks if stack.eliminated}

    @property
    def neighbours(self) -> np.ndarray:
        return self.unknowns.neighbours

    def factorise(self, model: Model, values: Any, diagonal: Array, curvatures: list[Any]) -> ldl.Factors:
        (values, ties), unknowns, outline, sparse = values, self.unknowns, self.outline, []
        diagonals, tail = [unknowns.sides * unknowns.folding.fold(diagonal, diagonal=True)], values.tail
        for links, (cone, side), curvature in zip(unknowns.links, model.curved, curvatures, strict=True):
            if isinstance(cone, Semidefinite):
                cliques = unknowns.cliques[cone.nodes.start]
                curvature = cliques.blocks(ties[cone.nodes.start], *curvature)
                if cliques.in_tail:
                    tail = ldl.add_blocks(outline, tail, cliques.unknowns, side * curvature)
                    continue
                curvature = curvature[:, *np.tril_indices(curvature.shape[1])]
            sparse.append(side * curvature.ravel())
            diagonals.append(jnp.asarray(side * links.signs, diagonal.dtype))
        entries = jnp.concatenate([values.entries, *sparse * (1 if outline.symmetric else 2)])
        diagonal = jnp.concatenate(diagonals)
        diagonal = jnp.pad(diagonal, (0, outline.size - diagonal.size))
        # The Schur complement of a quasi-definite matrix on nodes of one side is definite.
        sides = set(np.pad(unknowns.sides, (0, outline.size - unknowns.sides.size))[outline.tail].tolist())
        sign = sides.pop() if outline.symmetric and len(sides) == 1 else 0
        return ldl.factorise(outline, self.elimination, values._replace(entries=entries, tail=tail), diagonal, sign)

    def solve(self, model: Model, factors: ldl.Factors, b: Array) -> Array:
        folding, sides = self.unknowns.folding, self.unknowns.sides
        return folding.unfold(ldl.solve(self.outline, self.elimination, factors, sides * folding.fold(b)))


def _links(model: Model) -> tuple[list[Links | None], int]:
    """Those of each cone that is not semidefinite, and the number of nodes with theirs."""
    found, size = list[Links | None](), model.size
    for cone, _ in model.curved:
        found.append(None if isinstance(cone, Semidefinite) else cone.links(size))
        size += found[-1].signs.size if found[-1] else 0
    return found, size


def _matrix(problem: Inclusion, model: Model, z: Array, context: Context, opaque: bool) -> Matrix:
    """The matrix on the nodes, without the curvature of the cones."""
    assert problem.composite is not None
    size = _links(model)[1]
    # A dense block would hide the zeros by which a cone can be eliminated.
    if z.size <= min(_SMALL, context.budget.order) and not model.stacks:
        slope, nodes = jax.linearize(lambda z: model.sides * operator(problem, model, z), z)[1], np.arange(z.size)
        square = Block(nodes, nodes, dense_matrix(slope, z.size, z.dtype))
        return Matrix(size, Entries.join([], z.dtype), [square], [], nodes[:0])
    terms = _summands(problem, problem.composite)
    curved = [summand for summand in model.summands if summand.multipliers or not summand.linear]
    return hessian(curved + terms * (not opaque), z, size, context, terms * opaque)


def _folded(
    problem: Inclusion, model: Model, matrix: Matrix, budget: Budget
) -> tuple[_Unknowns, Matrix, dict[int, Ties | None]]:
    """The matrix on the unknowns, with one triangle's entries if it is `symmetric`, and what eliminated cones take."""
    stacks, symmetric = sorted(map(Stack.of, model.stacks)), problem.symmetric
    # Curved constraints may need a spring, for which eliminated cones have no room.
    kept = problem.has(Role.B3) and sum(stack.members * stack.triangle for stack in stacks) <= _WORTH_KEEPING
    folding = Folding(eliminable(stacks, matrix) if symmetric and not kept else stacks)
    numbers, cliques, ties = folding.numbers(matrix.size), {}, {}
    for stack in folding.stacks:
        cliques[stack.start], ties[stack.start] = _Cliques.of(stack, matrix, numbers, budget, symmetric)
    links = []
    for part, (cone, _) in zip(_links(model)[0], model.curved, strict=True):
        own = cliques[cone.nodes.start].links() if isinstance(cone, Semidefinite) else None
        links.append(own or Links(numbers.p[part.rows], numbers.p[part.columns], part.signs))  # type: ignore[union-attr]

    sides = np.zeros(numbers.size + 1, np.int8)
    sides[numbers.p[: model.size]] = sides[numbers.q[: model.size]] = model.sides
    tied = np.concatenate([np.zeros(0, int), *(c.unknowns.ravel() for c in cliques.values() if c.complement)])
    neighbours = np.flatnonzero(np.isin(numbers.p[: model.size], tied))
    unknowns = _Unknowns(folding, sides[: np.count_nonzero(sides[:-1])], links, cliques, neighbours)

    entries = numbers.entries(matrix.entries)
    entries = (entries.only(entries.rows >= entries.columns) if symmetric else entries).merged()
    unsafe = np.concatenate([numbers.of(matrix.unsafe), *(c.unknowns.ravel() for c in cliques.values() if c.in_tail)])
    folded = Matrix(numbers.size, entries, numbers.blocks(matrix.squares), numbers.blocks(matrix.couplings), unsafe)
    return unknowns, folded, ties
