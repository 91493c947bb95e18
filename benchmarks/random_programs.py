"""Random convex programs whose answer is known by construction, and how often each status is true of them.

    python benchmarks/random_programs.py --count 1200 --seed 0

A program is drawn in natural units, where everything is of order 1, around a planted KKT point. The solver sees it with
the objective, each constraint and each variable rescaled by 1e-4 to 1e4. Answers are judged in the natural units.
"""

import argparse
import collections
import functools
import itertools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from fbhf_jax import prox

TOL = 1e-6


class Shape(NamedTuple):
    """What fixes the compiled program. Everything else is data."""

    f: str
    n: int


SHAPES = [Shape(f, n) for n, f in itertools.product((4, 12, 40), ("none", "box", "l1", "simplex", "ball"))]


def smooth(x: Any, d: dict) -> Any:
    """h: linear, plus any of a quadratic, a quartic and a logistic term."""
    y = d["A"] @ x - d["b"]
    return d["c"] @ x + jnp.sum(d["mix"][0] * y**2 + d["mix"][1] * y**4 / 10 + d["mix"][2] * jnp.logaddexp(0, y))


def constraints(x: Any, d: dict) -> Any:
    """e: each entry is affine, plus at most one of a quadratic, an exponential and a log-sum-exp."""
    y = d["C"] @ x
    curved = jnp.stack([jnp.sum(y**2, 1), jnp.sum(jnp.exp(y / 2), 1), jax.nn.logsumexp(y, 1)], 1)
    return d["G"] @ x + jnp.sum(d["kind"] * curved, 1) - d["r"]


def plant_f(rng: np.random.Generator, shape: Shape, strength: Any) -> tuple[np.ndarray, np.ndarray, dict]:
    """A point, a subgradient of f there, and f's parameters."""
    n, x = shape.n, rng.standard_normal(shape.n)
    side = rng.choice([-1, 0, 1], n)
    if shape.f == "box":
        below, above = np.where(rng.random((2, n)) < 0.3, np.inf, rng.uniform(0.1, 2, (2, n)))
        bounds = {"lower": x - np.where(side < 0, 0, below), "upper": x + np.where(side > 0, 0, above)}
        return x, side * strength(n), bounds
    if shape.f == "l1":
        weight = rng.uniform(0.1, 1, n)
        return side * np.abs(x), weight * np.where(side, side, np.clip(x, -1, 1)), {"weight": weight}
    if shape.f == "simplex":
        x = np.abs(x) * ((side != 0) | (np.arange(n) == 0))
        return x, rng.standard_normal() - (x == 0) * strength(n), {"size": x.sum()}
    if shape.f == "ball":
        return x, x * strength(1) * abs(side[0]), {"size": np.linalg.norm(x) * (1 if side[0] else 1.5)}
    return x, np.zeros(n), {}


def draw(seed: int, shape: Shape, feasible: bool) -> tuple[dict, np.ndarray]:
    """The data of one program, and its planted point."""
    rng = np.random.default_rng([seed, SHAPES.index(shape), feasible])
    n, m = shape.n, shape.n // 2 + 1
    degenerate = rng.choice([0, 0.3])

    def strength(size: int) -> np.ndarray:
        return rng.uniform(0.1, 2, size) * (rng.random(size) >= degenerate)

    def matrix(*size: int) -> np.ndarray:
        return rng.standard_normal(size) / np.sqrt(n)

    x, subgradient, d = plant_f(rng, shape, strength)
    d |= {"A": matrix(n, n) * (rng.random((n, 1)) < rng.choice([0.5, 1])), "b": rng.standard_normal(n)}
    d |= {"mix": 1.0 * (rng.random(3) < 0.4), "c": np.zeros(n), "M": matrix(m, n), "N": matrix(m, n)}
    d |= {"C": matrix(m, 3, n), "G": matrix(m, n), "kind": np.eye(4)[rng.integers(4, size=m), :3], "r": np.zeros(m)}
    if degenerate:
        d["M"][1] = d["M"][0]

    # Rows of M are inactive, active on one side, or equalities. N carries an ℓ1 penalty with some rows at the kink.
    side, equal, Mx = rng.choice([-1, 0, 1], m), rng.random(m) < 0.25, d["M"] @ x
    below, above = np.where(rng.random((2, m)) < 0.5, np.inf, rng.uniform(0.1, 2, (2, m)))
    d["l"], d["u"] = Mx - np.where((side < 0) | equal, 0, below), Mx + np.where((side > 0) | equal, 0, above)
    u, kink, d["alpha"] = side * strength(m), rng.choice([-1, 0, 1], m), rng.choice([0.0, 0.5])
    d["shift"] = d["N"] @ x - kink * rng.uniform(0.1, 1, m)
    pull = d["alpha"] * np.where(kink, kink, rng.uniform(-1, 1, m)) @ d["N"]
    active = rng.random(m) < 0.5
    v = active * strength(m)
    values, jacobian = map(np.asarray, _constraints_and_jacobian(x, d))
    d["r"] = values + ~active * rng.uniform(0.1, 2, m)
    d["c"] = -(np.asarray(_gradient(x, d)) + subgradient + u @ d["M"] + pull + v @ jacobian)
    if not feasible:
        # The last constraint becomes the half-space beyond a hyperplane that supports all the others at x.
        normal = u @ d["M"] + v[:-1] @ jacobian[:-1] + subgradient * (shape.f != "l1")
        if not np.any(normal):
            normal, d["r"][0] = jacobian[0], values[0]
        d["kind"][-1], d["G"][-1] = 0, -normal
        d["r"][-1] = -normal @ x - 10 ** rng.uniform(-3, 0) * np.linalg.norm(normal)

    spread = rng.choice([0, 2, 4])
    separable = shape.f not in ("simplex", "ball")
    d["sx"] = 10 ** (spread / 2 * (rng.uniform(-1, 1) + separable * rng.uniform(-1, 1, n)))
    d |= {name: 10 ** rng.uniform(-spread, spread, size) for name, size in (("so", ()), ("sm", m), ("se", m))}
    d["start"] = rng.choice([0, 1, 10]) * rng.standard_normal(n)
    return d, x


