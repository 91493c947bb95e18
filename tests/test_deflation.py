"""Data with a few dominant directions must be solved as surely, and about as fast, as any."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear, nnls

import fbhf_jax as fbhf
from benchmarks import features
from fbhf_jax import prox
from fbhf_jax._splitting.metric import Metric, Stiffness
from fbhf_jax._xla.jaxprs import equations

RNG = np.random.default_rng(0)
A = RNG.random((512, 128))
B = A @ RNG.standard_normal(128).clip(0) + RNG.standard_normal(512)
DIAGONAL = fbhf.Adaptive(newton_size=0, rank=0)


def random_metric(seed, primal=9, dual=3):
    """A metric, and its matrix V."""
    rng = np.random.default_rng(seed)
    D, K = 10 ** rng.uniform(-2, 2, primal + dual), 10 ** rng.uniform(-1, 5, 4) * (rng.random(4) < 0.8)
    Q = np.linalg.qr(rng.standard_normal((primal, 4)))[0].T
    inner = np.eye(primal + dual) + np.pad(Q.T * K @ Q, (0, dual))
    return Metric(D, Stiffness(Q, K, np.True_)), inner / np.sqrt(np.outer(D, D)), rng


def test_lengths_are_those_of_the_matrix():
    @jax.jit
    def lengths(metric, v):
        return metric.amend({"move": v @ (v / metric.D), "value": v @ (v * metric.D)}, {"move": v}, {"value": v})

    for metric, V, rng in map(random_metric, range(20)):
        v = rng.standard_normal(len(V))
        found = lengths(metric, v)
        assert_allclose([found["move"], found["value"]], [v @ V @ v, v @ np.linalg.solve(V, v)], rtol=1e-7)


def test_a_projection_in_the_metric_is_that_of_a_least_squares_solver():
    project = jax.jit(lambda metric, v: metric.resolve(lambda w: jnp.clip(w, -1, 1), v, v))
    shortfalls = 0
    for metric, V, rng in map(random_metric, range(100)):
        v, R = 10 ** rng.uniform(0, 1) * rng.standard_normal(len(V)), np.linalg.cholesky(V).T
        (w, x, short), expected = project(metric, v), lsq_linear(R, R @ v, (-1, 1), "bvls", tol=1e-14).x
        assert np.array_equal(x, np.clip(w, -1, 1))
        assert short or np.linalg.norm(R @ (x - expected)) <= 1e-3 * np.linalg.norm(R @ (v - expected))
        shortfalls += short
    assert shortfalls < 5


def test_a_batch_of_lassos_is_solved_quickly_whatever_its_features():
    kinds = ["standard normal", "with mean 3", "zeros and ones", "5 common factors"]
    problems = [features.draw(kind, 256, 256, seed=seed) for kind, seed in itertools.product(kinds, range(2))]
    solve = jax.jit(jax.vmap(lambda *data: features.solve(*data, method=MATRIX_FREE, tol=1e-9)))
    solutions = solve(*map(np.stack, zip(*problems, strict=True)))
    assert solutions.success.all() and solutions.iterations.max() < 400
    assert max(features.gap(*data, x) for data, x in zip(problems, np.asarray(solutions.x), strict=True)) < 1e-6


def fit(b, method=MATRIX_FREE, **options):
    matrix, x0 = A.astype(b.dtype), jnp.zeros(128, b.dtype)
    return fbhf.minimize(x0, f=prox.NonNegative(), h=lambda x: jnp.sum((matrix @ x - b) ** 2), method=method, **options)


@pytest.mark.long
def test_the_stiffness_pays_and_can_be_turned_off():
    stiff, diagonal = fit(B), fit(B, DIAGONAL)
    assert_allclose([stiff.x, diagonal.x], [nnls(A, B)[0]] * 2, atol=1e-3)
    assert 5 * stiff.iterations < diagonal.iterations
    assert fit(B, warm_start=stiff).iterations == 1
    assert fit(B + np.random.default_rng(1).normal(0, 0.1, 512), warm_start=stiff).iterations < 2 * stiff.iterations
    with pytest.raises(ValueError, match="`rank` must be a whole number"):
        fbhf.Adaptive(rank=-1)


@pytest.mark.long
def test_a_solve_outside_jit_adds_deflation_when_it_is_needed_and_takes_the_same_steps():
    outside, inside = fit(B), jax.jit(fit)(B)
    assert outside.iterations == inside.iterations and outside.evaluations == inside.evaluations
    assert_allclose(outside.x, inside.x, atol=1e-9)


@pytest.mark.long
def test_the_host_of_an_accelerator_reads_three_predicates_in_a_step_that_deflates_nothing(monkeypatch):
    """They are that of the loop of steps, and twice that of the line search."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def solve(matrix):
        terms = {"h": lambda x: jnp.sum((matrix @ x - B) ** 2), "e": lambda x: x @ x - 1e4}
        return fbhf.minimize(jnp.zeros(128), f=prox.NonNegative(), **terms, method=MATRIX_FREE)

    def control(jaxpr):
        return [eqn for eqn in equations(jaxpr) if eqn.primitive.name in ("while", "cond")]

    traced = jax.jit(solve).trace(A)
    branches = [eqn.params["branches"] for eqn in control(traced.jaxpr.jaxpr) if eqn.primitive.name == "cond"]
    counts = [[[eqn.primitive.name for eqn in control(branch.jaxpr)] for branch in pair] for pair in branches]
    assert [lean for lean, full in counts if lean and len(full) > 5] == [["while", "while"]]
    compiled = traced.lower().compile()
    for matrix in (A, A - 0.5):
        assert_allclose(compiled(matrix).x, nnls(matrix, B)[0], atol=1e-3)


