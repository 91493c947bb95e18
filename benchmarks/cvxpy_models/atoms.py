"""Every atom that CVXPY exports, in each of its forms, as we translate it and as CVXPY evaluates it.

An atom of parameters is evaluated by NumPy and by JAX. One of variables is minimised by Clarabel in our translation,
with the variables held at a random point, in the objective, in a constraint and inside another atom. No solver of
ours is compiled.
"""

import contextlib
import functools
import warnings
from unittest import mock

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp

from benchmarks.cvxpy_models.translated import Translated, difference
from fbhf_jax.cvxpy._compiler import Compiler
from fbhf_jax.cvxpy._expressions import Analysis
from fbhf_jax.cvxpy._nodes import Scope
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._unknowns import Unknowns

EXACT, SOLVED = 1e-10, 1e-5  # the errors allowed in a formula, and in Clarabel's answer
_TOGETHER = 8  # forms in one check
PLACES = ("objective", "constraint", "inside an atom")


class Leaves:
    """Makes variables or parameters with random values: of any sign, positive, or positive definite."""

    def __init__(self, kind, rng):
        self.kind, self.rng = kind, rng

    def __call__(self, *shape):
        return self.kind(shape, value=self.rng.uniform(-1.5, 1.5, shape))

    def positive(self, *shape):
        return self.kind(shape, value=self.rng.uniform(0.2, 0.9, shape), pos=True)

    def definite(self, *stack, n=3):
        root = self.rng.normal(size=(*stack, n, n))
        return self.kind((*stack, n, n), value=root @ root.mT / n + np.eye(n) / 2, symmetric=True)

    def data(self, *shape):
        return self.rng.normal(size=shape)


SHAPES = [(2, 3), (), (1,), (3,), (2, 3, 2)]
AXES = [((2, 3, 4), (0, 2)), ((2, 3), 0), ((4,), None), ((), None), ((3,), 0), ((1, 3), 0), ((2, 3), None)]
AXES += [((2, 3), axis) for axis in (1, -1, -2, (0, 1))] + [
    ((2, 3, 4), axis) for axis in (None, 1, -1, (2, 0), (-1, 1), (1,))
]
KEYS = [np.s_[1], np.s_[::-1, 1:], np.s_[-1, ::2], np.s_[[1, 0, 1]], np.s_[[0, 1], [2, 2]], np.s_[:, [2, 0]]]
KEYS += [np.s_[None, 0], np.eye(2, 3, dtype=bool), np.s_[:, np.array([True, False, True])], np.s_[1, -1]]


def each(names, make, **settings):
    return {name: make(getattr(cp, name), **settings) for name in names.split()}


def forms(function, *choices):
    """One form for each choice of further arguments."""
    return [lambda a, choice=choice: function(a, *choice) for choice in choices]


def entrywise(atom, positive=False):
    return forms(lambda a, *shape: atom((a.positive if positive else a)(*shape)), *SHAPES)


def binary(atom, positive=False):
    def form(a, left, right, constant):
        args = [(a.positive if positive else a)(*shape) for shape in (left, right)]
        return atom(*(arg.value if k == constant else arg for k, arg in enumerate(args)))

    shapes = [((2, 3), (2, 3)), ((), (3,)), ((3,), ()), ((2, 1), (1, 3)), ((2, 2, 3), (3,)), ((), ())]
    return forms(form, *((*pair, constant) for pair in shapes for constant in (None, 0, 1)))


def reduction(atom, positive=False, keepdims=(True, False)):
    def form(a, shape, axis, keep):
        return atom((a.positive if positive else a)(*shape), axis=axis, **({"keepdims": True} if keep else {}))

    return forms(form, *((*pair, keep) for pair in AXES for keep in keepdims))


def running(atom, positive=False):
    return reduction(atom, positive, [False]) + [lambda a: atom((a.positive if positive else a)(66, 1), axis=0)]


def whole(atom, positive=False):
    return forms(lambda a, *shape: atom((a.positive if positive else a)(*shape)), (4,), *SHAPES)


def spectral(atom):
    stacked = forms(lambda a, *stack: atom(a.definite(*stack)), (), (2,), (2, 1))
    return [*stacked, lambda a: atom(a.definite(n=1)), lambda a: atom(a.definite(n=4)[1:, 1:])]


