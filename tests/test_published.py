"""Problems with published answers, solved with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hock_schittkowski import PROBLEMS

import fbhf_jax as fbhf
from fbhf_jax import prox


def solve_in_units(problem, units, inequality_scales, equation_scales):
    """Solve for y = x / units, with each constraint multiplied by its scale."""
    terms = {}
    if np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any():
        terms["f"] = prox.Box(problem.lower / units, problem.upper / units)
    if problem.e is not None:
        terms["e"] = lambda y: inequality_scales * problem.e(units * y)
    if problem.A is not None:
        terms["g"] = prox.Equal(equation_scales * problem.b)
        terms["M"] = equation_scales[:, None] * problem.A * units
    return fbhf.minimize(np.array(problem.start) / units, h=lambda y: problem.h(units * y), **terms)


def violation(problem, x):
    excesses = [problem.lower - x, x - problem.upper]
    if problem.e is not None:
        excesses.append(problem.e(x))
    if problem.A is not None:
        excesses.append(np.abs(problem.A @ x - problem.b))
    return np.concatenate(excesses).max(initial=0)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] if k % 6 else []) for k, name in enumerate(PROBLEMS)]
)
def test_hock_schittkowski_as_published_and_rescaled(name):
    problem = PROBLEMS[name]
    start = np.array(problem.start, float)
    sizes = len(start), 0 if problem.e is None else len(problem.e(start)), 0 if problem.A is None else len(problem.A)
    cases = [("as published", [np.ones(size) for size in sizes], 1e-5)]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        cases.append((f"rescaled with seed {seed}", [10 ** rng.uniform(-2, 2, size) for size in sizes], 1e-4))

    solve = jax.jit(lambda *scales: solve_in_units(problem, *scales))
    for case, scales, tolerance in cases:
        solution = solve(*scales)
        assert solution.success, f"{case}: {solution}"
        x = scales[0] * np.asarray(solution.x)
        assert float(problem.h(x)) == pytest.approx(problem.optimum, rel=tolerance, abs=tolerance), case
        assert violation(problem, x) <= tolerance, case


@pytest.mark.long
def test_five_firm_cournot_market():
    """Murphy, Sherali and Soyster (1982); Harker (1984)."""

    def firm(i, c, b):
        def cost(q):
            price = (5000 / q.sum()) ** (1 / 1.1)
            return c * q[i] + b / (b + 1) * 5 ** (-1 / b) * q[i] ** ((b + 1) / b) - q[i] * price

        return cost

    costs = list(map(firm, range(5), [10, 8, 6, 4, 2], [1.2, 1.1, 1.0, 0.9, 0.8]))
    solution = fbhf.solve_vi(fbhf.pseudo_gradient(costs), jnp.full(5, 10.0), f=prox.Box(1, 100))
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, [36.932511, 41.818141, 43.706578, 42.659240, 39.178952], rtol=1e-5)


@pytest.mark.long
def test_non_symmetric_map_over_an_ellipsoid():
    """Fukushima (1986)."""

    def F(x):
        a, b, c = x
        return jnp.array(
            [
                2 * a + 0.2 * a**3 - 0.5 * b + 0.1 * c - 4,
                -0.5 * a + b + 0.1 * b**3 + 0.5,
                0.5 * a - 0.2 * b + 2 * c - 0.5,
            ]
        )

    solution = fbhf.solve_vi(F, jnp.zeros(3), e=lambda x: jnp.array([1, 0.4, 0.6]) @ x**2 - 1)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, [1, 0, 0], rtol=0, atol=1e-5)
    assert float(solution.v) == pytest.approx(0.9, abs=1e-5)


def test_two_players_with_a_shared_constraint():
    """Facchinei, Fischer and Piccialli (2007)."""
    F = fbhf.pseudo_gradient([lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 0.5) ** 2])
    solution = fbhf.solve_vi(F, (0.0, 0.0), e=lambda x: x[0] + x[1] - 1)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, [0.75, 0.25], rtol=0, atol=1e-5)
    assert float(solution.v) == pytest.approx(0.5, abs=1e-5)
