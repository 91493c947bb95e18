"""The equations that the interior-point method solves, F(z) = Eᵀy with s = Ez − c, and their Newton system.

Lengths are in the metric of the four-operator step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.gcr import gcr
from fbhf_jax._linalg.vectors import between, epsilon, ratio, total
from fbhf_jax._newton.cones import Pair
from fbhf_jax._newton.proposer import Origin
from fbhf_jax._newton.system import System, model_of, operator
from fbhf_jax._problem.inclusion import Inclusion

Map = Callable[[Array], Array]

# The proximal term of the factorisation is this power of the rounding unit. Pivots in any order need about its root.
_PROXIMAL = 0.575
_REFINED = 1e-5  # the share of the proximal term that refinement leaves in
_ACCURACY = 1e-7


class Newton(NamedTuple):
    """F′ + EᵀW⁻²E at one point, on the nodes that are free to move."""

    multiply: Map
    precondition: Map  # by a factorisation
    weight: Array  # of each entry of a residual. An error matters less where a cone holds z firmly

    def solve(self, b: Array, refinements: Array | int) -> tuple[Array, Array]:
        """A solution, and the share of b that it misses."""
        weight, accuracy = self.weight, max(_ACCURACY, epsilon(b) ** 0.5)
        return gcr(
            lambda dz: weight * self.multiply(dz),
            lambda r: self.precondition(ratio(r, weight)),
            weight * b,
            accuracy,
            refinements,
            1,
        )


class Equations:
    """What all steps from one origin share. With a `spring`, the variable is also drawn towards that origin."""

    def __init__(self, problem: Inclusion, system: System, origin: Origin, spring: Array | None = None) -> None:
        self.problem, self.system, self.origin = problem, system, origin
        self.model = model = model_of(problem, origin.z, origin.Bz, origin.steps)
        self.cones, self.box, self.scale, self.start = model.cones(), model.box(), model.scale, model.start
        self.free, self.matrix = self.box[0] < self.box[1], system.values(problem, self.start)
        self.degree = sum((cone.degree for cone in self.cones), jnp.zeros((), origin.z.dtype))
        own = between(0, origin.z.size, model.size)
        self.spring = 0 if spring is None else jnp.where(own & (model.sides == spring), 1 / self.scale**2, 0)

    def operator(self, z: Array) -> Array:
        return operator(self.problem, self.model, z) + self.spring * (z - self.start)

    def adjoint(self, ys: list[Array]) -> Array:
        return total((cone.adjoint(y, self.scale.size) for cone, y in zip(self.cones, ys, strict=True)), self.scale)

    def scalings(self, pairs: list[Pair]) -> list[Any]:
        return [cone.scaling(pair) for cone, pair in zip(self.cones, pairs, strict=True)]

    def weighed(self, scalings: list[Any], dz: Array) -> list[Array]:
        return [cone.weigh(W, cone.embed(dz)) for cone, W in zip(self.cones, scalings, strict=True)]

    def factorise(self, z: Array, scalings: list[Any], free: Array, relief: Array | float = 1.0) -> tuple[Any, Array]:
        """The factors at z, and their proximal term, which `relief` multiplies."""
        curvatures = [cone.curvature(W, z.size) for cone, W in zip(self.cones, scalings, strict=True)]
        barrier = total((diagonal for diagonal, _ in curvatures), z) + self.spring
        proximal = relief * epsilon(z) ** _PROXIMAL / self.scale**2
        diagonal = jnp.where(free, barrier + proximal, 1 / (epsilon(z) * self.scale) ** 2)
        columns = [column for _, column in curvatures if column is not None]
        weight = jnp.where(free, self.scale * jax.lax.rsqrt(1 + self.scale**2 * jnp.abs(barrier)), 0)
        return self.system.factorise(self.model, self.matrix(z), diagonal, columns), (proximal, weight)

    def inverse(self, factors: Any, free: Array) -> Map:
        return lambda b: jnp.where(free, self.system.solve(self.model, factors, jnp.where(free, b, 0)), 0)

    def newton(self, z: Array, slope: Map, scalings: list[Any], free: Array, relief: Array | float = 1.0) -> Newton:
        """`slope` is F′ at z."""
        factors, (proximal, weight) = self.factorise(z, scalings, free, relief)

        def multiply(dz: Array) -> Array:
            return slope(dz) + self.adjoint(self.weighed(scalings, dz)) + _REFINED * proximal * dz

        return Newton(multiply, self.inverse(factors, free), weight)
