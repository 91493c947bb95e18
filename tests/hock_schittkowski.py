"""Eighteen convex programs with their published starts and optima.

HS: W. Hock and K. Schittkowski, Test Examples for Nonlinear Programming Codes (1981).
S: K. Schittkowski, More Test Examples for Nonlinear Programming Codes (1987).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    """Minimise h(x) subject to e(x) ≤ 0, Ax = b and lower ≤ x ≤ upper. The start may be infeasible."""

    start: list[float]
    optimum: float
    h: Callable
    e: Callable | None = None
    A: Any = None
    b: Any = None
    lower: Any = -np.inf
    upper: Any = np.inf


def hs10():
    return Problem(
        start=[-10, 10],
        optimum=-1,
        h=lambda x: x[0] - x[1],
        e=lambda x: jnp.array([3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1]),
    )


def hs11():
    return Problem(
        start=[4.9, 0.1],
        optimum=-8.498464223,
        h=lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25,
        e=lambda x: jnp.array([x[0] ** 2 - x[1]]),
    )


def hs12():
    return Problem(
        start=[0, 0],
        optimum=-30,
        h=lambda x: 0.5 * x[0] ** 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        e=lambda x: jnp.array([4 * x[0] ** 2 + x[1] ** 2 - 25]),
    )


def hs14():
    return Problem(
        start=[2, 2],
        optimum=9 - 2.875 * 7**0.5,
        h=lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        e=lambda x: jnp.array([0.25 * x[0] ** 2 + x[1] ** 2 - 1]),
        A=np.array([[1, -2]]),
        b=np.array([-1]),
    )


def hs21():
    return Problem(
        start=[-1, -1],
        optimum=-99.96,
        h=lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        e=lambda x: jnp.array([10 - 10 * x[0] + x[1]]),
        lower=np.array([2, -50]),
        upper=50,
    )


def hs22():
    return Problem(
        start=[2, 2],
        optimum=1,
        h=lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        e=lambda x: jnp.array([x[0] + x[1] - 2, x[0] ** 2 - x[1]]),
    )


def hs34():
    return Problem(
        start=[0, 1.05, 2.9],
        optimum=-np.log(np.log(10)),
        h=lambda x: -x[0],
        e=lambda x: jnp.array([jnp.exp(x[0]) - x[1], jnp.exp(x[1]) - x[2]]),
        lower=0,
        upper=np.array([100, 100, 10]),
    )


def hs35():
    def h(x):
        a, b, c = x
        return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * b + 2 * a * c

    return Problem(start=[0.5] * 3, optimum=1 / 9, h=h, e=lambda x: jnp.array([x[0] + x[1] + 2 * x[2] - 3]), lower=0)


def hs43():
    def h(x):
        a, b, c, d = x
        return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d

    def e(x):
        a, b, c, d = x
        return jnp.array(
            [
                a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
                a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
                2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
            ]
        )

    return Problem(start=[0] * 4, optimum=-44, h=h, e=e)


def hs49():
    return Problem(
        start=[10, 7, 2, -3, 0.8],
        optimum=0,
        h=lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
        A=np.array([[1, 1, 1, 4, 0], [0, 0, 1, 0, 5]]),
        b=np.array([7, 6]),
    )


def hs52():
    return Problem(
        start=[2] * 5,
        optimum=1859 / 349,
        h=lambda x: (4 * x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2 + (x[3] - 1) ** 2 + (x[4] - 1) ** 2,
        A=np.array([[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]),
        b=np.zeros(3),
    )


def hs64():
    return Problem(
        start=[1] * 3,
        optimum=6299.842428,
        h=lambda x: 5 * x[0] + 50000 / x[0] + 20 * x[1] + 72000 / x[1] + 10 * x[2] + 144000 / x[2],
        e=lambda x: jnp.array([4 / x[0] + 32 / x[1] + 120 / x[2] - 1]),
        lower=1e-5,
    )


def hs65():
    bound = np.array([4.5, 4.5, 5])
    return Problem(
        start=[-5, 5, 0],
        optimum=0.9535288567,
        h=lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        e=lambda x: jnp.array([x @ x - 48]),
        lower=-bound,
        upper=bound,
    )


def hs73():
    price, protein = np.array([24.55, 26.75, 39, 40.5]), np.array([2.3, 5.6, 11.1, 1.3])
    mean, variance = np.array([12, 11.9, 41.8, 52.1]), np.array([0.28, 0.19, 20.5, 0.62])
    return Problem(
        start=[1] * 4,
        optimum=29.894378,
        h=lambda x: price @ x,
        e=lambda x: jnp.array([5 - protein @ x, 21 - mean @ x + 1.645 * jnp.sqrt(variance @ x**2)]),
        A=np.ones((1, 4)),
        b=np.ones(1),
        lower=0,
    )


def hs112():
    energy = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    return Problem(
        start=[0.1] * 10,
        optimum=-47.761090859,  # The often quoted −47.707579 is not the minimum.
        h=lambda x: x @ (energy + jnp.log(x / x.sum())),
        A=np.array([[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]]),
        b=np.array([2, 1, 1]),
        lower=1e-6,
    )


def hs118():
    def h(x):
        periods = x.reshape(5, 3)
        return jnp.sum(np.array([2.3, 1.7, 2.2]) * periods + np.array([1e-4, 1e-4, 1.5e-4]) * periods**2)

    def e(x):
        periods = x.reshape(5, 3)
        change = jnp.diff(periods, axis=0)
        shortfall = np.array([60, 50, 70, 85, 100]) - periods.sum(axis=1)
        return jnp.concatenate([(-7 - change).ravel(), (change - np.array([6, 7, 6])).ravel(), shortfall])

    return Problem(
        start=[20, 55, 15] + [20, 60, 20] * 4,
        optimum=664.82045,
        h=h,
        e=e,
        lower=np.array([8, 43, 3] + [0] * 12),
        upper=np.array([21, 57, 16] + [90, 120, 60] * 4),
    )


def s268():
    Q = np.array(
        [
            [10197, -12454, -1013, 1948, 329],
            [-12454, 20909, -1733, -4914, -186],
            [-1013, -1733, 1755, 1089, -174],
            [1948, -4914, 1089, 1515, -22],
            [329, -186, -174, -22, 27],
        ]
    )
    q = np.array([-9170, 17099, -2271, -4336, -43])
    G = np.array([[1, 1, 1, 1, 1], [-10, -10, 3, -5, -4], [8, -1, 2, 5, -3], [-8, 1, -2, -5, 3], [4, 2, -3, 5, -1]])
    return Problem(
        start=[1] * 5,
        optimum=0,
        h=lambda x: x @ Q @ x - 2 * q @ x + 14463,
        e=lambda x: G @ x - np.array([5, -20, 40, -11, 30]),
    )


def s284():
    profit = np.array([20, 40, 400, 20, 80, 20, 40, 140, 380, 280, 80, 40, 140, 40, 120])
    weights = np.array(
        [
            [100, 100, 10, 5, 10, 0, 0, 25, 0, 10, 55, 5, 45, 20, 0],
            [90, 100, 10, 35, 20, 5, 0, 35, 55, 25, 20, 0, 40, 25, 10],
            [70, 50, 0, 55, 25, 100, 40, 50, 0, 30, 60, 10, 30, 0, 40],
            [50, 0, 0, 65, 35, 100, 35, 60, 0, 15, 0, 75, 35, 30, 65],
            [50, 10, 70, 60, 45, 45, 0, 35, 65, 5, 75, 100, 75, 10, 0],
            [40, 0, 50, 95, 50, 35, 10, 60, 0, 45, 15, 20, 0, 5, 5],
            [30, 60, 30, 90, 0, 30, 5, 25, 0, 70, 20, 25, 70, 15, 15],
            [20, 30, 40, 25, 40, 25, 15, 10, 80, 20, 30, 30, 5, 65, 20],
            [10, 70, 10, 35, 25, 65, 0, 30, 0, 0, 25, 0, 15, 50, 55],
            [5, 10, 100, 5, 20, 5, 10, 35, 95, 70, 20, 10, 35, 10, 30],
        ]
    )
    return Problem(
        start=[0] * 15,
        optimum=-1840,
        h=lambda x: -profit @ x,
        e=lambda x: weights @ x**2 - np.array([385, 470, 560, 565, 645, 430, 485, 455, 390, 460]),
    )


PROBLEMS = {
    state.__name__.upper(): state()
    for state in (hs10, hs11, hs12, hs14, hs21, hs22, hs34, hs35, hs43)
    + (hs49, hs52, hs64, hs65, hs73, hs112, hs118, s268, s284)
}
