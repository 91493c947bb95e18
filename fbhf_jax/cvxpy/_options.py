"""The keywords of `problem.solve` and of a layer's call, as options of `minimize`."""

from typing import Any

import cvxpy as cp

from fbhf_jax import FBHF, Adaptive, FourOperator, InteriorPoint, Tseng

_OPTIONS = ("tol", "max_iterations", "time_limit", "stop", "history", "progress", "verbose")
# These steer CVXPY's compilation to a cone program, which does not take place.
_IDLE = ("enforce_dpp", "ignore_dpp", "canon_backend", "bibtex")
_REFUSED = {
    "qcp": "Leave out `method` to let CVXPY bisect with one of its own solvers.",
    "nlp": "For a smooth convex function that is no DCP expression, call `fbhf_jax.minimize`.",
    "requires_grad": "For derivatives, make a `fbhf_jax.cvxpy.Layer` of the problem.",
}


def read_options(solver: Any, given: dict[str, Any]) -> dict[str, Any]:
    """CVXPY has taken the keyword `method`, so `solver` carries the method of `minimize`."""
    if not (solver is None or isinstance(solver, Adaptive | InteriorPoint | FourOperator | FBHF | Tseng)):
        raise cp.SolverError(
            f'`method="fbhf"` is a solver of its own, and cannot use `solver={solver!r}`. Leave out one of the two. '
            "With this method, `solver` may only be an instance such as `fbhf_jax.Adaptive(newton_size=0)`."
        )
    for name, cure in _REFUSED.items():
        if given.get(name):
            raise ValueError(f'`method="fbhf"` does not take `{name}=True`. {cure}')
    options = {name: value for name, value in given.items() if name not in (*_IDLE, *_REFUSED)}
    require_known(options, "warm_start", "gp", "solver")
    return {"method": solver, **options}


def require_known(options: dict[str, Any], *others: str) -> None:
    if unknown := [name for name in options if name not in (*_OPTIONS, *others)]:
        known = ", ".join(f"`{name}`" for name in (*_OPTIONS, *others))
        raise TypeError(f"Unknown option `{unknown[0]}`. The options are {known}.")
