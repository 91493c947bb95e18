"""The two ends of a solve: from the user's start to the driver's carry, and from that carry to a `Solution`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fbhf_jax._derivatives import Ending, attach, smoothed
from fbhf_jax._driver import tasks
from fbhf_jax._driver.carry import Carry, Setup
from fbhf_jax._driver.progress import Options
from fbhf_jax._newton.proposer import Proposer
from fbhf_jax._newton.system import System
from fbhf_jax._problem.inclusion import Inclusion, Peaks
from fbhf_jax._problem.traits import Trait
from fbhf_jax._splitting.method import Method, Resume
from fbhf_jax._struct import PyTree, Struct, static
from fbhf_jax._termination.solution import Certificate, Evaluations, Solution
from fbhf_jax._termination.status import Status, can_resume
from fbhf_jax._xla.control import select
from fbhf_jax._xla.sharding import automatic_mesh


class Smoothing(Struct):
    """The central point whose derivative the solution gets."""

    mu: Array
    system: System
    positive: bool = static()  # whether μ is known not to be 0

    @property
    def legal(self) -> Array | None:
        """None if μ has been checked already."""
        return None if self.positive else (self.mu >= 0) & (self.mu < jnp.inf)


class Request(Struct):
    """Where to start, when to stop, and what to record."""

    options: Options
    x0: PyTree
    warm: tuple[Array, Resume] | None  # how an earlier solve ended, and where
    history: int = static()
    legal: Array | None = None  # whether options that could not be checked before are


def begin(problem: Inclusion, method: Method, request: Request) -> tuple[Setup, Carry]:
    problem = problem._replace(layout=dataclasses.replace(problem.layout, mesh=automatic_mesh((problem, request.x0))))
    z0 = jax.lax.optimization_barrier(problem.pack(request.x0))  # XLA takes seconds to fold a long constant start
    zero = jnp.zeros((), z0.dtype)
    start = Resume(z0, zero, jnp.ones_like(z0), Peaks(zero, zero, zero))
    if request.warm is not None:
        status, resume = request.warm
        start = select(can_resume(status), jax.tree.map(lambda leaf: leaf.astype(z0.dtype), resume), start)
    limit = jnp.minimum(request.options.max_iterations, 2**30).astype(jnp.int32)
    options = request.options._replace(max_iterations=limit)
    setup, carry = tasks.begin(problem, method, options, start, request.history)
    return setup, carry if request.legal is None else carry.end(~request.legal, Status.INVALID_INPUT)


def finish(
    problem: Inclusion,
    method: Method,
    setup: Setup,
    carry: Carry,
    proposer: Proposer | None,
    refused: Any,
    smoothing: Smoothing | None,
) -> Solution:
    """The solution, as a function of the problem's data that can be differentiated.

    `refused` says whether the method wanted a second-order phase for which no plan could be made.
    """
    progress, report, recorder = carry.progress, carry.report, carry.recorder
    gamma, metric = method._resume(progress.state, progress.anchor)
    last, _ = progress.last(setup.exact(problem), method)
    vectors = report.z, last.steps, carry.evidence, progress.anchor.z, metric
    z, steps, evidence, anchor, metric = setup.flatten(problem, *vectors)
    problem, status = setup.flat(problem), progress.status
    ending = Ending(steps, status == Status.SOLVED, proposer, carry.factorizations > 0, report.residual)
    z, objective = _differentiable(problem, z, report.objective, ending, smoothing)
    proved = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return Solution(
        *problem.unpack(z),
        objective=objective,
        violation=report.violation,
        residual=report.residual,
        status=status,
        certificate=Certificate(*problem.unpack(jnp.where(proved, evidence, 0))),
        iterations=progress.iterations,
        evaluations=Evaluations(*progress.evaluations),
        history=None if recorder is None else recorder.history(objective is not None),
        factorizations=carry.factorizations,
        **report.errors._asdict(),
        _culprit=progress.culprit,
        _traits=jnp.int32(problem.traits + refused * int(Trait.MATRIX_FREE)),
        _resume=Resume(anchor, gamma, metric, report.peaks),
        _names=problem.names,
    )


def _differentiable(
    problem: Inclusion, z: Array, objective: Array | None, ending: Ending, smoothing: Smoothing | None
) -> tuple[Array, Array | None]:
    """The objective keeps the derivative of the optimal value, which needs no smoothing."""
    exact, objective = attach(problem, z, objective, ending)
    if smoothing is None:
        return exact, objective
    wanted = smoothing.mu > 0
    change = smoothed(problem, z, ending, smoothing.system, jnp.where(wanted, smoothing.mu, 1), wanted)
    return (z if smoothing.positive else jnp.where(wanted, z, exact)) + change, objective
