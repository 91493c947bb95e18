import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MATRIX_FREE
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 100))
b = A @ (3.0 * (np.arange(100) < 8)) + rng.standard_normal(60)


def lasso(weight, **options):
    terms = {"h": lambda x: jnp.sum((A @ x - b) ** 2) / 2, "e": lambda x: jnp.sum(x**2) - 50}
    return fbhf.minimize(np.zeros(100), f=prox.L1(weight), **terms, method=MATRIX_FREE, **options)


def test_a_path_inside_scan_agrees_with_cold_starts_and_is_shorter():
    def path(first, weights):
        return jax.lax.scan(lambda last, weight: (lasso(weight, warm_start=last),) * 2, first, weights)[1]

    weights = np.geomspace(30, 3, 30)
    cold = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(lasso, weights))
    warm = jax.jit(path)(lasso(weights[0]), weights)
    assert np.all(warm.success) and warm.iterations[0] == 1
    assert_allclose(warm.x, cold.x, atol=1e-4)
    assert warm.iterations.sum() < cold.iterations.sum()


def test_a_solve_resumes_and_a_failure_is_not_inherited():
    cold = lasso(3.0)
    assert_allclose(lasso(3.0, warm_start=cold).x, cold.x, rtol=1e-13)
    with pytest.warns(fbhf.ConvergenceWarning):
        unfinished = lasso(3.0, max_iterations=int(cold.iterations) - 20)
    assert lasso(3.0, warm_start=unfinished).iterations < cold.iterations
    failed = jax.tree.map(lambda leaf: leaf * jnp.nan if leaf.dtype == float else leaf * 0 + 5, cold)
    assert lasso(3.0, warm_start=failed).iterations == cold.iterations


def test_a_warm_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"`warm_start`.*`warm_start.x`"):
        fbhf.minimize(np.zeros(100), f=prox.L1(), warm_start=lasso(3.0))


def test_a_metric_learnt_with_a_separable_term_suits_one_that_is_not():
    """The minimiser of a diagonal quadratic plus ‖x‖ is q·c / (q + 1/r), where its norm r solves a scalar equation."""
    q, c = np.logspace(-2, 2, 6), np.arange(1.0, 7.0)

    def solve(f, **options):
        return fbhf.minimize(np.zeros(6), f=f, h=lambda x: q @ (x - c) ** 2 / 2, method=MATRIX_FREE, **options)

    solution = solve(prox.L2(), warm_start=solve(prox.L1()), tol=1e-9)
    radius = scipy.optimize.brentq(lambda r: np.linalg.norm(q * c / (q + 1 / r)) - r, 1, 100)
    assert_allclose(solution.x, q * c / (q + 1 / radius), rtol=1e-5)
