"""The point of the central path at which each slack times its multiplier is μ, as a function of the problem's data.

It is the root of F(z) − μ·Eᵀs⁻¹, whose Jacobian is the matrix of the interior-point method.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.gcr import gcr
from fbhf_jax._linalg.vectors import epsilon, largest, norm, ratio
from fbhf_jax._newton import embedding
from fbhf_jax._newton.cones import Pair, over_all
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.equations import Equations, Map
from fbhf_jax._newton.proposer import Origin
from fbhf_jax._newton.start import cold_start
from fbhf_jax._newton.system import System, model_of, operator
from fbhf_jax._newton.turns import one_at_a_time
from fbhf_jax._problem.inclusion import Inclusion

_MOST_STEPS = 100
_ABOVE = 10  # times μ: the least products at the start, and those below which steps aim at μ itself
_CENTRED = 0.4  # Newton's decrement, as a power of the rounding unit, after which the error is rounding
_RESTING = 0.15  # the same for a decrement that has stopped falling. Rounding blurs a slack the more, the smaller μ is
_KRYLOV_STEPS, _MEMORY = 40, 10


def find(problem: Inclusion, system: System, origin: Origin, mu: Array, needed: Array) -> tuple[Iterate, Array]:
    """The point, and whether it was found. There is none without an interior, or if the solutions have no bound."""

    def search(problem: Inclusion, system: System, origin: Origin, mu: Array, needed: Array) -> tuple[Iterate, Array]:
        equations = Equations(problem, system, origin)

        def step(carry: tuple[Array, Iterate, Array, Array]) -> tuple[Array, Iterate, Array, Array]:
            k, at, near, before = carry
            F, slope = equations.linearised(at.z)
            scalings = equations.scalings(at.pairs)
            newton = equations.newton(at.z, slope, scalings, equations.free)
            gap = over_all(mu, [pair.s * pair.y for pair in at.pairs])[0] + at.kappa
            mean, yes = gap / (equations.degree + 1), jnp.bool_(True)
            near |= mean <= _ABOVE * mu
            aim = embedding.Aim(near, mu, yes & system.constant, yes, mu)
            way = embedding.direction(equations, newton, at, scalings, F, slope, gap, aim)
            alpha = embedding.step_length(equations, at, way)
            if not system.constant:
                alpha = embedding.backtrack(equations, newton.weight, at, way, F, slope, gap, alpha)[0]
            # In the cones' own norm the step is about 1 over its reach. Without cones only z can tell.
            size = jnp.maximum(1 / way.reach, ratio(*(norm(v / equations.scale) for v in (way.d, at.z))))
            size = jnp.where((before <= size) & (size <= epsilon(mu) ** _RESTING), 0, size)
            return k + 1, embedding.moved(equations, at, way, alpha)[0], near, jnp.where(near, size, 1)

        def goes_on(carry: tuple[Array, Iterate, Array, Array]) -> Array:
            return needed & (carry[0] < _MOST_STEPS) & (carry[3] > accuracy)

        accuracy = epsilon(mu) ** _CENTRED
        start = cold_start(equations.model, origin.Bz, None if system.constant else problem.B, jnp.sqrt(_ABOVE * mu))[0]
        _, at, _, size = jax.lax.while_loop(goes_on, step, (jnp.int32(0), start, jnp.bool_(False), jnp.ones_like(mu)))
        return at, size <= accuracy

    return one_at_a_time(search, system.size, True)(problem, system, origin, mu, needed)


def conditions(problem: Inclusion, origin: Origin, at: Iterate, mu: Array) -> tuple[Array, Array, list[Array]]:
    """F − μ·Eᵀs⁻¹, z and the slacks, to be differentiated in the data and in μ. Only a node without room moves."""
    model = model_of(problem, origin.z, origin.Bz, origin.steps)
    (lower, upper), cones = model.box(), model.cones()
    z = at.z + change(jnp.where(lower < upper, 0, lower / 2 + upper / 2))
    for stack in model.stacks:
        z = z if stack.polar else z.at[stack.nodes].add(change(stack.centre - stack.centre.mT).ravel() / 2)
    # The slack that was carried along has more digits than Ez − c.
    F, slacks = operator(problem, model, z), [p.s + change(c.slack(z)) for c, p in zip(cones, at.pairs, strict=True)]
    for cone, slack in zip(cones, slacks, strict=True):
        F -= cone.adjoint(cone.centred(slack, mu).y, z.size)
    return F, z, slacks


@jax.custom_jvp
def change(value: Array) -> Array:
    """0, even if the value is not finite, with the value's derivative."""
    return jnp.where(False, value, 0)  # unlike plain zeros, this is batched whenever its derivative is


change.defjvp(lambda values, tangents: (change(*values), tangents[0]))


def move(
    problem: Inclusion, system: System, origin: Origin, at: Iterate, mu: Array, b: Array, z: Array, slacks: list[Array]
) -> Iterate:
    """The changes of z and the slacks, plus the move that adds b to the first of the `conditions`. NaN if not found.

    The multipliers follow from the slacks, and get no change of their own.
    """
    equations = Equations(problem, system, origin)
    pairs: list[Pair] = [cone.centred(pair.s, mu) for cone, pair in zip(equations.cones, at.pairs, strict=True)]
    slope, scalings, free = jax.linearize(equations.operator, at.z)[1], equations.scalings(pairs), equations.free
    newton = equations.newton(at.z, slope, scalings, free, reduced=False)
    weight = jnp.where(free, newton.weight, 1)

    def movable(d: Array) -> Array:
        return equations.model.symmetrised(jnp.where(free, d, 0))

    def multiply(d: Array) -> Array:
        return movable(weight * newton.multiply(weight * movable(d))) + (d - movable(d))

    def precondition(b: Array) -> Array:
        return movable(newton.precondition(movable(b) / weight) / weight) + (b - movable(b))

    def krylov(transpose: bool, multiply: Map, b: Array) -> Array:
        inverse, size = (lambda b: jax.vjp(precondition, b)[1](b)[0]) if transpose else precondition, largest(b)
        d, missed = gcr(multiply, inverse, ratio(b, size), epsilon(b) ** 0.7, _KRYLOV_STEPS, _MEMORY)
        return jnp.where(size == 0, 0, jnp.where(missed <= epsilon(b) ** (1 / 3), size * d, jnp.nan))

    solvers = (functools.partial(krylov, side) for side in (False, True))
    d = weight * jax.lax.custom_linear_solve(multiply, weight * movable(b), *solvers)
    changes = [Pair(s + cone.embed(d), jnp.zeros_like(s)) for cone, s in zip(equations.cones, slacks, strict=True)]
    return Iterate(z + d, changes, jnp.zeros_like(mu))
