"""Rewriting a stencil must change no value, and no derivative."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE
from jax.scipy.signal import convolve
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import linear
from fbhf_jax._xla import jaxprs, taps
from fbhf_jax._xla.control import stored
from fbhf_jax._xla.stencils import with_fast_stencils

SHAPE = 70, 60, 3
KERNEL = np.random.default_rng(0).random((3, 4, 1)) / 6
MAPS = [
    lambda x: linear.Convolution(KERNEL, boundary="reflect")(x),
    lambda x: linear.Convolution(KERNEL).T(x),
    lambda x: jnp.roll(x, (2, -1), (0, 1)) - jnp.roll(x, (0, 1), (1, 2)),
    lambda x: jnp.pad(x[2:, 1:] - 2 * x[1:-1, :-1] + x[:-2, 1:], [(1, 1), (0, 1), (0, 0)], constant_values=1),
    lambda x: jnp.concatenate([jnp.logaddexp(x[1:], -x[:-1]), x[:1]]),
    lambda x: jnp.concatenate([x[:30] * x[40:], x[::2][:20], -x[50:]]),
    lambda x: (
        x / jnp.sqrt(1 + jnp.sum(x**2, -1, keepdims=True)) + x.max(-1, keepdims=True) - x.sum(1, keepdims=True) / 9
    ),
    lambda x: x * jnp.einsum("ijk,ijk->ij", x, jnp.cos(x))[..., None] + jnp.einsum("ijk,ijl->ijk", x, x) / 9,
    lambda x: x * jnp.sin(x[:1, :1, :1] * x[-1:, -1:, -1:]) + x[0, 1, 2] ** 2 + jnp.sum(2 * x[:0]),
    lambda x: jnp.tile(jnp.tile(x, (2, 2, 1)).reshape(70, 2, 60, 2, 3).mean((1, 3, 4))[..., None], 3),
    lambda x: convolve(x, np.ones((6, 7, 1)) / 42, "same", "direct"),
    lambda x: jnp.tensordot(x[0, 0, 0], x, 0),
]


def rewritten(function):
    return lambda x: with_fast_stencils(lambda problem, x: function(x))(SimpleNamespace(layout=x), x)


def count(name, function):
    program = jax.make_jaxpr(function)(np.ones(SHAPE))
    return sum(eqn.primitive.name == name for eqn in jaxprs.equations(program))


@pytest.mark.parametrize("seed", range(len(MAPS)))
def test_values_and_derivatives_stay(seed):
    rng = np.random.default_rng(seed)
    (x, d), others = rng.standard_normal((2, *SHAPE)), rng.integers(len(MAPS), size=2)

    def h(x):
        return jnp.sum(MAPS[others[0]](jnp.tanh(MAPS[seed](x))) * MAPS[others[1]](x))

    both = jax.value_and_grad(h)
    found = jax.jit(lambda: [jax.tree.leaves(jax.jvp(f, (x,), (d,))) for f in (rewritten(both), both)])()
    for ours, plain in zip(*found, strict=True):
        assert_allclose(ours, plain, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_a_filter_gives_what_the_convolution_does(seed):
    rng = np.random.default_rng(seed)
    space = "XYZ"[: 1 + seed % 3]
    (batch, groups), (inputs, outputs) = rng.integers(1, 4, 2), rng.permutation([1, rng.integers(1, 10)])
    lengths = rng.integers(1, [70, 12, 5][seed % 3], len(space))
    sizes = {"N": batch, "C": groups * inputs, "I": inputs, "O": groups * outputs}
    layouts = ["".join(rng.permutation(list(axes + space))) for axes in ("NC", "IO", "NC")]
    x, kernel = (
        rng.standard_normal([(sizes | dict(zip(space, lengths + more, strict=True)))[axis] for axis in layout])
        for layout, more in zip(layouts, (5, 0), strict=False)
    )
    options = {"dimension_numbers": tuple(layouts), "feature_group_count": int(groups)}
    options |= {"window_strides": [1] * len(space), "padding": rng.integers(-2, 4, (len(space), 2)).tolist()}
    convolution = functools.partial(jax.lax.conv_general_dilated, **options)
    [eqn] = jax.make_jaxpr(convolution)(x, kernel).eqns
    assert taps.is_filter(eqn)
    assert_allclose(jax.jit(functools.partial(taps.apply_filter, eqn))(x, kernel), convolution(x, kernel), atol=1e-12)


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (2, {}),
        (1, {"window_strides": [2]}),
        (1, {"lhs_dilation": [2]}),
        (1, {"rhs_dilation": [2]}),
        (1, {"preferred_element_type": float}),
    ],
)
def test_other_convolutions_are_left_alone(channels, options):
    convolution = functools.partial(jax.lax.conv_general_dilated, **{"window_strides": [1]} | options, padding=[(0, 0)])
    x, kernel = np.ones((1, channels, 9), np.float32), np.ones((2, channels, 3), np.float32)
    assert not taps.is_filter(*jax.make_jaxpr(convolution)(x, kernel).eqns)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU needs the other form.")
@pytest.mark.parametrize(
    ("function", "name", "left"),
    [
        (MAPS[1], "pad", 3),
        (MAPS[6], "reduce_max", 0),
        (MAPS[7], "slice", None),
        (MAPS[2], "concatenate", None),
        (MAPS[9], "slice", None),
        (MAPS[10], "conv_general_dilated", 0),
    ],
)
def test_the_slow_forms_are_found(function, name, left):
    gradient = jax.grad(lambda x: jnp.sum(function(x) ** 2))
    before, after = count(name, gradient), count(name, rewritten(gradient))
    assert after > before if left is None else after <= left < before


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU needs the other form.")
def test_only_a_costly_array_is_stored_before_it_is_padded():
    costly, cheap = (rewritten(lambda x, f=f: jnp.pad(f(x), 1, constant_values=1)) for f in (jnp.exp, jnp.negative))
    assert [count("optimization_barrier", function) for function in (costly, cheap)] == [1, 0]


@pytest.mark.skipif(jax.default_backend() != "cpu" or jax.device_count() > 1, reason="This is about one CPU.")
def test_a_stored_array_gets_a_kernel_of_its_own():
    def kernels(keep):
        program = jax.jit(lambda x: jnp.diff(keep(x * x + x))).lower(np.ones(999)).compile()
        return program.as_text().count(" fusion(")

    assert kernels(stored) == kernels(lambda x: x) + 1


@pytest.mark.long
def test_a_batch_of_deconvolutions_has_the_derivatives_of_the_closed_form():
    rng = np.random.default_rng(0)
    (y, weights), kernels = rng.standard_normal((2, 64, 64)), rng.random((2, 7, 7)) / 20

    def solved(kernel):
        def h(x):
            return jnp.sum((convolve(jnp.pad(x, 3, "wrap"), kernel, "valid", "direct") - y) ** 2 + x**2)

        return jnp.vdot(weights, fbhf.minimize(0 * y, h=h, method=MATRIX_FREE, tol=1e-9).x)

    def exact(kernel):
        gains = jnp.fft.fft2(jnp.roll(jnp.pad(kernel, (0, 57)), (-3, -3), (0, 1)))
        return jnp.vdot(weights, jnp.fft.ifft2(gains.conj() * jnp.fft.fft2(y) / (1 + abs(gains) ** 2)).real)

    assert_allclose(*(jax.jit(jax.vmap(jax.grad(f)))(kernels) for f in (solved, exact)), atol=1e-3)
