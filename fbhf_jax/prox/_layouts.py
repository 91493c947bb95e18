"""The ways in which a function sees its variable: by entries, by groups along an axis, as a vector, or as a matrix."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._complex import is_complex
from fbhf_jax._struct import PyTree, static
from fbhf_jax.prox._formula import Formula
from fbhf_jax.prox._numerics import epsilon, ravel, unravel
from fbhf_jax.prox._parameters import dtype_of, fit, match, tree_parameters


class Leafwise(Formula):
    """Each leaf is a piece."""

    def _members(self, x: PyTree) -> list[Formula]:
        parameters = {field: jax.tree.leaves(value) for field, value in tree_parameters(self, x).items()}
        return [
            self._replace(**{field: leaves[index] for field, leaves in parameters.items()})
            for index in range(len(jax.tree.leaves(x)))
        ]

    def _cut(self, x: PyTree) -> list[Any]:
        return jax.tree.leaves(x)

    def _join(self, pieces: list[Any], like: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(like), pieces)


class Entrywise(Leafwise):
    """A sum over entries. Projections on intervals are exact, so the test of a real domain is too."""

    separable = True

    def _near(self, x: Array, projection: Array, slack: Array) -> Array:
        if is_complex(x):
            slack = slack + 4 * epsilon(x) * jnp.abs(x)
        return (x == projection) | (jnp.abs(x - projection) <= slack)


class Grouped(Leafwise):
    """A sum over the slices along `axis`, or one term if that is None. Parameters have an entry for each slice.

    Formulas see the slices along the last axis, and parameters with a last axis of length 1.
    """

    # Inside a solve each group has its own step, which is repeated along the axis.
    _step_by_group: bool = static(default=False, init=False, repr=False)

    if TYPE_CHECKING:

        @property
        def axis(self) -> Any: ...

    def __post_init__(self) -> None:
        if self.axis is not None:
            if not hasattr(self.axis, "__index__"):
                raise TypeError(f"`axis` of {self._label} must be one integer, not {self.axis!r}.")
            self._set(axis=operator.index(self.axis))
        super().__post_init__()

    def _fit(self, like: PyTree, name: str) -> Self:
        for leaf in jax.tree.leaves(like):
            if self.axis is not None and not -leaf.ndim <= self.axis < leaf.ndim:
                raise ValueError(
                    f"In {name}, `axis` is {self.axis}, but the variable has shape {leaf.shape}. "
                    "Choose one of its axes, or None for the whole variable."
                )
        return super()._fit(like, name)

    def _bind(self, like: PyTree, name: str) -> Formula:
        return super()._bind(like, name)._replace(_step_by_group=self.axis is not None)

    def _pool(self, steps: PyTree, reduce: Callable[[list[Any]], Any]) -> PyTree:
        def by_group(leaf: Array) -> Array:
            pooled = jnp.apply_along_axis(lambda group: reduce([group])[None], self.axis, leaf)
            return jnp.broadcast_to(pooled, leaf.shape)

        return jax.tree.map(by_group, steps) if self._step_by_group else super()._pool(steps, reduce)

    def _steps(self, step: PyTree, x: PyTree) -> list[Any]:
        if not self._step_by_group:
            return super()._steps(step, x)
        steps = jax.tree.map(lambda step, leaf: jnp.broadcast_to(step, leaf.shape), match(step, x), x)
        return [piece[..., :1] for piece in self._cut(steps)]

    def _fit_tree(self, value: PyTree, like: PyTree, what: str) -> PyTree:
        def groups(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(tuple(np.delete(leaf.shape, self.axis).tolist()), leaf.dtype)

        if self.axis is None:
            return fit(value, jax.ShapeDtypeStruct((), dtype_of(like)), what, "the single group")
        return fit(value, jax.tree.map(groups, like), what, "the groups (the variable without `axis`)")

    def _members(self, x: PyTree) -> list[Formula]:
        members = [self] if self.axis is None else super()._members(x)
        return [jax.tree.map(lambda parameter: jnp.expand_dims(parameter, -1), fn) for fn in members]

    def _cut(self, x: PyTree) -> list[Any]:
        return [ravel(x)] if self.axis is None else [jnp.moveaxis(leaf, self.axis, -1) for leaf in jax.tree.leaves(x)]

    def _join(self, pieces: list[Any], like: PyTree) -> PyTree:
        if self.axis is None:
            return unravel(pieces[0], like)
        return super()._join([jnp.moveaxis(piece, -1, self.axis) for piece in pieces], like)


class Vector(Formula):
    """The whole variable is one vector: its leaves in JAX's order, each flattened by rows."""

    def _members(self, x: PyTree) -> list[Formula]:
        def flatten(value: PyTree) -> Array:
            return ravel(jax.tree.map(lambda leaf, entry: jnp.broadcast_to(leaf, entry.shape), value, x))

        flat = {field: flatten(value) for field, value in tree_parameters(self, x).items()}
        return [jax.tree.map(jnp.asarray, self._replace(**flat))]

    def _cut(self, x: PyTree) -> list[Any]:
        return [ravel(x)]

    def _join(self, pieces: list[Any], like: PyTree) -> PyTree:
        return unravel(pieces[0], like)


class Matrix(Leafwise):
    """The variable is one matrix, or if the function `_takes_stacks`, an array whose last two axes hold matrices."""

    _square: ClassVar[bool] = False
    _takes_stacks: ClassVar[bool] = False
    _takes_complex = True
    _needs_entries = True

    def _fit(self, like: PyTree, name: str) -> Self:
        shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
        sides: tuple[int, ...] = () if len(shapes) != 1 else shapes[0][-2:] if self._takes_stacks else shapes[0]
        if len(sides) != 2 or (self._square and sides[0] != sides[1]):
            wanted = f"one {'square ' * self._square}matrix{' or a stack of them' * self._takes_stacks}"
            raise ValueError(
                f"In {name}, the variable must be {wanted}, but has shape {', '.join(map(str, shapes))}. "
                "Reshape it, or give each part its function with `Separable`."
            )
        return super()._fit(like, name)
