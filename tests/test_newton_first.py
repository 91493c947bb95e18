"""Small problems, which begin with Newton's method, against planted solutions and HiGHS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from test_newton_systems import minimize, stated

import fbhf_jax as fbhf
from fbhf_jax import Status, prox
from fbhf_jax._newton import phase
from fbhf_jax._newton.condensed import Condensed
from fbhf_jax._newton.system import model_of, operator


def planted(seed, n):
    """A QP in which every second row is active, its solution, and the Jacobian of that in q."""
    rng, active = np.random.default_rng(seed), np.arange(n) % 2 == 0
    root, G = rng.standard_normal((2, n, n)) / n**0.5
    P, x, strength = root @ root.T + 0.1 * np.eye(n), rng.standard_normal(n), rng.uniform(0.3, 1, n)
    kkt = np.block([[P, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    return (P, G, -P @ x - (active * strength) @ G, G @ x + ~active * strength), x, -np.linalg.inv(kkt)[:n, :n]


def quadratic(P, G, q, b, **options):
    return fbhf.minimize(jnp.zeros_like(q), h=lambda x: x @ P @ x / 2 + q @ x, g=prox.Box(upper=b), M=G, **options)


@pytest.mark.parametrize(("count", "n", "dtype", "error"), [(131, 4, np.float32, 2e-3), (3, 40, np.float64, 1e-6)])
def test_a_layer_has_the_planted_solutions_and_gradients(count, n, dtype, error):
    """The first batch does not fill its groups, and the second takes turns."""
    data, x, jacobians = jax.tree.map(lambda *leaves: np.stack(leaves), *(planted(seed, n) for seed in range(count)))
    P, G, q, b = (leaf.astype(dtype) for leaf in data)

    def loss(q):
        solutions = jax.vmap(quadratic)(P, G, q, b)
        return solutions.x.sum(), solutions

    gradient, solutions = jax.jit(jax.grad(loss, has_aux=True))(q)
    assert solutions.success.all() and np.median(solutions.iterations) == 1 and solutions.factorizations.max() < 25
    assert_allclose(solutions.x, x, atol=error)
    assert_allclose(gradient, jacobians.sum(axis=1), atol=error)


@pytest.mark.long
def test_a_good_warm_start_takes_one_or_two_factorisations_and_a_bad_one_still_solves():
    (P, G, q, b), x, jacobian = planted(0, 12)
    earlier, change = quadratic(P, G, q, b), np.full(12, 1e-2)
    near = quadratic(P, G, q + change, b, warm_start=earlier)
    assert near.success and near.factorizations == 1
    assert_allclose(near.x, x + jacobian @ change, atol=1e-8)
    tightened = np.where(np.arange(12) == 1, G @ x - 0.01, b)
    joined = quadratic(P, G, q, tightened, warm_start=earlier)
    assert joined.success and joined.factorizations <= 2 and joined.u[1] > 0
    other, x, _ = planted(1, 12)
    assert_allclose(quadratic(other[0], other[1][::-1], other[2], other[3][::-1], warm_start=earlier).x, x, atol=1e-6)


@pytest.mark.long
def test_a_warm_start_from_the_end_of_a_path_knows_which_bounds_hold():
    def solve(c, earlier=None):
        terms = {"f": prox.Box(-1, 1), "h": lambda x: jnp.sum((x - c) ** 2) + 4 * jnp.sum(jnp.diff(x) ** 2)}
        return fbhf.minimize(jnp.zeros_like(c), **terms, warm_start=earlier)

    c, change = 4 * np.random.default_rng(0).standard_normal((2, 400))
    cold, rows = solve(c), np.r_[np.eye(400), 2 * np.diff(np.eye(400), axis=0)]
    for share, most in ((1e-4, 1), (0.3, 5)):
        warm = solve(c + share * change, cold)
        expected = scipy.optimize.lsq_linear(rows, np.pad(c + share * change, (0, 399)), (-1, 1), "bvls").x
        assert warm.success and warm.factorizations <= most < cold.factorizations
        assert_allclose(warm.x, expected, atol=1e-6)


@pytest.mark.long
def test_a_controller_that_rests_at_zero_keeps_its_metric_and_wakes_up():
    def solve(push, earlier=None):
        terms = {"g": prox.NonNegative(), "M": np.eye(2, dtype=np.float32), "h": lambda x: x @ x / 2 - push @ x}
        return fbhf.minimize(jnp.zeros_like(push), **terms, warm_start=earlier)

    def tick(earlier, push):
        solution = solve(push, earlier)
        return solution, solution

    pushes = np.random.default_rng(0).uniform(-2, -1, (60, 2)).astype(np.float32)
    pushes[-1] = 1
    solutions = jax.lax.scan(tick, solve(pushes[0]), pushes)[1]
    assert solutions.success.all() and solutions.iterations.max() < 10
    assert_allclose(solutions.x, np.maximum(pushes, 0), atol=1e-4)


@pytest.mark.long
def test_a_narrow_miss_in_float32_is_found_as_fast_as_a_solution():
    rng = np.random.default_rng(0)
    G, b, wish = 3 * rng.standard_normal((200, 5, 2)), 4 * rng.random((200, 5)), 2 * rng.standard_normal((200, 2))
    for k in range(0, 200, 2):
        bounds = [(-1, 1), (-1, 1), (None, None)]
        b[k] += scipy.optimize.linprog([0, 0, 1], np.c_[G[k], -np.ones(5)], b[k], bounds=bounds).fun - 0.002

    def nearest(G, b, wish):
        terms = {"f": prox.Box(-1, 1), "g": prox.Box(upper=b), "M": G, "h": lambda u: jnp.sum((u - wish) ** 2) / 2}
        return fbhf.minimize(jnp.zeros_like(wish), **terms)

    solutions = jax.jit(jax.vmap(nearest))(*(array.astype(np.float32) for array in (G, b, wish)))
    assert_array_equal(solutions.status, [Status.INFEASIBLE, Status.SOLVED] * 100)
    assert solutions.factorizations.max() < 30 and solutions.iterations.max() < 10
    assert np.mean(solutions.iterations > 1) < 0.02


@pytest.mark.parametrize("kind", ["rows", pytest.param("fit", marks=pytest.mark.long)])
def test_the_units_of_costs_and_bounds_do_not_slow_a_linear_program_in_float32(kind):
    rng = np.random.default_rng(0)
    A, b, c = rng.standard_normal((30, 10)), rng.random(30), rng.standard_normal(10)
    if kind == "rows":
        optimum = scipy.optimize.linprog(c, A, b, bounds=(None, None)).fun
    else:
        optimum = -scipy.optimize.linprog(b, A_eq=A.T, b_eq=0 * c, bounds=(-1, 1)).fun

    @jax.jit
    def solve(A, b, c, cost):
        rows = {"g": prox.Box(upper=b), "h": lambda x: cost * c @ x}
        return fbhf.minimize(0 * c, M=A, **rows if kind == "rows" else {"g": prox.L1(cost).shift(b)})

    for size, cost in ((1, 1), (1e-5, 1), (1e5, 1), (1, 1e-5), (1, 1e5)):
        solution = solve(*map(np.float32, (A, size * b, c, cost)))
        assert solution.success and solution.factorizations < 35
        assert solution.objective == pytest.approx(size * cost * optimum, rel=1e-3)


def test_a_start_at_the_centre_of_a_ball_finds_its_radius():
    c = np.random.default_rng(0).standard_normal(20)
    solve = jax.jit(lambda radius: fbhf.minimize(0 * c, h=lambda x: c @ x, e=lambda x: x @ x - radius**2))
    for radius in (0.01, 1.0, 100.0):
        solution = solve(radius)
        assert solution.success and solution.factorizations < 15
        assert_allclose(solution.x / radius, -c / np.linalg.norm(c), atol=1e-5)


@pytest.mark.long
def test_linear_programs_end_as_highs_says():
    """Some have neither a feasible point nor a bound on their objective along a ray, and are INFEASIBLE."""
    rng = np.random.default_rng(0)
    A, b, c = rng.integers(-2, 3, (400, 4, 4)) * 1.0, rng.standard_normal((400, 4)), rng.standard_normal((400, 4))
    lower = np.where(rng.random((400, 4)) < 0.7, 0, -np.inf)

    def solve(A, b, c, lower):
        return fbhf.minimize(
            jnp.zeros(4), f=prox.Box(lower), g=prox.Box(upper=b), M=A, h=lambda x: c @ x, max_iterations=500
        )

    solutions, expected = jax.jit(jax.vmap(solve))(A, b, c, lower), []
    for k in range(400):
        feasible, best = (
            scipy.optimize.linprog(cost, A[k], b[k], bounds=[(end, None) for end in lower[k]])
            for cost in (0 * c[k], c[k])
        )
        expected.append(Status.SOLVED if best.success else Status.UNBOUNDED if feasible.success else Status.INFEASIBLE)
        assert not best.success or abs(solutions.objective[k] - best.fun) < 1e-5 * (1 + abs(best.fun))
    assert min(np.unique(expected, return_counts=True)[1]) > 50
    assert_array_equal(solutions.status, expected)


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "term"), [("float64", "g"), ("float32", "g"), ("float64", "e")])
def test_a_variable_in_no_constraint_runs_off_from_a_feasible_point(dtype, term):
    """The other entries stay small beside it, so the far point does not show whether they meet their constraints."""
    rng = np.random.default_rng(0)
    A, c = rng.standard_normal((60, 5, 6)), rng.standard_normal((60, 6))
    A[:, :, 0], c[:, 0] = 0, -0.1 - np.abs(c[:, 0])
    b = np.einsum("kij,kj->ki", A, rng.uniform(0, 2, (60, 6))) + rng.uniform(0, 1, (60, 5))

    def solve(A, b, c):
        rows = {"g": prox.Box(upper=b), "M": A} if term == "g" else {"e": lambda x: A @ x - b}
        return fbhf.minimize(jnp.zeros(6, dtype), f=prox.NonNegative(), h=lambda x: c @ x, **rows, max_iterations=500)

    solutions = jax.jit(jax.vmap(solve))(*(part.astype(dtype) for part in (A, b, c)))
    assert_array_equal(solutions.status, Status.UNBOUNDED)
    excess, size = (np.einsum("kij,kj->ki", A, solutions.x) - b).max(axis=1), 1 + np.abs(solutions.x[:, 1:]).max(axis=1)
    assert np.all(excess < 0.2 * size) and np.all(np.abs(solutions.violation - np.maximum(excess, 0)) < 1e-4 * size)
    assert_allclose(solutions.objective, np.sum(c * solutions.x, axis=1), rtol=1e-4, atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "newton_size"), [("float32", None), ("float32", 0), ("float64", 0)])
def test_a_falling_ray_is_no_proof_without_a_feasible_point(dtype, newton_size):
    """The third row is minus the sum of the first two, and its bound makes the odd members infeasible."""
    rng = np.random.default_rng(0)
    A, c, ray = rng.standard_normal((60, 5, 6)), rng.standard_normal((60, 6)), np.array([0.6, 0.8, 0, 0, 0, 0])
    A, c = A - (A @ ray)[..., None] * ray, c - (c @ ray + 0.5)[:, None] * ray
    A[:, 2] = -A[:, 0] - A[:, 1]
    b = np.einsum("kij,kj->ki", A, rng.uniform(0, 2, (60, 6))) + rng.uniform(0, 1, (60, 5))
    b[1::2, 2] = -b[1::2, 0] - b[1::2, 1] - 0.5

    def solve(A, b, c):
        terms = {"f": prox.NonNegative(), "g": prox.Box(upper=b), "M": A, "h": lambda x: c @ x}
        method = fbhf.Adaptive(newton_size=newton_size)
        return fbhf.minimize(jnp.zeros(6, dtype), **terms, method=method, max_iterations=3000)

    solutions = jax.jit(jax.vmap(solve))(*(part.astype(dtype) for part in (A, b, c)))
    status = solutions.status
    assert solutions.factorizations.max() < 1000
    for found, true, false in ((status[::2], "UNBOUNDED", "INFEASIBLE"), (status[1::2], "INFEASIBLE", "UNBOUNDED")):
        assert np.mean(found == Status[true]) >= 0.8 and not np.isin(found, [Status[false], Status.SOLVED]).any()


@pytest.mark.long
def test_the_feasible_point_beside_a_ray_is_found_where_a_constraint_is_undefined_at_zero():
    def limits(x):
        return jnp.stack([1 - jnp.log(x[1]) - jnp.log(x[2]), x[1] + x[2] - 4])

    with pytest.warns(fbhf.ConvergenceWarning):
        solution = fbhf.minimize(jnp.ones(3), h=lambda x: -x[0], e=limits)
    assert solution.status == Status.UNBOUNDED
    assert_allclose(solution.certificate.x, [1, 0, 0], atol=1e-6)


@pytest.mark.long
def test_a_small_quadratic_program_is_polished_onto_its_active_constraints():
    """The path alone stops at an error of about 1e-9. The dual is a least-squares problem with signs."""
    rng = np.random.default_rng(0)
    G, b, q = rng.standard_normal((50, 8, 8)), rng.random((50, 8)), 3 * rng.standard_normal((50, 8))

    def solve(G, b, q):
        return fbhf.minimize(jnp.zeros(8), h=lambda x: jnp.sum((x - q) ** 2) / 2, g=prox.Box(upper=b), M=G)

    solutions = jax.jit(jax.vmap(solve))(G, b, q)
    prices = [scipy.optimize.nnls(G.T, q - np.linalg.solve(G, b))[0] for G, b, q in zip(G, b, q, strict=True)]
    errors = np.abs(solutions.x - (q - np.einsum("ki,kij->kj", prices, G))).max(axis=1)
    assert solutions.success.all() and np.median(errors) < 1e-10 and errors.max() < 1e-5


@pytest.mark.long
def test_interior_point_begins_a_large_problem_with_newtons_steps():
    y = np.linspace(1, 0, 3000)
    terms = {"g": prox.NonNegative(), "M": jnp.diff, "h": lambda x: jnp.sum((x - y) ** 2) / 2}
    solution = fbhf.minimize(jnp.zeros(3000), **terms, method=fbhf.InteriorPoint())
    assert solution.success and solution.iterations < 5 and 0 < solution.factorizations < 40
    assert_allclose(solution.x, 0.5, atol=1e-5)


@pytest.mark.parametrize("is_game", [False, True])
def test_the_condensed_system_inverts_the_jacobian(is_game):
    rng = np.random.default_rng(0)
    n, (A, K) = 14 if is_game else 5, rng.standard_normal((2, 14, 14))
    A, K = A[:6, :n], K[:n, :n]
    terms = {
        "f": prox.Separable([prox.Simplex(), prox.L1(), prox.Quadratic(np.eye(2) + 0.5)]),
        "g": [prox.Box(-1, 1), 2 * prox.Huber().shift(1.0), prox.Logistic(), prox.EpsilonInsensitive(0.1)],
        "M": [lambda x, k=k: k * A @ jnp.concatenate(x) for k in range(1, 5)],
        "e": lambda x: jnp.exp(A[:2] @ jnp.concatenate(x)) - 3,
    }
    x0 = [np.ones(2), np.ones(n - 4), np.ones(2)]

    def F(x):
        return jnp.split((K - K.T) @ jnp.concatenate(x), [2, n - 2])

    problem = (
        stated(fbhf.solve_vi, F, x0, **terms) if is_game else minimize(x0, h=lambda x: jnp.sum(x[1] ** 4), **terms)
    )
    system = phase.proposer_for(problem, None).system
    assert isinstance(system, Condensed)

    @jax.jit
    def error(problem, z, diagonal, b):
        ones = jnp.ones(problem.layout.size)
        model = model_of(problem, ones, ones, ones)
        d = system.solve(model, system.factorise(model, system.values(problem, z)(z), diagonal, []), b)
        return jax.jvp(lambda z: operator(problem, model, z), (z,), (d,))[1] + diagonal * d - b

    assert_allclose(error(problem, *rng.uniform(0.1, 0.5, (3, system.size))), 0, atol=1e-8)
