"""What every building block promises.

Each is compiled once in each precision, with traced parameters, and with JAX's strictest rules of promotion.
"""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from prox_cases import CASES
from prox_tools import quick_jit

from fbhf_jax import prox

SAMPLES = 6
EXTREME_STEPS = np.array([1e-12, 1e-6, 1e-2, 1e2, 1e6, 1e12])


def evaluate(case, parameters, x, step):
    fn = case.make(*parameters)._bind(jax.ShapeDtypeStruct(x.shape, x.dtype), "f")
    dual = fn.conjugate()
    p, u = fn.prox(x, step), dual.prox((x.astype(float) / step).astype(x.dtype), 1 / step)
    smooth = {"p": p, "u": u, "value": fn._finite_value(p)}
    if dual._has_value:
        smooth["dual_value"] = dual._finite_value(u)
    return fn, smooth


def strictly(function):
    def call(*inputs):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            return function(*inputs)

    return call


class Compiled:
    """One case, mapped over a batch of points and steps."""

    def __init__(self, name):
        self.case = case = CASES[name]
        self.fn = case.make(*case.parameters)
        self.rng = np.random.default_rng(1)
        self.x = self.rng.normal(size=(SAMPLES, *case.shape)) * self.column([0.2, 1, 1, 2, 2, 3])
        self.steps = self.rng.uniform(0.3, 2, SAMPLES)

        def values(parameters, x, step):
            fn, out = evaluate(case, parameters, x, step)
            dual = fn.conjugate()
            out |= {"at_p": fn(out["p"]), "at_x": fn(x), "valid": fn._valid()}
            out |= {"domain": fn.project_domain(x), "dual_domain": dual.project_domain(x)}
            return out | ({"at_u": dual(out["u"]), "dual_at_x": dual(x)} if dual._has_value else {})

        def derivatives(inputs, direction):
            @jax.jit  # so that the rules for derivatives run after the block has returned
            def flat(inputs):
                return ravel_pytree(evaluate(case, *inputs)[1])[0]

            def gradient(inputs):
                out, pull = jax.vjp(flat, inputs)
                return out, ravel_pytree(pull(np.cos(np.arange(out.size))))[0]

            return jax.jvp(gradient, (inputs,), (direction,))

        self.values = strictly(quick_jit(jax.vmap(values, (None, 0, 0))))
        self.derivatives = strictly(quick_jit(derivatives))

    def column(self, values):
        return np.reshape(values, (-1,) + (1,) * len(self.case.shape))

    def __call__(self, x, steps, parameters=None):
        out = self.values(self.case.parameters if parameters is None else parameters, x, steps)
        return jax.tree.map(np.asarray, out)

    def dot(self, x, y):
        return (x * y).reshape(SAMPLES, -1).sum(1)

    def direction(self, inputs):
        return jax.tree.map(lambda leaf: self.rng.normal(size=np.shape(leaf)), inputs)

    def inputs(self, parameters, x, step):
        return jax.tree.map(np.asarray, (parameters, x, step))

    def check_derivatives(self, x, step):
        inputs = self.inputs(self.case.parameters, x, step)
        direction, h = self.direction(inputs), 1e-6
        (out, gradient), (slope, curvature) = self.derivatives(inputs, direction)
        ahead, behind = (
            self.derivatives(jax.tree.map(lambda a, d, h=h: np.asarray(a + h * d), inputs, direction), direction)[0]
            for h in (h, -h)
        )
        differences = [(np.asarray(a) - np.asarray(b)) / (2 * h) for a, b in zip(ahead, behind, strict=True)]
        assert_allclose(slope, differences[0], atol=1e-6, rtol=1e-6)
        reverse = np.asarray(gradient) @ np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(direction)])
        assert_allclose(reverse, np.cos(np.arange(out.size)) @ differences[0], atol=1e-5, rtol=1e-6)
        assert_allclose(curvature, differences[1], atol=1e-5, rtol=1e-5)


@pytest.fixture(scope="module", params=CASES)
def block(request):
    return Compiled(request.param)


def test_every_public_function_has_a_case():
    # Separable needs a pytree variable, and is checked against its members.
    assert set(prox.__all__) - set(CASES) == {"Separable"}


def test_prox_and_value_agree_with_cvxpy(block):
    out = block(block.x, block.steps)
    y = cp.Variable(block.case.shape)
    value, *constraints = block.case.model(y, *block.case.parameters)
    for index in (0, 2, 5):
        x, step = block.x[index], block.steps[index]
        problem = cp.Problem(cp.Minimize(value + cp.sum_squares(y - x) / (2 * step)), constraints)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        assert_allclose(out["p"][index], y.value, atol=1e-4)
        assert_allclose(out["at_p"][index] + np.sum((out["p"][index] - x) ** 2) / (2 * step), problem.value, atol=1e-6)


def test_prox_is_firmly_nonexpansive(block):
    for scale in (0.1, 3):
        other = block.x + scale * block.rng.normal(size=block.x.shape)
        change = block(other, block.steps)["p"] - block(block.x, block.steps)["p"]
        assert np.all(block.dot(change, change) <= block.dot(change, other - block.x) + 1e-12)


