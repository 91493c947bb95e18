"""An inclusion given by its operators."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Parts, Vector, pieces, spread, zeros_like
from fbhf_jax._linalg.vectors import first_entry, mean_entry, total
from fbhf_jax._problem.inclusion import Inclusion, Role, Term, Values, sharpened, slope_of
from fbhf_jax._problem.traits import Trait
from fbhf_jax._staging import Staged
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.precision import with_fast_products
from fbhf_jax._xla.stencils import with_fast_stencils
from fbhf_jax.prox import Function


class Operators(Inclusion):
    """A and X are `prox` functions. `maps` holds B1, B2 and B3, with None for an absent one."""

    A: Function | None
    X: Function | None
    maps: tuple[Staged | None, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (*(term.name for term in self.terms), "`L`", "`A` or `X`")

    @property
    def terms(self) -> tuple[Term, ...]:
        present = [(role, operator) for role, operator in zip(Role, self.maps, strict=True) if operator is not None]
        return tuple(Term(f"`{role.name}`", role, functools.partial(self._apply, op)) for role, op in present)

    @property
    def traits(self) -> Trait:
        return super().traits | Trait.HAS_DOMAIN * (self.X is not None)

    @with_fast_stencils
    @with_fast_products
    def _apply(self, operator: Staged, z: Vector) -> Vector:
        return self.layout.flatten(operator(self.layout.unflatten(z)))

    def resolvent(self, w: Vector, steps: Vector) -> Vector:
        if self.A is None:
            return w
        is_vector = isinstance(steps, Parts) or jnp.ndim(steps)
        step: Any = self.A._pool(self.layout.unflatten(steps), first_entry) if is_vector else steps
        return self.layout.flatten(self.A.prox(self.layout.unflatten(w), step))

    def project(self, z: Vector) -> Vector:
        return z if self.X is None else self.layout.flatten(self.X.project_domain(self.layout.unflatten(z)))

    def pool(self, values: Vector) -> Vector:
        functions = [function for function in (self.A, self.X) if function is not None and not function.separable]
        if len(functions) == 2:
            return spread(mean_entry(pieces(values)), values)
        for function in functions:
            values = self.layout.flatten(function._pool(self.layout.unflatten(values), mean_entry))
        return values

    def valid(self) -> Array:
        checks = [function._valid() for function in (self.A, self.X) if function is not None]
        return jax.tree.reduce(jnp.logical_and, checks, super().valid())

    def sharpen(self, z: Vector, values: Values, a: Vector, rounding: Vector, long: Vector) -> tuple[Vector, Vector]:
        if self.A is None:
            return a, zeros_like(z)
        better = sharpened(self.A, *map(self.layout.unflatten, (z, total(values, z), a, rounding, long)))
        return self.layout.flatten(better[0]), self.layout.flatten(better[1])

    def appraise(self, z: Vector, values: Values, a: Vector) -> tuple[None, Array, Array]:
        return None, z - self.project(z), jnp.zeros((), z.dtype)

    def force(self, z: Vector) -> Vector:
        if (A := self.A) is None:
            return self.B(z)
        return self.B(z) + slope_of(lambda z: A._finite_value(self.layout.unflatten(z)), [A], z)

    def unpack(self, z: Vector) -> tuple[PyTree, PyTree, PyTree]:
        return self.layout.unflatten(z), None, None

    def pack(self, x: PyTree) -> Vector:
        return self.layout.flatten(x)
