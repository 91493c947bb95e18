"""What a CVXPY problem is translated to. Nothing here compiles a solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_jax import linear
from fbhf_jax.cvxpy import _compiler, _numeric
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._translation import Translation

rng = np.random.default_rng(0)
A, B, w = rng.normal(size=(3, 4)), rng.normal(size=(4, 4)), rng.random(3)
x, X, T = cp.Variable(4), cp.Variable((3, 4)), cp.Variable((2, 3, 4))
S, D = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True)
P, p = cp.Parameter((3, 4), value=rng.normal(size=(3, 4))), cp.Parameter(3, pos=True, value=rng.random(3))
gamma = cp.Parameter(nonneg=True, value=0.7)


class Translated:
    """A problem's terms, and a random point that its variables hold too."""

    def __init__(self, cost=0, constraints=(), centre=0.0):
        problem = cp.Problem(cp.Minimize(cost), list(constraints))
        translation = Translation(problem, gp=False)
        self.program = translation.program
        self.instance = translation.instance({q.id: np.asarray(q.value) for q in translation.parameters}, np.float64)
        self.terms, unknowns = self.instance.terms, self.program.unknowns
        self.x = unknowns.split(centre + np.random.default_rng(1).uniform(-1, 1, unknowns.size))
        for variable in problem.variables():
            variable.save_value(translation.value(variable, self.x))

    def kinds(self):
        return [[block.merged.kind for block in blocks] for blocks in (self.program._f, self.program._g)]

    def objective(self, x):
        f, g, M, h = (self.terms[name] for name in ("f", "g", "M", "h"))
        return sum(fn(m(x)) for fn, m in zip(g or (), M or (), strict=True)) + (f(x) if f else 0) + (h(x) if h else 0)

    def operations(self):
        functions = [self.terms["h"], self.terms["e"], *(self.terms["M"] or ())]
        return sum(len(jax.make_jaxpr(function)(self.x).eqns) for function in functions if function)


AFFINE = [
    2 - A @ x / 3 + p,
    P @ x - P @ B @ (x + 1),
    gamma * gamma * cp.multiply(p, X @ B[0]),
    w @ X + p @ X @ B + x @ B[1],
    sp.csr_array(A) @ x + X @ sp.csr_array(B) @ B[0],
    sp.csr_array(A.T) @ X + cp.multiply(sp.csr_array(B), B @ cp.diag(x)),
    X[::2, 1:] + X[[2, 0], :3] + X.T[np.array([True, False, True, True])][:, :2].T + X[1, 2],
    cp.diff(X, axis=1) + cp.cumsum(X - 1, axis=0)[:, 1:] + S + D,
    cp.convolve(w, x + 1) + cp.convolve(p, x),
    cp.kron(A[:2, :2], X + 1) + cp.kron(X, P[:2, :2]),
    cp.bmat([[X, A], [P, cp.reshape(X + 1, (3, 4), order="F") + cp.reshape(X.T, (3, 4), order="C")]]),
    cp.concatenate([T[0], X + x, A], axis=1),
    cp.sum(T, axis=(0, 2)) + cp.sum(X + 1, axis=1) + cp.trace(S) + cp.diag(S) + cp.vec(cp.upper_tri(S + 1), "F"),
    cp.transpose(T @ B, (2, 0, 1)) - cp.mean(T),
    cp.hstack([x[0], gamma, 1, x / gamma, cp.norm2(p) * x[1], cp.diag(X[:, :3], 1), 0 * x[2]]),
    cp.Constant(A) + P,
]


