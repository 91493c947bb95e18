"""The comparison of an answer with the user's problem. Clarabel solves the translated model, so nothing compiles."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.cvxpy_models.translated import Translated
from fbhf_jax.cvxpy import _atoms, _constraints, _objective, _translation, _variables
from fbhf_jax.cvxpy._agreement import Comparison
from fbhf_jax.cvxpy._classes import ROTATED_CONES
from fbhf_jax.cvxpy._evaluation import Accuracy

REPORT = "differs from yours: .*Please report"
x, X, z = cp.Variable(3), cp.Variable((2, 2), symmetric=True), cp.Variable(2, complex=True)
box = cp.Variable(2, pos=True)
DISTANCE = cp.sum_squares(x - [3, -1, 2]) + cp.sum_squares(X - np.diag([1, -1]))


def assert_caught(problem, plant, monkeypatch, gp=False):
    """The problem passes as it is translated, and fails with the fault."""
    assert Translated(problem, gp).solve()[0] == cp.OPTIMAL
    with monkeypatch.context() as patch:
        plant(patch)
        with pytest.raises(cp.SolverError, match=REPORT):
            Translated(problem, gp).solve()


def drop_the_last_term(patch):
    summands = _objective._summands
    patch.setattr(_objective, "_summands", lambda *args: list(summands(*args))[:-1])


def drop_the_constraints(patch):
    patch.setattr(_constraints.Translator, "constrain", lambda self, constraint: None)


def test_a_dropped_term(monkeypatch):
    costs = [DISTANCE + 1e-5 * cp.norm1(x), DISTANCE + cp.lambda_max(X) + cp.sum(x) / 50, DISTANCE + cp.inv_pos(x[0])]
    costs += [DISTANCE - cp.sum(cp.sqrt(x + 1)) + x[0], cp.sum_squares(z - 1j) + cp.norm1(z - 1)]
    for cost in costs:
        assert_caught(cp.Problem(cp.Minimize(cost)), drop_the_last_term, monkeypatch)
    problem = cp.Problem(cp.Minimize(box[0] * box[1]), [box >= 2, box[0] + box[1] <= 9])
    assert_caught(problem, drop_the_last_term, monkeypatch, gp=True)


def test_a_dropped_constraint_of_each_kind(monkeypatch):
    constraints = [x <= 2.99, cp.NonNeg(x), cp.sum(x) == 1, cp.norm1(x) <= 2, cp.SOC(x[0] - 2, x[1:]), X >> 0]
    constraints += [cp.ExpCone(x[0], x[2], x[0]), cp.PowCone3D(x[2], x[2], x[0], 0.3), cp.log(x[1]) >= -5]
    constraints += [cp.PowConeND(x[::2], x[0], np.array([0.4, 0.6])), cp.power(x[1], 3) <= 1, cp.sum(z) == 1j]
    constraints += [cone(x[0] - 2, x[2], x[1:]) for cone in ROTATED_CONES]
    for constraint in constraints:
        problem = cp.Problem(
            cp.Minimize(DISTANCE + cp.sum_squares(z) * (z in set(constraint.variables()))), [constraint]
        )
        assert_caught(problem, drop_the_constraints, monkeypatch)
    problem = cp.Problem(cp.Minimize(DISTANCE + cp.transforms.indicator([x >= 0])))
    assert_caught(problem, drop_the_constraints, monkeypatch)
    problem = cp.Problem(cp.Minimize(cp.maximum(box[0], 1 / box[0]) * box[1]), [box[0] >= 1, box[1] >= 1e-9])
    assert_caught(problem, lambda patch: shift_the_bounds(patch, -1), monkeypatch, gp=True)


def shift_the_bounds(patch, amount):
    bound = _constraints.Bound
    patch.setattr(_constraints, "Bound", lambda v, entries, side, value, terms: bound(v, entries, side, value + amount))


def test_a_dropped_attribute(monkeypatch):
    for attributes in ({"nonneg": True}, {"bounds": [0, 1]}, {"NSD": True}):
        cost = cp.sum_squares(cp.Variable((2, 2), **attributes) - np.diag([1, -1]))

        def plant(patch):
            patch.setattr(_variables, "_bounds", lambda model, variable: ())
            drop_the_constraints(patch)

        assert_caught(cp.Problem(cp.Minimize(cost)), plant, monkeypatch)


def test_a_wrong_atom(monkeypatch):
    cases = [(_atoms.BLOCKS, cp.norm1, cp.norm_inf, cp.norm1(x)), (_atoms.BLOCKS, cp.max, cp.norm_inf, cp.max(x - 5))]
    cases += [(_constraints._TO_CONES, cp.lambda_max, cp.sigma_max, cp.lambda_max(X - 3 * np.eye(2)))]
    cases += [(_constraints._TO_CONES, cp.lambda_sum_largest, cp.lambda_max, cp.lambda_sum_largest(X, 2))]
    for table, kind, other, cost in cases:
        problem = cp.Problem(cp.Minimize(DISTANCE + cost))
        assert_caught(problem, lambda patch: patch.setitem(table, kind, table[other]), monkeypatch)  # noqa: B023


def test_a_constraint_that_is_translated_too_strictly(monkeypatch):
    bound = x >= 4
    shift_the_bounds(monkeypatch, 1)
    made = Translated(cp.Problem(cp.Minimize(DISTANCE), [bound]))
    value = made.solve()[1]
    with pytest.raises(cp.SolverError, match="holds the answer back"):
        made.comparison().confirmed(value, {bound.id: 2 * (5 - np.array([3, -1, 2]))})


def at(problem, values, accuracy):
    """The comparison at these values of the user's variables, with 0 for all others."""
    translation = _translation.Translation(problem, gp=False)
    unknowns = translation.program.unknowns
    point = np.zeros(unknowns.size)
    for variable, value in values.items():
        point[unknowns.positions(variable)] = value
    return Comparison(problem, translation, {}, unknowns.split(point), accuracy)


