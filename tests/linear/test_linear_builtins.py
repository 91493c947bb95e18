import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from jax.scipy.signal import convolve2d
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox
from fbhf_jax.linear import Convolution, Diagonal, Gradient, Mask


def assert_product_and_adjoint(op, x, expected):
    y = np.random.default_rng(1).normal(size=expected.shape)
    product, back = jax.jit(lambda op, x, y: (op(x), op.T(y)))(op, x, y)
    assert_allclose(product, expected, atol=1e-12, strict=True)
    assert_allclose(np.vdot(x, back), np.vdot(expected, y), atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "axes", "chosen"),
    [((6,), None, [0]), ((3, 1, 4), None, [0, 1, 2]), ((3, 4, 2), (1, 0), [1, 0]), ((3, 4), -1, [1]), ((0, 2), 0, [0])],
)
def test_gradient(shape, axes, chosen):
    x = np.random.default_rng(0).normal(size=shape)
    expected = np.zeros((*shape, len(chosen)))
    for k, axis in enumerate(chosen):
        expected[..., k].swapaxes(0, axis)[:-1] = np.diff(x, axis=axis).swapaxes(0, axis)
    assert_product_and_adjoint(Gradient(axes), x, expected)


@pytest.mark.parametrize(
    ("boundary", "shape", "lengths"),
    [
        ("zero", (5, 2, 6), (3, 1, 2)),
        ("wrap", (3,), (8,)),
        ("wrap", (9, 2, 7), (6, 1, 7)),
        ("wrap", (11, 13), (6, 7)),
        ("reflect", (3, 4), (8, 3)),
        ("nearest", (9, 7), (6, 7)),
    ],
)
def test_convolution(boundary, shape, lengths):
    draw = np.random.default_rng(0).normal
    x, kernel = draw(size=shape), draw(size=lengths)
    mode, origin = boundary.replace("zero", "constant"), [length % 2 - 1 for length in lengths]
    expected = scipy.ndimage.convolve(x, kernel, mode=mode, origin=origin)
    assert_product_and_adjoint(Convolution(kernel, boundary=boundary), x, expected)


@pytest.mark.parametrize(
    ("boundary", "flaw"), [("zero", 0), ("wrap", 0), ("reflect", 0), ("nearest", 0), ("wrap", 1e-9)]
)
def test_a_separable_kernel_needs_no_fft_unless_it_has_a_flaw(boundary, flaw):
    x, kernel = np.random.default_rng(0).normal(size=(5, 2, 9)), np.arange(6)[:, None, None] * (np.arange(7) - 2)
    kernel = kernel + flaw * np.eye(6, 7)[:, None] if flaw else kernel
    expected = scipy.ndimage.convolve(x, kernel, mode=boundary.replace("zero", "constant"), origin=[-1, 0, 0])
    op = Convolution(kernel, boundary=boundary)
    assert ("fft_type" in str(jax.make_jaxpr(op)(x))) == bool(flaw)
    assert ("fft_type" in str(jax.make_jaxpr(lambda x: Convolution(kernel, boundary=boundary)(x))(x))) == bool(flaw)
    product, back = jax.jit(lambda x: (op(x), op.T(x[::-1])))(x)
    assert_allclose(product, expected, atol=1e-11)
    assert_allclose(np.vdot(x, back), np.vdot(expected, x[::-1]), atol=1e-10)


BELL = np.outer(np.hanning(9)[1:-1], np.arange(7) - 2.0)


@pytest.mark.parametrize("flaws", [(0, 0), (0, 1e-9)])
def test_a_batch_of_traced_kernels_is_applied_by_axes_only_if_all_are_separable(flaws):
    """An FFT would leave its rounding errors far from the one bright pixel."""
    x, kernels = np.pad([[1.0]], 9), np.stack([BELL + flaw * np.eye(7) for flaw in flaws])
    products, backs = jax.jit(jax.vmap(lambda k: (Convolution(k)(x), Convolution(k).T(x))))(kernels)
    assert_allclose(products, np.pad(kernels, [(0, 0), (6, 6), (6, 6)]), atol=1e-13)
    assert_allclose(backs, products[:, ::-1, ::-1], atol=1e-13)
    assert np.any(products[0, :5]) == any(flaws)


