"""The state of the interior-point method: what is measured at each point, which is the best, and when a path ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.vectors import between, epsilon, largest, noise_like, tally
from fbhf_jax._newton.cones import over_all
from fbhf_jax._newton.embedding import Iterate
from fbhf_jax._newton.equations import Equations, Map
from fbhf_jax._newton.proposer import Origin, Proposal
from fbhf_jax._xla.control import select

FAR, _HORIZON = 0.5, 0.9  # powers of one over the rounding unit: the growth that the driver first sees, and the most
_MOST_STEPS, _CARELESS = 200, 20  # in all, and before the linear systems are refined
_PATIENCE = 40  # steps that gain nothing, after which a path ends
_STUCK = 8  # a step counts so many times if it is short, or if the gap is as good as 0
RESERVE = 0.01  # the share of `tol` at which a path first aims
_FLOOR = 1e-3  # of the start's margin: the size of a solution that is 0
_RUNNING_OFF = 3  # the factor by which a point grows in one step
_GROWN, _REMOTE = 300, 1e4  # times the margin: a variable that may have run off, and one that is likely to have
_REMOTE_MATRIX = 1e6  # the latter with semidefinite cones, whose solutions are often large
_ALMOST = 100  # times the aim: an error which shows that it has not
_SLOW = 0.3  # the share of the error that a slow step leaves
_PER_GAP = 100  # the usual error of a centred point with large matrices, in units of the relative gap
_LAST_STEPS = 200, 40  # the `patience` of a proposal for an SDP, with small matrices and with large ones
_NEAR = 1e-4  # an error that shows the problem to have a solution
_OFF_CENTRE = 10  # an error between so many times the relative gap, and its root, is blamed on the centring
GUESSES, POLISHES = 4, 3  # that may go by without a gain: from a warm start, and from near the path's end
_GAIN, _GAIN_OF_A_POLISH, _WILD = 1.5, 3, 20  # the factors by which the error falls in a gain, and rises in a blow-up
_MOST_BALANCE = 1e3  # the factor by which a proposal may lengthen the dual steps
_MOST_BALANCE_OF_MATRICES = 30  # a short step would not bring their small eigenvalues to 0
_LEAST_SIZE = 0.3  # of the margin, that the variable then counts as having. It may be 0 in this solve alone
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
    rough: Array  # whether the path has yet to be polished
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


class Reading(NamedTuple):
    """What is measured at a point, in the scaled variables."""

    error: Array  # of z = J(z − Γ·Bz), beside `primal`. The multipliers may be huge, and must not excuse it
    primal: Array  # the size of the nodes of side +1
    dual: Array
    gap: Array  # κ included
    relative_gap: Array  # for each degree, over `primal` and the lesser of the two sizes
    lagging: Array  # whether the error is that of the objective, which the whole gap bounds

    @property
    def size(self) -> Array:
        return jnp.maximum(self.primal, self.dual)


def read(equations: Equations, path: Path, z: Array, F: Array) -> Reading:
    problem, steps, size = equations.problem, equations.origin.steps, equations.origin.z.size
    own, scale, large = z[:size], equations.scale, equations.model.large
    if large:
        # A projection would cost half a step. Near the path, the gap shows what this residual leaves out.
        residual = jnp.abs(F - equations.adjoint([pair.y for pair in path.at.pairs])) * scale * equations.free
    else:
        force = (F - equations.model.gradient(z))[:size]
        residual = jnp.abs(own - problem.resolvent(own - steps * force, steps)) / scale[:size]
    sizes = [jnp.abs(z) / scale * (equations.model.sides == side) for side in (1, -1)]
    residual, primal, dual = tally(maxima=[jnp.pad(residual, (0, z.size - residual.size)), *sizes])
    gap, floor = over_all(residual, [pair.s * pair.y for pair in path.at.pairs])[0], _FLOOR * path.margin
    # On an ill-conditioned problem every entry can seem right long before the objective is.
    of_objective = jnp.where(path.guesses > 0, 0, RESERVE * jnp.fmin(gap / equations.origin.worth, 1))
    gap, primal, dual = gap + path.at.kappa, primal + floor, dual + floor
    # The metric may leave the multipliers far smaller than the variable, and every product with them.
    distance = gap / (equations.degree + 1) / jnp.minimum(primal, dual)
    if large:
        residual = jnp.maximum(residual, _PER_GAP * distance)
    # Nor does a variable that has run off excuse it.
    error = residual / jnp.minimum(primal, _GROWN * path.margin)
    return Reading(jnp.maximum(error, of_objective), primal, dual, gap, distance / primal, of_objective > error)


def record(equations: Equations, path: Path, z: Array, slope: Map, found: Reading) -> Path:
    """Keep the point if it is the best so far, and decide whether to go on."""
    guessing, live, error, size, plain = path.guesses > 0, path.going, found.error, found.size, path.spring == 0
    sound = jnp.isfinite(error + size + found.gap)
    # Beside a variable that runs off, any residual looks small.
    settled = guessing | (size < _RUNNING_OFF * path.size)
    # So far out the driver could take a violated constraint for one that is met.
    distance = (_REMOTE_MATRIX if equations.is_sdp else _REMOTE) * path.margin
    remote = (found.primal > distance) & (error > _ALMOST * path.aim) & plain
    better = live & sound & settled & ~remote & (error < path.error)
    # Without an interior the error falls slowly, and the usual reserve would cost many steps.
    aim = path.aim * jnp.where(error > _SLOW * path.error, _ALMOST, 1) if equations.is_sdp else path.aim
    arrived, ran_off = better & (error <= aim), ~guessing & (size >= path.far)

    gains, idle = _progress(equations, path, found, settled)
    failed = ~sound | (idle >= _PATIENCE) | (path.steps >= _MOST_STEPS) | (size * epsilon(z) ** _HORIZON > path.margin)
    limited = path.steps >= equations.origin.limit
    failed = (failed | limited) & ~guessing
    lost = failed & (remote | (path.error > _NEAR)) & ~limited & (sound | (path.steps > _CARELESS))
    spent = failed | (arrived & (~plain | (error == 0)))
    springs = _springs(equations, path, found, lost, spent)

    proposes = path.spring >= 0
    best = select(better & proposes, _proposal(equations, path, z, slope, found), path.best)
    # A matrix that is not definite, or a term that is not finite, is for the steps to look into, from where they were.
    broken = live & ~sound & ~guessing & (path.error > _NEAR)
    # The multipliers' last move is rid of the part of them that balances the objective.
    far = z[: best.z.size] - jnp.where(ran_off & plain & ~equations.problem.is_primal, best.far, 0)
    best = best._replace(
        z=jnp.where(broken, equations.origin.x, best.z),
        far=jnp.where(live & sound, far, best.far),
        evaluations=best.evaluations + live * equations.problem.cost(),
        resumable=jnp.where(live, ~spent | (springs > 0), best.resumable),
    )
    if equations.is_sdp:
        patience = jnp.int32(_LAST_STEPS[equations.model.large]) * (spent & (path.error <= _NEAR) & plain)
        best = best._replace(patience=jnp.where(live, patience, best.patience))
    return path._replace(
        guesses=jnp.where(live & guessing & ~arrived, sound * _guesses_left(path, error, better), path.guesses),
        careful=path.careful | (idle >= _STUCK) | (path.steps >= _CARELESS),
        centring=_needs_centring(equations, path, found, settled),
        best=best,
        error=jnp.where(better, error, path.error),
        mark=jnp.where(live & gains & ~guessing, error, path.mark),
        size=jnp.where(live & ~guessing, size, path.size),
        idle=jnp.where(live, idle, path.idle),
        springs=springs,
        spent=jnp.where(live, spent, path.spent),
        going=live & ~(arrived | ran_off | spent),
    )


def _guesses_left(path: Path, error: Array, better: Array) -> Array:
    """The active-set method seldom lowers the error in every step, so from a warm start each gain renews its credit.

    Polishing has less to win, since the path is near its end. Only a point that is kept as `better` can gain, or the
    credit would never run out.
    """
    gains = better & (jnp.where(path.rough, _GAIN, _GAIN_OF_A_POLISH) * error < path.error)
    left = jnp.maximum(path.guesses - 1, gains * jnp.where(path.rough, jnp.int32(GUESSES), 1))
    return jnp.where(path.rough & (error > _WILD * path.error), 0, left)


def _progress(equations: Equations, path: Path, found: Reading, settled: Array) -> tuple[Array, Array]:
    """Whether the last step gained, and the new count of idle ones."""
    gains = settled & (found.error < 0.9 * path.mark)
    stuck = path.short | (settled & (found.relative_gap < 0.01 * path.aim) & ~found.lagging)
    if equations.is_sdp:
        # Once the matrices are as badly conditioned as they can be, the path only creeps.
        near = settled & (path.error <= _NEAR)
        gains, stuck = gains & (~near | (found.error < path.mark / 2)), stuck | near
    return gains, jnp.where((path.guesses > 0) | gains, 0, path.idle + jnp.where(stuck, _STUCK, 1))


def _springs(equations: Equations, path: Path, found: Reading, lost: Array, spent: Array) -> Array:
    """How many paths with a spring are to follow. This one is `lost` if it has ended far from a solution."""
    escaped, feasible = found.primal > _GROWN * path.margin, found.dual < 2 * _FLOOR * path.margin
    wanted = jnp.int32(lost & (not equations.eliminated)) * (jnp.int32(escaped) + 1)
    springs = jnp.where(path.going & (path.spring == 0), wanted, path.springs)
    return jnp.where(path.going & spent & (path.spring < 0) & ~feasible, 0, springs)


def _needs_centring(equations: Equations, path: Path, found: Reading, settled: Array) -> Array:
    """s and y miss each other's normals by the root of the gap, unless they are centred. An SDP's always are."""
    if not (equations.model.conic or (equations.model.stacks and not equations.is_sdp)):
        return path.centring
    error, gap = found.error, found.relative_gap
    off_centre = (_OFF_CENTRE * gap < error) & (error < _OFF_CENTRE * jnp.sqrt(gap))
    return settled & off_centre & (gap <= path.aim) & (~path.centring | (error < path.error / 2))


def _proposal(equations: Equations, path: Path, z: Array, slope: Map, found: Reading) -> Proposal:
    """The point, with step sizes that suit it."""
    gamma, size = equations.origin.gamma, equations.origin.z.size
    if not equations.system.constant:
        # The curvature may have grown since the metric was chosen.
        own = between(0, size, z.size) * equations.scale
        gamma /= jnp.fmax(1, largest(own * slope(own * noise_like(z))) / _CAUTION)
    # Steps that are short beside the multipliers would magnify their rounding errors.
    balance = found.dual / jnp.maximum(found.primal, _LEAST_SIZE * path.margin)
    most = _MOST_BALANCE_OF_MATRICES if equations.is_sdp else _MOST_BALANCE
    return path.best._replace(z=z[:size], gamma=gamma, balance=jnp.clip(balance, 1, most))
