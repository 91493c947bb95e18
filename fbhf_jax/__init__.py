"""Convex programs with nonlinear constraints, games and monotone inclusions, by four-operator splitting in JAX."""

from fbhf_jax import linear, plot, prox
from fbhf_jax._batching import batch
from fbhf_jax._core.solution import Solution
from fbhf_jax._core.status import ConvergenceWarning, Status
from fbhf_jax._frontends.doors import minimize, solve_inclusion, solve_vi
from fbhf_jax._frontends.games import pseudo_gradient
from fbhf_jax._methods.adaptive import Adaptive
from fbhf_jax._methods.theorem import FBHF, FourOperator, Tseng
from fbhf_jax._scipy import scipy_method

__all__ = [
    "FBHF",
    "Adaptive",
    "ConvergenceWarning",
    "FourOperator",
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
