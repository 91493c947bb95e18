"""A CVXPY problem as a JAX function of its parameters."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from fbhf_jax import ConvergenceWarning, Solution, Status, batch, minimize
from fbhf_jax._arrays import is_traced, native
from fbhf_jax._termination.status import without_warning
from fbhf_jax.cvxpy import _checks
from fbhf_jax.cvxpy._duals import dual_values
from fbhf_jax.cvxpy._options import require_known
from fbhf_jax.cvxpy._sparse import is_sparse
from fbhf_jax.cvxpy._translation import Translation

_POINTLESS = (Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT, Status.NON_FINITE, Status.ASSUMPTION_VIOLATED)
_NO_SOLUTION = {
    Status.INFEASIBLE: "INFEASIBLE: no point meets all the constraints for these parameters. Relax one of them.",
    Status.UNBOUNDED: "UNBOUNDED: the objective has no limit for these parameters. Add a constraint or a penalty.",
}


class Layer:
    """A CVXPY problem as a pure JAX function from its parameters to its optimal variables and dual values.

    It works under `jit`, `vmap`, `grad` and `jvp`. The problem must be DCP, or else DGP, but need not be DPP.

    Args:
        problem: A `cvxpy.Problem`.
        parameters: The parameters whose values a call passes, in this order. Any others keep their present values.
        variables: The variables whose values a call returns, in this order. A constraint among them gives its dual
            value, with the sign and shape of `constraint.dual_value`: a list of arrays for a cone such as `SOC`.
    """

    def __init__(
        self, problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable | cp.Constraint]
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"`problem` must be a `cvxpy.Problem`, not {type(problem).__name__}.")
        self._translation = translation = Translation(problem, gp=not problem.is_dcp() and problem.is_dgp())
        self._parameters = _listed(parameters, (cp.Parameter,), translation.parameters, "parameters")
        present = [*problem.variables(), *problem.constraints]
        self._outputs = _listed(variables, (cp.Variable, cp.Constraint), present, "variables")
        self._constraints = [item for item in self._outputs if isinstance(item, cp.Constraint)]
        for k, item in enumerate(self._outputs):
            if isinstance(item, cp.Constraint) and not translation.dual_ids(item):
                raise ValueError(
                    f"`variables[{k}]`, which is `{_checks.shown(item)}`, has no dual value. No complex `SOC` has one, "
                    "nor does an empty cone or one that CVXPY approximates. Leave it out, or state it another way."
                )
        if not translation.program.unknowns.size:
            raise ValueError("The problem has no variables, so there is nothing for a Layer to solve.")
        listed = {parameter.id for parameter in self._parameters}
        for parameter in translation.frozen:
            if parameter.id in listed:
                raise ValueError(
                    f"CVXPY's reduction reads the value of `{parameter.name()}`, which lies inside a `perspective` or "
                    "is the exponent of a `PowConeND`. Give it a value, and leave it out of `parameters`."
                )
        others = [parameter for parameter in translation.parameters if parameter.id not in listed]
        self._kept = {parameter.id: _checks.value_of_parameter(parameter).copy() for parameter in others}

    def __call__(self, *values: Any, **options: Any) -> tuple[Any, ...]:
        """The optimal `variables`, for one value of each parameter. Leading batch axes of the values are broadcast.

        The options are those of `minimize`. The result is NaN if the problem has no solution or the data are illegal.
        """
        return self.solve(*values, **options).x

    def solve(self, *values: Any, **options: Any) -> Solution:
        """The whole `Solution`, whose `x` is the tuple of `variables`, and whose `objective` is the problem's value."""
        require_known(options, "method", "warm_start", "smoothing")
        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name() for parameter in self._parameters)
            raise TypeError(f"The layer takes one value for each parameter ({names}), but was given {len(values)}.")
        arrays = list(map(_read, self._parameters, values))
        dtype = _precision(values, arrays)
        batches = [array.shape[: array.ndim - p.ndim] for array, p in zip(arrays, self._parameters, strict=True)]
        try:
            leading = np.broadcast_shapes(*batches)
        except ValueError:
            shapes = ", ".join(f"{axes} for `{p.name()}`" for axes, p in zip(batches, self._parameters, strict=True))
            raise ValueError(f"The batch axes do not broadcast: they are {shapes}.") from None
        earlier = options.pop("warm_start", None)
        if not (earlier is None or isinstance(earlier, Solution)):
            raise TypeError(f"`warm_start` must be a `Solution` from `layer.solve`, not {type(earlier).__name__}.")
        if not leading:
            return self._solve_one(arrays, earlier, dtype, options)

        def members(array: Any, axes: tuple[int, ...]) -> Any:
            shape = np.shape(array)[len(axes) :]
            return jnp.broadcast_to(array, leading + shape).reshape(math.prod(leading), *shape) if axes else array

        earlier_axes = () if earlier is None else np.shape(earlier.status)
        in_axes = [0 if axes else None for axes in batches], 0 if earlier_axes else None
        solve = batch(lambda arrays, earlier: self._solve_one(arrays, earlier, dtype, options), in_axes)
        arrays = [BCOO.from_scipy_sparse(array) if sp.issparse(array) else array for array in arrays]
        solutions = solve(
            list(map(members, arrays, batches)), jax.tree.map(lambda a: members(a, earlier_axes), earlier)
        )
        return jax.tree.map(lambda leaf: leaf.reshape(leading + leaf.shape[1:]), solutions)

    def _solve_one(self, arrays: list[Any], earlier: Solution | None, dtype: Any, options: dict[str, Any]) -> Solution:
        translation = self._translation
        pairs = list(zip(self._parameters, arrays, strict=True))
        values = {p.id: array.astype(jnp.result_type(dtype, 1j) if p.is_complex() else dtype) for p, array in pairs}
        instance = translation.instance(self._kept | values, dtype)
        start = [np.asarray(part, dtype) for part in instance.host.x]
        if earlier is not None:
            earlier = dataclasses.replace(earlier, x=start)
        with without_warning():
            solution = minimize(start, **instance.terms, warm_start=earlier, **options)

        crossed = instance.box.crossed.any()
        if not isinstance(solution.status, jax.core.Tracer):
            _warn_unless_solved(solution, bool(crossed))
        status = jnp.where(crossed, Status.INFEASIBLE, solution.status)
        legal = jnp.all(jnp.array([_has_its_sign(parameter, array) for parameter, array in pairs], bool))
        status = jnp.where(legal, status, Status.INVALID_INPUT).astype(solution.status.dtype)
        # A sum, unlike a choice, passes on the solver's NaN derivative.
        void = jnp.where(jnp.isin(status, np.array(_POINTLESS)), np.nan, 0).astype(dtype)
        duals = dual_values(self._constraints, translation, instance, solution) if self._constraints else {}

        def output(item: Any) -> Any:
            value = duals[item.id] if isinstance(item, cp.Constraint) else translation.value(item, solution.x)
            return jax.tree.map(lambda part: part + void, value)

        x = tuple(map(output, self._outputs))
        ends = jnp.select([status == Status.INFEASIBLE, status == Status.UNBOUNDED], [np.inf, -np.inf], void)
        objective = translation.objective(
            jnp.where(jnp.isnan(void), ends, jnp.asarray(solution.objective)).astype(dtype)
        )
        return dataclasses.replace(solution, x=x, objective=objective, status=status)


