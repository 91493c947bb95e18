"""A logarithm, root or quotient whose weight is 0 counts as 0, even at its pole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox
from fbhf_jax._staging import stage

B = np.array([2.0, 0.0])

# Each is a function of x[0] alone, given that b[1] is 0.
TERMS = {
    "dot": lambda x, b: b @ jnp.log(x),
    "product": lambda x, b: jnp.sum(jnp.log(x) * -b),
    "matrix": lambda x, b: jnp.sum(jnp.stack([b, 2 * b]) @ jnp.log2(x)),
    "broadcast": lambda x, b: jnp.sum(jnp.stack([b, 2 * b]) * jnp.log(x)),
    "entries": lambda x, b: sum(b[i] * jnp.log(x)[i] for i in range(len(b))),
    "nested": lambda x, b: b @ jax.jit(lambda x: 1 - jnp.log(3 * x))(x),
    "divergence": lambda x, b: jnp.sum(b * jnp.log(b / x)),
    "bernoulli": lambda x, b: b @ jnp.log1p(x - 1),
    "xlogy": lambda x, b: jnp.sum(special.xlogy(b, x)),
    "xlog1py": lambda x, b: jnp.sum(special.xlog1py(b, x - 1)),
    "poisson": lambda x, b: jnp.sum(stats.poisson.logpmf(b, x) + x),
    "roots": lambda x, b: b @ (jnp.sqrt(x) + x**0.3 + x**-2),
    "quotient": lambda x, b: jnp.sum(b / x),
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_a_term_without_weight_is_absent(term):
    def figures(h, x):
        return h(x), *jax.jvp(jax.grad(h), (x,), (jnp.ones_like(x),))

    @jax.jit
    def both(x, b):
        return figures(stage(lambda x: term(x, b), x, name="h"), x), figures(lambda x: term(x, b[:1]), x[:1])

    (value, slope, bend), expected = both(np.array([0.7, 0.0]), B)
    assert_allclose([value, *slope, *bend], [expected[0], *expected[1], 0, *expected[2], 0], atol=1e-12)


def test_nothing_else_changes():
    def h(x, b):
        return stage(lambda x: b @ jnp.log(x), x, name="h")(x)

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(h, 1), (0, None)))(np.array([[1, 3.0], [1, -1], [0, 1]]), B)
    assert_allclose(value, [0, np.nan, -np.inf])
    assert_allclose(slope[0], [0, np.log(3)])


def test_zero_weights_in_the_objective_and_in_a_constraint():
    S, b = np.array([[1, 0.5], [0.5, 1]]), np.array([1.0, 0.0])

    @jax.jit
    def solve(level):
        terms = {"h": lambda x: x @ S @ x / 2 - b @ jnp.log(x), "e": lambda x: level - jnp.sum(b * jnp.log(x))}
        return fbhf.minimize(np.zeros(2), f=prox.NonNegative(), method=MATRIX_FREE, **terms)

    for level, x, objective in [(-5.0, 1, 0.5), (np.log(2), 2, 2 - np.log(2))]:
        solution = solve(float(level))
        assert solution.success
        assert_allclose([*solution.x, solution.objective], [x, 0, objective], atol=1e-5)


def likelihood(w, scale=1.0, f=None, P=None):
    """The minimiser of Σ(2x − scale·w·ln Px) over x ≥ 0, which without P is scale·w/2."""

    def h(x):
        return 2 * jnp.sum(x) - scale * (w @ jnp.log(x if P is None else P @ x))

    return fbhf.minimize(jnp.ones_like(w), f=f or prox.NonNegative(), h=h, method=MATRIX_FREE).x


@pytest.mark.long
@pytest.mark.parametrize(("jacobian", "dtype"), [(jax.jacfwd, np.float64), (jax.jacrev, np.float32)])
def test_the_derivative_in_a_zero_weight_is_that_from_above(jacobian, dtype):
    in_w, in_scale = jacobian(likelihood, (0, 1))(np.array([0, 3], dtype), dtype(1))
    assert_allclose([*in_w, in_scale], [[0.5, 0], [0, 0.5], [0, 1.5]], atol=1e-3)


@pytest.mark.parametrize(
    ("jacobian", "terms", "in_scale"),
    [
        (jax.jacfwd, {"f": prox.Simplex()}, [0, 0, 0]),
        (jax.jacrev, {"P": np.array([[1, 2, 0], [0, 0, 1], [0, 0, 2.0]])}, [0, 0, 2]),
    ],
    ids=["on a simplex", "of a sum"],
)
@pytest.mark.long
def test_a_derivative_in_a_zero_weight_that_is_not_found_is_nan_and_spares_the_others(jacobian, terms, in_scale):
    found = jacobian(likelihood, (0, 1))(np.array([0.0, 3, 1]), 1.0, **terms)
    assert np.isnan(found[0][:, 0]).all() and np.isfinite(found[0][:, 1:]).all()
    assert_allclose(found[1], in_scale, atol=1e-5)
