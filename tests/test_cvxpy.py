"""`problem.solve(method="fbhf")`, judged by CVXPY's own tests, its own evaluation of the answer, and Clarabel."""

import dataclasses
import gc
import subprocess
import sys
import weakref

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import MATRIX_FREE

import fbhf_jax as fbhf
from benchmarks.cvxpy_models import conformance, random_models
from fbhf_jax.cvxpy import _method
from fbhf_jax.cvxpy._sparse import dense


@pytest.mark.long
def test_a_sample_of_the_tests_for_cvxpys_own_solvers():
    with conformance.as_a_solver(MATRIX_FREE):
        conformance.solver_tests()["test_expcone_1"]()


@pytest.mark.long
def test_a_sample_of_cvxpys_atoms():
    test = next(test for name, test in conformance.atom_tests().items() if name.endswith("sum_largest"))
    with conformance.as_a_solver(MATRIX_FREE):
        test()


@pytest.mark.long
def test_a_random_model_has_clarabels_value_and_duals_that_prove_it():
    status, error = random_models.judge(random_models.draw(seed=54))
    assert status == cp.OPTIMAL and error < random_models.ACCURACY


@pytest.fixture(scope="module")
def program():
    """Maximise c·x with x₀ + x₁ ≤ b, x ≥ 0 and x ≤ top. Its parameters give every status from one compilation."""
    x, c, a, b, top = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter(), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(c @ x), [a @ x <= b, x >= 0, x <= top])

    def solve(gain=(1, 2), row=(1, 1), budget=3.0, upper=(np.inf, 2), **options):
        c.value, a.value, b.value, top.value = np.array(gain), np.array(row), budget, np.array(upper)
        problem.solve(method="fbhf", **{"solver": MATRIX_FREE, **options})
        return problem, x

    return solve


def test_values_duals_and_statistics_in_float64_whatever_the_setting(program):
    with jax.enable_x64(False):
        problem, x = program(tol=1e-10)
        assert not jax.enable_x64.value
    assert problem.status == "optimal" and problem.value == pytest.approx(5, abs=1e-8)
    assert isinstance(x.value, np.ndarray) and x.value.flags.writeable
    np.testing.assert_allclose(x.value, [1, 2], atol=1e-8)
    for constraint, dual in zip(problem.constraints, (1, [0, 0], [0, 1]), strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-8)
    stats = problem.solver_stats
    assert stats.solver_name == "FBHF" and stats.num_iters == stats.extra_stats.iterations > 1
    assert stats.solve_time > 0 and problem.compilation_time == stats.setup_time > 0


def test_new_values_of_parameters_translate_and_compile_nothing(program, monkeypatch):
    program()
    compilations = []

    def listen(event, duration, **details):
        compilations.extend([details] * ("backend_compile" in event))

    monkeypatch.setattr(_method, "Translation", None)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert program(gain=(3, 1), budget=4.0, upper=(1, 5))[0].value == pytest.approx(6, abs=1e-4)
        assert not compilations
        jax.jit(lambda: 1)()
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_infeasible_and_unbounded_problems(program):
    problem, x = program(budget=-1.0)
    assert (problem.status, problem.value, x.value) == ("infeasible", -np.inf, None)
    budget, lower, upper = (constraint.dual_value for constraint in problem.constraints)
    assert budget > 0 and np.allclose(lower, budget) and not upper.any()
    problem, x = program(upper=(1, -1))
    assert problem.status == "infeasible" and [c.dual_value.tolist() for c in problem.constraints[1:]] == [[0, 1]] * 2
    problem, x = program(row=(0, 1))
    assert (problem.status, problem.value, x.value) == ("unbounded", np.inf, None)


def test_an_unfinished_solve_warns_and_can_be_continued(program):
    with pytest.warns(UserWarning, match="may be inaccurate"):
        problem, x = program(max_iterations=2)
    assert problem.status == "user_limit" and x.value is not None
    assert program(warm_start=True)[0].status == "optimal"
    assert program(warm_start=True)[0].solver_stats.num_iters == 1 < program()[0].solver_stats.num_iters


def test_bounds_that_cross_by_rounding_are_met(program):
    problem, x = program(upper=(0.3 - 0.1 - 0.2, 2))
    assert problem.status == "optimal" and x.value.tolist() == [0, 2]


def test_a_wrong_translation_is_an_error_and_the_variables_keep_their_values(program, monkeypatch):
    problem, x = program()
    objective, point = problem.objective, x.value.copy()
    instance = _method.Translation.instance

    def stale(self, values, dtype):
        """The solver gets a larger budget than the user has set."""
        made = instance(self, {key: value + 1 if not value.ndim else value for key, value in values.items()}, dtype)
        return made._replace(host=dataclasses.replace(made.host, parameters=values))

    monkeypatch.setattr(_method.Translation, "instance", stale)
    with pytest.raises(cp.SolverError, match="breaks the constraint .* Please report"):
        program(budget=5.0)
    assert (x.value == point).all() and problem.value == pytest.approx(5) and problem.objective is objective