def _warn_unless_solved(solution: Solution, crossed: bool) -> None:
    """The solver's own words for a problem without a solution name terms that the layer's user never wrote."""
    if crossed:
        message = "INFEASIBLE: a variable's lower bound is above its upper bound. Relax one of them."
    elif not is_traced(solution) and (status := Status(int(solution.status))) != Status.SOLVED:
        message = _NO_SOLUTION.get(status, solution.message)
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=5)


def _listed(given: Any, kinds: tuple[type, ...], present: Sequence[Any], name: str) -> list[Any]:
    if not isinstance(given, list | tuple):
        raise TypeError(f"`{name}` must be a list, such as `[{'x' if cp.Variable in kinds else 'A, b'}]`.")
    ids, seen = {leaf.id for leaf in present}, set()
    for k, leaf in enumerate(given):
        if not isinstance(leaf, kinds):
            allowed = " or ".join(f"a `cvxpy.{kind.__name__}`" for kind in kinds)
            raise TypeError(f"`{name}[{k}]` must be {allowed}, not {type(leaf).__name__}.")
        key, label = leaf.id, f"`{name}[{k}]`, which is `{_checks.shown(leaf)}`,"  # type: ignore[attr-defined]
        if key in seen:
            raise ValueError(f"{label} is listed twice. Leave it out.")
        if key not in ids:
            cure = (
                "Pass the very object in `problem.constraints`" if isinstance(leaf, cp.Constraint) else "Leave it out"
            )
            raise ValueError(f"{label} is not in the problem. {cure}.")
        seen.add(key)
    return list(given)


