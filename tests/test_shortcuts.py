"""What the solver does only for speed must leave the results as they are."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from benchmarks.families import deblurring
from fbhf_jax import prox
from fbhf_jax._problem import probes
from fbhf_jax._staging import stage
from fbhf_jax._xla.contractions import pulled_back

RNG = np.random.default_rng(0)
A, Q, T = (jnp.asarray(RNG.standard_normal(shape)) for shape in [(4, 3), (2, 4, 4), (2, 3, 4, 5)])

PRODUCTS = {
    "transpose": lambda x: A.T @ x,
    "transpose-on-the-right": lambda x: x[:3] @ A.T,
    "stack": lambda x: x @ Q @ x,
    "einsum": lambda x: jnp.einsum("kij,i,j->k", Q, x, x),
    "inner-axis": lambda x: jnp.tensordot(T, x, (2, 0)),
    "permuted": lambda x: T.transpose(3, 0, 1, 2) @ x,
    "of-the-variable": lambda x: jnp.outer(x, x[:3] ** 2).T @ x,
}


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_rewritten_products_keep_their_values_and_derivatives(product):
    x = jnp.arange(1.0, 5.0)
    staged = stage(product, x, name="e")
    for transform in (lambda f: f, jax.jacrev):
        assert_allclose(jax.jit(transform(lambda x: staged(x)))(x), transform(product)(x), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("shape", [(3, 32, 40), (2, 3, 32, 40)])
def test_a_stack_of_matrices_is_pulled_back_one_matrix_at_a_time(shape):
    stack, x = jnp.asarray(RNG.standard_normal(shape)), RNG.standard_normal(40)
    gradient = functools.partial(pulled_back, jax.grad(lambda x: jnp.sum((stack @ x) ** 2) / 2), [stack])
    rows = np.reshape(stack, (-1, 40))
    assert_allclose(jax.jit(gradient)(x), rows @ x @ rows, rtol=1e-11)
    products = [eqn for eqn in jax.make_jaxpr(gradient)(x).eqns if eqn.primitive.name == "dot_general"]
    assert [len(eqn.params["dimension_numbers"][0][0]) for eqn in products] == [1, 1]


def test_a_transposed_matrix_is_read_as_it_is_stored():
    program = stage(PRODUCTS["transpose"], jnp.ones(4), name="e").program.jaxpr
    [product] = [eqn for eqn in program.eqns if eqn.primitive.name == "dot_general"]
    assert product.invars[1] is program.invars[0]


def test_probes_that_take_turns_find_the_same_norms(monkeypatch):
    z, weights = jnp.zeros(2**15), np.random.default_rng(1).random(2**15)

    def norms(turns):
        monkeypatch.setattr(probes, "take_turns", lambda problem: turns)
        return jax.jit(
            lambda turn: probes.estimate_norms(None, lambda xi: [weights * xi + jnp.roll(xi, 1, -1)], z, turn)
        )(np.int32(300))

    assert_allclose(norms(True), norms(False), atol=0.01)  # in turns, the probes are scaled by a 16-bit factor


@pytest.mark.parametrize("size", [5, 2**14 - 1, 2**14, 2**14 + 1])
def test_probe_directions_have_unit_columns_at_any_size(size):
    rows = jax.jit(probes.directions)(jnp.zeros(size), jnp.int32(300))
    assert_allclose(np.sum(np.square(rows), axis=0), 1)


def test_groups_of_very_different_scales_get_their_own_steps():
    """Each group is a ridge problem with the closed form of group soft thresholding."""
    curvature, target = np.logspace(-4, 4, 9), RNG.standard_normal((3, 9))
    weight = curvature * np.linspace(0.1, 3, 9)
    solution = fbhf.minimize(
        np.zeros((3, 9)),
        f=prox.GroupL2(weight, axis=0),
        h=lambda x: jnp.sum(curvature * (x - target) ** 2) / 2,
        method=MATRIX_FREE,
        tol=1e-9,
        max_iterations=300,
    )
    shrunk = target * np.maximum(1 - weight / curvature / np.linalg.norm(target, axis=0), 0)
    assert_allclose(solution.x, shrunk, atol=1e-5)


@pytest.mark.long
def test_the_metric_does_not_run_away_on_an_image():
    """From a start whose entries differ widely, 250 steps bring the objective close to a dual bound."""
    data = deblurring.draw(48, seed=100)
    solve = jax.jit(lambda limit: deblurring.solve(data, max_iterations=limit))
    early, late = solve(250), solve(2500)
    bound = deblurring.lower_bound(data, np.asarray(late.x), list(map(np.asarray, late.u)), None)
    assert bound <= deblurring.objective(data, np.asarray(early.x)) <= 1.001 * bound
