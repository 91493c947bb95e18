"""The table of atoms: which are smooth, and which are building blocks. All others become cones.

A rule gets the atom with its arguments already made affine, and returns None if it does not apply to them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import optax

from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy import _terms as kinds
from fbhf_jax.cvxpy._classes import HUBER, PNORMS, class_of
from fbhf_jax.cvxpy._expressions import Coefficient, Expression
from fbhf_jax.cvxpy._model import Model
from fbhf_jax.cvxpy._numeric import library, on_host
from fbhf_jax.cvxpy._terms import Kind, Term


class Cost(NamedTuple):
    """⟨weight, atom⟩ as a term, plus ⟨weight, rest⟩ for an affine rest."""

    term: Term
    rest: Expression | None = None


def _even_power(model: Model, atom: Expression, x: Expression) -> Expression | None:
    return cp.Power(x, int(atom.p_used)) if ex.is_even(atom) else None


def _sum_squares(model: Model, atom: Expression, x: Expression, y: Expression) -> Expression | None:
    traits = model.analysis(y)
    if traits.varies or not (_is_positive(model, y) if traits.fixed else model.analysis.is_nonneg(y)):
        return None
    squares = cp.sum(cp.Power(x, 2), axis=atom.axis, keepdims=atom.keepdims)
    return ex.reshaped(squares if traits.fixed and ex.value_of(y) == 1 else squares / y, atom.shape)


def _quadratic_form(model: Model, atom: Expression, x: Expression, P: Expression) -> Expression | None:
    vector = ex.flat(x)
    return ex.reshaped(cp.sum(cp.multiply(vector, ex.reshaped(P, (ex.size(x),) * 2) @ vector)), atom.shape)


def _itself(model: Model, atom: Expression, *args: Expression) -> Expression | None:
    return atom.copy(list(args))


# Atoms with a gradient at every point, each written in the few operations that `_numeric` has for variables.
SMOOTH: dict[type, Callable[..., Expression | None]] = {
    cp.Power: _even_power,
    cp.PowerApprox: _even_power,
    cp.quad_over_lin: _sum_squares,
    cp.QuadForm: _quadratic_form,
    **dict.fromkeys([cp.exp, cp.logistic, cp.log_sum_exp, HUBER], _itself),
}

# These rise everywhere, so they stay convex with a smooth convex argument, even at points that are not feasible.
RISING = (cp.exp, cp.logistic, cp.log_sum_exp)


def _uniform(kind: Kind, weight: Coefficient, argument: Expression, *others: Any, rest: Any = None) -> Cost | None:
    """A block that takes one weight for all of its argument."""
    if isinstance(weight, np.ndarray) and np.ptp(weight) == 0:
        weight = np.asarray(weight.flat[0])
    return Cost(Term(kind, argument, (ex.reshaped(weight, ()), *others)), rest) if ex.size(weight) == 1 else None


def _whole(kind: Kind, sign: int = 1) -> Callable[..., Cost | None]:
    """The rule for a function of a whole array. A concave one, with the sign −1, is −kind(−x)."""

    def rule(model: Model, atom: Expression, weight: Coefficient, x: Expression) -> Cost | None:
        return _uniform(kind, ex.scaled(sign, weight), x if sign > 0 else -x) if ex.size(atom) == 1 else None

    return rule


def _norm1(model: Model, atom: Expression, weight: Coefficient, x: Expression) -> Cost | None:
    return Cost(Term(kinds.ABSOLUTE, x, (spread_back(weight, atom),)))


def _norm2(model: Model, atom: Expression, weight: Coefficient, x: Expression) -> Cost | None:
    return Cost(Term(kinds.EUCLIDEAN, ex.columns(x, atom.axis), (weight,))) if atom.p == 2 else None


def _extremum(sign: int) -> Callable[..., Cost | None]:
    """max(a, b) = b + (a − b)₊, and min(a, b) = b − (b − a)₊."""

    def rule(model: Model, atom: Expression, weight: Coefficient, *args: Expression) -> Cost | None:
        if len(args) != 2:
            return None
        a, b = (ex.spread(arg, atom.shape) for arg in sorted(args, key=lambda arg: not model.analysis(arg).varies))
        if model.analysis(b).fixed and not np.isfinite(model.coefficient(b)).all():
            return None
        return Cost(Term(kinds.POSITIVE_PART, a - b if sign > 0 else b - a, (ex.scaled(sign, weight),)), b)

    return rule


def _kl_div(model: Model, atom: Expression, weight: Coefficient, x: Expression, y: Expression) -> Cost | None:
    """kl_div(x, y) = x·ln(x/y) − x + y, and rel_entr is its first part."""
    x, y = (ex.spread(arg, atom.shape) for arg in (x, y))
    whole = class_of(atom) is cp.kl_div
    if not model.analysis(x).varies and model.analysis.is_nonneg(x):
        return _uniform(kinds.POISSON, weight, y, model.coefficient(x), rest=None if whole else x - y)
    if not model.analysis(y).varies and _is_positive(model, y):
        rest = -cp.multiply(cp.log(y), x)
        return _uniform(kinds.ENTROPY, weight, x, rest=rest - x + y if whole else rest)
    return None


def _is_positive(model: Model, expr: Expression) -> bool:
    value = model.coefficient(expr)
    return (
        bool((value > 0).all()) if isinstance(value, np.ndarray) else isinstance(value, cp.Parameter) and value.is_pos()
    )


def _sum_largest(model: Model, atom: Expression, weight: Coefficient, x: Expression) -> Cost | None:
    k = np.asarray(min(atom.k, ex.size(x)), float)
    return _uniform(kinds.SUM_LARGEST, weight, x, k) if ex.size(atom) == 1 else None


def spread_back(weight: Coefficient, atom: Expression) -> Coefficient:
    """The weight of each entry that an atom sums over its axes."""
    if ex.size(weight) == 1:
        return ex.reshaped(weight, ())
    shape = atom.args[0].shape
    axes = np.atleast_1d(atom.axis) % len(shape)
    return ex.spread(ex.reshaped(weight, [1 if a in axes else n for a, n in enumerate(shape)]), shape)


# Atoms of the objective that are blocks. The weight is at least 0 for a convex atom, and at most 0 for a concave one.
BLOCKS: dict[type, Callable[..., Cost | None]] = {
    cp.abs: lambda model, atom, weight, x: Cost(Term(kinds.ABSOLUTE, x, (weight,))),
    cp.norm1: _norm1,
    **dict.fromkeys(PNORMS, _norm2),
    cp.norm_inf: _whole(kinds.LARGEST_MODULUS),
    cp.max: _whole(kinds.LARGEST),
    cp.min: _whole(kinds.LARGEST, -1),
    cp.sum_largest: _sum_largest,
    cp.maximum: _extremum(1),
    cp.minimum: _extremum(-1),
    HUBER: lambda model, atom, weight, x: _uniform(kinds.HUBER, weight, x, model.coefficient(atom.M)),
    cp.log: lambda model, atom, weight, x: Cost(Term(kinds.BARRIER, x, (ex.scaled(-1, weight),))),
    cp.log1p: lambda model, atom, weight, x: Cost(Term(kinds.BARRIER, x + 1, (ex.scaled(-1, weight),))),
    cp.entr: lambda model, atom, weight, x: _uniform(kinds.ENTROPY, ex.scaled(-1, weight), x),
    cp.kl_div: _kl_div,
    cp.rel_entr: _kl_div,
    cp.normNuc: _whole(kinds.NUCLEAR),
    cp.sigma_max: _whole(kinds.SPECTRAL),
    cp.log_det: lambda model, atom, weight, x: _uniform(kinds.LOG_DET, ex.scaled(-1, weight), ex.symmetric_part(x)),
}


def _single_matrix(atom: Expression) -> Expression:
    if len(atom.args[0].shape) > 2:
        raise cp.SolverError(f"The method fbhf cannot take {atom} of a stack. Apply the atom to each matrix.")
    return atom


# CVXPY's reductions of these atoms fail, or state another function, in some of the forms that it accepts.
REDUCIBLE: dict[type, Callable[[Expression], Expression]] = {
    cp.sum_largest: lambda atom: cp.sum_largest(
        atom.args[0], min(atom.k, ex.size(atom.args[0]) // ex.size(atom)), atom.axis, atom.keepdims
    ),
    cp.lambda_sum_largest: lambda atom: cp.lambda_sum_largest(atom.args[0], min(atom.k, atom.args[0].shape[-1])),
    **dict.fromkeys(PNORMS, lambda atom: type(atom)(*atom.args, atom.original_p, atom.axis, False, atom.max_denom)),
    cp.cummax: lambda atom: cp.cummax(atom.args[0], atom.axis or 0),
    cp.von_neumann_entr: _single_matrix,
}

# Norms whose balls are blocks, each with its dual norm, which turns the block's multipliers into the constraint's.
BALLS: dict[type, tuple[Kind, Callable[[Any], Any]]] = {
    cp.norm1: (kinds.L1_BALL, lambda u: abs(u).max()),
    # An inactive ball has u = 0, where the plain norm's derivative is NaN.
    **dict.fromkeys(PNORMS, (kinds.L2_BALL, lambda u: np.linalg.norm(u) if on_host([u]) else optax.safe_norm(u, 0))),
    cp.normNuc: (kinds.NUCLEAR_BALL, lambda u: library(u).linalg.norm(u, 2)),
    cp.sigma_max: (kinds.SPECTRAL_BALL, lambda u: library(u).linalg.norm(u, "nuc")),
}
