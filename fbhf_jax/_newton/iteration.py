"""One iteration of the interior-point method: measure the point, and step on unless the driver should see it.

z stays inside the cones, so the user's functions are only used within their domain. From a warm start the method first
guesses which bounds hold, and takes Newton's steps with those nodes fixed: the primal-dual active-set method
(Hintermüller, Ito and Kunisch, 2002). If that does not end the solve, the path begins. The same steps polish a small
quadratic program near the path's end, which goes on if they fail.
"""

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._newton import embedding
from fbhf_jax._newton.embedding import Aim
from fbhf_jax._newton.equations import Equations, Map
from fbhf_jax._newton.path import POLISHES, Path, Reading, read, record
from fbhf_jax._xla.control import in_any_member, select

_SHORT = 1e-2  # a step
# The error below which τ stops falling on a nonlinear problem. A step with a small τ overshoots in curved terms.
_HOMOGENEOUS = 0.3
_POLISH = 5e-3  # the error from which the next point shows which bounds hold


def iterate(equations: Equations, path: Path) -> Path:
    guessing = path.guesses > 0
    z = jnp.where(guessing, jnp.clip(path.guess, *equations.box), path.at.z)
    F, slope = equations.linearised(z)
    found = read(equations, path, z, F)
    path = record(equations, path, z, slope, found)
    # Once the guesses have failed, the path's own point has yet to be measured.
    moves = path.going & (guessing == (path.guesses > 0))
    return jax.lax.cond(in_any_member(moves), lambda: _step(equations, path, z, F, slope, found, moves), lambda: path)


def _step(equations: Equations, path: Path, z: Array, F: Array, slope: Map, found: Reading, moves: Array) -> Path:
    at, guessing, (lower, upper) = path.at, path.guesses > 0, equations.box
    scalings, free = equations.scalings(at.pairs), equations.free
    if not equations.model.curved:
        held = (path.guess != z) | ((z == lower) & (F >= 0)) | ((z == upper) & (F <= 0))
        scalings, free = [~guessing * W for W in scalings], free & ~(guessing & held)
    # The side that grows must be free to go far.
    relief = jnp.minimum(1, jnp.where(equations.model.sides > 0, found.dual / found.primal, found.primal / found.dual))
    newton = equations.newton(z, slope, scalings, free, relief)
    mu, falls = ~guessing * found.gap / (equations.degree + 1), equations.system.constant | (path.error > _HOMOGENEOUS)
    aim = Aim(guessing | path.centring, mu, falls, (path.careful | (guessing & path.rough)) & moves)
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
    path = path._replace(best=best, guess=jnp.where(moves, z + way.d, path.guess))
    # Large sparse problems and nonlinear ones need more guesses than the path has steps left.
    return _polishing(equations, path, along) if equations.system.constant and equations.system.dense else path


def _polishing(equations: Equations, path: Path, along: Array) -> Path:
    """Once near the path's end, guess that each bound holds whose multiplier exceeds its slack."""
    polishes = along & path.rough & (path.error <= _POLISH) & (path.spring == 0)
    guess = path.at.z - equations.scale**2 * equations.adjoint([pair.y for pair in path.at.pairs])
    return select(polishes, path._replace(guess=guess, guesses=jnp.int32(POLISHES), rough=jnp.bool_(False)), path)
