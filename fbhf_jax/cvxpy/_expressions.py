"""What a CVXPY expression depends on, and short ways to rearrange expressions. Entries are always in C order."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom

from fbhf_jax.cvxpy._classes import ENTRYWISE, HUBER, HUBERS, LINEAR, PNORMS, POWERS, PRODUCTS, class_of
from fbhf_jax.cvxpy._sparse import applied, dense, is_sparse
from fbhf_jax.cvxpy._walks import bottom_up

Expression = Any  # CVXPY's annotations do not follow its operators
Coefficient = Any  # a NumPy array, or an expression of parameters

# Atoms that are nowhere negative, and others whose sign CVXPY derives soundly from those of their arguments.
_NEVER_NEGATIVE = {*PNORMS, cp.abs, cp.exp, cp.logistic, HUBER, cp.norm1, cp.norm_inf, cp.normNuc, cp.sigma_max}
_NEVER_NEGATIVE |= {cp.kl_div, cp.GeoMean, cp.GeoMeanApprox}
_SIGNED = (LINEAR - {nonneg_wrap, nonpos_wrap}) | {cp.maximum, cp.minimum, cp.max, cp.min, cp.sum_largest, cp.cummax}
_SIGNED |= {cp.Prod, cp.cumprod, cp.xexp, cp.dotsort}
_LARGE = 4096  # entries, up to which a sparse parameter may be made dense
_SHORT_SUM = 64  # entries. A longer running sum is a dense matrix, and CVXPY's reduction makes it a sparse recurrence.


class Traits(NamedTuple):
    varies: bool  # it holds a variable
    parametric: bool  # it holds a parameter
    affine: bool  # it can be applied as it stands, as a linear map plus a constant
    sparse: bool = False  # it is a large sparse parameter, or a constant matrix that is made from one

    @property
    def fixed(self) -> bool:
        return not (self.varies or self.parametric)


class Analysis:
    """The traits of expressions, each found once. Unlike CVXPY's curvature, they do not count 0·|x| as affine."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Expression, Traits]] = {}
        self._sound: dict[int, tuple[Expression, bool]] = {}  # whether the sign that CVXPY reports is proved

    def __call__(self, expr: Expression) -> Traits:
        if id(expr) not in self._known:
            for item in bottom_up(expr, operands, self._known):
                self._known[id(item)] = item, self._find(item)
        return self._known[id(expr)][1]

    def _find(self, expr: Expression) -> Traits:
        if isinstance(expr, cp.Constant | np.ndarray) or not size(expr):
            return Traits(False, False, True)
        if isinstance(expr, cp.Variable):
            return Traits(True, False, True)
        if isinstance(expr, cp.Parameter):
            sparse = size(expr) > _LARGE and (expr.sparse_idx is not None or sp.issparse(expr.value))
            return Traits(False, True, True, sparse)
        if not isinstance(expr, Atom):  # an indicator or a partial optimum
            return Traits(True, True, False)
        kind, parts = class_of(expr), list(map(self, operands(expr)))
        varying = sum(part.varies for part in parts)
        linear = kind in LINEAR and not (varying > 1 and kind in PRODUCTS)
        if kind is cp.cumsum:
            linear = bool(np.take(expr.shape or 1, expr.axis or 0) <= _SHORT_SUM)  # type: ignore[attr-defined]
        affine = not varying or (linear and all(part.affine for part in parts))
        sparse = not varying and len(expr.shape) == 2 and any(part.sparse for part in parts)
        return Traits(varying > 0, any(part.parametric for part in parts), affine, sparse)

    def is_nonneg(self, expr: Expression) -> bool:
        """Whether no entry can be negative. CVXPY 1.9 says so even of the diagonal of any slice of a PSD matrix."""
        if self(expr).fixed:
            return bool(np.all(dense(value_of(expr)) >= 0))
        if not expr.is_nonneg():
            return False
        for item in bottom_up(expr, lambda item: () if _has_its_own_sign(item) else operands(item), self._sound):
            self._sound[id(item)] = item, _has_its_own_sign(item) or self._inherits_its_sign(item)
        return self._sound[id(expr)][1]

    def _inherits_its_sign(self, atom: Expression) -> bool:
        kind = class_of(atom)
        if not (atom.is_nonneg() or atom.is_nonpos()):  # so no sign above it rests on it
            return True
        if not all(self._sound[id(arg)][1] for arg in operands(atom)):
            return False
        if kind in (diag_mat, cp.Trace):
            [matrix] = atom.args
            declared = isinstance(matrix, cp.Variable | cp.Parameter)
            return declared or (matrix.is_nonneg(), matrix.is_nonpos()) == (atom.is_nonneg(), atom.is_nonpos())
        if kind in (*POWERS, cp.quad_over_lin):  # CVXPY gives these a sign outside their domain too
            return atom.args[-1].is_nonneg()
        return kind in _SIGNED


def _has_its_own_sign(expr: Expression) -> bool:
    kind = class_of(expr)
    return not expr.args or kind in _NEVER_NEGATIVE or (kind in POWERS and is_even(expr))


def is_even(power: Expression) -> bool:
    """Whether the exponent is 2, 4, 8, … CVXPY restricts every other power to x ≥ 0."""
    p = power.p_used
    return p is not None and p > 1 and p == int(p) and int(p).bit_count() == 1


