"""`fbhf_jax.cvxpy.Layer`, against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import MATRIX_FREE
from jax.experimental.sparse import BCOO

import fbhf_jax as fbhf
from fbhf_jax.cvxpy import Layer, _layer

x, y, z = cp.Variable(3, name="x"), cp.Variable(3, name="y"), cp.Variable(4, bounds=[-0.5, 1])
A, b, weight = cp.Parameter((4, 3), name="A"), cp.Parameter(4, name="b"), cp.Parameter(nonneg=True, name="weight")
total = cp.Parameter(name="total", value=1.0)
# A softmax, ridge regression and a clip. The squared weight and the product of A and b are not DPP.
GAIN = b @ A @ y + cp.sum(cp.entr(y))
COST = cp.sum_squares(A @ x - b) + weight**2 * cp.sum_squares(x) + cp.sum_squares(z - b)
PROBLEM = cp.Problem(cp.Maximize(GAIN - COST), [cp.sum(y) == total, z <= weight / 4])
LAYER = Layer(PROBLEM, parameters=[A, b, weight], variables=[y, x, z])
rng = np.random.default_rng(0)
DATA = rng.normal(size=(4, 3)), rng.normal(size=4), 0.7
OPTIONS = {"tol": 1e-10, "method": MATRIX_FREE}


def closed_form(A, b, weight):
    ridge = jnp.linalg.solve(A.T @ A + weight**2 * jnp.eye(3), b @ A)
    return jax.nn.softmax(b @ A), ridge, jnp.clip(b, -0.5, weight / 4)


def assert_close(ours, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), ours, expected)


@pytest.mark.long
def test_a_batch_and_its_derivatives_in_both_modes_under_jit():
    assert not PROBLEM.is_dpp()
    data = DATA[0], rng.normal(size=(2, 1, 4)), np.array([0.7, 1.5, -1.0])
    tangents = jax.tree.map(lambda value: rng.normal(size=value.shape), data)

    def outcome(function, data):
        def legal(*values):
            solution = function(*values)
            return jax.tree.map(lambda part: part[:, :2], solution[0]), solution

        values, forward, extras = jax.linearize(legal, *data, has_aux=True)
        return values, forward(*tangents), jax.linear_transpose(forward, *data)(values), extras

    def layer(*values):
        return (solution := LAYER.solve(*values, **OPTIONS)).x, solution.status

    def formula(*values):
        return jnp.vectorize(closed_form, signature="(m,n),(m),()->(n),(n),(m)")(*values), None

    *ours, (variables, status) = jax.jit(lambda data: outcome(layer, data))(data)
    assert_close(ours, list(jax.jit(lambda data: outcome(formula, data))(data)[:3]))
    assert status.tolist() == [[fbhf.Status.SOLVED, fbhf.Status.SOLVED, fbhf.Status.INVALID_INPUT]] * 2
    assert np.isnan(variables[1][:, 2]).all()


@pytest.mark.long
@pytest.mark.sample
def test_the_solution_has_the_problems_value_and_can_warm_start():
    solution = LAYER.solve(*DATA, **OPTIONS)
    A.value, b.value, weight.value = DATA
    y.value, x.value, z.value = map(np.asarray, solution.x)
    assert solution.success and solution.objective == pytest.approx(PROBLEM.objective.value)
    assert LAYER.solve(*DATA, warm_start=solution, **OPTIONS).iterations == 1
    elsewhere = solution.replace(u=[part + 1 for part in solution.u])
    assert LAYER.solve(*DATA, warm_start=elsewhere, **OPTIONS).iterations > 1
    assert LAYER.solve(*DATA, warm_start=elsewhere.replace(u=solution.u), **OPTIONS).iterations <= 10
    with pytest.raises(ValueError, match=r"`x` cannot be replaced in the solution of a `Layer`"):
        solution.replace(x=solution.x)


@pytest.mark.long
def test_frames_and_sparse_matrices_are_read_as_their_numbers():
    matrix = np.round(4 * DATA[0])
    frame, expected = pd.DataFrame(matrix), LAYER(matrix, *DATA[1:], **OPTIONS)
    for value in (frame.astype("Float64"), frame.astype(object), frame.astype({0: "Int64", 1: np.float32})):
        assert_close(LAYER(value, pd.Series(DATA[1], dtype="Float64"), 0.7, **OPTIONS), expected)
    entries = sp.coo_matrix(matrix)
    indices = np.vstack([np.stack(entries.coords, 1), matrix.shape])  # the last is padding
    for value in (entries, BCOO((np.append(entries.data, 7), indices), shape=matrix.shape)):
        assert sp.issparse(read := _layer._read(A, value)) and (read.toarray() == matrix).all()


def test_a_layer_follows_the_precision_of_jax_and_of_its_arrays():
    def solve(A, b):
        return LAYER(A, b, 0.7, method=fbhf.FourOperator())[0]

    assert jax.eval_shape(solve, *map(np.float32, DATA[:2])).dtype == np.float32
    with jax.enable_x64(False):
        assert jax.eval_shape(solve, *DATA[:2]).dtype == np.float32


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (DATA[:2], TypeError, r"each parameter \(A, b, weight\), but was given 2"),
        ((DATA[0].T, *DATA[1:]), ValueError, r"`A` must have the shape \(4, 3\)"),
        ((DATA[0], np.ones((2, 4)), np.ones(3)), ValueError, r"\(2,\) for `b`, \(3,\) for `weight`"),
        ((*DATA[:2], -1.0), ValueError, "`weight` must be nonnegative"),
        ((DATA[0], np.nan * DATA[1], 1.0), ValueError, "NaN in b"),
        ((pd.DataFrame([[pd.NA] * 3] * 4), *DATA[1:]), TypeError, "`A` must be .* numbers, with none missing"),
        ((BCOO.from_scipy_sparse(sp.coo_array(np.nan * DATA[0])), *DATA[1:]), ValueError, "NaN in A"),
        ((DATA[0], 1j * DATA[1], 1.0), TypeError, "`b` is complex"),
    ],
)
def test_bad_values_are_named(values, error, message):
    with pytest.raises(error, match=message):
        LAYER(*values)


def test_bad_lists_are_named():
    with pytest.raises(ValueError, match=r"`variables\[1\]`, which is `w`, is not in the problem"):
        Layer(PROBLEM, [A, b, weight], [x, cp.Variable(name="w")])
    with pytest.raises(TypeError, match=r"`parameters\[0\]` must be a `cvxpy.Parameter`"):
        Layer(PROBLEM, [x], [x])
    with pytest.raises(cp.error.ParameterError, match="unset"):
        Layer(cp.Problem(cp.Minimize(cp.norm2(x - cp.Parameter(name="unset")))), [], [x])
    with pytest.raises(cp.DCPError):
        Layer(cp.Problem(cp.Maximize(cp.norm2(x))), [], [x])
    scale, factor = cp.Variable(nonneg=True), cp.Parameter(name="factor", nonneg=True, value=2.0)
    with pytest.raises(ValueError, match="`factor`, which lies inside a `perspective`"):
        Layer(cp.Problem(cp.Minimize(cp.perspective(factor * cp.sum_squares(x), scale))), [factor], [x])


@pytest.mark.long
def test_crossed_bounds_warn():
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, x <= total]), [total], [x])
    with pytest.warns(fbhf.ConvergenceWarning, match="INFEASIBLE.*lower bound"):
        assert np.isnan(layer(-1.0)[0]).all()
    assert not layer(0.3 - 0.1 - 0.2)[0].any()


@pytest.mark.long
def test_an_infeasible_layer_warns_in_the_terms_of_its_model():
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 0, cp.sum(x) <= total]), [total], [x])
    with pytest.warns(fbhf.ConvergenceWarning, match="INFEASIBLE.*for these parameters") as caught:
        assert np.isnan(layer(-1.0)[0]).all()
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isnan(jax.jvp(layer, (-1.0,), (1.0,))[0][0]).all()  # with no warning, as for `minimize`
