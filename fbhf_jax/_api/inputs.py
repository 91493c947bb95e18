"""Checks and conversions that the three solvers share."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from fbhf_jax import prox
from fbhf_jax._api.pairs import bind_block
from fbhf_jax._arrays import as_array, as_tree, is_number_list, native, require, standard_promotion, unmasked
from fbhf_jax._complex import as_pairs, from_pairs, is_complex
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._staging import Staged, stage
from fbhf_jax._struct import PyTree
from fbhf_jax.linear import Operator


@standard_promotion()
def read_start(start: Any, name: str) -> tuple[PyTree, Layout]:
    """The start as a tree of real arrays and pairs, and its layout. Its precision is the solve's."""
    tree = as_pairs(as_tree(start, name, real=False))
    leaves = jax.tree.leaves(tree)
    if not sum(map(np.size, leaves)):
        raise ValueError(f"`{name}` has no entries. Pass an array, or a pytree of arrays, shaped like the solution.")
    for leaf in leaves:
        require(np.isfinite, leaf, otherwise=f"`{name}` holds NaN or infinity. Start from finite numbers, such as 0.")
    dtype = jnp.result_type(*(np.float32 if getattr(leaf, "itemsize", 4) < 4 else leaf for leaf in leaves))
    return tree, Layout.of(tree, dtype)


def read_constant(value: Any, name: str, dtype: Any, *, zero: bool = True) -> Any:
    """A finite scalar that is positive, or 0 if that is allowed. None stays None."""
    if value is None:
        return None
    value = as_array(value, name)
    if np.ndim(value):
        raise ValueError(f"`{name}` must be a scalar, but has shape {np.shape(value)}.")
    require(
        lambda v: (v >= 0 if zero else v > 0) & (v < np.inf),
        value,
        otherwise=f"`{name}` must be finite and {'at least' if zero else 'above'} 0. Leave it out for a default.",
    )
    return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)


@standard_promotion()
def read_function(function: Any, like: PyTree, name: str) -> prox.Function:
    if not isinstance(function, prox.Function):
        cure = "Pass a smooth function as `h`, or wrap your own prox in `prox.Custom`."
        if isinstance(function, type) and issubclass(function, prox.Function):
            cure = f"Call the class to make one, as in `{function.__name__}(...)`."
        elif isinstance(function, list | tuple) and name == "f":
            cure = "`f` takes one. Pass the others as a list in `g`, or give each part its own with `prox.Separable`."
        elif isinstance(function, dict):
            cure = "To give each part its own, wrap the dict in `prox.Separable`."
        raise TypeError(
            f"`{name}` must be a `fbhf_jax.prox` function such as `prox.L1(0.1)` or `prox.Box(0, 1)`, not "
            f"{type(function).__name__}. {cure}"
        )
    try:
        return bind_block(function, like, name)
    except ValueError as error:
        if name.startswith("g"):
            error.add_note(f"The variable of `{name}` is Mx, which is x itself if you pass no `M`.")
        raise


def _read_argument(value: Any, name: str) -> Any:
    """Containers that JAX cannot compute with become ones that it can. Integers stay, since they may be indices."""
    value = unmasked(value, name)
    if scipy.sparse.issparse(value):
        return Operator(value)
    if isinstance(value, np.float64 | np.longdouble):  # shares a compilation with Python's floats
        return float(value)
    if isinstance(value, np.complex128):
        return complex(value)
    if is_number_list(value) or isinstance(value, np.matrix) or hasattr(value, "to_numpy"):
        try:
            value = np.asarray(value)
        except ValueError:  # a ragged list
            return value
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype == object and all(isinstance(entry, numbers.Real | np.bool_) for entry in value.flat):
        return value.astype(float)  # such as a table whose columns differ in type
    # NumPy wraps small integers around in −q or q**2.
    return value.astype(int) if value.dtype.kind in "iu" and value.dtype.itemsize < 4 else native(value)


def _is_data(value: Any) -> bool:
    """Whether the value is an array that JAX can take, or a Python number that cannot be a size."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array) or type(value) in (float, complex)


def _is_index(value: Any) -> bool:
    """Whether the value is a Python integer that JAX's integers can hold."""
    return type(value) is int and abs(value) <= jnp.iinfo(jnp.result_type(int)).max


