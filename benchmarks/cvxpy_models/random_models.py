"""Random DCP problems, judged by CVXPY and Clarabel.

Each nests random atoms over variables and parameters with random attributes, and over slices of a PSD matrix. Some are
built in a loop, or are infeasible.
An answer is right if it is feasible, has Clarabel's value, and has dual values that prove that value a lower bound.

The case `translation` compiles no solver. Clarabel solves the translated model, which must have the same value, and
the compiled expressions must have CVXPY's values at a random point. For one seed in five, JAX evaluates the terms too.
"""

import warnings

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp

import fbhf_jax.cvxpy  # noqa: F401
from benchmarks import report
from benchmarks.cvxpy_models.translated import Translated, difference, solve_by_a_peer

ACCURACY = 1e-4
CASES = ("translation", "solve")

# Convex and at least 0, for an affine vector
PENALTIES = [
    cp.abs,
    cp.square,
    cp.pos,
    cp.neg,
    cp.logistic,
    cp.norm1,
    cp.norm2,
    cp.norm_inf,
    cp.sum_squares,
    cp.tv,
    cp.ptp,
    lambda z: cp.huber(z, 0.4),
    lambda z: cp.exp(z / 2),
    lambda z: cp.power(z, 4),
    lambda z: cp.power(cp.abs(z), 1.5, approx=False),
    lambda z: cp.pnorm(z, 3),
    lambda z: cp.norm(cp.vstack([z, z[::-1] + 1]), axis=0),
    lambda z: cp.quad_form(z, np.eye(z.size) + 0.5),
    lambda z: cp.quad_over_lin(z[1:], z[0] + 6),
    lambda z: cp.inv_pos(z + 6),
    lambda z: cp.kl_div(z + 6, 5.0),
    lambda z: cp.kl_div(5.0, z + 6),
    lambda z: cp.normNuc(cp.vstack([z, z[::-1] + 1])),
    lambda z: cp.sigma_max(cp.vstack([z, z[::-1] + 1])),
    lambda z: cp.matrix_frac(z[:2], cp.diag(z[-2:] + 6) + 0.5),
]
# Convex, of any sign
COSTS = [
    cp.max,
    cp.log_sum_exp,
    lambda z: -cp.min(z),
    lambda z: cp.sum_largest(z, min(2, z.size - 1)),
    lambda z: cp.maximum(z, 0.3 * z[::-1]),
    lambda z: -cp.minimum(z, 0.2),
    lambda z: -cp.log(z + 6),
    lambda z: -cp.entr(z + 6) / 6,
    lambda z: cp.rel_entr(z + 6, 2.0) / 6,
    lambda z: -cp.sqrt(z + 6),
    lambda z: -cp.geo_mean(z + 6),
    lambda z: cp.lambda_max(cp.diag(z) + 0.5),
    lambda z: -cp.log_det(cp.diag(z + 6) + 0.5),
    lambda z: cp.lambda_sum_largest(cp.diag(z) + 0.5, 2),
    lambda z: cp.dotsort(z, [1.0, -0.5]),
    lambda z: cp.cummax(z),
]
# Convex and rising, for an argument that is at least 0
OUTER = [cp.square, cp.logistic, cp.max, cp.log_sum_exp, lambda z: cp.pos(z - 0.5), lambda z: cp.huber(z, 0.7)]


