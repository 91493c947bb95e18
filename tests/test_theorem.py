"""The published methods against their theorems."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import status
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import Status, prox

N = 6
rng = np.random.default_rng(0)
R, K, b = rng.standard_normal((N, N)), rng.standard_normal((N, N)), 6 * rng.standard_normal(N)
Q, S = R.T @ R / N, (K - K.T) / 2
BETA, L = 1 / np.linalg.norm(Q, 2), np.linalg.norm(S, 2)
Z0 = np.linspace(-1, 1, N)


def B1(z):
    return Q @ z - b


def B2(z):
    return S @ z


def B3(z):
    return 4 * z**3


def resolvent(w, gamma):
    return np.clip(np.sign(w) * np.maximum(np.abs(w) - 0.3 * gamma, 0), -1, 1)


A = prox.Custom(lambda w, gamma: jnp.clip(prox.L1(0.3).prox(w, gamma), -1, 1))


def transcription(iterations, first, sigma, theta, searched, corrected):
    """The recurrence, in plain NumPy, with X = [−1, 1]ⁿ. Also counts rejected trials and binding projections."""
    z, rejected, binding = Z0, 0, 0
    for _ in range(iterations):
        gamma = first
        while True:
            x = resolvent(z - gamma * (B1(z) + B2(z) + B3(z)), gamma)
            if gamma * np.linalg.norm(sum(B(z) - B(x) for B in searched)) <= theta * np.linalg.norm(z - x):
                break
            gamma, rejected = gamma * sigma, rejected + 1
        unprojected = x + gamma * sum(B(z) - B(x) for B in corrected)
        z = np.clip(unprojected, -1, 1)
        binding += np.any(z != unprojected)
    return x, rejected, binding


RHO = min(2 * BETA * 0.4, np.sqrt(0.6) / L)
THEOREMS = {
    "four-operator": (fbhf.FourOperator(0.4, 0.5, 0.3), RHO * 0.5, [B3], [B2, B3]),
    "fbhf": (fbhf.FBHF(0.4, 0.5, 0.3), 2 * BETA * 0.4 * 0.5, [B2, B3], [B2, B3]),
    "tseng": (fbhf.Tseng(0.5, 0.3, initial_step=2.0), 2.0, [B1, B2, B3], [B1, B2, B3]),
}


@pytest.mark.parametrize("name", THEOREMS)
def test_iterates_match_the_theorem(name):
    method, first, searched, corrected = THEOREMS[name]
    terms = {"A": A, "B1": B1, "B2": B2, "B3": B3, "X": prox.Box(-1, 1), "beta": BETA, "L": L}
    solve = jax.jit(lambda k: fbhf.solve_inclusion(Z0, **terms, method=method, tol=0, max_iterations=k))
    for iterations in (1, 2, 7, 45):
        expected, rejected, binding = transcription(iterations, first, 0.5, 0.3, searched, corrected)
        solution = solve(iterations)
        assert_allclose(solution.x, expected, rtol=0, atol=1e-10)
        assert solution.iterations == iterations
    assert rejected > 45 and binding > 0


def test_published_constants_are_those_of_the_paper():
    epsilon = (np.sqrt(1 + 16 * L**2 * BETA**2) - 1) / (8 * L**2 * BETA**2)
    theta = 0.999 * 2 * epsilon * L * 0.01 * BETA
    expected, _, _ = transcription(12, 2 * epsilon * BETA * 0.99, 0.99, theta, [B3], [B2, B3])
    terms = {"A": A, "B1": B1, "B2": B2, "B3": B3, "X": lambda z: jnp.clip(z, -1, 1), "beta": BETA, "L": L}
    with pytest.warns(fbhf.ConvergenceWarning):
        solution = fbhf.solve_inclusion(Z0, **terms, method=fbhf.FourOperator.published(), max_iterations=12)
    assert_allclose(solution.x, expected, rtol=0, atol=1e-10)
    baseline = fbhf.FBHF.published()
    assert_allclose([baseline.epsilon, baseline.sigma, baseline.theta], [0.8, 0.99, np.sqrt(0.2) / 2])


def test_b1_is_called_once_and_b2_twice_and_neither_in_the_search():
    calls = collections.Counter()

    def counted(name, operator):
        def call(z):
            jax.debug.callback(lambda _: calls.update([name]), z)
            return operator(z)

        return call

    terms = {name: counted(name, B) for name, B in (("B1", B1), ("B2", B2), ("B3", B3))}
    method = fbhf.FourOperator(0.4, 0.9, 0.01)
    with pytest.warns(fbhf.ConvergenceWarning):
        solution = fbhf.solve_inclusion(Z0, A=A, **terms, beta=BETA, L=L, method=method, max_iterations=200)
    jax.effects_barrier()
    assert calls == {name: int(count) for name, count in solution.evaluations._asdict().items()}
    # The start calls every term once more, four diagnoses four times each, and each of 21 checks calls B1.
    assert (calls["B1"], calls["B2"]) == (200 + 21 + 17, 400 + 17)
    assert calls["B3"] > 10 * 200


@pytest.mark.parametrize("skew", [True, False], ids=["constant-step-fbhf", "forward-backward"])
def test_without_b3_the_step_is_constant(skew):
    gamma, z = 0.99 * 4 * BETA / (1 + np.sqrt(1 + 16 * (BETA * L * skew) ** 2)), Z0
    for _ in range(9):
        x = resolvent(z - gamma * (B1(z) + skew * B2(z)), gamma)
        z = x + gamma * skew * (B2(z) - B2(x))
    terms = {"A": A, "B1": B1, "B2": B2 if skew else None, "beta": BETA, "L": L}
    solution = jax.jit(lambda: fbhf.solve_inclusion(Z0, **terms, method=fbhf.FourOperator(), tol=0, max_iterations=9))()
    assert_allclose(solution.x, x, rtol=0, atol=1e-12)
    assert solution.evaluations.B3 == 0 and (solution.evaluations.B2 > 0) == skew


@pytest.mark.parametrize("method", [fbhf.FourOperator(), fbhf.Adaptive(newton_size=0)], ids=["theorem", "adaptive"])
def test_converges_where_x_is_not_inside_dom_a(method):
    """The zero is planted on the boundary of dom A = [0, 1]ⁿ. The start is in X, far outside dom A."""
    zero, normal = np.array([0, 0, 0.3, 0.6, 1, 1]), np.array([-1.0, -2, 0, 0, 1, 3])
    shift = normal + B1(zero) + B2(zero) + B3(zero)
    solution = fbhf.solve_inclusion(
        np.full(N, -2.0), A=prox.Box(0, 1), B1=lambda z: B1(z) - shift, B2=B2, B3=B3, X=prox.L2Ball(6), method=method
    )
    assert_allclose(solution.x, zero, atol=1e-5)
    assert solution.u is None and solution.v is None and solution.objective is None


def test_a_zero_outside_x_is_not_a_solution():
    solve = jax.jit(
        lambda c: fbhf.solve_inclusion(
            {"a": jnp.zeros(2), "b": 0.0},
            B3=lambda z, c: {"a": z["a"] - c, "b": z["b"] ** 3 + z["b"] - 2},
            X=prox.Box(-1.5, 1.5),
            args=(c,),
            method=fbhf.FourOperator(),
            max_iterations=2000,
        )
    )
    inside, outside = solve(1.0), solve(3.0)
    assert inside.success and not outside.success
    assert_allclose(jnp.append(inside.x["a"], inside.x["b"]), 1, atol=1e-5)


def test_wrong_constants_are_reported():
    solve = jax.jit(lambda beta, L: fbhf.solve_inclusion(Z0, B1=B1, B2=B2, beta=beta, L=L, method=fbhf.FourOperator()))
    assert_allclose(solve(BETA, L).x, np.linalg.solve(Q + S, b), atol=1e-4)
    for solution, name in ((solve(100 * BETA, L), "`beta`"), (solve(BETA, L / 100), "`L`")):
        assert status(solution) == Status.ASSUMPTION_VIOLATED and name in solution.message
        assert solution.iterations < 10
    assert status(solve(-1.0, L)) == Status.INVALID_INPUT


def test_the_noise_of_a_poor_fit_in_float32_refutes_no_true_constant():
    @jax.jit
    def solve(A, b, beta):
        terms = {"h": lambda x: jnp.sum((A @ x - b) ** 2) / 2, "beta": beta}
        return fbhf.minimize(0 * A[0], **terms, method=fbhf.FourOperator(), max_iterations=300)

    for rng in map(np.random.default_rng, range(10)):
        A = rng.standard_normal((40, 6))
        b = A @ rng.standard_normal(6) + 1e4 * np.linalg.svd(A)[0][:, 6:] @ rng.standard_normal(34)
        true, false = (solve(*map(np.float32, (A, b, k / np.linalg.norm(A, 2) ** 2))) for k in (1, 3))
        assert status(true) != Status.ASSUMPTION_VIOLATED == status(false)


@pytest.mark.parametrize("method", [fbhf.Adaptive(), fbhf.FourOperator()], ids=["adaptive", "published"])
def test_a_term_that_rounds_differently_in_each_call_is_not_steep(method):
    """A GPU's sums do so. The first step compares two values at the start."""
    rng, b = np.random.default_rng(0), np.arange(1.0, 6)

    def B1(x):
        return jax.pure_callback(lambda x: (np.asarray(x) - b) / 4 + 1e-13 * rng.standard_normal(5), x, x)

    solution = fbhf.solve_inclusion(np.zeros(5), B1=B1, beta=1.0, method=method, max_iterations=2000)
    assert solution.success
    assert_allclose(solution.x, b, rtol=1e-5)


