"""The Newton system of any model: its pattern, and the plan of its sparse factorisation."""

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
from fbhf_jax._newton.model import Model
from fbhf_jax._newton.system import Recipe, System, operator
from fbhf_jax._problem.inclusion import Composite, Inclusion
from fbhf_jax._struct import static

_SMALL = 96  # nodes, up to which the matrix is one dense block, which is the quickest to plan and to compile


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


class Sparse(System):
    """The matrix has the rows of side −1 negated, and so is symmetric for `minimize`.

    After the model's nodes come those that the cones bring, and then those of the cuts.
    """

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

        def assemble(problem: Inclusion, model: Model, z: Array) -> ldl.Values:
            numbers = {id(leaf): k for k, leaf in enumerate(jax.tree.leaves(problem))}
            context = Context(budget, lambda tracer: known(numbers.get(id(tracer), -1)))
            matrix, own = _matrix(problem, model, z, context, opaque)
            found.extend(plan(matrix, problem.symmetric, budget))
            return ldl.arrange(found[0], own.values, matrix.squares, matrix.couplings)

        recipe = Recipe.of(assemble, problem, nodes)
        outline, elimination = found
        with jax.ensure_compile_time_eval():
            elimination = jax.device_put(elimination)
        nanoseconds = outline.nanoseconds + recipe.nanoseconds
        return cls(recipe, recipe.constants(), outline.size, outline.tail.size, nanoseconds, outline, elimination)

    def factorise(self, model: Model, values: ldl.Values, diagonal: Array, curvatures: list[Array]) -> ldl.Factors:
        outline, sparse, diagonals, tail = self.outline, [], [model.sides * diagonal], values.tail
        for links, (_, side), curvature in zip(_links(model), model.curved, curvatures, strict=True):
            if links.blocks.size:
                tail = ldl.add_blocks(outline, tail, links.blocks, side * curvature)
            else:
                sparse.append(side * curvature.ravel())
                diagonals.append(jnp.asarray(side * links.signs, diagonal.dtype))
        entries = jnp.concatenate([values.entries, *sparse * (1 if outline.symmetric else 2)])
        diagonal = jnp.concatenate(diagonals)
        diagonal = jnp.pad(diagonal, (0, outline.size - diagonal.size))
        # The Schur complement of a quasi-definite matrix on nodes of one side is definite.
        sides = set(np.pad(model.sides, (0, outline.size - model.size))[outline.tail].tolist())
        sign = sides.pop() if outline.symmetric and len(sides) == 1 else 0
        return ldl.factorise(outline, self.elimination, values._replace(entries=entries, tail=tail), diagonal, sign)

    def solve(self, model: Model, factors: ldl.Factors, b: Array) -> Array:
        return ldl.solve(self.outline, self.elimination, factors, model.sides * b)


def _links(model: Model) -> list[Links]:
    found, size = [], model.size
    for cone, _ in model.curved:
        found.append(cone.links(size))
        size += found[-1].signs.size
    return found


def _matrix(problem: Inclusion, model: Model, z: Array, context: Context, opaque: bool) -> tuple[Matrix, Entries]:
    """The matrix, and those of its entries that are not the cones'. If it is symmetric, they are one triangle's."""
    assert problem.composite is not None
    patterns = _links(model)
    links = [Entries.of(part.rows, part.columns, jnp.zeros((), z.dtype)) for part in patterns]
    size, unsafe = model.size + sum(part.signs.size for part in patterns), [part.blocks.ravel() for part in patterns]
    if z.size <= min(_SMALL, context.budget.order):
        slope, nodes = jax.linearize(lambda z: model.sides * operator(problem, model, z), z)[1], np.arange(z.size)
        square = Block(nodes, nodes, dense_matrix(slope, z.size, z.dtype))
        matrix = Matrix(size, Entries.join([], z.dtype), [square], [], nodes[:0])
    else:
        terms = _summands(problem, problem.composite)
        curved = [summand for summand in model.summands if summand.multipliers or not summand.linear]
        matrix = hessian(curved + terms * (not opaque), z, size, context, terms * opaque)
    entries = matrix.entries
    entries = (entries.only(entries.rows >= entries.columns) if problem.symmetric else entries).merged()
    whole = Entries.join([entries, *links, *(link.T for link in links if not problem.symmetric)], z.dtype)
    return matrix._replace(entries=whole, unsafe=np.concatenate([matrix.unsafe, *unsafe])), entries
