"""Runs of bare steps, which hold the paper's two lines and the test of its search, and nothing else.

Judging and accelerating a step takes as long as several such steps on long vectors. So it is done once for each run.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.parts import Vector, where, widened
from fbhf_jax._linalg.workload import workload
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._splitting.constants import estimate_slope
from fbhf_jax._splitting.equilibration import Scaling
from fbhf_jax._splitting.line_search import Search
from fbhf_jax._splitting.metric import Metric
from fbhf_jax._splitting.restarts import Cycle
from fbhf_jax._splitting.step import Outcome, take_step
from fbhf_jax._splitting.step_size import Slopes
from fbhf_jax._struct import PyTree, Struct
from fbhf_jax._xla.control import select, when

METRIC_TYPE = jnp.bfloat16  # memory limits the speed of a run, and two digits of the metric do as well as any
_LENGTHS = (0, 10), (60, 20), (1000, 50)  # from which step on a run has how many, with the one that is judged
_FIRST_BACK_OFF = 10  # single steps
_FADING, _FADING_OF_B2 = 0.85, 0.98  # the factors by which each restart lowers the known slopes, so that γ can grow
_POWER_STEPS = 8
_ROOM = 0.9  # of the step that those slopes allow
_DIVERGENCE, _BLOW_UP = 2, 10  # the growth of the residual that ends a run whose γ is too long, and any run
_CREDIBLE = 4  # the most by which the slopes of an unstable run may cut γ
_JUDGING = 15  # nanoseconds for each entry of z


class BackOff(Struct):
    """After a run that was dropped come single steps, whose γ can follow the curvature: more for each such run."""

    until: Array  # the iteration
    steps: Array  # how many the next failure brings
    slopes: Slopes  # those that an unstable run or the power method has shown, brought up to date with the metric

    @classmethod
    def new(cls, zero: Array) -> "BackOff":
        return cls(jnp.int32(1), jnp.int32(0), Slopes(zero, zero, zero))

    def restarted(
        self, problem: Inclusion, z: Vector, found: Scaling, cycle: Cycle, inertial: bool
    ) -> tuple["BackOff", Array]:
        """In the metric that was `found` at the end of this cycle. And the evaluations made.

        Stable runs meet a tenth to a half of B2's slope. Apart from the shift of the dual weight, that slope changes
        little, so it is measured only when the count of cycles is a power of 4. An `inertial` run that failed would
        lose its momentum, so for those the curvature is measured each time, among the entries that still move.
        """
        old = self.slopes.shifted(found.shift)
        slopes = Slopes(_FADING * old.curvature, _FADING_OF_B2 * old.L, _FADING * old.k)
        if inertial:
            moving = where(abs(z - cycle.z) > 0, found.scale, 0)
            curvature, count = estimate_slope(problem, Role.B1, z, moving, _POWER_STEPS)
            slopes = slopes._replace(curvature=jnp.where(curvature > 0, curvature, slopes.curvature))
            return self._replace(slopes=slopes), count * problem.cost([Role.B1])
        if not problem.has(Role.B2):
            return self._replace(slopes=slopes), 0 * problem.cost()
        due = (cycle.number == 4 ** np.arange(15, dtype=np.int32)).any()
        measure = functools.partial(estimate_slope, problem, Role.B2, z, found.scale, _POWER_STEPS)
        L, count = when(due, measure, (slopes.L, jnp.int32(0)))
        return self._replace(slopes=slopes._replace(L=jnp.where(L > 0, L, slopes.L))), count * problem.cost([Role.B2])

    @property
    def longest_step(self) -> Array:
        """A run smooths its moves, so the slopes met in a stable one would let the next cycle's γ grow too far."""
        return _ROOM * self.slopes.longest_step(self.slopes.k)

    def after(self, k: Array, ran: Array, failed: Array, unstable: Array, slopes: Slopes) -> "BackOff":
        steps = jnp.where(failed, jnp.minimum(2 * self.steps + _FIRST_BACK_OFF, k), self.steps // 2)
        slopes = slopes._replace(L=jnp.maximum(slopes.L, self.slopes.L))
        return select(ran, BackOff(k + failed * self.steps, steps, select(unstable, slopes, self.slopes)), self)


def diverged(gamma: Array, allowed: Array, last: Array, mean: Array, before: Array) -> tuple[Array, Array]:
    """Whether a run must be dropped, given the γ that its slopes allow. And whether those slopes are the reason.

    Stable steps do not grow. So the residual `before` the run bounds that of its `last` step, and of its `mean` move.
    The second shows an entry that was thrown to where B is flat. Slopes that are met far off are no guide.
    """
    unstable = (gamma > allowed) & (last > _DIVERGENCE * before)
    return unstable | (jnp.maximum(last, mean) > _BLOW_UP * before), unstable & (gamma < _CREDIBLE * allowed)


def pay(problem: Inclusion) -> bool:
    """Whether z is long, and a step takes less time than judging it. Runs need more steps than single ones do."""
    if not problem.is_long:
        return False

    def step(problem: Inclusion, tree: PyTree) -> Vector:
        z = problem.layout.flatten(tree)
        return problem.B(problem.resolvent(problem.B(z), z))

    return workload(jax.make_jaxpr(step)(problem, problem.layout.like), fused=True)[1] <= _JUDGING * problem.layout.size


def next_end(k: Array, lengths: Sequence[tuple[int, int]] = _LENGTHS) -> Array:
    """Where the run or block that begins at iteration k ends: at a multiple of the length that it usually has there."""
    length = jnp.ones_like(k)
    for first, steps in lengths:
        length = jnp.where(k >= first, steps, length)
    return k - k % length + length


def bare_step(problem: Inclusion, z: Vector, search: Search, going: Array) -> Outcome:
    """One step of a loop that is `going`."""
    metric = Metric(widened(search.roots, z.dtype, going) ** 2)
    return take_step(problem._replace(bare=True), z, search._replace(metric=metric))


def take_bare_steps(problem: Inclusion, z: Vector, search: Search, count: Array) -> tuple[Vector, Array, Array]:
    """Up to `count` steps: where they end, how many they are, and the evaluations made.

    They stop before one whose first trial fails, which is left to a step with the whole search.
    """

    def step(carry: tuple) -> tuple:
        z, taken, evaluations, going = carry
        new, accepted, _, _, calls = bare_step(problem, z, search, going)
        return select(accepted, new.next, z), taken + accepted, evaluations + calls, accepted

    start = z, jnp.zeros_like(count), 0 * problem.cost(), jnp.bool_(True)
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[1] < count), step, start)[:3]
