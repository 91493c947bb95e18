"""Several devices and several processes. JAX fixes its devices at the start, so this file also runs as their script."""

import contextlib
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, project_on_disc
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import prox

COLLECTIVE = r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(-start)?\("


def run_processes(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1", "JAX_NUM_CPU_DEVICES": str(4 // count)}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    with contextlib.ExitStack() as stack:
        processes = []
        for index in range(count):
            command = [sys.executable, "-W", "error", __file__, f"127.0.0.1:{port}", str(count), str(index)]
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment)))
            stack.callback(processes[-1].kill)
        assert [process.wait(400) for process in processes] == [0] * count


@pytest.mark.long
def test_four_devices():
    run_processes(1)


@pytest.mark.long
def test_two_processes():
    run_processes(2)


def assert_close(array, expected, atol=1e-5):
    """Each process checks the parts that it holds."""
    assert array.shape == expected.shape
    for shard in array.addressable_shards:
        assert_allclose(shard.data, expected[shard.index], atol=atol)


def inside_loops(hlo):
    """The text of every computation that a loop runs."""
    bodies = dict(re.findall(r"^(%\S+) \(.*?\{\n(.*?)^\}", hlo, re.DOTALL | re.MULTILINE))
    reached = set(re.findall(r"(?:body|condition)=(%[\w.\-]+)", hlo))
    for _ in bodies:
        called = {name for body in reached for name in re.findall(r"%[\w.\-]+", bodies[body]) if name in bodies}
        if called <= reached:
            break
        reached |= called
    assert reached
    return "".join(bodies[name] for name in reached)


def check_a_batch_of_solves(mesh, method):
    points = 3 + np.random.default_rng(0).random((7, 2))
    program = jax.jit(fbhf.batch(lambda c: project_on_disc(c, method=method), mesh=mesh)).lower(points).compile()
    solutions = program(points)
    assert_close(solutions.x, points / np.linalg.norm(points, axis=1, keepdims=True))
    assert_close(solutions.status, np.zeros(7))
    assert not re.search(COLLECTIVE, inside_loops(program.as_text()))


def check_any_length_and_its_gradient(mesh, lengths):
    batched, weight = fbhf.batch(lambda row, w: jax.nn.softplus(row * w), (0, None), mesh=mesh), np.arange(3.0)
    for length in lengths:
        rows = np.random.default_rng(length).random((length, 3))
        result = batched(rows, weight)
        assert_close(result, np.logaddexp(0, rows * weight))
        if length == 8:
            assert [len(shard.data) for shard in result.addressable_shards] == [2] * jax.local_device_count()
            assert fbhf.batch(jnp.sin)(result).addressable_shards[0].data.shape == (2, 3)
    gradient = jax.jit(jax.grad(lambda w, rows: batched(rows, w).sum()))(weight, rows)
    assert_close(gradient, np.sum(rows / (1 + np.exp(-rows * weight)), axis=0))


def check_a_large_problem(mesh, method, differentiate):
    """Ridge regression, which has a closed form. A has an outlier, and the derivative is too large to form a matrix."""
    rng, n = np.random.default_rng(0), 160
    A, M, b = rng.normal(1, size=(416, n)) / 20, rng.normal(size=(404, n)) / 20, rng.normal(size=416)
    inverse = np.linalg.solve(A.T @ A + M.T @ M, A.T)

    def fit(A, M, b):
        return fbhf.minimize(
            np.zeros(n),
            g=prox.SquaredL2(),
            M=M,
            h=lambda x: jnp.sum((A @ x - b) ** 2) / 2,
            e=lambda x: jax.nn.softplus(x[0]) - 100,
            method=method,
        )

    data = jax.device_put((A, M, b), jax.NamedSharding(mesh, jax.P(mesh.axis_names)))
    function = jax.grad(lambda *data: fit(*data).x[0], (0, 1, 2)) if differentiate else fit
    program = jax.jit(function).lower(*data).compile()
    x = inverse @ b
    if differentiate:
        y = np.linalg.solve(A.T @ A + M.T @ M, np.eye(n)[0])
        by_A, by_M = np.outer(b - A @ x, y) - np.outer(A @ y, x), -np.outer(M @ x, y) - np.outer(M @ y, x)
        jax.tree.map(assert_close, program(*data), (by_A, by_M, A @ y))
    else:
        assert_close(program(*data).x, x)
    hlo = program.as_text()
    sizes = {math.prod(map(int, shape.split(","))) for shape in re.findall(r"f64\[([\d,]+)\]", hlo)}
    assert A.size // 4 in sizes and max(sizes) < M.size // 2
    # The vectors are whole on every device, so the loops only gather and add up the products.
    assert {kind for kind, _ in re.findall(COLLECTIVE, inside_loops(hlo))} == {"all-gather", "all-reduce"}


def main(address, count, index):
    explicit, automatic = AxisType.Explicit, AxisType.Auto
    if count > 1:
        jax.distributed.initialize(
            address, count, index, cluster_detection_method="deactivate", coordinator_bind_address=address
        )
        mesh = jax.make_mesh((4,), ("rows",), (automatic,))
        check_any_length_and_its_gradient(mesh, [8, 5])
        check_a_batch_of_solves(mesh, fbhf.FBHF())
        check_a_large_problem(mesh, MATRIX_FREE, differentiate=False)
        return
    check_any_length_and_its_gradient(jax.make_mesh((2, 2), ("a", "b"), (automatic, explicit)), [0, 1, 8, 133])
    mesh = jax.make_mesh((4,), ("rows",), (explicit,))
    with jax.set_mesh(mesh):
        check_any_length_and_its_gradient(mesh, [8, 5])
        check_a_batch_of_solves(mesh, MATRIX_FREE)
    check_a_large_problem(mesh, MATRIX_FREE, differentiate=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
