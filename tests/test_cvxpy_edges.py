"""Signs, empty parts, crossed bounds, sparse parameters and deep models. Clarabel solves the translated model."""

import inspect
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.utilities import debug_tools
from jax.experimental.sparse import BCOO

from benchmarks.cvxpy_models import random_models
from benchmarks.cvxpy_models.translated import Translated
from fbhf_jax import linear
from fbhf_jax.cvxpy._expressions import Analysis
from fbhf_jax.cvxpy._nodes import Scope
from fbhf_jax.cvxpy._program import Program
from fbhf_jax.cvxpy._translation import Translation
from fbhf_jax.cvxpy._walks import bottom_up


def minimum(cost, *constraints):
    return Translated(cp.Problem(cp.Minimize(cost), list(constraints))).solve()[1]


@pytest.mark.parametrize("seed", [1, 2, 4, 6, 9])
def test_random_models_translate_to_clarabels_value(seed):
    assert random_models.judge_translation(random_models.draw(seed), in_jax=False)[1] < random_models.ACCURACY


def test_a_slice_of_a_psd_matrix_has_no_sign():
    X, C = cp.Variable((4, 4), PSD=True), 2 * np.eye(4) - np.eye(4, k=2) - np.eye(4, k=-2)
    assert minimum(cp.sum_squares(X - C) + 2 * cp.norm1(cp.diag(X[:2, 2:]))) == pytest.approx(3, abs=1e-5)
    assert minimum(cp.sum_squares(X - C) + 2 * cp.abs(cp.trace(X[:2, 2:]))) == pytest.approx(3, abs=1e-5)


def test_only_a_sign_that_is_proved_is_trusted():
    X, N, y = cp.Variable((4, 4), PSD=True), cp.Variable((4, 4), NSD=True), cp.Variable(4, nonneg=True)
    P, p = cp.Parameter((4, 4), PSD=True), cp.Parameter()
    restricted = [p**3, cp.inv_pos(p), cp.quad_over_lin(1, p)]
    slices = [cp.diag(X[::-1]), -cp.trace(N[:2, 2:]), cp.diag(cp.reshape(X, (2, 8), "C")[:, 2:4]), cp.trace(P[:2, 2:])]
    slices += [cp.sum(2 * cp.diag(X[:2, 2:])) + y, cp.max(cp.diag(X[:2, 2:]))]
    doubtful = restricted + slices
    proved = [cp.diag(X), -cp.trace(N), 2 * y[1:] + p**2, cp.diag(cp.diag(y)), cp.abs(cp.trace(X[:2, 2:])), cp.pos(p)]
    assert all(expr.is_nonneg() for expr in (doubtful if cp.__version__.startswith("1.9.") else restricted))
    assert [Analysis().is_nonneg(expr) for expr in doubtful + proved] == [False] * len(doubtful) + [True] * len(proved)


def test_a_radius_whose_sign_is_only_reported_may_be_negative():
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.array([[2.0, -1], [-1, 2]]))
    assert minimum(cp.sum(x), cp.norm1(x) <= cp.trace(P[:1, 1:])) == np.inf


def test_empty_and_scalar_parts():
    x, X = cp.Variable(3), cp.Variable((2, 2))
    cost, none, t = cp.sum_squares(x - 1), x[3:], x[0]
    binding = [cp.SOC(t - 2, none), cp.SOC(x[:2] - [2, 0], X[2:]), cp.SOC(x[:2] - [2, 0], X[:, 2:], axis=1)]
    binding += [cp.norm2(none) <= t - 2, cp.norm1(none) + 2 <= t, cp.sum(none) + 2 == t, cp.hstack([none, t]) >= 2]
    binding += [
        cp.SOC(t - 1, cp.Constant(1.0)),
        cp.SOC(t, cp.hstack([none, 2])),
        cp.PSD(cp.reshape(t - 2, (1, 1), "C")),
    ]
    binding += [cp.ExpCone(np.log(2), 1, t), cp.PowCone3D(t, 2, 2, 0.5), np.ones((1, 0)) @ none + t >= 2]
    for constraint in binding:
        assert minimum(cost, constraint) == pytest.approx(1, abs=1e-5), constraint
    idle = [none >= t, t <= none, none == 5, cp.NonNeg(none - 5), cp.ExpCone(none, none, none), cp.PSD(X[2:, 2:])]
    idle += [cp.SOC(none, X[:, 2:]), cp.abs(none) <= -1, cp.PowCone3D(none, none, none, np.zeros(0))]
    cost += cp.sum(cp.exp(none)) + cp.norm1(none) + cp.sum(cp.sum(X[2:], axis=0)) + cp.quad_over_lin(none, t)
    assert minimum(cost, *idle) == pytest.approx(0, abs=1e-5)


