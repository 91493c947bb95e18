"""Bounds on three programs, so that growth is seen. Operations cost compilation, and scratch memory costs passes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, project_on_disc

import fbhf_jax as fbhf
from fbhf_jax import linear, prox


def chain(b):
    def e(x):
        return x[1:] ** 2 + x[:-1] ** 2 - 1

    return fbhf.minimize(b, g=prox.L1(0.1), M=jnp.diff, h=lambda x: jnp.sum((x - b) ** 2), e=e, method=MATRIX_FREE)


def image(y):
    terms = {"g": prox.GroupL2(0.1), "M": linear.Gradient(), "h": lambda x: jnp.sum((x - y) ** 2)}
    return fbhf.minimize(y, **terms, method=MATRIX_FREE)


# The solve, the shape of its data, and the most operations and arrays of that shape. Each has at most a tenth to spare.
PROGRAMS = {
    "disc": (project_on_disc, (2,), 4200, 1600),
    "chain": (chain, (2**17,), 6900, 79),
    "image": (image, (256, 256), 7200, 72),
}


@pytest.mark.parametrize(("solve", "shape", "operations", "arrays"), PROGRAMS.values(), ids=PROGRAMS)
def test_a_program_has_not_grown(solve, shape, operations, arrays):
    lowered = jax.jit(solve).lower(jax.ShapeDtypeStruct(shape, float))
    count = len(re.findall(r'= "?(?:stablehlo\.(?!constant)|call )', lowered.as_text()))
    scratch = lowered.compile().memory_analysis().temp_size_in_bytes / (8 * np.prod(shape))
    assert operations / 2 < count <= operations and scratch <= arrays, (count, scratch)
