"""Random convex programs whose answer is known by construction, and how often each status is true of them.

A program is drawn in natural units, where everything is of order 1, around a planted KKT point. The solver sees it with
the objective, each constraint and each variable rescaled by 1e-4 to 1e4. Answers are judged in the natural units.
Some programs have a function of a matrix as f or g, some a `custom_vjp`, and some logarithms with zero weights.

Two further kinds may be beyond reach, and must then get no claim. A "pinched" program has no interior point, and
mostly no multipliers. A "float32" program is solved in that precision, with variables whose units differ by 1e6.
In some of those, each variable has a square of its own whose weight differs as much, and the error in x counts too.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fbhf_jax as fbhf
from benchmarks import report
from fbhf_jax import prox

TOL = {"plain": 1e-6, "pinched": 1e-6, "float32": 1e-4}  # the default of each kind's precision
CASES = list(TOL)


class Shape(NamedTuple):
    """What fixes the compiled program. Everything else is data."""

    f: str
    n: int
    g: str = "none"  # a function of a matrix, as a third term of g
    smooth: str = "plain"  # or "rule" for a `custom_vjp`, or "log", in both h and e; or "weighted" squares as all of h
    kind: str = "plain"


MATRICES = ("psd", "nuclear", "logdet")
SETS = ("box", "simplex", "ball", "orthant", "psd")
SHAPES = [Shape(f, n) for n, f in itertools.product((4, 12, 40), ("none", "box", "l1", "simplex", "ball"))]
SHAPES += [Shape(f, n) for n, f in itertools.product((4, 16), MATRICES)]
SHAPES += [Shape(f, n, g) for (f, n), g in itertools.product((("none", 4), ("box", 12)), MATRICES)]
SHAPES += [Shape("box", 4, smooth="rule"), Shape("psd", 9, smooth="rule")]
SHAPES += [Shape("orthant", n, smooth="log") for n in (4, 12)]
SHAPES += [Shape(f, n, kind="pinched") for f, n in (("none", 4), ("box", 12), ("ball", 4), ("psd", 4), ("psd", 9))]
SHAPES += [Shape(f, n, kind="float32") for f, n in (("none", 4), ("none", 12), ("box", 4), ("box", 12), ("l1", 12))]
SHAPES += [Shape("none", n, "psd", kind="pinched") for n in (3, 6)]
SHAPES += [Shape(f, n, smooth="weighted", kind="float32") for f, n in (("none", 4), ("box", 12))]


@jax.custom_vjp
def softplus(y: Any) -> Any:
    """ln(1 + exp y), which has a derivative through its rule alone."""
    return jnp.logaddexp(0, jax.lax.stop_gradient(y))


softplus.defvjp(lambda y: (softplus(y), y), lambda y, weight: (weight * jax.nn.sigmoid(y),))


def as_matrix(entries: Any) -> Any:
    return entries.reshape(math.isqrt(entries.size), -1)


def logarithms(weights: Any, y: Any, guarded: bool) -> Any:
    """weights·ln y. The solver gets it as users write it. The judge leaves out the entries that have no weight."""
    return weights @ jnp.log(jnp.where(jnp.atleast_2d(weights).any(0), y, 1) if guarded else y)


def smooth(x: Any, d: dict, guarded: bool = True) -> Any:
    """h: linear, plus any of a quadratic, a quartic and a logistic term, and what the shape adds."""
    y = d["A"] @ x - d["b"]
    value = d["c"] @ x + jnp.sum(d["mix"][0] * y**2 + d["mix"][1] * y**4 / 10 + d["mix"][2] * jnp.logaddexp(0, y))
    if "squares" in d:
        return jnp.sum((d["squares"] * (x - d["centre"])) ** 2)
    if "rule_h" in d:
        value += jnp.sum(d["rule_h"] * softplus(y) ** 2)
    if "counts" in d:
        value -= logarithms(d["log_h"], x, guarded) + logarithms(d["counts"], d["P"] @ x, guarded)
    return value


def constraints(x: Any, d: dict, guarded: bool = True) -> Any:
    """e: each entry is affine, plus at most one of a quadratic, an exponential and a log-sum-exp, and as for h."""
    y = d["C"] @ x
    curved = jnp.stack([jnp.sum(y**2, 1), jnp.sum(jnp.exp(y / 2), 1), jax.nn.logsumexp(y, 1)], 1)
    value = d["G"] @ x + jnp.sum(d["kind"] * curved, 1) - d["r"]
    if "rule_e" in d:
        value += jnp.sum(d["rule_e"] * softplus(y), 1)
    if "log_e" in d:
        value -= logarithms(d["log_e"], x, guarded)
    if "pinch" in d:
        Q, q, normals, levels = d["pinch"]
        value = jnp.append(value, normals @ x - levels + jnp.array([1, 0]) * jnp.sum((Q @ x - q) ** 2))
    return value


def plant_matrix(rng: np.random.Generator, kind: str, order: int, strength: Any) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a matrix, often of low rank, and of a subgradient there."""
    U, V = np.linalg.qr(rng.standard_normal((2, order, order))).Q
    values, kept = rng.uniform(0.1, 2, order), rng.random(order) < 0.6
    if kind == "logdet":
        pair, V = (values, -1 / values), U
    elif kind == "psd":
        pair, V = (values * kept, -strength(order) * ~kept), U
    else:
        pair = values * kept, np.where(kept, 1, 1 - strength(order) / 2)
    point, subgradient = (((U * diagonal) @ V.T).ravel() for diagonal in pair)
    return point, subgradient


