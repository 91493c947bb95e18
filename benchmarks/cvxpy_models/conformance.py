"""The tests that CVXPY ships for its own solvers, run on `method="fbhf"` with default options.

solvers: every continuous test of `cvxpy.tests.solver_test_helpers`, with its duals, to its own number of places.
atoms: every entry of every atom in `cvxpy.tests.test_constant_atoms`, on constants, variables and parameters. CVXPY
asks 1e-2 of SCS and 1e-7 of Clarabel there. We ask 1e-5, which is ten times the default `tol`.

Nearly all the time goes to compiling several hundred different problems.
"""

import contextlib
import functools
import inspect
import io
import warnings
from unittest import mock

import cvxpy as cp
import jax
from cvxpy.tests import solver_test_helpers as helpers

import fbhf_jax.cvxpy  # noqa: F401

with warnings.catch_warnings(action="ignore"):  # its table uses nested lists, of which CVXPY itself warns
    from cvxpy.tests import test_constant_atoms as constant_atoms

NAME, ATOM_TOLERANCE = "FBHF", 1e-5
LEFT_OUT = {"test_lp_7": "needs the package sdpap"}
# These two tests look into a conic solver's matrices first. Their problems and their other checks are run.
INSPECTING = {"test_lp_bound_attr": helpers.lp_bound_attr, "test_qp_bound_attr": helpers.qp_bound_attr}


@contextlib.contextmanager
def as_a_solver(method=None):
    """The tests pass a solver's name. Those that measure a residual with a solver of their own still get that one."""
    solve = cp.Problem.solve

    def dispatch(problem, solver=None, **options):
        if solver == NAME:
            return solve(problem, method, method="fbhf", **options)
        return solve(problem, solver, **options)

    with (
        mock.patch.object(cp.Problem, "solve", dispatch),
        mock.patch.multiple(constant_atoms, SOLVERS_TO_TRY=[NAME], check_solver=lambda *_: True),
        mock.patch.dict(constant_atoms.SOLVER_TO_TOL, {NAME: ATOM_TOLERANCE}),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def without_matrices(make):
    helper = make()
    helper.solve(NAME)
    for verify in (helper.verify_objective, helper.verify_primal_values, helper.verify_dual_values):
        verify(4)


def solver_tests():
    tests = {}
    for group in (value for name, value in vars(helpers).items() if name.startswith("StandardTest")):
        for name, test in inspect.getmembers(group, callable):
            if name in INSPECTING:
                tests[name] = functools.partial(without_matrices, INSPECTING[name])
            elif name.startswith("test_") and not name.startswith("test_mi_") and name not in LEFT_OUT:
                duals = {"duals": True} if "duals" in inspect.signature(test).parameters else {}
                tests[name] = functools.partial(test, NAME, **duals)
    return tests


def atom_tests():
    tests = {}
    for k, (case, sense) in enumerate(constant_atoms.atoms_minimize + constant_atoms.atoms_maximize):
        with warnings.catch_warnings(action="ignore"):
            kind = type(case[0](*map(cp.Constant, case[2]))).__name__
        tests[f"atom_{k}_{kind}"] = functools.partial(constant_atoms.test_constant_atoms, case, sense)
    return tests


CASES = {"solvers": solver_tests, "atoms": atom_tests}


def run(flags, out):
    out.part("CVXPY's tests", " ".join(f"{name} is left out: it {reason}." for name, reason in LEFT_OUT.items()))
    for suite in flags.cases:
        tests, failed = list(CASES[suite]().items())[: 2 if flags.quick else None], 0
        for k, (name, test) in enumerate(tests):
            try:
                with as_a_solver():
                    test()
            except Exception as error:
                failed += 1
                out.fail()
                out.note(f"\n- {name} FAILED: {error!r}")
            if k % 20 == 19:
                jax.clear_caches()
        out.row({"suite": suite, "tests": len(tests), "passed": len(tests) - failed})
