import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MATRIX_FREE, contract
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 100))
b = A @ (3.0 * (np.arange(100) < 8)) + rng.standard_normal(60)


def lasso(weight, **options):
    terms = {"h": lambda x: jnp.sum((A @ x - b) ** 2) / 2, "e": lambda x: jnp.sum(x**2) - 50}
    return fbhf.minimize(np.zeros(100), f=prox.L1(weight), **terms, method=MATRIX_FREE, **options)


@pytest.mark.long
def test_a_path_inside_scan_agrees_with_cold_starts_and_is_shorter():
    def path(first, weights):
        return jax.lax.scan(lambda last, weight: (lasso(weight, warm_start=last),) * 2, first, weights)[1]

    weights = np.geomspace(30, 3, 30)
    cold = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(lasso, weights))
    warm = jax.jit(path)(lasso(weights[0]), weights)
    assert np.all(warm.success) and warm.iterations[0] == 1
    assert_allclose(warm.x, cold.x, atol=1e-4)
    assert warm.iterations.sum() < cold.iterations.sum()


def test_a_solve_resumes_and_a_failure_is_not_inherited():
    cold = lasso(3.0)
    assert_allclose(lasso(3.0, warm_start=cold).x, cold.x, rtol=1e-13)
    with pytest.warns(fbhf.ConvergenceWarning):
        unfinished = lasso(3.0, max_iterations=int(cold.iterations) - 20)
    assert lasso(3.0, warm_start=unfinished).iterations < cold.iterations
    failed = jax.tree.map(lambda leaf: leaf * jnp.nan if leaf.dtype == float else leaf * 0 + 5, cold)
    assert lasso(3.0, warm_start=failed).iterations == cold.iterations


def test_a_warm_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"`warm_start`.*`warm_start.x`"):
        fbhf.minimize(np.zeros(100), f=prox.L1(), warm_start=lasso(3.0))


@pytest.mark.long
def test_a_metric_learnt_with_a_separable_term_suits_one_that_is_not():
    """The minimiser of a diagonal quadratic plus ‖x‖ is q·c / (q + 1/r), where its norm r solves a scalar equation."""
    q, c = np.logspace(-2, 2, 6), np.arange(1.0, 7.0)

    def solve(f, **options):
        return fbhf.minimize(np.zeros(6), f=f, h=lambda x: q @ (x - c) ** 2 / 2, method=MATRIX_FREE, **options)

    solution = solve(prox.L2(), warm_start=solve(prox.L1()), tol=1e-9)
    radius = scipy.optimize.brentq(lambda r: np.linalg.norm(q * c / (q + 1 / r)) - r, 1, 100)
    assert_allclose(solution.x, q * c / (q + 1 / radius), rtol=1e-5)


TARGET = {"plan": np.array([[1.0, -2.0], [3.0, 0.5]]), "wave": np.array([1 + 2j, -3j])}


@jax.jit
def mixed(target, earlier=None, limit=10_000):
    """A tree with a complex leaf, a list of terms of which one is complex, and a smooth constraint."""
    return fbhf.minimize(
        jax.tree.map(jnp.zeros_like, target),
        h=lambda x: sum(jnp.sum(((d := x[key] - target[key]) * d.conj()).real) for key in x) / 2,
        g=[prox.L1(0.5), prox.Box(upper=1.0)],
        M=[lambda x: x["wave"], lambda x: x["plan"][1]],
        e=lambda x: x["plan"][0, 0] - 0.5,
        method=MATRIX_FREE,
        tol=1e-9,
        max_iterations=limit,
        warm_start=earlier,
    )


def types_of(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


@pytest.mark.long
def test_each_replaced_part_reaches_the_next_solve():
    here = mixed(TARGET)
    moved = {"plan": 2 * TARGET["plan"], "wave": 1j * TARGET["wave"]}
    # The answer for the moved target, in closed form.
    unit = moved["wave"] / abs(moved["wave"])
    parts = {"x": {"plan": [[0.5, -4], [1, 1]], "wave": moved["wave"] - unit / 2}, "u": (unit / 2, [5, 0]), "v": 1.5}
    copy = here.replace(**parts)
    assert types_of(copy) == types_of(here) and here.success
    assert copy.status == fbhf.Status.ITERATION_LIMIT and repr(copy).startswith("ITERATION_LIMIT")
    assert copy.residual == copy.primal_residual == copy.dual_residual == copy.gap == copy.violation == np.inf
    assert_allclose(copy.u[1], [5, 0])
    there = mixed(moved, copy, 1)
    assert there.success
    assert_allclose(there.x["wave"], parts["x"]["wave"])
    for name in parts:
        others = here.replace(**{key: part for key, part in parts.items() if key != name})
        assert not mixed(moved, others, 1).success and mixed(moved, others.replace(**{name: parts[name]}), 1).success
    assert mixed(TARGET, here.replace(), 1).success


@pytest.mark.long
def test_a_batch_is_replaced_as_its_members_are_and_failures_keep_their_status():
    codes = np.arange(len(fbhf.Status), dtype=np.int32)
    many = jax.tree.map(lambda leaf: np.stack([leaf] * codes.size), mixed(TARGET))._replace(status=codes)
    x, u = jax.tree.map(lambda leaf: leaf * rng.normal(size=leaf.shape), (many.x, many.u))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        whole = many.replace(x=x, u=u)
    members = jax.vmap(lambda one, x, u: one.replace(x=x, u=u))(many, x, u)
    jax.tree.map(np.testing.assert_array_equal, whole, members)
    assert whole.status.tolist() == [1, 1, 1, 1, 4, 5, 6, 7, 8, 9, 1]
    with pytest.raises(ValueError, match=r"`v` has shape \(\).*\(11,\)"):
        many.replace(v=1.0)


def test_a_shifted_plan_is_the_carry_of_a_scan_that_is_differentiated():
    def tick(carry, _):
        c, earlier = carry
        solution = contract(c, warm_start=earlier)
        return (jnp.roll(c, -1), solution.replace(x=jnp.roll(solution.x, -1))), solution

    def last_plan(c):
        solutions = jax.lax.scan(tick, (c, first), length=3)[1]
        return solutions.x[-1, 0], solutions.iterations

    first = contract(c := np.arange(1, 5, dtype=np.float32))
    slope, iterations = jax.jit(jax.grad(last_plan, has_aux=True))(c)
    assert iterations.max() <= 10 < first.iterations
    assert_allclose(slope, [0, 0, 1, 0], atol=1e-4)
    assert types_of(first.replace(x=np.ones(4))) == types_of(first)
    with pytest.raises(ValueError, match=r"`u` is None.*no `g`. Leave it out"):
        first.replace(u=c)


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ({"x": np.zeros(6)}, ValueError, r"`x` must have the structure.*'plan': \(2, 2\)"),
        ({"x": {**TARGET, "plan": np.zeros(4)}}, ValueError, r"`x\['plan'\]` has shape \(4,\).*\(2, 2\)"),
        ({"u": [np.zeros(2)]}, ValueError, "`u` must have the structure.*every part"),
        ({"u": [np.zeros(2), 1j * np.ones(2)]}, TypeError, r"`u\[1\]` is complex"),
        ({"v": "none"}, TypeError, "`v` must hold numbers"),
    ],
)
def test_a_part_that_does_not_fit_is_named(parts, error, message):
    with pytest.raises(error, match=message):
        mixed(TARGET).replace(**parts)