def test_dual_values_of_an_empty_cone_and_of_a_constraint_that_is_listed_twice():
    x = cp.Variable(3)
    cone, twice = cp.SOC(x[0] - 2, x[3:]), cp.sum(x) == 1
    made = Translated(cp.Problem(cp.Minimize(0), [cone, twice, twice]))
    duals = made.program.duals(made.instance, [np.zeros(3)], [np.array([-2.0]), np.array([1.0, 5])], None, True)
    cone.save_dual_value(duals[cone.id])
    assert cone.dual_value[0] == 2 and not cone.dual_value[1].size and duals[twice.id] == 3


def test_a_parameter_that_cvxpy_does_not_list():
    x, alpha = cp.Variable(), cp.Parameter(value=0.25)
    assert minimum(-x, cp.PowCone3D(16, 1, x, alpha)) == pytest.approx(-2, abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_meet_if_only_rounding_has_crossed_them(dtype):
    a, b, c = map(dtype, (0.1, 0.6, 0.7))
    met = [(0.1 + 0.2 - 0.3, 0), (abs(a + b - c), 0), (0, 0.3 - 0.1 - 0.2), (np.sin(np.pi), 0), (1e9 * 0.1 * 3, 3e8)]
    met += [(np.nextafter(dtype(1e-20), 1, dtype=dtype), 1e-20), (np.nextafter(dtype(-3), 0, dtype=dtype), -3)]
    crossed = [(2e-20, 1e-20), (-1e-20, -2e-20), (1e4 * np.finfo(dtype).eps, 0), (1.001, 1), (np.inf, np.inf)]
    x, low, high = cp.Variable(12), cp.Parameter(12), cp.Parameter(12)
    translation = Translation(cp.Problem(cp.Minimize(0), [x >= low, x <= high]), gp=False)

    def box(lower, upper):
        return translation.instance({low.id: lower, high.id: upper}, dtype).box

    for make in (box, jax.jit(box)):
        made = make(*np.array(met + crossed, dtype).T)
        assert made.crossed.tolist() == [False] * len(met) + [True] * len(crossed)
        assert (made.lower == made.upper).all() and not made.lower[:4].any()


def test_a_bound_that_is_a_sum_is_rounded_as_its_terms_are():
    x, p = cp.Variable(), cp.Parameter(3)
    translation = Translation(cp.Problem(cp.Minimize(x), [x >= p[0] + p[1] - p[2], x <= 0]), gp=False)
    rounded, real = np.array([1e6 + 0.3, 0.3, 1e6 + 0.6]), np.array([1e6 + 0.3, 0.3, 1e6 + 0.599999])
    assert rounded[0] + rounded[1] - rounded[2] > 1e-11
    assert [translation.instance({p.id: v}, np.float64).box.crossed.item() for v in (rounded, real)] == [False, True]


@pytest.mark.parametrize("traced", [False, True])
def test_a_sparse_parameter_is_never_made_dense(traced, monkeypatch):
    n, rng = 80, np.random.default_rng(0)
    matrix = sp.eye_array(n, format="csr") + sp.eye_array(n, k=3) * 2
    P, gain = cp.Parameter((n, n), value=matrix), cp.Parameter(nonneg=True, value=0.5)
    X, w = cp.Variable((6, n)), rng.normal(size=n)
    exprs = [
        P @ X[0],
        X[1] @ P,
        P.T @ X[2],
        (gain * P) @ X[3],
        (-P.T / 2) @ X[4],
        *(P @ X[k] + P.T @ w for k in range(6)),
    ]
    exprs += [] if traced else [(P + P.T) @ X[0], P[1:] @ X[1], P @ P @ X[2], cp.vstack([P, P]) @ X[3], P[2] @ X.T]
    cost = w @ (P @ X[5]) + cp.sum(P @ X.T) + cp.quad_form(X[0], cp.psd_wrap(P))
    problem = cp.Problem(cp.Minimize(cost), [expr == 0 for expr in exprs])
    X.value = rng.normal(size=X.shape)
    expected = cost.value, np.concatenate([np.ravel(expr.value) for expr in exprs])

    def small_only(method):
        return lambda self, *args: method(self, *args) if self.size < n or 1 in self.shape or self.ndim < 2 else 1 / 0

    monkeypatch.setattr(sp.csr_array, "toarray", small_only(sp.csr_array.toarray))
    monkeypatch.setattr(sp.csc_array, "toarray", small_only(sp.csc_array.toarray))
    monkeypatch.setattr(BCOO, "todense", None)
    translation = Translation(problem, gp=False)

    def values(matrix, x):
        instance = translation.instance({P.id: matrix, gain.id: np.array(0.5)}, np.float64)
        assert all(isinstance(item, linear.Operator) or item.size < n * n / 2 for item in instance.inputs)
        if not traced:
            scope = Scope(inputs=instance.host.inputs, x=x)
            return scope(translation.program._h), scope(translation.program._g[0].argument)
        return instance.terms["h"](x), instance.terms["M"][0](x) - instance.terms["g"][0].b

    ours = (jax.jit(values) if traced else values)(
        BCOO.from_scipy_sparse(matrix) if traced else matrix, [X.value.ravel()]
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10), ours, expected)


