"""`problem.solve(method="fbhf")`: its options, and its results in the form that CVXPY's solvers give them."""

import dataclasses
import time
import types
import weakref
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.reductions.solution import Solution as Answer

from fbhf_jax import Solution, Status, minimize
from fbhf_jax._termination.status import without_warning
from fbhf_jax._xla import recent
from fbhf_jax.cvxpy import _checks
from fbhf_jax.cvxpy._agreement import Accuracy, Comparison
from fbhf_jax.cvxpy._duals import for_saving
from fbhf_jax.cvxpy._options import read_options
from fbhf_jax.cvxpy._program import Instance
from fbhf_jax.cvxpy._sparse import dense
from fbhf_jax.cvxpy._translation import Translation

NAME = "fbhf"
_NEARLY = 1e-4  # the residual up to which a solve that can go no further is `optimal_inaccurate`, as for Clarabel
_NEARLY_SEMIDEFINITE = 1e-3  # ours is far stricter than a norm of the residual where a matrix has small entries
_SLACK = 1e-8  # by which a constraint without variables may fail
_STATUSES = {
    Status.SOLVED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.ITERATION_LIMIT: cp.USER_LIMIT,
    Status.TIME_LIMIT: cp.USER_LIMIT,
}
# CVXPY's `unpack_results` asks a chain of reductions for the answer and the solver's name.
_CHAIN: Any = types.SimpleNamespace(invert=lambda answer, _: answer, solver=types.SimpleNamespace(name=NAME.upper))


@dataclasses.dataclass
class _Record:
    translation: Translation
    last: Solution | None = None


_records: weakref.WeakKeyDictionary[cp.Problem, _Record] = weakref.WeakKeyDictionary()


def solve(problem: cp.Problem, solver: Any = None, warm_start: Any = False, *, gp: bool = False, **given: Any) -> Any:
    """Solve the problem, fill in its variables and constraints, and return its value."""
    began, options = time.perf_counter(), read_options(solver, given)
    for parameter in problem.parameters():
        _checks.value_of_parameter(parameter)
    record = _records.get(problem)
    if record is None or record.translation.gp != gp or record.translation.frozen:
        record = _records[problem] = _Record(Translation(problem, gp))
    translation = record.translation
    with jax.enable_x64(True), recent.one_shape():
        values = {parameter.id: _checks.value_of_parameter(parameter) for parameter in translation.parameters}
        instance = translation.instance(values, np.float64)
        translated = time.perf_counter()
        if not translation.program.unknowns.size:
            answer = _evaluated(problem, translation, values)
        elif instance.box.crossed.any():
            duals = translation.duals(translation.program.duals_of_crossed_bounds(instance))
            answer = Answer(cp.INFEASIBLE, translation.objective(np.inf), {}, duals, {settings.NUM_ITERS: 0})
        else:
            earlier = warm_start if isinstance(warm_start, Solution) else record.last if warm_start else None
            start = _start(problem, translation) if warm_start else instance.host.x
            with without_warning():
                record.last = minimize(start, **instance.terms, warm_start=earlier, **options)
            answer = _answer(problem, translation, instance, record.last)
    answer.attr |= {settings.SETUP_TIME: translated - began, settings.SOLVE_TIME: time.perf_counter() - translated}
    _unpack(problem, answer)
    return problem.value


def _start(problem: cp.Problem, translation: Translation) -> list[np.ndarray]:
    """The values that the real variables have, and 0 for all other unknowns."""
    unknowns = translation.program.unknowns
    start = np.zeros(unknowns.size + 1)
    for variable in problem.variables():
        if variable in unknowns and variable.sparse_idx is None and variable.value is not None:
            start[unknowns.positions(variable)] = dense(variable.value)
    return unknowns.split(np.nan_to_num(start, posinf=0, neginf=0))


def _evaluated(problem: cp.Problem, translation: Translation, values: dict[int, Any]) -> Answer:
    """The answer to a problem without unknowns."""
    point = Comparison(problem, translation, values, [], Accuracy(0.0, 0.0))
    if point.broken(_SLACK) is not None:
        return Answer(cp.INFEASIBLE, translation.objective(np.inf), {}, {}, {settings.NUM_ITERS: 0})
    return Answer(cp.OPTIMAL, point.objective(), _primal(problem, point), {}, {settings.NUM_ITERS: 0})


def _answer(problem: cp.Problem, translation: Translation, instance: Instance, solution: Solution) -> Answer:
    code, program = Status(int(solution.status)), translation.program
    nearly = _NEARLY_SEMIDEFINITE if program.is_semidefinite else _NEARLY
    close = code in (Status.STALLED, Status.SMALL_STEP) and float(solution.residual) <= nearly
    status = cp.OPTIMAL_INACCURATE if close else _STATUSES.get(code)
    if status is None:
        raise cp.SolverError(f"Solver 'FBHF' failed. Rescale the data, or try another solver. {solution.message}")
    stats = {settings.NUM_ITERS: int(solution.iterations), settings.EXTRA_STATS: solution}
    if status == cp.INFEASIBLE:
        duals = program.duals(instance, solution.x, solution.certificate.u, solution.certificate.v, optimal=False)
        return Answer(status, translation.objective(np.inf), {}, translation.duals(duals), stats)
    accuracy = Accuracy(float(solution.violation) + float(instance.box.overlap), float(solution.residual))
    point = Comparison(problem, translation, instance.host.parameters, list(map(np.asarray, solution.x)), accuracy)
    if status == cp.UNBOUNDED:
        point.require_feasible()
        return Answer(status, translation.objective(-np.inf), {}, {}, stats)
    duals = translation.duals(program.duals(instance, solution.x, solution.u, solution.v, True))
    translated = translation.objective(np.asarray(solution.objective).item())
    if status == cp.USER_LIMIT:  # which claims nothing
        value = value if np.isfinite(value := point.objective()) else translated
    else:
        value = point.confirmed(translated, duals)
    return Answer(status, value, _primal(problem, point), duals, stats)


def _primal(problem: cp.Problem, point: Comparison) -> dict[int, Any]:
    return {variable.id: _stored(variable, point.value(variable)) for variable in problem.variables()}


def _stored(variable: cp.Variable, value: Any) -> Any:
    return sp.diags_array(np.diag(value)) if variable.attributes["diag"] and variable.ndim == 2 else np.asarray(value)


def _unpack(problem: cp.Problem, answer: Answer) -> None:
    duals = answer.dual_vars
    duals.update({c.id: for_saving(c, duals[c.id]) for c in problem.constraints if c.id in duals})
    # CVXPY would evaluate the objective again, which fails or misleads at the edge of an atom's domain.
    objective = problem.objective
    problem._objective = types.SimpleNamespace(value=answer.opt_val, variables=objective.variables)  # type: ignore[assignment]
    try:
        problem.unpack_results(answer, _CHAIN, None)
    finally:
        problem._objective = objective
    problem._compilation_time = answer.attr[settings.SETUP_TIME]
