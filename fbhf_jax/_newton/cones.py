"""What the cones of an interior-point method share, and two of them: bounds on entries, and second-order cones.

A cone holds a slack s = Ez − c and a multiplier y. Linearised, the condition s∘y = t reads y + dy = `pull` − W⁻²·ds,
where W is the scaling of Nesterov and Todd. `nonsymmetric` and `semidefinite` have other cones with the same methods.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.indexing import add_up, take
from fbhf_jax._linalg.vectors import tally


class Pair(NamedTuple):
    """A slack and its multiplier, or their changes."""

    s: Array
    y: Array


class Links(NamedTuple):
    """Where the second result of a cone's `curvature` goes in the Newton matrix.

    A cone may bring unknowns of its own, each with ±1 on the diagonal. One with −1 adds the square of its row to the
    curvature, and one with +1 subtracts it.
    """

    rows: np.ndarray
    columns: np.ndarray
    signs: np.ndarray


class Bounds(NamedTuple):
    """sign·(z − bound) ≥ 0 at some `nodes`. Where there is no such bound, s stays 1 and y stays 0."""

    nodes: slice
    sign: int
    bound: Array
    present: Array
    width: Array  # the distance to the opposite bound
    scale: Array

    @property
    def degree(self) -> Array:
        return jnp.sum(self.present, dtype=self.scale.dtype)

    def slack(self, z: Array) -> Array:
        return jnp.where(self.present, self.sign * (z[self.nodes] - self.bound), 1)

    def embed(self, dz: Array) -> Array:
        return jnp.where(self.present, self.sign * dz[self.nodes], 0)

    def adjoint(self, y: Array, size: int) -> Array:
        return jnp.pad(self.sign * y, (self.nodes.start, size - self.nodes.stop))

    def scaling(self, at: Pair) -> Array:
        return at.y / at.s

    def weigh(self, scaling: Any, ds: Array) -> Array:
        """W⁻²·ds."""
        return scaling * ds

    def pull(self, at: Pair, scaling: Any, target: Array, predicted: Pair) -> Array:
        return jnp.where(self.present, (target - predicted.s * predicted.y) / at.s, 0)

    def curvature(self, scaling: Any, size: int) -> tuple[Array, None]:
        return self.adjoint(self.sign * scaling, size), None

    def speed(self, at: Pair, scaling: Any, change: Pair) -> Array:
        """One over the step at which each entry leaves the cone, or 0."""
        return jnp.where(self.present, jnp.maximum(0, jnp.maximum(-change.s / at.s, -change.y / at.y)), 0)

    def push(self, z: Array, margin: Array) -> Array:
        """z, at least `margin` from the bound in the scaled variables, or else halfway to the opposite one."""
        least = jnp.minimum(margin * self.scale, self.width / 2)
        inside = jnp.where(self.present & (self.slack(z) < least), self.bound + self.sign * least, z[self.nodes])
        return z.at[self.nodes].set(inside)

    def centred(self, s: Array, mu: Array) -> Pair:
        """The slack with the multiplier for which s∘y is mu."""
        return Pair(s, jnp.where(self.present, mu / s, 0))


def dot(a: Array, b: Array) -> Array:
    """The inner products of the columns. XLA is slow at reducing many short ones."""
    return sum(jnp.unstack(a * b), jnp.zeros((), a.dtype)) if len(a) <= 4 else jnp.sum(a * b, axis=0)


def _is_by_rows(nodes: np.ndarray) -> bool:
    return nodes[:, 0].max() - nodes[0, 0] == len(nodes) - 1


def read(z: Array, nodes: np.ndarray) -> Array:
    """z[nodes], in the order of memory, so that it is a slice if the nodes are a run."""
    if _is_by_rows(nodes):
        return take(z, nodes.T.ravel()).reshape(nodes.T.shape).T
    return take(z, nodes.ravel()).reshape(nodes.shape)


def write(values: Array, nodes: np.ndarray, size: int) -> Array:
    """The adjoint of `read`."""
    if _is_by_rows(nodes):
        return add_up(values.T.ravel(), nodes.T.ravel(), size)
    return add_up(values.ravel(), nodes.ravel(), size)


def _length(x: Array) -> Array:
    return jnp.sqrt(dot(x[1:], x[1:]))


def _size(x: Array) -> Array:
    """√(xᵀJx), where J = diag(1, −1, …, −1)."""
    return jnp.sqrt((x[0] - _length(x)) * (x[0] + _length(x)))


def _join(head: Array, rest: Array) -> Array:
    return jnp.concatenate([jnp.broadcast_to(head, rest.shape[1:])[None], rest])


def _reflect(x: Array) -> Array:
    return _join(x[0], -x[1:])


def _rotate(w: Array, x: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0, …, 0) to w. That of Jw is its inverse."""
    along = dot(w[1:], x[1:])
    return _join(w[0] * x[0] + along, x[1:] + (x[0] + along / (1 + w[0])) * w[1:])


