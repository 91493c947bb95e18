"""The forward-backward-half-forward step (Briceño-Arias and Roldán, Theorem 3.3).

    x  = J_{γA}(z − γ B z)
    z₊ = P_X(x + γ (B2 + B3) z − γ (B2 + B3) x)

Every method takes this step. They differ in which terms the search evaluates, in what it accepts, and in the metric V,
with which γ becomes γV⁻¹ and lengths are measured by V.
"""

from typing import NamedTuple

from jax import Array

from fbhf_jax._linalg.parts import Vector, computed_once, spread
from fbhf_jax._linalg.vectors import total
from fbhf_jax._problem.inclusion import Inclusion, Values
from fbhf_jax._splitting.line_search import Search, backtrack
from fbhf_jax._struct import Struct


class Step(Struct):
    """One step from z. `at_x` holds the corrected terms at x, and repeats `at_z` for the others."""

    z: Vector
    at_z: Values
    gamma: Array
    steps: Vector  # γD
    w: Vector  # the resolvent's input, as computed
    x: Vector
    at_x: Values
    next: Vector


class Remnant(Struct):
    """What later tasks need of a step, beside its `Anchor`. `at_x` is None for a term that was not evaluated there."""

    Bz: Vector
    gamma: Array
    steps: Vector
    w: Vector
    x: Vector
    at_x: Values

    @classmethod
    def of(cls, problem: Inclusion, step: Step, search: Search) -> "Remnant":
        pairs = zip(problem.terms, step.at_x, strict=True)
        at_x = tuple(value if term.role in search.corrected else None for term, value in pairs)
        return cls(total(step.at_z, step.z), step.gamma, step.steps, step.w, step.x, at_x)

    @classmethod
    def retaken(cls, problem: Inclusion, z: Vector, gamma: Array, search: Search) -> "Remnant":
        """From the first line of the step with this γ, which evaluates every term once."""
        at_z = problem.evaluate(z)
        trial = backtrack(problem, z, at_z, search._replace(searched=(), first=gamma))
        return cls(total(at_z, z), gamma, spread(gamma * search.metric.D, z), trial.w, trial.x, (None,) * len(at_z))


class Outcome(NamedTuple):
    step: Step
    accepted: Array
    undefined: list[Array]  # for each term, whether a trial found it not finite
    inexact: Array  # whether the metric was too stiff for the resolvent or the projection
    evaluations: Array


def take_step(problem: Inclusion, z: Vector, search: Search) -> Outcome:
    """B1 is evaluated once, B2 twice, and only the searched terms and the resolvent inside the search."""
    unsearched = [role for role in search.corrected if role not in search.searched]

    at_z = problem.evaluate(z)
    trial = backtrack(problem, z, at_z, search)
    x, steps = trial.x, trial.gamma * search.metric.D

    at_x = problem.reevaluate(x, unsearched, trial.at_x)
    if any(map(problem.has, search.corrected)):
        correction = steps * problem.change(at_z, at_x, search.corrected, z)
        _, z_next, inexact = search.metric.resolve(problem.confine, x + correction, x)
    else:
        z_next, inexact = problem.confine(x), trial.inexact

    z_next = z_next if problem.bare else computed_once(z_next)
    step = Step(z, at_z, trial.gamma, spread(steps, z), trial.w, x, at_x, z_next)
    evaluations = problem.cost() + problem.cost(unsearched) + trial.number * problem.cost(search.searched)
    return Outcome(step, trial.accepted, trial.undefined, trial.inexact | inexact, evaluations)
