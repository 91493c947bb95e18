"""The equations that the interior-point method solves, F(z) = Eᵀy with s = Ez − c, and their Newton system.

Lengths are in the metric of the four-operator step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, epsilon, norm, ratio, tally, total
from fbhf_jax._newton.cones import Pair
from fbhf_jax._newton.proposer import Origin
from fbhf_jax._newton.semidefinite import Semidefinite
from fbhf_jax._newton.system import System, model_of, operator
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._xla.control import in_any_member

Map = Callable[[Array], Array]

# The proximal term of the factorisation is this power of the rounding unit. Pivots in any order need about its root.
_PROXIMAL = 0.575
# The step size of a side with a spring is the usual one over this power of the rounding unit: for the multipliers,
# beside which a small violation must leave the objective negligible, and for the variable.
HUGE = 0.85, 0.65
_NEIGHBOURS = 0.4  # the further power for the neighbours of an eliminated cone, whose pivots are safe without it
_GAIN = 0.5  # the share of a residual that a refinement must remove, for another to follow
_REFINED = 1e-5  # the share of the proximal term that refinement leaves in
REFINEMENTS, _ACCURACY, _NOWHERE = 4, 1e-7, 0.98  # at most; the residual that ends them; and the share of its square


class Newton(NamedTuple):
    """F′ + EᵀW⁻²E at one point, on the nodes that are free to move."""

    multiply: Map
    precondition: Map  # by a factorisation
    weight: Array  # of each entry of a residual. An error matters less where a cone holds z firmly

    def complete(self, left: Array, start: Array, goal: Array) -> tuple[Array, Array]:
        """Improve a `start` whose residual is `left`, until that is no longer than `goal`. Returns its length too.

        A Schur complement's right-hand side does not shrink along the path, so no share of it would do as a goal.
        """

        def advance(carry: tuple[Array, Array, Array, Array, Array]) -> tuple:
            k, going, x, left, size = carry
            d = self.precondition(left)
            image = self.multiply(d)
            along, length = tally([self.weight**2 * image * left, (self.weight * image) ** 2])
            step = jnp.where(going & (length > 0), along / length, 0)
            rest = norm(self.weight * (left - step * image))
            return k + 1, going & (rest > goal) & (rest < _GAIN * size), x + step * d, left - step * image, rest

        first = jnp.int32(0), jnp.bool_(True), start, left, norm(self.weight * left)
        _, _, x, _, rest = jax.lax.while_loop(lambda c: in_any_member(c[1]) & (c[0] < REFINEMENTS), advance, first)
        return x, rest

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
        model.eliminate(system.eliminated)
        self.cones, self.box, self.scale, self.start = model.cones(), model.box(), model.scale, model.start
        self.eliminated = {k: c for k, c in enumerate(self.cones) if isinstance(c, Semidefinite) and c.eliminated}
        self.free, self.matrix = self.box[0] < self.box[1], system.values(problem, self.start)
        self.degree = sum((cone.degree for cone in self.cones), jnp.zeros((), origin.z.dtype))
        self.spring: Array | int = 0
        if spring is not None and not self.eliminated:
            # Beside one on the multipliers, the variable has one of the usual strength, so that it cannot run off.
            usual = jnp.asarray(epsilon(origin.z) ** HUGE[0], origin.z.dtype)
            strength = jnp.where(model.sides == spring, 1, (spring < 0) * usual)
            self.spring = jnp.where(between(0, origin.z.size, model.size), strength / self.scale**2, 0)

    @property
    def is_sdp(self) -> bool:
        """Whether there are semidefinite cones, and the operator is affine."""
        return bool(self.model.stacks) and self.system.constant

    def operator(self, z: Array) -> Array:
        return operator(self.problem, self.model, z) + self.spring * (z - self.start)

    def linearised(self, z: Array) -> tuple[Array, Map]:
        """F and F′. The first is `symmetrised`."""
        F, slope = jax.linearize(self.operator, z)
        return self.model.symmetrised(F), slope

    def adjoint(self, ys: list[Array]) -> Array:
        return total((cone.adjoint(y, self.scale.size) for cone, y in zip(self.cones, ys, strict=True)), self.scale)

    def scalings(self, pairs: list[Pair]) -> list[Any]:
        return [cone.scaling(pair) for cone, pair in zip(self.cones, pairs, strict=True)]

    def factorise(
        self, z: Array, scalings: list[Any] | None, free: Array, relief: Array | float = 1.0
    ) -> tuple[Any, tuple[Array, Array]]:
        """The factors at z; and their proximal term, which `relief` multiplies, with the weights of a residual.

        Without `scalings`, bounds add no curvature.
        """
        curvatures = [cone.curvature(W, z.size) for cone, W in zip(self.cones, scalings or [], strict=False)]
        barrier = total((diagonal for diagonal, _ in curvatures), z) + self.spring
        proximal = relief * epsilon(z) ** _PROXIMAL / self.scale**2
        if self.eliminated:
            proximal = proximal.at[self.system.neighbours].multiply(epsilon(z) ** _NEIGHBOURS)
        diagonal = jnp.where(free, barrier + proximal, 1 / (epsilon(z) * self.scale) ** 2)
        columns = [column for _, column in curvatures if column is not None]
        weight = jnp.where(free, self.scale * jax.lax.rsqrt(1 + self.scale**2 * jnp.abs(barrier)), 0)
        return self.system.factorise(self.model, self.matrix(z), diagonal, columns), (proximal, weight)

    def inverse(self, factors: Any, free: Array, slope: Map, scalings: list[Any] | None, reduced: bool = False) -> Map:
        """If it is `reduced`, the right-hand side is taken to be 0 in the rows of the eliminated cones."""

        def yielding(force: Array) -> Array:
            assert scalings is not None
            moves = ((cone, cone.yielding(scalings[k], cone.read(force))) for k, cone in self.eliminated.items())
            return total((cone.adjoint(move, force.size) for cone, move in moves), force)

        def solve(b: Array) -> Array:
            right = b - slope(yielding(b)) if self.eliminated and not reduced else b
            d = jnp.where(free, self.system.solve(self.model, factors, jnp.where(free, right, 0)), 0)
            return d + yielding(-slope(d) if reduced else b - slope(d)) if self.eliminated else d

        return solve

    def reduce(self, b: Array) -> Array:
        """b without the rows of the eliminated cones, and those along which no matrix may move."""
        for cone in self.model.stacks:
            if cone.polar:
                b -= cone.adjoint(cone.read(b), b.size) if cone.eliminated else 0
            elif cone.eliminated:
                b = jnp.where(between(cone.nodes.start, cone.nodes.stop, b.size), 0, b)
            else:
                b = cone.symmetrised(b)
        return b

    def newton(
        self, z: Array, slope: Map, scalings: list[Any], free: Array, relief: Array | float = 1.0, reduced: bool = True
    ) -> Newton:
        """`slope` is F′ at z. A `reduced` system is for the moves that leave the rows of the eliminated cones at 0."""
        factors, (proximal, weight) = self.factorise(z, scalings, free, relief)
        kept = [(self.cones[k], W) for k, W in enumerate(scalings) if not (reduced and k in self.eliminated)]

        def multiply(dz: Array) -> Array:
            barrier = total((cone.adjoint(cone.weigh(W, cone.embed(dz)), dz.size) for cone, W in kept), dz)
            image = slope(dz) + barrier + _REFINED * proximal * dz
            return self.reduce(image) if reduced else image

        return Newton(multiply, self.inverse(factors, free, slope, scalings, reduced), weight)
