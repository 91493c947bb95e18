"""Neither large multipliers nor large terms in other entries excuse an error, and flat objectives are still solved."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import Status, prox
from fbhf_jax._problem.inclusion import sharpened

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
    for k, spread in itertools.product(range(12), (10, 1e3)):
        weights = np.roll(np.float32([spread, 1, 1 / spread]), k)
        solution = solve(weights, np.float32(k // 3 * rng.standard_normal(size)))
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


@pytest.mark.parametrize(
    ("dtype", "loss"),
    [
        (np.float64, prox.L1()),
        (np.float32, prox.MaxEntry()),
        pytest.param(np.float64, prox.L2(), marks=pytest.mark.long),
        pytest.param(np.float32, prox.LInf(), marks=pytest.mark.long),
    ],
    ids=["L1", "MaxEntry", "L2", "LInf"],
)
def test_an_exact_fit_is_solved_although_no_force_is_left_there(dtype, loss):
    """With both signs of each row, the pulls of the first multipliers cancel too."""
    solve = jax.jit(lambda A, p: fbhf.minimize(p[::-1], g=loss.shift(A @ p), M=A))
    rng = np.random.default_rng(0)
    for size in np.geomspace(1e-3, 1e6, 10):
        A, p = (np.eye(8) + rng.standard_normal((8, 8)) / 4).astype(dtype), rng.normal(0, size, 8).astype(dtype)
        solution = solve(np.vstack([A, -A]), p)
        assert solution.success and solution.iterations < 100
        assert_allclose(solution.x, p, atol=10 * size * np.finfo(dtype).eps ** 0.5)


def test_an_entry_at_zero_in_huge_units_excuses_no_violation():
    """x₀ + 10⁶x₁ ≤ 0.99 cannot hold beside x₀ ≥ 1 and x₁ ≥ 0, whatever a move of x₁ by 0.01 would do."""
    units = np.float32([1, 1e6])
    terms = {"f": prox.Box(np.float32([1, 0])), "h": lambda x: units @ x}
    solve = jax.jit(lambda s: fbhf.minimize(units * 0, **terms, e=lambda x: s * (units @ x - 0.99)))
    assert [status(solve(np.float32(s))) for s in (1, 1e-3)] == [Status.INFEASIBLE] * 2


def test_a_derivative_at_the_end_of_a_domain_does_not_pass_for_a_subgradient():
    """−x falls from the lower bound, where the value of the clipped point has half that slope."""

    def value(x):
        return -jnp.sum(jnp.maximum(x, 1e3))

    box, x = prox.Box(1e3, 2e3), np.float32([1e3, 1.5e3])
    f = prox.Custom(box.tilt(-1.0).prox, value, separable=True, project_domain=box.project_domain)
    f = f._bind(jax.ShapeDtypeStruct(x.shape, x.dtype), "f")
    a, rounding = sharpened(f, x, 0 * x + 0.5, 0 * x, 0 * x + 9, 0 * x + 100)
    assert_allclose([a, rounding], [[0, -1], [9, 0]])
