"""Complex variables and data in the three solvers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import linear, prox

Y = np.array([3 + 4j, 0.1j, -2])


def squares(x):
    return jnp.sum(jnp.abs(x) ** 2)


@pytest.mark.long
def test_shrinkage_under_jit_vmap_and_grad():
    def loss(y):
        solution = fbhf.minimize(jnp.zeros_like(y), f=prox.L1(), h=lambda x: squares(x - y) / 2, method=MATRIX_FREE)
        return solution.x[0].imag + solution.objective, solution.x

    gradients, x = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(np.stack([Y, 1j * Y]))
    assert_allclose(x, np.outer([1, 1j], [2.4 + 3.2j, 0, -1]), atol=1e-5)
    # The objective has the slope y − x, and Im x₀ = b − b/5 at y₀ = a + ib has (ab, 125 − a²)/125. JAX conjugates.
    slopes = np.outer([1, 1j], [0.6 + 0.8j, 0.1j, -1]) + np.outer([12 + 116j, -12 + 109j], [1, 0, 0]) / 125
    assert_allclose(gradients, slopes.conj(), atol=1e-5)


@pytest.mark.long
@pytest.mark.sample
def test_an_image_from_undersampled_fourier_data_with_total_variation():
    n, weight, rng = 8, 0.05, np.random.default_rng(0)
    image = np.zeros((n, n), complex)
    image[1:5, 2:7], image[5:, :4] = np.exp(0.7j), 0.5 - 1j
    low = abs(np.fft.fftfreq(n, 1 / n)) <= 1
    kept = (rng.random((n, n)) < 0.4) | np.outer(low, low)
    data = kept * (np.fft.fft2(image, norm="ortho") + 0.01 * rng.normal(size=(n, n, 2)) @ [1, 1j])

    def reconstruct(**options):
        M = [linear.Mask(kept) @ (lambda x: jnp.fft.fft2(x, norm="ortho")), linear.Gradient()]
        g = [prox.SquaredL2().shift(data), prox.GroupL2(weight)]
        return fbhf.minimize(np.zeros((n, n), complex), g=g, M=M, tol=1e-8, method=MATRIX_FREE, **options)

    solution = reconstruct()
    x, fourier = cp.Variable(n * n, complex=True), np.fft.fft(np.eye(n), norm="ortho")
    D = np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:])
    edges = cp.vstack([np.kron(D, np.eye(n)) @ x, np.kron(np.eye(n), D) @ x])
    misfit = np.kron(fourier, fourier)[kept.ravel()] @ x - data[kept]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + weight * cp.sum(cp.norm(edges, axis=0))))
    problem.solve(solver=cp.CLARABEL)
    assert_allclose(solution.objective, problem.value, rtol=1e-6)
    assert_allclose(solution.x.ravel(), x.value, atol=1e-4)
    assert_allclose(solution.u[0], kept * np.fft.fft2(solution.x, norm="ortho") - data, atol=1e-6)
    zero_filled = np.fft.ifft2(data, norm="ortho")
    assert np.linalg.norm(solution.x - image) < 0.6 * np.linalg.norm(zero_filled - image)
    assert jax.eval_shape(lambda earlier: reconstruct(warm_start=earlier), solution).u[1].dtype == complex


@pytest.mark.long
def test_real_and_complex_parts_with_warm_starts_and_certificates():
    def solve(b, earlier):
        return fbhf.minimize(
            {"t": 0.0, "z": 0j},
            g=prox.Equal(b),
            M=lambda x: x["z"] + 1j * x["t"],
            h=lambda x: x["t"] ** 2 + squares(x["z"]),
            e=lambda x: x["z"].real - 5,
            warm_start=earlier,
            method=MATRIX_FREE,
        )

    # A failed solve is no start, so this is a cold one that shares the compilation.
    blank = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), jax.eval_shape(solve, 0j, None))
    blank = blank._replace(status=jnp.full_like(blank.status, fbhf.Status.NON_FINITE))
    solution = solve(3 + 4j, blank)
    assert solution.x["t"].dtype == float
    assert_allclose([solution.x["t"], solution.x["z"], solution.u], [2, 3 + 2j, -6 - 4j], atol=1e-4)
    assert "3+2j" in repr(solution._replace(x=np.round(solution.x["z"], 2)))
    assert solve(3 + 4j, solution).iterations < solution.iterations / 2
    with pytest.warns(fbhf.ConvergenceWarning):
        failed = solve(6 + 4j, blank)
    assert status(failed) == fbhf.Status.INFEASIBLE
    assert_allclose(failed.certificate.u / failed.certificate.v, -1, atol=1e-4)


def test_an_inclusion_with_a_rotation_and_a_resolvent_of_ones_own():
    A = prox.Custom(lambda z, step: z / (1 + step), separable=True)
    solution = fbhf.solve_inclusion(
        np.zeros(3, np.complex64), A=A, B2=lambda z, y: 2j * z - y, args=Y, method=MATRIX_FREE
    )
    assert solution.x.dtype == np.complex64
    assert_allclose(solution.x, Y / (1 + 2j), atol=1e-3)


def test_a_game_with_a_complex_strategy():
    F = fbhf.pseudo_gradient(
        [lambda p: squares(p[0] - 1j * p[1]) / 2, lambda p: (p[1] - 2) ** 2 / 2 + p[0].imag * p[1]]
    )
    assert_allclose(jax.jit(F)((3 + 4j, 1.0)), [3 + 3j, 3])
    x = jax.eval_shape(lambda: fbhf.solve_vi(F, (0j, 0.0), method=MATRIX_FREE)).x
    assert [part.dtype for part in x] == [complex, float]
