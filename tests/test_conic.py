"""The interior-point method on exponential, power, second-order and semidefinite cones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_newton_systems import minimize, system_of

import fbhf_jax as fbhf
from fbhf_jax import prox
from fbhf_jax._newton.cones import Pair
from fbhf_jax._newton.nonsymmetric import Exponential, Nonsymmetric, Power
from fbhf_jax._newton.system import model_of, operator

rng = np.random.default_rng(0)
COUNT = 40
ALPHA = rng.uniform(0.02, 0.98, COUNT)
BARRIERS = {
    "exponential": (Exponential(), lambda x, y, z: -jnp.log((y * jnp.log(z / y) - x) * y * z)),
    "power": (
        Power(ALPHA),
        lambda x, y, z: -jnp.log((x ** (2 * ALPHA) * y ** (2 - 2 * ALPHA) - z**2) * x ** (1 - ALPHA) * y**ALPHA),
    ),
}


@pytest.mark.parametrize("name", BARRIERS)
def test_the_scaling_maps_a_slack_and_its_shadow_to_their_partners(name):
    barrier, value = BARRIERS[name]
    cone = Nonsymmetric(np.arange(3 * COUNT).reshape(3, -1), 0.0, np.ones(COUNT), barrier, False)
    (x, y), share = rng.lognormal(size=(2, 2, COUNT)), 1 - 10 ** rng.uniform(-3, 0.2, (2, COUNT))
    inside = (
        [y * (np.log(x / y) + share - 1), y, x] if name == "exponential" else [x, y, share * x**ALPHA * y / y**ALPHA]
    )

    @jax.jit
    def pairs(s, shadow):
        partner = jax.grad(lambda s: -value(*s).sum())
        at = Pair(s, partner(shadow))
        scaling = cone.scaling(at)
        # Along the ray through s, the corrector is that of a linear program: −ds·dy/s.
        pull = cone.pull(at, scaling, 2.0, Pair(s, at.y))
        found = barrier.shadow(at.y), cone.weigh(scaling, s), cone.weigh(scaling, shadow), pull
        return found, (shadow, at.y, partner(s), 2 * partner(s) - at.y)

    for found, wanted in zip(*pairs(*np.swapaxes(inside, 0, 1)), strict=True):
        assert np.all(np.abs(found - wanted) <= 1e-6 * np.abs(wanted).max(0))


def test_the_factorisation_holds_every_cone_on_both_sides_and_stays_sparse():
    cones = prox.Separable([prox.ExponentialCone(0), prox.SecondOrderCone(1)])
    start = [np.zeros((3, 200)), np.zeros((200, 3))]
    problem = minimize(start, f=cones, g=[prox.PowerCone(0.3), prox.SecondOrderCone(1)], M=[lambda x: x[1]] * 2)
    system = system_of(problem)
    assert system.outline.tail.size < 100

    @jax.jit
    def error(problem, system):
        ones = jnp.ones(problem.layout.size)
        model = model_of(problem, ones, ones, ones)
        (z, b), cones = jnp.asarray(rng.uniform(-0.05, 0.05, (2, model.size))), model.cones()
        inside = [cone.centred(cone.slack(cone.push(0 * z, jnp.float64(1))), 1.0) for cone in cones]
        pairs = [Pair(s + cone.embed(z), y + cone.embed(b)) for cone, (s, y) in zip(cones, inside, strict=True)]
        scalings = [cone.scaling(pair) for cone, pair in zip(cones, pairs, strict=True)]
        diagonals, rest = zip(
            *(cone.curvature(W, z.size) for cone, W in zip(cones, scalings, strict=True)), strict=True
        )
        rest = [part for part in rest if part is not None]
        dz = system.solve(model, system.factorise(model, system.values(problem, z)(z), sum(diagonals) + 1, rest), b)
        pushes = (cone.adjoint(cone.weigh(W, cone.embed(dz)), z.size) for cone, W in zip(cones, scalings, strict=True))
        return operator(problem, model, dz) + sum(pushes) + dz - b

    assert_allclose(error(problem, system), 0, atol=1e-11)


N = 120
PRICE, TOEPLITZ = rng.standard_normal(N).cumsum(), abs(np.arange(4) - np.arange(4)[:, None])


def cheap_density(entropy):
    """A density p with a mean of 1, a least entropy, and a semidefinite Toeplitz matrix. The rows of x are (t, p)."""
    return fbhf.minimize(
        np.zeros((N, 2)),
        h=lambda x: PRICE @ x[:, 1] + 1e3 * jnp.sum(jnp.diff(x[:, 1], 2) ** 2),
        g=[
            prox.ExponentialCone().shift(np.array([0.0, 0, -1])),
            prox.PSDCone(),
            prox.Box(np.array([entropy, 1]), np.array([np.inf, 1])),
        ],
        M=[lambda x: jnp.pad(x, ((0, 0), (0, 1))), lambda x: x[30 * TOEPLITZ, 1], lambda x: x.mean(0)],
        tol=1e-8,
        max_iterations=1000,
    )


@pytest.mark.long
@pytest.mark.sample
def test_mixed_cones_agree_with_clarabel():
    solution, p = cheap_density(-0.2), cp.Variable(N)
    limits = [cp.sum(cp.entr(p)) >= -0.2 * N, p.sum() == N, p[30 * TOEPLITZ] >> 0]
    problem = cp.Problem(cp.Minimize(PRICE @ p + 1e3 * cp.sum_squares(cp.diff(p, 2))), limits)
    assert solution.success and 0 < solution.factorizations < 50
    assert_allclose(solution.objective, problem.solve("CLARABEL"), rtol=1e-6)


@pytest.mark.long
def test_far_more_entropy_than_the_uniform_density_has_is_infeasible():
    with pytest.warns(fbhf.ConvergenceWarning, match="INFEASIBLE"):
        assert cheap_density(0.5).factorizations > 0
