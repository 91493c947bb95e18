"""A problem in the form that an interior-point method needs: a smooth saddle function on a product of cones.

The unknowns, or nodes, are z = (x, u, v) and then those that the blocks add. The function is minimised over the nodes
of side +1 and maximised over those of side −1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg.hessians import Summand
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._newton.cones import Bounds, SecondOrder
from fbhf_jax._newton.nonsymmetric import Exponential, Nonsymmetric, Power
from fbhf_jax._newton.semidefinite import Semidefinite
from fbhf_jax._struct import PyTree

Curved = SecondOrder | Nonsymmetric | Semidefinite
Cone = Bounds | Curved


class Place(NamedTuple):
    """A run of nodes of one side. A block's argument is their value less `shift`."""

    start: int
    layout: Layout
    side: int
    shift: Any
    value: Array  # at the start
    slope: Array  # an estimate of the block's subgradient there
    scale: Array  # the root of each node's step

    @property
    def nodes(self) -> slice:
        return slice(self.start, self.start + self.layout.size)

    def flat(self, parameter: PyTree) -> Array:
        """A parameter that broadcasts to the argument, as a scalar or a vector."""
        if jax.tree_util.all_leaves([parameter]) and not np.ndim(parameter):
            return jnp.asarray(parameter, self.layout.dtype)
        spread = jax.tree.map(lambda leaf, branch: jax.tree.map(lambda _: leaf, branch), parameter, self.layout.like)
        return self.layout.flatten(spread)

    def shifted(self, shift: Array) -> "Place":
        return self._replace(shift=self.shift + shift)

    def parts(self, likes: list[PyTree]) -> list["Place"]:
        places, start = [], 0
        for like in likes:
            layout = Layout.of(like, self.layout.dtype)
            vectors = (jnp.broadcast_to(vector, self.layout.size)[start : start + layout.size] for vector in self[3:])
            places.append(Place(self.start + start, layout, self.side, *vectors))
            start += layout.size
        return places