@pytest.mark.parametrize("at_edge", [False, True])
def test_moreau_and_fenchel_young(block, at_edge):
    out = block(block.x, block.steps, block.case.edge if at_edge else None)
    assert out["valid"].all()
    assert_allclose(out["p"] + block.column(block.steps) * out["u"], block.x, atol=1e-12)
    assert_allclose(out["at_p"], out["value"], atol=1e-12)
    if "at_u" in out:
        assert_allclose(out["at_p"] + out["at_u"], block.dot(out["p"], out["u"]), atol=1e-9)
        assert np.all(out["at_p"] + out["dual_at_x"] >= block.dot(out["p"], block.x) - 1e-9)


def test_domains_are_the_limits_of_the_proxes(block):
    out = block(block.x, np.full(SAMPLES, 1e-12))
    assert_allclose(out["p"], out["domain"], atol=1e-5)
    assert np.array_equal(np.isinf(out["at_x"]), block.dot(*[block.x - out["domain"]] * 2) > 1e-20)
    if "at_u" in out:
        assert_allclose(block(1e12 * block.x, np.full(SAMPLES, 1e12))["u"], out["dual_domain"], atol=1e-5)
        assert np.array_equal(np.isinf(out["dual_at_x"]), block.dot(*[block.x - out["dual_domain"]] * 2) > 1e-20)


def test_traits(block):
    out = block(block.x, block.steps)
    assert block.fn._is_set == np.allclose(out["p"], out["domain"])
    if "at_u" in out:
        dual_set = np.allclose(block(2 * block.x, np.full(SAMPLES, 2.0))["u"], out["dual_domain"])
        assert block.fn.conjugate()._is_set == dual_set
    assert block.fn.separable is block.fn.conjugate().separable
    if block.fn.separable:
        other = block.x.copy()
        other[..., 0] += 1
        assert np.array_equal(block(other, block.steps)["p"][..., 1:], out["p"][..., 1:])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.long
def test_extreme_steps_and_points_stay_in_the_domain(block, dtype):
    for size in (0, 1e-6, 1, 1e6):
        for steps in (EXTREME_STEPS, block.steps):
            out = block((size * block.x).astype(dtype), steps)
            assert {out[key].dtype for key in out if key != "valid"} == {np.dtype(dtype)}
            for key in ("p", "u", "at_p"):
                assert np.isfinite(out[key]).all(), (key, size, out[key])
            if block.fn._is_set:
                assert np.all(out["at_p"] == 0)
            if block.fn.conjugate()._is_set:
                assert np.all(out["at_u"] == 0), (size, out["at_u"])


def test_float32_agrees_with_float64(block):
    x = block.x.astype(np.float32)
    for steps in (block.steps, EXTREME_STEPS):
        single, double = block(x, steps), block(x.astype(float), steps)
        for key, natural in (("p", np.ones(SAMPLES)), ("u", 1 / steps)):
            size = np.sqrt(block.dot(double[key], double[key])) + np.maximum(natural, 1)
            assert_allclose(single[key] / block.column(size), double[key] / block.column(size), atol=2e-5)


def test_nan_is_never_lost(block):
    x = block.x.copy()
    x[0] = np.nan
    out = block(x, block.steps)
    assert np.isnan(out["at_x"][0]) and (np.isnan(out["p"][0]).any() or np.isnan(out["u"][0]).any())
    assert np.array_equal(out["p"][1:], block(block.x, block.steps)["p"][1:])


@pytest.mark.long
def test_derivatives_agree_with_differences(block):
    for x, step in zip(block.x, block.steps, strict=True):
        block.check_derivatives(x, step)


def test_derivatives_at_repeated_values(block):
    shape = block.case.shape
    if len(shape) == 2:
        points = [np.eye(*shape) * values[: shape[1]] for values in np.array([[2, 2, 0, 0], [3, 0.1, 0.1, 0], [2] * 4])]
    else:
        points = [np.full(shape, 0.13), np.resize([2.3, 2.3, -0.05], shape)]
    for x in points:
        # A zero eigenvalue is a kink of the semidefinite cone, and three equal entries are one of the power cone.
        aside = {prox.PSDCone: -0.01 * np.eye(3), prox.PowerCone: np.array([0, 0, 0.01])}
        block.check_derivatives(x + aside.get(type(block.fn), 0), 0.9)


def test_derivatives_are_finite_at_kinks_and_extremes(block):
    for parameters in (block.case.parameters, block.case.edge or block.case.parameters):
        for x in (np.zeros(block.case.shape), np.ones(block.case.shape), block.x[3]):
            for step in (1e-12, 1.0, 1e12):
                inputs = block.inputs(parameters, x, step)
                (_, gradient), (_, curvature) = block.derivatives(inputs, block.direction(inputs))
                assert np.isfinite(gradient).all() and np.isfinite(curvature).all(), (parameters, x, step)
