"""The methods of `scipy.optimize.minimize`, with exact derivatives."""

import time
import warnings

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from scipy.special import kl_div

from benchmarks.families import deblurring
from benchmarks.peers import Answer, imaging, smooth

UNLIMITED = 10**6


def _minimize(objective, start, point, watch, **arguments):
    def callback(intermediate_result):
        if watch(point(intermediate_result.x)):
            raise StopIteration

    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        result = optimize.minimize(objective, start, callback=watch and callback, **arguments)
        return Answer(point(result.x), time.perf_counter() - began, result.nit)


def _constrained(program, method, constraints, options, **arguments):
    start, bounds = program.first_point(), optimize.Bounds(*program.bounds())
    arguments |= {"method": method, "jac": program.objective_gradient, "bounds": bounds, "constraints": constraints}
    return lambda tol, limit, watch: _minimize(
        program.objective, start, program.x, watch, tol=tol, options=options | {"maxiter": UNLIMITED}, **arguments
    )


def slsqp(family, data):
    program = smooth.PROGRAMS[family](data)
    equalities = program.equalities().toarray()
    zeros = np.zeros((len(program.e(program.start)), 2 * len(equalities)))
    constraints = [
        {
            "type": "ineq",
            "fun": lambda y: -program.e(program.x(y)),
            "jac": lambda y: np.concatenate([-program.jacobian(program.x(y)), zeros], axis=1),
        }
    ]
    if len(equalities):
        constraints.append({"type": "eq", "fun": lambda y: equalities @ y, "jac": lambda y: equalities})
    return _constrained(program, "SLSQP", constraints, {})


def trust_constr(family, data):
    program = smooth.PROGRAMS[family](data)
    equalities, n, count = program.equalities(), len(program.start), len(program.e(program.start))
    size = equalities.shape[1]

    def hessian(y, s, v):
        block = program.hessian(y[:n], s, v)
        return sp.linalg.LinearOperator((size, size), lambda d: np.append(block @ d[:n], np.zeros(size - n)))

    def jacobian(y):
        return sp.csr_array(np.pad(program.jacobian(y[:n]), ((0, 0), (0, size - n))))

    constraints = [
        optimize.NonlinearConstraint(lambda y: program.e(y[:n]), -np.inf, 0, jacobian, lambda y, v: hessian(y, 0, v)),
        optimize.LinearConstraint(equalities, 0, 0),
    ]
    options = {"sparse_jacobian": True}
    return _constrained(program, "trust-constr", constraints, options, hess=lambda y: hessian(y, 1, np.zeros(count)))


def lbfgsb(family, data):
    """Deblurring, with ‖d‖ smoothed to √(‖d‖² + ε²) in the total variation, and ε falling from stage to stage."""
    counts, (blur, blur_adjoint) = data.counts, imaging.blur(data)

    def objective(flat, epsilon):
        x = flat.reshape(counts.shape)
        mean, d = blur(x) + deblurring.BACKGROUND, imaging.differences(x)
        norms = np.sqrt(d[0] ** 2 + d[1] ** 2 + epsilon**2)
        gradient = blur_adjoint(1 - counts / mean) + deblurring.WEIGHT * imaging.differences_adjoint(d / norms)
        return kl_div(counts, mean).sum() + deblurring.WEIGHT * norms.sum(), gradient.ravel()

    def run(tol, limit, watch):
        x, seconds, iterations = counts.ravel(), 0, 0
        arguments = {"method": "L-BFGS-B", "jac": True, "bounds": optimize.Bounds(0, np.inf)}
        for epsilon in np.geomspace(1, 1e-6, 13):
            options = {"ftol": 1e-5 * epsilon, "gtol": 0, "maxiter": UNLIMITED, "maxfun": UNLIMITED, "maxcor": 5}
            x, spent, steps = _minimize(objective, x, np.asarray, watch, args=epsilon, options=options, **arguments)
            seconds, iterations = seconds + spent, iterations + steps
            if watch.passed or watch.expired:
                break
        return Answer(x, seconds, iterations)

    return run
