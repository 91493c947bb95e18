"""The class by which an atom or a constraint finds its rules, and the families of classes that share one.

A rule belongs to one exact class, because a subclass may be another function: `lambda_sum_largest` derives from
`lambda_max`, `log1p` from `log`, and the entrywise product from that of matrices.
"""

import functools
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine import concatenate, diag, hstack, index, vstack, wraps
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

# CVXPY 1.10 makes functions of `huber` and `perspective`, which were classes, and adds a Huber with a scale and a cone.
HUBER: Any = type(cp.huber(0.0))
PERSPECTIVE: type = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))
SCALED_HUBERS = tuple(kind for kind in [getattr(cp, "HuberPerspectiveAtom", None)] if kind)
ROTATED_CONES = tuple(kind for kind in [getattr(cp, "RSOC", None)] if kind)
HUBERS = (HUBER, *SCALED_HUBERS)
POWERS = (cp.Power, cp.PowerApprox)
PNORMS = (cp.Pnorm, cp.PnormApprox)
WRAPS = (wraps.nonneg_wrap, wraps.nonpos_wrap, wraps.psd_wrap, wraps.nsd_wrap)
WRAPS += (wraps.symmetric_wrap, wraps.hermitian_wrap, wraps.skew_symmetric_wrap)  # type: ignore[assignment]
SLICES = (index.index, index.special_index)
STACKS = (hstack.Hstack, vstack.Vstack, concatenate.Concatenate)
# Atoms that only copy entries of their real arguments, and fill the rest with zeros.
MOVES = {*STACKS, *SLICES, *WRAPS, cp.reshape, cp.transpose, Promote, cp.broadcast_to, cp.conj, cp.real}
MOVES |= {diag.diag_vec, diag.diag_mat, cp.upper_tri}
# Atoms that are linear in one argument while the other is constant.
PRODUCTS = {cp.MulExpression, cp.multiply, DivExpression, cp.conv, cp.convolve, cp.kron}
LINEAR = MOVES | PRODUCTS | {cp.AddExpression, NegExpression, cp.Sum, cp.Trace, cp.cumsum, cp.imag}
ENTRYWISE = {*POWERS, cp.multiply, DivExpression, cp.abs, cp.exp, cp.logistic, HUBER, cp.log, cp.log1p, cp.entr}
ENTRYWISE |= {cp.kl_div, cp.rel_entr, cp.xexp, cp.maximum, cp.minimum, cp.ceil, cp.floor}
# Atoms that are defined everywhere, whatever their settings.
UNRESTRICTED = LINEAR | {cp.abs, cp.norm1, cp.norm_inf, cp.normNuc, cp.sigma_max, cp.exp, cp.logistic, cp.log_sum_exp}
UNRESTRICTED |= {HUBER, cp.maximum, cp.minimum, cp.max, cp.min, cp.sum_largest}

# What a subclass may define anew and still be the same function.
_COSMETIC = {"__init__", "__str__", "__repr__", "name", "copy", "get_data"}


def class_of(item: Any) -> type:
    """The exact class. A user's subclass that changes only how it is made or shown counts as its base."""
    kind: Any = type(item)
    return _meaning(kind)


def is_cvxpys(kind: type) -> bool:
    return kind.__module__.startswith("cvxpy.")


@functools.lru_cache(maxsize=256)
def _meaning(kind: type) -> type:
    base = next(filter(is_cvxpys, kind.__mro__), kind)
    if kind is base or kind in CANON_METHODS:
        return kind
    added = [vars(ancestor) for ancestor in kind.__mro__ if ancestor not in base.__mro__]
    methods = {name for names in added for name, value in names.items() if _can_change_results(name, value)}
    return kind if any(hasattr(base, name) for name in methods - _COSMETIC) else base


def _can_change_results(name: str, value: Any) -> bool:
    """Python gives every class a few attributes of its own, such as `__module__`."""
    return callable(value) or not (name.startswith("__") or name == "_abc_impl")
