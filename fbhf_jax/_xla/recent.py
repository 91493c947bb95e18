"""Programs for recent shapes alone.

`jax.jit` keeps what it compiles for as long as its function lives. On a CPU a solver's programs hold over a hundred
memory maps, and the compiler crashes once the process has too many. So each shape gets functions of its own, on a
`Shelf`, and a shelf lives only while one of the latest calls has used it.
"""

import contextlib
import contextvars
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax

from fbhf_jax._struct import PyTree

SHAPES = 64
_FEWEST = 4  # shapes, which are kept however crowded the process is
_CROWDED = 0.7  # the share of its allowed maps from which a process keeps fewer. One shape can need over a thousand


class Shelf:
    """The jitted functions for one structure and shape of the arguments."""

    def __init__(self) -> None:
        self.jitted: dict[Program, Any] = {}
        self.compiled: set[Hashable] = set()  # a caller's marks for those that it has compiled ahead


_shelves: weakref.WeakValueDictionary[Hashable, Shelf] = weakref.WeakValueDictionary()
# The shelves of each recent call, the latest last. Programs that run on their own must not push out those of a solve.
_calls: list[set[Shelf]] = []
_alone: list[set[Shelf]] = []
_lock = threading.RLock()
_used: contextvars.ContextVar[set[Shelf] | None] = contextvars.ContextVar("used", default=None)


def shelf_for(arguments: PyTree, *static: Hashable) -> Shelf:
    """The shelf for arguments like these, which is now the most recent."""
    leaves, structure = jax.tree.flatten(arguments)
    key = structure, static, *((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    with _lock:
        shelf = _shelves.setdefault(key, Shelf())
    if (used := _used.get()) is None:
        _keep({shelf}, _alone)
    else:
        used.add(shelf)
    return shelf


def _keep(used: set[Shelf], latest: list[set[Shelf]]) -> None:
    """Calls that differ only in the programs that they needed count as one."""
    with _lock:
        known = next((other for other in reversed(latest) if used <= other), None)
        used, most = known or used, SHAPES
        if known is None and len(latest) >= _FEWEST and _share_of_maps() > _CROWDED:
            most = min(most, max(_FEWEST, len(latest) - 1))
        latest[:] = [*(other for other in latest if not other <= used), used][-most:]


def _share_of_maps() -> float:
    """How much of Linux's limit on memory maps this process has used, and 0 on other systems."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


@contextlib.contextmanager
def passing() -> Iterator[set[Shelf]]:
    """For work that is done once. Its programs go when it ends."""
    token = _used.set(used := set[Shelf]())
    try:
        yield used
    finally:
        _used.reset(token)


@contextlib.contextmanager
def one_shape() -> Iterator[None]:
    """For a public call. All the programs that it uses count as one shape, and go together."""
    if _used.get() is not None:
        yield
        return
    with passing() as used:
        try:
            yield
        finally:
            if used:
                _keep(used, _calls)


class Program:
    """In place of `jax.jit`, for every function of ours that may run outside a trace. Also a decorator."""

    def __init__(self, function: Callable[..., Any], jit: Callable[..., Any] = jax.jit, **options: Any) -> None:
        self._function, self._jit = function, functools.partial(jit, **options)

    def on(self, shelf: Shelf, **options: Any) -> Any:
        """The jitted function. The arguments that chose the shelf must fix the others' shapes, and any options."""
        if self not in shelf.jitted:
            function = self._function
            # JAX's caches hold this copy weakly, so they forget it together with the shelf.
            copy = functools.wraps(function)(lambda *a, **k: function(*a, **k))
            shelf.jitted.setdefault(self, self._jit(copy, **options))
        return shelf.jitted[self]

    def like(self, *args: PyTree, **static: Hashable) -> Any:
        """The jitted function for arguments like these. Static ones go by keyword."""
        return self.on(shelf_for(args, *static.items()))

    def __call__(self, *args: PyTree, **static: Hashable) -> Any:
        return self.like(*args, **static)(*args, **static)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def now(self, *args: PyTree) -> Any:
        """The result on concrete values, even under `jit`, where a plain call would only be staged."""
        return self.like(*args).lower(*args).compile()(*args)
