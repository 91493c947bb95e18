"""The default method: the four-operator step in an equilibrated metric, with restarts and Anderson acceleration.

This module only joins the parts. docs/method.md says what each one buys, and what is proved.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._arrays import read_switch
from fbhf_jax._linalg.parts import Vector, astype, sqrt, where
from fbhf_jax._linalg.vectors import epsilon, largest, norm, ratio
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._splitting import edges, momentum, runs
from fbhf_jax._splitting.anderson import Anderson
from fbhf_jax._splitting.deflation import Deflation
from fbhf_jax._splitting.dual_weight import Feedback
from fbhf_jax._splitting.equilibration import Scaling, equilibrate
from fbhf_jax._splitting.line_search import Search
from fbhf_jax._splitting.method import Evidence, Method, Move, Resume, positive_scalar
from fbhf_jax._splitting.metric import Metric
from fbhf_jax._splitting.restarts import IN_RUNS, STEP_BY_STEP, Cycle
from fbhf_jax._splitting.runs import BackOff
from fbhf_jax._splitting.safeguard import Safeguard, restrained
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._splitting.step_size import EASING, Slopes, StepSize, overshot
from fbhf_jax._struct import Struct, static
from fbhf_jax._xla.control import select, settle, when

_FIRST_STEP = 0.5  # over the largest row norm
_TRUST = 4  # the factor by which given constants may lengthen the first step. They may be wrong
_SHRINK = 0.7
_TRIALS, _TRIALS_OF_A_GUESS = 60, 3
_FIRST_NEWTON = 50  # steps, by which the metric has settled
_MOST_RUNS = 4  # that Anderson's method mixes. More gain nothing
_EAGERNESS = 8  # the most that a proposal may cost, in units of the steps so far
_SLOWING = 2  # how much longer the rest of a solve takes than its average rate so far suggests


class _State(Struct):
    roots: Vector  # the `scale`, as it is stored
    deflation: Deflation | None
    size: StepSize
    cycle: Cycle
    safeguard: Safeguard
    anderson: Anderson | None
    newton_from: Array  # the iteration from which the next proposal may be asked for
    back_off: BackOff | None  # None if steps never come in runs
    age: Array | None  # of their momentum, which takes the place of Anderson's method

    @property
    def scale(self) -> Vector:
        """The square root of the metric's diagonal."""
        return astype(self.roots, self.size.gamma.dtype)

    def stored(self, scale: Vector) -> Vector:
        return astype(scale, self.roots.dtype)