def product(atom, *shapes):
    def form(a, left, right, constant, convert):
        args = [a(*left), a(*right)]
        return atom(*(convert(arg.value) if k == constant else arg for k, arg in enumerate(args)))

    sides = [(1, np.asarray), (0, np.asarray), (None, None), (0, sp.csr_array), (1, sp.csr_array)]
    return forms(form, *((*pair, *side) for pair in shapes for side in sides))


def stacking(atom):
    shapes = [(2, 3), (3,), (), (2, 3, 2)]
    return forms(lambda a, *shape: atom([a(*shape), a.data(*shape), a(*shape)]), *shapes)


def with_options(make, atom, *options, **settings):
    return [form for given in options for form in make(functools.partial(atom, **given), **settings)]


def powers(atom):
    made = with_options(entrywise, atom, *({"p": p} for p in (2, 4, 1, 0)))
    return made + with_options(entrywise, atom, *({"p": p} for p in (3, 6, 1.5, 0.25, -1, -0.5)), positive=True)


def norms(atom):
    made = with_options(reduction, atom, {"p": 2}, {"p": 3}, {"p": 1.5})
    return made + with_options(reduction, atom, {"p": 0.5}, {"p": -1}, positive=True)


def means(atom):
    weighted = [lambda a: atom(a.positive(3), [1, 0, 3]), lambda a: atom(a.positive(2, 2), [1, 0, 3, 4])]
    weighted += [lambda a: atom(a.positive(2, 3, 2), [1, 0, 3, 4], axis=(0, 2)), lambda a: atom(a.positive(2), [0, 1])]
    return weighted + reduction(atom, positive=True)


def fractions(atom):
    return forms(lambda a, *shape: atom(a(*shape), a.definite()), (3,), (3, 2), (3, 1)) + [
        lambda a: atom(a(3), a.definite().value),
        lambda a: atom(a.data(3), a.definite()),
    ]


def quadratic_forms(atom):
    def form(a, shape, convert):
        return atom(a(*shape), cp.Constant(convert(a.definite().value)))

    return forms(form, ((3,), np.asarray), ((3, 1), np.negative), ((3,), sp.csr_array))


def perspective(a):
    return cp.perspective(cp.sum_squares(a(2) - 1) + cp.norm1(a(2)), a.kind(nonneg=True, value=0.7))


def support(a):
    x = cp.Variable(3)
    return cp.suppfunc(x, [cp.norm2(x) <= 2, x[0] <= 0.1])(a(3))


def support_of_other_cones(a):
    X = cp.Variable((2, 2))
    return cp.suppfunc(X, [X >> 0, X == X.T, cp.trace(X) <= 1, cp.exp(X[0, 1]) <= 1.1])(a(2, 2))


