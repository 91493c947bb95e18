"""The values of CVXPY's atoms: by CVXPY itself on NumPy arrays, and by the table here on JAX's."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine import concatenate, diag, hstack, index, vstack
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from jax.experimental.sparse import BCOO
from jax.scipy import special

from fbhf_jax import linear
from fbhf_jax._xla.precision import dot
from fbhf_jax.cvxpy import _sparse
from fbhf_jax.cvxpy._classes import HUBER, PNORMS, POWERS, SCALED_HUBERS, WRAPS, class_of
from fbhf_jax.cvxpy._expressions import Expression, labels
from fbhf_jax.cvxpy._sparse import dense, is_sparse


def on_host(values: Sequence[Any]) -> bool:
    return not any(isinstance(value, jax.Array | linear.Operator | BCOO) for value in values)


def library(*values: Any) -> Any:
    """NumPy where it will do, since each new operation of JAX's has to be compiled."""
    return np if on_host(values) else jnp


def is_product(atom: Expression) -> bool:
    return class_of(atom) is cp.MulExpression


def product(left: Any, right: Any) -> Any:
    """left @ right, either of which may be a sparse matrix."""
    if on_host([left, right]) and max(left.ndim, right.ndim) <= 2:
        result = left @ right
        return result if result.ndim == 2 else dense(result)
    if not (isinstance(left, linear.Operator) or isinstance(right, linear.Operator)):
        if max(left.ndim, right.ndim) > 2 or (is_sparse(left) and is_sparse(right)):
            left, right = dense(left), dense(right)
        if on_host([left, right]):
            return left @ right
        left, right = (linear.Operator(side) if is_sparse(side) else side for side in (left, right))
    if isinstance(left, linear.Operator) or isinstance(right, linear.Operator):
        return left @ right
    return dot(left, right)


def evaluate(atom: Expression, *values: Any) -> Any:
    """The atom at these values of its operands."""
    if is_product(atom) and all(value.shape != () for value in values):
        return product(*values)
    if any(map(is_sparse, values)) and (result := _sparse.applied(atom, values)) is not None:
        return result
    values = tuple(map(dense, values))
    if on_host(values) and len(values) == len(atom.args) and hasattr(atom, "numeric"):
        with np.errstate(all="ignore"):
            return np.asarray(atom.numeric(list(values)))
    if (kind := class_of(atom)) not in _RULES:
        raise cp.SolverError(
            f"The method fbhf has no formula that applies `{kind.__name__}` to parameters, as in {atom}. "
            "Make that expression a Parameter of its own, and compute its value with JAX."
        )
    return _RULES[kind](atom, *map(jnp.asarray, values))


