"""A user's problem, reduced by CVXPY to a real DCP problem and translated, with the way back for its answer."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from fbhf_jax.cvxpy import _checks
from fbhf_jax.cvxpy._numeric import library, on_host
from fbhf_jax.cvxpy._preparation import prepared
from fbhf_jax.cvxpy._program import Instance, NonFinite, Program
from fbhf_jax.cvxpy._sparse import dense


class Translation:
    """It holds the problem's parts but not the problem, so that a cache can let go of both together."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        _checks.require_convex(problem, gp)
        self.gp, self.constraints = gp, problem.constraints
        self._parts = [problem.objective, *self.constraints]
        self.attributes = [constraint for variable in problem.variables() for constraint in _attributes(variable)]
        self.arguments: dict[int, list[Any]] = {}  # of the expressions that an `Evaluation` has met, for the next one
        self._variable_ids: dict[int, list[int]] = {}  # of the real or logarithmic leaves that replace a user's
        self._parameter_ids: dict[int, list[int]] = {}
        self._imaginary_ids: dict[int, int] = {}  # of the imaginary parts of equations
        reduced = problem
        if gp or complex2real.accepts(problem):
            reduction: Any = Dgp2Dcp() if gp else complex2real.Complex2Real()
            reduced, record = reduction.apply(prepared(problem))
            self._variable_ids, self._parameter_ids = reduction.var_id_map, reduction.param_id_map
            self._imaginary_ids = {} if gp else record.real2imag
        self.is_reduced = reduced is not problem
        with _without_values(reduced.variables()):
            self.program = program = Program(reduced)
        self.frozen = program.model.frozen
        # CVXPY does not list a parameter that is the exponent of a cone, or lies inside a support function.
        derived = {key for ids in self._parameter_ids.values() for key in ids}
        parameters = [*problem.parameters(), *self.frozen, *program.parameters]
        self.parameters = list({item.id: item for item in parameters if item.id not in derived}.values())

    def instance(self, values: dict[int, Any], dtype: Any) -> Instance:
        """The solver's terms, given a value for the id of each parameter."""
        reduced = dict(values)
        for parameter in self.parameters:
            if ids := self._parameter_ids.get(parameter.id):
                reduced.update(zip(ids, self._real_parts(parameter, values[parameter.id]), strict=False))
        try:
            return self.program.instance(reduced, dtype)
        except NonFinite:
            raise _checks.non_finite(self._parts, values) from None

    def _real_parts(self, parameter: cp.Parameter, value: Any) -> list[Any]:
        if self.gp or parameter.is_hermitian() or not sp.issparse(value):
            value = dense(value)
        if self.gp:
            with np.errstate(all="ignore"):
                return [library(value).log(value)]
        if parameter.is_imag():
            return [value.imag]
        return [value.real, value.imag[_above_diagonal(parameter)] if parameter.is_hermitian() else value.imag]

    def value(self, variable: cp.Variable, x: Sequence[Any]) -> Any:
        """The value of one of the user's variables."""
        xp = library(*x)
        parts = [self._read(key, x) for key in self._variable_ids.get(variable.id, [variable.id])]
        zeros = xp.zeros(variable.shape, x[0].dtype if x else float)
        if self.gp:
            return xp.exp(zeros + parts[0])
        if variable.is_real() or variable.is_imag():
            return zeros + (parts[0] if variable.is_real() else 1j * parts[0])
        imaginary: Any = parts[1] if len(parts) > 1 else 0
        if variable.is_hermitian() and np.ndim(imaginary):
            numbers = np.zeros(variable.shape, int)
            numbers[_above_diagonal(variable)] = np.arange(imaginary.size)
            imaginary = imaginary[numbers + numbers.T] * -np.sign(np.subtract(*np.indices(variable.shape)))
        return zeros + parts[0] + 1j * imaginary

    def _read(self, key: int, x: Sequence[Any]) -> Any:
        """A part of a complex variable that the problem never uses is 0."""
        variable = self.program.model.variables.get(key)
        return 0 if variable is None else self.program.unknowns.reader(variable)(x)

    def objective(self, minimum: Any) -> Any:
        """The user's objective, from the solver's."""
        value = self.program.sense * minimum
        return library(value).exp(value) if self.gp else value

    def dual_ids(self, constraint: cp.Constraint) -> list[int]:
        """The reduced problem's constraints whose dual values make up this one's. There are none if it has none."""
        if isinstance(constraint, cp.SOC) and constraint.is_complex():
            return []
        return list(filter(self.program.has_dual, (constraint.id, self._imaginary_ids.get(constraint.id, -1))))

    def duals(self, real: Mapping[int, Any]) -> dict[int, Any]:
        """The dual values of the user's constraints, from those of the reduced problem's."""
        duals = {}
        for constraint in filter(self.dual_ids, self.constraints):
            value, imaginary = real.get(constraint.id), real.get(self._imaginary_ids.get(constraint.id, -1))
            if imaginary is not None:
                value = 1j * imaginary + (0 if value is None else value)
            elif isinstance(constraint, cp.PSD) and value is not None and value.shape != constraint.shape:
                n = constraint.shape[0]
                # The real cone holds each part twice, and only the sum of the two multipliers is unique.
                value = value[:n, :n] + value[n:, n:] + 1j * (value[n:, :n] - value[:n, n:])
            if value is not None:
                duals[constraint.id] = np.asarray(value).item() if on_host([value]) and not np.ndim(value) else value
        return duals


@contextlib.contextmanager
def _without_values(variables: Sequence[cp.Variable]) -> Iterator[None]:
    """CVXPY's reductions evaluate an atom at its variables' values to start a new one, and fail outside its domain."""
    kept = [(v, v.value if v.sparse_idx is None else v.value_sparse) for v in variables]
    try:
        for variable in variables:
            variable.save_value(None)
        yield
    finally:
        for variable, value in kept:
            variable.save_value(value, sparse_path=variable.sparse_idx is not None)


def _attributes(variable: cp.Variable) -> list[cp.Constraint]:
    """What a variable's attributes say of its value, as constraints."""
    stated = variable.domain
    if variable.ndim > 1 and (variable.is_symmetric() or variable.is_hermitian()):
        mirrored = cp.swapaxes(variable, -1, -2)
        stated.append(variable == (mirrored if variable.is_symmetric() else cp.conj(mirrored)))
    return stated


def _above_diagonal(matrix: Any) -> tuple[np.ndarray, ...]:
    return np.triu_indices(matrix.shape[0], k=1)