@pytest.mark.long
def test_attributes_and_complex_variables():
    rng = np.random.default_rng(0)
    real = [{"nonpos": True}, {"bounds": [-0.1, 0.2]}, {"diag": True}, {"symmetric": True, "nonneg": True}]
    real += [{"NSD": True}, {"sparsity": ([0, 1], [1, 1])}]
    variables = [cp.Variable((2, 2), **attributes) for attributes in real]
    variables += [cp.Variable((2, 2), **{name: True}) for name in ("complex", "imag", "hermitian")]
    z, H = variables[-3], variables[-1]
    targets = [rng.normal(size=(2, 2, 2)) @ [1, 1j * variable.is_complex()] for variable in variables]
    shift = cp.Parameter((2, 2), hermitian=True, value=np.array([[1, 1j], [-1j, 0]]))
    cost = sum(cp.sum_squares(v - (t if v.is_complex() else t.real)) for v, t in zip(variables, targets, strict=True))
    problem = cp.Problem(cp.Minimize(cost + cp.norm1(z)), [cp.sum(z) == 1 + 2j, H >> shift])

    def results():
        values = [variable.value if variable.sparse_idx is None else variable.value_sparse for variable in variables]
        return [problem.value, *values, *(constraint.dual_value for constraint in problem.constraints)]

    with pytest.warns(RuntimeWarning, match="sparse CVXPY expression"):
        problem.solve("CLARABEL")
        expected = results()
        problem.solve(method="fbhf", solver=MATRIX_FREE)
    for ours, theirs in zip(results(), expected, strict=True):
        assert sp.issparse(ours) == sp.issparse(theirs)
        np.testing.assert_allclose(dense(ours), dense(theirs), atol=1e-3)


@pytest.mark.long
def test_a_geometric_program():
    box, area, power = cp.Variable(3, pos=True), cp.Parameter(pos=True, value=6.0), cp.Parameter(value=1.0)
    walls = 2 * (box[0] * box[1] + box[1] * box[2] + box[0] * box[2]) <= area
    problem = cp.Problem(cp.Maximize(cp.prod(box) ** power), [walls])
    assert problem.solve(method="fbhf", gp=True) == pytest.approx(1, abs=1e-5)
    area.value, power.value = 24.0, 2.0
    assert problem.solve(method="fbhf", gp=True) == pytest.approx(64, rel=1e-4)
    assert np.allclose(box.value, 2, atol=1e-4) and walls.dual_value == pytest.approx(3, abs=1e-4)
    with pytest.raises(cp.DCPError, match="gp=True"):
        problem.solve(method="fbhf")


def test_a_problem_without_variables_is_evaluated_and_not_kept_alive():
    level = cp.Parameter(value=4.0)
    problem = cp.Problem(cp.Minimize(cp.sqrt(level)), [level <= 5])
    assert problem.solve(method="fbhf") == 2
    level.value = 9.0
    assert problem.solve(method="fbhf") == np.inf and problem.status == "infeasible"
    reference = weakref.ref(problem)
    del problem
    gc.collect()
    assert reference() is None


x = cp.Variable(2, name="x")
count, price = cp.Variable(name="count", integer=True), cp.Parameter(name="price")
debt = cp.Parameter(name="debt", value=-1.0)
REFUSED = [
    (cp.sum(x) + count, [], {}, cp.SolverError, "count takes discrete values"),
    (cp.sum(x), [cp.FiniteSet(x[0], [1, 2])], {}, cp.SolverError, r"x\[0\].* takes discrete values"),
    (cp.sum(x), [cp.norm2(x) >= 1], {}, cp.DCPError, r"(?s)not DCP.*\(x, 2\)"),
    (cp.sum(x), [], {"gp": True}, cp.error.DGPError, "gp=False"),
    (price * x[0], [], {}, cp.error.ParameterError, "price"),
    (
        cp.sum(x),
        [x <= np.inf, x >= [0, np.nan]],
        {},
        ValueError,
        r"NaN in the constant of shape \(2,\), in constraint 1",
    ),
    (cp.sum_squares(np.array([[1, np.nan]]) @ x), [], {}, ValueError, "NaN in .* the objective"),
    (cp.sum(x), [x <= np.inf, cp.sum(x) + np.inf == 0], {}, ValueError, "an infinity in .* constraint 1"),
    (cp.norm1(x - cp.log(debt)), [], {}, ValueError, r"NaN in log\(debt\)"),
    (cp.sum(x), [], {"solver": "SCS"}, cp.SolverError, "cannot use `solver='SCS'`"),
    (cp.sum(x), [], {"eps": 1e-3}, TypeError, "`eps`.*`tol`"),
    (cp.sum(x), [], {"requires_grad": True}, ValueError, "Layer"),
]


@pytest.mark.parametrize(("cost", "constraints", "options", "error", "message"), REFUSED)
def test_bad_input_is_named_and_the_variables_keep_their_values(cost, constraints, options, error, message):
    x.value = np.array([7.0, 8.0])
    with pytest.raises(error, match=message):
        cp.Problem(cp.Minimize(cost), constraints).solve(method="fbhf", **options)
    assert x.value.tolist() == [7, 8]


def test_the_package_alone_does_not_import_cvxpy_and_says_how_to_get_it():
    script = (
        "import sys, fbhf_jax\nassert 'cvxpy' not in sys.modules\nsys.modules['cvxpy'] = None\nimport fbhf_jax.cvxpy"
    )
    root = next(iter(fbhf.__path__)).removesuffix("fbhf_jax")
    result = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=120)
    assert 'pip install "fbhf-jax[cvxpy]"' in result.stderr
