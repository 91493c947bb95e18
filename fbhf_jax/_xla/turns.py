"""Work in which the members of a batch take turns."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._xla import jaxprs

IN_TURN = "one_member_at_a_time"


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, which `vmap` turns into a loop. Its name tells `batch` that its arrays will not grow."""

    def one_member_at_a_time(*args: Any) -> Any:
        return _looped(function, 1, args)

    return jax.jit(one_member_at_a_time)


def in_groups(function: Callable[..., Any], size: int) -> Callable[..., Any]:
    """The same function, which `vmap` turns into a loop over groups of at most `size` members."""
    return in_turn(function) if size == 1 else lambda *args: _looped(function, size, args)


def _looped(function: Callable[..., Any], size: int, args: tuple) -> Any:
    # `vmap` would trace the function anew, after the caller's settings, such as its precision, have lapsed.
    traced, result = jax.make_jaxpr(function, return_shape=True)(*args)

    def member(*leaves: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxprs.opened(traced), leaves[: len(traced.consts)], *leaves[len(traced.consts) :])

    results = _with_rule(member, size)(*traced.consts, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(result), results)


def _with_rule(member: Callable[..., list[Any]], size: int) -> Callable[..., list[Any]]:
    run = jax.custom_batching.custom_vmap(member)

    @run.def_vmap
    def _(count: int, batched: list[bool], *leaves: Any) -> tuple[list[Any], list[bool]]:
        groups = max(1, math.ceil(count / size))
        width = math.ceil(count / groups)

        def given(own: list[Any]) -> list[Any]:
            parts = iter(own)
            return (run if size == 1 else member)(
                *(next(parts) if b else x for b, x in zip(batched, leaves, strict=True))
            )

        mapped = list(itertools.compress(leaves, batched))
        if size == 1:
            results = jax.lax.map(given, mapped)
        elif groups == 1:
            results = jax.vmap(given)(mapped)
        else:
            mapped = [pad(leaf, groups * width).reshape(groups, width, *leaf.shape[1:]) for leaf in mapped]
            results = [r.reshape(groups * width, *r.shape[2:])[:count] for r in jax.lax.map(jax.vmap(given), mapped)]
        return results, [True] * len(results)

    return run


def pad(leaf: Array, length: int) -> Array:
    """Repeat the last member, which is a valid problem, whereas zeros might never converge."""
    if len(leaf) == length:
        return leaf
    return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (length - len(leaf), *leaf.shape[1:]))])
