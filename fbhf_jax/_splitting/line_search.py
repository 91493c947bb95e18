"""The backtracking search for γ, and with it the first line of the step: x = J_{γA}(z − γBz)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector, computed_once
from fbhf_jax._linalg.vectors import ratio, tally, total
from fbhf_jax._problem.inclusion import Inclusion, Role, Values
from fbhf_jax._splitting.metric import Metric


class Search(NamedTuple):
    """Try γ = first, first·shrink, …, at most `limit` times, until `accepts(γ, k)`.

    k is the secant slope ‖Sz − Sx‖/‖z − x‖ of the sum S of the searched terms.
    """

    searched: tuple[Role, ...]
    first: Array
    shrink: Array | float
    limit: Array | int
    accepts: Callable[[Array, Array], Array]
    metric: Metric = Metric()
    runs_from: Array | int = 0  # the iteration from which bare steps may take the `first` γ
    steepest: Array | float = 0.0  # and the largest k that it `accepts` for that γ, which is all that they need
    roots: Vector | None = None  # of their metric's diagonal
    age: Array | None = None  # of their momentum, if they have any

    @property
    def corrected(self) -> tuple[Role, ...]:
        """The terms of the half-forward correction: all but B1, which joins them if it is searched."""
        return tuple(role for role in Role if role != Role.B1 or role in self.searched)


class Trial(NamedTuple):
    """The last γ that was tried, and what came of it."""

    number: Array
    gamma: Array
    w: Vector  # the resolvent's input
    x: Vector
    at_x: Values  # the searched terms at x, and the others at z
    inexact: Array  # whether the metric was too stiff for the resolvent
    accepted: Array
    undefined: list[Array]  # for each term, whether any trial found it not finite


def backtrack(problem: Inclusion, z: Vector, at_z: Values, search: Search) -> Trial:
    metric, Bz, no = search.metric, total(at_z, z), jnp.bool_(False)

    def attempt(last: Trial, gamma: Array) -> Trial:
        steps = gamma * metric.D
        w, x, inexact = metric.resolve(lambda w: problem.resolvent(w, steps), z - steps * Bz, z)
        x = computed_once(x)
        return last._replace(gamma=gamma, w=w, x=x, at_x=problem.reevaluate(x, search.searched, at_z), inexact=inexact)

    def shorten(carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        last = carry[0]
        trial = attempt(last, jnp.where(last.number == 0, last.gamma, last.gamma * search.shrink))
        slope, hopeless, undefined = _slope(problem, z, at_z, trial, search)
        # A slope that is NaN or infinite fails every comparison, and so rejects the trial.
        accepted, undefined = search.accepts(trial.gamma, slope), list(map(jnp.logical_or, last.undefined, undefined))
        return trial._replace(number=last.number + 1, accepted=accepted, undefined=undefined), accepted | hopeless

    blank = Trial(jnp.int32(0), jnp.asarray(search.first, z.dtype), z, z, at_z, no, no, [no] * len(at_z))
    if not any(map(problem.has, search.searched)):
        return attempt(blank, blank.gamma)._replace(accepted=~no)
    if problem.bare:  # one trial, whose verdict takes one pass over the vectors
        trial = attempt(blank, blank.gamma)
        rise, run = _squares(problem, z, at_z, trial, search)[1:]
        [excess] = tally([rise - search.steepest**2 * run])
        return trial._replace(number=blank.number + 1, accepted=(excess <= 0) & (search.steepest >= 0))
    return jax.lax.while_loop(lambda carry: ~carry[1] & (carry[0].number < search.limit), shorten, (blank, no))[0]


def _squares(problem: Inclusion, z: Vector, at_z: Values, trial: Trial, search: Search) -> tuple[Vector, ...]:
    """The change of the searched terms, and the entries of its squared length and of the move's, in the diagonal."""
    change, D = problem.true_change(at_z, trial.at_x, search.searched, z), search.metric.D
    return change, D * change**2, problem.distance(z, trial.x) ** 2 / D


def _slope(
    problem: Inclusion, z: Vector, at_z: Values, trial: Trial, search: Search
) -> tuple[Array, Array, list[Array]]:
    """The secant slope, whether B is not finite at z, and for each term whether it is searched and not finite at x."""
    change, *entries = _squares(problem, z, at_z, trial, search)
    # These sums are 0, or NaN if a value is not finite.
    zeros = [0 * value for value in (total(at_z, z), *problem.pick(trial.at_x, search.searched))]
    rise, run, *zeros = tally([*entries, *zeros])
    squares = search.metric.amend({"rise": rise, "run": run}, {"run": z - trial.x}, {"rise": change})
    flags = map(jnp.isnan, zeros)
    hopeless = next(flags)
    undefined = [next(flags) if term.role in search.searched else jnp.bool_(False) for term in problem.terms]
    return jnp.sqrt(ratio(squares["rise"], squares["run"])), hopeless, undefined
