"""The equations that the interior-point method solves, F(z) = Eᵀy with s = Ez − c, and their Newton system.

Lengths are in the metric of the four-operator step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, epsilon, ratio, tally, total
from fbhf_jax._newton.cones import Pair
from fbhf_jax._newton.proposer import Origin
from fbhf_jax._newton.system import System, model_of, operator
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._xla.control import in_any_member

Map = Callable[[Array], Array]

# The proximal term of the factorisation is this power of the rounding unit. Pivots in any order need about its root.
_PROXIMAL = 0.575
HUGE = 0.65  # the step size of a side with a spring is the usual one over this power of the rounding unit
_REFINED = 1e-5  # the share of the proximal term that refinement leaves in
REFINEMENTS, _ACCURACY, _NOWHERE = 4, 1e-7, 0.98  # at most; the residual that ends them; and the share of its square


class Newton(NamedTuple):
    """F′ + EᵀW⁻²E at one point, on the nodes that are free to move."""

    multiply: Map
    precondition: Map  # by a factorisation
    weight: Array  # of each entry of a residual. An error matters less where a cone holds z firmly

    def solve(self, b: Array, steps: Array) -> tuple[Array, Array]:
        """A solution after so many steps of the minimal residual iteration, and whether they got nowhere.

        With no steps it is the factorisation's own.
        """
        weight, accuracy, checked = self.weight, max(_ACCURACY, epsilon(b) ** 0.5), in_any_member(steps > 0)

        def advance(carry: tuple[Array, Array, Array, Array, Array]) -> tuple:
            k, going, x, left, share = carry
            d = self.precondition(left)

            def minimise() -> tuple:
                image = self.multiply(d)
                pairs = (image, left), (image, image), (left, left)
                along, length, size = tally([weight**2 * first * second for first, second in pairs])
                step = jnp.where(steps == 0, 1, jnp.where(going & (length > 0), along / length, 0))
                # By Pythagoras. It is rough once most of the residual is gone, and then asks for one more step.
                rest = share * jnp.abs(1 - ratio(step * along, size))
                further = going & (k + 1 < steps) & (step != 0) & (rest > accuracy**2)
                return k + 1, further, x + step * d, left - step * image, jnp.where(steps == 0, 0, rest)

            return jax.lax.cond(checked, minimise, lambda: (k + 1, jnp.zeros_like(going), d, left, 0 * share))

        start = jnp.int32(0), jnp.bool_(True), jnp.zeros_like(b), b, jnp.ones((), b.dtype)
        _, _, x, _, share = jax.lax.while_loop(lambda c: in_any_member(c[1]) & (c[0] < REFINEMENTS), advance, start)
        return x, ~(share < _NOWHERE)


class Equations:
    """What all steps from one origin share. The side with a `spring` is also drawn towards that origin."""

    def __init__(self, problem: Inclusion, system: System, origin: Origin, spring: Array | None = None) -> None:
        self.problem, self.system, self.origin = problem, system, origin
        self.model = model = model_of(problem, origin.z, origin.Bz, origin.steps)
        self.cones, self.box, self.scale, self.start = model.cones(), model.box(), model.scale, model.start
        self.free, self.matrix = self.box[0] < self.box[1], system.values(problem, self.start)
        self.degree = sum((cone.degree for cone in self.cones), jnp.zeros((), origin.z.dtype))
        self.spring: Array | int = 0
        if spring is not None:
            # Beside one on the multipliers, the variable has one of the usual strength, so that it cannot run off.
            usual = jnp.asarray(epsilon(origin.z) ** HUGE, origin.z.dtype)
            strength = jnp.where(model.sides == spring, 1, (spring < 0) * usual)
            self.spring = jnp.where(between(0, origin.z.size, model.size), strength / self.scale**2, 0)

    def operator(self, z: Array) -> Array:
        return operator(self.problem, self.model, z) + self.spring * (z - self.start)

    def adjoint(self, ys: list[Array]) -> Array:
        return total((cone.adjoint(y, self.scale.size) for cone, y in zip(self.cones, ys, strict=True)), self.scale)

    def scalings(self, pairs: list[Pair]) -> list[Any]:
        return [cone.scaling(pair) for cone, pair in zip(self.cones, pairs, strict=True)]

    def weighed(self, scalings: list[Any], dz: Array) -> list[Array]:
        return [cone.weigh(W, cone.embed(dz)) for cone, W in zip(self.cones, scalings, strict=True)]

    def factorise(
        self, z: Array, scalings: list[Any] | None, free: Array, relief: Array | float = 1.0
    ) -> tuple[Any, tuple[Array, Array]]:
        """The factors at z; and their proximal term, which `relief` multiplies, with the weights of a residual.

        Without `scalings`, bounds add no curvature.
        """
        curvatures = [cone.curvature(W, z.size) for cone, W in zip(self.cones, scalings or [], strict=False)]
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
