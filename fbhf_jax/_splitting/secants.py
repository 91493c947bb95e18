"""What a step shows of the problem's constants, at no cost in evaluations."""

import collections
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, astype
from fbhf_jax._linalg.vectors import ratio, tally
from fbhf_jax._problem.inclusion import Inclusion, Role, Values
from fbhf_jax._splitting.metric import Metric
from fbhf_jax._splitting.step import Step
from fbhf_jax._struct import Struct

_LEAST_COSINE = 1e-3  # that a move is taken to have with the change of B1


class Anchor(Struct):
    """The part of a kept step that later steps are compared with, and fall back on. Before any, `gamma` is 0."""

    z: Vector
    next: Vector
    gamma: Array
    B1: Values
    run: Vector | None  # its move with that of the bare steps before it, in float32, in a solve that has any
    bare: Array | None  # and how many they were

    @classmethod
    def of(cls, problem: Inclusion, step: Step, origin: Vector | None, bare: Array | None) -> "Anchor":
        run = None if origin is None else astype(step.next - origin, jnp.float32)
        return cls(step.z, step.next, step.gamma, problem.pick(step.at_z, [Role.B1]), run, bare)

    @property
    def move(self) -> Vector:
        """That of all the steps that are judged as one."""
        return self.next - self.z if self.run is None else astype(self.run, self.z.dtype)


class Secants(NamedTuple):
    """Lengths and slopes are in the metric."""

    curvature: Array  # ‖ΔB1‖²/⟨ΔB1, Δz⟩ from a point nearby, which 1/β must exceed
    L: Array  # the slope of B2 between z and x
    k: Array  # that of B3
    both: Array  # that of B2 + B3
    length: Array  # ‖z₊ − z‖
    jumps: list[Array]  # each term's total change, and then 0 for the point; NaN or ∞ if not finite


def secants(problem: Inclusion, near: Vector, B1: Values, new: Step, metric: Metric, first: Array) -> Secants:
    """All in one pass over the vectors, in which an absent term costs nothing. B1 is known at a `near` point.

    For the `first` step that point can be its own start, where another program has rounded B1 in another way.
    """
    z, move, D = new.z, new.z - near, metric.D
    # Each term is compared with its value at x, but B1, which may not be known there, with that nearby.
    other = tuple(B1[0] if term.role == Role.B1 else value for term, value in zip(problem.terms, new.at_x, strict=True))
    bend, b2, b3 = (problem.true_change(new.at_z, other, [role], z) for role in Role)
    squares = {"run": problem.distance(z, new.x) ** 2 * (1 / D), "length": (new.next - z) ** 2 * (1 / D)}
    squares |= {
        role.name: D * change**2 for role, change in zip(Role, (bend, b2, b3), strict=True) if problem.has(role)
    }
    if problem.has(Role.B1):
        # The padding keeps rounding, and a B1 that is not monotone, from driving the denominator to 0.
        padding = _LEAST_COSINE * abs(move) + 4 * problem.rounding_radius(z)
        squares |= {"inner": bend * move, "padding": padding**2 * (1 / D)}
    if problem.has(Role.B2) and problem.has(Role.B3):
        squares["both"] = D * (b2 + b3) ** 2
    changes = [abs(a - b) for a, b in zip(new.at_z, other, strict=True)]
    totals = tally([*squares.values(), *changes, 0 * (new.x + new.next)])
    sums = dict(zip(squares, totals, strict=False))
    values = {name: value for name, value in {"B1": bend, "B2": b2, "B3": b3, "both": b2 + b3}.items() if name in sums}
    sums = metric.amend(sums, {"run": z - new.x, "length": new.next - z}, values)
    sums = collections.defaultdict(lambda: jnp.zeros((), z.dtype), sums)

    curvature = ratio(sums["B1"], jnp.abs(sums["inner"]) + jnp.sqrt(sums["B1"]) * jnp.sqrt(sums["padding"]))
    curvature = jnp.where(first & (sums["inner"] == 0), 0, curvature)
    rises = (sums["B2"], sums["B3"], sums.get("both", sums["B2"] + sums["B3"]))
    L, k, both = (jnp.sqrt(ratio(rise, sums["run"])) for rise in rises)
    return Secants(curvature, L, k, both, jnp.sqrt(sums["length"]), totals[len(squares) :])