_gradient = jax.jit(jax.grad(smooth))
_constraints_and_jacobian = jax.jit(lambda x, d: (constraints(x, d), jax.jacobian(constraints)(x, d)))


@functools.partial(jax.jit, static_argnums=0)
def solve(kind: str, d: dict) -> fbhf.Solution:
    """Solve the rescaled program, in the variable y = x / sx."""
    sx, so, sm = d["sx"], d["so"], d["sm"]
    f = {
        "none": lambda: None,
        "box": lambda: prox.Box(d["lower"] / sx, d["upper"] / sx),
        "l1": lambda: prox.L1(so * d["weight"] * sx),
        "simplex": lambda: prox.Simplex(d["size"] / sx[0]),
        "ball": lambda: prox.L2Ball(d["size"] / sx[0]),
    }[kind]()
    return fbhf.minimize(
        d["start"] / sx,
        f=f,
        g=[prox.Box(sm * d["l"], sm * d["u"]), prox.L1(so * d["alpha"]).shift(d["shift"])],
        M=[sm[:, None] * d["M"] * sx, d["N"] * sx],
        h=lambda y: so * smooth(sx * y, d),
        e=lambda y: d["se"] * constraints(sx * y, d),
        max_iterations=20_000,
    )


@jax.jit
def measure(x: Any, d: dict) -> tuple[Any, Any]:
    """The objective and the largest violation, in natural units."""
    penalties = d["alpha"] * jnp.sum(jnp.abs(d["N"] @ x - d["shift"])) + jnp.sum(d.get("weight", 0) * jnp.abs(x))
    excess = jnp.concatenate([constraints(x, d), d["l"] - d["M"] @ x, d["M"] @ x - d["u"]])
    return smooth(x, d) + penalties, jnp.maximum(jnp.max(excess), 0)


class Trial(NamedTuple):
    feasible: bool
    status: fbhf.Status
    error: float  # in the objective or the constraints, whichever is larger
    iterations: int


def trial(seed: int, shape: Shape, feasible: bool) -> Trial:
    d, planted = draw(seed, shape, feasible)
    solution = solve(shape.f, d)
    (objective, violation), (optimum, _) = measure(solution.x * d["sx"], d), measure(planted, d)
    error = max(abs(objective - optimum) / max(1, abs(optimum)), violation)
    return Trial(feasible, fbhf.Status(int(solution.status)), float(error), int(solution.iterations))


def is_false(t: Trial) -> bool:
    """Whether the status claims something that is not so."""
    if t.status == fbhf.Status.SOLVED:
        return not (t.feasible and t.error <= 100 * TOL)
    if t.status == fbhf.Status.INFEASIBLE:
        return t.feasible
    return t.status in (fbhf.Status.UNBOUNDED, fbhf.Status.INVALID_INPUT, fbhf.Status.ASSUMPTION_VIOLATED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=1200, help="programs in all, of which a quarter are infeasible")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    began, trials = time.perf_counter(), []
    for k in range(options.count):
        turn, shape = divmod(k, len(SHAPES))
        trials.append(t := trial(options.seed + turn, SHAPES[shape], turn % 4 != 3))
        if is_false(t) or t.status not in (fbhf.Status.SOLVED, fbhf.Status.INFEASIBLE):
            print(f"seed {options.seed + turn}, {SHAPES[shape]}: {t}", flush=True)
    for feasible, label in ((True, "feasible"), (False, "infeasible")):
        group = [t for t in trials if t.feasible == feasible]
        counts = collections.Counter(t.status.name for t in group)
        steps = np.percentile([t.iterations for t in group] or [0], [50, 99])
        print(f"{len(group)} {label}: {dict(counts)}; iterations: median {steps[0]:.0f}, 99% {steps[1]:.0f}")
    worst = max((t.error for t in trials if t.status == fbhf.Status.SOLVED), default=0)
    print(f"false statuses: {sum(map(is_false, trials))}; worst error when SOLVED: {worst / TOL:.1f} × tol")
    print(f"{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