@pytest.mark.parametrize("place", ["h", "M", "function"])
def test_the_derivative_in_a_separable_kernel_covers_kernels_that_are_not(place):
    y, weights = np.random.default_rng(0).normal(size=(2, 4, 5))

    def solved(kernel):
        blur, fit = Convolution(kernel), {"g": prox.SquaredL2(2.0), "h": lambda x: jnp.sum((x - y) ** 2)}
        terms = {
            "h": {"h": lambda x: fit["h"](x) + fit["g"](Convolution(kernel)(x))},
            "M": fit | {"M": blur},
            "function": fit | {"M": lambda x: blur(x)},
        }
        return jnp.vdot(weights, fbhf.minimize(0 * y, **terms[place], tol=1e-10).x)

    def exact(kernel):
        K = jax.vmap(lambda x: convolve2d(jnp.pad(x, 3), kernel, "valid").ravel())(np.eye(20).reshape(20, 4, 5)).T
        return jnp.vdot(weights, jnp.linalg.solve(np.eye(20) + K.T @ K, y.ravel()))

    assert_allclose(jax.grad(jax.jit(solved))(BELL), jax.grad(exact)(BELL), atol=1e-7)


@pytest.mark.parametrize("length", [1, 41])
def test_derivative_in_a_batch_of_kernels(length):
    draw = np.random.default_rng(0).normal
    x, y, kernels = draw(size=50), draw(size=50), draw(size=(2, length))
    gradients = jax.jit(jax.vmap(jax.grad(lambda k: y @ Convolution(k)(x) + x @ Convolution(k).T(y))))(kernels)
    expected = [2 * y @ np.convolve(x, unit, "same") for unit in np.eye(length)]
    assert_allclose(gradients, [expected] * 2, atol=1e-12)


def test_a_known_kernel_is_transformed_outside_the_program():
    op = Convolution(np.ones(40))
    assert str(jax.make_jaxpr(op)(np.ones(50))).count("fft_type") == 2


def test_diagonal_broadcasts():
    x = np.arange(6.0).reshape(2, 3)
    assert_allclose(Diagonal([1, 2, 3])(x), x * [1, 2, 3])
    assert_allclose(Diagonal(2).T(x), 2 * x)


def test_mask_may_be_traced_and_hides_missing_values():
    x = np.array([1, np.nan, 3])
    masked = jax.jit(jax.vmap(lambda mask: Mask(mask)(x)))(jnp.array([[1, 0, 0], [1, 0, 1]]))
    assert_allclose(masked, [[1, 0, 0], [1, 0, 3]])


@pytest.mark.parametrize(
    ("misuse", "error", "match"),
    [
        (lambda x: Gradient((64, 64))(x), ValueError, "distinct axes"),
        (lambda x: Gradient((0, -1))(x), ValueError, "distinct axes"),
        (lambda x: Gradient()(1.0), ValueError, "distinct axes"),
        (lambda x: Gradient(x), TypeError, "needs no shape"),
        (lambda x: Gradient()({"a": x}), ValueError, "one array"),
        (lambda x: Gradient().T(np.ones((3, 2))), ValueError, r"shape \(3, 1\)"),
        (lambda x: Convolution(np.ones((2, 2)))(x), ValueError, "as many axes"),
        (lambda x: Convolution([]), ValueError, "one entry"),
        (lambda x: Convolution(x, boundary="same"), ValueError, "'wrap'"),
        (lambda x: Mask(1j * x), TypeError, "`mask` is complex"),
        (lambda x: Diagonal(x[:, None])(x), ValueError, "does not broadcast"),
        (lambda x: Mask([0, 2, 1]), ValueError, "only 0 and 1"),
        (lambda x: Mask([0, 1])(x), ValueError, "does not broadcast"),
    ],
)
def test_misuse_is_explained(misuse, error, match):
    with pytest.raises(error, match=match):
        misuse(np.ones(3))
