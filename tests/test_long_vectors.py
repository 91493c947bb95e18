"""Long vectors are kept in parts, and their steps come in runs. Neither may change an answer."""

from collections import OrderedDict
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import MATRIX_FREE, status
from numpy.testing import assert_allclose
from scipy import ndimage

import fbhf_jax as fbhf
from benchmarks.families import deblurring
from fbhf_jax import Status, linear, prox
from fbhf_jax._driver import stretches
from fbhf_jax._linalg import parts
from fbhf_jax._linalg.vectors import InParts, Layout, noise_like, ratio, tally
from fbhf_jax._newton import phase
from fbhf_jax._problem.inclusion import Role
from fbhf_jax._splitting.constants import estimate_slope
from fbhf_jax._xla.planes import by_planes

N = 12_000  # points in the plane, each with a constraint of its own


def in_discs(c, radius=1.0, **options):
    def e(x):
        return x[0] ** 2 + x[1] ** 2 - radius * abs(radius)

    return fbhf.minimize(jnp.zeros_like(c), h=lambda x: jnp.sum((x - c) ** 2) / 2, e=e, **options)


def points(seed):
    return np.random.default_rng(seed).uniform(-2, 2, (2, N))


@pytest.mark.parametrize("seed", range(4))
def test_parts_compute_what_a_flat_vector_does(seed):
    operations = [
        lambda a, b, mask: a * b - 2 / (1 + abs(a)),
        lambda a, b, mask: mask * a + ~mask * b,
        lambda a, b, mask: parts.where(mask & (a > b), 1, -b),
        lambda a, b, mask: parts.where(mask, 0, ratio(a, 1 + b**2)),
        lambda a, b, mask: parts.clip(np.float64(3) * a, -abs(b), 1),
        lambda a, b, mask: parts.log(parts.hypot(a, 1)) + parts.maximum(a, b),
        lambda a, b, mask: parts.zeros_like(a) * b + noise_like(parts.spread(a, a)),
        lambda a, b, mask: a * tally([a * b, mask * b, b <= 0], [abs(b)])[seed],
    ]

    def compute(kind):
        rng = np.random.default_rng(seed)
        tree = [rng.standard_normal(shape) for shape in [(2, 3), (0,), (), (2, 3), (4,)]]
        layout = kind.of(tree, float)
        values = [layout.flatten(tree), layout.flatten([*tree[:3], 0.0, 0.0])]
        for _ in range(30):
            a, b = (values[k] for k in rng.integers(len(values), size=2))
            values.append(parts.clip(operations[rng.integers(len(operations))](a, b, layout.between(0, 7)), -3, 3))
        return [Layout.of(tree, float).convert(value, layout) for value in values]

    assert_allclose(*jax.jit(lambda: (compute(InParts), compute(Layout)))(), atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_planes_compute_what_a_whole_array_does(seed):
    """Some of these operations have a rule, and the others must find their operands whole."""
    operations = [
        lambda a, b: jnp.where(a > b, a * b, jnp.tanh(b) - 2),
        lambda a, b: a / (1 + jnp.sum(b**2, -1, keepdims=True)),
        lambda a, b: a - jnp.max(b, (1, 2))[:, None, None] * jnp.arange(3),
        lambda a, b: a * jnp.max(b, 0) - jnp.sum(b) / b.size,
        lambda a, b: jnp.concatenate([a[..., 1:2], b[..., :0], b[..., ::2]], -1),
        lambda a, b: jnp.concatenate([a[3:], b[:3]]),
        lambda a, b: jnp.stack([a[..., 2], b[..., 0], jnp.roll(a[..., 1], 1)], -1),
        lambda a, b: jnp.stack([a, b], -1)[..., 1] + jnp.broadcast_to(a, (2, *a.shape))[1],
        lambda a, b: jnp.pad(a[:, 1::2, 1:], [(0, 0), (0, 70), (1, 0)]) + b[:1],
        lambda a, b: jnp.cumsum(a, -1) - jnp.flip(b, -1) @ jnp.ones((3, 3)),
        lambda a, b: prox.GroupL2(0.5).prox(a, 1.0) + jax.nn.relu(b),
    ]

    def compute(x):
        rng, values = np.random.default_rng(seed), [jnp.stack(list(x), -1), jnp.moveaxis(x, 0, -1) / 2]
        for k in rng.permutation(len(operations)):
            values.append(operations[k](*(values[i] for i in rng.integers(len(values), size=2))))
            values.append(values[0] * jnp.tanh(values[-1]))
        return values

    x = np.random.default_rng(seed).standard_normal((3, 64, 140))
    assert_allclose(*jax.jit(lambda x: (by_planes(compute, x), compute(x)))(x), atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_power_method_approaches_the_norm_of_a_scaled_coupling_from_below(seed):
    rng = np.random.default_rng(seed)
    M, s = np.diff(np.eye(200), axis=0), rng.uniform(0.8, 1.2, 399)
    J = np.block([[np.zeros((200, 200)), M.T], [-M, np.zeros((199, 199))]])

    def slope(J, count):
        problem = SimpleNamespace(differentiable=True, B=lambda z, roles: J @ z)
        return estimate_slope(problem, Role.B2, jnp.zeros(399), s, count)[0]

    exact = np.linalg.norm(s[:, None] * J * s, 2)
    assert 0.8 * exact < slope(J, 8) < slope(J, 500) <= exact * (1 + 1e-12)
    assert_allclose(slope(J, 500), exact, rtol=1e-2)
    assert slope(J, 0) == slope(0 * J, 8) == slope(np.nan * J, 8) == 0


STEP = np.tile(np.repeat([0.0, 1.0], 8), (1400, 1))


def denoise_step(weight, **options):
    """Each row is the same problem. Its flat halves of length 8 move towards each other by weight / 8."""
    terms = {"g": prox.GroupL2(weight), "M": linear.Gradient(), "h": lambda x: jnp.sum((x - STEP) ** 2) / 2}
    return fbhf.minimize(STEP, **terms, method=MATRIX_FREE, **options)


def test_an_image_with_a_step_loses_the_height_that_total_variation_predicts():
    solution = denoise_step(2.0, tol=1e-4)
    assert solution.success and solution.u.shape == (*STEP.shape, 2)
    assert_allclose(solution.x, 0.25 + STEP / 2, atol=2e-3)
    assert_allclose(solution.u[:, 7, 1], 2, atol=1e-3)


@pytest.mark.long
def test_a_rough_image_has_a_rough_derivative():
    slope = jax.grad(lambda weight: denoise_step(weight, tol=1e-3).x[:, :8].mean())(2.0)
    assert_allclose(slope, 1 / 8, rtol=1e-2)


@pytest.mark.long
def test_a_deferred_plan_is_finished_and_changes_no_decision(monkeypatch):
    def solve():
        terms = {"g": prox.NonNegative(), "M": jnp.diff, "h": lambda x: jnp.sum((x - falling) ** 2) / 2}
        return fbhf.minimize(np.zeros(2 * N), **terms)

    falling, made, make = np.linspace(1, 0, 2 * N), [], stretches.proposer_for
    monkeypatch.setattr(stretches, "proposer_for", lambda *given: made.append(make(*given)) or made[-1])
    monkeypatch.setattr(stretches, "_SOON", 0)
    deferred, planned = solve(), solve()
    assert [type(plan).__name__ for plan in made] == ["Deferred", "PathFollowing", "PathFollowing"]
    assert deferred.success and deferred.factorizations > 0 and deferred.iterations == planned.iterations
    assert_allclose(deferred.x, 0.5, atol=1e-4)


@pytest.mark.long
def test_a_plan_whose_pattern_takes_long_to_find_waits(monkeypatch):
    terms = {"g": prox.NonNegative(), "M": jnp.diff, "h": lambda x: jnp.sum((x - np.linspace(1, 0, x.size)) ** 2) / 2}
    made, make = [], stretches.proposer_for
    monkeypatch.setattr(stretches, "proposer_for", lambda *given: made.append(make(*given)) or made[-1])
    for name, value in {"_WORK_IN_ADVANCE": 1000, "_PATTERN": 1, "_PLANNING": 1e9, "_plans": OrderedDict()}.items():
        monkeypatch.setattr(phase, name, value)
    solution = fbhf.minimize(np.zeros(2 * N), **terms)
    assert [type(plan).__name__ for plan in made] == ["Deferred", "PathFollowing"]
    assert solution.success and solution.factorizations > 0
    assert_allclose(solution.x, 0.5, atol=1e-4)


@pytest.mark.parametrize(("dtype", "range_"), [("float32", 37), ("float64", 300)])
def test_compressed_magnitudes_are_never_larger_and_keep_their_range(dtype, range_):
    powers = np.random.default_rng(0).uniform(-range_, range_, 999)
    sizes = np.r_[0, np.inf, np.nan, -np.nan, 10**powers].astype(dtype)
    [kept] = parts.expanded(parts.compressed(InParts.of(sizes, dtype).flatten(sizes)), dtype).parts
    assert not np.any(kept > sizes)
    assert_allclose(kept, sizes, rtol=1 / 32)


def test_a_zero_factor_still_finds_what_is_not_finite():
    tree = [jnp.ones(2), jnp.array([jnp.inf])]
    assert np.isnan(tally([0 * InParts.of(tree, float).flatten(tree)])[0])


def test_a_maximum_of_long_parts_finds_what_is_not_a_number():
    tree = [jnp.ones(2**16).at[777].set(jnp.nan), jnp.ones((3, 2**14))]
    assert np.isnan(jax.jit(lambda tree: tally(maxima=[InParts.of(tree, float).flatten(tree)]))(tree)[0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_totals_of_parts_that_outgrow_the_cache(dtype):
    rng = np.random.default_rng(0)
    tree = [rng.random(shape, dtype) for shape in [(1001, 777), (1001, 777), (800_001,), (5,)]]

    @jax.jit
    def totals(tree):
        z = InParts.of(tree, dtype).flatten(tree)
        return tally([z, z**2], [z, 1 - z])

    flat = np.concatenate([part.ravel() for part in tree], dtype=float)
    assert_allclose(totals(tree), [flat.sum(), flat @ flat, flat.max(), 1 - flat.min()], rtol=1e-5)
    tree[2][-1] = np.nan
    assert np.isnan(totals(tree)).all()


@pytest.mark.sample
def test_a_row_of_rounding_errors_does_not_slow_its_group():
    """The last differences are x − x, of which a fused product and sum leaves a trace."""

    def M(x):
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])], -1)

    rng = np.random.default_rng(0)
    noisy = (ndimage.gaussian_filter(rng.standard_normal((128, 128)), 6) > 0) + 0.1 * rng.standard_normal((128, 128))
    terms = {"g": prox.GroupL2(0.1), "h": lambda x: jnp.sum((x - noisy) ** 2) / 2, "method": MATRIX_FREE}
    ours, built_in = (fbhf.minimize(0 * noisy, M=form, tol=1e-4, **terms) for form in (M, linear.Gradient()))
    assert ours.success and ours.iterations <= 2 * built_in.iterations
    assert_allclose(ours.x, built_in.x, atol=2e-3)


