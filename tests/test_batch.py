"""`batch` against `jax.vmap`, and the schedules that it chooses."""

import re
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, project_on_disc
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox
from fbhf_jax._batching.members import Members
from fbhf_jax._batching.schedule import Needs, Place, choose

RNG = np.random.default_rng(0)
WIDE = 5000  # entries, with which members run one at a time


def normal(*shape):
    return RNG.standard_normal(shape)


def assert_same(got, expected):
    chex.assert_trees_all_equal_shapes_and_dtypes(got, expected)
    chex.assert_trees_all_close(got, expected, rtol=1e-12, atol=1e-12)


def mix(a, b, scale=1.0):
    return {"sum": jnp.sin(a).sum() * scale + b, "parts": (a[::-1], None), "constant": 3}


CALLS = {
    "tiny members, ragged": (mix, 0, (normal(1037, 3), normal(1037)), {}),
    "large members, ragged": (mix, 0, (jnp.asarray(normal(67, WIDE)), normal(67)), {}),
    "one member": (mix, 0, (normal(1, 3), normal(1)), {}),
    "no members": (mix, 0, (normal(0, 3), normal(0)), {}),
    "other axes": (mix, [-1, 1], (normal(2, 3, 37), jnp.asarray(normal(4, 37))), {}),
    "shared and keywords": (mix, (None, 0), (normal(3), normal(5)), {"scale": normal(5)}),
    "trees": (lambda d: d["a"] @ d["b"][0], ({"a": 2, "b": None},), ({"a": normal(2, 3, 5), "b": [normal(3)]},), {}),
    "weak numbers": (lambda a, s: a * s, (0, None), (np.ones((3, 2), np.float32), 0.5), {}),
    "Python values": (
        lambda a, name, k, s: getattr(jnp, name)(a[:k]) if s > 0 else a,
        (0, None, None, None),
        (normal(4, 3), "cos", 2, 0.5),
        {},
    ),
}


@pytest.mark.parametrize("fn, in_axes, args, kwargs", CALLS.values(), ids=CALLS)
def test_results_are_those_of_vmap(fn, in_axes, args, kwargs):
    expected = jax.vmap(fn, in_axes)(*args, **kwargs)
    assert_same(fbhf.batch(fn, in_axes)(*args, **kwargs), expected)
    assert_same(jax.jit(lambda: fbhf.batch(fn, in_axes)(*args, **kwargs))(), expected)


def test_random_keys_go_in_and_out():
    keys = jax.random.split(jax.random.key(0), 35)
    for run in (fbhf.batch(jax.random.split), jax.jit(fbhf.batch(jax.random.split))):
        assert_same(jax.random.key_data(run(keys)), jax.random.key_data(jax.vmap(jax.random.split)(keys)))


@pytest.mark.parametrize("width", [3, WIDE])
def test_transformations_agree_with_vmap(width):
    rows, weight = normal(2, 35, width), normal(width)

    def transformed(mapper):
        def total(rows, weight):
            return mapper(lambda row: jnp.tanh(row @ weight / width))(rows).sum()

        return [
            jax.grad(total, (0, 1))(rows[0], weight),
            jax.jvp(total, (rows[0], weight), (rows[1], weight)),
            jax.vmap(total, (0, None))(rows, weight),
            mapper(total, (0, None))(rows, weight),
        ]

    assert_same(transformed(fbhf.batch), transformed(jax.vmap))


