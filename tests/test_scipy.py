"""The SciPy method, against SciPy's own. Most cases are data for the one compiled solve behind `nearest`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hock_schittkowski import PROBLEMS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, OptimizeWarning, minimize

import fbhf_jax as fbhf

INF = np.inf
C = np.array([2.0, 1.0, -1.0])
SUM = LinearConstraint(np.ones(3), 1, 1)
BALL = {"type": "ineq", "fun": lambda x, square: square - x @ x, "args": [0.68]}
ANSWER = [0.8, 0.2, 0]  # where the line x₁ + x₂ = 1 leaves the ball


def distance(x, c):
    return jnp.sum((x - c) ** 2)


def nearest(fun=distance, x0=(0, 0, 0), **changes):
    keywords = {"args": (C,), "bounds": [(0, None)] * 3, "constraints": [SUM, BALL]} | changes
    return minimize(fun, x0, method=fbhf.scipy_method, **keywords)


def slsqp(fun, x0, **keywords):
    with warnings.catch_warnings(action="ignore"):
        result = minimize(fun, x0, method="SLSQP", tol=1e-10, **keywords)
    assert result.success
    return result


@pytest.mark.parametrize("name", ["HS73", *(pytest.param(name, marks=pytest.mark.long) for name in ("HS43", "HS112"))])
def test_hock_schittkowski_agrees_with_slsqp(name):
    problem, constraints = PROBLEMS[name], []
    if problem.e is not None:
        constraints.append({"type": "ineq", "fun": jax.jit(lambda x: -problem.e(x))})
    if problem.A is not None:
        constraints.append({"type": "eq", "fun": lambda x: problem.A @ x - problem.b})
    keywords = {"bounds": Bounds(problem.lower, problem.upper), "constraints": constraints}
    ours = minimize(problem.h, problem.start, method=fbhf.scipy_method, **keywords)
    theirs = slsqp(jax.jit(problem.h), problem.start, **keywords)
    assert ours.success and ours.maxcv < 1e-5
    assert ours.fun == pytest.approx(theirs.fun, rel=1e-5)
    assert_allclose(ours.x, theirs.x, atol=1e-3)


def test_the_result_holds_numpy_values_and_multipliers(capsys):
    result = nearest(tol=1e-10, options={"disp": True})
    assert isinstance(result, OptimizeResult) and result.success is True and result.status == 0
    assert type(result.x) is type(result.jac) is type(result.solution.x) is np.ndarray
    assert_allclose(result.x, ANSWER, atol=1e-8)
    assert_allclose(result.jac, 2 * (result.x - C))
    assert result.fun == pytest.approx(3.08) and result.maxcv < 1e-8 and result.solution.residual <= 1e-10
    # Stationarity in the two free entries: 2(x − C) + v₀ − 2v₁x = 0.
    assert_allclose(np.ravel(result.v), np.linalg.solve([[1, -1.6], [1, -0.4]], [2.4, 1.6]), atol=1e-6)
    assert 0 < result.nit <= result.nfev and f"Iterations: {result.nit}" in capsys.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": Bounds(0, INF, keep_feasible=True)},
        {"bounds": [(0, None)]},
        {"bounds": np.array([[0, 5]] * 3)},
        {"bounds": [(None, None), (-INF, np.array([3])), (0, 0)]},
        {"x0": np.array([-5, 7, 1], np.float32), "args": C},
        {"constraints": (BALL, LinearConstraint([[1, 1, 1], [5, 0, 0]], -INF, [1, INF]))},
        {"constraints": [{"type": "EQ", "fun": lambda x, a, b: a * x.sum() - b, "args": (2, 2)}, BALL]},
        {"constraints": [NonlinearConstraint(lambda x: jnp.cumsum(x + 1)[-1], 4, 4), BALL]},
    ],
)
def test_spellings_of_one_problem(changes):
    result = nearest(**changes)
    assert result.success
    assert_allclose(result.x, ANSWER, atol=1e-5)


@pytest.mark.long
@pytest.mark.sample
def test_mixed_rows_two_sides_and_a_sparse_matrix():
    def rows(x):  # The root has no slope at the start, and no value at many of the points that test the equality.
        return [x @ x, x[0] + 2 * x[1] - x[4], jnp.sqrt(x[2]), x[0] - x[3], x[1] ** 3]

    mixed = NonlinearConstraint(rows, [0, 0.5, 0.6, -0.2, -INF], [2, 0.5, INF, 0.2, INF])
    A = np.array([[0, 1, 0, 0, 1], [1, 0, 0, 1, 0]])
    c, bounds = np.array([3, 1, -2, 0, -1.0]), Bounds([-INF, -INF, 1e-3, -INF, -INF])
    sparse = LinearConstraint(scipy.sparse.coo_matrix(A), [0.1, -9], [5, 9])
    ours = nearest(x0=np.zeros(5), args=(c,), bounds=bounds, constraints=[mixed, sparse], tol=1e-9)
    theirs = slsqp(distance, np.ones(5), args=(c,), bounds=bounds, constraints=[mixed, sparse])
    assert ours.success
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    jacobian = jax.jacfwd(lambda x: jnp.array(rows(x)))(ours.x)
    assert_allclose(ours.jac + ours.v[0] @ jacobian + ours.v[1] @ A, 0, atol=1e-6)
    assert ours.v[0][0] > 0 > ours.v[0][2] and ours.v[0][4] == 0


def test_failures_are_reported_in_scipys_words_without_a_warning():
    cases = {
        "ITERATION_LIMIT": (nearest(options={"maxiter": 2.0}), "`maxiter`"),
        "INFEASIBLE": (nearest(bounds=[(1, 2)]), "infeasible"),
        "NON_FINITE": (nearest(args=C * np.nan), "came from `fun`"),
    }
    for status, (result, words) in cases.items():
        assert not result.success and result.status == fbhf.Status[status] and words in result.message
    assert cases["ITERATION_LIMIT"][0].nit == 2 and cases["INFEASIBLE"][0].maxcv >= 2


def test_callbacks_see_the_iterates_and_can_stop():
    seen = []
    result = nearest(callback=seen.append)
    assert result.success and len(seen) > 3
    assert_array_equal(seen[2], nearest(options={"maxiter": 4}).x)
    assert_array_equal(seen[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.nit > 1:
            raise StopIteration

    result = nearest(callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 2)

    def as_for_trust_constr(xk, state):
        assert_array_equal(xk, state.x)
        return state.niter == 4 and state.constr_violation >= 0 and state.optimality > 0

    result = nearest(callback=as_for_trust_constr)
    assert (result.status, result.nit) == (99, 4)
    with pytest.raises(TypeError, match=r"`callback` takes \(a, b, c\).*`\(xk, state\)`"):
        nearest(callback=lambda a, b, c: None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fun": lambda x, c: (distance(x, c), None), "jac": True}, "`jac`"),
        ({"jac": np.sin, "hess": np.cos}, "`jac`, `hess`"),
        ({"constraints": [SUM, BALL | {"jac": np.sin}]}, r"constraints\[1\]\['jac'\]"),
        ({"constraints": [LinearConstraint(np.ones(3), 1, 1, keep_feasible=True), BALL]}, "keep_feasible"),
        ({"options": {"ftol": 1e-9}}, "Unknown solver options: ftol"),
    ],
)
def test_what_is_ignored_draws_a_warning(changes, message):
    with pytest.warns(OptimizeWarning, match=message) as caught:
        result = nearest(**changes)
    assert caught[0].filename == __file__
    assert_allclose(result.x, ANSWER, atol=1e-5)


@pytest.mark.parametrize(
    "equality",
    [
        lambda x: x[0] * x[1] - 1,
        lambda x: jnp.abs(x[0] + 1e4) - 1e4,
        lambda x: x[0] + 1e-12 * x[1] ** 2,
        lambda x: x[0] + jnp.floor(x[1]),
        lambda x: jnp.log(x[0]),
        lambda x: x.sum() - 1 + jnp.maximum(0, 1e-3 - jnp.abs(x - np.array(ANSWER)).max()),  # bent only at the answer
    ],
)
def test_a_nonlinear_equality_is_refused(equality):
    with pytest.raises(ValueError, match=r"`constraints\[0\]` is a nonlinear equality.*convex"):
        nearest(constraints=[{"type": "eq", "fun": equality}, BALL])


def fill(x):
    values = np.zeros(1)
    values[0] = x[0]
    return values


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fun": lambda x, c: np.exp(x).sum()}, TypeError, "`fun` hands its input to NumPy"),
        ({"fun": lambda x, c: x - c}, ValueError, "`fun` must return one number"),
        ({"fun": lambda x, c: x[3] ** 2}, IndexError, "`x0`, which has 3"),
        ({"jac": True}, TypeError, "`jac=True`"),
        ({"x0": [0, np.nan, 0]}, ValueError, "`x0`"),
        ({"bounds": (0, 1)}, TypeError, "pair for each"),
        ({"bounds": [(0, 1)] * 2}, ValueError, "2 limits for 3"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, ValueError, "entry 1 of `bounds`"),
        ({"bounds": Bounds(np.nan)}, ValueError, "NaN"),
        ({"constraints": np.sum}, TypeError, "`constraints` must be"),
        ({"constraints": {"type": "leq", "fun": np.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, ValueError, "needs a 'fun'"),
        ({"constraints": BALL | {"arg": 1}}, ValueError, "the key 'arg'"),
        ({"constraints": [{"type": "ineq", "fun": lambda x: x >= 0}]}, TypeError, "true or false"),
        ({"constraints": [SUM, NonlinearConstraint(fill, 0, 1)]}, TypeError, r"`constraints\[1\].fun` stores"),
        ({"constraints": NonlinearConstraint(lambda x: [x[0], x @ x], 1, 1)}, ValueError, "equality in row 1"),
        ({"constraints": LinearConstraint(np.ones(2), 0)}, ValueError, "2 columns"),
        ({"options": {"maxiter": -1}}, ValueError, "`maxiter`"),
        ({"tol": -1}, ValueError, "`tol`"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        nearest(**changes)


@pytest.mark.long
def test_float64_in_a_float32_program_that_shares_its_data_with_jit():
    """Last, since it clears JAX's caches."""
    with jax.enable_x64(False):
        weights, target = np.array([1 / 3, 1 / 7]), jnp.array([0.1, 0.7])
        fun = jax.jit(lambda x: jnp.sum((x * weights - target) ** 2))
        fun(np.zeros(2))
        result = minimize(fun, jnp.zeros(2), method=fbhf.scipy_method, tol=1e-13)
        assert_allclose(result.x, np.asarray(target, float) * [3, 7], rtol=1e-11)
        assert result.success and not jax.config.jax_enable_x64
        assert jax.grad(fun)(result.x).dtype == np.float32
