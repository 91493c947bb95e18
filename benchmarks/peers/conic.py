"""Clarabel, Moreau and SCS, through CVXPY. Only the solver's own time counts: not CVXPY's, nor that of forming AᵀA."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks import reference
from benchmarks.families import control, deblurring, logistic, qcqp, trend
from benchmarks.peers import Answer

UNLIMITED = 10**9


def _least_squares(A, b, x):
    return cp.quad_form(x, cp.psd_wrap(A.T @ A)) / 2 - (b @ A) @ x


def _paper(data):
    A, M, z, r, lower, upper = data
    # Naming Mx keeps M in the KKT matrix once, where `norm1(M @ x)` has it twice.
    x, Mx = cp.Variable(len(z)), cp.Variable(len(M))
    limits = [M @ x == Mx, cp.rel_entr(x, reference.SCALE) - x <= r, x >= lower, x <= upper]
    return x, _least_squares(A, z, x) + reference.ALPHA * cp.norm1(Mx), limits


def _qcqp(data):
    x = cp.Variable(data.A.shape[1])
    limits = [cp.SOC(cp.Constant(1), C @ x - d) for C, d in zip(data.C, data.d, strict=True)]
    return x, _least_squares(data.A, data.b, x) + qcqp.WEIGHT * cp.tv(x), limits


def _logistic(data):
    x, margins = cp.Variable(data.X.shape[1]), cp.Variable(len(data.y))
    limits = [(data.y[:, None] * data.X) @ x == margins, cp.norm2(x) <= logistic.RADIUS]
    return x, cp.sum(cp.logistic(-margins)) + len(data.y) * logistic.WEIGHT * cp.norm1(x), limits


def _deblurring(data):
    side, counts = len(data.counts), data.counts.ravel()
    x, mean, eye = cp.Variable(side**2, nonneg=True), cp.Variable(side**2), sp.eye_array(side, format="csr")
    # The blur is separable, and its two factors hold far fewer entries than their product.
    line = sp.csr_array(deblurring.blur(data.kernel.sum(axis=1, keepdims=True), np.eye(side)))
    halfway, difference = cp.Variable(side**2), sp.csr_array(np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:]))
    limits = [sp.kron(line, eye) @ x == halfway, sp.kron(eye, line) @ halfway + deblurring.BACKGROUND == mean]
    variation = cp.sum(cp.norm(cp.vstack([sp.kron(difference, eye) @ x, sp.kron(eye, difference) @ x]), axis=0))
    fit = cp.sum(cp.kl_div(counts[counts > 0], mean[counts > 0])) + (counts == 0) @ mean
    return x, fit + deblurring.WEIGHT * variation, limits


def _logistic_l1(data):
    x, objective, limits = _logistic(data)
    return x, objective, limits[:1]


def _trend(data):
    x = cp.Variable(len(data.y))
    return x, cp.sum_squares(x - data.y) / 2 + trend.WEIGHT * cp.norm1(cp.diff(x, 2)), []


def _control(data):
    x = cp.Variable((len(data.times), 9))
    thrust = cp.norm(x[:, 6:], axis=1)
    limits = [control.defect(data, x) == 0, x[[0, -1], :6] == data.ends, thrust <= control.THRUST]
    return x, control.interval(data) * cp.sum(thrust), limits


MODELS = {"paper": _paper, "qcqp": _qcqp, "logistic": _logistic, "deblurring": _deblurring}
MODELS |= {"logistic_l1": _logistic_l1, "trend": _trend, "control": _control}


def _prepare(family, data, solver, settings):
    x, objective, limits = MODELS[family](data)
    problem = cp.Problem(cp.Minimize(objective), limits)
    matrices, chain, inverse = problem.get_problem_data(solver, solver_opts=settings(1, 1))

    def run(tol, limit, watch):
        raw = chain.solve_via_data(problem, matrices, solver_opts=settings(tol, limit))
        with warnings.catch_warnings(action="ignore"):
            solution = chain.invert(raw, inverse)
        stats = cp.problems.problem.SolverStats.from_dict(solution.attr, solver)
        return Answer(solution.primal_vars.get(x.id), stats.solve_time + (stats.setup_time or 0), stats.num_iters)

    return run


def clarabel(family, data):
    def settings(tol, limit):
        return {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "time_limit": limit, "accept_unknown": True}

    return _prepare(family, data, cp.CLARABEL, settings)


def moreau(family, data):
    def settings(tol, limit):
        tolerances = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
        return {"ipm_settings": tolerances, "time_limit": limit, "accept_unknown": True, "device": "cpu"}

    return _prepare(family, data, cp.MOREAU, settings)


def scs(family, data):
    import scs as library

    # The fastest of its linear solvers on each family. Older releases have no choice.
    backend = "cpu_dense" if family == "qcqp" else "auto"
    choice = {"linear_solver": backend} if hasattr(library, "LinearSolver") else {}

    def settings(tol, limit):
        return {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": limit, "max_iters": UNLIMITED} | choice

    return _prepare(family, data, cp.SCS, settings)
