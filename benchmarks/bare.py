"""Plain loops whose step sizes were chosen by hand, and what a step of the solver costs beside one of theirs."""

import functools

import jax

import fbhf_jax as fbhf
from benchmarks import common


def repeated(step, start, count):
    """A compiled loop of so many steps. Like the solver's, it is kept from becoming one kernel on one thread."""
    options = {"xla_disable_hlo_passes": "small-while-loop-hoisting"} if jax.default_backend() == "cpu" else None
    loop = jax.jit(lambda z: jax.lax.fori_loop(0, count, lambda _, z: step(z), z), compiler_options=options)
    return functools.partial(loop, start)


def seconds(step, start):
    return common.warm(repeated(step, start, 100), repeats=3)[1] / 100


def compare(step, start, solve, counts, out):
    out.part("The cost of a step", "Ours is from a warm plain call, with its start, checks and restarts.")
    for count in counts:
        options = {"max_iterations": count, "tol": 0.0, "method": fbhf.Adaptive(newton_size=0)}
        solution, total = common.warm(functools.partial(solve, **options), repeats=1)
        steps, bare = int(solution.iterations), 1e3 * seconds(step, start)
        ours = 1e3 * total / steps
        out.row({"steps": steps, "ms a step": ours, "ms a bare step": bare, "ours over the bare": ours / bare})
