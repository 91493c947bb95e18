"""Several reductions in one pass over memory, for the searches that make many such passes."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A long axis is cut into this many runs, which are joined entry by entry. The CPU does that with vector instructions,
# three times as fast as one long chain of additions, and the rounding is that of a pairwise sum.
_RUNS = 16
# XLA shares a kernel among threads once it does more arithmetic than it moves bytes. On a small array the hand-over
# costs more than the pass, so there the first kernel, which also computes the terms, joins fewer runs and writes more.
_FEW_RUNS, _WORTH_THREADS = 4, 2**16
_LANES = 4  # A run is whole vectors of this length, or else the compiler may leave it scalar.
_SHORT = 200  # entries, below which another kernel costs more than it saves

# A neutral value and an operation. A plain comparison is one instruction, where `lax.max` must also look for NaN.
_Reduction: TypeAlias = tuple[float, Callable[[Array, Array], Array]]
_SUM: _Reduction = 0.0, lax.add
_MAXIMUM: _Reduction = -np.inf, lambda a, b: lax.select(a > b, a, b)
_MINIMUM: _Reduction = np.inf, lambda a, b: lax.select(a < b, a, b)


def sweep(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), minima: Sequence[Array] = ()) -> list[Array]:
    """The sums, maxima and minima of some arrays, in that order, along the last axis, which is kept.

    The results are constants to differentiation. A maximum or minimum is not to be trusted if an entry is NaN.
    """
    arrays: Sequence[Array] = lax.stop_gradient(jnp.broadcast_arrays(*sums, *maxima, *minima))
    dtype, axis = jnp.result_type(*arrays), arrays[0].ndim - 1
    wide = jnp.promote_types(dtype, jnp.float32)
    arrays = [array.astype(wide) for array in arrays]
    kinds = [_SUM] * len(sums) + [_MAXIMUM] * len(maxima) + [_MINIMUM] * len(minima)
    neutral = [np.array(value, wide) for value, _ in kinds]

    def join(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [operation(a, b) for (_, operation), a, b in zip(kinds, left, right, strict=True)]

    # What the runs leave over is set aside, since joining it to them would undo the fusion of the pass.
    rests, count = [], _RUNS if arrays[0].size >= _WORTH_THREADS else _FEW_RUNS
    while arrays[0].shape[-1] >= _SHORT:
        extra = arrays[0].shape[-1] % (count * _LANES)
        width = (arrays[0].shape[-1] - extra) // count
        rests += [[array[..., -extra:] for array in arrays]] if extra else []
        runs = [array[..., : count * width].reshape(*array.shape[:-1], count, width) for array in arrays]
        arrays, count = lax.reduce(runs, neutral, join, (axis,)), _RUNS
    arrays = [jnp.concatenate(parts, -1) for parts in zip(arrays, *rests, strict=True)]
    return [result[..., None].astype(dtype) for result in lax.reduce(arrays, neutral, join, (axis,))]
