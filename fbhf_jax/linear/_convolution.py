"""Convolution in any dimension: direct for small kernels, by FFT for large ones."""

import functools
import operator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from fbhf_jax._arrays import as_array, is_traced
from fbhf_jax._complex import by_parts, is_complex, real_type
from fbhf_jax._struct import PyTree, static
from fbhf_jax._xla import recent, taps
from fbhf_jax._xla.control import in_any_member
from fbhf_jax._xla.transfers import on_device
from fbhf_jax.linear._algebra import Composed, Scaled, Sum
from fbhf_jax.linear._form import Form, ShapeError, Shapes, one_array
from fbhf_jax.linear._operator import Operator

_PAD_MODES = {"zero": "constant", "wrap": "wrap", "reflect": "symmetric", "nearest": "edge"}
_LARGEST_DIRECT_KERNEL = taps.AT_ONCE
_ROUNDING = 4  # units, by which a kernel may differ from a product of factors


class Convolution(Operator):
    """(k ∗ x)[i] = Σⱼ k[j] · x[i + c − j], in the shape of x, with the centre c = (k.shape − 1) // 2.

    With the default boundary this is `scipy.signal.convolve(x, kernel, mode="same")`. Kernels of more than 32 entries
    are applied by FFT, whose rounding can turn an exact 0 into a tiny number of either sign. A kernel that
    is a product of short ones along each axis, as a Gaussian is, is applied one axis at a time, unless it is being
    differentiated.

    Args:
        kernel: An array with as many dimensions as x. Give it length 1 along an axis to leave that axis alone,
            as `kernel[:, :, None]` does for colour channels.
        boundary: How x = `a b c d` continues past its border: `"zero"` (`0 0 | a b c d | 0 0`), `"wrap"`
            (`c d | a b c d | a b`), `"reflect"` (`b a | a b c d | d c`) or `"nearest"` (`a a | a b c d | d d`).
    """

    def __init__(self, kernel: Any, *, boundary: Literal["zero", "wrap", "reflect", "nearest"] = "zero") -> None:
        kernel = as_array(kernel, "kernel", real=False)
        if not is_traced(kernel):
            with jax.core.eval_context():  # so that its values stay known under `jit`
                kernel = on_device(kernel)
        if kernel.ndim == 0 or kernel.size == 0:
            raise ValueError(f"`kernel` needs at least one axis and one entry, but it has shape {kernel.shape}.")
        if boundary not in _PAD_MODES:
            raise ValueError(f"`boundary` must be one of {', '.join(map(repr, _PAD_MODES))}, not {boundary!r}.")
        self._set(_form=Filter(kernel, boundary))


class Filter(Form):
    """The map of `Convolution`, before the shape of its input is known. The forms that it fits have real kernels."""

    kernel: jax.Array
    boundary: str = static()

    def apply(self, x: PyTree) -> jax.Array:
        return self.fit(x, "kernel").apply(x)

    def adjoint(self, y: PyTree) -> jax.Array:
        return self.fit(y, "kernel").adjoint(y)

    def fit(self, like: PyTree, name: str) -> Form:
        lengths = self.kernel.shape
        if one_array(like, "`Convolution`").ndim != len(lengths):
            raise ShapeError(
                f"`Convolution` has a kernel of shape {lengths} and an input of shape {like.shape}. Give the kernel "
                "as many axes as the input, with length 1 along those that it should leave alone."
            )
        if is_traced(self):
            whole = self._fitted(like=Shapes(like))
            if not _may_factor(self.kernel) or isinstance(whole, _Direct):
                return whole
            factors, _ = _factors(jax.lax.stop_gradient(self.kernel))
            return _Either(_is_no_product(self.kernel) > 0, whole, self._in_turn(factors, like))
        # A known kernel is transformed now, because XLA would do it anew in each pass of a loop.
        with jax.core.eval_context():
            factors, exact = _factors(np.asarray(self.kernel)) if _may_factor(self.kernel) else ([], False)
            return self._in_turn(factors, like) if exact else self._fitted(like=Shapes(like))

    def _in_turn(self, factors: list[Any], like: PyTree) -> Form:
        return functools.reduce(Composed, [Filter(k, self.boundary)._fitted(like=Shapes(like)) for k in factors])

    @functools.partial(recent.Program, static_argnames="like", inline=True)
    def _fitted(self, like: Shapes) -> Form:
        x, lengths = like.tree(), self.kernel.shape
        if is_complex(self.kernel):
            real, imag = (Filter(part, self.boundary) for part in (self.kernel.real, self.kernel.imag))
            return Sum(real, Scaled(1j, imag)).fit(x, "kernel")
        kernel = self.kernel.astype(real_type(x.dtype))
        if kernel.size <= _LARGEST_DIRECT_KERNEL:
            return _Direct(kernel, lengths, self.boundary)
        axes, sizes = _fft_grid(x.shape, lengths)
        if self.boundary == "wrap" and all(_suits_fft(x.shape[axis], lengths[axis]) for axis in axes):
            return _Periodic.of(kernel, x.shape, axes)
        return _Spectral(jnp.fft.rfftn(kernel, sizes, axes), lengths, self.boundary)