def matrix_function(kind: str, weight: Any, unit: Any) -> prox.Function:
    """`weight` times the function, up to a constant, of a matrix that is measured in this unit."""
    if kind == "psd":
        return prox.PSDCone()
    return prox.Nuclear(weight * unit) if kind == "nuclear" else weight * prox.NegativeLogDet()


def measure_matrix(kind: str, entries: Any) -> tuple[Any, Any]:
    """The function's value, and how far the matrix is from its domain."""
    X = as_matrix(entries)
    if kind == "nuclear":
        return jnp.linalg.norm(X, "nuc"), 0.0
    values = jnp.linalg.eigvalsh(X)
    return -jnp.sum(jnp.log(values)) if kind == "logdet" else 0.0, jnp.maximum(-values[0], jnp.abs(X - X.T).max())


def draw_smooth(rng: np.random.Generator, shape: Shape, x: np.ndarray, m: int) -> dict:
    """The weights of what the shape adds to h and e. A logarithm of 0 has none, and nor do some others."""

    def weights(*size: int, share: float = 0.7) -> np.ndarray:
        return rng.uniform(0.1, 2, size) * (rng.random(size) < share)

    if shape.smooth == "rule":
        return {"rule_h": weights(x.size), "rule_e": weights(m, 3)}
    if shape.smooth == "log":
        P = weights(m, x.size, share=2 / x.size)
        counts = weights(m) * (P @ x > 0)
        return {
            "P": P,
            "counts": counts,
            "log_h": weights(x.size) * (x > 0),
            "log_e": weights(m, x.size, share=0.3) * (x > 0),
        }
    return {}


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
    if shape.f == "orthant":
        return (0.1 + np.abs(x)) * (side != 0), -strength(n) * (side == 0), {}
    if shape.f in MATRICES:
        return *plant_matrix(rng, shape.f, math.isqrt(n), strength), {}
    return x, np.zeros(n), {}