@pytest.mark.long
@pytest.mark.sample
def test_float32_and_its_derivative():
    """On the free entries, the solution is that of plain least squares."""
    expected, free = (x := nnls(A, B)[0]), x > 0
    total, gradient = jax.value_and_grad(lambda b: fit(b).x.sum())(B.astype(np.float32))
    assert_allclose(total, expected.sum(), rtol=1e-4)
    assert_allclose(gradient, np.linalg.pinv(A[:, free]).sum(axis=0), atol=1e-4)


@pytest.mark.long
def test_stiff_directions_in_a_coupling_and_in_a_constraint():
    limit, x = 1.2 * nnls(A, B)[1] ** 2, cp.Variable(128)
    cp.Problem(cp.Minimize(cp.sum(cp.huber(A[::-1] @ x - B)) / 2), [cp.norm(A @ x - B) <= limit**0.5, x >= 0]).solve()
    terms = {"g": prox.Huber(1.0).shift(B), "M": A[::-1], "e": lambda x: jnp.sum((A @ x - B) ** 2) - limit}
    solution = fbhf.minimize(np.zeros(128), f=prox.NonNegative(), **terms, method=MATRIX_FREE)
    assert solution.v > 0 and solution.iterations < 1000
    assert_allclose(solution.x, x.value, atol=1e-3)


@pytest.mark.long
def test_nearly_dependent_features_in_a_tight_box():
    """Few entries are free, so the first metric is too stiff for the resolvent."""
    rng = np.random.default_rng(1)
    powers = rng.random((2**13, 1)) ** np.arange(8)
    labels = np.sign(powers @ [-1, 3, -2, 1, 1, -3, 2, 1] + rng.standard_normal(2**13))

    def h(x):
        return jnp.sum(jnp.logaddexp(0, -labels * (powers @ x)))

    solution = fbhf.minimize(np.zeros(8), f=prox.Box(-2, 2), h=h, method=MATRIX_FREE, max_iterations=1000)
    slope = jax.grad(h)(solution.x)
    assert slope @ solution.x + 2 * np.abs(slope).sum() < 1e-5 * h(solution.x)  # a bound on the objective's error


@pytest.mark.long
def test_a_coupling_of_low_rank_does_not_drive_the_multipliers_away():
    rng = np.random.default_rng(1)
    M, x = rng.standard_normal((512, 5)) @ rng.standard_normal((5, 128)), cp.Variable(128)
    cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.abs(M @ x) <= 1, x >= 0]).solve("CLARABEL")
    terms = {"f": prox.NonNegative(), "g": prox.Box(-1, 1), "M": M, "h": lambda x: jnp.sum((x - 1) ** 2)}
    assert_allclose(
        fbhf.minimize(np.zeros(128), **terms, method=MATRIX_FREE, max_iterations=2000).x, x.value, atol=1e-4
    )


def test_a_first_step_that_is_far_too_long_is_undone_and_repeated():
    """With rough products, the repeated step differs from the first by noise that looks like curvature."""
    matrix, rng = np.tile(A**4, (4, 1)), np.random.default_rng(1)
    counts = rng.poisson(matrix @ rng.random(128) + 1)

    def h(x):
        return jnp.sum(matrix @ x - counts * jnp.log(matrix @ x + 1))

    method = fbhf.Adaptive(newton_size=0, rank=0, initial_step=1e4)
    solution = jax.jit(lambda x0: fbhf.minimize(x0, f=prox.NonNegative(), h=h, method=method))(np.full(128, 3.0))
    assert status(solution) == fbhf.Status.SOLVED
    assert np.abs(np.minimum(solution.x, jax.grad(h)(solution.x))).max() < 1e-3


@pytest.mark.long
def test_an_unbounded_program_is_recognised_while_its_slacks_grow():
    with pytest.warns(fbhf.ConvergenceWarning, match="UNBOUNDED"):
        cost = A[0] - 0.2
        terms = {"f": prox.NonNegative(), "g": prox.Box(B, np.inf), "M": A, "h": lambda x: cost @ x}
        solution = fbhf.minimize(np.zeros(128), **terms, method=MATRIX_FREE, max_iterations=5000)
    assert np.all(solution.certificate.x >= 0) and cost @ solution.certificate.x < 0
    assert np.all(A @ solution.x >= B)
