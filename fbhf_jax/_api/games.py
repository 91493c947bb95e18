"""Games as variational inequalities."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from fbhf_jax._complex import conj
from fbhf_jax._struct import PyTree

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def pseudo_gradient(
    costs: Sequence[Callable[..., Any]] | Callable[..., Any], players: int | None = None
) -> Callable[..., PyTree]:
    """The F of a game for `solve_vi`: each player's gradient of their own cost in their own strategy.

    Args:
        costs: A list, in which `costs[i](profile, *args)` is player i's cost. The profile is a tuple or list with one
            strategy for each player, or an array with one entry for each along its first axis. With `players`, it is
            one function `cost(x, i, *args)` for them all, where x is an array, player i owns `x[i]`, and i is traced.
        players: The number of players who share one function. The program does not grow with it.
    """
    if players is None:
        if not isinstance(costs, Sequence) or not costs or not all(map(callable, costs)):
            raise TypeError(
                "`costs` must be a list with one cost function for each player. "
                "For one function `cost(x, i)` of all players, give their number as `players`."
            )
        return _of_list(tuple(costs))
    if isinstance(players, bool) or not isinstance(players, numbers.Integral):
        raise TypeError(f"`players` must be a Python integer, the number of players, not {players!r}.")
    if players < 1:
        raise ValueError(f"`players` must be at least 1, not {players}.")
    if not callable(costs):
        raise TypeError(
            f"With `players`, `costs` must be one function `cost(x, i)`, not {type(costs).__name__}. "
            "For a list of costs, leave `players` out."
        )
    return _of_function(costs, int(players))


def _of_function(cost: Callable[..., Any], players: int) -> Callable[..., PyTree]:
    def F(x: Any, *args: Any) -> PyTree:
        if (shape := getattr(x, "shape", None)) is None or shape[:1] != (players,):
            found = f"is a {type(x).__name__}" if shape is None else f"has shape {shape}"
            raise ValueError(
                f"`players` is {players}, so x must be one array whose first axis has that length, but it {found}. "
                "Stack the strategies, or give a list of costs if they differ in shape."
            )
        try:
            return conj(jax.vmap(lambda i: jax.grad(cost)(x, i, *args)[i])(jnp.arange(players)))
        except _NEEDS_A_VALUE as error:
            raise TypeError(
                "With `players`, both x and i in `cost(x, i)` are traced, but the cost needs a value in Python or "
                "NumPy. Use `jax.numpy`: index as in `jnp.asarray(data)[i]`, and choose with `jnp.where`, not `if`."
            ) from error

    return F


def _of_list(players: tuple[Callable[..., Any], ...]) -> Callable[..., PyTree]:
    def F(profile: PyTree, *args: Any) -> PyTree:
        listed = isinstance(profile, tuple | list)
        if not (listed or getattr(profile, "shape", None)) or len(profile) != len(players):
            raise ValueError(
                f"`costs` has {len(players)} players, so the profile must be a tuple or an array of that length."
            )
        # For a complex strategy, `jax.grad` gives the conjugate of the direction of steepest ascent.
        gradients = [jax.tree.map(conj, jax.grad(cost)(profile, *args)[i]) for i, cost in enumerate(players)]
        if listed:
            return jax.tree.unflatten(jax.tree.structure(profile), jax.tree.leaves(gradients))
        return jnp.stack(gradients)

    return F