def test_runs_reach_the_projection_and_a_warm_start_stays_there():
    c = points(0)
    solution = in_discs(c, method=MATRIX_FREE)
    assert solution.success
    assert_allclose(solution.x, c / np.maximum(1, np.hypot(*c)), atol=1e-5)
    assert_allclose(solution.v, np.maximum(np.hypot(*c) - 1, 0) / 2, atol=1e-5)
    # A run calls B1 once in each step, and once more at its end.
    assert 1.05 * solution.iterations < solution.evaluations.B1 < 2 * solution.iterations
    assert in_discs(c, method=MATRIX_FREE, warm_start=solution).iterations == 1
    with pytest.warns(fbhf.ConvergenceWarning):
        assert in_discs(c, method=MATRIX_FREE, max_iterations=27).iterations == 27


@pytest.mark.long
def test_a_batch_of_long_problems_has_true_statuses_and_derivatives():
    def value(radius):
        solution = in_discs(c, radius, method=MATRIX_FREE, max_iterations=3000)
        return solution.objective, solution.status

    c = points(1)
    slopes, statuses = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(jnp.array([0.5, 1.5, -1.0]))
    assert list(statuses) == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    assert_allclose(slopes[:2], [-np.maximum(np.hypot(*c) - radius, 0).sum() for radius in (0.5, 1.5)], rtol=1e-5)