class Adaptive(Method):
    """The default method: the four-operator step with automatic scaling, restarts and safeguarded acceleration.

    A small problem begins with the interior-point method, and a larger one turns to it if the steps prove slow. The
    steps measure their constants on the iterates, in their own metric, so `beta`, `L` and `norm_M` only help to choose
    the first. A problem that begins with the interior-point method ignores `rank` and `mixed_precision`, and a linear
    or quadratic one `memory` too.

    Args:
        memory: How many past steps Anderson acceleration mixes. Each takes two vectors. 0 turns acceleration off. On
            long vectors it mixes runs of steps, and at most four. With only `f` and `h`, those have momentum instead.
        initial_step: The first step in the scaled variables. By default it follows from the scaling.
        newton_size: The largest order of a dense matrix that the second-order phase may factorise. By default its
            memory budget decides. 0 keeps every solve matrix-free, and compiles faster under `jit`.
        mixed_precision: Whether steps on a CPU may read large float64 matrices from float32 copies. The answer is as
            accurate either way. False saves the copies' memory and compiles faster, but takes longer over each step.
        rank: How many of the steepest directions the metric may level with the rest. Data that are not centred, or that
            share a few factors, then take about as many steps as any. It should exceed the number of factors. 0 keeps
            the metric diagonal, and compiles faster under `jit`.
    """

    memory: int = static(default=10)
    initial_step: float | None = None
    newton_size: int | None = static(default=None)
    mixed_precision: bool = static(default=True)
    rank: int = static(default=12)
    _newton_first: bool = static(default=False, init=False, repr=False)
    _is_lean: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in (("memory", self.memory), ("newton_size", self.newton_size or 0), ("rank", self.rank)):
            if not isinstance(value, int | np.integer) or value < 0:
                raise ValueError(f"`{name}` must be a whole number that is at least 0, not {value!r}.")
        self._set(mixed_precision=read_switch(self.mixed_precision, "mixed_precision"))
        self._set(initial_step=positive_scalar(self.initial_step, "initial_step"))

    def _after_newton(self, reliable: bool) -> "Adaptive":
        """The method whose steps judge Newton's points, and take over should those fail. Some seldom do."""
        return self._replace(memory=0 if reliable else self.memory, rank=0, mixed_precision=False, _newton_first=True)

    def _has_runs(self, problem: Inclusion) -> bool:
        return not self._newton_first and runs.pay(problem)

    def _with_diagonal_metric(self, problem: Inclusion) -> "Adaptive":
        """The method that leaves out deflation, which few problems need. The two share one state."""
        return self._replace(_is_lean=True) if Deflation.size(problem, self.rank) and not self._is_lean else self

    def _deflates(self, state: _State) -> Array:
        return jnp.bool_(False) if state.deflation is None else state.deflation.stiffness.active

    def _init(self, problem: Inclusion, start: Resume) -> tuple[_State, Array, Array]:
        z, count, rank = start.z, jnp.int32(0), Deflation.size(problem, self.rank)
        has_runs = self._has_runs(problem)
        inertial = has_runs and self.memory > 0 and momentum.suits(problem)
        memory = 0 if inertial else min(self.memory, _MOST_RUNS if has_runs else z.size)
        # Multipliers that overshoot drive entries so near to a pole that they take long to return.
        pace = IN_RUNS if has_runs and not problem.has_edges else STEP_BY_STEP
        state = _State(
            # The metric may come from a problem whose resolvent allowed a step for each entry where this one does not.
            roots=astype(sqrt(problem.pool(start.metric)), runs.METRIC_TYPE if has_runs else z.dtype),
            deflation=Deflation.blank(problem, rank) if rank else None,
            size=StepSize(start.gamma, jnp.ones_like(start.gamma)),
            cycle=Cycle.new(pace, jnp.int32(start.gamma > 0), z, count),
            safeguard=Safeguard.new(z.dtype),
            anderson=Anderson.empty(memory, z, rank) if memory else None,
            newton_from=count + (0 if self._newton_first else _FIRST_NEWTON),
            back_off=BackOff.new(jnp.zeros_like(start.gamma)) if has_runs else None,
            age=count if inertial else None,
        )
        return state, jnp.asarray(self.initial_step is None or self.initial_step > 0), jnp.zeros(len(Role), jnp.int32)

    def _restart_is_due(self, state: _State, k: Array) -> Array:
        ceiling = np.inf if state.back_off is None else state.back_off.longest_step
        return state.cycle.is_over(k, state.safeguard.residual, state.size.gamma, ceiling)

    def _restart(
        self,
        problem: Inclusion,
        state: _State,
        last: Anchor,
        Bz: Vector | None,
        z: Vector,
        k: Array,
        feedback: Feedback,
        due: Array,
    ) -> tuple[_State, Vector, Array]:
        """If it is `due`, begin a cycle in a new metric. Returns the state, the next start and the evaluations made."""
        cycle, gamma, ends = state.cycle, state.size.gamma, settle(due)

        def restart() -> tuple:
            modes, force = (self._is_lean, self._newton_first), problem.B(last.z) if Bz is None else Bz
            found = equilibrate(problem, last.z, force, state.scale, state.deflation, cycle, feedback, *modes)
            step = jnp.where(cycle.number == 0, self._first_step(problem, found), found.gain * cycle.grown(gamma))
            calls = (found.passes + (Bz is None)) * problem.cost()
            if (back_off := state.back_off) is not None:
                back_off, products = back_off.restarted(problem, last.z, found, cycle, state.age is not None)
                calls += products
                # Runs lose many steps if γ has to wait a cycle before it follows the dual weight.
                step = jnp.minimum(step * cycle.gain(found.shift), back_off.longest_step)
            fresh = Cycle.new(cycle.pace, cycle.number + 1, last.z, k, found.shift)
            return state.stored(found.scale), found.deflation, step, fresh, last.next, calls, back_off, found.shift

        unchanged = state.roots, state.deflation, gamma, cycle, z, 0 * problem.cost(), state.back_off, 0 * gamma
        roots, deflation, gamma, cycle, z, calls, back_off, shift = when(ends, restart, unchanged)
        size, safeguard = state.size._replace(gamma=gamma), state.safeguard.unchained(ends)
        if back_off is not None:  # the next run is judged by a bound on the last residual in the new metric
            safeguard = safeguard._replace(residual=safeguard.residual * jnp.exp(jnp.maximum(shift, 0)))
        state = state._replace(
            roots=roots, deflation=deflation, size=size, cycle=cycle, safeguard=safeguard, back_off=back_off
        )
        return state, z, calls

    def _first_step(self, problem: Inclusion, scaling: Scaling) -> Array:
        if self.initial_step is not None:
            return jnp.asarray(self.initial_step, scaling.top.dtype)
        gamma = jnp.where(scaling.top > 0, _FIRST_STEP / scaling.top, 1)
        curvature = (None if problem.beta is None else 1 / problem.beta) if problem.has(Role.B1) else 0.0
        L = problem.L if problem.has(Role.B2) else 0.0
        if curvature is None or L is None or problem.has(Role.B3):
            return gamma
        vouched = Slopes(*map(jnp.asarray, (curvature, L, 0.0))).longest_step(0.0) / largest(scaling.scale) ** 2
        return jnp.clip(vouched, gamma, _TRUST * gamma)

    def _search(self, problem: Inclusion, state: _State) -> Search:
        D = state.scale**2 * where(problem.is_primal, state.size.damping, 1)
        metric = Metric(D, None if self._is_lean or state.deflation is None else state.deflation.stiffness)
        limit = jnp.where(state.safeguard.guessed & ~state.safeguard.repeated, _TRIALS_OF_A_GUESS, _TRIALS)
        search = Search((Role.B3,), state.size.gamma, _SHRINK, limit, state.cycle.slopes.accept, metric)
        if state.back_off is None:
            return search
        steady = ~state.safeguard.repeated & (state.size.damping == 1)
        runs_from = jnp.where(steady, state.back_off.until, np.iinfo(np.int32).max)
        steepest = state.cycle.slopes.steepest(search.first)
        return search._replace(runs_from=runs_from, steepest=steepest, roots=state.roots, age=state.age)

    def _follow(self, problem: Inclusion, state: _State, anchor: Anchor, new: Anchor, seen: Evidence) -> Move:
        safeguard, residual = state.safeguard, seen.secants.length / new.gamma
        sound = seen.sound & ~seen.inexact & ~overshot(anchor, new.gamma, seen.secants, safeguard.repeated)
        observed, back_off, unstable = state.cycle.observe(residual, seen.secants), state.back_off, jnp.bool_(False)
        if new.bare is not None and back_off is not None:
            allowed, ran = observed.slopes.longest_step(seen.secants.k), new.bare > 0
            mean = norm(new.move * (1 / state.scale)) / (new.gamma * (new.bare + 1))
            mean /= 1 if state.age is None else momentum.gain(state.age, new.bare).astype(mean.dtype)
            diverged, unstable = runs.diverged(new.gamma, allowed, residual, mean, safeguard.residual)
            sound, unstable = sound & ~(ran & diverged), seen.sound & ran & unstable
            back_off = back_off.after(seen.iteration, ran, ~sound, unstable, observed.slopes)
        keep = settle(sound & safeguard.admits(residual))
        cycle = select(keep, observed, state.cycle)
        if back_off is not None:
            cycle = cycle._replace(slopes=select(unstable, observed.slopes, cycle.slopes))
        roots, size = state.roots, state.size.after(new.gamma, cycle.slopes, seen, keep | unstable, safeguard.guessed)
        if not self._newton_first and problem.has_edges:
            roots, blamed = edges.shortened(problem, roots, anchor, new, ~seen.sound & ~safeguard.guessed)
            size = select(blamed, state.size, size)
        # Anderson may only mix steps of one and the same map.
        same_steps = (anchor.gamma == size.gamma) & (new.gamma == size.gamma) & (state.size.damping == 1)
        same_steps &= new.bare is None or new.bare == anchor.bare
        guessing = keep & safeguard.chained & same_steps & ~seen.blocked & (state.anderson is not None)
        deflation, anderson, z = state.deflation, state.anderson, safeguard.next_start(anchor, new, keep)
        if deflation is not None and not self._is_lean:
            deflation = deflation.eased(jnp.where(seen.inexact, EASING, 1).astype(residual.dtype))
        if anderson is not None:
            anderson, leap = anderson.extrapolate(anchor, new, state.scale, seen.metric, guessing)
            # Any other start must stay as it is: a second projection could round it onto the edge of a term's domain.
            z = where(guessing, problem.confine(restrained(leap, new, state.scale)), z)
        safeguard = safeguard.after(residual, keep, guessing)
        age = None if state.age is None else momentum.aged(state.age, new, state.scale, keep)
        state = _State(roots, deflation, size, cycle, safeguard, anderson, state.newton_from, back_off, age)
        return Move(state, keep, z)

    def _newton_budget(self, state: _State, k: Array, residual: Array, tol: Array) -> Array:
        """The most steps that a proposal is worth: those expected still to come, and at least as many as were taken."""
        # The steps' length falls fast at first, and the certified residual late. Their mean is the better guide.
        left = jnp.sqrt(jnp.minimum(residual, 1) * ratio(state.safeguard.residual, state.safeguard.first_residual))
        ahead = jnp.log(jnp.maximum(tol, epsilon(tol))) / jnp.log(jnp.fmin(left, 0.5)) - 1
        budget = jnp.inf if self._newton_first else k * jnp.clip(_SLOWING * ahead, 1, _EAGERNESS)
        return jnp.where((k >= state.newton_from) & (state.cycle.number > 0), budget, 0)

    def _receive(
        self, problem: Inclusion, state: _State, gamma: Array, balance: Array, k: Array, resumed: Array
    ) -> _State:
        """The state for a step from a proposal, which this γ suits. A `resumed` one counts as the one before."""
        size = state.size._replace(gamma=jnp.minimum(state.size.gamma, gamma))
        if self._newton_first:
            factor = jnp.sqrt(balance)
            state = state._replace(roots=state.scale * where(problem.is_primal, 1 / factor, factor))
        wait = jnp.where(resumed, state.newton_from, jnp.maximum(2 * k, _FIRST_NEWTON))
        return state._replace(size=size, safeguard=state.safeguard.for_proposal(), newton_from=wait)

    def _resume(self, state: _State, anchor: Anchor) -> tuple[Array, Array]:
        # A later solve must find the stiff directions anew, and until then needs a step that suits the diagonal alone.
        return anchor.gamma / (state.deflation.relief if state.deflation else 1), state.scale**2
