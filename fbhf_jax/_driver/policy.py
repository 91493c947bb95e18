"""What a solve does next. This one pure function decides, whether Python or a `while_loop` then runs the task."""

import jax.numpy as jnp

from fbhf_jax._driver.carry import Carry, Setup, Task
from fbhf_jax._splitting.adaptive import Adaptive
from fbhf_jax._splitting.method import Method


def decide(method: Method, setup: Setup, carry: Carry) -> Carry:
    """The carry with the first task that applies."""
    progress, report = carry.progress, carry.report
    state, k = progress.state, progress.iterations
    tasks = [
        (report.suspect, Task.CERTIFICATE),
        (~progress.running, Task.END),
        # A point gets its second look, and a proposal its step, before anything else changes.
        (report.recheck if carry.proposed is None else report.recheck | carry.proposed, Task.STEPS),
    ]
    if isinstance(method, Adaptive):
        if setup.newton_cost is not None:
            pays = method._newton_budget(state, k, report.best, setup.options.tol) >= setup.newton_cost
            pays &= ~report.is_done_with_newton
            tasks.append((carry.resumable | (pays & ((progress.gamma > 0) | (k == 0))), Task.NEWTON))
        tasks.append((method._restart_is_due(state, k), Task.RESTART))
    task = jnp.int32(Task.STEPS)
    for applies, earlier in reversed(tasks):
        task = jnp.where(applies, jnp.int32(earlier), task)
    return carry._replace(task=task)
