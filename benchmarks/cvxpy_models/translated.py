"""A translation judged without our solver. Clarabel solves the translated model, and CVXPY evaluates its parts."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.diag import diag_mat

from fbhf_jax.cvxpy import _checks
from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._agreement import Comparison
from fbhf_jax.cvxpy._classes import HUBERS
from fbhf_jax.cvxpy._evaluation import Accuracy
from fbhf_jax.cvxpy._nodes import Scope
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._translation import Translation
from fbhf_jax.cvxpy._walks import bottom_up

# What each block means, in CVXPY's words
SETS = {
    kinds.ZERO: lambda y: y == 0,
    kinds.NONNEGATIVE: lambda y: y >= 0,
    kinds.SECOND_ORDER: lambda y: cp.SOC(y[0], y[1:]),
    kinds.EXPONENTIAL: lambda y: cp.ExpCone(y[0], y[1], y[2]),
    kinds.POWER: lambda y, alpha: cp.PowCone3D(y[0], y[1], y[2], np.broadcast_to(alpha, y.shape[1:])),
    kinds.SEMIDEFINITE: lambda y: y >> 0,
    kinds.POLAR: lambda y: y << 0,
    kinds.L1_BALL: lambda y, radius: cp.sum(cp.abs(y)) <= radius,
    kinds.L2_BALL: lambda y, radius: cp.norm2(ex.flat(y)) <= radius,
    kinds.NUCLEAR_BALL: lambda y, radius: cp.normNuc(y) <= radius,
    kinds.SPECTRAL_BALL: lambda y, radius: cp.sigma_max(y) <= radius,
}
FUNCTIONS = {
    kinds.ABSOLUTE: lambda y, weight: cp.multiply(weight, cp.abs(y)),
    kinds.POSITIVE_PART: lambda y, weight: cp.multiply(weight, cp.pos(y)),
    kinds.HUBER: lambda y, weight, M: (
        weight * sum(cp.sum(cp.huber(y[M + np.zeros(y.size) == m], m)) for m in {*M.flat})
    ),
    kinds.BARRIER: lambda y, weight: -cp.multiply(weight, cp.log(y)),
    kinds.ENTROPY: lambda y, weight: -weight * cp.entr(y),
    kinds.POISSON: lambda y, weight, counts: weight * cp.kl_div(counts, y),
    kinds.EUCLIDEAN: lambda y, weight: cp.multiply(weight, cp.norm(y, axis=0)),
    kinds.LARGEST_MODULUS: lambda y, weight: weight * cp.max(cp.abs(y)),
    kinds.LARGEST: lambda y, weight: weight * cp.max(y),
    kinds.SUM_LARGEST: lambda y, weight, k: weight * cp.sum_largest(ex.flat(y), float(k)),
    kinds.NUCLEAR: lambda y, weight: weight * cp.normNuc(y),
    kinds.SPECTRAL: lambda y, weight: weight * cp.sigma_max(y),
    kinds.LOG_DET: lambda y, weight: -weight * cp.log_det(y),
}
CLARABELS = Accuracy(violation=1e-7, residual=1e-7)


def difference(ours, theirs):
    """The largest error in an entry, relative to it or to 1. It is infinite for a NaN."""
    ours, theirs = np.broadcast_arrays(dense(ours), dense(theirs))
    with np.errstate(invalid="ignore"):
        errors = np.where(ours == theirs, 0, np.abs(ours - theirs) / np.maximum(1, np.abs(theirs)))
    return np.nan_to_num(errors, nan=np.inf).max(initial=0)


def solve_by_a_peer(problem, **options):
    """Clarabel fails on a few infeasible models, which SCS then takes."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solve("CLARABEL", ignore_dpp=True, **options)
        except cp.SolverError:
            return problem.solve("SCS", eps=1e-8, ignore_dpp=True, **options)


def value_of(expr):
    """As `expr.value`, which some atoms spoil by a sparse value, or one that does not have their shape."""
    values = {}
    for item in bottom_up(expr, lambda item: item.args):
        value = item.numeric([values[id(arg)] for arg in item.args]) if item.args else item.value
        values[id(item)] = np.reshape(dense(value), item.shape)
    return values[id(expr)]