@pytest.fixture(params=["atom by atom", "tabulated"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(_compiler.Compiler, "_is_small", lambda self, expr: request.param == "atom by atom")


@pytest.mark.usefixtures("either_way")
def test_affine_expressions_split_into_a_linear_map_and_an_offset():
    made = Translated(constraints=[expr == 0 for expr in AFFINE])
    [g], [M] = made.terms["g"], made.terms["M"]
    expected = np.concatenate([np.ravel(expr.value) for expr in AFFINE])
    images = jax.jit(jax.vmap(M))([np.stack([part, 0 * part]) for part in made.x])
    assert not images[1].any()
    np.testing.assert_allclose(images[0] - g.b, expected, atol=1e-12)


@pytest.mark.usefixtures("either_way")
def test_smooth_atoms_become_e_without_new_variables():
    smooth = [
        cp.sum_squares(A @ x - p) / gamma + cp.quad_over_lin(X, gamma) + cp.quad_over_lin(x, 3),
        cp.sum_squares(X, axis=1) + cp.power(P @ x, 4) + cp.square(x[0]),
        cp.quad_form(x, B @ B.T) - cp.quad_form(x - 1, -sp.eye_array(4)),
        cp.exp(cp.square(x) - 1) + cp.logistic(X) + cp.huber(X, gamma) + cp.huber(x, 0.2),
        *(cp.log_sum_exp(X + k, axis=0) + cp.log_sum_exp(cp.exp(P @ (x + k))) for k in range(2)),
    ]
    made = Translated(constraints=[expr <= 1 for expr in smooth])
    assert made.kinds() == [[], []] and made.program.unknowns.size == x.size + X.size
    expected = np.concatenate([np.ravel(expr.value) - 1 for expr in smooth])
    np.testing.assert_allclose(jax.jit(made.terms["e"])(made.x), expected, rtol=1e-12)


z = A @ x / 4 + 9
COSTS = {
    kinds.ABSOLUTE: gamma * cp.norm1(z) + w @ cp.abs(z - 9) + p @ cp.norm1(X, axis=1) + cp.tv(x),
    kinds.POSITIVE_PART: p @ cp.maximum(z, 18 - z) - 2 * cp.sum(cp.minimum(0.2, X + 0)) + cp.sum(cp.pos(x - 1)) / 3,
    kinds.EUCLIDEAN: cp.norm2(z) + cp.norm(X, axis=0) @ np.arange(4),
    kinds.HUBER: gamma * (cp.sum(cp.huber(z - 9, 0.1)) + cp.sum(cp.huber(2 * X, gamma))),
    kinds.BARRIER: -p @ cp.log(z) - cp.sum(cp.log1p(z)),
    kinds.ENTROPY: cp.sum(cp.kl_div(z, p) + cp.rel_entr(z, w) - cp.entr(z)),
    kinds.POISSON: 3 * cp.sum(cp.kl_div(p, z) + cp.rel_entr(w, z)),
    kinds.LARGEST: cp.max(z) - gamma * cp.min(X + 1),
    kinds.LARGEST_MODULUS: 2 * cp.norm_inf(X - A),
    kinds.SUM_LARGEST: gamma * cp.sum_largest(X - A, 2.5),
    kinds.NUCLEAR: cp.normNuc(X - P) / 2,
    kinds.SPECTRAL: gamma * cp.sigma_max(X - A),
    kinds.LOG_DET: -2 * cp.log_det(X[:, :3] + 5 * np.eye(3)),
}


@pytest.mark.parametrize("kind", COSTS, ids=lambda kind: type(COSTS[kind]).__name__)
def test_an_atom_with_a_block_becomes_that_block(kind):
    made = Translated(COSTS[kind])
    assert set(sum(made.kinds(), [])) == {kind}
    assert jax.jit(made.objective)(made.x) == pytest.approx(COSTS[kind].value, rel=1e-12)


def test_a_linear_cost_becomes_one_vector():
    cost = p @ (P @ B @ x) + cp.sum(cp.multiply(A, X.T.T) @ B) - w @ cp.sum(X + x[0], axis=1) / gamma + cp.sum(p)
    cost += (A @ x)[1] + w[:2] @ X[::-2, 1]
    made = Translated(cost + cp.vec(X, order="F") @ np.arange(12))
    program = jax.make_jaxpr(made.terms["h"])(made.x)
    assert "dot_general" not in {equation.primitive.name for equation in program.eqns}
    expected = cost.value + X.value.ravel("F") @ np.arange(12)
    assert jax.jit(made.objective)(made.x) == pytest.approx(expected, rel=1e-12)


def test_bounds_and_blocks_of_bare_variables_go_to_f():
    y, Y = cp.Variable(3, bounds=[-1, p]), cp.Variable((2, 2), PSD=True)
    cost = cp.norm1(x) + cp.norm1(y) - cp.sum(cp.entr(X)) + cp.trace(Y)
    made = Translated(cost, [y[:2] >= [-2, -0.5], -y[2] >= -0.01, X >= 0])
    assert made.kinds() == [[kinds.ENTROPY, kinds.ABSOLUTE, kinds.SEMIDEFINITE], [kinds.ABSOLUTE]]
    box = made.terms["f"].pytree[-1]
    assert box.lower.tolist() == [-1, -0.5, -1] and box.upper.tolist() == [*p.value[:2], min(0.01, p.value[2])]


def test_a_bound_on_a_norm_needs_no_new_variable():
    made = Translated(constraints=[x[0] + cp.norm2(A @ x) - 1 <= x[1], cp.norm1(x - 1) <= gamma, cp.abs(A @ x) <= x[2]])
    assert made.kinds() == [[], [kinds.SECOND_ORDER, kinds.L1_BALL, kinds.NONNEGATIVE]]
    assert made.program.unknowns.size == x.size
    cone = made.terms["M"][0](made.x) - made.terms["g"][0].b
    np.testing.assert_allclose(cone.ravel(), [x.value[1] - x.value[0] + 1, *A @ x.value])


def test_a_semidefinite_constraint_sees_only_the_symmetric_part():
    made = Translated(constraints=[S >> np.tri(3, k=-1) - np.tri(3, k=-1).T])
    [g] = made.terms["g"]
    assert g(-np.eye(3)) == 0 and g(np.eye(3)) == np.inf


def test_power_cones_merge_and_each_gets_its_own_dual_values_back():
    cones = [cp.PowCone3D(X[0], X[1], X[2] + 1, np.arange(1, 5) / 5), cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3)]
    made = Translated(constraints=cones)
    [g], [M] = made.terms["g"], made.terms["M"]
    assert g.fn.alpha.tolist() == [0.2, 0.4, 0.6, 0.8, 0.3]
    duals = made.program.duals(made.instance, made.x, [g.b - M(made.x)], None, optimal=True)
    for cone in cones:
        cone.save_dual_value(duals[cone.id])
        np.testing.assert_allclose(cone.dual_value, [arg.value for arg in cone.args])


def test_an_atom_with_a_kink_or_a_domain_never_enters_h_or_e():
    rough = [cp.square(cp.pos(x)), cp.power(x, 3), cp.inv_pos(x), -cp.sqrt(x), cp.quad_over_lin(x, x[0]), -cp.log(x)]
    made = Translated(sum(map(cp.sum, rough)), [cp.exp(cp.sum(expr)) <= 5 for expr in rough])
    for function in (made.terms["h"], made.terms["e"]):
        text = str(jax.make_jaxpr(function)(made.x))
        assert not any(
            f" {name} " in text or f" {name}[" in text for name in ("max", "abs", "log", "sqrt", "div", "pow")
        )


def test_dense_data_stay_dense_and_sparse_data_sparse():
    y, dense = cp.Variable(300), rng.normal(size=(40, 300))
    made = Translated(cp.sum_squares(dense @ y), [sp.eye_array(300, k=1) @ y == 0, cp.diff(y, 2) >= 0])
    assert [item.shape for item in made.instance.inputs if isinstance(item, linear.Operator)] == [(300, 300)]
    assert [item.shape for item in made.instance.inputs if isinstance(item, jax.Array) and item.ndim > 1] == [(40, 300)]
    rows = Translated(constraints=[row @ y <= 1 for row in dense])
    assert (40, 300) in [item.shape for item in rows.instance.inputs if isinstance(item, jax.Array)]


def planner(steps):
    states, inputs = cp.Variable((4, steps + 1)), cp.Variable((3, steps))
    targets, cost, limits = cp.Parameter((4, steps), value=np.ones((4, steps))), 0, []
    for t in range(steps):
        cost += cp.quad_form(states[:, t] - targets[:, t], sp.eye_array(4)) + 0.9**t * cp.norm2(inputs[:, t]) * gamma
        limits += [states[:, t + 1] == B @ states[:, t] + P.T @ inputs[:, t], cp.abs(inputs[:, t]) <= p]
        limits += [cp.sum_squares(states[:, t]) <= 9, cp.norm2(states[0, : t % 12 + 1]) <= inputs[0, t]]
    return cost, limits


def test_the_program_does_not_grow_with_the_loop_that_built_the_model():
    short = Translated(*planner(12))
    cost, limits = planner(24)
    long = Translated(cost, limits)
    assert long.operations() <= short.operations() and len(long.terms["g"]) <= 6
    value, e = jax.jit(lambda x: (long.terms["h"](x), long.terms["e"](x)))(long.x)
    assert value == pytest.approx(sum(term.value for term in cost.args if isinstance(term, cp.QuadForm)))
    np.testing.assert_allclose(e, [limit.expr.value for limit in limits[2::4]])


def test_atoms_of_parameters_have_the_same_values_in_jax():
    C, c = cp.Constant(A), cp.Constant(w)
    G = cp.Constant(B @ B.T)
    atoms = [
        kind(c) for kind in (cp.abs, cp.log, cp.log1p, cp.entr, cp.xexp, cp.sqrt, cp.inv_pos, cp.geo_mean, cp.prod)
    ]
    atoms += [kind(C, axis=0) for kind in (cp.max, cp.min, cp.norm1, cp.norm_inf, cp.norm2, cp.sum_squares)]
    atoms += [kind(c, w[::-1]) for kind in (cp.kl_div, cp.rel_entr, cp.maximum, cp.minimum)]
    atoms += [kind(G) for kind in (cp.normNuc, cp.sigma_max, cp.lambda_max, cp.log_det)]
    atoms += [cp.sum_largest(C, 2.5), cp.sum_largest(C, 2, axis=0), cp.pnorm(c, 3), cp.MatrixFrac(cp.Constant(B[0]), G)]
    values = jax.jit(lambda: [_numeric.evaluate(a, *(jnp.asarray(arg.value) for arg in a.args)) for a in atoms])()
    for atom, value in zip(atoms, values, strict=True):
        np.testing.assert_allclose(value, atom.value, rtol=1e-10, err_msg=type(atom).__name__)