def test_the_callers_precision_holds_in_every_thread():
    with jax.enable_x64(False):
        assert_same(fbhf.batch(jnp.cumsum)(np.ones((5, WIDE))), jax.vmap(jnp.cumsum)(np.ones((5, WIDE))))


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: fbhf.batch(mix)(normal(3, 2), normal(4)), ValueError, "(?s)inconsistent sizes.*argument b"),
        (lambda: fbhf.batch(mix)(normal(3, 2), 1.0), ValueError, "rank"),
        (lambda: fbhf.batch(mix, (0,))(normal(3, 2), normal(3)), ValueError, "in_axes"),
        (lambda: fbhf.batch(mix, None)(normal(3, 2), normal(3)), ValueError, "non-None"),
        (lambda: fbhf.batch(mix, "rows"), TypeError, "in_axes"),
        (lambda: fbhf.batch(normal(3)), TypeError, "`fn`"),
        (lambda: fbhf.batch(mix, mesh=jax.devices()), TypeError, "`mesh`"),
        (lambda: fbhf.batch(mix, progress="yes"), TypeError, "`progress`"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.long
def test_solves_are_right_and_new_values_do_not_recompile(caplog):
    def check(offset, radius):
        def project(c, radius):
            return fbhf.minimize(
                jnp.zeros(2), f=prox.L2Ball(radius), h=lambda x: jnp.sum((x - c - offset) ** 2), method=MATRIX_FREE
            )

        points = 2 * normal(35, 2)
        points[3] = np.nan
        solutions = fbhf.batch(project, (0, None))(points, radius)
        assert solutions.status[3] == fbhf.Status.NON_FINITE and solutions.success.sum() == 34
        moved = np.delete(points + offset, 3, 0)
        expected = moved * np.minimum(1, radius / np.linalg.norm(moved, axis=1, keepdims=True))
        assert_allclose(np.delete(solutions.x, 3, 0), expected, atol=1e-5)
        return sum("Compiling" in record.getMessage() for record in caplog.records)

    with jax.log_compiles():
        assert check(np.zeros(2), 1.0) == check(np.ones(2), 2.0) > 0


def test_shared_data_are_neither_constants_nor_batched_and_memory_is_bounded():
    A = normal(300, 300)
    batched = fbhf.batch(lambda x: jnp.linalg.norm(jnp.outer(A @ x, x) @ A))
    [call] = [eqn for eqn in jax.make_jaxpr(batched)(normal(900, 300)).eqns if eqn.params.get("name") == "in_chunks"]
    assert A.shape in [variable.aval.shape for variable in call.invars] and not call.params["jaxpr"].consts
    memory = jax.jit(batched).lower(normal(900, 300)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 900 * A.nbytes / 10


def schedule(fn, shape, platform="cpu", alone=True):
    members = Members.of(fn, 0, (np.broadcast_to(0.0, shape),), {})
    device = types.SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 2**32})
    return choose(Needs.of(members.member(), members.mapped), Place(device, alone, True), members.count)


def test_the_schedule_follows_platform_and_size():
    shared = normal(1000, 1000)
    assert schedule(jnp.sin, (20, 600, 600)).chunk == 1
    assert 1 < schedule(jnp.sin, (10_000, 20)).chunk < 100
    assert schedule(lambda x: jnp.outer(x, x).sum(), (20, 600)).chunk == 1
    assert schedule(lambda x: shared @ x, (20, 1000, 10)).chunk == 20
    assert schedule(jnp.sin, (10_000, 20), "gpu").chunk == 10_000
    assert 1 < schedule(jnp.sin, (10_000, 600, 600), "gpu").chunk < 2**32 / (8 * 600**2)


def test_stacks_of_matrices_are_never_factorised_by_two_threads():
    """That can deadlock XLA's pool of threads."""
    assert schedule(jnp.linalg.inv, (1000, 5, 5)).threads == 1
    assert schedule(jnp.linalg.eigvalsh, (1000, 4, 100, 100)).threads == 1
    assert schedule(jnp.linalg.inv, (1000, 5, 5), alone=False).chunk == 1
    assert schedule(jnp.linalg.inv, (1000, 100, 100)).threads == schedule(jnp.sin, (1000, 100, 100)).threads


def test_small_solves_are_grouped_in_spite_of_their_newton_matrices():
    solves = schedule(lambda c: fbhf.minimize(c, f=prox.L1(), h=lambda x: jnp.sum((x - c) ** 4)).x, (10_000, 60))
    assert solves.chunk > 1
    assert solves.threads == schedule(jnp.sin, (10_000, 60)).threads


@pytest.mark.long
def test_a_batch_and_its_gradient_lower_for_cuda_at_full_precision():
    def loss(cs):
        M = np.ones((3, 2), np.float32)
        return jnp.sum(fbhf.batch(lambda c: project_on_disc(c, g=prox.L1(), M=M, history=4).x)(cs))

    program = jax.jit(jax.value_and_grad(loss))
    text = jax.export.export(program, platforms=["cuda"])(np.ones((70, 2), np.float32)).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith("cu") for call in calls)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