class Translated:
    """The terms that `minimize` would get, restated as a CVXPY problem in one vector of unknowns, z."""

    def __init__(self, problem, gp=False):
        self.problem, self.translation = problem, Translation(problem, gp)
        self.program = program = self.translation.program
        self.values = {p.id: _checks.value_of_parameter(p) for p in self.translation.parameters}
        self.instance = self.translation.instance(self.values, np.float64)
        self.z, self._restated = cp.Variable(program.unknowns.size), {}
        self.blocks = [*program._f, *program._g]
        self.arguments = [self._in_z(block.merged.argument) for block in self.blocks]
        self.h = self._in_z(cp.Constant(0.0) if (cost := program.model.smooth_cost()) is None else cost)
        self.e = [ex.flat(self._in_z(item.expr)) for item in program.model.inequalities]

    def _in_z(self, root):
        for expr in bottom_up(root, ex.operands, self._restated):
            args = [self._restated[id(arg)][1] for arg in ex.operands(expr)]
            if isinstance(expr, cp.Parameter):
                new = cp.Constant(self.instance.host.parameters[expr.id])
            elif not expr.size:
                new = cp.Constant(np.zeros(expr.shape))
            elif isinstance(expr, cp.Variable):
                [rows] = np.nonzero((places := self.program.unknowns.positions(expr).ravel()) >= 0)
                reading = sp.csr_array((np.ones(len(rows)), (rows, places[rows])), shape=(expr.size, self.z.size))
                new = ex.reshaped(reading @ self.z, expr.shape)
            elif type(expr) in HUBERS:
                new = type(expr)(*args[:-1], args[-1].value)
            elif all(arg.is_constant() for arg in args):
                new = (
                    cp.Constant(ex.numeric(expr, [dense(arg.value) for arg in args[: len(expr.args)]]))
                    if args
                    else expr
                )
            elif type(expr) is cp.Sum and type(args[0]) is cp.multiply and not args[0].is_dcp():
                vector, product = args[0].args  # of a quadratic form
                assert product.args[1] is vector
                new = cp.quad_form(vector, product.args[0])
            elif type(expr) in (cp.real, cp.imag):
                new = args[0] * float(type(expr) is cp.real)
            elif type(expr) in (cp.upper_tri, diag_mat):  # whose shapes CVXPY does not keep to
                new = cp.reshape(expr.copy(args), expr.shape, "C")
            else:
                new = expr.copy(args)
            self._restated[id(expr)] = expr, new
        return self._restated[id(root)][1]

    def _stated(self, block, argument):
        kind, coefficients = block.merged.kind, (dense(self.instance.host(node)) for node in block.coefficients)
        return SETS[kind](argument, *coefficients) if kind in SETS else cp.sum(FUNCTIONS[kind](argument, *coefficients))

    def solve(self):
        """The status and the user's objective. The answer must pass the comparison that follows our own solves."""
        box = self.instance.box
        if box.crossed.any():
            return cp.INFEASIBLE, self.translation.objective(np.inf)
        parts = list(map(self._stated, self.blocks, self.arguments))
        constraints = [part for part in parts if isinstance(part, cp.Constraint)] + [e <= 0 for e in self.e]
        for block, y in zip(self.program._f, self.arguments, strict=False):
            if block.merged.kind in (kinds.SEMIDEFINITE, kinds.LOG_DET):  # whose domains hold only symmetric matrices
                index = ex.labels(y.shape)
                below, above = (half[index > index.mT] for half in (index, index.mT))
                constraints += [ex.flat(y)[below] == ex.flat(y)[above]] if below.size else []
        for sign, end in ((1, box.lower), (-1, box.upper)):
            if (finite := np.isfinite(end)).any():
                constraints.append(sign * (self.z[finite] - end[finite]) >= 0)
        cost = self.h + sum(part for part in parts if not isinstance(part, cp.Constraint)) + 0 * cp.sum(self.z)
        restated = cp.Problem(cp.Minimize(cost), constraints)
        solve_by_a_peer(restated, canon_backend="SCIPY")
        self.minimum = restated.solution.opt_val
        if restated.status == cp.OPTIMAL and np.isfinite(restated.value):
            self.minimum = restated.value
        value = self.translation.objective(self.minimum)
        if restated.status == cp.OPTIMAL:
            violation = max([CLARABELS.violation, *(value_of(e).max() for e in self.e)])
            value = self.comparison(CLARABELS._replace(violation=violation)).confirmed(value, {})
        return restated.status, value

    def comparison(self, accuracy=CLARABELS):
        x = self.program.unknowns.split(self.z.value)
        return Comparison(self.problem, self.translation, self.instance.host.parameters, x, accuracy)

    def error_in_numpy(self, rng):
        """Of the compiled expressions, at a random point."""
        self.z.value, host = rng.uniform(-1, 1, self.z.size), self.instance.host
        scope = Scope(host.parameters, host.inputs, self.program.unknowns.split(self.z.value))
        pairs = [(block.argument, argument) for block, argument in zip(self.blocks, self.arguments, strict=True)]
        pairs += [(self.program._h, self.h), (self.program._e, self.e and cp.hstack(self.e))]
        return max((difference(scope(node), value_of(expr)) for node, expr in pairs if node), default=0)

    def error_in_jax(self):
        """Of the arguments of `minimize`, with traced parameters, at the answer of `solve`."""

        def measures(values, x):
            terms = self.translation.instance(values, np.float64).terms
            pairs = [(g, M(x)) for g, M in zip(terms["g"] or (), terms["M"] or (), strict=True)]
            pairs = [*zip(terms["f"].pytree if terms["f"] else (), x, strict=False), *pairs]
            # A short step lands in the block's domain, and for a set it is the projection.
            near = [fn.prox(y, 1e-12) for fn, y in pairs]
            objective = sum(fn._finite_value(y) for (fn, _), y in zip(pairs, near, strict=True))
            excess = [jnp.abs(a - y).max() for a, (_, y) in zip(near, pairs, strict=True)]
            excess += [terms["e"](x).max()] if terms["e"] else []
            return objective + (terms["h"](x) if terms["h"] else 0), excess

        quick = jax.jit(measures, compiler_options={"xla_backend_optimization_level": 0})
        objective, excess = quick(jax.tree.map(dense, self.values), self.program.unknowns.split(self.z.value))
        return max(difference(objective, self.minimum), difference(np.maximum(excess, 0), 0))