def _read(parameter: cp.Parameter, value: Any) -> Any:
    """The value as an array of NumPy's if it is known, so that it can be checked and prepared without compiling."""
    name = f"The value of `{parameter.name()}`"
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, as with `value.filled(0)`.")
    traced = is_traced(value)
    array = _sparse_matrix(value) if isinstance(value, BCOO | BCSR) or sp.issparse(value) else _array(value, name)
    if array.shape[max(array.ndim - parameter.ndim, 0) :] != parameter.shape:
        raise ValueError(f"{name} must have the shape {parameter.shape}, after any batch axes, not {array.shape}.")
    if array.dtype.kind == "c" and not parameter.is_complex():
        raise TypeError(f"{name} is complex. Declare the parameter with `complex=True`.")
    if not traced and array.shape == parameter.shape and not _has_its_sign(parameter, array):
        raise ValueError(f"{name} must be {'nonnegative' if parameter.is_nonneg() else 'nonpositive'}, as declared.")
    return array


def _array(value: Any, name: str) -> Any:
    array: Any
    try:
        array = jnp.asarray(value) if is_traced(value) else native(np.asarray(value))
        if array.dtype == object and value is not None:  # as of a frame with nullable or mixed columns
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers, with none missing: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}.")
    return array


def _sparse_matrix(value: Any) -> Any:
    """A matrix of SciPy's if it is known, and else a plain `BCOO`. A vector or a batch becomes dense."""
    if value.ndim != 2:
        array = value.toarray() if sp.issparse(value) else value.todense()
        return array if is_traced(array) else np.asarray(array)
    if sp.issparse(value):
        return sp.csr_array(value)
    matrix = value.to_bcoo() if isinstance(value, BCSR) else value
    matrix = matrix.update_layout(n_batch=0, n_dense=0) if matrix.n_batch or matrix.n_dense else matrix
    if is_traced(matrix):
        return matrix
    # JAX counts a negative index from the end, and pads a matrix with entries whose indices are out of range.
    indices = np.asarray(matrix.indices, int)
    indices = np.where(indices < 0, indices + matrix.shape, indices)
    inside = ((indices >= 0) & (indices < matrix.shape)).all(axis=1)
    return sp.csr_array((np.asarray(matrix.data)[inside], tuple(indices[inside].T)), shape=matrix.shape)


def _has_its_sign(parameter: cp.Parameter, array: Any) -> Any:
    """The problem is convex only for values with the declared sign."""
    if is_sparse(array) and (parameter.is_nonneg() or parameter.is_nonpos()):
        array = array.data if sp.issparse(array) else array.sum_duplicates(nse=array.nse).data
    if parameter.is_nonneg():
        return ~(array < 0).any()
    return ~(array > 0).any() if parameter.is_nonpos() else True


def _precision(values: Sequence[Any], arrays: Sequence[Any]) -> Any:
    """JAX's precision, or float32 if all the values that have a precision of their own are in it."""
    own = [hasattr(value, "dtype") and not getattr(value, "weak_type", False) for value in values]
    types = [array.dtype for array in itertools.compress(arrays, own)]
    bits = [jnp.finfo(dtype).bits for dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float32 if bits and max(bits) <= 32 else jnp.result_type(float))
