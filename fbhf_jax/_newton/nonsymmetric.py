"""Exponential and power cones, with the primal-dual scaling and the third-order corrector of Dahl and Andersen (2022).

With the barrier f, a pair has the shadows ỹ = −∇f(s) and s̃ = −∇f*(y), and lies on the path if y = μỹ. The scaling W⁻²
is the BFGS update of μ∇²f(s) that takes s to y and s̃ to ỹ. Near the boundary ∇²f is too badly conditioned to be
formed, so the work is done in a frame in which it is the identity. Each column of an array belongs to one cone.

A distance to the boundary is never written as a product less a number. A compiler may fuse those two operations in one
use and not in the next, and near the boundary the two results would disagree by enough to turn the frame.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fbhf_jax._linalg.vectors import epsilon
from fbhf_jax._newton.cones import Links, Pair, dot, read, write

_NEWTON_STEPS = 5  # for a shadow, whose equation is concave with a slope between 1 and 2
# The way to the boundary is sought over so many powers of e, and found to within 6%.
_SPAN, _BISECTIONS = 32.0, 9
_SLOWEST, _FINEST = 0.99, 1e-3  # a step beyond 1 is never taken, so speeds are told apart from here on, and this finely


def _concave_root(function: Callable[[Array], Array], value: Array) -> Array:
    def newton(_: int, t: Array) -> Array:
        found, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        return t + (value - found) / slope

    return lax.fori_loop(0, _NEWTON_STEPS, newton, value / 2)


class Exponential(NamedTuple):
    """f = −ln(y·ln(z/y) − x) − ln y − ln z."""

    @property
    def centre(self) -> list:
        """The point that is its own shadow."""
        return [-0.8278383990656786, 0.8051020015847954, 1.290927709856958]

    def contains(self, s: Array) -> Array:
        x, y, z = s
        return (y > 0) & (y * jnp.log(z / y) > x)

    def from_dual(self, dual: Array) -> Array:
        """A symmetric matrix that takes the dual cone to the cone."""
        u, v, w = dual
        return jnp.stack([u - v, -u, w])

    def to_dual(self, s: Array) -> Array:
        x, y, z = s
        return jnp.stack([-y, -x - y, z])

    def root(self, s: Array, ds: Array) -> Array:
        """A·ds, where AᵀA = ∇²f(s)."""
        (x, y, z), (dx, dy, dz) = s, ds
        logarithm, b, c = jnp.log(z / y), dy / y, dz / z
        room = y * (logarithm - x / y)
        return jnp.stack([(logarithm * dy + y * (c - b) - dx) / room, jnp.sqrt(y / room) * (b - c), b, c])

    def shadow(self, dual: Array) -> Array:
        u, v, w = dual
        t = _concave_root(lambda t: t + jnp.log1p(t), 1 - v / u + jnp.log(-w / u))
        y, z = -1 / (u * t), (1 + 1 / t) / w
        return jnp.stack([y * jnp.log(z / y) + 1 / u, y, z])


class Power(NamedTuple):
    """f = −ln(m² − z²) − (1 − α)·ln x − α·ln y, where m = x^α·y^(1−α) (Chares, 2009)."""

    alpha: Array

    @property
    def centre(self) -> list:
        return [jnp.sqrt(1 + self.alpha), jnp.sqrt(2 - self.alpha), 0.0]

    def _mean(self, x: Array, y: Array) -> Array:
        return y * jnp.exp(self.alpha * jnp.log(x / y))

    def contains(self, s: Array) -> Array:
        x, y, z = s
        return (y > 0) & (self._mean(x, y) > jnp.abs(z))

    def from_dual(self, dual: Array) -> Array:
        u, v, w = dual
        return jnp.stack([u / self.alpha, v / (1 - self.alpha), w])

    def to_dual(self, s: Array) -> Array:
        x, y, z = s
        return jnp.stack([x * self.alpha, y * (1 - self.alpha), z])

    def root(self, s: Array, ds: Array) -> Array:
        (x, y, z), (dx, dy, dz), alpha = s, ds, self.alpha
        m, b, c = self._mean(x, y), dx / x, dy / y
        growth, below, above = alpha * b + (1 - alpha) * c, 1 - z / m, 1 + z / m
        bend = jnp.sqrt(alpha * (1 - alpha) * (1 / below + 1 / above))
        sides = [(growth - dz / m) / below, (growth + dz / m) / above]
        return jnp.stack([*sides, bend * (b - c), jnp.sqrt(1 - alpha) * b, jnp.sqrt(alpha) * c])

    def shadow(self, dual: Array) -> Array:
        """The unknown is t = ln(m²/z²) at the shadow."""
        (u, v, w), weights = dual, (self.alpha, 1 - self.alpha)

        def depth(t: Array) -> Array:
            return sum((2 * a * jnp.log1p(jnp.expm1(t) * (1 + a) / (2 * a)) for a in weights), -t)

        ratio = self._mean(u / weights[0], v / weights[1]) / jnp.abs(w)
        k = -1 / jnp.expm1(-_concave_root(depth, 2 * jnp.log(jnp.minimum(ratio, epsilon(w) ** -0.5))))
        x, y = ((2 * a * k + 1 - a) / entry for a, entry in zip(weights, (u, v), strict=True))
        m = self._mean(x, y)
        return jnp.stack([x, y, -w * m * m / (2 * k)])


def _products(rows: Sequence[Array], x: Array) -> Array:
    """Inner products whose terms cancel. As a reduction they are computed once, and are the same in every use."""
    return jnp.sum(jnp.stack(list(rows)) * x[None], axis=1)


class _Frame(NamedTuple):
    """The rows of an upper triangular R with RᵀR = ∇²f(s)."""

    first: Array
    second: Array
    third: Array

    @classmethod
    def at(cls, barrier: Exponential | Power, s: Array) -> "_Frame":
        """By the modified Gram-Schmidt method."""
        columns = [barrier.root(s, jnp.asarray(unit[:, None], s.dtype)) for unit in np.eye(3)]
        rows = []
        for k in range(3):
            length = jnp.sqrt(dot(columns[k], columns[k]))
            row, direction = [jnp.zeros_like(length)] * k + [length], columns[k] / length
            for later in range(k + 1, 3):
                row.append(dot(direction, columns[later]))
                columns[later] -= row[-1] * direction
            rows.append(jnp.stack(row))
        return cls(*rows)

    def primal_in(self, s: Array) -> Array:
        return _products(self, s)

    def primal_out(self, s: Array) -> Array:
        z = s[2] / self.third[2]
        y = (s[1] - self.second[2] * z) / self.second[1]
        return jnp.stack([(s[0] - self.first[1] * y - self.first[2] * z) / self.first[0], y, z])

    def dual_in(self, dual: Array) -> Array:
        u = dual[0] / self.first[0]
        v = (dual[1] - self.first[1] * u) / self.second[1]
        return jnp.stack([u, v, (dual[2] - self.first[2] * u - self.second[2] * v) / self.third[2]])

    def dual_out(self, dual: Array) -> Array:
        return dual[0] * self.first + dual[1] * self.second + dual[2] * self.third


class _Scaling(NamedTuple):
    frame: _Frame
    shadow: Array  # ỹ
    columns: list[Array]  # W⁻² is the sum of their squares


def _cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2] for k in range(3)])


class Nonsymmetric(NamedTuple):
    """A cone for each column of `nodes`. It holds z − centre, or its polar does."""

    nodes: np.ndarray
    centre: Array
    scale: Array
    barrier: Exponential | Power
    polar: bool

    @property
    def degree(self) -> int:
        return self.nodes.size

    @property
    def _inward(self) -> Array:
        return jnp.stack([jnp.full_like(self.scale, entry) for entry in self.barrier.centre])

    def _turn(self, x: Array) -> Array:
        return -self.barrier.from_dual(x) if self.polar else x

    def links(self, size: int) -> Links:
        return Links(self.nodes[[1, 2, 2]].ravel(), self.nodes[[0, 0, 1]].ravel(), np.zeros(0, int))

    def slack(self, z: Array) -> Array:
        return self._turn(read(z, self.nodes) - self.centre)

    def embed(self, dz: Array) -> Array:
        return self._turn(read(dz, self.nodes))

    def adjoint(self, y: Array, size: int) -> Array:
        return write(self._turn(y), self.nodes, size)

    def scaling(self, at: Pair) -> _Scaling:
        frame, mu = _Frame.at(self.barrier, at.s), dot(at.s, at.y) / 3
        # In the frame, ỹ = s. Both differences vanish on the path, where any direction across s will do for them.
        s = frame.primal_in(at.s)
        ds, dy = s - mu * frame.primal_in(self.barrier.shadow(at.y)), frame.dual_in(at.y) / mu - s
        across = jnp.where(jnp.abs(s[2]) < 1, jnp.stack([s[1], -s[0], 0 * mu]), jnp.stack([0 * mu, s[2], -s[1]]))
        ds, dy = (jnp.where(dot(ds, dy) > epsilon(s) ** 0.4, change, across) for change in (ds, dy))
        normal = _cross(s, ds)
        rest = dy * jnp.sqrt(mu / dot(ds, dy)), normal * jnp.sqrt(mu / dot(normal, normal))
        return _Scaling(frame, frame.dual_out(s), [at.y / jnp.sqrt(3 * mu), *map(frame.dual_out, rest)])

    def weigh(self, scaling: _Scaling, ds: Array) -> Array:
        return dot(_products(scaling.columns, ds)[:, None], jnp.stack(scaling.columns))

    def pull(self, at: Pair, scaling: _Scaling, target: Array, predicted: Pair) -> Array:
        """target·ỹ + ∇³f(s)[ds, ∇²f(s)⁻¹dy] / 2."""
        other = scaling.frame.primal_out(scaling.frame.dual_in(predicted.y))
        third = jax.grad(lambda s: jnp.sum(self.barrier.root(s, predicted.s) * self.barrier.root(s, other)))(at.s)
        return target * scaling.shadow + third / 2

    def curvature(self, scaling: _Scaling, size: int) -> tuple[Array, Array]:
        rows = jnp.stack([self._turn(column) for column in scaling.columns], 1)
        diagonal, below = [dot(row, row) for row in rows], [dot(rows[i], rows[j]) for i, j in ((1, 0), (2, 0), (2, 1))]
        return write(jnp.stack(diagonal), self.nodes, size), jnp.stack(below)

    def _least(self, inner: Pair, other: Pair, base: float, finest: Array | float) -> Array:
        """For s and for y, a little more than the least t > base + finest that puts t·inner + other in the cone."""
        along, offset = (jnp.stack([pair.s, self.barrier.from_dual(pair.y)], 1) for pair in (inner, other))

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, factor = bracket
            inside = self.barrier.contains((base + upper * factor) * along + offset)
            return jnp.where(inside, upper * factor, upper), jnp.sqrt(factor)

        start = jnp.full_like(along[0], np.exp(_SPAN)) * finest, jnp.asarray(np.exp(-_SPAN / 2), along.dtype)
        return base + lax.fori_loop(0, _BISECTIONS, bisect, start)[0]

    def speed(self, at: Pair, scaling: Any, change: Pair) -> Array:
        return jnp.maximum(*self._least(at, change, _SLOWEST, _FINEST))

    def _outside(self, at: Pair) -> Pair:
        """The multiples of the central point that take s and y into their cones. That is at most twice their size."""
        sizes = jnp.sqrt(jnp.stack([dot(x, x) for x in at]))
        return Pair(*self._least(Pair(self._inward, self._inward), at, 0.0, 2 * sizes * float(np.exp(-_SPAN))))

    def push(self, z: Array, margin: Array) -> Array:
        s = self.slack(z) - margin * self.scale * self._inward
        move = self._outside(Pair(s, s)).s * self._inward
        return z + write(-self.barrier.to_dual(move) if self.polar else move, self.nodes, z.size)

    def centred(self, s: Array, mu: Array) -> Pair:
        frame = _Frame.at(self.barrier, s)
        return Pair(s, mu * frame.dual_out(frame.primal_in(s)))
