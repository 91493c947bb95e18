"""What passes from one task of a solve to the next."""

import dataclasses
import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from fbhf_jax._driver.check import Report
from fbhf_jax._driver.history import Recorder
from fbhf_jax._driver.progress import Options, Progress
from fbhf_jax._linalg.parts import Vector
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.mixed import Basis, Copies
from fbhf_jax._struct import Struct, static
from fbhf_jax._termination.status import Status


class Task(enum.IntEnum):
    STEPS = 0  # a block of them, and a check
    RESTART = 1
    NEWTON = 2  # the second-order phase proposes a point
    CERTIFICATE = 3  # a test for infeasibility and unboundedness
    END = 4


class Setup(Struct):
    """What `begin` derives from the problem once, for every later task."""

    options: Options
    newton_cost: Any  # of a proposal, in steps: a lower bound until it is planned, and None if there can be none
    warm: Array  # whether the start is an earlier solution
    copies: dict[str, Copies]  # for the terms in mixed precision
    differentiable: bool = static()
    mesh: Any = static()
    in_parts: bool = static()
    has_runs: bool = static()  # of bare steps

    def flat(self, problem: Inclusion) -> Inclusion:
        """The problem as the second-order phase and derivatives see it."""
        layout = dataclasses.replace(problem.layout, mesh=self.mesh)
        return problem._replace(differentiable=self.differentiable, layout=layout)

    def exact(self, problem: Inclusion) -> Inclusion:
        """The problem on the carry's vectors."""
        return self.flat(problem).in_parts() if self.in_parts else self.flat(problem)

    def flatten(self, problem: Inclusion, *vectors: Vector) -> list[Array]:
        """Some of the carry's vectors, for the `flat` problem."""
        return [self.flat(problem).layout.convert(vector, self.exact(problem).layout) for vector in vectors]


class Carry(Struct):
    task: Array  # the next one
    progress: Progress
    report: Report
    recorder: Recorder | None
    basis: Basis | None
    proposed: Array | None  # whether the next step starts from a proposal. None if it never can
    resumable: Array  # whether the proposer can do better at once, should its last point not end the solve
    evidence: Vector  # where the last proposal found the problem to run off to. At the end, the certificate
    factorizations: Array

    def end(self, condition: Array, status: Status) -> "Carry":
        """End a running solve between two tasks, if the condition holds."""
        task = jnp.where(condition, jnp.int32(Task.END), self.task)
        return self._replace(progress=self.progress.end(condition, status), task=task)
