import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from fbhf_jax.linear import Gradient, norm
from fbhf_jax.linear._norm import largest_eigenvalue
from fbhf_jax.linear._probe import probe

N = 60


def with_singular_values(values, seed=0):
    left, right = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, N, N)))[0]
    return left * values @ right


MATRICES = {
    "nilpotent": np.eye(N, k=1) * np.arange(N),
    "close": with_singular_values(np.r_[1, 1 - 1e-5, np.linspace(0, 0.99, N - 2)]),
    "rank one": np.ones((N, N)),
    "identity": np.eye(N),
    "huge": 1e25 * np.tri(N),
    "tiny": 1e-25 * np.tri(N),
    "zero": np.zeros((N, N)),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 3e-5)])
def test_norm_of_a_matrix(name, dtype, rtol):
    value = norm(MATRICES[name], np.zeros(N, dtype))
    assert value.dtype == dtype
    assert_allclose(value, np.linalg.norm(MATRICES[name], 2), rtol=rtol)


def test_norm_of_other_forms():
    assert norm(scipy.sparse.csr_array((0, 2)), [0, 0]) == 0
    like = dict.fromkeys("ab", np.zeros((16, 16), np.uint8))
    assert_allclose(
        norm(lambda p: Gradient()(3 * p["a"] - 4 * p["b"]), like), 5 * 8**0.5 * np.cos(np.pi / 32), rtol=1e-10
    )


def test_batches_and_derivatives():
    good = np.random.default_rng(0).normal(size=(3, 4))
    batch = np.stack([good, 0 * good, np.nan * good])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda M: norm(M, np.zeros(4)))))(batch)
    left, singular, right = np.linalg.svd(good)
    assert_allclose(values, [singular[0], 0, np.nan])
    assert_allclose(gradients[:2], [np.outer(left[:, 0], right[0]), 0 * good], atol=1e-7)


def test_a_traced_offset_gives_nan():
    assert np.isnan(jax.jit(lambda b: norm(lambda x: x + b, np.zeros(2)))(1.0))


@jax.jit
def top_eigenvalue(diagonal, max_iterations, rtol):
    return largest_eigenvalue(lambda x: diagonal * x, probe(diagonal.size, diagonal.dtype), max_iterations, rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_iterating_down_to_rounding_never_overshoots(dtype):
    for seed in range(30):
        diagonal = np.random.default_rng(seed).random(200).astype(dtype)
        assert_allclose(top_eigenvalue(diagonal, 5000, 0.0)[0], diagonal.max(), rtol=1000 * np.finfo(dtype).eps)


def test_the_loop_is_bounded_and_ends_at_nan():
    value, iterations = top_eigenvalue(np.linspace(0, 1, 200), 5, 0.0)
    assert iterations == 5 and 0.5 < value < 1
    value, iterations = top_eigenvalue(np.full(200, np.nan), 100, 0.0)
    assert iterations == 1 and np.isnan(value)


def test_a_loose_tolerance_finds_an_eigenvector_that_the_start_barely_holds():
    assert_allclose(top_eigenvalue(jnp.ones(100_000).at[7].set(2), 100, 1e-2)[0], 2)
