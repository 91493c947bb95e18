"""A search for a point that meets the constraints, with the objective left out.

A ray shows a problem to be unbounded only beside such a point. The iterates cannot supply it: far out on the ray, any
violation is small beside the terms, or lost in their rounding. So the squared distances of Mx and e(x) from their sets
are minimised over dom f, by FISTA with the gradient restart of O'Donoghue and Candès (2015) and a step from secants.
If the least distance is not 0, the excess that is left gives the weights of a conflict.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, spread, where
from fbhf_jax._linalg.vectors import epsilon, ratio, tally
from fbhf_jax._problem.inclusion import Role
from fbhf_jax._problem.saddle import Saddle
from fbhf_jax._xla.control import in_any_member, select

_STEPS = 1000
_MET = 0.6  # the distance that counts as 0, in units of x's size, as a power of the rounding unit
_NEARLY = 1e-4  # and the share that does after the last step, if it is still falling
_FORGETTING = 0.95  # of the steepest secant, in each step
_PROGRESS = 0.99  # the share of the squared distance that the second half of the steps must not leave


class Nearest(NamedTuple):
    z: Vector  # the point, with its weighted excess as the multipliers
    extent: Array
    violation: Array  # in the user's units
    evaluations: Array
    met: Array  # whether it is feasible
    stuck: Array  # whether the search has come to rest short of that


class _State(NamedTuple):
    k: Array
    going: Array
    y: Vector  # the next point to try
    x: Vector  # the end of the last gradient step
    z: Vector  # the last point at which the constraints were finite, as in `Nearest`
    gradient: Vector  # there
    scalars: Array  # the steepest secant, the steps since a restart, and the squared distance halfway and now


def search(problem: Saddle, inside: Vector, slopes: Vector, needed: Array) -> Nearest:
    """If it is `needed`, search from 0 or, if e is not finite there, from nearer to the point `inside`.

    `slopes` holds the norm of each constraint's gradient, with each entry of x weighted by its share of the units.
    """
    primal, eps, slopes = problem.is_primal, epsilon(inside), problem.pool(slopes)
    weights = where(slopes > 0, 1 / slopes, 1)

    def step(state: _State) -> _State:
        k, (steepest, age, mark, last) = state.k, state.scalars
        y = spread(primal * problem.project(state.y), inside)
        distances = weights * problem.excess(~primal * -problem.constraint_operator(y))
        z = where(primal, y, weights * distances)
        gradient = primal * problem.constraint_operator(z)
        sums = [distances**2, (gradient - state.gradient) ** 2, primal * (y - state.z) ** 2]
        value, rise, run, violation, extent = tally(sums, [abs(distances), abs(y)])
        finite = jnp.isfinite(value + rise)
        secant = jnp.where(last < jnp.inf, jnp.sqrt(ratio(rise, run)), 0)
        steepest = jnp.where(finite, jnp.maximum(_FORGETTING * steepest, secant), 2 * steepest)
        x = where(finite, primal * problem.project(y - gradient / steepest), (y + state.z) / 2)
        [uphill] = tally([(y - x) * (x - state.x)])
        age, value = jnp.where(finite & (uphill <= 0), age + 1, 0), jnp.where(finite, value, last)
        leap, gradient = x + age / (age + 3) * (x - state.x), where(finite, gradient, state.gradient)
        y, x, gradient = (problem.primal_part(vector, inside) for vector in (leap, x, gradient))
        z = spread(where(finite, z, state.z), inside)
        scalars = jnp.stack([steepest, age, jnp.where(k == _STEPS // 2, value, mark), value])
        going = ~(finite & (violation <= eps**_MET * extent))
        return select(state.going, _State(k + 1, going, y, x, z, gradient, scalars), state)

    # With rows of length 1, their number bounds the curvature of linear constraints.
    scalars = jnp.array([inside.size - problem.primal, -1, jnp.inf, jnp.inf], inside.dtype)
    zero = problem.primal_part(0, inside)
    first = _State(jnp.int32(0), needed, zero, zero, spread(inside, inside), zero, scalars)
    end = jax.lax.while_loop(lambda state: in_any_member(state.going & (state.k < _STEPS)), step, first)
    distances = where(primal, 0, abs(end.z) / weights)
    extent, distance, violation = tally(maxima=[primal * abs(end.z), distances, distances / weights])
    (*_, mark, value), calls = end.scalars, 2 * end.k * problem.cost([Role.B2, Role.B3])
    stuck = end.going & (value > _PROGRESS * mark)
    met = needed & (~end.going | (~stuck & (value < jnp.inf) & (distance <= _NEARLY * extent)))
    return Nearest(end.z, extent, violation, calls, met, stuck)