def stage_with_args(function: Any, like: PyTree, args: Any, name: str, *, is_map: bool = False) -> Staged:
    """Stage `function(x, *args)`, with its output made a tree of real arrays in the variable's precision.

    The function sees complex arrays where `like` has pairs. A map returns something like its input, pairs included.
    """
    if not callable(function) or isinstance(function, prox.Function):
        joined = "[first(x), second(x)]" if name == "e" else "first(x) + second(x)"
        cure = f"Terms from `fbhf_jax.prox` go in {'`A`' if name in ('B1', 'B2', 'B3') else '`f` or `g`'}."
        if isinstance(function, list | tuple):
            cure = f"Join several in one, as `lambda x: {joined}`."
        raise TypeError(f"`{name}` must be a smooth JAX function, not {type(function).__name__}. {cure}")
    dtype = jax.tree.leaves(like)[0].dtype
    args = args if isinstance(args, tuple) else (args,)
    places, structure = jax.tree.flatten_with_path(args, is_leaf=is_number_list)
    leaves = [_read_argument(leaf, "args" + jax.tree_util.keystr(path)) for path, leaf in places]

    def attempt(is_data: Callable[[Any], bool]) -> Staged:
        positions = [i for i, leaf in enumerate(leaves) if is_data(leaf)]

        def call(data: list[Any], x: PyTree) -> PyTree:
            given = dict(zip(positions, data, strict=True))
            x = from_pairs(x)
            result = function(x, *jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)]))
            if result is None:
                raise TypeError(f"`{name}` returned None. Is a `return` missing?")
            if any(getattr(leaf, "dtype", None) == np.dtype(bool) for leaf in jax.tree.leaves(result)):
                raise TypeError(f"`{name}` returns true or false, not numbers. For a ≤ b, let `e` return `a - b`.")
            result = jax.tree.map(lambda leaf: as_array(leaf, f"{name}(x)", real=not is_map), result)
            if is_map:
                return as_pairs(_like_input(result, x, name))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), result)

        data = [leaves[i] for i in positions]
        return stage(call, data, like, name=name).partial(data)

    # Numbers are data, so that new ones do not recompile, unless the function needs them as sizes or switches.
    kinds: list[Callable[[Any], bool]] = [lambda leaf: _is_data(leaf) or _is_index(leaf)]
    kinds += [_is_data] * any(map(_is_index, leaves))
    for is_data in kinds if any(map(kinds[0], leaves)) else ():
        try:
            return attempt(is_data)
        except (TypeError, IndexError):
            continue
    try:
        return attempt(lambda leaf: False)
    except TypeError as error:
        if _accepts(function, 1 + len(args)):
            raise
        raise TypeError(
            f"`{name}` cannot be called with the variable and the {len(args)} items of `args`, which go to every "
            "function but `M`. Give it one parameter for each, or close over the data."
        ) from error


def _accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether its signature allows that many arguments, or is not known."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _like_input(result: PyTree, x: PyTree, name: str) -> PyTree:
    """A map's result in the containers and types of its input. Lists and tuples may stand in for each other."""
    if _outline(result) != _outline(x):
        got, expected = (jax.tree.map(lambda leaf: list(np.shape(leaf)), side) for side in (result, x))
        raise ValueError(f"`{name}` must return a value shaped like its input, {expected}, but returns {got}.")
    leaves = list(zip(jax.tree.leaves(result), jax.tree.leaves(x), strict=True))
    if any(is_complex(leaf) and not is_complex(entry) for leaf, entry in leaves):
        raise TypeError(
            f"`{name}` returns complex numbers for a real variable. Take their real part, or make the start complex."
        )
    return jax.tree.unflatten(jax.tree.structure(x), [jnp.asarray(leaf, entry.dtype) for leaf, entry in leaves])


def _outline(tree: PyTree) -> list[Any]:
    """The place and the shape of each leaf. A place is the indices, keys and attribute names that lead to it."""

    def label(key: Any) -> Any:
        return next((getattr(key, field) for field in ("idx", "key", "name") if hasattr(key, field)), key)

    return [([*map(label, path)], np.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(tree)]