def _plain(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda atom, *values: function(*values)


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda atom, *values: functools.reduce(function, values)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda atom, x: function(x, axis=atom.axis if x.ndim else None, keepdims=atom.keepdims)


def _norm(atom: Expression, x: Any, order: Any) -> Any:
    return jnp.linalg.vector_norm(_slices(atom, x), ord=order, axis=-1)


def _slices(atom: Expression, x: Any) -> Any:
    """The array with the axes that the atom reduces as one last axis, in Fortran's order as CVXPY has it."""
    axes = list(range(x.ndim)) if atom.axis is None or not x.ndim else np.atleast_1d(atom.axis).tolist()
    kept = [n for a, n in enumerate(x.shape) if a not in axes]
    moved = library(x).moveaxis(x, axes[::-1], range(len(kept), x.ndim))
    return moved.reshape(*kept, math.prod(x.shape[a] for a in axes))


def _power(atom: Expression, x: Any, *exponent: Any) -> Any:
    p = exponent[0] if exponent else float(atom.p.value)
    return x ** (int(p) if isinstance(p, float) and p.is_integer() else p)


def _huber(atom: Expression, x: Any, threshold: Any) -> Any:
    inner = jnp.clip(x, -threshold, threshold)
    return inner * (2 * x - inner)


def _scaled_huber(atom: Expression, x: Any, scale: Any, threshold: Any) -> Any:
    return jnp.where(scale > 0, scale * _huber(atom, x / scale, threshold), jnp.inf)


def _sum_of_last(ascending: Any, k: float) -> Any:
    """The sum of the last k entries of each row, where k need not be whole."""
    return jnp.sum(ascending * np.clip(k - np.arange(ascending.shape[-1]), 0, 1)[::-1].astype(ascending.dtype), axis=-1)


def _geo_mean(atom: Expression, x: Any) -> Any:
    """The atom drops the entries that have no weight, and only its value tells which: a NaN in them is lost."""
    entries, shape = _slices(atom, x), x.shape
    if entries.shape[-1] != len(atom.w):
        places = _slices(atom, labels(shape)).reshape(-1, entries.shape[-1])[0]
        probes = (np.where(labels(shape) == place, np.nan, 1.0) for place in places)
        entries = entries[..., np.flatnonzero([np.isnan(atom.numeric([probe])).any() for probe in probes])]
    return jnp.prod(entries ** np.array(atom.w, x.dtype), axis=-1)


def _dotsort(atom: Expression, x: Any, w: Any) -> Any:
    return jnp.vdot(jnp.sort(x.ravel()), jnp.sort(jnp.pad(w.ravel(), (0, x.size - w.size))))


def _picked(atom: Expression, x: Any) -> Any:
    return x.ravel()[np.asarray(atom.numeric([labels(x.shape)]), int)]


def _convolve(atom: Expression, a: Any, b: Any) -> Any:
    return jnp.convolve(a.ravel(), b.ravel(), precision="highest")


_RULES: dict[type, Callable[..., Any]] = {
    cp.AddExpression: _folded(operator.add),
    NegExpression: _plain(operator.neg),
    cp.MulExpression: _plain(operator.mul),
    cp.multiply: _plain(operator.mul),
    DivExpression: _plain(operator.truediv),
    cp.Sum: _reduction(jnp.sum),
    cp.Trace: _plain(jnp.linalg.trace),
    cp.cumsum: lambda atom, x: jnp.cumsum(x, atom.axis),
    cp.kron: _plain(jnp.kron),
    cp.conv: _convolve,
    cp.convolve: _convolve,
    hstack.Hstack: lambda atom, *parts: jnp.hstack(parts),
    vstack.Vstack: lambda atom, *parts: jnp.vstack(parts),
    concatenate.Concatenate: lambda atom, *parts: jnp.concatenate(parts, atom.axis),
    index.index: lambda atom, x: atom.numeric([x]),
    **dict.fromkeys([index.special_index, diag.diag_mat, cp.upper_tri], _picked),
    cp.reshape: lambda atom, x: x.reshape(atom.shape, order=atom.order),
    cp.transpose: lambda atom, x: jnp.transpose(x, atom.axes),
    Promote: lambda atom, x: jnp.broadcast_to(x.reshape(()), atom.shape),
    cp.broadcast_to: lambda atom, x: jnp.broadcast_to(x, atom.shape),
    diag.diag_vec: lambda atom, x: jnp.diag(x, atom.k),
    **dict.fromkeys([*WRAPS, cp.conj, cp.real], _plain(jnp.real)),
    cp.imag: _plain(jnp.imag),
    # Smooth atoms, which h and e apply to variables
    **dict.fromkeys(POWERS, _power),
    cp.exp: _plain(jnp.exp),
    cp.logistic: lambda atom, x: jnp.logaddexp(0, x),
    cp.log_sum_exp: _reduction(special.logsumexp),
    HUBER: _huber,
    # Atoms that a layer may apply to parameters
    cp.abs: _plain(jnp.abs),
    **dict.fromkeys(SCALED_HUBERS, _scaled_huber),
    cp.log: _plain(jnp.log),
    cp.log1p: _plain(jnp.log1p),
    cp.entr: _plain(special.entr),
    cp.kl_div: _plain(special.kl_div),
    cp.rel_entr: _plain(special.rel_entr),
    cp.xexp: lambda atom, x: x * jnp.exp(x),
    cp.maximum: _folded(jnp.maximum),
    cp.minimum: _folded(jnp.minimum),
    cp.max: _reduction(jnp.max),
    cp.min: _reduction(jnp.min),
    cp.cummax: lambda atom, x: jax.lax.cummax(x, atom.axis or 0),
    cp.Prod: _reduction(jnp.prod),
    cp.cumprod: lambda atom, x: jnp.cumprod(x, atom.axis),
    **dict.fromkeys([cp.GeoMean, cp.GeoMeanApprox], _geo_mean),
    cp.sum_largest: lambda atom, x: _sum_of_last(jnp.sort(_slices(atom, x)), atom.k),
    cp.dotsort: _dotsort,
    cp.norm1: lambda atom, x: _norm(atom, x, 1),
    cp.norm_inf: lambda atom, x: _norm(atom, x, np.inf),
    **dict.fromkeys(PNORMS, lambda atom, x: _norm(atom, x, float(atom.p))),
    cp.quad_over_lin: lambda atom, x, y: _reduction(jnp.sum)(atom, x**2) / y.reshape(()),
    cp.QuadForm: lambda atom, x, P: jnp.vdot(x, P @ x),
    cp.MatrixFrac: lambda atom, x, P: jnp.vdot(x, jnp.linalg.solve(P, x)),
    cp.normNuc: lambda atom, x: jnp.linalg.norm(x, "nuc"),
    cp.sigma_max: lambda atom, x: jnp.linalg.norm(x, 2),
    cp.lambda_max: lambda atom, x: jnp.linalg.eigvalsh(x)[..., -1],
    cp.lambda_sum_largest: lambda atom, x: _sum_of_last(jnp.linalg.eigvalsh(x), atom.k),
    cp.tr_inv: lambda atom, x: jnp.trace(jnp.linalg.inv(x)),
    cp.gmatmul: lambda atom, x, A: jnp.exp(product(A, jnp.log(x))),
    cp.log_det: lambda atom, x: 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(x)))),
}
