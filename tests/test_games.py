"""`pseudo_gradient` of one cost for all players, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox


def firm(q, i, unit_costs):
    return q[i] * (unit_costs[i] - (10 - q.sum()))


def test_a_cournot_market_and_its_derivative():
    """Each firm makes the price less its unit cost, and the price is (10 + Σc) / (k + 1)."""
    k = 30
    F, c = fbhf.pseudo_gradient(firm, players=np.int64(k)), np.linspace(1, 1.2, k)

    def quantities(c):
        return fbhf.solve_vi(F, np.zeros(k), f=prox.NonNegative(), args=(c,), tol=1e-10).x

    q, slope = jax.jvp(quantities, (c,), (np.eye(k)[0],))
    assert_allclose(q, (10 + c.sum()) / (k + 1) - c, atol=1e-7)
    assert_allclose(slope, 1 / (k + 1) - np.eye(k)[0], atol=1e-7)


def test_strategies_may_be_complex_arrays():
    def cost(x, i):
        return jnp.sum(abs(x[i] - 1j * x[i - 1]) ** 2)

    x = np.random.default_rng(0).normal(size=(4, 3, 2)) @ [1, 1j]
    assert_allclose(jax.jit(fbhf.pseudo_gradient(cost, players=4))(x), 2 * (x - 1j * np.roll(x, 1, axis=0)))


def test_the_program_does_not_grow_with_the_players():
    programs = [jax.make_jaxpr(fbhf.pseudo_gradient(firm, players=k))(np.ones(k), np.ones(k)) for k in (3, 300)]
    assert len(programs[0].eqns) == len(programs[1].eqns)


@pytest.mark.parametrize(
    "cost", [lambda x, i: np.ones(2)[i] * x[i], lambda x, i: [1, 2][i] * x[i], lambda x, i: x[1] if i else x[0]]
)
def test_a_cost_that_needs_the_value_of_the_index_is_told_the_cure(cost):
    with pytest.raises(TypeError, match=r"`players`.*`jnp.asarray\(data\)\[i\]`"):
        fbhf.solve_vi(fbhf.pseudo_gradient(cost, players=2), np.zeros(2))
