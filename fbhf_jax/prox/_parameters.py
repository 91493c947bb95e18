"""Parameters: how a function declares them, which values are legal, and how they are fitted to a variable."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._arrays import as_tree, is_traced
from fbhf_jax._complex import is_complex, real_type, type_for
from fbhf_jax._struct import PyTree
from fbhf_jax._xla.transfers import on_device

# Conditions, each with what to say if it fails. They use operators alone, so NumPy and JAX can both evaluate them.
Rules: TypeAlias = Iterator[tuple[Any, str]]


class Range(NamedTuple):
    """The legal values of a parameter's entries."""

    holds: Callable[[Any], Any]
    words: str
    real: bool = True  # If not, the parameter may be complex where the variable is.


FINITE = Range(lambda value: abs(value) < np.inf, "finite")
FINITE_DATA = FINITE._replace(real=False)
NONNEGATIVE = Range(lambda value: (value >= 0) & (value < np.inf), "finite and at least 0")
POSITIVE = Range(lambda value: (value > 0) & (value < np.inf), "finite and above 0")


def scalar(legal: Range, default: Any = dataclasses.MISSING) -> Any:
    """A field that holds one number."""
    return dataclasses.field(default=default, metadata={"kind": "scalar", "legal": legal})


def array(legal: Range) -> Any:
    """A field that holds one array, whose shape the function checks."""
    return dataclasses.field(metadata={"kind": "array", "legal": legal})


def tree(legal: Range, default: Any = dataclasses.MISSING) -> Any:
    """A field that broadcasts to the variable: a number, an array, or a pytree of those."""
    return dataclasses.field(default=default, metadata={"kind": "tree", "legal": legal})


def derived() -> Any:
    """A field that is None until the function is fitted to a variable."""
    return dataclasses.field(default=None, init=False, repr=False)


def declared(fn: Any) -> list[tuple[str, str, Range]]:
    """The name, kind and range of each parameter of a function."""
    fields = [field for field in dataclasses.fields(fn) if "kind" in field.metadata]
    return [(field.name, field.metadata["kind"], field.metadata["legal"]) for field in fields]


def as_variable(x: PyTree) -> PyTree:
    """The user's point as a pytree of JAX arrays."""
    x = jax.tree.map(jnp.asarray, as_tree(x, "x", real=False))
    if not jax.tree.leaves(x):
        raise TypeError(f"`x` must be an array or a pytree of arrays, not {x!r}.")
    return x


def dtype_of(like: PyTree) -> Any:
    """The real type that is as precise as every leaf."""
    return jnp.result_type(*(real_type(leaf.dtype) for leaf in jax.tree.leaves(like)))


def size_of(like: PyTree) -> int:
    """The number of entries in all leaves."""
    return sum(leaf.size for leaf in jax.tree.leaves(like))


def cast(value: Any, dtype: Any) -> Any:
    """An array of exactly this precision, made without the device unless it is there already."""
    dtype = type_for(value, dtype)
    if isinstance(value, jax.Array):
        return on_device(value, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def on_host(value: Any) -> Any:
    """A NumPy array if the value is concrete, so that tests on it give an answer even under `jit`."""
    return value if is_traced(value) else np.asarray(value)


def library_for(*values: PyTree) -> Any:
    """NumPy if every value is concrete, otherwise `jax.numpy`."""
    return jnp if is_traced(values) else np


def flatten(value: PyTree) -> tuple[list[Any], Any]:
    """The leaves and the structure, whose methods type checkers cannot see."""
    return jax.tree.flatten(value)


def is_leaf(value: PyTree) -> bool:
    """Whether the value is one array, and no container."""
    return jax.tree_util.all_leaves([value])


def spread(value: PyTree, like: PyTree) -> PyTree:
    """A tree with the structure of `like`, in which each leaf of `value` serves all the leaves below it."""
    return jax.tree.map(lambda leaf, branch: jax.tree.map(lambda _: leaf, branch), value, like)


def stacked(value: PyTree, like: PyTree) -> PyTree:
    """A tuple of numbers is a pytree, but it spells an array where `like` has an array."""
    if is_leaf(like) and isinstance(value, tuple | list) and all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value)):
        with contextlib.suppress(ValueError):  # a ragged tuple, which stays a pytree
            array = library_for(value).asarray(value)
            return value if array.dtype == object else array
    return value


def require_complex(value: Any, like: PyTree, what: str) -> None:
    """Raise if a complex parameter meets a real variable, which could not hold the result."""
    if is_complex(value) and not all(map(is_complex, jax.tree.leaves(like))):
        raise TypeError(
            f"{what} is complex, but the variable that it applies to is real. "
            "Take its real part, or make the variable complex, as with `x0.astype(complex)`."
        )


def fit(value: PyTree, like: PyTree, what: str, target: str = "its argument (x in `f`, or Mx in `g`)") -> PyTree:
    """Check that `value` broadcasts to `like` without enlarging it, and give it the same precision."""

    def fit_leaf(leaf: Any, branch: PyTree) -> Any:
        shape = np.shape(leaf)
        for goal in (entry.shape for entry in jax.tree.leaves(branch)):
            if len(shape) > len(goal) or any(n not in (1, m) for n, m in zip(shape[::-1], goal[::-1], strict=False)):
                raise ValueError(
                    f"{what} has shape {shape}, which does not broadcast to the shape {goal} of {target}. "
                    f"Pass a scalar, or reshape it to {goal}."
                )
        require_complex(leaf, branch, what)
        return cast(leaf, dtype_of(branch))

    value = stacked(value, like)
    leaves, structure = flatten(value)
    try:
        branches = structure.flatten_up_to(like)
    except ValueError:
        raise ValueError(
            f"{what} has the structure {structure}, but {target} has {jax.tree.structure(like)}. "
            "Pass a scalar, or a pytree with the same containers and keys."
        ) from None
    return jax.tree.unflatten(structure, map(fit_leaf, leaves, branches))


def match(value: PyTree, x: PyTree, *, real: bool = True) -> PyTree:
    """A fitted parameter as JAX arrays, with the structure of `x` and the type, or real type, of each of its leaves."""
    return jax.tree.map(
        lambda leaf, entry: jnp.asarray(leaf, real_type(entry.dtype) if real else entry.dtype), spread(value, x), x
    )


def tree_parameters(fn: Any, x: PyTree) -> dict[str, PyTree]:
    """The parameters of a fitted function that broadcast to `x`, each matched to it."""
    trees = [(field, legal) for field, kind, legal in declared(fn) if kind == "tree"]
    return {field: match(getattr(fn, field), x, real=legal.real) for field, legal in trees}