class _Either(Form):
    """Two forms of one map, of which the second serves unless the kernel's values turn out to rule it out."""

    ruled_out: jax.Array
    general: Form
    special: Form

    def apply(self, x: PyTree) -> jax.Array:
        return jax.lax.cond(self.ruled_out, self.general.apply, self.special.apply, x)

    def adjoint(self, y: PyTree) -> jax.Array:
        return jax.lax.cond(self.ruled_out, self.general.adjoint, self.special.adjoint, y)


class _Padded(Form):
    """Continue x past its border, then keep the outputs for which the kernel lies wholly inside."""

    data: jax.Array
    lengths: tuple[int, ...] = static()
    boundary: str = static()

    @recent.Program
    def apply(self, x: PyTree) -> jax.Array:
        return x if x.size == 0 else self._filter(x, [(n // 2, (n - 1) // 2) for n in self.lengths])

    def _filter(self, x: PyTree, widths: list[tuple[int, int]]) -> jax.Array:
        return by_parts(lambda x: self._convolve(jnp.pad(x, widths, _PAD_MODES[self.boundary]), x.shape), x)

    @recent.Program
    def adjoint(self, y: PyTree) -> jax.Array:
        return by_parts(lambda y: jax.linear_transpose(self.apply, y)(y)[0], y)

    def _convolve(self, padded: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        raise NotImplementedError


class _Direct(_Padded):
    """`data` is the kernel."""

    def _convolve(self, padded: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        return taps.correlate(padded, jnp.flip(self.data))

    @recent.Program
    def adjoint(self, y: PyTree) -> jax.Array:
        if self.boundary not in ("zero", "wrap") or y.size == 0:
            return super().adjoint(y)
        return self._replace(data=jnp.flip(self.data))._filter(y, [((n - 1) // 2, n // 2) for n in self.lengths])


class _Spectral(_Padded):
    """`data` is the kernel's Fourier transform."""

    def _convolve(self, padded: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        axes, sizes = _fft_grid(shape, self.lengths)
        circular = jnp.fft.irfftn(jnp.fft.rfftn(padded, sizes, axes) * self.data, sizes, axes)
        return jax.lax.slice(circular, [length - 1 for length in self.lengths], padded.shape)


class _Periodic(Form):
    """A convolution that wraps around needs no padding. `spectrum` is the transform of the kernel, centred on 0."""

    spectrum: jax.Array
    axes: tuple[int, ...] = static()

    @classmethod
    def of(cls, kernel: jax.Array, shape: tuple[int, ...], axes: list[int]) -> "_Periodic":
        widths = [(0, shape[axis] - length if axis in axes else 0) for axis, length in enumerate(kernel.shape)]
        centred = jnp.roll(jnp.pad(kernel, widths), [-((kernel.shape[axis] - 1) // 2) for axis in axes], axes)
        return cls(jnp.fft.rfftn(centred, axes=axes), tuple(axes))

    @recent.Program
    def apply(self, x: PyTree) -> jax.Array:
        sizes = [x.shape[axis] for axis in self.axes]
        return by_parts(lambda x: jnp.fft.irfftn(jnp.fft.rfftn(x, axes=self.axes) * self.spectrum, sizes, self.axes), x)

    def adjoint(self, y: PyTree) -> jax.Array:
        return self._replace(spectrum=jnp.conj(self.spectrum)).apply(y)


def _may_factor(kernel: Any) -> bool:
    """Whether it extends along several axes, and is short enough along each to be applied directly."""
    extended = sum(length > 1 for length in kernel.shape)
    return not is_complex(kernel) and extended > 1 and max(kernel.shape) <= _LARGEST_DIRECT_KERNEL


def _factors(kernel: Any) -> tuple[list[Any], Any]:
    """Kernels along single axes, and whether their product is this one to rounding, as for a Gaussian."""
    xp = kernel.__array_namespace__()
    peak = xp.unravel_index(xp.argmax(abs(kernel)), kernel.shape)

    def through_peak(axis: int) -> Any:
        line = kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        return line.reshape([-1 if other == axis else 1 for other in range(kernel.ndim)])

    lines = [through_peak(axis) for axis, length in enumerate(kernel.shape) if length > 1]
    with np.errstate(all="ignore"):
        factors = [lines[0], *(line / kernel[peak] for line in lines[1:])]
        errors = abs(functools.reduce(operator.mul, factors) - kernel)
    return factors, errors.sum() <= _ROUNDING * jnp.finfo(kernel.dtype).eps * abs(kernel).sum()


@jax.custom_jvp
def _is_no_product(kernel: jax.Array) -> jax.Array:
    """1 or 0, for a whole batch. A kernel that is being differentiated counts as none, since its neighbours are."""
    return in_any_member(~_factors(kernel)[1]).astype(kernel.dtype)


@_is_no_product.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return jnp.ones((), primals[0].dtype), jnp.zeros((), primals[0].dtype)


def _suits_fft(size: int, length: int) -> bool:
    """Whether an axis holds the kernel, and has no prime factor above 7."""
    return size >= length and pow(2 * 3 * 5 * 7, size.bit_length(), size) == 0


def _fft_grid(shape: tuple[int, ...], lengths: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """The axes along which the kernel extends, and for each a fast length that holds the padded input."""
    from scipy.fft import next_fast_len  # Slow to import, and few programs need it.

    axes = [axis for axis, length in enumerate(lengths) if length > 1]
    return axes, [next_fast_len(shape[axis] + lengths[axis] - 1, real=True) for axis in axes]
