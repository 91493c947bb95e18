"""The paper's problem, against Clarabel on the equivalent QP: each constraint only cuts the box at its upper root."""

import functools

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE
from numpy.testing import assert_allclose
from scipy.special import lambertw

import fbhf_jax as fbhf
from fbhf_jax.experiment import draw, solve

FAMILIES = ["normal", "planted"]


def reference(instance):
    A, M, z, r, lower, _ = instance
    x, root = cp.Variable(len(z)), 9 * np.exp(1 + lambertw(r / (9 * np.e)).real)
    problem = cp.Problem(cp.Minimize(0.05 * cp.norm1(M @ x) + cp.sum_squares(A @ x - z) / 2), [lower <= x, x <= root])
    return problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-13, tol_feas=1e-12), x.value


def assert_kkt(instance, solution):
    A, M, z, r, lower, upper = instance
    x, u, v = map(np.asarray, (solution.x, solution.u, solution.v))
    e, gradient = x * (np.log(x / 9) - 1) - r, A.T @ (A @ x - z)
    force, small = gradient + M.T @ u + v * np.log(x / 9), 1e-5 * max(1, np.abs(gradient).max())
    assert np.all((lower <= x) & (x <= upper) & (v >= 0) & (e <= 1e-5)) and np.all(np.abs(u) <= 0.05)
    assert np.all((force >= -small) | (x == upper)) and np.all((force <= small) | (x == lower))
    assert v @ np.abs(e) + 0.05 * np.abs(M @ x).sum() - u @ M @ x <= 1e-5 * solution.objective


@pytest.mark.parametrize("method", [fbhf.Adaptive(), fbhf.FourOperator(), fbhf.FBHF(), fbhf.Tseng()], ids=repr)
def test_every_method_agrees_with_clarabel(method):
    compiled, binding = jax.jit(functools.partial(solve, method=method, max_iterations=10**6)), 0
    for instance in (draw(16, 6, family=family, realization=k) for family in FAMILIES for k in range(3)):
        solution = compiled(instance)
        assert solution.success
        assert_allclose(solution.objective, reference(instance)[0], rtol=1e-5)
        assert_kkt(instance, solution)
        binding += np.sum((solution.v > 1e-3) & (solution.x > 9))
    assert binding > 0


def test_vmap_gives_the_answers_of_single_solves():
    batch, single = draw(45, 15, realization=range(20)), jax.jit(solve)
    together = jax.jit(jax.vmap(solve))(batch)
    alone = [single(jax.tree.map(lambda leaf, k=k: leaf[k], batch)) for k in range(20)]
    alone = jax.tree.map(lambda *leaves: jnp.stack(leaves), *alone)
    assert np.all(together.success)
    chex.assert_trees_all_close((together.x, together.objective), (alone.x, alone.objective), rtol=1e-6, atol=1e-6)


@pytest.mark.long
def test_iteration_counts_and_float32_at_the_size_of_the_paper():
    compiled = jax.jit(solve)
    for family, count, bound in (("planted", 3, 8000), ("normal", 20, 500)):
        for k in range(count):
            instance = draw(600, 200, family=family, seed=7, realization=k)
            solution = compiled(instance)
            assert solution.success and solution.iterations <= bound
            assert_kkt(instance, solution)
    with jax.enable_x64(False):
        single = solve(instance)
    assert single.x.dtype == np.float32
    assert_allclose(single.objective, solution.objective, rtol=1e-3)


@pytest.mark.long
def test_derivatives_on_both_families():
    """This size takes the matrix-free solve. `lower` follows r, so that multipliers there stay not unique."""

    @jax.jit
    def both_modes(instance, direction, weights):
        _, forward = jax.linearize(lambda i: solve(i, tol=1e-10, method=MATRIX_FREE).x, instance)
        return forward(direction), jax.linear_transpose(forward, instance)(weights)[0]

    rng = np.random.default_rng(0)
    for instance in (draw(180, 60, family=family) for family in FAMILIES):
        direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), instance)
        direction = direction._replace(A=direction.A / 100, r=direction.r * instance.r * (instance.r + 9) / 20)
        direction = direction._replace(lower=direction.r / np.log(instance.lower / 9))
        ahead, behind = (
            reference(jax.tree.map(lambda a, d, s=s: a + s * d, instance, direction))[1] for s in (1e-5, -1e-5)
        )
        expected, weights = (ahead - behind) / 2e-5, rng.standard_normal(180)
        tangent, gradient = both_modes(instance, direction, weights)
        assert_allclose(tangent, expected, atol=1e-4 * np.abs(expected).max())
        assert_allclose(sum(map(np.vdot, gradient, direction)), weights @ tangent, rtol=1e-6)
