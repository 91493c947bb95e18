"""The paper's reduction of min f(x) + g(Mx) + h(x), e(x) ≤ 0, to an inclusion in z = (x, u, v):

    A = ∂f × ∂g* × N_{v≥0}    B1 = (∇h, 0, 0)    B2 = (Mᵀu, −Mx, 0)    B3 = (Σ vᵢ∇eᵢ(x), 0, −e(x))

X is the closure of dom A. In a variational inequality a monotone F stands for ∇h, and joins B3.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from fbhf_jax._linalg.graph import Graph
from fbhf_jax._linalg.parts import Vector, minimum, spread, where, zeros_like
from fbhf_jax._linalg.vectors import InParts, Layout, first_entry, mean_entry, total
from fbhf_jax._problem.inclusion import Composite, Inclusion, Role, Term, Values, sharpened, slope_of
from fbhf_jax._problem.traits import Trait
from fbhf_jax._staging import Staged
from fbhf_jax._struct import PyTree, static
from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.contractions import pulled_back
from fbhf_jax._xla.planes import by_planes, has_planes
from fbhf_jax._xla.precision import with_fast_products
from fbhf_jax._xla.stencils import with_fast_stencils
from fbhf_jax.linear._bind import Bound
from fbhf_jax.prox import (
    Function,
    KullbackLeibler,
    LogBarrier,
    NegativeEntropy,
    NegativeLogDet,
    NonNegative,
    PSDCone,
    Zero,
)

F = TypeVar("F", bound=Callable[..., Any])

_STEEP = KullbackLeibler, LogBarrier, NegativeEntropy, NegativeLogDet  # at the edge of their domain


def _dot(a: PyTree, b: PyTree) -> Array:
    return optax.tree.sum(optax.tree.mul(a, b))


def _has_domain(function: Function, like: PyTree) -> bool:
    """Whether the projection on its domain does anything."""
    projection = jaxprs.opened(jax.make_jaxpr(function.project_domain)(like))
    return projection.outvars != projection.invars


def _is_cone(node: Any) -> bool:
    return isinstance(node, PSDCone)


def _holds(blocks: Any, kinds: tuple[type, ...]) -> bool:
    return any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(blocks, lambda node: isinstance(node, kinds)))


def is_semidefinite(blocks: Any) -> bool:
    """Whether there is a semidefinite cone in these blocks."""
    return _holds(blocks, (PSDCone,))


def _planar(method: F) -> F:
    """A method on vectors, which then joins no planes that it can keep apart."""

    @functools.wraps(method)
    def wrapped(self: "Saddle", *vectors: Any) -> Any:
        is_split = isinstance(self.layout, InParts) and self.layout.split
        return by_planes(method, self, *vectors) if is_split else method(self, *vectors)

    return cast(F, wrapped)


class Saddle(Inclusion):
    """The layout is that of (x, [u₁, u₂, …], v), where v is None without `e`."""

    f: Function | None
    g: list[Function]
    M: list[Bound]
    h: Staged | None
    F: Staged | None
    e: Staged | None
    listed: bool = static()  # whether the user gave a list of terms, and so gets a list of multipliers

    @property
    def names(self) -> tuple[str, ...]:
        return (*(term.name for term in self.terms), "`norm_M`", "A `prox` term")

    @property
    def terms(self) -> tuple[Term, ...]:
        terms = {
            Term("`h`", Role.B1, self._gradient): self.h is not None,
            Term("`F`", Role.B3, self._field): self.F is not None,
            Term("`M`", Role.B2, self._coupling, is_skew=True): bool(self.M),
            Term("`e`", Role.B3, self._constraints): self.e is not None,
        }
        return tuple(term for term, present in terms.items() if present)

    @property
    def traits(self) -> Trait:
        found = {
            Trait.HAS_DOMAIN: self.f is not None and _has_domain(self.f, self.layout.like[0]),
            Trait.NORM_IN_H: self.h is not None and self.h.takes_norm,
            Trait.NORM_IN_E: self.e is not None and self.e.takes_norm,
        }
        return super().traits | sum(trait for trait, holds in found.items() if holds)

    @property
    def primal(self) -> int:
        return Layout.of(self.layout.like[0], self.layout.dtype).size

    @property
    def symmetric(self) -> bool:
        return self.F is None

    @property
    def confined(self) -> bool:
        return True

    @property
    def has_edges(self) -> bool:
        if self.f is None or self.h is None:
            return False
        return self.h.may_be_singular and _has_domain(self.f, self.layout.like[0])

    @property
    def composite(self) -> Composite:
        return Composite(self.f, self.g, self.M, self.h, self.F, self.e)

    @property
    def lacks_curvature(self) -> bool:
        """Whether there is a term of g, and the costs are linear or penalties. Semidefinite cones are left out."""
        if not self.M or self.F is not None or _holds((self.f, self.g), (PSDCone, *_STEEP)):
            return False
        if self.h is None:
            return True
        graph = Graph.of(jax.grad(self.h.reverse), self.layout.like[0])
        return graph.depending_on(graph.inputs, lambda operation: False).isdisjoint(graph.outputs)

    def in_parts(self) -> Self:
        """A multiplier is split along a short last axis that M has added."""
        x, u, _ = map(jax.tree.leaves, self.layout.like)
        rank = max(leaf.ndim for leaf in x)
        split = (k for k, leaf in enumerate(u, len(x)) if leaf.ndim > rank and has_planes(leaf.shape))
        return self._replace(layout=InParts(**vars(self.layout), split=frozenset(split)))

    def value(self, z: Vector) -> Array | None:
        x = self.layout.unflatten(z)[0]
        return self.objective(x, [M(x) for M in self.M]) if self.F is None else None

    def pack(self, x: PyTree = None, u: Any = None, v: PyTree = None) -> Vector:
        """The vector (x, u, v), with zeros for the parts left out."""
        zeros = jax.tree.map(lambda _: 0.0, self.layout.like)
        return self.layout.flatten(
            [zero if part is None else part for part, zero in zip((x, u, v), zeros, strict=True)]
        )

    def unpack(self, z: Vector) -> tuple[PyTree, PyTree, PyTree]:
        x, u, v = self.layout.unflatten(z)
        return x, u if self.listed else next(iter(u), None), v

    @jax.jit
    @with_fast_stencils
    @with_fast_products
    def _gradient(self, z: Vector) -> Vector:
        assert self.h is not None
        value, gradient = pulled_back(jax.value_and_grad(self.h.reverse), self.h.captured, self.layout.unflatten(z)[0])
        if self.bare:
            return self.pack(gradient)
        # A derivative such as 1/x stays finite where its function does not exist.
        poison = jnp.where(jnp.isfinite(value), 0, jnp.nan).astype(z.dtype)
        if self.has_edges:
            return self.pack(jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf + poison, jnp.inf), gradient))
        return self.pack(jax.tree.map(lambda leaf: leaf + poison, gradient))

    @jax.jit
    @with_fast_stencils
    @with_fast_products
    def _field(self, z: Vector) -> Vector:
        assert self.F is not None
        return self.pack(self.F(self.layout.unflatten(z)[0]))

    @jax.jit
    @with_fast_stencils
    @_planar
    @with_fast_products
    def _coupling(self, z: Vector) -> Vector:
        if not self.M:
            return zeros_like(z)
        x, u, _ = self.layout.unflatten(z)
        pulls = [M.adjoint(part) for M, part in zip(self.M, u, strict=True)]
        return self.pack(functools.reduce(optax.tree.add, pulls), [optax.tree.scale(-1, M(x)) for M in self.M])

    @jax.jit
    @with_fast_stencils
    @with_fast_products
    def _constraints(self, z: Vector) -> Vector:
        assert self.e is not None
        e = self.e.reverse

        def both(z: Vector) -> Vector:
            x, _, v = self.layout.unflatten(z)
            values, pull_back = jax.vjp(e, x)
            return self.pack(pull_back(v)[0], None, optax.tree.scale(-1, values))

        return pulled_back(both, e.captured, z)

    def _blockwise(self, operation: Callable[..., PyTree], *vectors: Array) -> Vector:
        """Apply `operation(function, *blocks)` to x, each u and v, with the function that makes up A there."""
        functions = [self.f or Zero(), *(g.conjugate() for g in self.g), NonNegative()]
        trees = [[x, *u, v] for x, u, v in map(self.layout.unflatten, vectors)]
        blocks = zip(functions, *trees, strict=True)
        return self.layout.flatten([operation(fn, *parts) for fn, *parts in blocks if parts[0] is not None])

    @jax.jit
    @with_fast_stencils
    @_planar
    def resolvent(self, w: Vector, steps: Vector) -> Vector:
        steps = spread(steps, w)
        return self._blockwise(lambda fn, w, steps: fn.prox(w, fn._pool(steps, first_entry)), w, steps)

    @jax.jit
    @with_fast_stencils
    @_planar
    def project(self, z: Vector) -> Vector:
        """The terms are monotone for any u, so a bare step leaves it free, as does any that would need eigenvalues."""
        x, u, v = self.layout.unflatten(z)
        free = [self.bare or (is_semidefinite(g) and not self.strict) for g in self.g]
        u = [u[k] if free[k] else g.conjugate().project_domain(u[k]) for k, g in enumerate(self.g)]
        return self.pack((self.f or Zero()).project_domain(x), u, v if v is None else NonNegative().project_domain(v))

    def confine(self, z: Vector) -> Vector:
        """An affine B that is monotone on a semidefinite cone is so on all symmetric matrices."""
        if not (self.affine and is_semidefinite(self.f)):
            return self.project(z)
        f = jax.tree.map(
            lambda node: node._replace(_spanned=True) if _is_cone(node) else node, self.f, is_leaf=_is_cone
        )
        return self._replace(f=f).project(z)

    @_planar
    def pool(self, values: Vector) -> Vector:
        return self._blockwise(lambda fn, values: fn._pool(values, mean_entry), values)

    @jax.jit
    @_planar
    def project_images(self, z: Vector) -> Vector:
        """Project the dual entries on the values that Mx and e(x) may take, and set the others to 0."""
        _, images, e = self.layout.unflatten(z)
        inside = [g.project_domain(y) for g, y in zip(self.g, images, strict=True)]
        return self.pack(None, inside, jax.tree.map(lambda value: jnp.minimum(value, 0), e))

    def excess(self, images: Vector) -> Vector:
        """By how much these values of Mx and e(x), in the dual entries, lie outside their sets."""
        return images - self.project_images(images)

    def constraint_operator(self, z: Vector) -> Vector:
        """B without the objective's term."""
        return self._coupling(z) + (0 if self.e is None else self._constraints(z))

    def bends(self, z: Vector, move: Vector) -> Vector:
        """The second derivative of each entry of e along a move of x, in the entries of v."""
        e, x, d = self.e, self.layout.unflatten(z)[0], self.layout.unflatten(move)[0]
        assert e is not None
        return self.pack(None, None, jax.jvp(lambda x: jax.jvp(e, (x,), (d,))[1], (x,), (d,))[1])

    def valid(self) -> Array:
        checks = [function._valid() for function in (self.f, *self.g) if function is not None]
        return jax.tree.reduce(jnp.logical_and, checks + [M.is_linear() for M in self.M], super().valid())

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """x and each u. The entries of v are in none: a large slack in one constraint says nothing of the others."""
        x, u, _ = self.layout.like
        sizes = [Layout.of(part, self.layout.dtype).size for part in (x, *u)]
        return list(itertools.pairwise(itertools.accumulate(sizes, initial=0)))

    def sharpen(self, z: Vector, values: Values, a: Vector, rounding: Vector, long: Vector) -> tuple[Vector, Vector]:
        """Without f its subgradient is exactly 0, and the normal cone of v ≥ 0 has a known point nearest to e(x)."""
        if self.f is not None:
            better = sharpened(self.f, *(self.layout.unflatten(v)[0] for v in (z, total(values, z), a, rounding, long)))
            a, rounding = (
                where(self.is_primal, self.pack(new), old) for new, old in zip(better, (a, rounding), strict=True)
            )
        is_v = self.layout.between(self.blocks[-1][1], z.size)
        nearest = where(z > 0, 0, minimum(-total(values, z), 0))
        return where(is_v, nearest, a), where(is_v, 0, where(self.is_primal & (self.f is None), 0, rounding))

    @with_fast_products
    def objective(self, x: PyTree, images: list[PyTree]) -> Array:
        """f(x) + g(Mx) + h(x), with indicators counted as 0."""
        values = [
            function._finite_value(y)
            for function, y in zip((self.f, *self.g), (x, *images), strict=True)
            if function is not None
        ]
        return sum(values, jnp.zeros((), self.layout.dtype) if self.h is None else self.h(x))

    @property
    def force_roles(self) -> tuple[Role, ...]:
        return tuple(Role) if self.F is not None else (Role.B1, Role.B2)

    @_planar
    def force(self, z: Vector) -> Vector:
        x, functions, zero = self.layout.unflatten(z)[0], [self.f or Zero(), *self.g], jnp.zeros((), z.dtype)

        def penalties(stacked: Vector) -> Array:
            x, images, _ = self.layout.unflatten(stacked)
            return total((fn._finite_value(y) for fn, y in zip(functions, (x, *images), strict=True)), zero)

        smooth = [self._gradient(z)] if self.h is not None else [self._field(z)] if self.F is not None else []
        slope, u, _ = self.layout.unflatten(
            slope_of(penalties, functions, spread(self.pack(x, [M(x) for M in self.M]), z))
        )
        pulls = [M.adjoint(part) for g, M, part in zip(self.g, self.M, u, strict=True) if not g._is_set]
        return total([*smooth, *map(self.pack, (slope, *pulls))], z)

    @_planar
    def appraise(self, z: Vector, values: Values, a: Vector) -> tuple[Array | None, Vector, Array]:
        stacked = where(self.is_primal, 0, -total(values, z))
        images = self.layout.unflatten(stacked)[1]
        # u is a subgradient of g at y, a point that Mx approaches.
        pairs = zip(self.g, images, self.layout.unflatten(a)[1], strict=True)
        gaps = [abs(g._finite_value(image) - g._finite_value(y)) for g, image, y in pairs if g._has_value]
        objective = self.objective(self.layout.unflatten(z)[0], images) if self.F is None else None
        return objective, self.excess(stacked), total(gaps, jnp.zeros((), z.dtype))

    def lagrangian(self, z: Vector, a: Vector, steps: Vector) -> Array:
        """f and g enter by their Moreau envelopes, which are smooth in a bound or a radius where they are not."""
        (x, u, v), (a_x, images, _), (step_x, step_u, _) = map(self.layout.unflatten, (z, a, steps))
        value = jnp.zeros((), z.dtype) if self.h is None else self.h(x)
        if self.f is not None:
            value += _envelope(self.f, x, a_x, step_x)
        for g, M, part, image, step in zip(self.g, self.M, u, images, step_u, strict=True):
            value += _dot(part, M(x)) + _envelope(g, image, part, jax.tree.map(jnp.reciprocal, step))
        return value if self.e is None else value + _dot(v, self.e(x))


def _envelope(function: Function, x: PyTree, subgradient: PyTree, steps: PyTree) -> Array:
    """The Moreau envelope at the point whose prox is x."""
    w = jax.tree.map(lambda x, a, step: x + step * a, x, subgradient, steps)
    p = function.prox(w, function._pool(steps, first_entry))
    squares = jax.tree.map(lambda p, w, step: (p - w) ** 2 / (2 * step), p, w, steps)
    return function._finite_value(p) + optax.tree.sum(squares)
