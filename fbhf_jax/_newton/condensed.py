"""The Newton system of a small or dense problem, reduced to the variable: H + JᵀD⁻¹J, as one dense matrix.

This needs blocks that act entry by entry on the multipliers, or on a copy of them. The copies are eliminated first,
and then the multipliers, each by a division.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg import dense
from fbhf_jax._linalg.elimination import dense_nanoseconds
from fbhf_jax._linalg.hessians import dense_matrix
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._newton.model import Model, Place
from fbhf_jax._newton.system import Recipe, System
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._struct import static
from fbhf_jax._xla.precision import dot


class _Values(NamedTuple):
    H: Array
    J: Array  # a row for each node of side −1
    diagonal: Array  # of the other nodes than the variable's


class _Factors(NamedTuple):
    J: Array
    rows: Array  # one over the pivots of the nodes of side −1
    copies: list[Array]  # and over those of the copies
    variable: dense.Factors


def _rows(model: Model) -> list[Place]:
    return [place for place in model.places if place.side < 0 and place.layout.size]


def _gather(vector: Array, places: list[Place]) -> Array:
    return jnp.concatenate([vector[place.nodes] for place in places] or [vector[:0]])


class Condensed(System):
    symmetric: bool = static()
    dense = True

    @staticmethod
    def suits(model: Model) -> bool:
        return model.entrywise and not model.curved

    @classmethod
    def of(cls, problem: Inclusion, nodes: int, rows: int) -> "Condensed":
        recipe, order = Recipe.of(_assemble, problem, nodes), problem.primal
        nanoseconds = dense_nanoseconds(order, rows) + recipe.nanoseconds
        return cls(recipe, recipe.constants(), nodes, order, nanoseconds, problem.symmetric)

    def factorise(self, model: Model, values: _Values, diagonal: Array, curvatures: list[Array]) -> _Factors:
        diagonal, n = diagonal + values.diagonal, self.order
        copies = []
        for at, copy, weight in model.copies:
            copies.append(1 / diagonal[copy.nodes])
            diagonal += _within(at, weight**2 * copies[-1], diagonal.size)
        rows = 1 / _gather(diagonal, _rows(model))
        matrix = values.H + dense.weighted_gram(values.J, rows) + jnp.eye(n, dtype=rows.dtype) * diagonal[:n]
        return _Factors(values.J, rows, copies, dense.factorise(matrix, self.symmetric))

    def solve(self, model: Model, factors: _Factors, b: Array) -> Array:
        # A copy w of the multipliers u adds −weight·u to its own row, and weight·w to theirs.
        reduced, places, n = b, _rows(model), self.order
        for (at, copy, weight), inverse in zip(model.copies, factors.copies, strict=True):
            reduced += _within(at, -weight * inverse * b[copy.nodes], b.size)
        right = factors.rows * _gather(reduced, places)
        x = factors.variable.solve(b[:n] - dot(right, factors.J))
        y, parts, start = right + factors.rows * dot(factors.J, x), {0: x}, 0
        for place in places:
            parts[place.start], start = y[start : start + place.layout.size], start + place.layout.size
        for (at, copy, weight), inverse in zip(model.copies, factors.copies, strict=True):
            first = max(start for start in parts if start <= at.start)
            parent = parts[first][at.start - first :][: at.layout.size]
            parts[copy.start] = inverse * (b[copy.nodes] + weight * parent)
        return jnp.concatenate([parts[start] for start in sorted(parts)])


def _within(place: Place, values: Array, size: int) -> Array:
    return jnp.pad(values, (place.start, size - place.nodes.stop))


def _assemble(problem: Inclusion, model: Model, z: Array) -> _Values:
    """Each term is differentiated alone, so that one which is affine stays out of the loop."""
    assert problem.composite is not None
    n, size, dtype, terms = problem.primal, problem.layout.size, z.dtype, problem.composite
    variable = Layout.of(problem.layout.like[0], dtype)

    def jacobian(function: Callable[..., Any]) -> Array:
        def on_vectors(x: Array) -> Array:
            result = function(x)
            return Layout.of(result, dtype).flatten(result)

        return dense_matrix(jax.linearize(on_vectors, z[:n])[1], n, dtype)

    H = jnp.zeros((n, n), dtype)
    for role in filter(problem.has, (Role.B1, Role.B3)):
        H += jacobian(lambda x, role=role: problem.B(jnp.concatenate([x, z[n:size]]), [role])[:n])
    maps = [*terms.M, *([] if terms.e is None else [terms.e])]
    J = [jacobian(lambda x, function=function: function(variable.unflatten(x))) for function in maps]
    diagonal = jnp.zeros_like(z)
    for summand in model.summands:
        on_variable, at = summand.nodes.stop <= n, summand.nodes
        if on_variable and summand.multipliers:
            J.append(jacobian(lambda x, summand=summand: summand.function(x[summand.nodes])))
        elif on_variable and not summand.linear:
            H += jacobian(jax.grad(summand.__call__))
        elif not (summand.multipliers or summand.linear):
            curvature = jax.jvp(jax.grad(summand.__call__), (z,), (jnp.ones_like(z),))[1]
            diagonal += int(model.sides[at.start]) * curvature
    return _Values(H, jnp.concatenate(J or [H[:0]]), diagonal)