class SecondOrder(NamedTuple):
    """A cone for each column of `nodes`. It holds (radius, z − centre), or without a radius sign·(z − centre)."""

    nodes: np.ndarray
    centre: Any
    radius: Array | None
    sign: int
    scale: Array

    @property
    def degree(self) -> int:
        return self.nodes.shape[1]

    @property
    def _apex(self) -> Array:
        height = len(self.nodes) - (self.radius is None)
        return _join(jnp.ones((), self.scale.dtype), jnp.zeros((height, self.degree), self.scale.dtype))

    def _write(self, values: Array, size: int) -> Array:
        return write(values[-len(self.nodes) :], self.nodes, size)

    def links(self, size: int) -> Links:
        signs = np.repeat([-1] if self.radius is not None else [-1, 1], self.degree)
        rows, columns = np.broadcast_arrays(size + np.arange(signs.size).reshape(-1, 1, self.degree), self.nodes)
        return Links(rows.ravel(), columns.ravel(), signs)

    def slack(self, z: Array) -> Array:
        rest = read(z, self.nodes) - self.centre
        return self.sign * rest if self.radius is None else _join(self.radius, rest)

    def embed(self, dz: Array) -> Array:
        return (
            self.sign * read(dz, self.nodes)
            if self.radius is None
            else _join(jnp.zeros((), dz.dtype), read(dz, self.nodes))
        )

    def adjoint(self, y: Array, size: int) -> Array:
        return self._write(self.sign * y, size)

    def scaling(self, at: Pair) -> tuple[Array, Array]:
        """W is η times the rotation to w. Returns Jw and 1/η²."""
        s, y = at.s / _size(at.s), at.y / _size(at.y)
        return (_reflect(s) + y) / jnp.sqrt(2 + 2 * dot(s, y)), _size(at.y) / _size(at.s)

    def weigh(self, scaling: Any, ds: Array) -> Array:
        w, stiffness = scaling
        return stiffness * (2 * dot(w, ds) * w - _reflect(ds))

    def pull(self, at: Pair, scaling: Any, target: Array, predicted: Pair) -> Array:
        w, _ = scaling
        ds, dy, point = _rotate(w, predicted.s), _rotate(_reflect(w), predicted.y), _rotate(w, at.s)
        wanted = _join(target - dot(ds, dy), -ds[0] * dy[1:] - dy[0] * ds[1:])
        head = dot(_reflect(point), wanted) / _size(at.s) ** 2
        return _rotate(w, _join(head, (wanted[1:] - head * point[1:]) / point[0]))

    def curvature(self, scaling: Any, size: int) -> tuple[Array, Array]:
        """EᵀW⁻²E is a diagonal, plus the square of a column for each ball. Returns the diagonal and those columns.

        A cone's W⁻² stretches one ray of the surface and shrinks the opposite one, so it has two columns. The diagonal
        less the second square is positive definite, which keeps the matrix quasi-definite (Domahidi et al., 2013).
        """
        w, stiffness = scaling
        diagonal = self._write(jnp.broadcast_to(stiffness, w.shape), size)
        if self.radius is not None:
            return diagonal, jnp.sqrt(2 * stiffness) * w[1:]
        length = _length(w)
        stretch, direction = w[0] + length, w[1:] / jnp.where(length > 0, length, 1)
        rays = jnp.stack([stretch * _join(1 + 0 * length, direction), _join(1 + 0 * length, -direction)])
        return diagonal, jnp.sqrt(stiffness * length / stretch) * rays

    def speed(self, at: Pair, scaling: Any, change: Pair) -> Array:
        def of(x: Array, dx: Array) -> Array:
            seen = _rotate(_reflect(x) / _size(x), dx) / _size(x)
            return _length(seen) - seen[0]

        return jnp.maximum(0, jnp.maximum(of(at.s, change.s), of(at.y, change.y)))

    def push(self, z: Array, margin: Array) -> Array:
        s = self.slack(z)
        if self.radius is None:
            return z + self.adjoint(self._apex * jnp.maximum(0, _length(s) + margin * self.scale - s[0]), z.size)
        longest = jnp.maximum(self.radius - margin * self.scale, self.radius / 2)
        return z + self.adjoint(s * (longest / jnp.maximum(_length(s), longest) - 1), z.size)

    def centred(self, s: Array, mu: Array) -> Pair:
        return Pair(s, mu * _reflect(s) / _size(s) ** 2)


def over_all(like: Array, sums: list[Array], maxima: list[Array] | None = None) -> tuple[Array, Array]:
    """The sum of all entries in some arrays, and the largest in others, as scalars `like` this one."""
    total = top = jnp.zeros_like(like)
    maxima = maxima or []
    for size in sorted({array.size for array in sums + maxima}):
        added, compared = ([array.ravel() for array in arrays if array.size == size] for arrays in (sums, maxima))
        zeros = jnp.zeros(size, like.dtype)
        part, largest = tally([sum(added, zeros)], [functools.reduce(jnp.maximum, compared, zeros)])
        total, top = total + part, jnp.maximum(top, largest)
    return total, top
