"""The state that the driver carries from step to step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.traits import RESOLVENT
from fbhf_jax._splitting.method import Method
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._splitting.step import Remnant
from fbhf_jax._struct import Struct, static
from fbhf_jax._termination.status import RUNNING, Status

_RETRIES = 40  # unsound steps in a row before giving up


class Options(Struct):
    tol: Array
    max_iterations: Array
    stop_on_step: bool = static()
    leniency: int = static(default=1)  # a factor on the steps that a solve may take without progress


class Progress(Struct):
    z: Vector  # where the next step starts
    remnant: Remnant | None  # of the last step. A solve in runs takes that again, as storing it would cost more
    kept: Array  # whether the last step was kept. It always is between blocks, unless the solve is ending
    anchor: Anchor  # from the last step that was kept
    state: Any  # the method's own
    iterations: Array
    evaluations: Array
    failures: Array  # unsound steps since the last one that was kept
    jumps: list[Array]  # each term's largest recent change, or NaN if it was not finite; then 0 or NaN for x itself
    status: Array
    culprit: Array

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def failed(self) -> Array:
        return self.failures >= _RETRIES

    @property
    def gamma(self) -> Array:
        """That of the `last` step, and 0 before any."""
        return (self.remnant or self.anchor).gamma

    def last(self, problem: Inclusion, method: Method) -> tuple[Remnant, Array]:
        """The last step, and the evaluations made to find it."""
        if self.remnant is not None:
            return self.remnant, 0 * problem.cost()
        return Remnant.retaken(problem, self.anchor.z, self.gamma, method._search(problem, self.state)), problem.cost()

    def ending(self, options: Options) -> Array:
        """Whether no further step may be tried."""
        return ~self.running | self.failed | (self.iterations >= options.max_iterations)

    def end(self, condition: Array, status: Status, culprit: Array | int = RESOLVENT) -> "Progress":
        """End a running solve if the condition holds."""
        ends = self.running & condition
        return self._replace(
            status=jnp.where(ends, jnp.int32(status), self.status),
            culprit=jnp.where(ends, jnp.int32(culprit), self.culprit),
        )
