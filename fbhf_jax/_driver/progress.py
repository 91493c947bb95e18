"""The state that the driver carries from step to step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from fbhf_jax._linalg.parts import Vector
from fbhf_jax._problem.traits import RESOLVENT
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
    last: Remnant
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
