"""When a second-order phase gives way: to the other members of a batch, and to the host."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from fbhf_jax._xla.turns import in_turn

_MOST_FACTORISATIONS = 1000  # for one proposal. Each method has a lower limit of its own
SIDE_BY_SIDE = 128  # unknowns, beyond which the members of a batch take turns, to hold one matrix at a time


def one_at_a_time(function: Callable[..., Any], size: int, by_all: bool) -> Callable[..., Any]:
    """On a CPU, turns always pay unless the work is needed `by_all` members, since the others then cost nothing."""
    return function if size <= SIDE_BY_SIDE and (by_all or jax.default_backend() != "cpu") else in_turn(function)


def unfinished(start: Any, count: Array | None) -> Callable[[Any], Array]:
    """The condition of a loop along a path, which pauses once it has made more than `count` factorisations."""
    if count is None:
        return lambda path: path.going & (path.best.factorizations < _MOST_FACTORISATIONS)
    return lambda path: path.going & (path.best.factorizations - start.best.factorizations <= count)
