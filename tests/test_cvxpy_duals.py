"""The dual values of a `Layer`, against Clarabel and closed forms."""

import functools
import types

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE
from numpy.testing import assert_allclose

from fbhf_jax.cvxpy import Layer
from fbhf_jax.cvxpy._classes import ROTATED_CONES
from fbhf_jax.cvxpy._duals import dual_values, for_saving
from fbhf_jax.cvxpy._program import Program
from fbhf_jax.cvxpy._translation import Translation

OPTIONS = {"tol": 1e-10, "method": MATRIX_FREE}
t = cp.Parameter(name="t", pos=True)


def projections(*cases):
    """One problem of independent parts. Each projects a point, which moves with t, on the constraints of its case."""
    rng, cost, constraints = np.random.default_rng(0), 0, []
    for target, constrain in cases:
        target = np.asarray(target)
        x = cp.Variable(target.shape, complex=np.iscomplexobj(target))
        cost += cp.sum_squares(x - target - (t - 1) * rng.normal(size=target.shape))
        constraints += constrain(x)
    return cp.Problem(cp.Maximize(-cost), constraints)


MATRIX = [[3.0, 1, -2], [0.5, -2, 1]]
PROBLEMS = {
    "bounds, equations and balls": lambda: projections(
        ([-2, 0.5, 3, 4], lambda x: [x >= -t, x[2:] <= t * t, x[3] <= 0.5, cp.NonNeg(x[1] + x[0] + 0.2)]),
        (MATRIX, lambda x: [cp.sum(x, axis=0) == t, x.T >= -0.5]),
        ([1, 2], lambda x: [cp.Zero(x[0] - t * x[1]), x[0] + x[1] <= np.inf]),
        ([3, -1], lambda x: [cp.exp(x) <= t, cp.sum_squares(x) <= 0.5]),
        ([3, -1, 0.1], lambda x: [cp.abs(x) <= t / 2]),
        ([3, -1, 0.1], lambda x: [cp.norm_inf(x) <= t / 2]),
        ([3, -2.5, 0.1], lambda x: [cp.norm1(x) <= t]),
        ([3, -1], lambda x: [cp.norm2(x) <= t]),
        ([0, 0], lambda x: [cp.norm2(x) <= t]),
        ([2, 1], lambda x: [x[0] + 2 * x[1] <= t] * 2),
    ),
    "cones": lambda: projections(
        (MATRIX, lambda x: [cp.SOC(x[:, 1], t * x[:, ::2], axis=1)]),
        (MATRIX, lambda x: [cp.norm(x, axis=0) <= t]),
        (np.arange(12.0).reshape(3, 2, 2)[::-1] / 4, lambda x: [cp.ExpCone(x[0], x[1], x[2])]),
        ([[1, 0.5], [0.3, 1], [2, -3]], lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3)]),
        ([[1, 2], [2, 1], [1, 1], [4, -3]], lambda x: [cp.PowConeND(x[:3], x[3], np.outer([0.2, 0.3, 0.5], [1, 1]))]),
        *(([1, 0.5, 3, -2], lambda x, cone=cone: [cone(x[0], t * x[1], x[2:])]) for cone in ROTATED_CONES),
        *((MATRIX, lambda x, cone=cone: [cone(x[:, 0], x[:, 1] + t, x / 2, axis=1)]) for cone in ROTATED_CONES),
        *((MATRIX, lambda x, cone=cone: [cone(x[0], x[1] + t, x / 2)]) for cone in ROTATED_CONES),
    ),
    "matrices and complex numbers": lambda: projections(
        ([[1, 2], [3, -1]], lambda x: [x >> t * np.eye(2)]),
        (MATRIX, lambda x: [cp.normNuc(x) <= 3 * t]),
        (MATRIX, lambda x: [cp.sigma_max(x) <= 3 * t]),
        ([1 + 2j, 3 - 1j], lambda x: [x[0] + 1j * x[1] == t, cp.abs(x[1]) <= t]),
        ([[1, 2j], [1 - 1j, -1]], lambda x: [(x + x.H) / 2 >> 0]),
    ),
}
FIRST, *OTHERS = PROBLEMS


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", [FIRST, *(pytest.param(name, marks=pytest.mark.long) for name in OTHERS)])
@pytest.mark.long
def test_every_kind_of_constraint_has_another_solvers_dual_value_and_its_slope(name):
    problem = PROBLEMS[name]()
    constraints = list({constraint.id: constraint for constraint in problem.constraints}.values())
    layer = Layer(problem, [t], constraints)
    solve = jax.jit(lambda t: jax.jvp(lambda t: layer(t, **OPTIONS), (t,), (1.0,)))
    # SCS takes no infinite bound, and Clarabel's dual values for a complex matrix can be off by 3e-3.
    clarabel = {"solver": "CLARABEL", **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)}
    t.value, peer = 1, clarabel if name == FIRST else {"solver": "SCS", "eps_abs": 1e-10, "eps_rel": 1e-10}
    problem.solve(ignore_dpp=True, canon_backend="SCIPY", **peer)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    # Its dual values may be too rough for differences.
    theirs, sides = [constraint.dual_value for constraint in constraints], [solve(1 + h)[0] for h in (-1e-3, 1e-3)]
    for constraint, *results in zip(constraints, *solve(1.0), theirs, *sides, strict=True):
        assert isinstance(results[0], list) == isinstance(results[2], list)
        for value, slope, expected, below, above in zip(*map(jax.tree.leaves, results), strict=True):
            # For some scalar constraints, CVXPY's solvers give a vector of one entry.
            assert value.shape == np.shape(expected) or value.shape == constraint.shape == ()
            assert_allclose(value, expected, atol=1e-3 if name == FIRST else 1e-6, err_msg=str(constraint))
            assert_allclose(slope, (above - below) / 2e-3, atol=1e-4, err_msg=str(constraint))