@pytest.mark.parametrize("arrays", [1, 6], ids=["in parts", "flat"])
def test_a_run_that_leaves_the_domain_is_dropped(arrays):
    """With h = x ln x + cx the answer is exp(−1 − c), and the curvature there ranges over three orders."""
    c = np.random.default_rng(2).uniform(-3, 4, 3 * N)

    def h(pieces):
        x = jnp.concatenate(pieces)
        return jnp.sum(x * jnp.log(x) + c * x)

    solution = fbhf.minimize(np.split(np.ones(3 * N), arrays), f=prox.NonNegative(), h=h, method=MATRIX_FREE)
    assert solution.success
    assert_allclose(np.concatenate(solution.x), np.exp(-1 - c), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_momentum_needs_about_the_root_of_the_condition_number_in_steps():
    """Equal strings under a load sag to a parabola. The condition number is 15,000."""
    n, load = 190, 1e-4

    def h(x):
        return jnp.sum(jnp.diff(jnp.pad(x, [(0, 0), (1, 1)])) ** 2) / 2 + load * jnp.sum(x)

    solution = fbhf.minimize(np.zeros((n, n)), h=h, method=MATRIX_FREE, max_iterations=3000)
    places = np.arange(1, n + 1)
    assert solution.success
    assert_allclose(solution.x, np.tile(load / 2 * places * (places - n - 1), (n, 1)), rtol=1e-3)


@pytest.mark.long
def test_a_batch_of_long_sums_of_two_terms_has_true_statuses():
    c = np.random.default_rng(0).uniform(-1, 1, 3 * N)

    def solve(curvature):
        terms = {"f": prox.NonNegative(), "h": lambda x: jnp.sum(curvature * x**2 / 2 - c * x)}
        return fbhf.minimize(0 * c, **terms, method=MATRIX_FREE, max_iterations=3000)

    solutions = jax.jit(jax.vmap(solve))(jnp.array([2.0, 0.0, -1.0]))
    assert list(solutions.status) == [Status.SOLVED, Status.UNBOUNDED, Status.ASSUMPTION_VIOLATED]
    assert_allclose(solutions.x[0], np.maximum(c, 0) / 2, atol=1e-6)


@pytest.mark.long
def test_denoising_in_float32_ends_with_the_data_in_a_prox_term_too():
    rng = np.random.default_rng(1)
    y = np.float32(picture(rng) + 0.1 * rng.standard_normal((112, 112)))
    terms = {"g": prox.GroupL2(0.1), "M": linear.Gradient(), "method": MATRIX_FREE, "max_iterations": 4000}
    by_prox = fbhf.minimize(0 * y, f=prox.SquaredL2().shift(y), **terms)
    by_gradient = fbhf.minimize(np.zeros(y.shape), h=lambda x: jnp.sum((x - y) ** 2) / 2, **terms, tol=1e-4)
    assert by_prox.success and by_prox.x.dtype == np.float32
    assert_allclose(by_prox.x, by_gradient.x, atol=2e-3)


@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_the_published_iterates_are_the_same_in_parts():
    """Equal copies of a problem have its slopes, so they take its steps."""
    c, options = points(3)[:, :3], {"method": fbhf.FourOperator(), "beta": 1.0, "max_iterations": 15}
    assert_allclose(in_discs(np.tile(c, N // 3), **options).x[:, :3], in_discs(c, **options).x, rtol=1e-10)


@pytest.mark.long
def test_an_image_is_deblurred_to_a_small_duality_gap():
    data = deblurring.draw(96)
    solution = deblurring.solve(data, tol=1e-3, method=MATRIX_FREE)
    x, u = jax.device_get((solution.x, solution.u))
    assert status(solution) == Status.SOLVED
    assert_allclose(deblurring.lower_bound(data, x, u, None), deblurring.objective(data, x), rtol=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_tomography_in_float32_ends_at_its_rounding_floor():
    side, rng, views = 64, np.random.default_rng(0), []
    centres, pixels = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2, np.tile(np.arange(side**2), 2)
    for angle in np.linspace(0, np.pi, 24, endpoint=False):
        ray, share = np.divmod([np.cos(angle), np.sin(angle)] @ centres + 0.75 * side, 1)
        views.append(sp.coo_array((np.r_[1 - share, share], (np.r_[ray, ray + 1].astype(int), pixels))))
    A, scene = sp.vstack(views).tocsr(), np.kron(rng.random((8, 8)), np.ones((8, 8))) + 0.05 * rng.random((side, side))
    y = A @ scene.ravel() + 0.2 * rng.standard_normal(A.shape[0])

    def solve(dtype):
        project, data = linear.Operator(A.astype(dtype)), y.astype(dtype)
        terms = {"f": prox.Box(0, 1), "g": prox.GroupL2(0.3), "M": linear.Gradient(), "max_iterations": 8000}
        return fbhf.minimize(
            np.zeros(scene.shape, dtype), h=lambda x: jnp.sum((project(x.ravel()) - data) ** 2) / 2, **terms, tol=1e-4
        )

    rough, exact = solve(np.float32), solve(np.float64)
    assert exact.success and (rough.success or (status(rough) == Status.STALLED and "float64" in rough.message))
    assert_allclose(rough.x, exact.x, atol=2e-3)


@pytest.mark.long
def test_newtons_method_takes_over_from_runs():
    y = np.linspace(1, 0, 2 * N)
    solution = fbhf.minimize(0 * y, g=prox.NonNegative(), M=jnp.diff, h=lambda x: jnp.sum((x - y) ** 2) / 2)
    assert solution.success and solution.factorizations > 0
    assert_allclose(solution.x, 0.5, atol=1e-4)


def picture(rng, side=112):
    cloud = ndimage.gaussian_filter(rng.standard_normal((side, side)), 5)
    return np.digitize(cloud / cloud.std(), [-1, 0, 0.7]) / 3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_restarts_do_not_feed_the_slow_oscillations_of_a_flow():
    """Without curvature nothing damps them, and each change of the dual weight can add to them."""

    def divergence(m):
        return jnp.roll(m[..., 0], 1, 0) - m[..., 0] + jnp.roll(m[..., 1], 1, 1) - m[..., 1]

    for seed in range(3):
        supply = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((160, 160)), 12)
        supply = (supply - supply.mean()) / supply.std()
        terms = {"f": prox.GroupL2(1.0), "g": prox.Equal(supply), "M": divergence}
        solution = fbhf.minimize(np.zeros((160, 160, 2)), **terms, method=MATRIX_FREE, max_iterations=6000)
        assert_allclose(divergence(solution.x), supply, atol=0.1)
        assert_allclose(solution.objective, -np.vdot(solution.u, supply), rtol=1e-2)


@pytest.mark.long
def test_a_run_that_throws_an_entry_to_where_h_is_flat_is_dropped():
    for seed in range(3, 6):
        rng = np.random.default_rng(seed)
        y = 1e3 * (picture(rng) + 0.05) * rng.gamma(1, 1, (112, 112))
        terms = {"g": prox.GroupL2(0.5), "M": linear.Gradient(), "h": lambda x, y=y: jnp.sum(x + y * jnp.exp(-x))}
        solution = fbhf.minimize(0 * y, **terms, method=MATRIX_FREE, tol=1e-4, max_iterations=2500)
        assert solution.success
        assert_allclose(np.mean(y * np.exp(-solution.x)), 1, rtol=1e-4)  # a constant changes no variation
