"""Numbers as people have them, turned into real floating-point arrays."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from fbhf_jax._struct import PyTree


def is_traced(tree: PyTree) -> bool:
    """Whether any value in the tree is unknown until a JAX transformation runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_number_list(value: Any) -> bool:
    """Whether the value is a list of scalars, or of such lists, which spells one array and not a pytree."""
    return isinstance(value, list) and bool(value) and all(_is_scalar(item) or is_number_list(item) for item in value)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex | np.number | np.bool_)


def as_array(value: Any, name: str) -> Any:
    """One real floating-point array.

    Python scalars stay Python floats, which adopt the precision of whatever they meet. Other concrete input that is
    not a JAX array becomes a NumPy array, so that its values can be checked even under `jit`.
    """
    if type(value) in (int, float, bool):
        return float(value)
    if isinstance(value, list | tuple) and is_traced(value):
        value = jax.numpy.asarray(value)
    if not isinstance(value, jax.Array):
        try:
            array = np.asarray(value)
            if array.dtype == object and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a number or a rectangular array of numbers: {error}") from None
        value = array
    if np.issubdtype(value.dtype, np.complexfloating):
        raise TypeError(f"`{name}` is complex, and only real numbers are supported. Stack real and imaginary parts.")
    if jax.numpy.issubdtype(value.dtype, np.floating):
        return value
    if value.dtype.kind not in "biu":
        raise TypeError(f"`{name}` must hold numbers, not {value.dtype} values. Pass an array of floats.")
    return value.astype(float)


def as_tree(value: Any, name: str) -> PyTree:
    """A pytree of real floating-point arrays. A list of numbers is one array."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), value, is_leaf=is_number_list)


def require(holds: Callable[..., Any], *values: Any, otherwise: str) -> None:
    """Raise `ValueError` unless `holds` is true everywhere on the values as NumPy arrays. Traced values pass."""
    if not is_traced(values) and not np.all(holds(*map(np.asarray, values))):
        raise ValueError(otherwise)
