"""The families as smooth programs with exact derivatives, for Ipopt, alpaqa and SciPy. Products run in NumPy's BLAS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from benchmarks import reference
from benchmarks.families import logistic, qcqp


class Program(NamedTuple):
    """Minimise h(x) + weight·‖Mx‖₁ over lower ≤ x ≤ upper, subject to e(x) ≤ 0.

    The solvers see y = (x, p, q) with Mx = p − q and p, q ≥ 0, which makes the objective smooth.
    """

    start: np.ndarray
    h: Callable
    gradient: Callable
    e: Callable
    jacobian: Callable  # of e
    hessian: Callable  # (x, s, v) ↦ the Hessian of s·h + ⟨v, e⟩
    M: Any
    weight: float = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    transposed: Callable | None = None  # (x, v) ↦ v times the Jacobian, where that is faster than forming it

    def pull_back(self, x, v):
        return self.transposed(x, v) if self.transposed else v @ self.jacobian(x)

    def x(self, y):
        return y[: len(self.start)]

    def first_point(self):
        Mx = self.M @ self.start
        return np.concatenate([self.start, np.maximum(Mx, 0), np.maximum(-Mx, 0)])

    def bounds(self):
        n, slacks = len(self.start), 2 * self.M.shape[0]
        lower, upper = np.broadcast_to(self.lower, n), np.broadcast_to(self.upper, n)
        return np.append(lower, np.zeros(slacks)), np.append(upper, np.full(slacks, np.inf))

    def equalities(self):
        """The sparse matrix of Mx − p + q."""
        eye = sp.eye_array(self.M.shape[0])
        return sp.hstack([sp.csr_array(self.M), -eye, eye], format="csr")

    def objective(self, y):
        return self.h(self.x(y)) + self.weight * y[len(self.start) :].sum()

    def objective_gradient(self, y):
        return np.append(self.gradient(self.x(y)), np.full(2 * self.M.shape[0], self.weight))


def _least_squares(A, b):
    """‖Ax − b‖²/2 and its gradient by way of AᵀA, and that matrix."""
    gram, c, constant = A.T @ A, b @ A, b @ b / 2
    return lambda x: x @ (gram @ x / 2 - c) + constant, lambda x: gram @ x - c, gram


def _paper(data):
    h, gradient, gram = _least_squares(data.A, data.z)

    def slope(x):
        return np.log(np.maximum(x, data.lower) / reference.SCALE)

    def e(x):
        """It goes on along its tangent below the box, where alpaqa looks too."""
        return reference.constraints(data, np.maximum(x, data.lower)) + slope(x) * np.minimum(x - data.lower, 0)

    return Program(
        (data.lower + data.upper) / 2,
        h,
        gradient,
        e,
        lambda x: np.diag(slope(x)),
        lambda x, s, v: s * gram + np.diag(v / x),
        data.M,
        reference.ALPHA,
        data.lower,
        data.upper,
        lambda x, v: v * slope(x),
    )


def _qcqp(data):
    (h, gradient, gram), n, grams = _least_squares(data.A, data.b), data.A.shape[1], data.C.mT @ data.C
    rows = data.C.reshape(-1, n)

    def residuals(x):
        return (rows @ x).reshape(data.d.shape) - data.d

    return Program(
        np.zeros(n),
        h,
        gradient,
        lambda x: np.sum(residuals(x) ** 2, axis=1) - 1,
        lambda x: 2 * (residuals(x)[:, None] @ data.C)[:, 0],
        lambda x, s, v: s * gram + np.tensordot(2 * v, grams, 1),
        sp.csr_array(np.diff(np.eye(n), axis=0)),
        qcqp.WEIGHT,
    )


def _logistic(data):
    samples, n = data.X.shape

    def hessian(x, s, v):
        p = expit(data.X @ x)
        root = np.sqrt(p * (1 - p) / samples)[:, None] * data.X
        return s * (root.T @ root) + 2 * v[0] * np.eye(n)

    return Program(
        np.zeros(n),
        lambda x: logistic.loss(data, x),
        lambda x: logistic.gradient(data, x),
        lambda x: np.array([x @ x - logistic.RADIUS**2]),
        lambda x: 2 * x[None],
        hessian,
        sp.eye_array(n, format="csr"),
        logistic.WEIGHT,
    )


PROGRAMS = {"paper": _paper, "qcqp": _qcqp, "logistic": _logistic}