MATRICES = [((2, 3), (3, 2)), ((3,), (3, 2)), ((2, 3), (3,)), ((3,), (3,)), ((2, 2, 3), (3, 2)), ((2, 3), (2, 3, 2))]
MATRICES += [((2, 2, 3), (3,)), ((3,), (2, 3, 2)), ((2, 1, 3), (2, 3, 2)), ((1, 1), (1, 3))]
KS = [{"k": 2}, {"k": 1.5}, {"k": 3}, {"k": 0.5}]
ORDERS = [{"order": "F"}, {"order": "C"}]
FORMS = {
    # Affine atoms, with the operators first
    "AddExpression": binary(lambda x, y: x - y) + [lambda a: a(2, 3) + sp.eye_array(2, 3)],
    "multiply": binary(cp.multiply) + binary(lambda x, y: x / y) + product(cp.multiply, ((2, 3), (2, 3)), ((2, 3), ())),
    "matmul": product(cp.matmul, *MATRICES),
    "MulExpression": product(cp.MulExpression, *MATRICES[:4]),
    "reshape": with_options(
        lambda f: forms(lambda a, *s: f(a(2, 3, 2), s), (3, 4), (-1, 2), (12,)), cp.reshape, *ORDERS
    )
    + forms(lambda a, key: a(2, 3)[key], *zip(KEYS, strict=True))
    + forms(lambda a, key: a(2, 3, 2)[key], *zip([*KEYS[:6], np.s_[..., 1], np.s_[[1, 0], :, [0, 1]]], strict=True)),
    **{name: product(getattr(cp, name), ((3,), (3,)), ((2, 3), (2, 3))) for name in ("vdot", "scalar_product")},
    "outer": product(cp.outer, ((2,), (3,))),
    "kron": product(cp.kron, ((2, 3), (3, 2)), ((1, 1), (2, 2))),
    **{name: product(getattr(cp, name), ((2,), (4,)), ((4,), (2,)), ((2, 1), (3, 1))) for name in ("conv", "convolve")},
    "einsum": product(functools.partial(cp.einsum, "ijk,kj->ki"), ((2, 3, 4), (4, 3)))
    + [lambda a: cp.einsum("ii->i", a(3, 3))],
    "bmat": [lambda a: cp.bmat([[a(2, 2), a.data(2, 1)], [a(1, 2), a(1, 1)]])],
    **each("hstack vstack deep_flatten", stacking),
    "concatenate": with_options(stacking, cp.concatenate, *({"axis": axis} for axis in (0, 1, -1, None))),
    "stack": with_options(stacking, cp.stack, *({"axis": axis} for axis in (0, 1, -1))),
    "broadcast_to": forms(lambda a, *shape: cp.broadcast_to(a(*shape), (2, 2, 3)), (2, 1), (3,), (), (2, 1, 3)),
    "promote": forms(lambda a, *shape: cp.promote(a(*shape), (2, 3)), (), (1,), (1, 1)),
    **each("conj real imag transpose", entrywise),
    "permute_dims": forms(lambda a, *axes: cp.permute_dims(a(2, 3, 4), axes), (2, 0, 1), (-1, 1, 0), (0, 1, 2)),
    "swapaxes": forms(lambda a, *axes: cp.swapaxes(a(2, 3, 4), *axes), (0, 2), (-1, 1)),
    "moveaxis": forms(lambda a, *axes: cp.moveaxis(a(2, 3, 4), *axes), ([0], [2]), ([2, 0], [0, 1])),
    "squeeze": forms(lambda a, axis: cp.squeeze(a(1, 3, 1), axis), (None,), (0,), (-1,), ((0, 2),)),
    "vec": with_options(entrywise, cp.vec, *ORDERS),
    "diag": forms(lambda a, k, *shape: cp.diag(a(*shape), k), (1, 3), (0, 3, 1), (-1, 3, 3), (0, 3, 3), (0, 1, 1)),
    "diff": with_options(functools.partial(reduction, keepdims=[False]), cp.diff, {"k": 1}, {"k": 2}),
    **each("trace Trace psd_wrap symmetric_wrap hermitian_wrap", spectral),
    "skew_symmetric_wrap": [lambda a: cp.skew_symmetric_wrap((X := a(3, 3)) - X.T)],
    "upper_tri": forms(lambda a, *shape: cp.upper_tri(a(*shape)), (3, 3), (2, 3, 3), (2, 2)),
    "vec_to_upper_tri": forms(lambda a, strict: cp.vec_to_upper_tri(a(6), strict), (False,), (True,)),
    "partial_trace": forms(lambda a, axis: cp.partial_trace(a(6, 6), (2, 3), axis), (0,), (1,)),
    "partial_transpose": forms(lambda a, axis: cp.partial_transpose(a(6, 6), (2, 3), axis), (0,), (1,)),
    "cumsum": running(cp.cumsum),
    # Entrywise atoms
    **each("abs exp logistic pos neg square ceil floor sign", entrywise),
    **each("entr inv_pos log log1p sqrt xexp one_minus_pos", entrywise, positive=True),
    **each("log_normcdf loggamma", entrywise, positive=True),
    "huber": with_options(entrywise, cp.huber, {"M": 0.4}, {"M": cp.Parameter(nonneg=True, value=0.6)}, {"M": 0}),
    "scalene": with_options(entrywise, cp.scalene, {"alpha": 2, "beta": 3}),
    **each("power Power PowerApprox", powers),
    **each("kl_div rel_entr", binary, positive=True),
    "maximum": binary(cp.maximum) + [lambda a: cp.maximum(a(3), 0.1, a(2, 3))],
    "minimum": binary(cp.minimum) + [lambda a: cp.minimum(a(3), 0.1, a(2, 3))],
    "diff_pos": [lambda a: cp.diff_pos(a.positive(3) + 1, a.positive(3))],
    # Reductions
    **each("sum Sum mean max min ptp std var prod Prod", reduction),
    **each("log_sum_exp norm1 norm_inf sum_squares", reduction),
    "norm2": reduction(cp.norm2, keepdims=[False]),
    "norm": with_options(reduction, cp.norm, *({"p": p} for p in (2, 1, "inf", "fro", "nuc", 3))),
    **each("pnorm Pnorm PnormApprox", norms),
    **each("geo_mean GeoMean GeoMeanApprox", means),
    **{name: with_options(reduction, getattr(cp, name), *KS) for name in ("sum_largest", "sum_smallest")},
    "quad_over_lin": with_options(reduction, cp.quad_over_lin, {"y": 2.0})
    + forms(lambda a, shape, axis: cp.quad_over_lin(a(*shape), a.positive(), axis=axis), *AXES),
    "cummax": running(cp.cummax),
    "cumprod": running(cp.cumprod, positive=True),
    **each("harmonic_mean inv_prod", whole, positive=True),
    "cvar": with_options(whole, cp.cvar, {"beta": 0.6}, {"beta": 0.5}),
    "dotsort": with_options(whole, cp.dotsort, {"W": np.array([2.0, -1, 2])}, {"W": 3.0})
    + [lambda a: cp.dotsort(a(2, 3), cp.Parameter((2, 2), value=a.data(2, 2)))],
    "mixed_norm": with_options(whole, cp.mixed_norm, {"p": 2, "q": 1}, {"p": 1, "q": "inf"}),
    "tv": [*whole(cp.tv), lambda a: cp.tv(a(3, 3), a(3, 3))],
    "length": [lambda a: cp.length(a(3))],
    "dist_ratio": [lambda a: cp.dist_ratio(a(3), a.data(3), a.data(3))],
    # Functions of matrices
    **each("normNuc sigma_max", whole),
    **each("lambda_max lambda_min log_det tr_inv condition_number", spectral),
    **{name: with_options(spectral, getattr(cp, name), *KS) for name in ("lambda_sum_largest", "lambda_sum_smallest")},
    **each("matrix_frac MatrixFrac", fractions),
    **each("quad_form QuadForm", quadratic_forms),
    "von_neumann_entr": forms(lambda a, *rule: cp.von_neumann_entr(a.definite(), rule), (), (3, 3)),
    "quantum_rel_entr": [lambda a: cp.quantum_rel_entr(a.definite(n=2), a.definite(n=2))],
    "quantum_cond_entr": [lambda a: cp.quantum_cond_entr(a.definite(n=2), (1, 2))],
    "gen_lambda_max": [lambda a: cp.gen_lambda_max(a.definite(), a.definite())],
    "pf_eigenvalue": [lambda a: cp.pf_eigenvalue(a.positive(2, 2))],
    "eye_minus_inv": [lambda a: cp.eye_minus_inv(a.positive(2, 2) / 2)],
    "resolvent": [lambda a: cp.resolvent(a.positive(2, 2), 3.0)],
    "gmatmul": [
        lambda a: cp.gmatmul(a.data(2, 3), a.positive(3, 2)),
        lambda a: cp.gmatmul(cp.Parameter((2, 3), value=a.data(2, 3)), a.positive(3)),
    ],
    "perspective": [perspective],
    "suppfunc": [support, support_of_other_cones],
}
if hasattr(cp, "HuberAtom"):  # from CVXPY 1.10
    FORMS |= {
        "block": [lambda a: cp.block([[a(2, 2), a.data(2, 1)], [a(2), a()]])],
        "HuberAtom": entrywise(cp.HuberAtom),
        "HuberPerspectiveAtom": forms(
            lambda a, shape, M: cp.huber(a(*shape), M, t=a.positive()),
            *((shape, M) for shape in SHAPES for M in (0.4, cp.Parameter(nonneg=True, value=0.6))),
        ),
    }
    FORMS["cvar"] += with_options(reduction, cp.cvar, {"beta": 0.6})