def pinch(rng: np.random.Generator, shape: Shape, x: np.ndarray, d: dict) -> dict:
    """More constraints, which leave no interior point, and a further slope that is 0 on all that they do leave."""
    n, normal = shape.n, rng.standard_normal(shape.n) / np.sqrt(shape.n)
    Q, normals, slack = np.zeros((2, n)), np.zeros((2, n)), np.array([0.0, 1.0])
    K, row = d.get("K", np.eye(n)), np.zeros(n)
    spectrum = np.linalg.eigh(as_matrix(K @ x - d.get("offset", 0))) if "psd" in shape else None
    if spectrum and spectrum.eigenvalues[0] < 1e-12:  # ⟨vvᵀ, X⟩ = 0, and so Xv = 0
        v = spectrum.eigenvectors[:, 0]
        half = np.outer(v, rng.standard_normal(v.size))
        row, slope, slack = np.outer(v, v).ravel() @ K, (half + half.T).ravel() @ K / 2, np.ones(2)
    elif shape.f == "ball" and d["size"] == np.linalg.norm(x):  # a half-space that touches the ball
        normals[0], slope = -x / d["size"], normal
    elif rng.random() < 0.3:  # an equation as two inequalities
        normals, slack, slope = np.stack([normal, -normal]), np.zeros(2), normal
    else:  # a sum of squares that must be 0
        Q = rng.standard_normal((2, n)) / np.sqrt(n)
        slope = rng.standard_normal(2) @ Q
    equation = {"M": np.vstack([d["M"], row]), **{end: np.append(d[end], row @ x) for end in "lu"}}
    return equation | {"pinch": (Q, Q @ x, normals, normals @ x + slack), "c": d["c"] + rng.uniform(0, 1) * slope}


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
    d |= draw_smooth(rng, shape, x, m)
    if degenerate:
        d["M"][1] = d["M"][0]

    # Active constraints would lend a pinched program the multipliers that it should lack, and drown a light square.
    binding = not (feasible and (shape.smooth == "weighted" or (shape.kind == "pinched" and rng.random() < 0.7)))
    if shape.kind == "pinched" and rng.random() < 0.5:
        d["mix"], d["kind"] = 0 * d["mix"], 0 * d["kind"]

    # Rows of M are inactive, active on one side, or equalities. N carries an ℓ1 penalty with some rows at the kink.
    side, equal, Mx = binding * rng.choice([-1, 0, 1], m), binding & (rng.random(m) < 0.25), d["M"] @ x
    below, above = np.where(rng.random((2, m)) < 0.5, np.inf, rng.uniform(0.1, 2, (2, m)))
    d["l"], d["u"] = Mx - np.where((side < 0) | equal, 0, below), Mx + np.where((side > 0) | equal, 0, above)
    u, kink, d["alpha"] = side * strength(m), rng.choice([-1, 0, 1], m), binding * rng.choice([0.0, 0.5])
    d["shift"] = d["N"] @ x - kink * rng.uniform(0.1, 1, m)
    pull = d["alpha"] * np.where(kink, kink, rng.uniform(-1, 1, m)) @ d["N"]
    active = binding & (rng.random(m) < 0.5)
    v = active * strength(m)
    of_matrix = np.zeros(n)
    if shape.g != "none":
        order = math.isqrt(n) + 1
        K, (image, dual) = matrix(order, order, n), plant_matrix(rng, shape.g, order, strength)
        d["K"] = (K if shape.g == "nuclear" else (K + K.swapaxes(0, 1)) / 2).reshape(-1, n)
        d["offset"], d["sk"], of_matrix = d["K"] @ x - image, rng.uniform(-1, 1), dual @ d["K"]
    values, jacobian = map(np.asarray, _constraints_and_jacobian(x, d))
    d["r"] = values + ~active * rng.uniform(0.1, 2, m)
    d["c"] = -(np.asarray(_gradient(x, d)) + subgradient + u @ d["M"] + pull + of_matrix + v @ jacobian)
    if not feasible:
        # The last constraint becomes the half-space beyond a hyperplane that supports all the others at x.
        normal = u @ d["M"] + v[:-1] @ jacobian[:-1] + subgradient * (shape.f in SETS) + of_matrix * (shape.g in SETS)
        if not np.any(normal):
            normal, d["r"][0] = jacobian[0], values[0]
        for name in d.keys() & {"kind", "rule_e", "log_e"}:
            d[name][-1] = 0
        d["G"][-1] = -normal
        d["r"][-1] = -normal @ x - 10 ** rng.uniform(-3, 0) * np.linalg.norm(normal)

    if shape.kind == "pinched":
        d |= pinch(rng, shape, x, d)

    spread = rng.choice([0, 2, 4])
    separable = shape.f not in ("simplex", "ball", *MATRICES)
    d["sx"] = 10 ** (spread / 2 * (rng.uniform(-1, 1) + separable * rng.uniform(-1, 1, n)))
    d |= {name: 10 ** rng.uniform(-spread, spread, size) for name, size in (("so", ()), ("sm", m), ("se", m))}
    d["sk"] = 10 ** (spread * d.get("sk", 0))
    d["start"] = rng.choice([0, 1, 10]) * rng.standard_normal(n)
    if shape.kind == "pinched":
        d |= {name: np.append(d[name], 10 ** rng.uniform(-spread, spread, k)) for name, k in (("sm", 1), ("se", 2))}
    if shape.kind == "float32":
        d["sx"] = 10 ** rng.permutation([-3, 3, *rng.uniform(-3, 3, n - 2)])
    if shape.smooth == "weighted":
        d |= {"squares": d["sx"], "centre": x + subgradient, "sx": np.ones(n)}
    return d, x


_gradient = jax.jit(jax.grad(smooth))
_constraints_and_jacobian = jax.jit(lambda x, d: (constraints(x, d), jax.jacobian(constraints)(x, d)))


@functools.partial(jax.jit, static_argnums=0)
def solve(shape: Shape, d: dict) -> fbhf.Solution:
    """Solve the rescaled program, in the variable y = x / sx."""
    if shape.kind == "float32":
        d = jax.tree.map(lambda leaf: leaf.astype(np.float32), d)
    sx, so, sm = d["sx"], d["so"], d["sm"]
    f = {
        "none": lambda: None,
        "box": lambda: prox.Box(d["lower"] / sx, d["upper"] / sx),
        "l1": lambda: prox.L1(so * d["weight"] * sx),
        "simplex": lambda: prox.Simplex(d["size"] / sx[0]),
        "ball": lambda: prox.L2Ball(d["size"] / sx[0]),
        "orthant": prox.NonNegative,
    }.get(shape.f, lambda: matrix_function(shape.f, so, sx[0]))()
    g = [prox.Box(sm * d["l"], sm * d["u"]), prox.L1(so * d["alpha"]).shift(d["shift"])]
    M, start = [sm[:, None] * d["M"] * sx, d["N"] * sx], d["start"] / sx
    if shape.f in MATRICES:
        M, start = [lambda y, A=A: A @ y.ravel() for A in M], as_matrix(start)
    if shape.g != "none":
        g.append(matrix_function(shape.g, so, 1 / d["sk"]).shift(as_matrix(d["sk"] * d["offset"])))
        M.append(lambda y: as_matrix(d["sk"] * d["K"] @ (sx * y)))
    return fbhf.minimize(
        start,
        f=f,
        g=g,
        M=M,
        h=lambda y: so * smooth(sx * y.ravel(), d, guarded=False),
        e=lambda y: d["se"] * constraints(sx * y.ravel(), d, guarded=False),
        max_iterations=20_000,
    )


