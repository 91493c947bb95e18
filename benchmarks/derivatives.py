"""The cost of differentiating through a solution, and the gain from warm starts, on the paper's problem.

cost: the solve against the value and gradient in z of the loss ‖x‖²/2, jitted and warm, on both families. Two
tolerances give two iteration counts, each in its own process, so that their memory can be compared.
path: 30 falling weights of the ℓ1 term, warm-started in `lax.scan`, against cold starts.

Answers are judged in NumPy against PIQP's solution, and gradients against the KKT system of its active set.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import common, reference, report
from fbhf_jax import experiment, prox
from fbhf_jax.experiment import Instance

WEIGHTS = np.geomspace(100 * reference.ALPHA, reference.ALPHA, 30)


def loss(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def solve(instance: Instance, alpha: Any = reference.ALPHA, **options: Any) -> fbhf.Solution:
    """The paper's problem with any weight."""
    A, M, z, r, lower, upper = instance
    return fbhf.minimize(
        (lower + upper) / 2,
        f=prox.Box(lower, upper),
        g=prox.L1(alpha),
        M=M,
        h=lambda x: jnp.sum((A @ x - z) ** 2) / 2,
        e=lambda x: x * (jnp.log(x / reference.SCALE) - 1) - r,
        **options,
    )


def measure_cost(instance: Instance, tol: float, truth: np.ndarray) -> dict:
    data = jax.device_put(instance)
    forward = jax.jit(lambda data: solve(data, tol=tol)).lower(data).compile()
    both = jax.value_and_grad(lambda z, data: loss(solve(data._replace(z=z), tol=tol).x))
    both = jax.jit(both).lower(data.z, data).compile()
    solution, alone = common.warm(forward, data)
    (_, gradient), together = common.warm(both, data.z, data)
    return (
        {"status": common.status(solution), "iterations": int(solution.iterations), "solve, s": alone}
        | {"with the gradient, s": together, "over the solve": together / alone}
        | {"gradient error": np.linalg.norm(np.asarray(gradient) - truth) / np.linalg.norm(truth)}
        | {
            "scratch, MB": common.temporary_bytes(forward) / 1e6,
            "with the gradient": common.temporary_bytes(both) / 1e6,
        }
    )


def cost(size, flags, out):
    out.part("The cost of a gradient: n = {}, r = {}".format(*size))
    for family in ["normal"] if flags.quick else ["normal", "planted"]:
        instance = experiment.draw(*size, family=family, seed=flags.seed)
        x = reference.minimizer(instance)
        truth = reference.gradient_in_z(instance, x, slope=x)
        for tol in [1e-6] if flags.quick else [1e-6, 1e-10]:
            out.row({"data": family, "tol": tol} | common.isolated(measure_cost, instance, tol, truth))


def path(size, flags, out):
    instance = experiment.draw(*size, seed=flags.seed)

    def outcome(solution: fbhf.Solution) -> tuple:
        return solution.x, solution.status, solution.iterations

    @jax.jit
    def follow(data: Instance, first: fbhf.Solution) -> tuple:
        def step(last: fbhf.Solution, alpha: jax.Array) -> tuple:
            solution = solve(data, alpha, warm_start=last)
            return solution, outcome(solution)

        return jax.lax.scan(step, first, WEIGHTS[1:])[1]

    single = jax.jit(solve)
    cold = [single(instance, alpha) for alpha in WEIGHTS]
    runs = {"cold": map(outcome, cold), "warm": [outcome(cold[0]), *zip(*follow(instance, cold[0]), strict=True)]}
    best = [reference.minimizer(instance, alpha) for alpha in WEIGHTS]
    out.part(f"A path of {len(WEIGHTS)} weights from {WEIGHTS[0]:g} to {WEIGHTS[-1]:g}, on normal data")
    for name, outcomes in runs.items():
        points, codes, iterations = zip(*outcomes, strict=True)
        worst = reference.worst([reference.judge(instance, *case) for case in zip(points, best, WEIGHTS, strict=True)])
        out.row(
            {"starts": name, "iterations": sum(map(int, iterations))}
            | {"statuses": report.tally(fbhf.Status(int(code)).name for code in codes)}
            | {"worst objective error": worst.objective, "worst violation": worst.violation}
        )


CASES = {part.__name__: part for part in (cost, path)}


def run(flags, out):
    for name in flags.cases:
        CASES[name]((60, 20) if flags.quick else (600, 200), flags, out)