@dataclasses.dataclass
class Model:
    """What the blocks have added to a problem. They build it with the methods that take a `Place`."""

    places: list[Place] = dataclasses.field(default_factory=list)
    summands: list[Summand] = dataclasses.field(default_factory=list)
    bounds: dict[int, list[tuple[slice, Array]]] = dataclasses.field(default_factory=lambda: {1: [], -1: []})
    curved: list[tuple[Curved, int]] = dataclasses.field(default_factory=list)  # each with its side
    copies: list[tuple[Place, Place, Any]] = dataclasses.field(
        default_factory=list
    )  # of multipliers, and their weights
    entrywise: bool = True  # whether each entry of a multiplier is tied to nothing but the variable and its own copies

    @property
    def size(self) -> int:
        return self.places[-1].nodes.stop if self.places else 0

    @property
    def sides(self) -> np.ndarray:
        return np.concatenate([np.full(place.layout.size, place.side, np.int8) for place in self.places])

    @property
    def start(self) -> Array:
        return jnp.concatenate([place.value for place in self.places])

    @property
    def scale(self) -> Array:
        return jnp.concatenate([place.scale for place in self.places])

    @property
    def conic(self) -> bool:
        """Whether there is a second-order, exponential or power cone."""
        others = (cone for cone, _ in self.curved if not isinstance(cone, Semidefinite))
        return any(not isinstance(cone, SecondOrder) or cone.radius is None for cone in others)

    @property
    def stacks(self) -> list[Semidefinite]:
        return [cone for cone, _ in self.curved if isinstance(cone, Semidefinite)]

    @property
    def large(self) -> bool:
        """Whether a projection on some semidefinite cone is costly."""
        return any(cone.large for cone in self.stacks)

    def _is_variable(self, at: Place) -> bool:
        return at.nodes.stop <= self.places[0].nodes.stop

    def add_nodes(self, like: PyTree, side: int, value: Any, slope: Any, scale: Array) -> Place:
        layout = Layout.of(like, scale.dtype)
        vectors = (jnp.broadcast_to(jnp.asarray(vector, scale.dtype), layout.size) for vector in (value, slope, scale))
        self.places.append(Place(self.size, layout, side, 0.0, *vectors))
        return self.places[-1]

    def add_cost(
        self, at: Place, function: Callable[[Array], Array], linear: bool = False, separable: bool = True
    ) -> None:
        """Add the sum of a convex function's entries to the cost of the place's side."""
        self.entrywise &= separable or self._is_variable(at)
        self.summands.append(Summand(lambda w: at.side * jnp.ravel(function(w - at.shift)), at.nodes, None, linear))

    def link(self, at: Place, function: Callable[[Array], Array], other: Place) -> None:
        """Add ⟨other, function⟩ to the cost of the place's side, for an affine function and nodes of the other side."""
        self.summands.append(
            Summand(lambda w: at.side * jnp.ravel(function(w - at.shift)), at.nodes, other.nodes, True)
        )

    def conjugate_nodes(self, at: Place, weight: Any = 1.0) -> Place:
        """New nodes b, and the cost weight·⟨b, argument⟩. A function of b acts on the argument as its conjugate."""
        other = self.add_nodes(at.layout.like, -at.side, at.slope, at.value - at.shift, 1 / at.scale)
        self.link(at, lambda w: weight * w, other)
        if at.side < 0:
            self.copies.append((at, other, weight))
        self.entrywise &= at.side < 0 or self._is_variable(at)
        return other

    def constrain(self, at: Place, function: Callable[[Array], Array], norms: Array, inequality: bool = False) -> None:
        """Require that an affine function be 0, or at most 0. `norms` are those of its rows in the scaled nodes."""
        norms = jnp.where(norms > 0, norms, 1).ravel()
        multipliers = self.add_nodes(norms, -at.side, 0.0, 0.0, 1 / norms)
        self.link(at, function, multipliers)
        self.entrywise &= self._is_variable(at)
        if inequality:
            self.bound(multipliers, lower=0.0)

    def bound(self, at: Place, lower: Any = None, upper: Any = None) -> None:
        for sign, bound in ((1, lower), (-1, upper)):
            if bound is not None and at.layout.size:
                self.bounds[sign].append((at.nodes, jnp.asarray(bound + at.shift, at.layout.dtype)))

    def add_cones(self, at: Place, groups: np.ndarray, radius: Array | None, sign: int = 1) -> None:
        """Put each column of `groups`, which counts within the place, in a ball or a second-order cone."""
        if not groups.size:
            return
        centre = jnp.broadcast_to(at.shift, at.layout.size)[groups]
        if radius is not None:
            radius = jnp.broadcast_to(radius, groups.shape[1:])
            # A ball without an interior is a point.
            reach = jnp.full_like(at.value, jnp.inf).at[groups].set(jnp.where(radius > 0, jnp.inf, 0))
            self.bound(at, -reach, reach)
            radius = jnp.where(radius > 0, radius, at.scale[groups[0]])
        self.curved.append((SecondOrder(at.start + groups, centre, radius, sign, at.scale[groups[0]]), at.side))

    def add_triples(self, at: Place, groups: np.ndarray, barrier: Exponential | Power, polar: bool) -> None:
        """Put each column of `groups` in the barrier's cone, or in its polar."""
        centre = jnp.broadcast_to(at.shift, at.layout.size)[groups]
        self.curved.append((Nonsymmetric(at.start + groups, centre, at.scale[groups[0]], barrier, polar), at.side))

    def add_semidefinite(self, at: Place, polar: bool) -> None:
        """Put each matrix of the place in the cone of positive semidefinite ones, or in its polar."""
        [(*_, order)] = at.layout.shapes
        centre, scale = (jnp.broadcast_to(v, at.layout.size).reshape(-1, order, order) for v in (at.shift, at.scale))
        self.curved.append((Semidefinite(at.nodes, centre, scale[:, :1, :1], polar), at.side))

    def eliminate(self, starts: set[int]) -> None:
        """Mark the stacks with these first nodes."""
        for k, (cone, side) in enumerate(self.curved):
            if isinstance(cone, Semidefinite):
                self.curved[k] = cone._replace(eliminated=cone.nodes.start in starts), side

    def symmetrised(self, vector: Array) -> Array:
        """The vector without the parts along which a matrix would cease to be symmetric, where it must be."""
        for cone in self.stacks:
            vector = cone.symmetrised(vector)
        return vector

    def box(self) -> tuple[Array, Array]:
        ends = []
        for sign, tighter in ((1, jnp.maximum), (-1, jnp.minimum)):
            ends.append(jnp.full(self.size, -sign * jnp.inf, self.places[0].layout.dtype))
            for nodes, bound in self.bounds[sign]:
                ends[-1] = ends[-1].at[nodes].set(tighter(ends[-1][nodes], bound))
        return ends[0], ends[1]

    def cones(self) -> list[Cone]:
        lower, upper = self.box()
        cones: list[Cone] = []
        for sign, bound in ((1, lower), (-1, upper)):
            if runs := [nodes for nodes, _ in self.bounds[sign]]:
                nodes = slice(min(run.start for run in runs), max(run.stop for run in runs))
                present = (jnp.isfinite(bound) & (lower < upper))[nodes]
                finite = jnp.where(present, bound[nodes], 0)
                cones.append(Bounds(nodes, sign, finite, present, (upper - lower)[nodes], self.scale[nodes]))
        return cones + [cone for cone, _ in self.curved]

    def gradient(self, z: Array) -> Array:
        """What the blocks add to B."""
        return self.sides * jax.grad(lambda z: sum((summand(z) for summand in self.summands), 0 * z[0]))(z)
