"""The arguments of a batched call, divided into what is mapped and what is shared."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._staging import Staged, trace
from fbhf_jax._struct import PyTree


class Members:
    """`mapped` holds the arrays that differ between the members, with the batch axis first."""

    def __init__(self, fn: Callable[..., Any], in_axes: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        self._fn = fn
        self._leaves, self._structure = jax.tree.flatten((args, kwargs))
        axes: list[int | None] = []
        jax.tree.map(
            lambda axis, part: axes.extend([axis] * len(jax.tree.leaves(part))),
            (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0),
            (args, kwargs),
            is_leaf=lambda axis: axis is None,
        )
        self._places = [i for i, axis in enumerate(axes) if axis is not None]
        self.mapped = [_to_front(leaf, axis) for leaf, axis in zip(self._leaves, axes, strict=True) if axis is not None]
        self.count = len(self.mapped[0])

    def stage(self) -> Staged:
        """The function of one member's entries of `mapped`. It has captured all that is shared."""
        # Shared numbers are data, so that new ones do not recompile, unless the function needs their values.
        numbers = [i for i, leaf in enumerate(self._leaves) if _is_number(leaf) and i not in self._places]
        if numbers:
            try:
                return self._stage(numbers)
            except (TypeError, IndexError, ValueError):
                pass
        return self._stage([])

    def _stage(self, numbers: list[int]) -> Staged:
        def call(shared: list[Any], own: list[Any]) -> PyTree:
            given = dict(zip(numbers + self._places, shared + own, strict=True))
            args, kwargs = self._structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(self._leaves)])
            return self._fn(*args, **kwargs)

        shared = [self._leaves[i] for i in numbers]
        like = [_like(leaf, 0) for leaf in shared], [_like(leaf, 1) for leaf in self.mapped]
        return trace(call, *like, origin=self._fn).partial(shared)


def _to_front(leaf: Any, axis: int) -> Any:
    if isinstance(leaf, jax.Array):
        return jnp.moveaxis(leaf, axis, 0) if axis else leaf
    return np.moveaxis(np.asarray(leaf), axis, 0)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float | np.floating) or (isinstance(leaf, jax.Array | np.ndarray) and leaf.ndim == 0)


def _like(leaf: Any, dropped: int) -> jax.ShapeDtypeStruct:
    """The leaf's type without its first axes. A weak type stays weak, as under `vmap`."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape[dropped:], kind.dtype, weak_type=kind.weak_type)
