"""Ipopt, from CasADi's wheel, with exact first and second derivatives and their sparsity.

The derivatives are NumPy callbacks, because CasADi's own arithmetic is much slower than BLAS on dense matrices.
"""

import time

import casadi as ca
import numpy as np
import scipy.sparse as sp

from benchmarks.peers import Answer, smooth


class _Function(ca.Callback):
    """A NumPy function of vectors, which returns the stored entries of each output."""

    def __init__(self, function, sizes, outputs):
        super().__init__()
        self.function, self.sizes, self.outputs = function, sizes, outputs
        self.construct("callback", {})

    def get_n_in(self):
        return len(self.sizes)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(self.sizes[i])

    def get_sparsity_out(self, i):
        return self.outputs[i]

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, arguments, results):
        values = self.function(*(None if buffer is None else np.frombuffer(buffer) for buffer in arguments))
        for buffer, value in zip(results, values, strict=True):
            if buffer is not None:
                np.frombuffer(buffer)[:] = value
        return 0


def _sparsity(matrix):
    return ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())


def _callbacks(program):
    """The objective, the constraints (e, then the equalities) and their derivatives, and the number of entries of e."""
    equalities, n = program.equalities(), len(program.start)
    size, count = equalities.shape[1], len(program.e(program.start))
    somewhere = program.start + np.random.default_rng(0).uniform(0, 0.1, n)
    mask = np.pad(program.jacobian(somewhere) != 0, ((0, 0), (0, size - n)))
    jacobian = sp.vstack([sp.csr_array(mask), equalities], format="csc").sorted_indices()
    varying, (columns, rows) = jacobian.indices < count, np.nonzero(mask.T)
    lower_half, triangle = np.tril_indices(n), sp.csc_array(np.pad(np.tri(n, dtype=bool).T, (0, size - n)))

    def constraints(y):
        return np.append(program.e(y[:n]), equalities @ y)

    def with_jacobian(y, _):
        jacobian.data[varying] = program.jacobian(y[:n])[rows, columns]
        return constraints(y), jacobian.data

    def hessian(y, _, s, v):
        return [program.hessian(y[:n], s[0], v[:count])[lower_half]]

    dense, total = ca.Sparsity.dense, jacobian.shape[0]
    functions = {
        "f": _Function(lambda y: [program.objective(y)], [size], [dense(1)]),
        "g": _Function(lambda y: [constraints(y)], [size], [dense(total)]),
        "grad_f": _Function(
            lambda y, _: (program.objective(y), program.objective_gradient(y)), [size, 0], [dense(1), dense(size)]
        ),
        "jac_g": _Function(with_jacobian, [size, 0], [dense(total), _sparsity(jacobian)]),
        "hess_lag": _Function(hessian, [size, 0, 1, total], [_sparsity(triangle)]),
    }
    return functions, count


def prepare(family, data):
    program = smooth.PROGRAMS[family](data)
    functions, count = _callbacks(program)
    start, (lower, upper), rows = program.first_point(), program.bounds(), program.M.shape[0]
    y, sizes = ca.MX.sym("y", len(start)), [len(start), 1, count + rows, len(start), count + rows, 0]
    problem = {"x": y, "f": functions["f"](y), "g": functions["g"](y)}
    floor = np.append(np.full(count, -np.inf), np.zeros(rows))

    def run(tol, limit, watch):
        settings = {"tol": tol, "mu_strategy": "adaptive", "print_level": 0, "sb": "yes"}
        # Relaxed bounds would let the iterates leave the domain of the paper's logarithm.
        options = {"ipopt": settings | {"bound_relax_factor": 0}, "print_time": False}
        options |= {name: functions[name] for name in ("grad_f", "jac_g", "hess_lag")}
        options |= {"no_nlp_grad": True, "calc_lam_p": False}
        if watch:
            stop = _Function(lambda y, *_: [watch(program.x(y))], sizes, [ca.Sparsity.dense(1)])
            options["iteration_callback"] = stop
        solver = ca.nlpsol("ipopt", "ipopt", problem, options)
        began = time.perf_counter()
        result = solver(x0=start, lbx=lower, ubx=upper, lbg=floor, ubg=0)
        seconds = time.perf_counter() - began
        return Answer(program.x(result["x"].full().ravel()), seconds, solver.stats()["iter_count"])

    return run
