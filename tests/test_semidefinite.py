"""Semidefinite programs: the Schur complement against dense algebra, and solves against closed forms and Clarabel."""

import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_newton_systems import minimize, system_of

import fbhf_jax as fbhf
import fbhf_jax.cvxpy
from fbhf_jax import prox
from fbhf_jax._linalg.lanczos import lowest_eigenvalue
from fbhf_jax._newton.equations import Equations
from fbhf_jax._newton.proposer import Origin

rng = np.random.default_rng(0)
DENSE, SHARED = rng.standard_normal((9, 64)), rng.standard_normal((3, 4, 4, 12))
PLACES = rng.integers(900, size=(40, 2))
NEGATIVE = prox.PSDCone().conjugate()


def normal(shape):
    return np.random.default_rng(1).standard_normal(shape)


def symmetric(X):
    return (X + X.mT) / 2


def few_equations(X):
    return jnp.concatenate([jnp.diag(X), X.ravel()[PLACES] @ np.array([1.0, -2]), X.sum()[None]])


def chain(x):
    return jnp.stack([x[:-1], x[:-1] * 0.5, x[1:] * 0.3, x[1:]], 1).reshape(-1, 2, 2)


# Each has the number of stacks that must be eliminated, and a bound on the order of the dense matrix.
SYSTEMS = {
    "sparse and dense equations": (
        lambda: minimize(np.zeros((30, 30)), f=prox.PSDCone(), g=prox.Equal(1.0), M=few_equations),
        1,
        71,
    ),
    "a dense matrix of equations": (
        lambda: minimize(np.zeros((4, 4, 4)), f=prox.PSDCone(), g=prox.Equal(1.0), M=lambda X: DENSE @ X.ravel()),
        1,
        9,
    ),
    "inequalities that must be symmetric, and a ball": (
        lambda: minimize(np.zeros(12), f=prox.L2Ball(9.0), g=prox.PSDCone(), M=lambda x: SHARED @ x),
        1,
        31,
    ),
    "a long chain of small ones": (lambda: minimize(np.zeros(400), g=NEGATIVE, M=chain), 1, 100),
    "curvature in many small ones": (
        lambda: minimize(np.zeros((200, 2, 2)), f=prox.PSDCone(), h=lambda X: jnp.sum(jnp.diff(X, axis=0) ** 2)),
        0,
        100,
    ),
    "two that are tied to each other": (
        lambda: minimize(np.zeros((5, 5)), f=prox.PSDCone(), g=prox.PSDCone(), M=lambda X: X[1:, :-1]),
        1,
        21,
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_factorisation_inverts_the_whole_newton_matrix(name):
    state, eliminated, order = SYSTEMS[name]
    problem = state()
    system = system_of(problem)
    assert len(system.eliminated) == eliminated and system.outline.tail.size <= order

    @jax.jit
    def error(problem, system):
        ones = jnp.ones(problem.layout.size)
        equations = Equations(problem, system, Origin.at_solution(ones, ones, ones, jnp.float64(0)))
        z, d = jnp.asarray(np.random.default_rng(1).uniform(-0.1, 0.1, (2, equations.model.size)))
        for cone in equations.cones:
            z = cone.push(z, jnp.float64(1))
        scalings = equations.scalings([cone.centred(cone.slack(z), 0.7) for cone in equations.cones])
        newton = equations.newton(z, equations.linearised(z)[1], scalings, equations.free, reduced=False)
        b = equations.model.symmetrised(newton.multiply(equations.model.symmetrised(d)))
        return equations.model.symmetrised(newton.multiply(newton.precondition(b))) - b

    assert_allclose(error(problem, system), 0, atol=1e-6)


def test_lanczos_bounds_the_lowest_eigenvalue_closely_from_below():
    matrices = symmetric(normal((6, 80, 80))) * np.array([1, 1, 1, 1, 1, 0])[:, None, None]
    found = jax.jit(lambda A: lowest_eigenvalue(lambda v: jnp.matvec(A, v), A[..., 0]))(matrices)
    exact = np.linalg.eigvalsh(matrices)[:, 0]
    assert np.all(found <= exact) and np.all(found >= 1.1 * exact)


def test_each_matrix_of_a_stack_is_projected_alone():
    stack = normal((2, 3, 4, 4))
    values, V = np.linalg.eigh(symmetric(stack))
    assert_allclose(prox.PSDCone().prox(stack, 1.0), V * np.maximum(values, 0)[..., None, :] @ V.mT, atol=1e-12)


def lowest_mode(C, **options):
    """The projector on the lowest eigenvector of each matrix in a stack."""
    traces = lambda X: jnp.trace(X, axis1=-2, axis2=-1)  # noqa: E731
    return fbhf.minimize(0 * C, f=prox.PSDCone(), h=lambda X: jnp.sum(C * X), g=prox.Equal(1.0), M=traces, **options)


def projector(C):
    v = jnp.linalg.eigh(symmetric(C))[1][..., 0]
    return v[..., None] * v[..., None, :]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 4, 4), np.float64),
        pytest.param((60, 60), np.float64, marks=pytest.mark.long),
        pytest.param((5, 5), np.float32, marks=pytest.mark.long),
    ],
)
def test_a_batch_of_matrix_variables_has_the_derivatives_of_eigenvectors(shape, dtype):
    C, weights = normal((2, 3, *shape)).astype(dtype)

    def loss(C, weights):
        solution = lowest_mode(C)
        return jnp.sum(weights * solution.x), solution

    gradient, solution = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(C, weights)
    accuracy = 1e-5 if dtype is np.float64 else 1e-2
    assert solution.success.all() and np.all(solution.factorizations < 30) and np.all(solution.iterations < 20)
    assert_allclose(solution.x, projector(C), atol=accuracy)
    assert_allclose(gradient, jax.grad(lambda C: jnp.sum(weights * projector(C)))(C), atol=10 * accuracy)


