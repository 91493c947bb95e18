"""The interior-point method as the driver's second-order phase: how a path begins, goes on, and is taken up again.

The method knows its error only roughly. It hands over a point that seems solved or has run off, and goes further if the
driver is not convinced.

A problem without a solution usually shows that by running off. Curved constraints, or a ray along which the matrix is
singular, can stall the path first. A second path then leads to one step of the proximal point method, with a huge step
size for the multipliers. That problem always has a solution, which lies far along the direction in which the iterates
run off (Pazy, 1971): the evidence that `certificates` needs. If it shows the constraints to be met, and the variable
was growing, a third path has the huge step for the variable. Eliminated cones leave no room for either path.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import epsilon, largest
from fbhf_jax._newton.equations import HUGE, Equations
from fbhf_jax._newton.iteration import iterate
from fbhf_jax._newton.path import FAR, GUESSES, RESERVE, Path
from fbhf_jax._newton.proposer import Equation, Origin, Proposal, Proposer
from fbhf_jax._newton.start import cold_start, first_guess
from fbhf_jax._newton.system import System, model_of
from fbhf_jax._newton.turns import SIDE_BY_SIDE, one_at_a_time, unfinished
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._xla.control import in_any_member, select, when

USUAL_STEPS = 20
_LOWER = 1e-3, 0.2  # the range of the factor by which a refusal lowers the aim
# The growth before a point that has run off is shown again, as a power of one over the rounding unit.
_FURTHER = 0.2
_EXACT = 0.7  # the aim of a path with a spring, as a power of the rounding unit
_PAUSE = 1.5e9  # nanoseconds between pauses with large matrices, whose memory has to be mapped anew after each
_GROUP, _GROUPED_ORDER = 64, 32  # a CPU solves so many members side by side, up to this order of the dense matrix


class PathFollowing(Proposer):
    system: System
    preconditions = True

    def order(self, problem: Inclusion) -> int:
        return self.system.order

    @property
    def group(self) -> int:
        return _GROUP if self.system.size <= SIDE_BY_SIDE and self.system.order <= _GROUPED_ORDER else 1

    def begin(self, problem: Inclusion, origin: Origin) -> Path:
        model = model_of(problem, origin.z, origin.Bz, origin.steps)
        at, margin = cold_start(model, origin.Bz, None if self.system.constant else problem.B, warm=origin.warm)
        eps = epsilon(origin.z)
        # Without bounds, Newton's plain step solves a linear system at once.
        linear = self.system.constant & (sum(cone.degree for cone in model.cones()) == 0)
        stepped = jnp.clip(origin.z - origin.steps * origin.Bz, *(end[: origin.z.size] for end in model.box()))
        extent = jnp.maximum(jnp.abs(stepped[: problem.primal]), jnp.abs(at.z[: problem.primal]))
        count, no, unknown = jnp.int32(0), jnp.bool_(False), jnp.full_like(margin, jnp.inf)
        return Path(
            origin=origin,
            spring=count,
            margin=margin,
            aim=jnp.maximum(RESERVE * origin.tol, 16 * eps),
            far=margin / eps**FAR,
            at=at,
            guess=first_guess(model, origin.Bz),
            guesses=jnp.int32(0 if model.curved else GUESSES * (origin.warm | linear)),
            rough=~no,
            careful=(origin.iterations > 0) | (not self.first),
            centring=no,
            best=Proposal.blank(problem, origin)._replace(extent=largest(extent)),
            error=unknown,
            mark=unknown,
            size=unknown,
            steps=count,
            short=no,
            idle=count,
            springs=count,
            spent=no,
            going=~no,
        )

    def renew(self, problem: Inclusion, origin: Origin, path: Path) -> Path:
        aside, eps = origin.resumes & path.spent, epsilon(origin.z)
        side = aside * jnp.where(path.spring == 0, jnp.int32(-1), jnp.int32(1))
        if not self.system.eliminated:
            # The third path takes its steps from the second, since the one from a feasible point is next to none.
            factor = eps ** (jnp.where(side < 0, HUGE[0], sum(HUGE)) * side).astype(origin.z.dtype)
            steps = jnp.where(side > 0, path.origin.steps, origin.steps)
            origin = origin._replace(steps=steps * jnp.where(problem.is_primal, 1 / factor, factor))
        begin, ran_off = functools.partial(self.begin, problem, origin), path.size >= path.far
        fresh = when(aside | ~origin.resumes, begin, path) if self.costly else begin()
        best = path.best._replace(evaluations=0 * path.best.evaluations, factorizations=jnp.int32(0))
        aim = jnp.minimum(path.aim, path.error) * jnp.clip(0.1 * origin.tol / origin.residual, *_LOWER)
        further = path._replace(
            aim=jnp.where(ran_off, path.aim, aim),
            far=jnp.where(ran_off, path.size / eps**_FURTHER, path.far),
            size=jnp.where(ran_off, 0, path.size),
            careful=(origin.iterations > 0) | (not self.first),
            going=jnp.bool_(True),
        )
        fresh = fresh._replace(spring=side, springs=aside * (path.springs - 1))
        fresh = fresh._replace(aim=jnp.where(aside, eps**_EXACT, fresh.aim))
        path = select(origin.resumes & ~aside, further, fresh)
        return path._replace(best=select(origin.resumes, best, fresh.best))

    def advance(self, problem: Inclusion, path: Path, steps: Array | None) -> Path:
        def follow(problem: Inclusion, system: System, path: Path, count: Array | None) -> Path:
            equations, goes_on = Equations(problem, system, path.origin, path.spring), unfinished(path, count)
            # A member that has finished stands still, which is cheaper than the copies that `vmap` would make.
            return jax.lax.while_loop(
                lambda now: in_any_member(goes_on(now)), lambda now: iterate(equations, now), path
            )

        # Each pause repeats the work on the constant part of the matrix, so pauses are fewer here.
        count = None if steps is None else 3 * steps * USUAL_STEPS / self.cost
        if count is not None and self.costly:
            count = jnp.maximum(count, _PAUSE / self.system.nanoseconds)
        return one_at_a_time(follow, self.system.size, self.first)(problem, self.system, path, count)

    def solve_linearised(self, problem: Inclusion, origin: Origin, needed: Array, equation: Equation) -> Array:
        """A′ is infinite where a bound holds, and else 0. So is the barrier's curvature near the path's end."""
        equations, size = Equations(problem, self.system, origin), origin.z.size
        (lower, upper), free, z = equations.box, equations.free, equations.start
        if self.knows_active_set:
            guess, pairs = first_guess(equations.model, origin.Bz), None
            z, free = jnp.clip(guess, lower, upper), free & (lower < guess) & (guess < upper)
        else:
            z, pairs, _ = self.advance(problem, self.begin(problem, origin)._replace(going=needed), None).at

        def factorise() -> Any:
            scalings = None if pairs is None else equations.scalings(pairs)
            return equations.factorise(z, scalings, free)[0], scalings if equations.eliminated else None

        def solve(found: Any) -> Array:
            inverse = equations.inverse(found[0], free, lambda d: jax.jvp(equations.operator, (z,), (d,))[1], found[1])
            return equation(lambda b: inverse(jnp.pad(b, (0, z.size - size)))[:size])

        # The columns of a Jacobian are members of a batch for the second part alone, and so share the first.
        return one_at_a_time(solve, size, False)(one_at_a_time(factorise, size, False)())