def test_norm_estimates_do_not_spoil_convergence():
    solve = jax.jit(
        lambda M: fbhf.minimize(
            np.zeros(N), f=prox.SquaredL2(), g=prox.Equal(M @ Z0), M=M, method=fbhf.FourOperator(), tol=1e-8
        )
    )
    left, _, right = np.linalg.svd(K)
    for M in (np.eye(N) + np.eye(N, k=1) / 2, left @ np.diag([1, 0.999, 0.998, 0.997, 0.5, 0.4]) @ right):
        solution = solve(M)
        assert solution.success
        assert_allclose(solution.x, Z0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_a_semidefinite_multiplier_is_projected_as_in_the_theorem():
    def M(x):
        return Q @ x @ Q

    def negative_part(u):
        values, vectors = np.linalg.eigh(u)
        return vectors * np.minimum(values, 0) @ vectors.T

    c, norm = K + K.T, BETA**-2
    gamma, x, u = 0.5 * min(0.8, np.sqrt(0.6) / norm), 0 * c, 0 * c
    for _ in range(20):
        y, p = x - gamma * (x - c + M(u)), negative_part(u + gamma * M(x))
        x, u = y + gamma * M(u - p), negative_part(p + gamma * M(y - x))
    terms = {"g": prox.PSDCone(), "M": M, "h": lambda x: jnp.sum((x - c) ** 2) / 2, "beta": 1.0, "norm_M": norm}
    solution = fbhf.minimize(0 * c, **terms, method=fbhf.FourOperator(0.4, 0.5), max_iterations=20)
    assert_allclose([solution.x, solution.u], [y, p], rtol=0, atol=1e-10)
