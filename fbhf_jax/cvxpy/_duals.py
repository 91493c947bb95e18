"""Dual values in the forms that CVXPY stores, and that a layer returns."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax import Solution
from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._classes import ROTATED_CONES, class_of
from fbhf_jax.cvxpy._program import Instance
from fbhf_jax.cvxpy._translation import Translation


def dual_values(
    constraints: Sequence[cp.Constraint], translation: Translation, instance: Instance, solution: Solution
) -> dict[int, Any]:
    """The `dual_value` of each constraint, by its id, as a function of the parameters that can be differentiated."""
    solved, dtype = solution.success, solution.residual.dtype

    def gated(leaf: Any) -> Any:
        """The NaN in a failed member must not reach the gradient of a loss that leaves it out."""
        moves = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(solved, leaf, jax.lax.stop_gradient(leaf)) if moves else leaf

    inputs, *point = jax.tree.map(gated, (instance.inputs, solution.x, solution.u, solution.v))
    keys = [key for constraint in constraints for key in translation.dual_ids(constraint)]
    real = translation.program.differentiable_duals(keys, instance._replace(inputs=inputs), *point)

    # This is 0, with the solver's NaN derivative after a failure. Unequal factors keep cotangents from cancelling.
    entry = solution.x[0].ravel()[0]
    failure = jnp.where(solved, 0, entry - jax.lax.stop_gradient(entry))
    for key, value in real.items():
        real[key] = jnp.asarray(value, dtype) + failure * np.sqrt(2 + ex.labels(np.shape(value))).astype(dtype)

    values = translation.duals(real)
    return {c.id: _as_in_cvxpy(c, values[c.id]) for c in constraints}


def for_saving(constraint: cp.Constraint, value: Any) -> Any:
    """What `save_dual_value` takes, which is one array for every constraint but a rotated cone."""
    return [value[:, 0], value[:, 1], value[:, 2:]] if class_of(constraint) in ROTATED_CONES else value


def _as_in_cvxpy(constraint: cp.Constraint, value: jax.Array) -> Any:
    """A cone of several arguments has a list with an array for each. CVXPY says which entries go where."""
    if len(constraint.dual_variables) == 1:
        return value
    twin = constraint.copy()
    twin.save_dual_value(for_saving(constraint, ex.labels(value.shape)))
    return [value.ravel()[np.asarray(places, int)] for places in twin.dual_value]