@functools.partial(jax.jit, static_argnums=0)
def measure(shape: Shape, x: Any, d: dict) -> tuple[Any, Any]:
    """The objective and the largest violation, in natural units."""
    penalties = d["alpha"] * jnp.sum(jnp.abs(d["N"] @ x - d["shift"])) + jnp.sum(d.get("weight", 0) * jnp.abs(x))
    excess = jnp.concatenate([constraints(x, d), d["l"] - d["M"] @ x, d["M"] @ x - d["u"]])
    for kind, entries in ((shape.f, x), (shape.g, d["K"] @ x - d["offset"] if "K" in d else None)):
        if kind in MATRICES:
            value, distance = measure_matrix(kind, entries)
            penalties, excess = penalties + value, jnp.append(excess, distance)
    return smooth(x, d) + penalties, jnp.maximum(jnp.max(excess), 0)


class Trial(NamedTuple):
    feasible: bool
    status: fbhf.Status
    error: float  # in the objective or the constraints, whichever is larger, over `tol`
    iterations: int


def trial(seed: int, shape: Shape, feasible: bool) -> Trial:
    d, planted = draw(seed, shape, feasible)
    solution = solve(shape, d)
    (objective, violation), (optimum, _) = (measure(shape, x, d) for x in (np.ravel(solution.x) * d["sx"], planted))
    error = np.maximum(abs(objective - optimum) / max(1, abs(optimum)), violation)
    if shape.smooth == "weighted":
        error = max(violation, np.abs(solution.x - planted).max())
    return Trial(feasible, fbhf.Status(int(solution.status)), float(error) / TOL[shape.kind], int(solution.iterations))


def is_false(t: Trial) -> bool:
    """Whether the status claims something that is not so."""
    if t.status == fbhf.Status.SOLVED:
        return not (t.feasible and t.error <= 100)
    if t.status == fbhf.Status.INFEASIBLE:
        return t.feasible
    return t.status in (fbhf.Status.UNBOUNDED, fbhf.Status.INVALID_INPUT, fbhf.Status.ASSUMPTION_VIOLATED)


def is_right(t: Trial) -> bool:
    return t.status == (fbhf.Status.SOLVED if t.feasible else fbhf.Status.INFEASIBLE) and not is_false(t)


def summary(trials: list[Trial]) -> dict:
    median, most = np.percentile([t.iterations for t in trials], [50, 99])
    return (
        {"programs": len(trials), "right": sum(map(is_right, trials)), "false": sum(map(is_false, trials))}
        | {"worst error over tol": max((t.error for t in trials if t.status == fbhf.Status.SOLVED), default=None)}
        | {"median iterations": median, "99%": most, "statuses": report.tally(t.status.name for t in trials)}
    )


def run(flags, out):
    """A quarter of the programs are infeasible. Their seeds count up from the one given."""
    shapes = [shape for shape in SHAPES if shape.kind in flags.cases]
    if flags.quick:
        shapes = [next(shape for shape in shapes if shape.kind == kind) for kind in flags.cases]
    count, trials = flags.count or (24 if flags.quick else 1200), {kind: [] for kind in flags.cases}
    last = {shape.kind: shape for shape in shapes}
    out.part("Statuses on random programs")
    for k, shape in enumerate(shapes):
        for turn in range(len(range(k, count, len(shapes)))):
            trials[shape.kind].append(t := trial(flags.seed + turn, shape, turn % 4 != 3))
            if is_false(t):
                out.fail()
            if is_false(t) or (shape.kind == "plain" and not is_right(t)):
                out.note(f"\n- {'FALSE' if is_false(t) else 'Missed'}: seed {flags.seed + turn}, {shape}: {t}")
        solve.clear_cache()  # The programs of all the shapes would need more memory maps than Linux allows.
        for feasible in (True, False) if shape == last[shape.kind] else ():
            if group := [t for t in trials[shape.kind] if t.feasible == feasible]:
                out.row({"kind": shape.kind, "feasible": "yes" if feasible else "no"} | summary(group))
