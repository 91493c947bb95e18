"""What the progress bar of a solve shows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fbhf_jax._bar import Ticker, pooled
from fbhf_jax._core.progress import Options, Progress
from fbhf_jax._core.status import Status
from fbhf_jax._core.stopping import Report
from fbhf_jax._core.vectors import epsilon
from fbhf_jax._struct import Struct


class _Reading(NamedTuple):
    """Sums over the members of a batch, then maxima."""

    members: Array
    running: Array
    solved: Array
    share: Array
    iterations: Array
    residual: Array
    status: Array


def _describe(reading: _Reading) -> tuple[float, str]:
    text = f"iteration {reading.iterations}, residual {reading.residual:.1e}"
    if reading.members != 1:
        text += f", {reading.solved} of {reading.members} solved"
    elif not reading.running:
        text += f", {Status(int(reading.status)).name}"
    return float(reading.share) / max(int(reading.members), 1), text


class Meter(Struct):
    """The share of the way from a residual of 1 to `tol`, in digits, or of `max_iterations` if that is larger."""

    ticker: Ticker
    options: Options

    @classmethod
    def new(cls, options: Options) -> "Meter":
        return cls(Ticker.new(_describe), options)

    def _read(self, progress: Progress, report: Report) -> tuple[Ticker, _Reading]:
        goal = jnp.clip(self.options.tol, epsilon(report.z), 0.5)
        share = jnp.fmax(jnp.log(report.residual) / jnp.log(goal), progress.iterations / self.options.max_iterations)
        share = jnp.where(progress.running, jnp.clip(share, 0, 0.99), 1).astype(jnp.float32)
        counts = [jnp.int32(flag) for flag in (True, progress.running, progress.status == Status.SOLVED)]
        # A finished member's ticker stands still, and so the largest entries are the current ones.
        sums, (ticker, *maxima) = pooled(
            [*counts, share], [self.ticker, progress.iterations, report.residual, progress.status]
        )
        return ticker, _Reading(*sums, *maxima)

    def see(self, progress: Progress, report: Report, live: Array) -> "Meter":
        ticker, reading = self._read(progress, report)
        return self._replace(ticker=ticker.tick(reading))

    def close(self, progress: Progress, report: Report) -> None:
        ticker, reading = self._read(progress, report)
        ticker.close_bar(reading)