def exported():
    """The names of CVXPY's atoms, and of its functions that build expressions from them."""
    names = {name for name, item in vars(cp).items() if callable(item) and item.__module__.startswith("cvxpy.atoms")}
    return names | {"suppfunc"}


def examples(name, kind, rng, count=None):
    """The first few forms of an atom that CVXPY accepts and can evaluate, each with its value."""
    found = []
    for form in FORMS[name]:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            expr = form(Leaves(kind, rng))
            value = np.reshape(dense(expr.value), expr.shape).astype(float)
            found += [(expr, value)] * bool(np.isfinite(value).all())
        if len(found) == count:
            break
    return found


def compiling(tabulated):
    """Make the compiler tabulate every expression, or none."""
    return mock.patch.object(Compiler, "_is_small", lambda self, expr: not tabulated)


def of_parameters(exprs, tabulated):
    """A function from the values of the parameters to those of the expressions, and the present values."""
    compiler = Compiler(Analysis(), Unknowns([], []))
    with compiling(tabulated):
        nodes = list(map(compiler, exprs))
    values = {key: np.asarray(parameter.value) for key, parameter in compiler.parameters.items()}
    return lambda values: list(map(Scope(values), nodes)), values


def has_a_formula_in_jax(expr):
    try:
        jax.eval_shape(*of_parameters([expr], False))
    except cp.SolverError as error:
        assert "Make that expression a Parameter of its own" in str(error)
        return False
    return True