def test_the_recurrence_of_a_parameter_has_its_closed_form():
    A, u, x = cp.Parameter((2, 2), value=np.array([[0.9, 0.2], [-0.1, 0.8]])), cp.Variable((60, 2)), np.ones(2)
    for t in range(60):
        x = A @ x + u[t]
    slopes = np.array([np.linalg.matrix_power(A.value, t).sum(axis=0) for t in range(61)])
    assert minimum(cp.sum(x) + cp.sum_squares(u)) == pytest.approx(slopes[60].sum() - (slopes[:60] ** 2).sum() / 4)


def chains(steps):
    """Deep expressions that share their parts: a linear recurrence, one with kinks, a smooth one, and a selection."""
    A, B = cp.Parameter((2, 2), value=0.5 * np.eye(2)), cp.Parameter((3, 2), value=np.full((3, 2), 0.1))
    u = cp.Variable((steps, 2))
    x = y = z = picked = u[0]
    states = []
    for t in range(steps):
        states.append(x := A @ x + B.T @ (B @ x) + u[t])
        y, z, picked = cp.maximum(y, u[t]) / 2, cp.logistic(z) - u[t], picked[::-1]
    return u, states, y, z, picked


def test_the_translation_neither_recurses_nor_follows_every_path(monkeypatch):
    """CVXPY's own methods do both, so they give their answers without looking."""
    monkeypatch.setattr(AffAtom, "is_complex", lambda self: False)
    monkeypatch.setattr(debug_tools, "node_count", lambda expr: 0)
    monkeypatch.setattr(cp.atoms.atom.Atom, "value", None)
    u, states, y, z, picked = chains(steps := 70)
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, states)) + cp.sum(y)), [z <= 1, picked >= 0])
    monkeypatch.setattr(problem, "variables", lambda: [u])
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 60)
    try:
        program = Program(problem)
        point = np.random.default_rng(0).normal(size=program.unknowns.size)
        host = program.instance({p.id: p.value for p in program.parameters}, np.float64).host
        scope = Scope(inputs=host.inputs, x=program.unknowns.split(point))
        ours = scope(program._e)
    finally:
        sys.setrecursionlimit(limit)
    inputs = point[program.unknowns.positions(u)]
    expected = inputs[0]
    for row in inputs:
        expected = np.logaddexp(0, expected) - row
    np.testing.assert_allclose(ours, expected - 1)
    assert len(list(bottom_up(program._h, lambda node: node.args))) < 40 * steps
