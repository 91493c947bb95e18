"""Derivatives of the central point, against closed forms and against barrier problems solved by SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import fbhf_jax as fbhf
from fbhf_jax import experiment, prox
from fbhf_jax.cvxpy import Layer

COSTS = np.array([1.0, 1.3, 2.0, 0.8])


def cheapest(c, smoothing, **options):
    return fbhf.minimize(jnp.zeros(4, c.dtype), f=prox.Simplex(), h=lambda x: c @ x, smoothing=smoothing, **options)


def slope_on_the_simplex(c, mu):
    """The Jacobian of xᵢ = μ/(cᵢ − λ)."""
    level = scipy.optimize.brentq(
        lambda level: np.sum(mu / (c - level)) - 1, c.min() - 9 * mu, c.min() - mu / 2, xtol=1e-15
    )
    w = mu / (c - level) ** 2
    return np.outer(w, w) / w.sum() - np.diag(w)


def differences(function, point, step=1e-5):
    return np.stack([function(point + d) - function(point - d) for d in step * np.eye(point.size)], -1) / (2 * step)


def test_the_solution_stays_and_the_derivative_is_the_central_points():
    slope = jax.jit(jax.jacrev(lambda c, mu: (lambda s: (s.x, s))(cheapest(c, mu)), has_aux=True))
    for mu in (1e-5, 1e-2, 1.0, 300.0):
        jacobian, solution = slope(COSTS, mu)
        np.testing.assert_allclose(solution.x, [0, 0, 0, 1], atol=1e-7)
        np.testing.assert_allclose(jacobian, slope_on_the_simplex(COSTS, mu), rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(slope(COSTS, 0.0)[0], 0, atol=1e-9)
    for illegal in (-1.0, np.nan, np.inf):
        assert slope(COSTS, illegal)[1].status == fbhf.Status.INVALID_INPUT


@pytest.mark.long
def test_a_batch_in_float32_gets_it_too():
    costs = np.random.default_rng(0).standard_normal((20, 4)).astype(np.float32)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda c: cheapest(c, 0.1).x)))(costs)
    np.testing.assert_allclose(jacobians, [slope_on_the_simplex(c.astype(float), 0.1) for c in costs], atol=2e-3)


@pytest.mark.long
def test_bounds_rows_balls_and_curved_constraints_all_have_their_barrier():
    mu, point = 0.05, np.array([-1.0, -0.6, 0.9, 0.7, 1.1, 0.2, 0.8])

    def solution(p):
        g, M = (
            [prox.Box(upper=p[2]), prox.Equal(p[5]), prox.L2Ball(p[6])],
            [np.array([[1.0, 1, 0]]), lambda x: x[2:], None],
        )
        terms = {
            "f": prox.Box(-1.0, p[3]),
            "h": lambda x: p[:2] @ x[:2],
            "e": lambda x: jnp.exp(x[0]) + x[1] ** 2 - 2 * p[4],
        }
        return fbhf.minimize(jnp.zeros(3), g=g, M=M, **terms, smoothing=mu).x[:2]

    def barrier(x, p):
        slacks = jnp.stack([*(x + 1), *(p[3] - x), p[2] - x.sum(), 2 * p[4] - jnp.exp(x[0]) - x[1] ** 2])
        return p[:2] @ x - mu * (jnp.log(slacks).sum() + jnp.log(p[6] ** 2 - x @ x - p[5] ** 2) / 2)

    gradient, hessian = jax.jit(jax.grad(barrier)), jax.jit(jax.hessian(barrier))

    def central(p):
        x = np.zeros(2)
        for _ in range(60):  # Newton's method, damped as for a self-concordant function
            d = np.linalg.solve(hessian(x, p), gradient(x, p))
            x -= d / (1 + np.sqrt(d @ gradient(x, p) / mu))
        return x

    np.testing.assert_allclose(jax.jacfwd(solution)(point), differences(central, point), atol=1e-6)


@pytest.mark.long
def test_training_through_a_linear_program_lowers_its_loss():
    rng, x, c = np.random.default_rng(0), cp.Variable(4), cp.Parameter(4)
    layer = Layer(cp.Problem(cp.Minimize(c @ x), [x >= 0, x <= 1, cp.sum(x) == 2]), [c], [x])
    features = rng.standard_normal((32, 3))
    costs = features @ rng.standard_normal((3, 4))
    best = np.sort(costs)[:, :2].sum(1)

    @jax.jit
    @jax.value_and_grad
    def regret(weights):
        return jnp.mean(jnp.sum(layer(features @ weights, smoothing=0.1)[0] * costs, 1) - best)

    weights, optimiser, losses = rng.standard_normal((3, 4)), optax.adam(0.1), []
    state = optimiser.init(weights)
    for _ in range(60):
        loss, gradient = regret(weights)
        updates, state = optimiser.update(gradient, state)
        weights, losses = weights + updates, [*losses, loss]
    assert losses[-1] < 0.1 * losses[0]


@pytest.mark.parametrize("illegal", [-1.0, np.nan, np.inf, [0.1, 0.2], "much"])
def test_an_illegal_value_is_named(illegal):
    with pytest.raises((ValueError, TypeError), match="`smoothing`"):
        cheapest(COSTS, illegal)


@pytest.mark.parametrize(
    ("options", "name"), [({"smoothing": 0.1}, "smoothing"), ({"method": fbhf.InteriorPoint()}, "Adaptive")]
)
def test_a_problem_without_a_central_path_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"Nuclear.*{name}"):
        fbhf.minimize(jnp.ones((2, 2)), f=prox.Nuclear(), h=jnp.sum, **options)
    with pytest.raises(ValueError, match=f"solve_inclusion.*{name}"):
        fbhf.solve_inclusion(jnp.ones(2), B1=lambda z: z, **options)


@pytest.mark.long
def test_in_float32_slacks_that_rounding_blurs_still_give_the_derivative_of_float64():
    instances = experiment.draw(30, 10, realization=range(6))

    def slope(instance):
        return jax.grad(lambda z: experiment.solve(instance._replace(z=z), smoothing=0.01).x.sum())(instance.z)

    exact = jax.jit(jax.vmap(slope))(instances)
    with jax.enable_x64(False):
        rough = jax.jit(jax.vmap(slope))(jax.tree.map(np.float32, instances))
    np.testing.assert_allclose(rough, exact, atol=0.01 * np.abs(exact).max())