class Draw:
    """Variables, which hold a feasible point while the problem is drawn, and random expressions of them."""

    def __init__(self, rng):
        self.rng = rng
        attributes = [{}, {}, {"nonneg": True}, {"bounds": [-0.2, 0.7]}]
        self.vectors = [cp.Variable(rng.integers(3, 6), **self.pick(attributes)) for _ in range(2)]
        self.matrix = cp.Variable((3, 3), **self.pick([{}, {}, {"symmetric": True}, {"PSD": True}, {"nonneg": True}]))
        for vector in self.vectors:
            vector.value = rng.uniform(0.1, 0.5, vector.size)
        self.matrix.value = 0.3 * np.eye(3) + 0.1
        root = rng.normal(size=(4, 4))
        self.definite = cp.Variable((4, 4), PSD=True, value=root @ root.T / 16 + 0.1 * np.eye(4))

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def data(self, value, **attributes):
        return cp.Parameter(np.shape(value), value=value, **attributes) if self.rng.random() < 0.3 else value

    def block(self, matrix):
        """A 2 × 2 slice of a 4 × 4 matrix, which CVXPY calls PSD if the matrix is, although few are."""
        slices = [slice(2), slice(2, 4), slice(1, 3), slice(None, None, 2), slice(3, 1, -1), [3, 0]]
        return matrix[self.pick(slices)][:, self.pick(slices)]

    def derived(self):
        """A vector of three entries that is computed from parameters."""
        rng = self.rng
        roots, p = rng.normal(size=(3, 4, 4)) / 3, cp.Parameter(3, value=rng.normal(size=3) / 2)
        stack = cp.Parameter((3, 4, 4), symmetric=True, value=roots @ roots.mT)
        S = cp.Parameter((4, 4), PSD=True, value=roots[0] @ roots[0].T)
        P = cp.Parameter((3, 3), value=sp.csr_array(np.tril(rng.normal(size=(3, 3)))))
        return self.pick(
            [
                lambda: cp.lambda_max(stack) / 2,
                lambda: p * cp.lambda_sum_largest(S, self.pick([2, 1.5])),
                lambda: cp.hstack([cp.diag(self.block(S)), cp.abs(cp.trace(self.block(S)))]),
                lambda: cp.sum_largest(stack, 3, axis=(1, 2)) / 3,
                lambda: (2 * P.T - P) @ cp.cummax(p) / 3 + P[1] / 3,
                lambda: cp.multiply(p, cp.log1p(cp.abs(p))),
            ]
        )()

    def affine(self):
        rng, x, X = self.rng, self.pick(self.vectors), self.matrix
        A, Y = rng.normal(size=(3, x.size)) / 2, self.definite
        b = self.derived() if rng.random() < 0.2 else self.data(rng.normal(size=3) / 2)
        return self.pick(
            [
                lambda: x,
                lambda: x[:3] - b,
                lambda: self.data(A) @ x - b,
                lambda: sp.csr_array(A * (A > -0.2)) @ x + X[0],
                lambda: cp.diff(x),
                lambda: cp.cumsum(x) / 2,
                lambda: cp.convolve(rng.normal(size=2), x),
                lambda: X @ b + cp.diag(X),
                lambda: cp.sum(cp.multiply(self.data(rng.normal(size=(3, 3))), X), axis=rng.integers(2)),
                lambda: cp.hstack([x[[2, 0]], cp.trace(X), 0.3]),
                lambda: cp.vec(cp.kron(rng.normal(size=(1, 2)), X[:2, 1:2]), order="F"),
                lambda: cp.Parameter(A.shape[::-1], value=sp.csr_array(A.T * (A.T > -0.2))).T @ x - b,
                lambda: cp.vec(cp.diag(self.block(Y)), order="F"),  # CVXPY's solvers stack a bare diagonal wrongly
                lambda: cp.hstack([cp.trace(self.block(Y)), cp.trace(self.block(Y + Y.T))]),
                lambda: cp.vec(self.block(Y), order=self.pick("CF")) + Y[rng.integers(4)],
            ]
        )()

    def convex(self):
        rng = self.rng
        if rng.random() < 0.2:
            return self.pick(OUTER)(self.pick(PENALTIES)(self.affine()) + self.pick([0, 1]) * cp.abs(self.affine()[0]))
        return self.pick(PENALTIES + COSTS)(self.affine())

    def weighted(self, expr):
        rng = self.rng
        if expr.ndim == 1 and rng.random() < 0.5:
            return self.data(rng.random(expr.size), nonneg=True) @ expr
        return self.data(rng.random(), nonneg=True) * cp.sum(expr)

    def constraint(self):
        rng, z = self.rng, self.affine()
        slack, expr, level = rng.uniform(0.02, 0.3), self.convex(), self.affine()[0]
        S = self.matrix + self.matrix.T
        return self.pick(
            [
                lambda: z == self.data(z.value),
                lambda: z[:2] <= self.data(z.value[:2] + slack),
                lambda: z >= z.value.min() - slack,
                lambda: expr <= expr.value + slack,
                lambda: expr <= self.data(expr.value + slack),
                lambda: expr - level <= expr.value - level.value + slack,
                lambda: cp.SOC(level + (np.linalg.norm(z.value) - level.value + slack), z),
                lambda: S >> self.data(0.4) * np.eye(3),
                lambda: (Z := self.block(self.definite)) + (slack + np.abs(Z.value).sum()) * np.eye(2) >> 0,
            ]
        )()


def is_looped(seed):
    """Whether the model has 40 more parts, which take over a minute to compile."""
    return seed % 4 == 3


