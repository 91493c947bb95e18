"""A batch as one program: a loop over chunks of members."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._bar import Ticker, pooled
from fbhf_jax._staging import Staged
from fbhf_jax._struct import PyTree
from fbhf_jax._xla import recent
from fbhf_jax._xla.turns import pad


def describe(reading: Any) -> tuple[float, str]:
    done, count, *_ = reading
    return done / count, f"{done} of {count} problems"


@functools.partial(recent.Program, static_argnames=("chunk", "shown", "axes"))
def in_chunks(member: Staged, mapped: list[Array], chunk: int, shown: int = 0, axes: tuple = ()) -> PyTree:
    """Map the member, `chunk` at a time. A bar counts up to `shown`, on the first device along the mesh's `axes`."""
    count = len(mapped[0])
    if chunk == count != 1 and not shown:
        return jax.vmap(member)(mapped)
    passes = math.ceil(count / chunk)
    visible = jax.lax.axis_index(axes) == 0 if axes else True

    def one_pass(ticker: Ticker | None, data: list[Array]) -> tuple[Ticker | None, PyTree]:
        if ticker:
            ticker = ticker.tick((jnp.int32(ticker.ticks * (shown / passes)), shown), visible)
        return ticker, (member if chunk == 1 else jax.vmap(member))(data)

    if chunk > 1:
        mapped = [pad(leaf, passes * chunk).reshape(passes, chunk, *leaf.shape[1:]) for leaf in mapped]
    ticker, results = jax.lax.scan(one_pass, Ticker.new(describe) if shown else None, mapped)
    if ticker:
        # Reading a result keeps the bar open until there is one, even if XLA unrolls the loop.
        numbers = [leaf for leaf in jax.tree.leaves(results) if leaf.size and jnp.issubdtype(leaf.dtype, jnp.number)]
        ticker.close_bar((shown, shown, pooled((), [leaf.ravel()[-1] != 0 for leaf in numbers[:1]])))
    if chunk > 1:
        results = jax.tree.map(lambda leaf: leaf.reshape(passes * chunk, *leaf.shape[2:])[:count], results)
    return results
