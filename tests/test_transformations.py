"""Compilation, captured values, and other platforms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, C, project_on_disc
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox


@pytest.fixture
def compilations(caplog):
    with jax.log_compiles():
        yield lambda: sum("Compiling" in record.getMessage() for record in caplog.records)


def test_new_values_are_used_and_do_not_recompile(compilations):
    captured = {"offset": np.zeros(2)}

    def h(x, c, power):
        return jnp.sum((x - c - captured["offset"]) ** 2) * power / 2 + 0 * jax.nn.softplus(x[0])

    def solve(c, power, weight, scale, tol):
        g, M = prox.L1(weight), scale * np.eye(2)
        solution = fbhf.minimize(np.zeros(2), g=g, M=M, h=h, args=(c, power), tol=tol, method=MATRIX_FREE)
        assert_allclose(solution.x, c + captured["offset"] - weight * scale / power, atol=1e-5)

    solve(C, 1, 0.5, 1.0, 1e-6)
    before = compilations()
    captured["offset"] = np.ones(2)
    solve(2 * C, 3, 1.5, 2.0, 1e-8)
    assert compilations() == before > 0


def test_a_changed_python_number_is_not_stale():
    level = [1.0]

    def B1(z):
        return z - level[0]

    for level[0] in (1.0, 2.0):  # noqa: B020
        assert_allclose(fbhf.solve_inclusion(0.0, B1=B1, method=fbhf.FourOperator()).x, level[0], atol=1e-5)


def test_strict_rank_promotion_is_no_obstacle():
    with jax.numpy_rank_promotion("raise"):
        slopes = jax.eval_shape(jax.vmap(jax.jacrev(lambda c: project_on_disc(c).x)), np.ones((3, 2)))
    assert slopes.shape == (3, 2, 2)


def test_large_problems_capture_no_constant_and_form_no_matrix():
    n = 3000
    A = np.ones((n, n))
    program = jax.make_jaxpr(
        lambda x0: fbhf.minimize(x0, h=lambda x: jnp.sum((A @ x) ** 2), e=lambda x: jnp.exp(x) - 2, method=MATRIX_FREE)
    )(np.zeros(n))
    [solver] = [eqn for eqn in program.eqns if eqn.params.get("name") == "solve"]
    assert (n, n) in [variable.aval.shape for variable in solver.invars]
    made = re.findall(r":f64\[([\d,]+)\] = (?!stop_gradient|optimization_barrier)", str(solver.params["jaxpr"]))
    assert max(np.prod([int(size) for size in shape.split(",")]) for shape in made) < 50 * n


def test_ten_million_unknowns_trace():
    shapes = jax.eval_shape(project_on_disc, jax.ShapeDtypeStruct((10**7,), float))
    assert shapes.x.shape == (10**7,)