def held(cases, rng, place):
    """A problem in which the variables have to keep their values, and its optimum: a weighted sum of the atoms."""
    cost, optimum, constraints = 0, 0, []
    for expr, value in cases:
        sign, level = 1 if expr.is_convex() else -1, cp.Variable(expr.shape)
        weights = sign * rng.uniform(0.5, 1.5, expr.shape)
        constraints += [variable == variable.value for variable in expr.variables()]
        if place == "inside an atom":
            expr = (cp.maximum if sign > 0 else cp.minimum)(expr, value - sign)
        elif place == "constraint":
            constraints.append(expr <= level if sign > 0 else expr >= level)
            expr = level
        cost += cp.sum(cp.multiply(weights, expr))
        optimum += np.vdot(weights, value)
    return cp.Problem(cp.Minimize(cost), constraints), optimum


def errors_of_variables(cases, rng, place, tabulated, in_jax):
    """The errors in units of what is allowed."""
    problem, optimum = held(cases, rng, place)
    with compiling(tabulated), warnings.catch_warnings(action="ignore"):
        made = Translated(problem)
    errors = [difference(made.solve()[1], optimum) / SOLVED, made.error_in_jax() / SOLVED if in_jax else 0]
    return [*errors, made.error_in_numpy(rng) / EXACT]


def errors_of_parameters(cases, tabulated, in_jax):
    function, values = of_parameters([expr for expr, _ in cases], tabulated)
    results = (jax.jit(function) if in_jax else function)(values)
    return [difference(ours, value) / EXACT for ours, (_, value) in zip(results, cases, strict=True)]


def checks(name, rng):
    """Each check of an atom, as a label and a function that returns errors. Two atoms of one form make a group."""
    for kind in (cp.Parameter, cp.Variable):
        pairs = list(zip(examples(name, kind, rng), examples(name, kind, rng), strict=True))
        for first in range(0, len(pairs), _TOGETHER):
            cases, label = sum(pairs[first : first + _TOGETHER], ()), f"{kind.__name__}s, from form {first}"
            if kind is cp.Parameter and name != "suppfunc":
                for tabulated, in_jax in np.ndindex(2, 1 + all(has_a_formula_in_jax(expr) for expr, _ in cases[::2])):
                    check = functools.partial(errors_of_parameters, [joined(cases)], tabulated, in_jax)
                    yield f"{label}, {tabulated=}, {in_jax=}", check
            elif kind is cp.Variable and (cases := [case for case in cases if case[0].is_dcp()]):
                for place, tabulated in zip(PLACES, rng.permutation([False, True, False]), strict=True):
                    in_jax = place == "objective"  # elsewhere the same few cones take most of the time to compile
                    check = functools.partial(errors_of_variables, cases, rng, place, tabulated, in_jax)
                    yield f"{label}, {place}, {tabulated=}", check


def joined(cases):
    return cp.hstack([cp.vec(expr, "C") for expr, _ in cases]), np.concatenate([value.ravel() for _, value in cases])


CASES = list(FORMS)


def run(flags, out):
    out.part("Atoms")
    passes = []
    for name in flags.cases:
        before = len(passes)
        for label, check in checks(name, np.random.default_rng(flags.seed)):
            try:
                fault = f"{error:.1e} times the error allowed" if (error := max(check())) > 1 else None
            except Exception as exception:
                fault = repr(exception)[:200]
            passes.append(not fault)
            if fault:
                out.fail()
                out.note(f"\n- {name} FAILED: {label}: {fault}")
        out.row({"atom": name, "checks": len(passes[before:]), "passed": sum(passes[before:])})
        jax.clear_caches()
    out.row({"atom": "all", "checks": len(passes), "passed": sum(passes)})
