"""Input as people have it, and errors that name the argument."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import MATRIX_FREE, C, disc
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox
from fbhf_jax._driver import stretches

ROWS = [[1, 2, 0], [0, 1, 3]]
TARGET, RIGHT = [5, 1, 2], [2, 3]


def squares(x):
    return jnp.sum(x**2)


def distance(x, c):
    return squares(x + -c)


@pytest.mark.parametrize(
    ("vector", "matrix"),
    [
        (list, list),
        (np.array, np.array),
        (lambda v: np.array(v, np.uint8), lambda m: np.array(m, np.uint8)),
        (jnp.array, np.asfortranarray),
        (pd.Series, pd.DataFrame),
        (np.ma.array, lambda m: [np.ma.array(row, mask=False) for row in m]),
        (lambda v: np.array(v, ">f8"), lambda m: np.array(m, np.longdouble)),
        (lambda v: np.array(v, object), lambda m: np.array(m, object)),
        (np.array, lambda m: scipy.sparse.csr_matrix(m).todense()),
        (np.array, scipy.sparse.lil_array),
        (np.array, lambda m: scipy.sparse.coo_matrix(([3, 1, 1, 1, 1], ([1, 0, 1, 0, 0], [2, 1, 1, 0, 1])))),
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_forms_of_input_agree(vector, matrix):
    g, M, args = prox.Equal(vector(RIGHT)), matrix(ROWS), (vector(TARGET),)
    solution = fbhf.minimize(vector([0, 0, 0]), g=g, M=M, h=distance, args=args, method=MATRIX_FREE)
    assert_allclose(solution.x, TARGET - np.linalg.pinv(ROWS) @ (np.dot(ROWS, TARGET) - RIGHT), atol=1e-5)


def test_pytrees_several_terms_and_args_that_must_stay_static():
    def h(x, count, mode):
        return squares(x["w"][:count] - 3) + (x["b"] - 2) ** 2 if mode == "near" else 0.0

    solution = fbhf.minimize(
        {"w": np.zeros((2, 2)), "b": 0},
        g=[prox.L1(2.0), prox.Box(upper=1)],
        M=[lambda x: x["w"][0], lambda x: x["b"]],
        h=h,
        e=lambda x, *_: {"cap": x["w"][1] - np.array([1.0, 9]), "far": x["b"] - 7},
        args=(2, "near"),
        method=MATRIX_FREE,
    )
    assert_allclose(solution.x["w"], [[2, 2], [1, 3]], atol=1e-5)
    assert_allclose([*solution.u[0], solution.u[1], solution.x["b"]], [2, 2, 2, 1], atol=1e-5)
    assert_allclose([*solution.v["cap"], solution.v["far"]], [4, 0, 0], atol=1e-5)
    assert_allclose(solution.objective, 1 + 1 + 4 + 1 + 8, rtol=1e-6)


def test_random_keys_and_huge_integers_in_args():
    def h(x, state):
        return squares(x - jax.random.normal(state["key"], (2,))) * (state["seed"] > 0)

    for key in map(jax.random.key, (3, 4)):
        solution = fbhf.minimize(np.zeros(2), h=h, args={"key": key, "seed": 2**70}, method=MATRIX_FREE)
        assert_allclose(solution.x, jax.random.normal(key, (2,)), atol=1e-5)


def test_no_constraints_at_all():
    assert jax.eval_shape(lambda: fbhf.minimize(np.zeros(2), h=squares, e=lambda x: [], method=MATRIX_FREE)).v is None


def test_a_function_that_forward_mode_cannot_pass():
    @jax.custom_vjp
    def h(x):
        return squares(x - C)

    h.defvjp(lambda x: (h(x), x), lambda x, weight: (2 * weight * (x - C),))
    assert_allclose(fbhf.minimize(np.zeros(2), h=h, e=disc).x, [0.6, 0.8], atol=1e-5)


X = np.zeros(3)
MASKED = np.ma.masked_equal([1, -999, 2], -999)
ERRORS = [
    (lambda: fbhf.minimize(MASKED, h=squares), ValueError, "`x0` has masked.*filled.*compressed"),
    (lambda: fbhf.minimize({"w": [0, np.ma.masked]}), ValueError, r"`x0\['w'\]\[1\]` has masked"),
    (lambda: prox.L1().shift(MASKED), ValueError, "`b` has masked"),
    (lambda: prox.Box(upper=MASKED), ValueError, "`upper` has masked"),
    (lambda: prox.L1().prox(MASKED, 1), ValueError, "`x` has masked"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=MASKED[None]), ValueError, "`M` has masked"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=[MASKED, MASKED]), ValueError, "`M` has masked"),
    (lambda: fbhf.linear.Diagonal(MASKED), ValueError, "`d` has masked"),
    (lambda: fbhf.minimize(X, h=distance, args=(MASKED,)), ValueError, r"`args\[0\]` has masked"),
    (lambda: fbhf.minimize(X, h=lambda x: squares(x - MASKED)), ValueError, "masked.*filled"),
    (lambda: fbhf.minimize({"w": X, "act": jax.nn.relu}), TypeError, r"`x0\['act'\]` is a function.*Partition"),
    (lambda: fbhf.minimize((X, jax.random.key(0))), TypeError, r"`x0\[1\]` is a random key.*Partition"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=lambda x: "x"), TypeError, r"`M\(x\)` must hold numbers"),
    (lambda: fbhf.minimize(X, f=prox.Box([0, None, 0])), ValueError, "`f`.*`lower` has the structure"),
    (lambda: fbhf.minimize(X, f=prox.L1((1, (2, 3)))), ValueError, "`f`.*`weight` has the structure"),
    (lambda: fbhf.minimize(X, h=lambda x: x**2), ValueError, "`h` must return one scalar.*jnp.sum"),
    (lambda: fbhf.minimize(X, h=lambda x: np.linalg.norm(x)), TypeError, "`h`.*jax.numpy"),
    (lambda: fbhf.minimize(X, e=lambda x: x if x[0] > 0 else -x), TypeError, "`e`.*jnp.where"),
    (lambda: fbhf.minimize(X, h=lambda x: x[x > 0].sum()), TypeError, "`h`.*mask"),
    (lambda: fbhf.minimize(X, e=lambda x: x <= 1), TypeError, "`e` returns true or false"),
    (lambda: fbhf.minimize(X, h=lambda x: None), TypeError, "`h` returned None"),
    (lambda: fbhf.minimize(X, h=prox.L1()), TypeError, "`h`.*go in `f` or `g`"),
    (lambda: fbhf.minimize({"x": X}, f={"x": prox.L1()}), TypeError, "`f`.*`prox.Separable`"),
    (lambda: fbhf.minimize(X, e=[disc, disc]), TypeError, "`e`"),
    (lambda: fbhf.minimize(X, h=lambda x: 1j * x[0]), TypeError, r"`h\(x\)` is complex.*`.real`"),
    (lambda: fbhf.minimize(X + 1j, e=lambda x: x), TypeError, r"`e\(x\)` is complex"),
    (lambda: fbhf.minimize(X + 1j, f=2 * prox.Box(0, 1).shift(1)), TypeError, "`f`.*complex.*Box needs the order"),
    (lambda: fbhf.minimize(X, g=prox.NonNegative(), M=jnp.fft.fft), TypeError, "`g`.*complex.*NonNegative needs"),
    (lambda: fbhf.minimize(X, f=prox.L1().shift(1j)), TypeError, "`f`.*`b` is complex"),
    (lambda: fbhf.solve_vi(lambda x: 1j * x, X), TypeError, "`F` returns complex.*make the start complex"),
    (lambda: fbhf.minimize([0, np.nan], h=squares), ValueError, "`x0` holds NaN"),
    (lambda: fbhf.minimize(np.zeros(0), h=squares), ValueError, "`x0` has no entries"),
    (lambda: fbhf.minimize(squares, X), TypeError, "positional"),
    (lambda: fbhf.minimize(X, f=prox.NonNegative), TypeError, r"`f`.*Call the class.*NonNegative\("),
    (lambda: fbhf.minimize(X, f=[prox.NonNegative(), prox.L1()]), TypeError, "`f` takes one.*`g`"),
    (lambda: fbhf.minimize(X, h=distance, e=squares, args=(X,)), TypeError, "`e` cannot be called.*`args`"),
    (lambda: fbhf.minimize(X, h=distance), TypeError, "`h` cannot be called.*`args`"),
    (lambda: fbhf.minimize(X, g=prox.Equal(np.ones(8))), ValueError, "if you pass no `M`"),
    (lambda: fbhf.minimize(X, f=squares), TypeError, "`f`.*as `h`"),
    (lambda: fbhf.minimize(X, f=prox.Box(np.zeros((3, 1)))), ValueError, "`f`"),
    (lambda: fbhf.minimize(X, g=[prox.L1(), prox.L1(np.ones((3, 1)))]), ValueError, r"g\[1\]"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=np.ones((2, 4))), ValueError, "`M`"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=lambda x: x + 1), ValueError, "`M`"),
    (lambda: fbhf.minimize(X, g=prox.L1(), M=lambda x: x**2), ValueError, "`M`"),
    (lambda: fbhf.minimize(X, M=np.eye(3)), ValueError, "`M` was given without `g`"),
    (lambda: fbhf.minimize(X, g=[prox.L1()] * 2, M=[None]), ValueError, "`M` must be a list as long"),
    (lambda: fbhf.minimize(X, g=[prox.L1()] * 2, norm_M=1.0), ValueError, "`norm_M` must be a list"),
    (lambda: fbhf.minimize(X, h=squares, tol=-1), ValueError, "`tol`"),
    (lambda: fbhf.minimize(X, h=squares, beta=0), ValueError, "`beta`"),
    (lambda: fbhf.minimize(X, h=squares, max_iterations=np.inf), ValueError, "`max_iterations`"),
    (lambda: fbhf.minimize(X, h=squares, maxiter=5), TypeError, "`maxiter`.*`max_iterations`"),
    (lambda: fbhf.minimize(X, h=squares, stop="never"), ValueError, "`stop`"),
    (lambda: fbhf.minimize(X, h=squares, method=fbhf.Tseng), TypeError, "`method` must be an instance"),
    (lambda: fbhf.minimize(X, h=squares, warm_start=X), TypeError, "`warm_start`"),
    (lambda: fbhf.solve_vi(X, squares), TypeError, r"solve_vi\(F, x0"),
    (lambda: fbhf.solve_vi(squares, X), ValueError, "`F` must return a value shaped like its input"),
    (lambda: fbhf.solve_vi(fbhf.pseudo_gradient([squares] * 2), X), ValueError, "2 players"),
    (lambda: fbhf.pseudo_gradient(squares), TypeError, "`costs`.*`players`"),
    (lambda: fbhf.pseudo_gradient([squares], players=1), TypeError, "`costs` must be one function"),
    (lambda: fbhf.pseudo_gradient(squares, players=2.0), TypeError, "`players` must be a Python integer"),
    (lambda: fbhf.pseudo_gradient(squares, players=True), TypeError, "`players` must be a Python integer"),
    (lambda: fbhf.pseudo_gradient(squares, players=0), ValueError, "`players` must be at least 1"),
    (lambda: fbhf.solve_vi(fbhf.pseudo_gradient(squares, players=2), X), ValueError, "`players` is 2.*has shape"),
    (lambda: fbhf.solve_vi(fbhf.pseudo_gradient(squares, players=2), (X, X)), ValueError, "`players`.*is a tuple"),
    (lambda: fbhf.solve_inclusion(X, B2=np.eye(3)), TypeError, "`B2`"),
    (lambda: fbhf.solve_inclusion(X, B1=lambda z: z[:2]), ValueError, "`B1`"),
    (lambda: fbhf.solve_inclusion(X, A=np.eye(3)), TypeError, "`A`"),
    (lambda: fbhf.solve_inclusion(X, X=prox.L1()), TypeError, "`X` must be a set"),
    (lambda: fbhf.FourOperator(epsilon=1), ValueError, "`epsilon`"),
    (lambda: fbhf.Tseng(sigma=0), ValueError, "`sigma`"),
    (lambda: fbhf.FBHF(epsilon=0.8, theta=0.5), ValueError, "`theta`"),
    (lambda: fbhf.Adaptive(memory=-1), ValueError, "`memory`"),
    (lambda: fbhf.Adaptive(initial_step=0), ValueError, "`initial_step`"),
    (
        lambda: fbhf.solve_inclusion(X, B2=lambda z: z, L=1, method=fbhf.FourOperator(0.1, 0.9, 0.5)),
        ValueError,
        "`theta`",
    ),
    (lambda: fbhf.solve_inclusion(X, B2=lambda z: z, method=fbhf.FourOperator(0.1, 0.9, 0.5)), ValueError, "`theta`"),
]


@pytest.mark.parametrize(("call", "error", "message"), ERRORS, ids=[f"{i}" for i in range(len(ERRORS))])
def test_bad_input_names_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda: fbhf.minimize(jnp.sum, np.ones(2)), r"minimize\(x0, h=h"),
        (lambda: fbhf.minimize(jnp.sum, x0=np.ones(2)), r"minimize\(x0, h=h"),
        (lambda: fbhf.minimize(np.ones(2), jnp.sum), r"minimize\(x0, h=h"),
        (lambda: fbhf.minimize(prox.L1()), r"minimize\(x0, h=h"),
        (lambda: fbhf.minimize(h=jnp.sum), r"`x0` is missing.*minimize\(x0, h=h"),
        (lambda: fbhf.solve_inclusion(jnp.sin, np.ones(2)), r"solve_inclusion\(z0, A=A"),
        (lambda: fbhf.solve_vi(np.ones(2), jnp.sin), r"solve_vi\(F, x0"),
        (lambda: fbhf.solve_vi(np.ones(2), F=jnp.sin), r"solve_vi\(F, x0"),
        (lambda: fbhf.solve_vi(jnp.sin, np.ones(2), prox.L1()), r"solve_vi\(F, x0"),
    ],
)
def test_arguments_in_the_wrong_place_get_the_right_call(call, shown):
    with pytest.raises(TypeError, match=shown):
        call()


@pytest.mark.parametrize("kind", [int, np.int64, np.uint8, np.bool_, np.array])
def test_zero_and_one_are_switches(kind):
    with mock.patch.object(stretches, "solve", side_effect=InterruptedError) as solve:
        for value in (0, 1):
            with pytest.raises(InterruptedError):
                fbhf.minimize(np.ones(2), verbose=kind(value), progress=kind(value))
            display = solve.call_args.args[-2]
            assert display.bar is bool(value) and (display.heading is not None) == value
