"""Check a GPU's answers against the CPU's, and print a table to report.

    python -m benchmarks.gpu [CHECK ...] [--float32]

The same problems run in two fresh processes, one on JAX's default device and one on the CPU. A check agrees if both
solves end SOLVED, their objectives and violations in NumPy are within 100 × tol of each other, and so are their
gradients within √tol. The exit code is 1 if a check does not agree. No peer need be installed.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import common, report
from benchmarks.families import control, deblurring, logistic, paper, qcqp, small, trend
from fbhf_jax import prox
from fbhf_jax.experiment import Instance


class Outcome(NamedTuple):
    status: str
    values: np.ndarray  # the objectives and violations, or the gradient
    first: float  # seconds
    warm: float


class Check(NamedTuple):
    draw: Callable
    solve: Callable  # of the data
    measure: Callable | None  # of the data and a point, in NumPy. With None, the gradient of ‖x‖²/2 in z is compared.


def of_family(family, *size, solve=None):
    def measure(data, x):
        return [family.objective(data, x), family.violation(data, x)]

    return Check(lambda: family.draw(*size), solve or family.solve, measure)


def measure_realizations(data, points):
    members = [Instance(*fields) for fields in zip(*data, strict=True)]
    return [(paper.objective(one, x), paper.violation(one, x)) for one, x in zip(members, points, strict=True)]


def from_a_neighbour(data):
    return paper.solve(data, warm_start=paper.solve(data._replace(z=1.01 * data.z)))


class Costs(NamedTuple):
    z: np.ndarray


def smoothed_choice(costs):
    return fbhf.minimize(jnp.zeros_like(costs.z), f=prox.Simplex(), h=lambda x: costs.z @ x, smoothing=0.1)


def nearest_correlations(C):
    terms = {"f": prox.PSDCone(), "g": prox.Equal(1.0), "M": lambda X: jnp.diagonal(X, axis1=1, axis2=2)}
    return fbhf.minimize(jnp.zeros_like(C), **terms, h=lambda X: jnp.sum((X - C) ** 2) / 2)


def measure_correlations(C, X):
    diagonal = np.diagonal(X, axis1=1, axis2=2)
    return [np.sum((X - C) ** 2) / 2, np.abs(diagonal - 1).max(), max(0, -np.linalg.eigvalsh(X).min())]


_STEPS_ALONE = {"method": fbhf.Adaptive(newton_size=0), "tol": 1e-3}

CHECKS = {
    "paper": of_family(paper, 600, 200),
    "qcqp": of_family(qcqp, 800),
    "logistic": of_family(logistic, 5000, 1000),
    "trend": of_family(trend, 10_000),
    "control": of_family(control, 200),
    "batch": of_family(small, 1000, solve=fbhf.batch(small.solve)),
    "vmap": Check(
        lambda: paper.draw(600, 200, realization=range(20)), jax.jit(jax.vmap(paper.solve)), measure_realizations
    ),
    "gradient": Check(lambda: paper.draw(600, 200), paper.solve, None),
    "newton-vmap": of_family(small, 256, solve=jax.jit(jax.vmap(small.solve))),
    "interior-point": of_family(qcqp, 120, solve=functools.partial(qcqp.solve, method=fbhf.InteriorPoint())),
    "smoothing": Check(lambda: Costs(np.random.default_rng(0).normal(size=20)), smoothed_choice, None),
    "warm-start": of_family(paper, 600, 200, solve=from_a_neighbour),
    "image": of_family(deblurring, 256, solve=functools.partial(deblurring.solve, **_STEPS_ALONE)),
    "cones": Check(lambda: np.random.default_rng(0).normal(size=(8, 6, 6)), nearest_correlations, measure_correlations),
}
# These need the second-order phase, which does little in float32.
NEED_FLOAT64 = ("trend", "control")


def outcome(check):
    def loss(z, data):
        solution = check.solve(data._replace(z=z))
        return jnp.sum(solution.x**2) / 2, solution

    data, slope = check.draw(), jax.jit(jax.grad(loss, has_aux=True))
    on_device = jax.block_until_ready(jax.device_put(data))
    call = (lambda: (None, check.solve(on_device))) if check.measure else lambda: slope(on_device.z, on_device)
    _, first = common.timed(call)
    (gradient, solution), warm = common.timed(call)
    values = check.measure(data, np.asarray(solution.x, float)) if check.measure else gradient
    return Outcome(common.status(solution), np.asarray(values, float), first, warm)


def run(names, float32, platform):
    """The machine, and each check's outcome. An exception is an outcome too, since it is what we want to hear of."""
    if platform:
        jax.config.update("jax_platforms", platform)
    jax.config.update("jax_enable_x64", not float32)
    warnings.simplefilter("ignore", fbhf.ConvergenceWarning)
    outcomes = {}
    for name in names:
        print(f"{name} on {jax.default_backend()}", file=sys.stderr, flush=True)
        try:
            outcomes[name] = outcome(CHECKS[name])
        except Exception as error:
            outcomes[name] = Outcome(f"{type(error).__name__}: {error}".splitlines()[0], np.nan, np.nan, np.nan)
    return f"{common.machine()}; float{32 if float32 else 64}\n{common.versions('jaxlib')}", outcomes


def row(name, device, cpu, tol):
    if CHECKS[name].measure is None:
        difference, limit = np.linalg.norm(device.values - cpu.values) / np.linalg.norm(cpu.values), tol**0.5
    else:
        difference, limit = np.max(np.abs(device.values - cpu.values) / np.maximum(1, np.abs(cpu.values))), 100 * tol
    return {
        "check": name,
        "agrees": "yes" if device.status == cpu.status == "SOLVED" and difference <= limit else "NO",
        "device": device.status,
        "CPU": cpu.status,
        "difference": difference,
        "first call, s": device.first,
        "warm, s": device.warm,
        "warm on the CPU, s": cpu.warm,
    }


def main(arguments=None):
    parser = common.parser("python -m benchmarks.gpu", __doc__)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=f"of: {', '.join(CHECKS)}")
    parser.add_argument("--float32", action="store_true", help="in place of float64")
    parser.add_argument("--allow-cpu", action="store_true", help="with no GPU, hold the CPU against itself")
    flags = parser.parse_args(arguments)
    if unknown := set(flags.checks) - set(CHECKS):
        parser.error(f"no such check: {', '.join(sorted(unknown))}. Choose from {', '.join(CHECKS)}.")
    if not flags.allow_cpu and common.isolated(jax.default_backend) == "cpu":
        parser.error('JAX finds no GPU. Run `pip install ".[cuda13]"` or `".[cuda12]"`, or pass --allow-cpu.')
    names = flags.checks or [name for name in CHECKS if not (flags.float32 and name in NEED_FLOAT64)]
    (machine, device), (_, cpu) = (common.isolated(run, names, flags.float32, where) for where in (None, "cpu"))
    rows = [row(name, device[name], cpu[name], 1e-4 if flags.float32 else 1e-6) for name in names]
    print(machine, report.table(rows), sep="\n\n")
    return int(any(row["agrees"] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