@pytest.mark.parametrize("name", OTHERS)
def test_multipliers_become_the_dual_values_that_the_method_gives(name):
    """This holds for any multipliers, so it needs no solve."""
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    translation = Translation(problem, gp=False)
    instance = translation.instance({t.id: np.ones(())}, np.float64)
    x = instance.host.x
    u = [rng.normal(size=jax.eval_shape(M, x).shape) for M in instance.terms["M"]]

    def traced(u):
        solution = types.SimpleNamespace(x=x, u=u, v=None, success=True, residual=np.zeros(()))
        return dual_values(problem.constraints, translation, instance, solution)

    ours, expected = jax.jit(traced)(u), translation.duals(translation.program.duals(instance, x, u, None, True))
    for constraint in problem.constraints:
        constraint.save_dual_value(for_saving(constraint, expected[constraint.id]))
        jax.tree.map(functools.partial(assert_allclose, strict=True), ours[constraint.id], constraint.dual_value)


x, y = cp.Variable(3, name="x"), cp.Variable(2, name="y")
c, floor = cp.Parameter(3, name="c"), cp.Parameter(name="floor")
BOUND, TOP, BUDGET = x >= floor, x <= 10, cp.sum(y) == floor
SMALL = cp.Problem(cp.Minimize(t * cp.sum_squares(x - c) + cp.sum_squares(y)), [BOUND, TOP, BUDGET])


@pytest.mark.long
def test_a_batch_has_the_gradient_of_the_closed_form_and_a_failed_member_stays_out_of_it():
    layer = Layer(SMALL, [t, c, floor], [BOUND, x, BUDGET])
    data = np.float32(2), np.float32([[-1, 0.5, 2], [0, 3, -2], [np.nan, 0, 0], [0, 0, 0]]), np.float32([0, 1, 0, 11])

    def ours(*values):
        return layer(*values, tol=1e-6, method=MATRIX_FREE)

    def formula(t, c, floor):
        c, floor = c[:2], floor[:2, None]
        return 2 * t * jnp.maximum(floor - c, 0), jnp.maximum(c, floor), -floor[:, 0]

    values, pull_back = jax.vjp(jax.jit(ours), *data)
    expected, exact = jax.vjp(formula, *data)
    for value, wanted in zip(values, expected, strict=True):
        assert value.dtype == np.float32 and np.isnan(value[2:]).all()
        assert_allclose(value[:2], wanted, atol=1e-4)
    weights = tuple(np.concatenate([1 + part, 0 * part]) for part in expected)
    for slope, wanted in zip(pull_back(weights), exact(tuple(part[:2] for part in weights)), strict=True):
        assert_allclose(slope, wanted, atol=1e-3)
    weights[0][2] = 1, -1, 0
    assert np.isnan(pull_back(weights)[0])


@pytest.mark.long
def test_a_geometric_program_outside_jit_and_its_warm_start():
    """The dual value is the slope of log(t² + 3) in log t."""
    z = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(z * z + 3), [bound := z >= t])
    layer = Layer(problem, [t], [bound, z])
    solution = layer.solve(1.0, **OPTIONS)
    assert_allclose(solution.x, [0.5, 1], atol=1e-7)
    assert_allclose(layer(3.0, warm_start=solution, **OPTIONS), [1.5, 3], atol=1e-7)


def test_the_forces_on_the_bounds_are_computed_only_for_their_dual_values(monkeypatch):
    monkeypatch.delattr(Program, "_force")
    layer = Layer(SMALL, [t, c, floor], [x, BUDGET])
    assert jax.eval_shape(lambda c: layer(1.0, c, 0.0, **OPTIONS), np.zeros(3))[1].shape == ()


def test_a_constraint_without_a_dual_value_is_named():
    w = cp.Variable(2, complex=True)
    for constraint in (cp.SOC(x[0], w), cp.RelEntrConeQuad(x[0], x[1], x[2], 2, 2)):
        with pytest.raises(ValueError, match=r"`variables\[1\]`, which is `(SOC|RelEntr).*has no dual value"):
            Layer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [constraint]), [], [x, constraint])
    with pytest.raises(ValueError, match=r"`variables\[0\]`.*not in the problem.*`problem.constraints`"):
        Layer(SMALL, [t, c, floor], [x >= floor])
    with pytest.raises(ValueError, match=r"`variables\[1\]`.*listed twice"):
        Layer(SMALL, [t, c, floor], [BOUND, BOUND])
    with pytest.raises(TypeError, match=r"`variables\[0\]` must be a `cvxpy.Variable` or a `cvxpy.Constraint`"):
        Layer(SMALL, [t, c, floor], [x + 1])
