"""PIQP and MPAX, on the paper's problem rewritten as a QP. The rewriting and AᵀA are off the clock."""

import dataclasses
import time

import jax
import numpy as np

from benchmarks import common, reference
from benchmarks.peers import Answer


def piqp(family, data):
    from piqp import DenseSolver

    qp = reference.quadratic_program(data)

    def run(tol, limit, watch):
        solver = DenseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        began = time.perf_counter()
        solver.setup(**qp)
        solver.solve()
        return Answer(np.array(solver.result.x[: len(data.z)]), time.perf_counter() - began, solver.result.info.iter)

    return run


def mpax(family, data):
    """Compiled off the clock, as fbhf-jax is."""
    from mpax import create_qp, raPDHG

    def solve(qp, tol):
        no_rows = qp["G"][:0], qp["h_u"][:0]
        problem = create_qp(qp["P"], qp["c"], *no_rows, -qp["G"], -qp["h_u"], qp["x_l"], qp["x_u"], False)
        result = raPDHG(eps_abs=tol, eps_rel=tol).optimize(dataclasses.replace(problem, is_lp=False))
        return result.primal_solution, result.iteration_count

    qp = jax.device_put(reference.quadratic_program(data))
    program, _ = common.compiled(solve, qp, 1.0)

    def run(tol, limit, watch):
        (y, iterations), seconds = common.timed(program, qp, tol)
        return Answer(np.asarray(y)[: len(data.z)], seconds, int(iterations))

    return run
