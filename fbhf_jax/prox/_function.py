"""The interface of a convex function: what users call and subclass, and the hooks that solvers rely on."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from fbhf_jax._struct import PyTree, Struct


class Combinators(NamedTuple):
    """The subclasses that a function's own methods build."""

    conjugate: Callable[..., "Function"]
    shifted: Callable[..., "Function"]
    tilted: Callable[..., "Function"]
    scaled: Callable[..., "Function"]
    subclassed: Callable[..., "Function"]


class Function(Struct):
    """A closed convex function with a proximal operator. A set is its indicator: 0 inside and +inf outside.

    The variable is an array of any shape or a pytree of arrays. A subclass declares its parameters as annotated
    fields, with no decorator, and defines `__call__` and `prox`. It is then a frozen dataclass and a pytree.
    """

    # Makes NumPy leave `number * fn` to `__rmul__`.
    __array_ufunc__ = None
    _combinators: ClassVar[Combinators]  # set by the package, once those subclasses exist

    def __call__(self, x: PyTree) -> jax.Array:
        """The value at `x`: a scalar, which is +inf outside the domain. A set allows for its projection's rounding."""
        raise NotImplementedError(f"{type(self).__name__} has no value. Define its `__call__(self, x)`.")

    def prox(self, x: PyTree, step: PyTree) -> PyTree:
        """The y that minimises fn(y) + ‖y − x‖² / (2·step). For a set, that is the projection.

        A separable function also takes a step for each entry: an array or a pytree like `x`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no proximal operator. Define its `prox(self, x, step)`.")

    def project_domain(self, x: PyTree) -> PyTree:
        """The projection of `x` on the closure of the domain."""
        return x

    @property
    def separable(self) -> bool:
        """Whether the function is a sum of functions of single entries."""
        return False

    def conjugate(self) -> "Function":
        """The convex conjugate, u ↦ sup ⟨u, x⟩ − fn(x)."""
        return self._combinators.conjugate(self._formula())

    def shift(self, b: PyTree) -> "Function":
        """x ↦ fn(x − b)."""
        return self._combinators.shifted(self._formula(), b)

    def tilt(self, c: PyTree) -> "Function":
        """x ↦ fn(x) + ⟨c, x⟩."""
        return self._combinators.tilted(self._formula(), c)

    def __mul__(self, c: Any) -> "Function":
        """x ↦ c·fn(x), for a scalar c ≥ 0. The domain stays, even at c = 0."""
        return NotImplemented if isinstance(c, Function) else self._combinators.scaled(self._formula(), c)

    def __rmul__(self, c: Any) -> "Function":
        return self.__mul__(c)

    def _formula(self) -> Any:
        """The same function with the library's conventions for input, steps and precision."""
        return self._combinators.subclassed(self)

    def _bind(self, like: PyTree, name: str) -> Any:
        """The function for variables shaped like `like`, with only array leaves. Errors blame the argument `name`."""
        return self._formula()._bind(like, name)

    def _pool(self, steps: PyTree, reduce: Callable[[list[Any]], Any]) -> PyTree:
        """Steps that `prox` accepts: `reduce` makes one scalar from the leaves of each block that is not separable."""
        if self.separable:
            return steps
        step = reduce(jax.tree.leaves(steps))
        return jax.tree.map(lambda _: step, steps)

    def _finite_value(self, x: PyTree) -> jax.Array:
        """The value at the projection of `x` on the domain, so that indicators count as 0."""
        return self._formula()._finite_value(x)

    def _valid(self) -> jax.Array:
        """Whether the parameters are legal, as a boolean that may be traced."""
        return self._formula()._valid()

    @property
    def _is_set(self) -> bool:
        """Whether this is an indicator function."""
        return False

    @property
    def _has_value(self) -> bool:
        """Whether the value is known. If not, `_finite_value` is NaN."""
        return type(self).__call__ is not Function.__call__
