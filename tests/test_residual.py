"""Neither large multipliers nor large terms in other entries excuse an error, and flat objectives are still solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import Status, prox

P, ROW = np.float32([1, 2, 3]), np.ones((1, 3))


def squares(s):
    return lambda x: jnp.sum((s * (x[:3] - P)) ** 2)


# In each, the first three entries of the answer are P, whatever the weights s.
WEIGHTED = {
    "in h": (3, lambda s: {"h": squares(s), "g": prox.Box(upper=100.0), "M": ROW}),
    "behind a copy": (6, lambda s: {"h": squares(s), "g": prox.Equal(0.0), "M": lambda x: x[:3] - x[3:]}),
    "in g": (3, lambda s: {"g": [prox.SquaredL2().shift(s * P), prox.Box(upper=100.0)], "M": [jnp.diag(s), ROW]}),
}


@pytest.mark.long
@pytest.mark.parametrize(("size", "terms"), WEIGHTED.values(), ids=WEIGHTED)
def test_a_light_term_is_solved_as_well_as_a_heavy_one_or_nothing_is_claimed(size, terms):
    solve = jax.jit(lambda s, x0: fbhf.minimize(x0, **terms(s), method=MATRIX_FREE, max_iterations=3000))
    rng, endings = np.random.default_rng(0), []
    for k in range(12):
        solution = solve(np.roll(np.float32([1e3, 1, 1e-3]), k), np.float32(k // 3 * rng.standard_normal(size)))
        endings.append(status(solution))
        if solution.success:
            assert_allclose(solution.x[:3], P, atol=3e-3)
    assert Status.SOLVED in endings and set(endings) <= {Status.SOLVED, Status.STALLED, Status.ITERATION_LIMIT}


def test_huge_multipliers_that_cancel_do_not_hide_the_objective():
    """The two rows say x₀ = x₁, and any equal multipliers cancel. The metric is one that would suit them."""
    terms = {"g": prox.Box(upper=0.0), "M": np.array([[1.0, -1], [-1, 1]]), "h": lambda x: jnp.sum((x - 1) ** 2) / 2}

    @jax.jit
    def solve(x0, multiplier):
        options = {"method": MATRIX_FREE, "max_iterations": 500}
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: fbhf.minimize(x0, **terms, **options)))
        u = jnp.full(2, multiplier)
        resume = blank._resume._replace(z=jnp.append(x0, u), gamma=0.1 + blank.gap, metric=jnp.append(1 / u, u))
        return fbhf.minimize(x0, **terms, **options, warm_start=blank._replace(_resume=resume))

    for multiplier in (1.0, 1e7, 1e13, 1e19, 1e27):
        solution = solve(np.full(2, -0.5), multiplier)
        assert solution.success or multiplier > 1
        assert not solution.success or np.allclose(solution.x, 1, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_objectives_whose_slope_and_curvature_both_vanish(dtype):
    @jax.jit
    def solve(quartic, centre, logistic):
        def h(x):
            return jnp.sum(quartic * (x - centre) ** 4 + logistic * jnp.logaddexp(0, -x))

        return fbhf.minimize(np.array([0.5, -2], dtype), h=h, method=MATRIX_FREE, max_iterations=5000)

    for case in ((1.0, 1.0, 0.0), (1.0, 0.0, 0.0), (0.0, 0.0, 1.0)):
        solution = solve(*case)
        assert solution.success and solution.objective < 1e-4


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_linear_costs_that_are_small_or_mere_rounding(dtype):
    """On a square, beside a slack row, the answer is a corner. If a cosine should be 0, it is anywhere on an edge."""
    terms = {"f": prox.Box(-3, 3), "g": prox.Box(upper=100.0), "M": np.ones((1, 2)), "method": MATRIX_FREE}
    solve = jax.jit(lambda c, x0: fbhf.minimize(x0, h=lambda x: c @ x, **terms, max_iterations=1000))
    for angle in np.arange(1, 5, dtype=dtype) * dtype(np.pi / 2):
        solution = solve(np.array([np.cos(angle), np.sin(angle)]), np.ones(2, dtype))
        assert solution.success and solution.objective == pytest.approx(-3, abs=1e-3)
    assert solve(np.array([1, 100 * np.finfo(dtype).eps], dtype), np.array([1, -3], dtype)).success
