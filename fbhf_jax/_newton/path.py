"""One iteration of the interior-point method: measure the point, and step on unless the driver should see it.

z stays inside the cones, so the user's functions are only used within their domain. From a warm start the method first
guesses which bounds hold, and takes Newton's steps with those nodes fixed: the primal-dual active-set method
(Hintermüller, Ito and Kunisch, 2002). If that does not end the solve, the path begins.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, epsilon, largest, noise_like, tally
from fbhf_jax._newton import embedding
from fbhf_jax._newton.cones import over_all
from fbhf_jax._newton.embedding import Aim, Iterate
from fbhf_jax._newton.equations import Equations, Map
from fbhf_jax._newton.proposer import Origin, Proposal
from fbhf_jax._xla.control import in_any_member, select

FAR, _HORIZON = 0.5, 0.9  # powers of one over the rounding unit: the growth that the driver first sees, and the most
_MOST_STEPS, _CARELESS = 200, 20  # in all, and before the linear systems are refined
_PATIENCE = 40  # steps that gain nothing, after which a path ends
_STUCK, _SHORT = 8, 1e-2  # a step counts so many times if it is this short, or if the gap is as good as 0
_FLOOR = 1e-3  # of the start's margin: the size of a solution that is 0
_RUNNING_OFF = 3  # the factor by which a point grows in one step
_GROWN, _REMOTE = 300, 1e4  # times the margin: a variable that may have run off, and one that is likely to have
_REMOTE_MATRIX = 1e6  # the latter with semidefinite cones, whose solutions are often large
_ALMOST = 100  # times the aim: an error which shows that it has not
_SLOW = 0.3  # the share of the error that a slow step leaves
_PER_GAP = 100  # the usual error of a centred point with large matrices, in units of the relative gap
_NEAR = 1e-4  # an error that shows the problem to have a solution
# The error below which τ stops falling on a nonlinear problem. A step with a small τ overshoots in curved terms.
_HOMOGENEOUS = 0.3
_OFF_CENTRE = 10  # an error between so many times the relative gap, and its root, is blamed on the centring
GUESSES, _TRUSTED, _GAIN_OF_A_GUESS = 8, 2, 3  # at most; that are taken in any case; and what later ones must gain
_MOST_BALANCE = 1e3  # the factor by which a proposal may lengthen the dual steps
_MOST_BALANCE_OF_MATRICES = 30  # a short step would not bring their small eigenvalues to 0
_LEAST_SIZE = 0.3  # of the margin, that the variable then counts as having. It may be 0 in this solve alone
_STILL = 0.4  # a share of γ that moves next to nothing, as a power of the rounding unit
_CAUTION = 0.3  # of the γ that a probe suggests


class Path(NamedTuple):
    origin: Origin
    spring: Array  # the side that has one, or 0
    margin: Array  # of the start
    aim: Array  # the error at which the driver is asked
    far: Array  # and the size

    at: Iterate
    guess: Array  # the point of the active-set method. A node beyond a bound is held there
    guesses: Array  # that are left
    careful: Array  # whether the linear systems are refined
    centring: Array  # whether the step keeps the gap

    best: Proposal
    error: Array  # of the best point
    mark: Array  # the error when a step last gained
    size: Array  # of the last point that was measured
    steps: Array
    short: Array  # whether the last step was
    idle: Array  # the steps since the last gain
    springs: Array  # how many paths with a spring are to follow: on the multipliers, and then on the variable
    spent: Array  # whether this one is at its end
    going: Array


class _Reading(NamedTuple):
    """What is measured at a point, in the scaled variables."""

    error: Array  # of z = J(z − Γ·Bz), beside `primal`. The multipliers may be huge, and must not excuse it
    primal: Array  # the size of the nodes of side +1
    dual: Array
    gap: Array  # κ included


def iterate(equations: Equations, path: Path) -> Path:
    guessing = path.guesses > 0
    z = jnp.where(guessing, jnp.clip(path.guess, *equations.box), path.at.z)
    F, slope = equations.linearised(z)
    found = _read(equations, path, z, F)
    path = _record(equations, path, z, slope, found)
    # Once the guesses have failed, the path's own point has yet to be measured.
    moves = path.going & (guessing == (path.guesses > 0))
    return jax.lax.cond(in_any_member(moves), lambda: _step(equations, path, z, F, slope, found, moves), lambda: path)


def _read(equations: Equations, path: Path, z: Array, F: Array) -> _Reading:
    problem, steps, size = equations.problem, equations.origin.steps, equations.origin.z.size
    own, scale, large = z[:size], equations.scale, any(cone.large for cone in equations.model.stacks)
    if large:
        # A projection would cost half a step. Near the path, the gap shows what this residual leaves out.
        residual = jnp.abs(F - equations.adjoint([pair.y for pair in path.at.pairs])) * scale * equations.free
    else:
        force = (F - equations.model.gradient(z))[:size]
        residual = jnp.abs(own - problem.resolvent(own - steps * force, steps)) / scale[:size]
    sizes = [jnp.abs(z) / scale * (equations.model.sides == side) for side in (1, -1)]
    residual, primal, dual = tally(maxima=[jnp.pad(residual, (0, z.size - residual.size)), *sizes])
    gap, floor = over_all(residual, [pair.s * pair.y for pair in path.at.pairs])[0], _FLOOR * path.margin
    gap, primal, dual = gap + path.at.kappa, primal + floor, dual + floor
    if large:
        residual = jnp.maximum(residual, _PER_GAP * gap / (equations.degree + 1) / jnp.minimum(primal, dual))
    # Nor does a variable that has run off excuse it.
    return _Reading(residual / jnp.minimum(primal, _GROWN * path.margin), primal, dual, gap)


def _record(equations: Equations, path: Path, z: Array, slope: Map, found: _Reading) -> Path:
    """Keep the point if it is the best so far, and decide whether to go on."""
    eps, guessing, live, error = epsilon(z), path.guesses > 0, path.going, found.error
    size, relative_gap = jnp.maximum(found.primal, found.dual), found.gap / (equations.degree + 1) / found.primal**2
    sound = jnp.isfinite(error + size + found.gap)
    # Beside a variable that runs off, any residual looks small.
    settled = guessing | (size < _RUNNING_OFF * path.size)
    # So far out the driver could take a violated constraint for one that is met.
    stacks = equations.is_sdp
    remote = (
        (found.primal > (_REMOTE_MATRIX if stacks else _REMOTE) * path.margin)
        & (error > _ALMOST * path.aim)
        & (path.spring == 0)
    )
    better = live & sound & settled & ~remote & (error < path.error)
    # Without an interior the error falls slowly, and the usual reserve would cost many steps.
    aim = path.aim * jnp.where(error > _SLOW * path.error, _ALMOST, 1) if stacks else path.aim
    arrived, ran_off = better & (error <= aim), ~guessing & (size >= path.far)

    gains, stuck = settled & (error < 0.9 * path.mark), path.short | (settled & (relative_gap < 0.01 * path.aim))
    if stacks:
        # Once the matrices are as badly conditioned as they can be, the path only creeps.
        near = settled & (path.error <= _NEAR)
        gains, stuck = gains & (~near | (error < path.mark / 2)), stuck | near
    idle = jnp.where(guessing | gains, 0, path.idle + jnp.where(stuck, _STUCK, 1))
    failed = ~sound | (idle >= _PATIENCE) | (path.steps >= _MOST_STEPS) | (size * eps**_HORIZON > path.margin)
    # A matrix that is not definite, or a term that is not finite, is for the steps to look into, from where they were.
    broken, limited = live & ~sound & ~guessing & (path.error > _NEAR), path.steps >= equations.origin.limit
    failed = (failed | limited) & ~guessing
    escaped, feasible = found.primal > _GROWN * path.margin, found.dual < 2 * _FLOOR * path.margin
    lost = failed & (remote | (path.error > _NEAR)) & ~limited & (sound | (path.steps > _CARELESS))
    wanted = jnp.int32(lost & escaped) if equations.eliminated else jnp.int32(lost) * (1 + jnp.int32(escaped))
    springs = jnp.where(live & (path.spring == 0), wanted, path.springs)
    spent = failed | (arrived & ((path.spring != 0) | (error == 0)))
    springs = jnp.where(live & spent & (path.spring < 0) & ~feasible, 0, springs)

    hopeful = sound & ((path.guesses > GUESSES - _TRUSTED) | (_GAIN_OF_A_GUESS * error < path.error))
    best = select(better & (path.spring >= 0), _proposal(equations, path, z, slope, found), path.best)._replace(
        far=jnp.where(
            live & sound & ((path.spring == 0) | (not equations.eliminated)), z[: path.best.z.size], path.best.far
        ),
        evaluations=path.best.evaluations + live * equations.problem.cost(),
        resumable=jnp.where(live, ~spent | (springs > 0), path.best.resumable),
    )
    best = best._replace(z=jnp.where(broken, equations.origin.x, best.z))
    if stacks:
        best = best._replace(final=jnp.where(live, spent & (path.error <= _NEAR) & (path.spring == 0), path.best.final))
    if equations.model.conic or (equations.model.stacks and not stacks):
        # s and y miss each other's normals by the root of the gap, unless they are centred.
        off_centre = (_OFF_CENTRE * relative_gap < error) & (error < _OFF_CENTRE * jnp.sqrt(relative_gap))
        due = settled & off_centre & (relative_gap <= path.aim)
        path = path._replace(centring=due & (~path.centring | (error < path.error / 2)))
    return path._replace(
        guesses=jnp.where(live & ~arrived, hopeful * jnp.maximum(path.guesses - 1, 0), path.guesses),
        careful=path.careful | (idle >= _STUCK) | (path.steps >= _CARELESS),
        best=best,
        error=jnp.where(better, error, path.error),
        mark=jnp.where(live & gains & ~guessing, error, path.mark),
        size=jnp.where(live & ~guessing, size, path.size),
        idle=jnp.where(live, idle, path.idle),
        springs=springs,
        spent=jnp.where(live, spent, path.spent),
        going=live & ~(arrived | ran_off | spent),
    )


def _proposal(equations: Equations, path: Path, z: Array, slope: Map, found: _Reading) -> Proposal:
    """The point, with step sizes that suit it."""
    gamma, size = equations.origin.gamma, equations.origin.z.size
    if not equations.system.constant:
        # The curvature may have grown since the metric was chosen.
        own = between(0, size, z.size) * equations.scale
        gamma /= jnp.fmax(1, largest(own * slope(own * noise_like(z))) / _CAUTION)
    if equations.eliminated:
        # A feasible point that is no solution must stay where it is.
        gamma *= jnp.where(path.spring == 0, 1, epsilon(z) ** _STILL)
        z = jnp.where((path.spring == 0) | (equations.model.sides > 0), z, 0)
    # Steps that are short beside the multipliers would magnify their rounding errors.
    balance = found.dual / jnp.maximum(found.primal, _LEAST_SIZE * path.margin)
    most = _MOST_BALANCE_OF_MATRICES if equations.is_sdp else _MOST_BALANCE
    return path.best._replace(z=z[:size], gamma=gamma, balance=jnp.clip(balance, 1, most))


def _step(equations: Equations, path: Path, z: Array, F: Array, slope: Map, found: _Reading, moves: Array) -> Path:
    at, guessing, (lower, upper) = path.at, path.guesses > 0, equations.box
    scalings, free = equations.scalings(at.pairs), equations.free
    if not equations.model.curved:
        held = (path.guess != z) | ((z == lower) & (F >= 0)) | ((z == upper) & (F <= 0))
        scalings, free = [~guessing * W for W in scalings], free & ~(guessing & held)
    # The side that grows must be free to go far.
    relief = jnp.minimum(1, jnp.where(equations.model.sides > 0, found.dual / found.primal, found.primal / found.dual))
    newton = equations.newton(z, slope, scalings, free, relief)
    mu, falls = ~guessing * found.gap / (equations.degree + 1), equations.system.constant | (path.error > _HOMOGENEOUS)
    aim = Aim(guessing | path.centring, mu, falls, (path.careful | guessing) & moves)
    way = embedding.direction(equations, newton, at, scalings, F, slope, found.gap, aim)
    alpha, trials, along = embedding.step_length(equations, at, way), jnp.int32(0), moves & ~guessing
    if not equations.system.constant:
        alpha, trials = embedding.backtrack(equations, newton.weight, at, way, F, slope, found.gap, along * alpha)
    best = path.best._replace(
        evaluations=path.best.evaluations + trials * equations.problem.cost(),
        factorizations=path.best.factorizations + moves,
    )
    new, short = embedding.moved(equations, at, way, alpha)[0], ~(alpha >= _SHORT) | way.missed
    path = select(along, path._replace(at=new, steps=path.steps + 1, short=short), path)
    return path._replace(best=best, guess=jnp.where(moves, z + way.d, path.guess))
