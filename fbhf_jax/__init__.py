"""Convex programs with nonlinear constraints, games and monotone inclusions, by four-operator splitting in JAX."""

from fbhf_jax import _pickles, linear, plot, prox
from fbhf_jax._api.games import pseudo_gradient
from fbhf_jax._api.solvers import minimize, solve_inclusion, solve_vi
from fbhf_jax._batching import batch
from fbhf_jax._scipy import scipy_method
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.interior_point import InteriorPoint
from fbhf_jax._splitting.published import FBHF, FourOperator, Tseng
from fbhf_jax._termination.solution import Solution
from fbhf_jax._termination.status import ConvergenceWarning, Status

_pickles.register()

__all__ = [
    "FBHF",
    "Adaptive",
    "ConvergenceWarning",
    "FourOperator",
    "InteriorPoint",
    "Solution",
    "Status",
    "Tseng",
    "batch",
    "linear",
    "minimize",
    "plot",
    "prox",
    "pseudo_gradient",
    "scipy_method",
    "solve_inclusion",
    "solve_vi",
]
