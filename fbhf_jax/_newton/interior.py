"""The interior-point method: where its path starts, how it goes on, and when the driver should judge its point.

z stays inside the cones, so the user's functions are only used within their domain. The method knows its error only
roughly. It hands over a point that seems solved or has run off, and goes further if the driver is not convinced.

From a warm start it first guesses which bounds hold, and takes Newton's steps with those nodes fixed: the primal-dual
active-set method (Hintermüller, Ito and Kunisch, 2002). If that does not end the solve, the path begins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, epsilon, largest, noise_like, tally
from fbhf_jax._newton import embedding
from fbhf_jax._newton.cones import Bounds, over_all
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.equations import Equations, Map
from fbhf_jax._newton.proposer import Equation, Origin, Proposal, Proposer
from fbhf_jax._newton.system import System, model_of
from fbhf_jax._newton.turns import one_at_a_time, unfinished
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._xla.control import in_any_member, select

import os
T = lambda name, value: float(os.environ.get(name, value))

USUAL_STEPS, _MOST_STEPS = 20, 200
_PATIENCE, _SHORT = 5, 1e-2  # so many steps in a row that are this short, or gain nothing, end a path
_AIM, _FURTHER = T("AIM", 0.03), (1e-3, 0.2)  # of `tol`; and the range of the factor by which a refusal lowers the aim
_MARGIN, _OF_SIZE = T("MARGIN", 1), T("OFSIZE", 0.3)  # of the start: times the forces at the origin, and times its size
_FLOOR = 1e-3  # of that margin: the size of a solution that is 0
_RUNNING_OFF = 3  # the factor by which a point grows in one step
# The growth, in powers of one over the rounding unit, at which the driver first sees a point, and at which the path ends.
_FAR, _HORIZON = T("FAR", 0.5), 0.9
_ROUNDINGS = 8  # units of the point's size, that a residual is excused
_CAUTION = 0.3  # of the γ that a probe suggests
_OFF_CENTRE = 10  # times the relative gap: a residual above that is blamed on the centring
_GUESSES = 8


class Path(NamedTuple):
    origin: Origin
    at: Iterate
    margin: Array  # of the start
    guess: Array  # the point of the active-set method. A node beyond a bound is held there
    guesses: Array  # that are left
    spring: Array  # whether the variable has run off, and this path only looks for a feasible point
    aim: Array  # the error at which the driver is asked
    far: Array  # and the size
    best: Proposal
    error: Array  # of the best point
    mark: Array  # the error when a step last gained
    size: Array  # of the last point that was measured
    steps: Array
    short: Array  # whether the last step was
    idle: Array  # steps in a row that achieved nothing
    centring: Array  # whether the last step kept the gap
    escaped: Array  # whether the variable has run off
    going: Array


class _Reading(NamedTuple):
    """What is measured at a point, in the scaled variables."""

    residual: Array  # of z = J(z − Γ·Bz)
    primal: Array  # the size of the nodes of side +1
    dual: Array
    gap: Array  # κ included


class PathFollowing(Proposer):
    system: System
    preconditions = True

    def order(self, problem: Inclusion) -> int:
        return self.system.order

    @property
    def group(self) -> int:
        return int(T("GROUP", 128))

    def begin(self, problem: Inclusion, origin: Origin) -> Path:
        model, count, no = model_of(problem, origin.z, origin.Bz, origin.steps), jnp.int32(0), jnp.bool_(False)
        z, scale, cones, box = model.start, model.scale, model.cones(), model.box()
        F = jnp.pad(origin.Bz, (0, z.size - origin.z.size)) + model.gradient(z)
        step = z - scale**2 * F
        move, size = tally([((jnp.clip(step, *box) - z) / scale) ** 2, (z / scale) ** 2])
        margin = (_MARGIN * jnp.sqrt(move) + _OF_SIZE * jnp.sqrt(size)) / z.size**0.5
        margin = jnp.where(margin > 0, margin, 1)
        guess = jnp.where(between(0, origin.z.size, z.size), z, step)
        for cone in cones:
            # The multiplier of a constraint with much room starts small.
            room = (model.sides < 0) * cone.sign * F * scale if isinstance(cone, Bounds) else None
            z = cone.push(z, margin if room is None else margin**2 / jnp.maximum(room[cone.nodes], margin))
        z, mu = jnp.clip(z, *box), margin**2
        at = Iterate(z, [cone.centred(cone.slack(z), mu) for cone in cones], mu)
        # Without bounds, Newton's plain step solves a linear system at once.
        linear = self.system.constant & (sum(cone.degree for cone in cones) == 0)
        guesses = jnp.int32(0 if model.curved else _GUESSES * (origin.warm | linear))
        aim, far = jnp.maximum(_AIM * origin.tol, epsilon(z)), margin / epsilon(z) ** _FAR
        best, unknown = Proposal.blank(problem, origin), jnp.full_like(mu, jnp.inf)
        best = best._replace(extent=largest(z[: problem.primal]))
        return Path(origin, at, margin, guess, guesses, count, aim, far, best, unknown, unknown, unknown, count, no, count, no, count, ~no)

    def renew(self, problem: Inclusion, origin: Origin, path: Path) -> Path:
        """A path that was not at its end goes on. One whose variable ran off starts again, with a spring."""
        T("DEBUG", 0) and jax.debug.print("renew k {} residual {:.1e} resumes {} error {:.1e}", origin.iterations, origin.residual, origin.resumes, path.error)
        side = origin.resumes * path.escaped
        factor = jnp.where(side < 0, epsilon(origin.z) ** -0.65, 1).astype(origin.z.dtype)
        origin = origin._replace(steps=origin.steps * jnp.where(problem.is_primal, 1 / factor, factor))
        fresh, ran_off = self.begin(problem, origin), path.size >= path.far
        counted = path.best._replace(evaluations=fresh.best.evaluations, factorizations=fresh.best.factorizations)
        aim = jnp.minimum(path.aim, path.error) * jnp.clip(0.1 * origin.tol / origin.residual, *_FURTHER)
        further = path._replace(
            aim=jnp.where(ran_off, path.aim, aim),
            far=jnp.where(ran_off, path.size / epsilon(aim) ** 0.2, path.far),
            size=jnp.where(ran_off, 0, path.size),
            best=counted,
            going=fresh.going,
        )
        best = path.best._replace(evaluations=fresh.best.evaluations, factorizations=fresh.best.factorizations)
        aside = fresh._replace(spring=side, best=best, aim=jnp.where(side < 0, epsilon(aim) ** 0.7, fresh.aim))
        return select(origin.resumes, select(side == 0, further, aside), fresh)

    def advance(self, problem: Inclusion, path: Path, steps: Array | None) -> Path:
        def follow(problem: Inclusion, system: System, path: Path, count: Array | None) -> Path:
            equations, goes_on = Equations(problem, system, path.origin, path.spring), unfinished(path, count)
            # A member that has finished stands still, which is cheaper than the copies that `vmap` would make.
            return jax.lax.while_loop(lambda path: in_any_member(goes_on(path)), lambda path: _iterate(equations, path), path)

        # Each pause repeats the work on the constant part of the matrix, so pauses are fewer here.
        count = None if steps is None else 3 * steps * USUAL_STEPS / self.cost
        return one_at_a_time(follow, self.system.size, self.first)(problem, self.system, path, count)

    def solve_linearised(self, problem: Inclusion, origin: Origin, needed: Array, equation: Equation) -> Array:
        """Near the path's end, the barrier's curvature is huge where A′ is infinite and tiny where it is 0."""
        equations, size = Equations(problem, self.system, origin), origin.z.size
        at = self.advance(problem, self.begin(problem, origin)._replace(going=needed), None).at

        def factorise(at: Iterate) -> object:
            return equations.factorise(at.z, equations.scalings(at.pairs), equations.free)[0]

        def solve(factors: object) -> Array:
            inverse = equations.inverse(factors, equations.free)
            return equation(lambda b: inverse(jnp.pad(b, (0, at.z.size - size)))[:size])

        # The columns of a Jacobian are members of a batch for the second part alone, and so share the first.
        return one_at_a_time(solve, size, False)(one_at_a_time(factorise, size, False)(at))


def _iterate(equations: Equations, path: Path) -> Path:
    """Measure the point, and take a step from it unless the driver should see it."""
    guessing = path.guesses > 0
    z = jnp.where(guessing, jnp.clip(path.guess, *equations.box), path.at.z)
    F, slope = jax.linearize(equations.operator, z)
    found = _read(equations, path, z, F)
    path = _record(equations, path, z, slope, found)
    # Once the guesses have failed, the path's own point has yet to be measured.
    moves = path.going & (guessing == (path.guesses > 0))
    return jax.lax.cond(in_any_member(moves), lambda: _step(equations, path, z, F, slope, found, moves), lambda: path)


def _read(equations: Equations, path: Path, z: Array, F: Array) -> _Reading:
    problem, origin, size = equations.problem, equations.origin, equations.origin.z.size
    own, scale, sides = z[:size], equations.scale, equations.model.sides
    force = (F - equations.model.gradient(z))[:size]
    residual = jnp.abs(own - problem.resolvent(own - origin.steps * force, origin.steps)) / scale[:size]
    sizes = [jnp.abs(z) / scale * (sides == side) for side in (1, -1)]
    residual, primal, dual = tally(maxima=[jnp.pad(residual, (0, z.size - size)), *sizes])
    [gap] = over_all([[pair.s * pair.y for pair in path.at.pairs]], like=residual)
    floor = _FLOOR * path.margin
    return _Reading(residual, primal + floor, dual + floor, gap + path.at.kappa)


def _record(equations: Equations, path: Path, z: Array, slope: Map, found: _Reading) -> Path:
    """Keep the point if it is the best so far, and decide whether to go on."""
    best, eps, guessing, live = path.best, epsilon(z), path.guesses > 0, path.going
    size, own = jnp.maximum(found.primal, found.dual), z[: best.z.size]
    # The multipliers may be huge, and must not excuse an error.
    error = jnp.maximum(found.residual - _ROUNDINGS * eps * size, eps * found.primal) / found.primal
    sound, relative_gap = jnp.isfinite(found.residual + size + found.gap), found.gap / (equations.degree + 1) / found.primal**2
    # Beside a variable that runs off, any residual looks small.
    settled = guessing | (size < _RUNNING_OFF * path.size)
    better = live & sound & settled & (error < path.error)
    arrived, ran_off = better & (error <= path.aim), ~guessing & (size >= path.far)
    stuck = path.short | (settled & (relative_gap < 0.01 * path.aim))
    gains = better & (error < 0.9 * path.mark)
    idle, at_horizon = jnp.where(guessing | gains, 0, path.idle + stuck), size * eps**_HORIZON > path.margin
    spent = ~guessing & (~sound | (idle >= _PATIENCE) | (path.steps >= _MOST_STEPS) | at_horizon)
    side = jnp.where(found.primal * eps**_FAR > path.margin, 1, jnp.where(path.error > T("NEAR", 1e-4), -1, 0))
    escaped = jnp.int32(spent & (path.spring == 0)) * jnp.int32(side)
    spent |= arrived & ((path.spring != 0) | (error <= eps))
    gamma = best.gamma
    if not equations.system.constant:
        # The curvature may have grown since the metric was chosen.
        probe = between(0, own.size, z.size) * noise_like(z)
        [steepest] = tally(maxima=[jnp.abs(equations.scale * slope(equations.scale * probe)) * (probe != 0)])
        gamma = equations.origin.gamma / jnp.fmax(1, steepest / _CAUTION)
    best = best._replace(
        z=jnp.where(better & (path.spring >= 0), own, best.z),
        gamma=jnp.where(better & (path.spring >= 0), gamma, best.gamma),
        far=jnp.where(live & sound & ((path.spring <= 0) | ran_off), own, best.far),
        evaluations=best.evaluations + live * equations.problem.cost(),
        resumable=jnp.where(live, ~spent | (escaped != 0), best.resumable),
    )
    centring = path.centring
    if equations.model.conic:
        # s and y miss each other's normals by the root of the gap, unless they are centred.
        off_centre = (relative_gap <= path.aim) & (_OFF_CENTRE * relative_gap < error) & settled & (error**2 < T("OC", 100) * relative_gap)
        centring = off_centre & (~path.centring | (error < path.error / 2))
    return path._replace(
        best=best,
        error=jnp.where(better, error, path.error),
        guesses=jnp.where(live & ~arrived, jnp.where(sound, jnp.maximum(path.guesses - 1, 0), 0), path.guesses),
        mark=jnp.where(gains, error, path.mark),
        idle=jnp.where(live, idle, path.idle),
        size=jnp.where(live & ~guessing, size, path.size),
        centring=centring,
        escaped=jnp.where(live, escaped, path.escaped),
        going=live & ~(arrived | ran_off | spent),
    )


def _step(equations: Equations, path: Path, z: Array, F: Array, slope: Map, found: _Reading, moves: Array) -> Path:
    at, guessing, (lower, upper) = path.at, path.guesses > 0, equations.box
    scalings, free = equations.scalings(at.pairs), equations.free
    if not equations.model.curved:
        held = (path.guess != z) | ((z == lower) & (F >= 0)) | ((z == upper) & (F <= 0))
        scalings, free = [~guessing * W for W in scalings], free & ~(guessing & held)
    # The side that grows must be free to go far.
    relief = jnp.minimum(1, jnp.where(equations.model.sides > 0, found.dual / found.primal, found.primal / found.dual))
    newton = equations.newton(z, slope, scalings, free, jnp.maximum(relief, T("REL", 0)))
    mu = ~guessing * found.gap / (equations.degree + 1)
    way = embedding.direction(equations, newton, at, scalings, F, found.gap, guessing | path.centring, mu, jnp.where(equations.system.constant | (path.error > T("CLE", 0.3)), -jnp.inf, 0))
    alpha, trials, along = embedding.step_length(equations, way), jnp.int32(0), moves & ~guessing
    if not equations.system.constant:
        alpha, trials = embedding.backtrack(equations, newton.weight, at, way, F, slope, found.gap, along * alpha)
    new, tau = embedding.moved(equations, at, way, alpha)
    if T("DEBUG", 0):
        jax.debug.print("k {} g {} res {:.1e} p {:.1e} d {:.1e} gap {:.1e} alpha {:.3f} tau {:.1e} missed {:.0e} trials {} idle {} c {}", path.steps, path.guesses, found.residual, found.primal, found.dual, found.gap, alpha, tau, way.missed, trials, path.idle, path.centring)
    best = path.best._replace(
        evaluations=path.best.evaluations + trials * equations.problem.cost(),
        factorizations=path.best.factorizations + moves,
    )
    short = ~(alpha >= _SHORT) | ~(way.missed < 0.99)
    stepped = path._replace(at=new, steps=path.steps + 1, short=short)
    return select(along, stepped, path)._replace(best=best, guess=jnp.where(moves, z + way.d, path.guess))
