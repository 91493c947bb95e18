"""Every status is true, comes promptly, and holds for each problem of a batch."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, C, disc, project_on_disc, status
from numpy.testing import assert_allclose, assert_array_equal

import fbhf_jax as fbhf
from fbhf_jax import Status, prox

DEFAULTS = {
    "start": np.zeros(2), "c": C, "s": 1.0, "tilt": np.zeros(2), "t": 1.0, "radius": 1.0,
    "lower": np.full(2, -np.inf), "upper": np.full(2, np.inf), "tol": 1e-6, "limit": 100_000,
}  # fmt: skip


def general(method, p):
    """s·‖x − c‖² + ⟨tilt, x⟩ on a box, under t·(‖x‖² − radius²) ≤ 0: one compiled program for many cases."""
    return fbhf.minimize(
        p["start"],
        f=prox.Box(p["lower"], p["upper"]),
        h=lambda x: p["s"] * jnp.sum((x - p["c"]) ** 2) + p["tilt"] @ x,
        e=lambda x: p["t"] * (jnp.sum(x**2) - p["radius"] ** 2),
        tol=p["tol"],
        max_iterations=p["limit"],
        method=method,
    )


def data(**changes):
    return {
        name: np.broadcast_to(value, np.shape(DEFAULTS[name])) * 1.0 for name, value in (DEFAULTS | changes).items()
    }


@functools.cache
def compiled(newton):
    return jax.jit(functools.partial(general, fbhf.Adaptive() if newton else MATRIX_FREE))


@pytest.fixture(params=[True, False], ids=["default", "matrix-free"])
def solve(request):
    return lambda **changes: compiled(request.param)(data(**changes))


@pytest.mark.parametrize("s", [1e-6, 1, 1e6])
@pytest.mark.parametrize("t", [1e-6, 1, 1e6])
def test_units_do_not_matter(solve, s, t):
    solution = solve(s=s, t=t)
    assert solution.success
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-5)
    assert_allclose(solution.v, 4 * s / t, rtol=1e-4)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(solution.certificate))


@pytest.mark.parametrize(
    ("changes", "answer"),
    [
        ({"start": 1e6}, [0.6, 0.8]),
        ({"start": [0.3, 0.4], "c": [0.3, 0.4]}, [0.3, 0.4]),
        ({"start": 0.5, "c": 0}, [0, 0]),
        ({"start": 0.5, "s": 0}, [0.5, 0.5]),
        ({"c": 1e-4 * C, "radius": 1e-4}, [6e-5, 8e-5]),
        ({"c": 1e6 * C, "radius": 1e9}, 1e6 * C),
        ({"s": 0, "tilt": -C, "radius": 1e7}, [6e6, 8e6]),
        ({"s": 0, "tilt": -C, "t": 0, "upper": 1e12}, [1e12, 1e12]),
        ({"lower": [0.999, -np.inf], "c": 0}, [0.999, 0]),
    ],
)
def test_awkward_problems_are_solved(solve, changes, answer):
    solution = solve(**changes)
    assert solution.success
    assert_allclose(solution.x, answer, rtol=1e-5, atol=1e-9)


def test_a_constant_objective_finds_a_feasible_point(solve):
    solution = solve(s=0, start=5.0)
    assert solution.success and disc(solution.x) <= 1e-6


@pytest.mark.parametrize("bounds", [{"lower": 2, "upper": 3}, {"lower": [1.001, -np.inf]}, {"lower": 2, "t": 1e-6}])
def test_infeasible(solve, bounds):
    solution = solve(**bounds)
    assert status(solution) == Status.INFEASIBLE and solution.iterations < 10_000
    assert solution.certificate.v > 0 and not np.any(solution.certificate.x)


@pytest.mark.parametrize("t", [1e-40, 1e-60, 1e-100])
def test_a_constraint_with_a_tiny_slope_is_not_called_infeasible(solve, t):
    assert status(solve(t=t, start=C, limit=300)) != Status.INFEASIBLE


@pytest.mark.parametrize("units", [1e-3, 1, 1e3])
@pytest.mark.long
def test_a_constraint_that_rounding_alone_violates_is_not_called_infeasible(units):
    """x = 0 is the only point of the orthant with Σ exp(xᵢ) ≤ 2, and the bound is rounded down."""
    solution = on_a_single_point(units, np.nextafter(2.0, 0))
    assert solution.success and not np.any(solution.x)
    assert status(on_a_single_point(units, 1.99)) == Status.INFEASIBLE


@jax.jit
def on_a_single_point(units, bound):
    terms = {"h": lambda x: jnp.sum((units * x + 1) ** 2), "e": lambda x: jnp.sum(jnp.exp(units * x)) - bound}
    return fbhf.minimize(jnp.zeros(2), f=prox.NonNegative(), **terms, method=MATRIX_FREE)


def test_unbounded(solve):
    solution = solve(s=0, tilt=-1, t=0, lower=0, upper=[np.inf, 5])
    assert status(solution) == Status.UNBOUNDED and solution.iterations < 500
    assert_allclose(solution.certificate.x, [1, 0], atol=1e-12)


def test_iteration_limit_reports_the_returned_point(solve):
    solution = solve(limit=3)
    assert status(solution) == Status.ITERATION_LIMIT and solution.iterations == 3
    assert_allclose(solution.objective, np.sum((solution.x - C) ** 2))
    assert_allclose(solution.violation, max(disc(solution.x), 0))
    assert 1e-3 < solution.residual < np.inf and "max_iterations" in solution.message


def test_a_tolerance_below_rounding_stalls(solve):
    solution = solve(tol=1e-20, c=[np.pi, np.e])
    assert status(solution) == Status.STALLED and solution.iterations < 1000 and solution.residual < 1e-13


@pytest.mark.parametrize(
    ("changes", "name"), [({"s": -1, "start": C, "radius": 9}, "`h`"), ({"t": -1, "c": 0.1}, "`e`")]
)
def test_a_concave_term_is_named(solve, changes, name):
    solution = solve(**changes)
    assert status(solution) == Status.ASSUMPTION_VIOLATED and f"{name} is not convex" in solution.message


@pytest.mark.parametrize(("changes", "name"), [({"c": np.nan}, "`h`"), ({"radius": np.nan}, "`e`")])
def test_nan_data_is_named(solve, changes, name):
    solution = solve(**changes)
    assert status(solution) == Status.NON_FINITE and solution.message.startswith(f"NON_FINITE: {name}")
    assert solution.iterations == 0 and np.all(np.isfinite(solution.x))


@pytest.mark.parametrize("changes", [{"lower": 1, "upper": 0}, {"start": np.nan}, {"tol": -1}, {"upper": np.nan}])
def test_traced_bad_input(solve, changes):
    solution = solve(**changes)
    assert status(solution) == Status.INVALID_INPUT and solution.iterations == 0


def test_members_of_a_batch_end_as_they_would_alone():
    cases = [
        {},
        {"c": np.nan},
        {"lower": 2},
        {"limit": 3},
        {"s": 1e6},
        {"lower": 1, "upper": 0},
        {"s": 0, "tilt": 1, "t": 0},
    ]
    cases = [data(**changes) for changes in cases]
    batch = jax.vmap(compiled(True))(jax.tree.map(lambda *leaves: np.stack(leaves), *cases))
    alone = [compiled(True)(case) for case in cases]
    assert_array_equal(batch.status, [0, 5, 6, 1, 0, 8, 7])
    # Rounding decides whether the step from a far proposal is kept, or one more is taken.
    apart = np.abs(batch.iterations - np.array([solution.iterations for solution in alone]))
    assert np.all(apart <= np.isin(batch.status, [Status.INFEASIBLE, Status.UNBOUNDED]))
    assert_array_equal(batch.evaluations.B3[apart == 0], np.array([one.evaluations.B3 for one in alone])[apart == 0])
    assert_allclose(batch.x[::4], [solution.x for solution in alone[::4]], atol=1e-12)
    assert "SOLVED (2 of 7" in batch.message and "NON_FINITE (1 of 7, first at [1]): `h`" in repr(batch)


def test_linear_conflicts_and_rays_are_certified():
    solve = jax.jit(
        lambda M, lower, upper, c: fbhf.minimize(np.zeros(3), g=prox.Box(lower, upper), M=M, h=lambda x: c @ x)
    )
    M, inf = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1]]), np.inf
    conflict = solve(M, np.array([1, 1, -inf]), np.array([inf, inf, 1.5]), np.zeros(3))
    assert status(conflict) == Status.INFEASIBLE
    assert_allclose(conflict.certificate.u, [-1, -1, 1], atol=1e-5)

    ray = solve(M, np.array([1.0, 1, -inf]), np.array([1.0, 2, inf]), np.array([1.0, 0, 0]))
    assert status(ray) == Status.UNBOUNDED
    assert_allclose(ray.certificate.x, [-1, 1, -1], atol=1e-5)

    # Feasible points exist, but far away: along a thin wedge, and at the end of a chain of magnifications.
    wedge = np.array([[1.0, 1, 0], [1, 1 - 1e-4, 0], [0, 0, 1]])
    chain = np.array([[1.0, 0, 0], [-1e4, 1, 0], [0, -1e4, 1]])
    for M, lower, upper, c, value in (
        (wedge, [1, -inf, 0], [inf, 0, inf], [0, 1, 1], 1e4),
        (chain, [1, 0, 0], [inf, inf, inf], [0, 0, 1], 1e8),
        (np.zeros((3, 3)), [-1, 0, 0], [1, 0, inf], [0, 0, 0], 0),
    ):
        solution = solve(M, *(np.array(values, float) for values in (lower, upper, c)))
        assert solution.success
        assert_allclose(solution.objective, value, rtol=1e-5)


def test_small_step_is_not_solved():
    with pytest.warns(fbhf.ConvergenceWarning, match="SMALL_STEP") as caught:
        solution = project_on_disc(C, method=fbhf.FourOperator(theta=1e-5), stop="step", tol=1e-3)
    assert status(solution) == Status.SMALL_STEP and solution.residual > 0.1
    assert caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize("method", [MATRIX_FREE, fbhf.FourOperator()], ids=["adaptive", "theorem"])
def test_jumps_walls_and_non_monotone_maps(method):
    def F(x, jump, wall, slope):
        return slope * (x - 3) + jump * jnp.where(x > 1, 1.0, -1.0) + jnp.where(x > wall, jnp.nan, 0)

    def solve(*args):
        return fbhf.solve_vi(F, np.array([0.1, 0.2]), args=args, method=method)

    assert_allclose(solve(0.0, 9.0, 1.0).x, 3, atol=1e-5)
    for args, ending in (
        ((5.0, 9.0, 1.0), Status.LINE_SEARCH_FAILED),
        ((0.0, 2.0, 1.0), Status.NON_FINITE),
        ((0.0, 9.0, -1.0), Status.ASSUMPTION_VIOLATED),
    ):
        with pytest.warns(fbhf.ConvergenceWarning, match="`F`"):
            solution = solve(*args)
        assert status(solution) == ending and solution.iterations < 2000 and np.all(np.isfinite(solution.x))


@pytest.mark.parametrize("method", [fbhf.Adaptive(), fbhf.FourOperator()], ids=["adaptive", "theorem"])
def test_entropy_from_a_vertex_or_inside(method):
    for start in (np.eye(5)[0], np.arange(1, 6) / 15):
        solution = fbhf.minimize(start, f=prox.Simplex(), h=lambda x: jnp.sum(x * jnp.log(x)), method=method)
        assert_allclose(solution.x, 0.2, atol=1e-5)


@pytest.mark.long
def test_a_step_that_is_repeated_starts_where_it_did_before():
    """An entry of 1e-21 on the simplex has a logarithm. Projected once more, it may be 0."""
    rng = np.random.default_rng(0)

    @jax.jit
    def solve(M, means):
        terms = {"f": prox.Simplex(), "h": lambda p: jnp.sum(p * jnp.log(p)), "g": prox.Equal(means), "M": M}
        return fbhf.minimize(jnp.full(500, 1 / 500), **terms, method=MATRIX_FREE, max_iterations=200).status

    endings = [solve(rng.standard_normal((10, 500)), 0.3 * rng.standard_normal(10)) for _ in range(40)]
    assert Status.NON_FINITE not in endings


def test_undefined_gradients_and_values_are_avoided():
    def h(x):
        return jnp.linalg.norm(x[:2]) ** 2 - C @ x[:2] + 100 * x[2] - jnp.log(x[2])

    # The norm has no gradient at the start, and the logarithm has a finite one where it has no value.
    for start in ([0.0, 0, 50], [1.0, 1, -1]):
        assert_allclose(fbhf.minimize(start, h=h, method=MATRIX_FREE).x, [1.5, 2, 0.01], rtol=1e-5)


def test_terms_with_no_rows_and_no_acceleration():
    solution = fbhf.minimize(
        np.zeros(2),
        g=prox.Equal(np.zeros(0)),
        M=np.zeros((0, 2)),
        h=lambda x: jnp.sum((x - C) ** 2),
        e=lambda x: x[:0],
        method=fbhf.Adaptive(memory=0, newton_size=0),
    )
    assert_allclose(solution.x, C, atol=1e-5)
    assert solution.u.shape == solution.v.shape == (0,) and solution.violation == 0


def test_no_terms_at_all():
    assert_array_equal(fbhf.minimize(C, method=MATRIX_FREE).x, C)


def test_float32():
    with jax.enable_x64(False):
        assert_allclose(project_on_disc(C).x, [0.6, 0.8], atol=1e-3)
        with pytest.warns(fbhf.ConvergenceWarning, match="jax_enable_x64"):
            solution = project_on_disc(C, tol=1e-12)
    assert status(solution) == Status.STALLED and solution.iterations < 1000


@pytest.mark.long
def test_float32_data_stays_float32_with_x64_on():
    solution = project_on_disc(C.astype(np.float32), g=prox.L1(np.float64(0.1)), M=np.eye(2))
    assert solution.success
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


@pytest.mark.long
def test_float32_fits_are_the_same_in_any_units():
    """Least absolute deviations are homogeneous in the data. Far off they look unbounded, and tiny ones look solved."""
    rng = np.random.default_rng(0)
    A, b = np.c_[np.ones(21), rng.standard_normal(21)], 1 + rng.standard_normal(21) / 10
    # Some best line passes through two of the points.
    pairs = map(list, itertools.combinations(range(21), 2))
    reference = min(np.abs(A @ np.linalg.solve(A[pair], b[pair]) - b).sum() for pair in pairs)
    with jax.enable_x64(False):
        for unit in (1e-7, 1e-4, 1, 1e5, 1e8):
            solution = fbhf.minimize(np.zeros(2), g=prox.L1().shift(unit * b), M=A)
            assert_allclose(solution.objective, unit * reference, rtol=1e-3)


def test_a_step_lost_inside_a_prox_is_not_a_solution():
    with jax.enable_x64(False):
        assert_allclose(fbhf.minimize(0.0, f=prox.L1(1e-4).shift(1e4), method=MATRIX_FREE).x, 1e4, rtol=1e-4)


def test_flat_gradients_and_fading_curvature():
    A = np.c_[np.ones(30), np.linspace(-1, 1, 30)]

    def h(x, level):
        return jnp.sum(jnp.hypot(1, A @ x[:2] - level)) + x[2] - level * jnp.log1p(x[2])

    for level in (30.0, 1e3, 1e6):
        solution = fbhf.minimize(np.zeros(3), h=h, args=(level,), method=MATRIX_FREE)
        assert_allclose(solution.x, [level, 0, level - 1], rtol=1e-4, atol=1e-4)
