"""The cost of differentiating through a solution, and the gain from warm starts, on the paper's problem.

    python benchmarks/derivatives.py [--parts cost layers path]

cost: the solve against the value and gradient in z of the loss ‖x‖²/2, jitted and warm, on both families. Two
tolerances give two iteration counts, each in its own process, so that their memory can be compared.
layers: the same value and gradient against cvxpylayers, on the equivalent QP of the normal family. Each side's
tolerance is tightened until its gradient is accurate enough, and cvxpylayers gets its fastest setting that is.
path: 30 falling weights of the ℓ1 term, warm-started in `lax.scan`, against cold starts.

Answers are judged in NumPy against PIQP's solution, and gradients against the KKT system of its active set.
"""

import argparse
import collections
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import reference

import fbhf_jax as fbhf
from fbhf_jax import experiment, prox
from fbhf_jax.experiment import Instance

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
WEIGHTS = np.geomspace(100 * reference.ALPHA, reference.ALPHA, 30)


def loss(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) / 2


def true_gradient(instance: Instance) -> np.ndarray:
    x = reference.minimizer(instance)
    return reference.gradient_in_z(instance, x, slope=x)


def gradient_error(gradient: Any, truth: np.ndarray) -> float:
    error = np.linalg.norm(np.asarray(gradient) - truth) / np.linalg.norm(truth)
    return error if np.isfinite(error) else np.inf


def solve(instance: Instance, alpha: Any = reference.ALPHA, entropy: bool = True, **options: Any) -> fbhf.Solution:
    """The paper's problem with any weight, with or without its entropy constraints."""
    A, M, z, r, lower, upper = instance
    return fbhf.minimize(
        (lower + upper) / 2,
        f=prox.Box(lower, upper),
        g=prox.L1(alpha),
        M=M,
        h=lambda x: jnp.sum((A @ x - z) ** 2) / 2,
        e=(lambda x: x * (jnp.log(x / reference.SCALE) - 1) - r) if entropy else None,
        **options,
    )


def measure_cost(instance: Instance, tol: float, truth: np.ndarray) -> str:
    data = jax.device_put(instance)
    forward = jax.jit(lambda data: solve(data, tol=tol)).lower(data).compile()
    both = jax.value_and_grad(lambda z, data: loss(solve(data._replace(z=z), tol=tol).x))
    both = jax.jit(both).lower(data.z, data).compile()
    before = common.reset_peak_rss()
    solution, alone = common.warm(forward, data)
    (_, gradient), together = common.warm(both, data.z, data)
    peak = common.peak_rss()
    return (
        f"{fbhf.Status(int(solution.status)).name}, {solution.iterations} iterations, "
        f"gradient error {gradient_error(gradient, truth):.1e}\n"
        f"  solve {alone:.4f} s, value and gradient {together:.4f} s: {together / alone:.2f} × the solve\n"
        f"  XLA temporary {common.temporary_bytes(forward) / 1e6:.2f} MB and {common.temporary_bytes(both) / 1e6:.2f} "
        f"MB; peak RSS once compiled {peak / 1e6:.0f} MB, of which the calls added {(peak - before) / 1e6:.0f} MB"
    )


def cost(flags: argparse.Namespace) -> None:
    print()
    for family in flags.families:
        instance = experiment.draw(flags.n, flags.r, family=family, seed=flags.seed)
        truth = true_gradient(instance)
        for tol in flags.tols:
            print(f"{family}, tol {tol:g}: {common.isolated(measure_cost, instance, tol, truth)}", flush=True)


class Attempt(NamedTuple):
    label: str
    tol: float
    seconds: float
    error: float

    def __str__(self) -> str:
        return f"{self.label:<30} tol {self.tol:.0e} {self.seconds:9.4f} s, gradient error {self.error:.1e}"


def tighten(label: str, gradient: Callable, truth: np.ndarray, flags: argparse.Namespace) -> list[Attempt]:
    """Try ever smaller tolerances until `gradient(tol)` is accurate enough or too slow. Time a pass again, warm."""
    attempts = []
    for tol in TOLERANCES:
        try:
            result, seconds = common.timed(gradient, tol)
        except Exception as error:
            print(f"  {label}, tol {tol:.0e}: {type(error).__name__}: {error}", flush=True)
            break
        if passed := (distance := gradient_error(result, truth)) <= flags.accuracy:
            seconds = np.median([common.timed(gradient, tol)[1] for _ in range(3)])
        attempts.append(Attempt(label, tol, seconds, distance))
        print(f"  {attempts[-1]}", flush=True)
        if passed or seconds >= flags.time_limit:
            break
    return attempts


