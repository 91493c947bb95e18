"""Blocks on complex input, against CVXPY, and the refusal of those that need an order."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from prox_cases import CASES, Case
from prox_tools import quick_jit, run

from fbhf_jax import prox

rng = np.random.default_rng(3)


def draw(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def dot(a, y):
    return cp.real(a.conj() @ y)


def moduli(y):
    return cp.sum_squares(cp.abs(y))


b, B = draw(6), draw(2, 6)
AS_IF_REAL = [
    "Zero",
    "L1",
    "L2",
    "LInf",
    "GroupL2",
    "Nuclear",
    "Spectral",
    "SortedL1",
    "EpsilonInsensitive",
    "L1Ball",
    "L2Ball",
    "SpectralBall",
]
COMPLEX = {name: CASES[name] for name in AS_IF_REAL} | {
    "NuclearBall": CASES["NuclearBall"]._replace(shape=(3, 2)),
    "SquaredL2": Case(prox.SquaredL2, (0.7,), lambda y, w: [w * moduli(y) / 2]),
    "ElasticNet": Case(prox.ElasticNet, (0.7, 0.6), lambda y, a, b: [a * cp.norm1(y) + b * moduli(y) / 2]),
    "Huber": Case(prox.Huber, (0.8,), lambda y, d: [cp.sum(cp.huber(cp.abs(y), d)) / 2]),
    "Equal": Case(prox.Equal, (b,), lambda y, b: [0, y == b]),
    "HalfSpace": Case(prox.HalfSpace, (b, -9.0), lambda y, a, b: [0, dot(a, y) <= b]),
    "Hyperplane": Case(prox.Hyperplane, (b.real, 0.3), lambda y, a, b: [0, dot(a, y) == b]),
    "Affine": Case(prox.Affine, (B, b[:2]), lambda y, A, b: [0, A @ y == b]),
    "Quadratic": Case(
        lambda B, q: prox.Quadratic(B.conj().T @ B, q), (B, b), lambda y, B, q: [moduli(B @ y) / 2 + dot(q, y)]
    ),
    "PSDCone": Case(prox.PSDCone, (), lambda y: [0, y == y.H, y >> 0], (3, 3)),
    "NegativeLogDet": Case(
        prox.NegativeLogDet,
        (),
        lambda y: [-cp.log_det(cp.bmat([[cp.real(y), -cp.imag(y)], [cp.imag(y), cp.real(y)]])) / 2, y == y.H],
        (2, 2),
    ),
    "Distance": Case(
        lambda b: (2 * prox.Distance(prox.L2Ball().shift(b))).tilt(1j * b),
        (b,),
        lambda y, b: [2 * cp.pos(cp.norm(y - b) - 1) + dot(1j * b, y)],
    ),
    "MoreauEnvelope": CASES["MoreauEnvelope"]._replace(model=lambda y, mu: [cp.sum(cp.huber(cp.abs(y), mu)) / 2 / mu]),
}


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.long
def test_prox_values_and_slopes(name):
    case, step = COMPLEX[name], 0.8
    x, direction = np.tensordot([1, 1j], np.random.default_rng(4).normal(size=(2, 2, *case.shape)), 1)

    @quick_jit
    def evaluate(x):
        fn = case.make(*case.parameters)
        p, slope = jax.jvp(lambda x: fn.prox(x, step), (x,), (direction,))
        u = fn.conjugate().prox(x / step, 1 / step)
        return p, slope, u, fn(p), fn.conjugate()(u)

    p, slope, u, value, dual_value = jax.device_get(evaluate(x))
    y = cp.Variable(case.shape, complex=True)
    model, *constraints = case.model(y, *case.parameters)
    problem = cp.Problem(cp.Minimize(model + moduli(y - x) / (2 * step)), constraints)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert_allclose(p, y.value, atol=1e-4)
    assert value.dtype == dual_value.dtype == np.float64
    assert_allclose(value + np.sum(abs(p - x) ** 2) / (2 * step), problem.value, atol=1e-6)
    assert_allclose(p + step * u, x, atol=1e-12)
    assert_allclose(value + dual_value, np.vdot(p, u).real, atol=1e-9)
    ahead, behind = (np.asarray(evaluate(x + h * direction)[0]) for h in (1e-6, -1e-6))
    assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("name", sorted(set(CASES) - set(COMPLEX) - {"scale", "shift", "tilt", "Custom", "Function"}))
def test_the_other_blocks_refuse_by_name(name):
    case = CASES[name]
    with pytest.raises(TypeError, match=f"complex, but {name} needs the order"):
        case.make(*case.parameters).conjugate().prox(np.zeros(case.shape, complex), 1)


def test_each_leaf_keeps_its_type():
    x = {"real": np.float32([3]), "complex": np.complex64([4j])}
    fn = prox.L2Ball().shift({"real": 0, "complex": np.complex128(0)})
    p = run(lambda x: fn.prox(x, 1), x)
    assert (p["real"].dtype, p["complex"].dtype) == (np.float32, np.complex64)
    assert_allclose([p["real"], p["complex"]], [[0.6], [0.8j]], rtol=1e-6)


def test_slopes_at_zero_are_the_same_in_every_direction():
    functions = prox.L1(0), prox.L1().conjugate(), prox.Huber().conjugate(), prox.SortedL1([2, 1]).conjugate()

    def slopes(x):
        return [jax.jvp(lambda x, fn=fn: fn.prox(x, 1), (x,), (jnp.array([1j, 1]),))[1] for fn in functions]

    assert_allclose(run(slopes, np.zeros(2, complex)), np.outer([1, 1, 0.5, 1], [1j, 1]))