def operands(expr: Expression) -> list[Expression]:
    """An atom's arguments, and after them what else may hold a parameter. Nothing lies below an empty expression."""
    if not isinstance(expr, Atom) or 0 in expr.shape:
        return []
    atom: Any = expr
    if (kind := class_of(atom)) in HUBERS:
        return [*atom.args, atom.M]
    if kind is cp.gmatmul:
        return [*atom.args, atom.A]
    return [*atom.args, atom.p] if kind in POWERS and atom.p_used is None else atom.args


def unspread_operands(atom: Expression) -> list[Expression]:
    """The operands, where an atom that broadcasts gets a scalar in place of the array that CVXPY has made of it."""
    items = operands(atom)
    if class_of(atom) in ENTRYWISE or class_of(atom) is cp.AddExpression:
        scalars = [item.args[0] if class_of(item) is Promote and not item.args[0].shape else item for item in items]
        return scalars if any(item.shape == atom.shape for item in scalars) else items
    return items


def arguments(atom: Expression) -> list[Expression]:
    """Those of them whose values CVXPY's formula takes."""
    return unspread_operands(atom)[: len(atom.args)]


def size(expr: Expression) -> int:
    return math.prod(expr.shape)


@functools.lru_cache(maxsize=8)
def labels(shape: tuple[int, ...], first: int = 0) -> np.ndarray:
    """The numbers of an array's entries. A loop over the entries of one variable asks for the same ones each time."""
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def value_of(expr: Expression) -> Any:
    """The value of an expression without variables or parameters. A sparse matrix stays sparse."""
    if isinstance(expr, cp.Constant):
        return _shaped(expr.value, expr.shape)
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for item in bottom_up(expr, arguments):
            args = [values[id(arg)] for arg in arguments(item)]
            value = numeric(item, args) if args else item.value if size(item) else np.zeros(item.shape)
            values[id(item)] = _shaped(value, item.shape)
    return values[id(expr)]


def numeric(atom: Expression, values: list[Any]) -> Any:
    """CVXPY's value of the atom at these arguments. Most of its formulas need dense ones."""
    if class_of(atom) is SuppFuncAtom:  # it has no formula, and CVXPY solves a problem for its value
        return _shaped(atom.value, ())
    result = None
    if any(map(is_sparse, values)) and all(value.ndim <= 2 for value in values):
        multiplies = class_of(atom) in (cp.MulExpression, cp.QuadForm)
        result = atom.numeric(values) if multiplies else applied(atom, tuple(values))
    return _shaped(atom.numeric(list(map(dense, values))) if result is None else result, atom.shape)


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    if type(value) is np.ndarray and value.shape == shape and value.dtype == float:
        return value
    if is_sparse(value) and value.shape == shape and len(shape) == 2:
        return value
    array = np.asarray(dense(value))
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False).reshape(shape)


def as_coefficient(item: Any) -> Coefficient:
    """NumPy's arithmetic turns an array without axes into a scalar. This turns it back."""
    return np.asarray(item) if isinstance(item, np.generic) else item


def unpromoted(expr: Expression) -> Expression:
    """The scalar that CVXPY has spread over an array, or else the expression itself."""
    return reshaped(expr.args[0], ()) if class_of(expr) is Promote else expr


def reshaped(item: Any, shape: Sequence[int]) -> Any:
    if item.shape == tuple(shape):
        return item
    return cp.reshape(item, tuple(shape), order="C") if isinstance(item, cp.Expression) else item.reshape(shape)


def flat(item: Any) -> Any:
    return reshaped(item, (size(item),))


def spread(item: Any, shape: tuple[int, ...]) -> Any:
    """The expression or array, broadcast to the shape."""
    if size(item) == math.prod(shape):
        return reshaped(item, shape)
    if isinstance(item, np.ndarray):
        return np.broadcast_to(item, shape)
    return Promote(item, shape) if size(item) == 1 else cp.broadcast_to(item, shape)


def times(a: Any, b: Any) -> Any:
    """The entrywise product of two expressions or arrays."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.asarray(a * b)
    for one, other in ((a, b), (b, a)):
        if isinstance(one, np.ndarray) and not one.shape and one == 1:
            return other
    return cp.multiply(a, b)


def scaled(factor: float, item: Any) -> Any:
    return times(np.asarray(factor, float), item)


def negated(expr: Expression) -> Expression:
    return expr.args[0] if class_of(expr) is NegExpression else -expr


def joined(items: Sequence[Any]) -> Any:
    """Vectors end to end, or matrices side by side."""
    if len(items) == 1:
        return items[0]
    return np.hstack(items) if all(isinstance(item, np.ndarray) for item in items) else cp.hstack(items)


def total(terms: Sequence[Expression]) -> Expression:
    return terms[0] if len(terms) == 1 else cp.AddExpression(terms)


def columns(expr: Expression, axis: int | tuple[int, ...] | None) -> Expression:
    """A matrix with one column for each slice along the axes."""
    ndim = len(expr.shape)
    axes = list(range(ndim)) if axis is None or not ndim else [int(a) % ndim for a in np.atleast_1d(axis)]
    order = axes + [a for a in range(ndim) if a not in axes]
    length = math.prod(expr.shape[a] for a in axes)
    moved = expr if order == sorted(order) else cp.transpose(expr, order)
    return reshaped(moved, (length, math.prod(expr.shape[a] for a in order[len(axes) :])))


def rows(*parts: Expression) -> Expression:
    """A matrix with one row for each expression's entries."""
    return cp.vstack([flat(part) for part in parts])


def symmetric_part(matrix: Expression) -> Expression:
    """Only a variable is trusted, since CVXPY calls a constant symmetric if it is nearly so."""
    return matrix if isinstance(matrix, cp.Variable) and matrix.is_symmetric() else (matrix + matrix.T) / 2
