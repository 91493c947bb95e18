"""Finite differences."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._struct import PyTree, static
from fbhf_jax._xla import recent
from fbhf_jax.linear._form import Form, ShapeError, one_array
from fbhf_jax.linear._operator import Operator


class Gradient(Operator):
    """Forward differences: (Dx)[i, k] = x[i + eₖ] − x[i], and 0 where i + eₖ is past the border.

    Here i is an index of x and eₖ a step along the k-th of `axes`. The result has the shape `(*x.shape, len(axes))`,
    so `prox.GroupL2()` of it is the isotropic total variation, and `prox.L1()` the anisotropic one. The adjoint is
    minus the divergence, and ‖D‖² < 4 · len(axes).

    Args:
        axes: The axis or axes to take differences along. By default, all.
    """

    def __init__(self, axes: int | Sequence[int] | None = None) -> None:
        try:
            chosen = None if axes is None else tuple(map(operator.index, np.atleast_1d(axes)))
        except TypeError:
            raise TypeError(
                "`axes` must be an integer or a sequence of integers. `Gradient()` needs no shape or example input."
            ) from None
        self._set(_form=Differences(chosen))


class Differences(Form):
    """The map of `Gradient`."""

    axes: tuple[int, ...] | None = static()

    @recent.Program
    def apply(self, x: PyTree) -> jax.Array:
        axes = self._axes_of(one_array(x, "`Gradient`").shape)
        return jnp.stack([_difference(x, axis) for axis in axes], axis=-1)

    @recent.Program
    def adjoint(self, y: PyTree) -> jax.Array:
        shape = one_array(y, "The adjoint of `Gradient`").shape[:-1]
        count = len(self._axes_of(shape))
        if y.shape[-1] != count:
            raise ShapeError(f"The adjoint of `Gradient` takes an array of shape {(*shape, count)}, not {y.shape}.")
        return functools.reduce(operator.add, [_pulled_back(y[..., k], a) for k, a in enumerate(self._axes_of(shape))])

    def _axes_of(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        rank = len(shape)
        axes = tuple(range(rank)) if self.axes is None else self.axes
        if not axes or len({axis % rank for axis in axes if -rank <= axis < rank}) < len(axes):
            raise ShapeError(
                f"`Gradient` needs one or more distinct axes of an array of shape {shape}, but `axes` is {self.axes}."
            )
        return axes


def _padded(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    widths = [(0, 0)] * x.ndim
    widths[axis] = before, after
    return jnp.pad(x, widths)


def _difference(x: jax.Array, axis: int) -> jax.Array:
    return _padded(jnp.diff(x, axis=axis), axis, 0, min(1, x.shape[axis]))


def _pulled_back(y: jax.Array, axis: int) -> jax.Array:
    """XLA would store one padded array that is read twice."""
    if not y.size:
        return y
    inner = jax.lax.slice_in_dim(y, 0, -1, axis=axis % y.ndim)
    return _padded(inner, axis, 1, 0) - _padded(inner, axis, 0, 1)
