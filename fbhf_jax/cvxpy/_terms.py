"""The kinds of term that a model is made of, and how terms of one kind merge into a single block."""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_jax import prox
from fbhf_jax.cvxpy import _expressions as ex
from fbhf_jax.cvxpy._expressions import Coefficient, Expression
from fbhf_jax.cvxpy._numeric import library

FEW_BLOCKS = 4  # of one kind. Each takes a few tenths of a second to compile.


class Form(enum.Enum):
    """What a block acts on, which says how two of its kind merge."""

    ENTRIES = enum.auto()  # a sum over entries: the arguments are joined end to end
    COLUMNS = enum.auto()  # a sum over columns: matrices of one height are joined side by side
    MATRICES = enum.auto()  # a sum over square matrices: those of one order are stacked
    WHOLE = enum.auto()  # a function of a whole array: no two merge


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """block(*coefficients), with a coefficient for each entry or column, or one for the whole."""

    block: Callable[..., prox.Function]
    form: Form
    uniform: bool = False  # its first coefficient is one number, which merged terms must share
    walled: bool = False  # it is infinite outside a cone


@dataclasses.dataclass(eq=False)
class Term:
    """A block of an affine expression."""

    kind: Kind
    argument: Expression
    coefficients: tuple[Coefficient, ...] = ()

    @property
    def key(self) -> Hashable:
        """Terms with equal keys merge."""
        if self.kind.form is Form.WHOLE:
            return self.kind, id(self)
        if self.kind.uniform:
            weight = self.coefficients[0]
            return self.kind, float(weight) if isinstance(weight, np.ndarray) else id(weight)
        if self.kind.form is Form.MATRICES:
            return self.kind, self.argument.shape[-1]
        return self.kind, self.argument.shape[0] if self.kind.form is Form.COLUMNS else None


ZERO = Kind(lambda: prox.Equal(0.0), Form.ENTRIES)
NONNEGATIVE = Kind(prox.NonNegative, Form.ENTRIES)
SECOND_ORDER = Kind(lambda: prox.SecondOrderCone(axis=0), Form.COLUMNS)
EXPONENTIAL = Kind(lambda: prox.ExponentialCone(axis=0), Form.COLUMNS)
POWER = Kind(lambda alpha: prox.PowerCone(alpha, axis=0), Form.COLUMNS)
SEMIDEFINITE = Kind(prox.PSDCone, Form.MATRICES, walled=True)
# The polar cone holds the matrices whose symmetric part is negative semidefinite, which is what `<< 0` says.
POLAR = Kind(lambda: prox.PSDCone().conjugate(), Form.MATRICES)

ABSOLUTE = Kind(prox.L1, Form.ENTRIES)
POSITIVE_PART = Kind(lambda weight: prox.L1(weight / 2).tilt(weight / 2), Form.ENTRIES)
HUBER = Kind(lambda weight, threshold: 2 * weight * prox.Huber(threshold), Form.ENTRIES, uniform=True)
BARRIER = Kind(prox.LogBarrier, Form.ENTRIES, walled=True)
ENTROPY = Kind(lambda weight: weight * prox.NegativeEntropy(), Form.ENTRIES, uniform=True, walled=True)
POISSON = Kind(lambda weight, counts: weight * prox.KullbackLeibler(counts), Form.ENTRIES, uniform=True, walled=True)
EUCLIDEAN = Kind(lambda weight: prox.GroupL2(weight, axis=0), Form.COLUMNS)
LARGEST_MODULUS = Kind(prox.LInf, Form.WHOLE)
LARGEST = Kind(prox.MaxEntry, Form.WHOLE)
SUM_LARGEST = Kind(lambda weight, k: weight * prox.SumLargest(k), Form.WHOLE)
NUCLEAR = Kind(prox.Nuclear, Form.WHOLE)
SPECTRAL = Kind(prox.Spectral, Form.WHOLE)
LOG_DET = Kind(lambda weight: weight * prox.NegativeLogDet(), Form.WHOLE, walled=True)

L1_BALL = Kind(prox.L1Ball, Form.WHOLE)
L2_BALL = Kind(prox.L2Ball, Form.WHOLE)
NUCLEAR_BALL = Kind(prox.NuclearBall, Form.WHOLE)
SPECTRAL_BALL = Kind(prox.SpectralBall, Form.WHOLE)


class Merged:
    """Terms of one kind as one."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms, self.kind = terms, terms[0].kind
        arguments = [term.argument for term in terms]
        stacked = self.kind.form is Form.MATRICES and len(terms) > 1
        if self.kind.form is Form.ENTRIES or stacked:
            arguments = list(map(ex.flat, arguments))
        elif self.kind.form is Form.COLUMNS:
            height = max(argument.shape[0] for argument in arguments)
            arguments = [_padded(argument, height) for argument in arguments]
        self.argument = ex.joined(arguments)
        if stacked:
            order = terms[0].argument.shape[-1]
            self.argument = ex.reshaped(self.argument, (ex.size(self.argument) // order**2, order, order))
        self._counts = [argument.shape[-1] if argument.shape else 1 for argument in arguments]
        self.coefficients = [self._coefficient(k) for k in range(len(terms[0].coefficients))]

    def _coefficient(self, k: int) -> Coefficient:
        values = [term.coefficients[k] for term in self.terms]
        if (self.kind.uniform and k == 0) or (len(values) == 1 and ex.size(values[0]) == 1):
            return ex.reshaped(values[0], ())
        return ex.joined([ex.spread(ex.flat(value), (n,)) for value, n in zip(values, self._counts, strict=True)])

    def split(self, multipliers: Any) -> Iterator[tuple[Term, Any]]:
        """Each term's share of an array that is shaped like the argument."""
        if self.kind.form is Form.WHOLE:
            yield self.terms[0], multipliers
            return
        multipliers = multipliers.ravel() if self.kind.form is Form.MATRICES else multipliers
        parts = library(multipliers).split(multipliers, np.cumsum(self._counts)[:-1], axis=-1)
        for term, part in zip(self.terms, parts, strict=True):
            shape = term.argument.shape
            yield term, part[: shape[0]] if self.kind.form is Form.COLUMNS else part.reshape(shape)


def merge(terms: Sequence[Term]) -> list[Merged]:
    """As few blocks as will hold the terms. If norms or cones have many heights, zeros pad them to a few."""
    heights = {(term.kind, term.argument.shape[0]) for term in terms if term.kind.form is Form.COLUMNS}
    ragged = {kind for kind, _ in heights if sum(other is kind for other, _ in heights) > FEW_BLOCKS}
    groups: dict[Hashable, list[Term]] = {}
    for term in terms:
        key: Any = (term.kind, term.argument.shape[0].bit_length()) if term.kind in ragged else term.key
        groups.setdefault(key, []).append(term)
    return list(map(Merged, groups.values()))


def _padded(matrix: Expression, height: int) -> Expression:
    missing = height - matrix.shape[0]
    return cp.vstack([matrix, np.zeros((missing, matrix.shape[1]))]) if missing else matrix
