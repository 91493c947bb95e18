"""From a stated inclusion and the user's options to a `Solution`."""

import numbers
import warnings
from typing import Any, Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._api.inputs import read_constant
from fbhf_jax._arrays import is_traced, read_switch
from fbhf_jax._bar import hushed
from fbhf_jax._driver import log, stretches
from fbhf_jax._driver.ends import Request, Smoothing
from fbhf_jax._driver.history import padded_with_zeros
from fbhf_jax._driver.monitor import Display
from fbhf_jax._driver.progress import Options
from fbhf_jax._newton.phase import interior_point_for
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.method import Method
from fbhf_jax._struct import PyTree
from fbhf_jax._termination import export
from fbhf_jax._termination.solution import Solution
from fbhf_jax._termination.status import ConvergenceWarning, Status, reported_by_caller
from fbhf_jax._xla import settings

_TOLERANCE = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-4}
_MAX_ITERATIONS = 100_000

export.register()


class Keywords(TypedDict, total=False):
    """The keywords that the three solvers share."""

    method: Method | None
    tol: Any
    max_iterations: Any
    stop: Literal["residual", "step"]
    warm_start: Solution | None
    history: int
    progress: bool
    time_limit: Any
    verbose: bool
    smoothing: Any


def launch(
    problem: Inclusion,
    x0: PyTree,
    method: Method | None = None,
    tol: Any = None,
    max_iterations: Any = None,
    stop: str = "residual",
    warm_start: Solution | None = None,
    history: int = 0,
    progress: bool = False,
    time_limit: Any = None,
    verbose: bool = False,
    smoothing: Any = 0.0,
    **unknown: Any,
) -> Solution:
    dtype = problem.layout.dtype
    if unknown:
        known = ", ".join(f"`{name}`" for name in ("args", *Keywords.__annotations__))
        raise TypeError(f"Unknown argument `{next(iter(unknown))}`. Apart from the terms, the options are {known}.")
    method = Adaptive() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an instance such as `Adaptive()` or `FourOperator()`, not {method!r}.")
    if stop not in ("residual", "step"):
        raise ValueError(f'`stop` must be "residual" or "step", not {stop!r}.')
    if isinstance(history, bool) or not isinstance(history, numbers.Integral):
        raise TypeError(f"`history` must be a Python integer, the most records to keep, such as 200, not {history!r}.")
    if history < 0:
        raise ValueError(f"`history` must be at least 0, not {history}.")
    with settings.running(), settings.arithmetic():
        if warm_start is not None:
            _check_warm_start(problem, warm_start)
        method._check(problem)
    limit = read_constant(_MAX_ITERATIONS if max_iterations is None else max_iterations, "max_iterations", float)
    options = Options(read_constant(_TOLERANCE[dtype] if tol is None else tol, "tol", dtype), limit, stop == "step")

    warm = None if warm_start is None else (warm_start.status, warm_start._resume)
    central = _read_smoothing(problem, smoothing)
    request = Request(options, x0, warm, int(history), None if central is None else central.legal)
    heading = log.heading(problem, method) if read_switch(verbose, "verbose") else None
    display = Display(read_switch(progress, "progress") and not hushed.value, heading)
    seconds, watching_nans = _read_time_limit(time_limit), jax.debug_nans.value
    with settings.running():
        solution = stretches.solve(problem, method, request, seconds, display, central)
        if history and watching_nans:
            solution = solution._replace(history=padded_with_zeros(solution.history))
        if not is_traced(solution) and (status := int(solution.status)) != Status.SOLVED:
            if status == Status.INVALID_INPUT:
                raise ValueError(solution.message)
            if not reported_by_caller.get():
                warnings.warn(solution.message, ConvergenceWarning, stacklevel=4)
    return solution


def _read_smoothing(problem: Inclusion, value: Any) -> Smoothing | None:
    mu = read_constant(value, "smoothing", problem.layout.dtype)
    if mu is None or not (is_traced(mu) or mu > 0):
        return None
    system = interior_point_for(problem, "`smoothing`", "Leave `smoothing` out, for the exact derivative.").system
    return Smoothing(mu, system, not is_traced(mu))


def _read_time_limit(seconds: Any) -> Any:
    """Infinity, which other solvers take for no limit, is none here too."""
    if isinstance(seconds, float) and seconds == np.inf:
        return None
    return read_constant(seconds, "time_limit", float)


def _check_warm_start(problem: Inclusion, earlier: Any) -> None:
    if not isinstance(earlier, Solution):
        raise TypeError(f"`warm_start` must be a `Solution`, not {type(earlier).__name__}. Pass a point as the start.")
    wanted = jax.eval_shape(lambda p: p.unpack(jnp.zeros(p.layout.size)), problem)
    got, expected = (
        [leaf.shape for leaf in jax.tree.leaves(side)] for side in ((earlier.x, earlier.u, earlier.v), wanted)
    )
    if got != expected:
        raise ValueError(
            f"`warm_start` has x, u and v of shapes {got}, but this problem needs {expected}. "
            "To reuse the point alone, pass `warm_start.x` as the start."
        )
