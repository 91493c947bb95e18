"""Problems and data that cannot be solved, refused with CVXPY's own exceptions."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import FiniteSet
from cvxpy.error import DCPError, DGPError, ParameterError
from cvxpy.expressions.expression import Expression
from cvxpy.utilities.debug_tools import build_non_disciplined_error_msg

from fbhf_jax._arrays import is_traced
from fbhf_jax.cvxpy._sparse import is_sparse
from fbhf_jax.cvxpy._walks import bottom_up

_SHOWN = 200  # characters of an expression


def require_convex(problem: cp.Problem, gp: bool) -> None:
    """The problem must be continuous, and follow the rules of DCP, or with `gp` those of DGP."""
    discrete = [variable for variable in problem.variables() if variable.boolean_idx or variable.integer_idx]
    discrete += [constraint.args[0] for constraint in problem.constraints if isinstance(constraint, FiniteSet)]
    if discrete:
        raise cp.SolverError(
            f"The method fbhf solves continuous problems only, but {shown(discrete[0])} takes discrete values. "
            'Relax it to an interval, or use a mixed-integer solver, as in `problem.solve(solver="HIGHS")`.'
        )
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        rules, other, error = ("DGP", "DCP", DGPError) if gp else ("DCP", "DGP", DCPError)
        message = f"Problem does not follow {rules} rules. Specifically:\n"
        message += build_non_disciplined_error_msg(problem, rules)
        if problem.is_dcp() or problem.is_dgp():
            message += f"\nHowever, the problem does follow {other} rules. Call solve() with `gp={not gp}`."
        raise error(message)


def value_of_parameter(parameter: cp.Parameter) -> Any:
    """The present value. A sparse matrix stays sparse."""
    value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        raise ParameterError(
            f"A Parameter (whose name is '{parameter.name()}') does not have a value associated with it; "
            "all Parameter objects must have values before solving a problem."
        )
    dtype = complex if parameter.is_complex() else float
    if sp.issparse(value):
        return sp.csr_array(value, dtype=dtype) if value.ndim == 2 else value.toarray().astype(dtype)
    return np.asarray(value, dtype)


def non_finite(parts: Sequence[Any], values: dict[int, Any]) -> ValueError:
    """The error for data that hold NaN or infinity. `parts` are the objective and the constraints.

    It names the first NaN, or else the first infinity, among the smallest expressions without variables.
    """
    found = [(bad, expr, part) for part in parts for expr, bad in _suspects(part, values)]
    message = "Problem data contains NaN or Inf"
    if found:
        # An infinite side of an inequality is usually legal.
        bad, expr, part = min(found, key=lambda item: (item[0] != "NaN", any(item[1] is side for side in item[2].args)))
        name = f"the constant of shape {expr.shape}" if isinstance(expr, cp.Constant) else shown(expr)
        where = "the objective" if part is parts[0] else f"constraint {[*map(id, parts)].index(id(part)) - 1}"
        message += f": there is {bad} in {name}, in {where}, `{shown(part)}`"
    return ValueError(
        f"{message}. Only the bound of a linear inequality may be infinite, and nothing may be divided by 0."
    )


def _suspects(part: Any, values: dict[int, Any]) -> Iterator[tuple[Any, str]]:
    spoilt: set[int] = set()  # the items that are not finite, or hold one that is not
    for item in bottom_up(part, lambda item: getattr(item, "args", ())):
        if any(id(arg) in spoilt for arg in getattr(item, "args", ())):
            spoilt.add(id(item))
        elif isinstance(item, Expression) and item.is_constant():
            with np.errstate(all="ignore"):
                value: Any = values.get(item.id) if isinstance(item, cp.Parameter) else item.value
            entries = 0 if value is None else value.data if is_sparse(value) else value
            if not is_traced(entries) and not np.isfinite(entries).all():
                spoilt.add(id(item))
                yield item, "NaN" if np.isnan(entries).any() else "an infinity"


def shown(item: Any) -> str:
    """The start of its text."""
    text = " ".join(str(item).split())
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}…"
