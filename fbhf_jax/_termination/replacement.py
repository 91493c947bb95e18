"""New values for the x, u and v of a solution, checked and put where a warm start reads them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._arrays import as_array, standard_promotion
from fbhf_jax._complex import as_pairs, is_complex
from fbhf_jax._struct import PyTree
from fbhf_jax._termination.status import Status, can_resume
from fbhf_jax._xla import recent

_TERMS = {"u": "g", "v": "e"}


def read(new: PyTree, old: PyTree, name: str) -> PyTree:
    """The new value as arrays in the containers of the old one, whose shapes it must have."""
    if old is None:
        raise ValueError(f"`{name}` is None in this solution, as its problem has no `{_TERMS[name]}`. Leave it out.")
    if type(old) in (list, tuple) and isinstance(new, list | tuple):
        new = type(old)(new)
    structure: Any = jax.tree.structure(old)
    try:
        items = structure.flatten_up_to(new)
    except ValueError:
        raise ValueError(
            f"`{name}` must have the structure and shapes of `solution.{name}`, which are "
            f"{jax.tree.map(np.shape, old)}. Give every part, also those that stay the same."
        ) from None
    arrays = []
    for (path, leaf), item in zip(jax.tree.leaves_with_path(old), items, strict=True):
        place = name + jax.tree_util.keystr(path)
        arrays.append(array := as_array(item, place, real=not is_complex(leaf)))
        if np.shape(array) != np.shape(leaf):
            raise ValueError(
                f"`{place}` has shape {np.shape(array)}. Give it the shape of `solution.{place}`, {np.shape(leaf)}."
            )
    return structure.unflatten(arrays)


@recent.Program
@standard_promotion()
def apply(
    z: Array, like: dict[str, PyTree], parts: dict[str, PyTree], status: Array, claims: dict[str, Array | None]
) -> tuple[Array, dict[str, Any]]:
    """The vector z = (x, u, v) with the new `parts` in it, and the fields of the solution that change.

    `like` has the shapes and types of all three parts. Every array begins with the batch axes of `status`.
    """
    fields = jax.tree.map(lambda claim: jnp.full_like(claim, jnp.inf), claims)
    fields["status"] = jnp.where(can_resume(status), int(Status.ITERATION_LIMIT), status)
    for name, part in parts.items():
        fields[name] = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), part, like[name])
    start = 0
    for name in ("x", "u", "v"):
        for leaf in jax.tree.leaves(as_pairs(fields.get(name, like[name]))):
            size = math.prod(leaf.shape[status.ndim :])
            if name in parts:  # a solution does not depend on its start
                z = z.at[..., start : start + size].set(jax.lax.stop_gradient(leaf).reshape(*status.shape, size))
            start += size
    return z, fields
