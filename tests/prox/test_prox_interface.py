"""Pytrees, input as people have it, the user's own functions, and the hooks that solvers call."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from prox_cases import CASES, Ridge, custom_ridge
from prox_tools import quick_jit, run

from fbhf_jax import prox

TREE = {"a": np.array([1.0, -2.0]), "b": np.array([[3.0, 0.5], [-0.25, 4.0]])}
VECTOR = np.concatenate([TREE["a"], TREE["b"].ravel()])


def like(*shape, dtype=np.float64):
    return jax.ShapeDtypeStruct(shape, dtype)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def everything(fn, x, step):
    p, u = fn.prox(x, step), fn.conjugate().prox(x, step)
    return p, u, fn(p), fn.conjugate()(u), fn.project_domain(x), fn.conjugate().project_domain(x)


@pytest.mark.parametrize(
    "make",
    [
        lambda _: prox.Box(0, 1),
        lambda _: prox.Simplex(2),
        lambda _: prox.Quadratic(np.eye(6) + 1),
        lambda _: prox.Distance(prox.L2Ball()),
        lambda x: prox.HalfSpace(x, 1),
        lambda x: prox.MoreauEnvelope(0.5 * prox.Huber().shift(x).tilt(2), 0.3),
    ],
)
def test_a_tree_counts_as_one_vector(make):
    on_tree, on_vector = run(lambda *points: [everything(make(x), x, 0.7) for x in points], TREE, VECTOR)
    assert_allclose(flat(on_tree), flat(on_vector), atol=1e-13)


def test_separable_applies_each_member_with_its_own_step():
    members = {"a": prox.L1([0.5, 1]), "b": prox.L2Ball()}
    steps = {"a": np.array([1.0, 0.25]), "b": 2.0}
    whole, a, b = run(
        lambda x: [everything(prox.Separable(members), x, steps)] + [everything(members[k], x[k], steps[k]) for k in x],
        TREE,
    )
    for together, first, second in zip(whole, a, b, strict=True):
        assert_allclose(flat(together), flat([first, second]) if np.ndim(first) else first + second)


def test_steps_are_pooled_for_each_block():
    fn = 2 * prox.Separable({"a": prox.L1(), "b": prox.L2().conjugate()}).shift(1)
    x = {"a": np.ones(2), "b": (np.ones(2), np.ones(3))}
    steps = {"a": np.array([1.0, 2]), "b": (np.array([5.0, 4]), np.array([3.0, 6, 7]))}
    pooled = fn._pool(steps, lambda leaves: min(map(np.min, leaves)))
    assert_array_equal(flat(pooled), [1, 2, 3, 3])
    assert not fn.separable and prox.Separable([prox.L1(), prox.Zero()]).separable
    assert flat(jax.tree.map(np.size, run(lambda x: fn.conjugate().prox(x, pooled), x))).tolist() == [2, 2, 3]


def test_each_leaf_keeps_its_precision():
    x = (np.float32([1, -2]), np.array([3.0]))
    for fn in prox.L2(np.float64(0.5)), 2 * prox.Huber().shift(np.ones(1)), prox.Distance(prox.NonNegative()):
        shapes = jax.eval_shape(lambda x, fn=fn: everything(fn, x, np.float64(1)), x)
        assert all([leaf.dtype for leaf in shapes[k]] == [np.float32, np.float64] for k in (0, 1, 4, 5))


def test_lists_tuples_and_integers_are_arrays():
    expected = [0, 1, 2]
    assert_array_equal(prox.Box((0, 0, 2), np.uint8([1, 1, 3])).prox([-1, 2, 0], 1), expected)
    assert_array_equal(prox.L1([1, 1, 1]).prox(np.uint8([1, 2, 3]), [1, 1, 1]), expected)
    assert prox.L1()(-3) == 3


@pytest.mark.parametrize("c", [2, np.float32(2), np.array(2.0), jnp.array(2)], ids=repr)
def test_any_scalar_multiplies_from_either_side(c):
    assert run(lambda x: [(c * prox.L1())(x), (prox.Hinge() * c)(x)], -1.0) == [2, 4]


def test_a_batch_of_functions_is_one_pytree():
    Q = np.stack([np.eye(2), 3 * np.eye(2)])
    results = run(jax.vmap(lambda fn: fn.prox(jnp.ones(2), 1)), prox.Quadratic(Q, np.zeros((2, 2))))
    assert_allclose(results, [[0.5, 0.5], [0.25, 0.25]])


@pytest.mark.parametrize("name", CASES)
def test_binding_leaves_only_arrays_and_a_fixed_structure(name):
    case = CASES[name]
    variable = like(*case.shape, dtype=np.float32)
    fn = case.make(*case.parameters)
    bound = fn._bind(variable, "f")
    assert all(leaf.dtype == np.float32 and isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(bound))
    assert jax.tree.structure(case.make(*(case.edge or case.parameters))._bind(variable, "f")) == jax.tree.structure(
        bound
    )
    assert jax.tree.structure(bound.conjugate().conjugate()) == jax.tree.structure(bound)


def test_which_functions_are_sets():
    sets = 2 * prox.Box(0, 1).shift(1), prox.Separable([prox.Equal(0), prox.PSDCone()]), (3 * prox.L2()).conjugate()
    others = prox.Box(0, 1).tilt(1), prox.Separable([prox.Equal(0), prox.L1()]), prox.L1().shift(1).conjugate()
    assert all(fn._is_set for fn in sets) and not any(fn._is_set for fn in others)


def test_the_finite_value_forgives_a_point_outside_and_keeps_its_slope():
    fn = prox.NonNegative().tilt([2, 3])
    value, gradient = run(jax.value_and_grad(fn._finite_value), np.array([-1e-3, 1]))
    assert value == 3 and gradient.tolist() == [2, 3]


ILLEGAL = [
    (prox.L1, (np.array([1.0, -1]),), "`weight` must be finite and at least 0"),
    (prox.L2Ball, (np.nan,), "`radius`"),
    (prox.Box, (np.array([0.0, 2]), 1.0), "`lower` is above `upper`"),
    (prox.Box, (np.inf, np.inf), "`lower` must be below"),
    (prox.Equal, (np.inf,), "`b` must be finite"),
    (prox.Quantile, (1.5,), "`level`"),
    (prox.SortedL1, (np.array([1.0, 2]),), "must not increase"),
    (prox.Quadratic, (np.diag([1e3, -1e-3]),), "not convex"),
    (prox.Affine, (np.ones((2, 2)), np.array([1.0, 2])), "no solution"),
    (prox.HalfSpace, (0.0, -1.0), "`a` is 0"),
    (prox.CappedSimplex, (0.4,), "caps sum to less"),
    (prox.SumLargest, (3.0,), "`k` is above"),
    (lambda c: c * prox.L1(), (-1.0,), "must be finite and at least 0"),
    (lambda c: (c * prox.Hinge()).conjugate(), (-1.0,), "`c`"),
    (lambda b: prox.Distance(prox.Box(0, 1).shift(b)), (np.nan,), "`b`"),
    (lambda mu: prox.MoreauEnvelope(prox.L1(), mu), (0.0,), "`smoothing`"),
]


@pytest.mark.parametrize(("make", "parameters", "message"), ILLEGAL)
def test_illegal_values_raise_if_concrete_and_are_flagged_if_traced(make, parameters, message):
    with pytest.raises(ValueError, match=message):
        make(*parameters)._bind(like(2), "f")
    assert not run(lambda *values: make(*values)._bind(like(2), "f")._valid(), *parameters)


def test_concrete_values_are_checked_under_jit():
    weight = jnp.array(-1.0)
    with pytest.raises(ValueError, match="`weight`"):
        jax.eval_shape(lambda x: prox.L1(weight)(x), 1.0)


@pytest.mark.parametrize(
    ("fn", "variable", "message"),
    [
        (prox.Box(np.zeros((3, 1)), 1), like(3), r"`lower` has shape \(3, 1\).*reshape it to \(3,\)"),
        (2 * prox.L1(np.ones(2)).shift(1).conjugate(), like(3), "`weight` has shape"),
        (prox.L1({"a": 1}), {"b": like(3)}, "same containers and keys"),
        (prox.L2(np.ones(3)), like(3), "`weight` must be a scalar"),
        (np.ones(3) * prox.Hinge(), like(3), "`c` must be a scalar"),
        (prox.GroupL2(np.ones(3)), like(2, 3), "the groups"),
        (prox.GroupL2(axis=2), like(2, 3), "`axis` is 2"),
        (prox.PSDCone(), like(2, 3), "square matrix"),
        (prox.Nuclear(), like(3), "one matrix"),
        (prox.Quadratic(np.ones((2, 3))), like(3), "`Q` has shape"),
        (prox.Affine(np.ones((2, 3)), np.ones((2, 1))), like(3), "`b` has shape"),
        (prox.Affine(np.ones((1, 2)), 1), like(3), "3 columns"),
        (prox.SortedL1([2, 1]), like(3), "length 3"),
        (prox.Simplex(), like(0), "empty"),
        (prox.Separable([prox.L1(), prox.L1()]), like(2), "same containers and keys"),
        (prox.Separable({"w": prox.L1([1, 2])}), {"w": like(3)}, r"\['w'\].*`weight`"),
        (prox.Custom(lambda x, t: x[1:]), like(3), "`prox` must return the shape"),
        (prox.Custom(lambda x, t: x, lambda x: x), like(3), "`value` must return a scalar"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_misfit_names_the_argument(fn, variable, message):
    with pytest.raises(ValueError, match=r"g\[1\].*" + message):
        fn._bind(variable, "g[1]")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: prox.L1(1j), TypeError, "`weight` is complex"),
        (lambda: prox.L1().prox(1j, 1j), TypeError, "`step` is complex"),
        (lambda: prox.Equal(1j)(1.0), TypeError, "`b` is complex.*make the variable complex"),
        (lambda: prox.Affine([[1j]], 0)([1.0]), TypeError, "`A` is complex.*make the variable complex"),
        (lambda: prox.Quadratic(np.eye(2))((1.0, 1j)), TypeError, "both real and complex"),
        (lambda: prox.Box(None, 1), TypeError, "`lower` of Box is None"),
        (lambda: prox.Box(np.zeros(2), np.ones(3)), ValueError, "`lower` has shape"),
        (lambda: prox.GroupL2(axis=(0, 1)), TypeError, "one integer"),
        (lambda: prox.L2().prox([1, 2], [1, 1]), ValueError, "not separable"),
        (lambda: prox.L2().prox(TREE, {"a": 1, "b": 2}), ValueError, "not separable"),
        (lambda: prox.L1().prox([1, 2], np.ones((2, 1))), ValueError, "`step` has shape"),
        (lambda: prox.L1().prox([1, 2], -1), ValueError, "`step` must be above 0"),
        (lambda: prox.L1() * prox.L1(), TypeError, "unsupported operand"),
        (lambda: prox.Separable({"a": abs}), TypeError, "prox.Custom"),
        (lambda: prox.Distance(prox.L1()), TypeError, "must be a set"),
        (lambda: prox.Custom(1.0), TypeError, "must be a function"),
        (lambda: prox.Custom(lambda x, t: x).shift(1)(1.0), TypeError, "`value=`"),
        (lambda: Ridge(1.0).conjugate()(1.0), TypeError, "unknown"),
        (lambda: prox.Custom(lambda x, t: np.sin(x))._bind(like(2), "f"), TypeError, "`f.prox`.*NumPy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_custom_closures_become_leaves():
    first, second = (
        custom_ridge(np.full(1, weight).reshape(()) * jnp.ones(()))._bind(like(2), "f") for weight in (1, 3)
    )
    assert jax.tree.structure(first) == jax.tree.structure(second)
    apply = quick_jit(lambda fn: fn.prox(jnp.ones(2), 1))
    assert_allclose([apply(first), apply(second), apply(custom_ridge(4))], np.outer([0.5, 0.25, 0.2], [1, 1]))


def test_custom_with_a_domain_and_no_value():
    def positive(x):
        return jax.tree.map(jax.nn.relu, x)

    fn = prox.Custom(lambda x, t: positive(x), project_domain=positive)._bind(jax.eval_shape(lambda: TREE), "f")
    value, p, u = run(lambda fn, x: (fn._finite_value(x), fn.project_domain(x), fn.conjugate().prox(x, 3)), fn, TREE)
    assert np.isnan(value) and not fn._has_value
    assert_allclose([flat(p), flat(u)], [np.maximum(VECTOR, 0), np.minimum(VECTOR, 0)])


def test_a_subclass_keeps_its_own_conjugate_and_static_fields():
    class Power(Ridge):
        label: str = dataclasses.field(default="ridge", metadata={"static": True})
        separable = True

        def conjugate(self):
            return Power(1 / self.weight)

    fn = (2 * Power(4.0).shift(1))._bind(like(2), "f")
    value, u = run(lambda fn, x: (fn.conjugate()(x), fn.conjugate().prox(x, np.array([1.0, 8]))), fn, np.full(2, 10.0))
    assert_allclose([value, *u], [2 * (100 / 16 + 10), 8, 1])