def layer_gradient(qp: Instance, solver: str, mode: str, time_limit: float) -> Callable:
    """cvxpylayers' gradient as a function of the tolerance. Building the layer is not timed."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, z = cp.Variable(len(qp.z)), cp.Parameter(len(qp.z))
    fit = cp.sum_squares(qp.A @ x - z) / 2 + reference.ALPHA * cp.norm1(qp.M @ x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(fit), [x >= qp.lower, x <= qp.upper]), [z], [x])

    def gradient(tol: float) -> jax.Array:
        settings = {
            "SCS": {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": time_limit},
            "Clarabel": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol, "time_limit": time_limit},
        }[solver] | {"solve_method": solver, "mode": mode}
        with warnings.catch_warnings(action="ignore"):
            return jax.value_and_grad(lambda z: loss(layer(z, solver_args=settings)[0]))(jnp.asarray(qp.z))[1]

    return gradient


def layers(flags: argparse.Namespace) -> None:
    print(f"\nValue and gradient on the equivalent QP, to a relative gradient error of {flags.accuracy:g}")
    if not common.available("cvxpylayers"):
        return
    instance = experiment.draw(flags.n, flags.r, seed=flags.seed)
    truth, qp = true_gradient(instance), instance._replace(upper=reference.upper_root(instance))
    data = jax.device_put(qp)
    both = jax.value_and_grad(lambda z, data, tol: loss(solve(data._replace(z=z), entropy=False, tol=tol).x))
    both = jax.jit(both).lower(data.z, data, 0.0).compile()
    ours = tighten("fbhf-jax", lambda tol: both(data.z, data, tol)[1], truth, flags)
    theirs = []
    for solver, mode in itertools.product(("SCS", "Clarabel"), ("lsqr", "dense")):
        gradient = layer_gradient(qp, solver, mode, flags.time_limit)
        theirs += tighten(f"cvxpylayers, {solver}, {mode}", gradient, truth, flags)
    chosen = []
    for attempts in filter(None, (ours, theirs)):
        passed = [attempt for attempt in attempts if attempt.error <= flags.accuracy]
        chosen.append(min(passed, key=lambda a: a.seconds) if passed else min(attempts, key=lambda a: a.error))
        print(f"{chosen[-1]}{'' if passed else '; it never passed, and this is its most accurate attempt'}")
    if ours and theirs:
        print(f"cvxpylayers takes {chosen[1].seconds / chosen[0].seconds:.3g} × our warm time", flush=True)


def path(flags: argparse.Namespace) -> None:
    instance = experiment.draw(flags.n, flags.r, seed=flags.seed)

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
    print(f"\nA path of {len(WEIGHTS)} weights from {WEIGHTS[0]:g} to {WEIGHTS[-1]:g}, on normal data")
    totals = {}
    for name, run in runs.items():
        points, statuses, iterations = zip(*run, strict=True)
        totals[name] = sum(map(int, iterations))
        errors = [reference.judge(instance, *case) for case in zip(points, best, WEIGHTS, strict=True)]
        counts = collections.Counter(fbhf.Status(int(status)).name for status in statuses)
        print(f"{name}: {totals[name]} iterations, {dict(counts)}, worst {reference.worst(errors)}")
    print(f"warm starts take {totals['warm'] / totals['cold']:.2f} × the iterations")


def main() -> None:
    parts, families = {"cost": cost, "layers": layers, "path": path}, ["normal", "planted"]
    parser = common.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--n", type=int, default=600, help="variables and constraints")
    parser.add_argument("--r", type=int, default=200, help="rows of M")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--families", nargs="+", choices=families, default=families, help="for cost")
    parser.add_argument("--tols", nargs="+", type=float, default=[1e-6, 1e-10], help="for cost")
    parser.add_argument("--accuracy", type=float, default=1e-4, help="for layers: the relative gradient error")
    parser.add_argument("--time-limit", type=float, default=60, help="for layers: seconds at which tightening ends")
    flags = parser.parse_args()
    common.describe("piqp", "cvxpylayers", "diffcp", "cvxpy", "scs", "clarabel")
    if not common.available("piqp"):
        raise SystemExit("No answer can be judged without PIQP.")
    print(f"n = {flags.n}, r = {flags.r}, seed {flags.seed}")
    for name in flags.parts:
        parts[name](flags)


if __name__ == "__main__":
    main()
