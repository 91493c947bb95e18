"""No status rests on noise, and no message advises what the problem already does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import Status, prox
from fbhf_jax._api import solvers
from fbhf_jax._problem import probes

X = np.zeros(3)
LIKE = jax.ShapeDtypeStruct((3,), float)


@pytest.fixture
def stated(monkeypatch):
    """The problem that `minimize` would solve."""
    monkeypatch.setattr(solvers, "launch", lambda problem, x0: problem)
    return fbhf.minimize


@pytest.fixture(scope="module")
def solution():
    return fbhf.minimize(X, h=lambda x: x @ x, method=fbhf.FourOperator())


def message(solution, problem, ending, culprit="`h`", dtype=float):
    return solution._replace(
        status=np.int32(ending),
        residual=np.ones((), dtype),
        _culprit=np.int32(problem.names.index(culprit)),
        _traits=np.int32(problem.traits),
        _names=problem.names,
    ).message


@pytest.mark.parametrize(("f", "advised"), [(None, True), (prox.L1(), True), (prox.Box(0, 1), False)], ids=str)
def test_a_set_is_advised_only_if_there_is_none(stated, solution, f, advised):
    text = message(solution, stated(X, f=f, h=lambda x: -jnp.sum(jnp.log(x))), Status.NON_FINITE)
    assert ("prox.Box" in text) == advised and "norm" not in text


def test_float64_is_advised_only_as_far_as_it_is_missing(stated, solution):
    problem = stated(X, h=jnp.sum)
    assert "float64" not in message(solution, problem, Status.STALLED)
    text = message(solution, problem, Status.STALLED, dtype=np.float32)
    assert "float64 start" in text and "jax_enable_x64" not in text


@pytest.mark.parametrize(
    ("e", "kinked"),
    [
        (lambda x: jnp.linalg.norm(x - 1) - 1e-5, True),
        (lambda x: jnp.sqrt(x @ x), True),
        (lambda x: x @ x - jnp.linalg.norm(X), False),
        (lambda x: jnp.sqrt(1 + x @ x), False),
        (lambda x: -jnp.sqrt(jnp.sum(x)), False),
    ],
)
def test_the_kink_of_a_norm_is_named(stated, solution, e, kinked):
    text = message(solution, stated(X, h=jnp.sum, e=e), Status.ITERATION_LIMIT)
    assert ("`e` takes a norm, which has a kink" in text and "L2Ball" in text) == kinked


@pytest.mark.parametrize("f", [prox.PSDCone(), prox.Nuclear(), prox.NegativeLogDet()], ids=str)
def test_matrix_functions_and_linear_solves_have_derivatives(stated, f):
    problem = stated(np.eye(2), f=f, h=lambda x: jnp.trace(jnp.linalg.solve(x, np.eye(2))))
    assert probes.is_differentiable(problem, jnp.ones(4))


@pytest.mark.long
def test_small_semidefinite_programs():
    """The least t with tI + y·diag(1, −1, 0) ⪰ B."""

    @jax.jit
    def solve(B):
        g, M = prox.PSDCone().shift(B), lambda x: x[0] * jnp.eye(3) + x[1] * np.diag([1.0, -1, 0])
        return fbhf.minimize(np.zeros(2), h=lambda x: x[0], g=g, M=M, method=MATRIX_FREE)

    assert_allclose(solve(np.array([[2.0, 1, 0], [1, -1, -3], [0, -3, -2]])).objective, 2.5, rtol=1e-5)
    assert all(solve(B + B.T).success for B in np.random.default_rng(0).normal(size=(30, 3, 3)))


def test_a_noisy_callback_is_accused_only_if_it_is_not_monotone():
    def in_float32(x, A, b):
        return (A.astype(np.float32) @ x.astype(np.float32)).astype(float) - b

    def F(*inputs):
        return jax.pure_callback(in_float32, LIKE, *inputs)

    @jax.jit
    def solve(A, b):
        return fbhf.solve_inclusion(X, B3=F, args=(A, b), tol=1e-12, max_iterations=150, method=fbhf.Tseng())

    rng = np.random.default_rng(0)
    for A, b in zip(rng.normal(size=(4, 3, 3)), rng.normal(size=(4, 3)), strict=True):
        assert status(solve(A - A.T + np.diag([1, 1, 0]), b)) != Status.ASSUMPTION_VIOLATED
    assert status(solve(-np.eye(3), b)) == Status.ASSUMPTION_VIOLATED
