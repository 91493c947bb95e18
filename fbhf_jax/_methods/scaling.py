"""A diagonal metric D = s² for B, found from products with its Jacobian B′."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._core import probes
from fbhf_jax._core.inclusion import Inclusion
from fbhf_jax._core.step import Step
from fbhf_jax._core.vectors import epsilon, ratio, tally, total

_COLD_PASSES = 10
_STRIDE = 1e3  # the longest step of an entry, in units of its size
_PROBE_NOISE = 0.45  # the spread, in logarithms, that four probes show among rows of equal norm


class Scaling(NamedTuple):
    scale: Array
    top: Array  # the largest row norm of S·B′·S
    passes: Array


def rescale(problem: Inclusion, last: Step, scale: Array, moved: Array, cycles: Array) -> Scaling:
    """Improve the scale at the last step's start, after a cycle in which z has `moved`.

    Before the first cycle, passes are made until the rows are level. Later there is one pass, damped more each time.
    """

    def one_pass(carry: tuple[Scaling, Array]) -> tuple[Scaling, Array]:
        (scale, _, passes), _ = carry
        change, top, spread = _adjustment(problem, last, scale, moved, cycles, passes)
        limit = epsilon(scale) ** -2 if scale.dtype == jnp.float64 else 1e8
        scaling = Scaling(jnp.clip(scale * jnp.exp(change), 1 / limit, limit), top, passes + 1)
        return scaling, (cycles == 0) & ((passes == 0) | (spread > _PROBE_NOISE)) & (passes + 1 < _COLD_PASSES)

    start = Scaling(scale, jnp.zeros((), scale.dtype), jnp.int32(0))
    return jax.lax.while_loop(lambda carry: carry[1], one_pass, (start, jnp.bool_(True)))[0]


def _adjustment(
    problem: Inclusion, last: Step, s: Array, moved: Array, cycles: Array, passes: Array
) -> tuple[Array, Array, Array]:
    """The change in log s, the largest row norm of S·B′·S, and the spread of the norms' logarithms.

    As in Ruiz's method, each row moves towards the mean of its side, primal or dual. One common factor on the dual
    side, the dual weight, sets the balance between the two.
    """
    z, primal, cold = last.z, problem.is_primal, cycles == 0
    has_dual = problem.primal < z.size
    xi = s * probes.directions(z, 17 * cycles + 5 * passes)
    _, images = probes.products(problem, problem.B, z, jnp.concatenate([xi * primal, xi * ~primal]) if has_dual else xi)
    from_primal = s * probes.row_norms(images[:4])
    from_dual = s * probes.row_norms(images[4:]) if has_dual else jnp.zeros_like(s)
    force = s * total(last.at_z, z)
    # Where a term is almost flat, its curvature would allow a step to anywhere. Its slope then limits the step.
    least = primal * (from_dual == 0) * s * jnp.abs(force) / (_STRIDE * (1 + jnp.abs(z)))
    rows = jnp.maximum(jnp.hypot(from_primal, from_dual), least)
    seen = rows > 0
    logs = jnp.log(jnp.where(seen, rows, 1))

    # Each of these has a primal and a dual total.
    values = (seen, logs, (moved / s) ** 2, force**2)
    sums = [side * value for value in values for side in (primal, ~primal)]
    *sums, squares, curvature, top = tally([*sums, logs**2, primal * from_primal**2], [rows])
    counts, logs_sum, moves, forces = jnp.array(sums).reshape(4, 2)
    levels = ratio(logs_sum, counts)
    spread = jnp.sqrt(ratio(jnp.abs(squares - jnp.sum(levels * logs_sum)), jnp.sum(counts)))

    age = cycles.astype(z.dtype)
    excess = jnp.where(seen, logs - jnp.where(primal, levels[0], levels[1]), 0)
    damped = jnp.clip(0.25 * excess, -1, 1) / (1 + (age / 15) ** 2)
    # A primal scale enters its row twice, through the curvature. A dual one enters once, so it can move all the way.
    change = problem.pool(-jnp.where(cold, jnp.where(primal, excess / 2, excess), damped))
    if has_dual:
        # Dual steps cost the primal step nothing until the coupling is as strong as the curvature. The mean
        # level caps the curvature, since a few steep rows of a pooled block would let the multipliers race ahead.
        quotients = [curvature / problem.primal, moves[1] / moves[0], forces[0] / forces[1]]
        bend, pull, push = jnp.log(jnp.array(quotients)) / 2
        free = jnp.where(counts[1] > 0, jnp.minimum(bend, levels[0]) - levels[1], -jnp.inf)
        guess = jnp.maximum(free + math.log(0.5), jnp.where(jnp.abs(push) < 20, push, -jnp.inf))
        drift = jnp.clip(0.5 * jnp.where(jnp.isnan(pull), 0, pull), -1.5, 1.5)
        drift = jnp.maximum(drift, jnp.minimum(free + math.log(0.2), 2)) / (1 + (age / 300) ** 2)
        change += ~primal * jnp.where(cold, jnp.where(jnp.isfinite(guess), guess, 0), drift)
    return change, top, spread