def draw(seed):
    rng = np.random.default_rng(seed)
    parts = Draw(rng)
    variables = [*parts.vectors, parts.matrix, parts.definite]
    cost = sum(cp.sum_squares(variable - rng.normal(size=variable.shape)) for variable in variables) / 4
    cost += sum(parts.weighted(parts.convex()) for _ in range(rng.integers(1, 4)))
    constraints = [parts.constraint() for _ in range(rng.integers(1, 5))]
    for _ in range(20 * is_looped(seed)):
        z = parts.affine()
        cost += parts.weighted(parts.pick(PENALTIES[:9])(z)) / 10
        constraints.append((expr := parts.pick([cp.sum, cp.norm2, cp.sum_squares])(z)) <= expr.value + 0.5)
    if seed % 10 == 9:
        z = parts.affine()
        constraints += [parts.pick([cp.norm1, cp.norm2, cp.sum_squares])(z) <= 0.5, z[0] >= 1]
    return cp.Problem(cp.Minimize(cost) if seed % 2 else cp.Maximize(-cost), constraints)


def dual_bound(problem):
    """The minimum of the Lagrangian with the constraints' present dual values, for the problem as a minimisation."""
    cost = problem.objective.expr if isinstance(problem.objective, cp.Minimize) else -problem.objective.expr
    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.constraints.Cone):
            assert np.max(constraint.dual_residual) < ACCURACY
            for arg, part in zip(constraint.args, dual if isinstance(dual, list) else [dual], strict=True):
                cost -= cp.vdot(np.reshape(part, arg.shape), arg)
        else:
            signed = isinstance(constraint, cp.constraints.Inequality)
            assert np.shape(dual) == constraint.shape and not (signed and np.min(dual) < -ACCURACY)
            cost += cp.sum(cp.multiply(np.maximum(dual, 0) if signed else dual, constraint.expr))
    return cp.Problem(cp.Minimize(cost)).solve("CLARABEL", ignore_dpp=True)


def judge(problem):
    """Our status, and the largest relative error in the value, the constraints and the dual bound."""
    with warnings.catch_warnings(action="ignore"):
        optimum, expected = solve_by_a_peer(problem), problem.status
        value = problem.solve(method="fbhf", max_iterations=20_000)
        if problem.status != cp.OPTIMAL or expected in cp.settings.INF_OR_UNB:
            return problem.status, 0.0 if expected.startswith(problem.status) else np.inf
        domains = [constraint for variable in problem.variables() for constraint in variable.domain]
        violation = max(np.max(constraint.violation()) for constraint in problem.constraints + domains)
        sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        errors = value - optimum, problem.solution.opt_val - optimum, sense * dual_bound(problem) - optimum
    return problem.status, np.max([violation, *np.abs(errors) / max(1, abs(optimum))])


def judge_translation(problem, in_jax):
    """The status of the translated model, and the largest relative error in its value and its expressions."""
    with warnings.catch_warnings(action="ignore"):
        solve_by_a_peer(problem)
        optimum, expected, made = problem.solution.opt_val, problem.status, Translated(problem)
        status, value = made.solve()
    if status in cp.settings.INACCURATE or expected in cp.settings.INACCURATE:
        return f"{status} against {expected}", difference(value, optimum)
    errors = [difference(value, optimum), made.error_in_jax() if in_jax and status == cp.OPTIMAL else 0]
    # A formula has no excuse for more than rounding.
    return status, max(*errors, 1e6 * made.error_in_numpy(np.random.default_rng(0)))


def has_reference(problem):
    """CVXPY cannot prepare every model for its own solvers: a `cumsum` inside `lambda_sum_largest` stops it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.get_problem_data("CLARABEL", ignore_dpp=True)
    except NotImplementedError:
        return False
    return True


def check(seed, translation):
    problem = draw(seed)
    if not has_reference(problem):
        return {"verdict": "without a reference"}
    try:
        status, error = judge_translation(problem, seed % 5 == 0) if translation else judge(problem)
    except cp.SolverError as refusal:
        status, error = str(refusal), np.inf
    # An answer that disagrees with the user's problem is never returned, but its translation is wrong.
    claimed = status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) or "differs from yours" in status
    verdict = "right" if error < ACCURACY else "WRONG" if claimed else "unsolved"
    return {"verdict": verdict, "status": status, "error": error}


def run(flags, out):
    for case in flags.cases:
        out.part(f"Random models: {case}")
        verdicts = []
        for seed in range(flags.seed, flags.seed + (flags.count or (1 if flags.quick else 60))):
            out.row(row := {"seed": str(seed)} | check(seed, case == "translation"))
            verdicts.append(row["verdict"])
            if case == "translation" and seed % 20 == 19:  # for the programs of that check. A solve's go by themselves.
                jax.clear_caches()
        out.note(f"Verdicts: {report.tally(verdicts)}.")
        if "WRONG" in verdicts:
            out.fail()