@pytest.mark.long
@pytest.mark.sample
def test_the_smoothed_derivative_is_that_of_the_central_point():
    C, weights = normal((2, 4, 4))

    def central(C):
        """μ(C − λI)⁻¹, with the λ that makes its trace 1."""
        values, V = jnp.linalg.eigh(symmetric(C))
        level = values[0] - 0.3
        for _ in range(30):
            level -= (jnp.sum(0.3 / (values - level)) - 1) / jnp.sum(0.3 / (values - level) ** 2)
        return V * (0.3 / (values - level)) @ V.T

    found = jax.jit(jax.grad(lambda C: jnp.sum(weights * lowest_mode(C, smoothing=0.3).x)))(C)
    assert_allclose(found, jax.jit(jax.grad(lambda C: jnp.sum(weights * central(C))))(C), atol=1e-7)


@pytest.mark.long
def test_large_matrices_and_their_gradient_lower_for_cuda_without_the_host():
    gradient = jax.jit(jax.grad(lambda C: lowest_mode(C).x[0, 0]))
    calls = re.findall(
        r"custom_call @(\w+)", jax.export.export(gradient, platforms=["cuda"])(np.eye(110)).mlir_module()
    )
    assert calls and all(call.startswith("cu") for call in calls)


@pytest.mark.sample
@pytest.mark.long
def test_a_batch_of_inequalities_is_solved_infeasible_and_unbounded():
    A = symmetric(normal((3, 4, 4)))

    def highest(cost, limit):
        """The least t for which each tI − A is semidefinite, or the most."""
        g, M = prox.PSDCone().shift(A), lambda t: t[0] * jnp.broadcast_to(jnp.eye(4), A.shape)
        return fbhf.minimize(np.zeros(1), f=prox.Box(upper=limit), h=lambda t: cost * t[0], g=g, M=M)

    solution = jax.jit(jax.vmap(highest))(np.array([1.0, 1, -1]), np.array([np.inf, 0, np.inf]))
    assert solution.status.tolist() == [fbhf.Status.SOLVED, fbhf.Status.INFEASIBLE, fbhf.Status.UNBOUNDED]
    assert np.all(solution.iterations < 20)
    assert_allclose(solution.x[0, 0], np.linalg.eigvalsh(A).max(), rtol=1e-6)
    weights = -solution.certificate.u[1]
    assert np.linalg.eigvalsh(weights).min() > -1e-9 and np.sum(weights * A) > 0


@pytest.mark.long
def test_a_loop_of_inequalities_becomes_one_stack_for_each_order_with_the_duals_of_clarabel():
    P, eye = cp.Variable((3, 3), symmetric=True), np.eye(3)
    systems = np.triu(normal((3, 3)), 1) - eye + 0.1 * normal((8, 3, 3))
    X = cp.Variable((2, 2), symmetric=True)
    rules = [P >> eye, *(A.T @ P + P @ A << -eye for A in systems), P[:2, :2] >> 2 * eye[:2, :2], X >> 0, X[0, 1] == 1]
    problem = cp.Problem(cp.Minimize(cp.trace(P) + cp.trace(X) + X[0, 0]), rules)
    expected = problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11), [rule.dual_value for rule in rules]
    assert problem.solve(method="fbhf") == pytest.approx(expected[0], rel=1e-6)
    assert sorted(u.shape for u in problem.solver_stats.extra_stats.u) == [(1,), (2, 2), (9, 3, 3)]
    for rule, dual in zip(rules, expected[1], strict=True):
        assert_allclose(rule.dual_value, dual, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_without_an_interior_the_solve_ends_soon_and_near_the_optimum():
    X, V = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Maximize(X[0, 0]), [X >> 0, cp.trace(X) <= 1, cp.trace(V @ X) == 0])
    for v in ([8, 6, 9], [5, 6, 9], [3, 4, 0], [4, 3, 0]):
        V.value = np.outer(v, v) / np.dot(v, v)
        assert problem.solve(method="fbhf") == pytest.approx(1 - V.value[0, 0], abs=1e-5)
        assert problem.solver_stats.num_iters < 300


def test_past_its_budget_a_semidefinite_program_takes_steps_and_says_so():
    C = normal((12, 12))
    terms = {"f": prox.PSDCone(), "h": lambda X: jnp.sum(C * X), "g": prox.Equal(1.0), "M": jnp.diag}
    with pytest.warns(fbhf.ConvergenceWarning, match="matrix-free"):
        solution = fbhf.minimize(0 * C, **terms, method=fbhf.Adaptive(newton_size=5), tol=0.0, max_iterations=400)
    assert solution.factorizations == 0 and solution.residual < 0.1


def test_steps_outside_the_cone_stay_among_the_symmetric_matrices():
    """tr X² is concave along antisymmetric matrices, towards which this constraint pulls. X₁₂ = 1 makes X all ones."""
    terms = {"f": prox.PSDCone(), "g": prox.Equal(1.0), "M": lambda X: X[0, 1], "h": lambda X: jnp.trace(X @ X)}
    solution = fbhf.minimize(np.zeros((2, 2)), **terms)
    assert solution.success
    assert_allclose(solution.x, np.ones((2, 2)), atol=1e-5)
