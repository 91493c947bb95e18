"""The second-order phase on whole problems, against closed forms, the blocks' own proxes and other solvers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import status
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from test_newton_systems import stated

import fbhf_jax as fbhf
from benchmarks.families import control
from fbhf_jax import Status, prox
from fbhf_jax._newton import phase
from fbhf_jax._newton.proposer import Origin

rng = np.random.default_rng(0)
a, w, Q = rng.standard_normal(6), np.linspace(0, 2, 6), rng.standard_normal((4, 6))
BLOCKS = [
    *(prox.Zero(), prox.Box([-np.inf, 0, 1, -1, 0, 2], [0, np.inf, 1, 1, 0.1, 3]), prox.NonNegative(), prox.Equal(a)),
    *(prox.L1(w), prox.ElasticNet(w, 0.5), prox.Quantile(0.3), 2 * prox.Hinge(), 3 * prox.Huber(w).shift(a)),
    *(2 * prox.EpsilonInsensitive(0.4), prox.SquaredL2(w), prox.Logistic(), prox.KullbackLeibler(w)),
    *(prox.NegativeEntropy().tilt(a), prox.LogBarrier(w), prox.Quadratic(Q.T @ Q, a), prox.Simplex(2.0)),
    *(prox.CappedSimplex(0.3), prox.MaxEntry(), 2 * prox.SumLargest(2.5), prox.L1Ball().shift(a), prox.LInf(2.0)),
    *(prox.L2(), prox.L2Ball().shift(a), prox.L2Ball(0.0), prox.SecondOrderCone(), prox.HalfSpace(a, -3.0)),
    *(prox.Hyperplane(a, 1.0), prox.Affine(Q, w[:4]), prox.MoreauEnvelope(prox.L1(), 0.5), 0 * prox.Huber()),
    *(2 * prox.Distance(prox.L2Ball()), 2 * prox.Huber().conjugate(), prox.L2().tilt(a).conjugate()),
]
ALONG_AXES = [prox.GroupL2(np.array([0, 1, 9]), axis=0), prox.Simplex(np.array([1, 2]), axis=1)]


@pytest.mark.parametrize(("term", "half"), [("f", 0), ("g", 1)])
@pytest.mark.long
def test_the_path_leads_to_the_prox_of_every_described_block(term, half):
    """As `f` a block's own description is used, and as `g` its conjugate's. Each is made from the other if need be."""
    chosen = BLOCKS[half::2] + ALONG_AXES
    points = [
        2 * np.random.default_rng(k).standard_normal((2, 3) if fn in ALONG_AXES else 6) for k, fn in enumerate(chosen)
    ]
    blocks, target = prox.Separable(chosen), np.concatenate([point.ravel() for point in points])

    def h(x):
        return jnp.sum((jnp.concatenate([part.ravel() for part in x]) - target) ** 2) / 2

    problem = stated(fbhf.minimize, points, h=h, **{term: blocks})

    @jax.jit
    def propose(problem, proposer):
        z, zero = jnp.zeros(problem.layout.size), jnp.zeros(())
        origin = Origin.at_solution(z, problem.B(z), z + 0.5, zero + 1e-6)
        return proposer.advance(problem, proposer.begin(problem, origin), None).best

    proposal = propose(problem, phase.proposer_for(problem, None))
    assert proposal.factorizations < 40
    expected = jax.jit(lambda blocks: blocks.prox(points, 1.0))(blocks)
    for block, found, wanted in zip(chosen, problem.unpack(proposal.z)[0], expected, strict=True):
        assert_allclose(found, wanted, atol=1e-5, err_msg=repr(block))


def isotonic(y, lowest=-np.inf, rise=0.0, curvature=1.0, **options):
    def h(x, curvature):
        return jnp.sum(curvature * x**2 / 2 - x * y)

    f, g = prox.Box(np.r_[lowest, np.full(len(y) - 1, -np.inf)], np.inf), prox.Box(rise, np.inf)
    return fbhf.minimize(jnp.zeros(len(y)), f=f, g=g, M=jnp.diff, h=h, args=(curvature,), **options)


RAMP = np.linspace(1, 0, 1500)


@pytest.mark.long
def test_the_nearest_rising_vector_to_a_falling_ramp_is_flat():
    solution = isotonic(RAMP)
    assert solution.success and 0 < solution.factorizations < 40 and solution.iterations < 200
    assert_allclose(solution.x, 0.5, atol=1e-5)
    assert isotonic(RAMP, warm_start=solution).factorizations == 0


@pytest.mark.long
def test_a_stiff_trend_filter_is_followed_until_its_objective_is_right():
    x = cp.Variable(30_000)
    y = np.abs(np.sin(np.linspace(0, 6, x.size))) + 0.1 * np.random.default_rng(0).normal(size=x.size)
    terms = {"g": prox.L1(1e4), "M": lambda x: jnp.diff(x, 2), "h": lambda x: jnp.sum((x - y) ** 2) / 2}
    solution = fbhf.minimize(0 * y, **terms, max_iterations=2000)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 1e4 * cp.norm1(cp.diff(x, 2)))).solve("CLARABEL")
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-4)


def test_an_easy_problem_factorises_nothing():
    solution = isotonic(np.arange(1500.0))
    assert solution.success and solution.factorizations == 0


def test_a_long_chain_without_a_lower_bound():
    with pytest.warns(fbhf.ConvergenceWarning, match="UNBOUNDED"):
        solution = isotonic(RAMP - 0.4, curvature=0.0, max_iterations=1000)
    ray = solution.certificate.x
    assert np.diff(ray).min() > -1e-6 and ray @ (RAMP - 0.4) > 1


@pytest.mark.long
def test_a_long_chain_that_cannot_close():
    """Each link rises by 0.001 or more, and the ends are at most 1 apart."""
    with pytest.warns(fbhf.ConvergenceWarning, match="INFEASIBLE"):
        solution = fbhf.minimize(
            np.zeros(1500),
            g=[prox.Box(lower=1e-3), prox.Box(upper=1.0)],
            M=[jnp.diff, lambda x: x[-1] - x[0]],
            h=lambda x: jnp.sum((x - RAMP) ** 2),
            max_iterations=1000,
        )
    assert_allclose(np.r_[-solution.certificate.u[0], solution.certificate.u[1]], 1, atol=1e-3)


@pytest.mark.long
def test_gradients_of_a_batch_of_long_isotonic_fits():
    """The fit averages y over each pooled run, and so its transpose averages the weights."""
    ys, weights = np.linspace(0, 3, 1200) + rng.standard_normal((2, 1200)), rng.standard_normal(1200)
    gradients = jax.jit(jax.vmap(jax.grad(lambda y: isotonic(y, tol=1e-9).x @ weights)))(ys)
    for y, gradient in zip(ys, gradients, strict=True):
        runs = np.split(weights, scipy.optimize.isotonic_regression(y).blocks[1:-1])
        assert_allclose(gradient, np.concatenate([np.full(run.size, run.mean()) for run in runs]), atol=1e-6)


def test_the_phase_exports_for_cuda_without_calling_the_host():
    gradient = jax.jit(jax.grad(lambda y: isotonic(y).x[0]))
    module = jax.export.export(gradient, platforms=["cuda"])(RAMP).mlir_module()
    assert "potrf" in module and "lapack" not in module and "callback" not in module


@pytest.mark.long
def test_the_dual_of_a_support_vector_machine_on_raw_features():
    X, labels = load_breast_cancer(return_X_y=True)
    y = 2.0 * labels - 1
    Z = y[:, None] * X
    terms = {"f": prox.Box(0, 1), "g": prox.Equal(0.0), "M": y[None]}
    solution = fbhf.minimize(np.zeros(len(y)), h=lambda a: jnp.sum((a @ Z) ** 2) / 2 - jnp.sum(a), **terms)
    assert solution.success
    assert_allclose(solution.objective, -48.875726, rtol=1e-6)


@pytest.mark.long
def test_least_fuel_control_agrees_with_clarabel():
    """Cones, nonlinear constraints and a long chain of equations."""
    steps, first = 150, np.array([[9.0, -4], [1, 2]])
    A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
    solution = fbhf.minimize(
        (np.zeros((steps + 1, 2, 2)), np.zeros((steps, 1, 2))),
        g=[prox.GroupL2(), prox.Equal(0.0), prox.Equal(np.stack([first, 0 * first]))],
        M=[lambda z: z[1], lambda z: z[0][1:] - A @ z[0][:-1] - B @ z[1], lambda z: z[0][::steps]],
        e=lambda z: jnp.sum(z[1] ** 2, axis=(1, 2)) - 0.25,
        max_iterations=500,
    )
    p, v, u = cp.Variable((steps + 1, 2)), cp.Variable((steps + 1, 2)), cp.Variable((steps, 2))
    motion = [p[1:] == p[:-1] + 0.2 * v[:-1] + 0.02 * u, v[1:] == v[:-1] + 0.2 * u, cp.norm(u, axis=1) <= 0.5]
    ends = [p[0] == first[0], v[0] == first[1], p[-1] == 0, v[-1] == 0]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.norm(u, axis=1))), motion + ends)
    assert solution.success
    assert_allclose(solution.objective, problem.solve("CLARABEL"), rtol=1e-5)


@pytest.mark.long
def test_a_long_horizon_with_tiny_multipliers_is_solved_by_its_first_path():
    data = control.draw(3000, seed=1231)
    solution = control.solve(data, max_iterations=500)
    assert solution.success and control.violation(data, solution.x) < 1e-6
    assert_allclose(solution.objective, control.lower_bound(data, solution.x, solution.u, solution.v), rtol=1e-5)


@pytest.mark.long
def test_a_long_game_with_a_planted_equilibrium():
    n, random = 1500, np.random.default_rng(1)
    x = np.maximum(np.sin(np.arange(n) / 90), 0)

    def field(x):
        padded = jnp.pad(x, 1)
        return 2 * x - 1.001 * padded[:-2] - 0.999 * padded[2:]

    offset = (x == 0) * random.random(n) / 100 - field(x)
    solution = fbhf.solve_vi(lambda x: field(x) + offset, np.zeros(n), f=prox.NonNegative(), tol=1e-9)
    assert solution.success and solution.factorizations > 0
    assert_allclose(solution.x, x, atol=1e-4)


def test_a_solve_that_has_to_stay_matrix_free_says_so():
    with pytest.warns(fbhf.ConvergenceWarning, match="stayed matrix-free"):
        solution = isotonic(RAMP, method=fbhf.Adaptive(newton_size=1), max_iterations=200)
    assert status(solution) == Status.ITERATION_LIMIT and solution.factorizations == 0
