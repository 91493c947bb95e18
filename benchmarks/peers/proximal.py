"""PyProximal, on splittings made by hand. Operator norms are given to it, off the clock.

In place of a tolerance it takes a factor on its primal step, so that the best of several steps counts.
"""

import contextlib
import time

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization import primal, primaldual

from benchmarks import reference
from benchmarks.families import deblurring, logistic, qcqp
from benchmarks.peers import Answer, imaging

UNLIMITED = 10**6


class _Stop(Exception):
    pass


class _Poisson(pyproximal.ProxOperator):
    """KL(counts, · + background), which PyProximal lacks."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __call__(self, y):
        return np.sum(y - self.counts * np.log(y + deblurring.BACKGROUND))

    def prox(self, y, tau):
        shifted = y + deblurring.BACKGROUND - tau
        return (shifted + np.sqrt(shifted**2 + 4 * tau * self.counts)) / 2 - deblurring.BACKGROUND


class _Loss(pyproximal.ProxOperator):
    def __init__(self, data):
        super().__init__(hasgrad=True)
        self.data = data

    def __call__(self, x):
        return logistic.loss(self.data, x)

    def grad(self, x):
        return logistic.gradient(self.data, x)


class _L1InBall(pyproximal.L1):
    """The prox of the sum is a soft threshold, then a projection."""

    def prox(self, x, tau):
        x = super().prox(x, tau)
        return x * logistic.RADIUS / max(logistic.RADIUS, np.linalg.norm(x))


def _primal_dual(f, terms, sizes, operator, norm, start, balance):
    """Chambolle and Pock's method on f(x) + Σ gᵢ((Kx)ᵢ), with a primal step `balance`² times the dual one."""
    g, step = pyproximal.VStack(terms, nn=sizes), 0.99 / norm
    return lambda factor, **options: primaldual.PrimalDual(
        f, g, operator, start, step * balance * factor, step / (balance * factor), **options
    )


def _dense(f, terms, matrices, start, balance):
    K = np.vstack(matrices)
    sizes = [len(matrix) for matrix in matrices]
    return _primal_dual(f, terms, sizes, pylops.MatrixMult(K), np.linalg.norm(K, 2), start, balance)


def _paper(data):
    """On the equivalent QP."""
    box = pyproximal.Box(data.lower, reference.upper_root(data))
    terms = [pyproximal.L2(b=data.z), pyproximal.L1(reference.ALPHA)]
    return _dense(box, terms, [data.A, data.M], (data.lower + data.upper) / 2, 0.3)


def _qcqp(data):
    n, scale = data.A.shape[1], 1 / np.linalg.norm(np.vstack(data.C), 2)
    balls = [pyproximal.EuclideanBall(scale * d, scale) for d in data.d]
    terms, matrices = [pyproximal.L2(b=data.b), *balls, pyproximal.L1(qcqp.WEIGHT)], [data.A, *scale * data.C]
    return _dense(pyproximal.Box(), terms, [*matrices, np.diff(np.eye(n), axis=0)], np.zeros(n), 0.3)


def _logistic(data):
    step, start = 4 * len(data.y) / np.linalg.eigvalsh(data.X.T @ data.X)[-1], np.zeros(data.X.shape[1])
    return lambda factor, **options: primal.ProximalGradient(
        _Loss(data), _L1InBall(logistic.WEIGHT), start, tau=factor * step, acceleration="fista", **options
    )


def _deblurring(data):
    shape, size, (blur, blur_adjoint) = data.counts.shape, data.counts.size, imaging.blur(data)
    scale = 8**-0.5  # gives the differences the norm of the blur

    def forward(x):
        return np.append(blur(x.reshape(shape)), scale * imaging.differences(x.reshape(shape)))

    def adjoint(y):
        y = y.reshape(3, *shape)
        return (blur_adjoint(y[0]) + scale * imaging.differences_adjoint(y[1:])).ravel()

    terms, counts = [_Poisson(data.counts.ravel()), pyproximal.L21(2, deblurring.WEIGHT / scale)], data.counts.ravel()
    # The blur is large on smooth images and the differences on rough ones, so together they have norm 1 too.
    operator = pylops.FunctionOperator(forward, adjoint, 3 * size, size)
    return _primal_dual(pyproximal.Box(lower=0), terms, [size, 2 * size], operator, 1, counts, 20)


SPLITTINGS = {"paper": _paper, "qcqp": _qcqp, "logistic": _logistic, "deblurring": _deblurring}


def prepare(family, data):
    method = SPLITTINGS[family](data)

    def run(factor, limit, watch):
        last, iterations, began = None, 0, time.perf_counter()

        def callback(x):
            nonlocal last, iterations
            last, iterations = x, iterations + 1
            if watch(x):
                raise _Stop

        with contextlib.suppress(_Stop):
            method(factor, niter=UNLIMITED, callback=callback)
        return Answer(last, time.perf_counter() - began, iterations)

    return run
