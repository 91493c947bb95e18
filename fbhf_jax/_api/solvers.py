"""The three problems that users state."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from fbhf_jax import prox
from fbhf_jax._api.calls import solver
from fbhf_jax._api.inputs import read_constant, read_function, read_start, stage_with_args
from fbhf_jax._api.launch import Keywords, launch
from fbhf_jax._api.pairs import paired_options
from fbhf_jax._complex import from_pairs
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._problem.operators import Operators
from fbhf_jax._problem.saddle import Saddle
from fbhf_jax._struct import PyTree
from fbhf_jax._termination.solution import Solution
from fbhf_jax.linear._bind import bind

Map = Callable[..., PyTree]


@solver("solve_inclusion(z0, A=A, B1=B1, ...)")
def solve_inclusion(
    z0: PyTree,
    *,
    A: prox.Function | Map | None = None,
    B1: Map | None = None,
    B2: Map | None = None,
    B3: Map | None = None,
    X: prox.Function | Map | None = None,
    beta: Any = None,
    L: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Solution:
    """Find z in X with 0 ∈ Az + B1 z + B2 z + B3 z. Every term is optional.

    Args:
        z0: The start: an array or a pytree of arrays, real or complex. Its precision is the solve's.
        A: A `prox.Function`, standing for its subdifferential, or a resolvent `(z, step) -> z`.
        B1: A cocoercive map, evaluated once in each iteration.
        B2: A monotone Lipschitz map, evaluated twice in each iteration.
        B3: A monotone continuous map, evaluated inside the line search.
        X: A set from `prox`, or a projection `z -> z`. It must contain a zero of the sum: it guides the iterates,
            and a constraint belongs in `A`.
        beta: The cocoercivity constant of `B1`. Estimated if left out.
        L: The Lipschitz constant of `B2`. Estimated if left out.
        args: Passed on as `B1(z, *args)`, and to `B2` and `B3` alike.
        **options: As for `minimize`.
    """
    z0, layout = read_start(z0, "z0")
    maps = [
        None if operator is None else stage_with_args(operator, layout.like, args, name, is_map=True)
        for name, operator in (("B1", B1), ("B2", B2), ("B3", B3))
    ]
    if isinstance(X, prox.Function) and not X._is_set:
        raise TypeError("`X` must be a set, such as `prox.Box`, or a projection. Pass other `prox` functions as `A`.")
    for name, value in (("A", A), ("X", X)):
        if not (value is None or callable(value)):
            raise TypeError(f"`{name}` must be a `prox.Function` or a JAX function, not {type(value).__name__}.")
    if not (A is None or isinstance(A, prox.Function)):
        A = prox.Custom(A)
    if not (X is None or isinstance(X, prox.Function)):
        X = prox.Custom(_unchanged, project_domain=X)
    problem = Operators(
        read_constant(beta, "beta", layout.dtype, zero=False),
        read_constant(L, "L", layout.dtype),
        layout,
        None if A is None else read_function(A, layout.like, "A"),
        None if X is None else read_function(X, layout.like, "X"),
        tuple(maps),
    )
    return from_pairs(launch(problem, z0, **paired_options(options)))


def _unchanged(z: PyTree, step: Any) -> PyTree:
    """The prox of a callable X, of which only the projection is used."""
    return z


@solver("minimize(x0, h=h, ...)")
def minimize(
    x0: PyTree,
    *,
    f: prox.Function | None = None,
    g: prox.Function | list[prox.Function] | None = None,
    M: Any = None,
    h: Map | None = None,
    e: Map | None = None,
    beta: Any = None,
    norm_M: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Solution:
    """Minimise f(x) + g(Mx) + h(x) subject to e(x) ≤ 0. Every term is optional, and must be convex.

    Args:
        x0: The start: an array or a pytree of arrays, real or complex. Its precision is the solve's.
        f: A `prox.Function`. `h` and `e` are used only in its domain, and the answer lies in it exactly.
        g: A `prox.Function`, or a list of them to be summed.
        M: A dense or sparse matrix, a `linear.Operator` or a linear JAX function; a list if `g` is one.
            None is the identity.
        h: A smooth JAX function that returns a real scalar.
        e: A smooth JAX function that returns a real scalar, array or pytree. Each entry is one constraint.
        beta: One over the Lipschitz constant of ∇h. Estimated if left out.
        norm_M: ‖M‖, one for each term. Estimated if left out.
        args: Passed on as `h(x, *args)` and `e(x, *args)`.

    Keyword Args:
        method: `Adaptive()` by default, or `InteriorPoint()`, `FourOperator()`, `FBHF()` or `Tseng()`.
        tol: The bound on the relative residual: 1e-6 in float64 and 1e-4 in float32 by default.
        max_iterations: 100,000 by default.
        stop: "residual", or "step" to stop once ‖z₊ − z‖ ≤ tol·‖z‖.
        warm_start: An earlier `Solution`, whose point, multipliers, scaling and step replace the start.
        history: The most records to keep in `solution.history`, evenly thinned. 0 by default.
        progress: Whether to show a progress bar, also under `jit`. A batch gets one bar.
        time_limit: Seconds of solving, without compilation, after which the status is `TIME_LIMIT`. None by default.
        verbose: Whether to print a log: the sizes, a line for some of the checks, and the result.
        smoothing: 0 by default. Above 0 the solution is the same, but has the derivative of the point on the central
            path at which each slack times its multiplier is `smoothing`, in the objective's units.
    """
    x0, layout = read_start(x0, "x0")
    objective = None if h is None else stage_with_args(h, layout.like, args, "h")
    if objective is not None and getattr(objective.result, "shape", None) != ():
        shape = jax.tree.map(lambda leaf: list(leaf.shape), objective.result)
        raise ValueError(f"`h` must return one scalar, but returns shape {shape}. Add its entries with `jnp.sum`.")
    beta = read_constant(beta, "beta", layout.dtype, zero=False)
    problem = _saddle(layout, f, g, M, e, norm_M, args, beta=beta, h=objective, F=None)
    return from_pairs(launch(problem, x0, **paired_options(options)))


@solver("solve_vi(F, x0, ...)")
def solve_vi(
    F: Map,
    x0: PyTree,
    *,
    f: prox.Function | None = None,
    g: prox.Function | list[prox.Function] | None = None,
    M: Any = None,
    e: Map | None = None,
    norm_M: Any = None,
    args: Any = (),
    **options: Unpack[Keywords],
) -> Solution:
    """Solve the optimality conditions of `minimize` with a monotone map F in place of ∇h.

    That is 0 ∈ F(x) + ∂f(x) + Mᵀ∂g(Mx) + Σ vᵢ∇eᵢ(x) with v ≥ 0, e(x) ≤ 0 and vᵢeᵢ(x) = 0: a variational inequality, a
    saddle problem, or the variational equilibrium of a game with shared constraints. `F(x, *args)` is a continuous JAX
    function shaped like x. The other arguments are those of `minimize`.
    """
    if not callable(F):
        raise TypeError(f"`F` must be a JAX function, not {type(F).__name__}. The call is `solve_vi(F, x0, ...)`.")
    x0, layout = read_start(x0, "x0")
    field = stage_with_args(F, layout.like, args, "F", is_map=True)
    problem = _saddle(layout, f, g, M, e, norm_M, args, beta=None, h=None, F=field)
    return from_pairs(launch(problem, x0, **paired_options(options)))


def _saddle(layout: Layout, f: Any, g: Any, M: Any, e: Any, norm_M: Any, args: Any, **smooth: Any) -> Saddle:
    like, dtype = layout.like, layout.dtype
    listed = isinstance(g, list | tuple)
    if g is None and M is not None:
        raise ValueError("`M` was given without `g`. For Mx = b pass `g=prox.Equal(b)`, for bounds `g=prox.Box(l, u)`.")
    g = list(g) if listed else [] if g is None else [g]

    def per_term(value: Any, name: str) -> list[tuple[Any, str]]:
        if not listed:
            return [(value, name)] * len(g)
        values = [None] * len(g) if value is None else value
        if isinstance(values, np.ndarray | jax.Array) and values.ndim == 1:
            values = list(values)
        if not isinstance(values, list | tuple) or len(values) != len(g):
            raise ValueError(f"`g` is a list of {len(g)} terms, so `{name}` must be a list as long, or be left out.")
        return [(item, f"{name}[{i}]") for i, item in enumerate(values)]

    maps = [bind(value, like, name) for value, name in per_term(M, "M")]
    names = [name for _, name in per_term(None, "g")]
    terms = [read_function(term, M.result, name) for term, M, name in zip(g, maps, names, strict=True)]
    norms = [read_constant(value, name, dtype) for value, name in per_term(norm_M, "norm_M")]
    known = norms and all(norm is not None for norm in norms)
    constraints = None if e is None else stage_with_args(e, like, args, "e")
    if constraints is not None and not jax.tree.leaves(constraints.result):
        constraints = None
    stacked = (like, [M.result for M in maps], None if constraints is None else constraints.result)
    return Saddle(
        L=(sum(norm * abs(norm) for norm in norms) ** 0.5 if len(norms) > 1 else norms[0]) if known else None,
        layout=Layout.of(stacked, dtype),
        f=None if f is None else read_function(f, like, "f"),
        g=terms,
        M=maps,
        e=constraints,
        listed=listed,
        **smooth,
    )
