"""Fast matrix-free operators of the deblurring problem, for the peers that run in NumPy."""

import numpy as np
from scipy import fft

from benchmarks.families import deblurring


def blur(data):
    """The blur and its adjoint, by FFT."""
    impulse = np.zeros_like(data.counts)
    impulse[0, 0] = 1
    spectrum = fft.rfft2(deblurring.blur(data.kernel, impulse))
    return [lambda x, s=s: fft.irfft2(s * fft.rfft2(x), x.shape) for s in (spectrum, spectrum.conj())]


def differences(x):
    d = np.zeros((2, *x.shape))
    d[0, :-1], d[1, :, :-1] = x[1:] - x[:-1], x[:, 1:] - x[:, :-1]
    return d


def differences_adjoint(d):
    x = np.zeros(d.shape[1:])
    x[1:] += d[0, :-1]
    x[:-1] -= d[0, :-1]
    x[:, 1:] += d[1, :, :-1]
    x[:, :-1] -= d[1, :, :-1]
    return x
