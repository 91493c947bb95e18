"""One problem with a closed form, solved and differentiated by each route that the solver can take.

Minimise ‖Q(x − y)‖²/2 + ‖x‖₁/2 subject to xᵢ² ≤ 1, for an orthogonal Q. Each entry of y is shrunk and then clipped.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
from helpers import MATRIX_FREE
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox

pytestmark = [pytest.mark.long, pytest.mark.sample]

OWN_BLOCK = prox.Custom(lambda x, step: x - jnp.clip(x, -step / 2, step / 2), lambda x: abs(x).sum() / 2)
ROUTES = {
    "Newton first, entry by entry": {"n": 6, "factorises": True},
    "Newton first, in float32": {"n": 6, "factorises": True, "dtype": "float32"},
    "Newton first, dense": {"n": 60, "factorises": True, "dense": True},
    "Newton first, a game": {"n": 6, "factorises": True, "game": True},
    "interior point, sparse": {"n": 3000, "factorises": True, "method": fbhf.InteriorPoint()},
    "a block of the user's": {"n": 6, "f": OWN_BLOCK},
    "steps": {"n": 300, "factorises": False, "method": MATRIX_FREE},
    "steps, a game": {"n": 300, "factorises": False, "method": MATRIX_FREE, "game": True},
    "steps in mixed precision": {"n": 2049, "factorises": False, "method": MATRIX_FREE, "dense": True},
    "runs on long vectors": {"n": 30_000, "factorises": False, "method": MATRIX_FREE},
    "four operators": {"n": 6, "factorises": False, "method": fbhf.FourOperator()},
    "forward-backward-half-forward": {"n": 6, "factorises": False, "method": fbhf.FBHF()},
    "Tseng": {"n": 6, "factorises": False, "method": fbhf.Tseng()},
}
UNDER_JIT = [name for name in ROUTES if name.startswith("Newton first,") or name in ("steps", "runs on long vectors")]


def check(transform, n, factorises=None, dtype="float64", dense=False, game=False, f=None, **options):
    rng = np.random.default_rng(n)
    # The three pieces of the solution take turns, and no entry is near a kink.
    y = ((np.resize([0, 1, 2], n) + rng.uniform(0.1, 0.4, n)) * rng.choice([-1, 1], n)).astype(dtype)
    weights, Q = rng.standard_normal(n).astype(dtype), scipy.fft.dct(np.eye(n), norm="ortho") if dense else None

    def loss(y):
        def h(x):
            return jnp.sum((Q @ (x - y) if dense else x - y) ** 2) / 2

        x0, terms = jnp.zeros(n, dtype), {"f": f or prox.L1(0.5), "e": lambda x: x**2 - 1, **options}
        solution = fbhf.solve_vi(jax.grad(h), x0, **terms) if game else fbhf.minimize(x0, h=h, **terms)
        return weights @ solution.x, solution

    gradient, solution = transform(jax.grad(loss, has_aux=True))(y)
    shrunk, accuracy = y - np.clip(y, -0.5, 0.5), 1e-3 if dtype == "float32" else 2e-5
    assert solution.success and factorises in (None, solution.factorizations > 0)
    assert_allclose(solution.x, np.clip(shrunk, -1, 1), atol=accuracy)
    assert_allclose(solution.v, np.maximum(np.abs(shrunk) - 1, 0) / 2, atol=accuracy)
    assert_allclose(gradient, weights * ((shrunk != 0) & (np.abs(shrunk) < 1)), atol=accuracy)


@pytest.mark.parametrize("route", ROUTES)
def test_a_plain_call(route):
    check(lambda function: function, **ROUTES[route])


@pytest.mark.parametrize("route", UNDER_JIT)
def test_a_member_of_a_compiled_batch(route):
    def second_of_two(function):
        return lambda y: jax.tree.map(lambda leaf: leaf[1], jax.jit(jax.vmap(function))(np.stack([-3 * y, y])))

    check(second_of_two, **ROUTES[route])
