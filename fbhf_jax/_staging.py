"""Users' functions as pytrees: a traced program, and the arrays that it closes over.

A staged function passes through `jit` and `custom_jvp` like data. What it captured, traced values included, becomes
an argument of the compiled solver, and two functions that compute the same thing share one compilation. Every call of
a front door traces anew, so a captured value that has changed is never stale.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from fbhf_jax._contractions import streamline
from fbhf_jax._sharding import explicit_mesh, explicitly
from fbhf_jax._struct import PyTree, Struct, static

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _Program:
    """A jaxpr that captures nothing, equal to any other with the same operations."""

    def __init__(self, jaxpr: Any, origin: Any) -> None:
        self.jaxpr = jaxpr
        self.mesh = explicit_mesh(())
        opaque: list[Any] = []
        self._key = _fingerprint(jaxpr, opaque)
        # Derivative rules and callbacks cannot be compared, so they are trusted to be the same, as `jit` trusts
        # them, only when they come from the same function, or are the same objects.
        self._opaque = opaque
        self._origin = origin if opaque else None
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Program) or self._key != other._key:
            return False
        return _same(self._origin, other._origin) or list(map(id, self._opaque)) == list(map(id, other._opaque))


def _same(first: Any, second: Any) -> bool:
    """Identity, but for bound methods, which are made anew at each look-up."""
    return all(getattr(first, part, first) is getattr(second, part, second) for part in ("__func__", "__self__"))


class _ByIdentity:
    """A large array inside a nested `jit`. Holding it keeps its address from being reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def _fingerprint(value: Any, opaque: list[Any]) -> Hashable:
    """A hashable summary of a jaxpr or of one of its parameters. What it has to leave out is added to `opaque`."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr: Any = getattr(value, "jaxpr", value)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
        operations = tuple(
            (eqn.primitive, tuple(map(name, (*eqn.invars, *eqn.outvars))), _fingerprint(dict(eqn.params), opaque))
            for eqn in jaxpr.eqns
        )
        return (
            inputs,
            operations,
            tuple(map(name, jaxpr.outvars)),
            tuple(map(_ByIdentity, getattr(value, "consts", ()))),
        )
    if isinstance(value, dict):
        if "name" in value and isinstance(inner := value.get("jaxpr"), core.Jaxpr | core.ClosedJaxpr):
            value = {**value, "jaxpr": _remembered(inner, opaque)}
        return tuple((key, _fingerprint(item, opaque)) for key, item in value.items())
    if type(value) is list or isinstance(value, tuple):
        return tuple(_fingerprint(item, opaque) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    if hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type | jax.sharding.Mesh)):
        opaque.append(value)
        return None
    return value if isinstance(value, Hashable) else _ByIdentity(value)


_NESTED: weakref.WeakKeyDictionary[Any, tuple[Hashable, list[Any]]] = weakref.WeakKeyDictionary()


def _remembered(jaxpr: Any, opaque: list[Any]) -> Hashable:
    """The fingerprint of a nested `jit`, which may be a whole solve. A frozen set keeps its hash."""
    if jaxpr not in _NESTED:
        left_out: list[Any] = []
        _NESTED[jaxpr] = frozenset([_fingerprint(jaxpr, left_out)]), left_out
    key, left_out = _NESTED[jaxpr]
    opaque += left_out
    return key


class Staged(Struct):
    """A function of fixed input shapes. `result` has the shapes and types of its output."""

    captured: list[Any]
    program: _Program = static()
    structure: Any = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        leaves = [*self.captured, *jax.tree.leaves(inputs)]
        leaves = [_cast(leaf, variable.aval.dtype) for leaf, variable in zip(leaves, jaxpr.invars, strict=True)]
        evaluate, types = functools.partial(jax.core.eval_jaxpr, jaxpr, []), [atom.aval for atom in jaxpr.invars]
        return jax.tree.unflatten(self.structure, explicitly(evaluate, self.program.mesh, types, *leaves))

    def partial(self, first: PyTree) -> "Staged":
        """The function with its first input fixed."""
        return self._replace(captured=[*self.captured, *jax.tree.leaves(first)])

    @property
    def result(self) -> PyTree:
        shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.structure, shapes)


def _cast(leaf: Any, dtype: Any) -> Any:
    return leaf if getattr(leaf, "dtype", None) == dtype else jnp.asarray(leaf, dtype)


def shapes_of(tree: PyTree) -> PyTree:
    """The shapes and types of a tree's leaves, without their values."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), tree)


def stage(function: Callable[..., Any], *like: PyTree, name: str, origin: Any = None) -> Staged:
    """Trace `function` on inputs shaped like `like`.

    `name` is the argument to blame in errors. `origin` is the user's own function, when `function` wraps it.
    """
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {type(function).__name__}.")
    try:
        # GPUs round matrix products unless told otherwise.
        with jax.default_matmul_precision("highest"):
            return trace(function, *shapes_of(like), origin=origin)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` hands its input to NumPy, SciPy or pandas, which JAX cannot trace. Write it with `jax.numpy`, "
            "convert pandas data with `.to_numpy()`, and wrap sparse matrices in `fbhf_jax.linear.Operator`."
        ) from error
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"`{name}` needs the value of its input in Python, as `if`, `max`, `float` and `math` do, which JAX "
            "cannot trace. Use `jnp.where`, `jnp.maximum` and the rest of `jax.numpy` instead."
        ) from error


def trace(function: Callable[..., Any], *inputs: PyTree, origin: Any = None) -> Staged:
    """Trace `function` on trees of arrays or of `ShapeDtypeStruct`, with JAX's own settings and errors."""
    # The fresh lambda defeats JAX's cache of traces.
    traced, result = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*inputs)
    captured = list(traced.consts)
    if jax.sharding.get_abstract_mesh().empty and (mesh := explicit_mesh((captured, inputs))) is not None:
        with jax.sharding.use_abstract_mesh(mesh):  # so that every type in the program names the mesh
            return trace(function, *inputs, origin=origin)
    # Tracing again, with the captured arrays as inputs, leaves a program that holds none of them.
    pure = jax.make_jaxpr(lambda consts, *values: jax.core.eval_jaxpr(traced.jaxpr, consts, *values))(
        captured, *jax.tree.leaves(inputs)
    )
    # Types that name a mesh would not survive the rewriting.
    jaxpr = streamline(pure.jaxpr) if explicit_mesh(()) is None else pure.jaxpr
    program = _Program(jaxpr, function if origin is None else origin)
    return Staged(captured, program, jax.tree.structure(result))