def test_the_edge_of_a_domain_is_no_disagreement_but_a_point_beyond_it_is():
    t, accuracy = x[0], Accuracy(1e-8, 1e-7)
    costs = [-cp.sqrt(t), -cp.entr(t), -cp.geo_mean(x), cp.power(t, 1.5), cp.kl_div(t, x[1]), -cp.pnorm(x, 0.5)]
    costs += [cp.quad_over_lin(x[1], t), cp.matrix_frac(x, cp.diag(x)), -cp.von_neumann_entr(cp.diag(x))]
    for cost in costs:
        problem = cp.Problem(cp.Minimize(cost), [cost <= 0])
        for near in (-1e-9, 0, 1e-12):
            assert at(problem, {x: near}, accuracy).confirmed(1e-7, {}) == pytest.approx(0, abs=2e-7), cost
        with pytest.raises(cp.SolverError, match=REPORT):
            at(problem, {x: -0.1}, accuracy).confirmed(0.0, {})


def test_rounding_and_constraints_that_can_never_bind_are_no_disagreement():
    exact = Accuracy(0, 0)
    assert at(cp.Problem(cp.Minimize(cp.sum(cp.pos(x)))), {x: -1e3}, exact).confirmed(1e-13, {}) == 0
    assert (
        at(cp.Problem(cp.Minimize(cp.quad_form(x, np.ones((3, 3))))), {x: [1e7, -1e7, 0]}, exact).confirmed(0.01, {})
        == 0
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1)), [cp.power(x, 1.5) <= np.inf, cp.norm2(x) <= np.inf])
    assert Translated(problem).solve()[1] == pytest.approx(3, abs=1e-5)


def test_the_new_variables_of_a_geometric_program_may_be_slack():
    made = Translated(cp.Problem(cp.Minimize(cp.maximum(box[0], 1 / box[0]) ** 3), [box[1] == 1]), gp=True)
    assert made.solve()[1] == pytest.approx(1)
    assert made.comparison(Accuracy(0, 1e-3)).confirmed(1.001, {}) == pytest.approx(1)


def test_a_singular_optimum_gets_the_solvers_value():
    S, a = cp.Variable((3, 3), PSD=True), np.array([3, 1, 2])
    problem = cp.Problem(cp.Minimize(cp.matrix_frac(x, S) + cp.trace(S) + cp.sum_squares(x - a)))
    best, optimum = a * (1 - 1 / np.sqrt(14)), 2 * np.sqrt(14) - 1
    for noise in (0, 1e-15, -1e-9):
        values = {x: best + 1e-7, S: np.outer(best, best) / np.linalg.norm(best) + noise * np.eye(3)}
        assert at(problem, values, Accuracy(1e-7, 1e-6)).confirmed(optimum, {}) == optimum


def test_what_cvxpy_approximates_or_cannot_evaluate_is_no_disagreement():
    y, scale = cp.Variable(3), cp.Variable(nonneg=True)
    inner = cp.transforms.partial_optimize.partial_optimize(cp.Problem(cp.Minimize(cp.norm1(y)), [y >= x]), [y])
    costs = [cp.power(x[0], 1.37, max_denom=3), -cp.von_neumann_entr(X, (1, 1)), inner, cp.sum(cp.power(x, 2.0001))]
    costs += [cp.perspective(cp.sum_squares(x), scale) + 50 * scale, cp.suppfunc(y, [cp.norm2(y) <= 1])(x)]
    costs += [cp.tr_inv(cp.Variable((2, 2), bounds=[np.tri(2), 2]) - np.eye(2, k=1))]
    for cost in costs:
        assert Translated(cp.Problem(cp.Minimize(DISTANCE + cost), [cost <= 2])).solve()[0] == cp.OPTIMAL
