"""Kinks, offsets, large sizes and other places where a right formula can still give a wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from prox_tools import run
from scipy.optimize import isotonic_regression
from scipy.special import expit

from fbhf_jax import prox

rng = np.random.default_rng(2)


@pytest.mark.parametrize(
    ("fn", "x", "slopes"),
    [
        (prox.Box([0, 1, -np.inf], [2, 1, np.inf]), [0, 1, 5], [0, 0, 1]),
        (prox.Box([0, 1, -np.inf], [2, 1, np.inf]).conjugate(), [1, 1, 5], [0, 1, 0]),
        (prox.Equal(1).shift(1), [2, 2], [0, 0]),
        (prox.NonNegative(), [0, 1], [0, 1]),
        (prox.L1([0, 1]), [0, 0], [1, 0]),
        (0 * prox.Huber(), [0, 3], [1, 1]),
        (prox.L2(0), [0, 0], [1, 1]),
        (prox.L2(1), [0, 0], [0, 0]),
        (prox.L2Ball(0), [0, 0], [0, 0]),
        (prox.LInf(0), [0, 0], [1, 1]),
        (prox.Simplex(0), [1, 1], [0, 0]),
        (prox.SumLargest(2), [5, 5, 0, 0], [1, 1, 1, 1]),
        (prox.SortedL1([1, 1, 1]), [3, 3, -3], [1, 1, 1]),
        (prox.KullbackLeibler([0, 0]), [0, 2], [0, 1]),
        (prox.Nuclear(0), np.zeros((2, 2)), [1] * 4),
        (prox.Nuclear(1), np.zeros((2, 2)), [0] * 4),
        (prox.NuclearBall(0), np.eye(2), [0] * 4),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, prox.Function) else "",
)
def test_slopes_where_a_tie_could_halve_them(fn, x, slopes):
    jacobian = run(jax.jacfwd(lambda x: fn.prox(x, 1)), np.asarray(x, float))
    assert_allclose(jacobian.reshape(len(slopes), -1), np.diag(slopes), atol=1e-14)


def test_huber_is_entrywise():
    assert run(prox.Huber(1), np.array([[0.5, -3], [0, 2]])) == 0.125 + 2.5 + 1.5


def test_inactive_bounds_have_exactly_no_multiplier():
    x, steps = rng.uniform(0.2, 0.6, 50), 10 ** rng.uniform(-12, 12, 50)
    assert not run(lambda x, t: prox.Box(0.1, 0.7).conjugate().prox(t * x, t), x, steps).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("base", [prox.Box(0.1, 0.7), prox.L2Ball(0.3), prox.Simplex()], ids=repr)
def test_far_sets_hold_their_projections_and_little_else(base, dtype):
    def values(x, offset):
        fn = (3 * base.shift(offset)).tilt(0).shift(-offset / 3)
        return fn(fn.prox(x, 1)), fn(fn.project_domain(x) + 30)

    x, offset = (1e6 * rng.normal(size=(2, 40, 5))).astype(dtype)
    inside, outside = run(jax.vmap(values), x, offset)
    assert not inside.any() and np.isinf(outside).all()


def test_a_small_box_is_not_blurred():
    assert run(lambda x: prox.Box(0, 1e-9)(x), np.float32(2e-9)) == np.inf


@pytest.mark.parametrize("fn", [prox.LogBarrier().shift(1e3), (0.3 * prox.KullbackLeibler(2)).conjugate()], ids=repr)
def test_open_domains_are_met_strictly(fn):
    assert np.isfinite(run(lambda x: fn(fn.prox(x, 1e-12)), np.float32([-1e6, 1, 1e6])))


@pytest.mark.parametrize(
    "fn",
    [prox.Simplex(), prox.CappedSimplex(1e-4), prox.L1Ball(), prox.Hyperplane(1, 0), prox.SecondOrderCone()],
    ids=lambda fn: type(fn).__name__,
)
def test_long_float32_vectors_land_in_the_set(fn):
    x = (rng.normal(size=(3, 30_000)) * [[1e-5], [1], [1e4]] + 7).astype(np.float32)
    assert not run(jax.vmap(lambda x: fn(fn.prox(x, 1))), x).any()


def test_a_total_survives_huge_entries():
    x = np.float32([3e12, 3e12, 1e12, -5])
    results = run(lambda x: [fn.prox(x, 1) for fn in (prox.Simplex(), prox.CappedSimplex(0.4))], x)
    assert_allclose(results, [[0.5, 0.5, 0, 0], [0.4, 0.4, 0.2, 0]], atol=1e-6)


def test_norms_do_not_overflow():
    assert_allclose(run(lambda x: prox.L2Ball().prox(x, 1), np.float32([3e30, 4e30])), [0.6, 0.8], rtol=1e-6)


def test_an_infinite_cap_is_no_cap():
    fn = prox.CappedSimplex([0.25, np.inf, np.inf])
    point, support = run(lambda x: (fn.prox(x, 1), fn.conjugate()(x)), np.array([9.0, 2, 0]))
    assert_allclose([*point, support], [0.25, 0.75, 0, 3.75])


def test_sorted_l1_agrees_with_isotonic_regression():
    x = np.round(rng.normal(size=(20, 300)), 1) * rng.uniform(0.5, 3, (20, 1))
    weights = -np.sort(-np.round(rng.uniform(0, 2, (20, 300)), 1))
    results = run(jax.vmap(lambda x, weights: prox.SortedL1(weights).prox(x, 1)), x, weights)
    for result, row, weight in zip(results, x, weights, strict=True):
        order = np.argsort(-abs(row))
        fitted = isotonic_regression(abs(row)[order] - weight, increasing=False).x
        assert_allclose(result[order], np.sign(row[order]) * np.maximum(fitted, 0), atol=1e-12)


def test_iterated_proxes_meet_their_equations_at_every_scale():
    sizes = np.logspace(-3, 12, 46)
    x, t = np.meshgrid(np.concatenate([-sizes, sizes]), np.logspace(-12, 12, 49))
    functions = prox.Logistic(), prox.NegativeEntropy(), prox.NegativeEntropy().conjugate()
    logistic, entropy, exponential = run(lambda x, t: [fn.prox(x, t) for fn in functions], x, t)
    slopes = -expit(-logistic), np.log(entropy) + 1, np.exp(exponential - 1)
    for p, slope, met in zip((logistic, entropy, exponential), slopes, (True, entropy > 1e-300, True), strict=True):
        error = abs(p + t * slope - x) / (abs(x) + abs(p) + t * abs(slope) + t * (p is entropy))
        assert np.max(error, where=met, initial=0) < 1e-11


def test_badly_scaled_data_keeps_its_small_parts():
    quadratic = prox.Quadratic(np.diag(np.float32([1e8, 1e-2])))
    affine = prox.Affine(np.float32([[1e8, 0, 0], [0, 1e-4, 0]]), np.float32([1e8, 2e-4]))
    assert_allclose(run(lambda x: quadratic.prox(x, 100), np.float32([0, 2])), [0, 1], rtol=1e-6)
    assert_allclose(run(lambda x: affine.prox(x, 1), np.float32([0, 0, 3])), [1, 2, 3], rtol=1e-6)


def test_quadratic_takes_the_symmetric_part_and_follows_new_leaves():
    Q, x = np.array([[2.0, 2], [0, 2]]), np.array([1.0, 2])
    fn = prox.Quadratic(Q)
    doubled = jax.tree.map(lambda leaf: 2 * leaf, fn)
    expected = np.linalg.solve(np.eye(2) + Q + Q.T, x)
    Q[:] = 0
    assert_allclose(run(lambda x: (fn.prox(x, 2), doubled.prox(x, 1)), x), [expected, expected])


def test_float32_derivatives_of_a_graded_spectrum():
    U, V = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (5, 3))
    x, direction = ((U * [1e2, 1e-1, 1e-3]) @ V.T).astype(np.float32), rng.normal(size=(5, 3))

    def slope(x):
        return jax.jvp(lambda x: prox.Nuclear(1e-2).prox(x, 1), (x,), (direction.astype(x.dtype),))[1]

    assert_allclose(run(slope, x), run(slope, x.astype(float)), atol=2e-3)


def test_an_infinite_matrix_gives_nan_and_returns():
    x = np.diag([np.inf, 1, 1])
    assert np.isnan(run(lambda x: [fn.prox(x, 1) for fn in (prox.Nuclear(), prox.PSDCone())], x)).all()


def test_empty_variables_and_constraints():
    functions = prox.Box(0, 1), prox.L2(), prox.L1Ball(), prox.LInf(), prox.Logistic()
    for fn in functions:
        value, point = run(lambda x, fn=fn: (fn(x) + fn.conjugate()(x), fn.conjugate().prox(x, 1)), np.zeros(0))
        assert value == 0 and point.shape == (0,)
    assert_array_equal(run(lambda x: prox.Affine(np.zeros((0, 2)), 0).prox(x, 1), np.ones(2)), [1, 1])


def test_proxes_and_their_gradients_lower_for_cuda():
    def total(x, weight):
        functions = prox.NuclearBall(weight), prox.NegativeLogDet(), prox.CappedSimplex(weight), prox.Logistic()
        others = (
            prox.SortedL1(weight * jnp.ones(4)),
            prox.Quadratic(weight * jnp.eye(4)),
            prox.Affine(x.reshape(1, 4), 1),
        )
        return sum(fn.prox(x, 1).sum() for fn in functions + others)

    text = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(np.eye(2), 1.0).mlir_module()
    assert "callback" not in text and "lapack" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line and "stablehlo." in line)
