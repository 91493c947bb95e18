"""FISTA's momentum (Beck and Teboulle, 2009), for the runs of a problem that is just f + h.

Its step is a proximal gradient step, which momentum speeds up far more than Anderson's method does a run. A skew term
would make it diverge. The momentum's `age` is the number of steps since it was last dropped.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector
from fbhf_jax._linalg.vectors import tally
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._splitting.line_search import Search
from fbhf_jax._splitting.runs import bare_step
from fbhf_jax._splitting.secants import Anchor

_SHARE = 0.6  # of γ. Plain steps are stable up to γ = 2β, and these up to two thirds of that
_LAG = 3  # a step goes on by age/(age + _LAG) of the last move


def suits(problem: Inclusion) -> bool:
    return problem.symmetric and [term.role for term in problem.terms] == [Role.B1]


def take_steps(
    problem: Inclusion, z: Vector, search: Search, count: Array, last: Anchor
) -> tuple[Vector, Array, Array]:
    """As `take_bare_steps`. The mean move of the `last` run stands in for the last move, which is not stored."""
    assert search.age is not None and last.bare is not None
    age, short = search.age, search._replace(first=_SHARE * search.first)

    def onward(x: Vector, move: Vector, age: Array) -> Vector:
        return problem.confine(x + (age / (age + _LAG)).astype(z.dtype) * move)

    def step(k: Array, points: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        x = bare_step(problem, points[1], short, k < count).step.x
        return x, onward(x, x - points[0], age + k + 1)

    start = z, onward(z, last.move / (last.bare + 1).astype(z.dtype), age)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, step, start)[0], count, count * problem.cost()


def gain(age: Array, run: Array) -> Array:
    """The most by which momentum lengthens a move, up to the end of a `run` of so many steps."""
    return 1 + (age + run) / (_LAG + 1)


def aged(age: Array, new: Anchor, scale: Vector, kept: Array) -> Array:
    """The age after a run. It is 0 if the last step turned against the run (O'Donoghue and Candès, 2015)."""
    assert new.bare is not None
    [along] = tally([new.move * (new.next - new.z) * (1 / scale) ** 2])
    return jnp.where(kept & (along > 0), age + new.bare + 1, 0)
