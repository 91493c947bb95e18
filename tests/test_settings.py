"""JAX's strict and debugging settings, all at once, so that they share a compilation."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, C, contract, disc
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax._xla.precision import with_fast_products


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        jax.debug_infs(True),
        jax.transfer_guard("disallow"),
    ):
        yield


def test_a_solve_and_its_gradient():
    x0, c, weights = jax.device_put((np.zeros(2), C, np.array([1.0, 0.0])))

    def solve(c):
        solution = fbhf.minimize(x0, h=lambda x: jnp.sum((x - c) ** 2), e=disc, history=20, method=MATRIX_FREE)
        return solution.x, solution.history

    with strictly():
        with jax.disable_jit():
            plain, _ = solve(c)
        x, pull_back, history = jax.vjp(solve, c, has_aux=True)
        [gradient] = pull_back(weights)
    assert_allclose([plain, x], [C / 5] * 2, atol=1e-6)
    assert_allclose(gradient, [16 / 125, -12 / 125], atol=1e-6)
    assert history.count < 20 and not np.any(history.residual[history.count :])


def test_a_history_passes_through_jit():
    c = jax.device_put(C)
    with strictly():
        solution = jax.jit(lambda c: contract(c, history=200, time_limit=1e6))(c)
    history = solution.history
    assert solution.success and history.count < 200 and history.residual[history.count - 1] == solution.residual


def test_the_default_method_traces_under_every_transformation():
    def solve(c):
        return fbhf.minimize(np.zeros(2), h=lambda x: jnp.sum((x - c) ** 2), e=disc, verbose=True).x

    with strictly():
        assert jax.eval_shape(jax.vmap(jax.jacrev(solve)), np.ones((3, 2))).shape == (3, 2, 2)


def test_a_batch_of_several_slabs_under_the_transfer_guard():
    rows = jax.device_put(np.arange(6000.0).reshape(3000, 2))
    with jax.transfer_guard("disallow"):
        sums = fbhf.batch(jnp.sum)(rows)
    assert_allclose(sums, np.sum(rows, axis=1))


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_product_with_the_data_asks_for_the_highest_precision_only_where_it_would_be_rounded(dtype, platform):
    def solve(A, M, Q):
        terms = {"g": fbhf.prox.L1(), "M": M, "h": jax.jit(lambda x: jnp.sum((A @ x - 1) ** 2))}
        terms["e"] = lambda x: jnp.sum((Q @ x) ** 2, axis=1) - 1
        return fbhf.minimize(jnp.zeros(70, dtype), **terms, method=fbhf.FourOperator()).x

    data = [jnp.ones(shape, dtype) for shape in ((300, 70), (250, 70), (3, 40, 70))]
    text = jax.export.export(jax.jit(solve), platforms=[platform])(*data).mlir_module()
    asks = jax.__version_info__ < (0, 11) or (dtype, platform) == ("float32", "cuda")
    for shape in ("300x70x", "250x70x", "3x40x70x"):
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line and shape in line]
        asking = sum("HIGHEST" in line for line in products)
        # The rare test of a ray takes e as it is.
        assert len(products) > 2 and asking == (len(products) if asks else shape == "3x40x70x")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("form", "vector", "matrix", "numbers"),
    [
        ("j,ij->i", (70,), (30, 70), (([0], [1]), ([], []))),
        ("jk,ij->ki", (70, 1), (30, 70), (([0], [1]), ([], []))),
        ("bj,bij->bi", (3, 70), (3, 30, 70), (([1], [2]), ([0], [0]))),
    ],
)
def test_a_product_whose_factors_are_swapped_for_speed_keeps_its_value(dtype, form, vector, matrix, numbers):
    v, A = (np.random.default_rng(0).standard_normal(shape).astype(dtype) for shape in (vector, matrix))
    product = with_fast_products(lambda v, A: jax.lax.dot_general(v, A, numbers, precision="highest"))
    np.testing.assert_allclose(jax.jit(product)(v, A), np.einsum(form, v, A), atol=1e-4, strict=True)
