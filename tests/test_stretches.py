"""A solve in stretches: pauses, proposals, Ctrl-C and the time limit."""

import functools
import itertools
import signal
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRIX_FREE, C, contract, status
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import fbhf_jax as fbhf
from fbhf_jax import Status, prox
from fbhf_jax._driver import monitor, stretches

ENDLESS = {"beta": 1e-12, "max_iterations": 10**9}
FALLING = np.linspace(1, 0, 40)


def isotonic(y, **options):
    """The nearest rising vector. For falling data the plain steps are slow, and the answer is the mean."""
    differences = np.diff(np.eye(len(y)), axis=0)
    terms = {"g": prox.NonNegative(), "M": differences, "h": lambda x: jnp.sum((x - y) ** 2) / 2}
    return fbhf.minimize(np.zeros(len(y)), **terms, **options)


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs compiled, beside a clock that moves by a second at each look and an hour for each."""
    names, looks = [], itertools.count()

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    monkeypatch.setattr(monitor, "time", types.SimpleNamespace(perf_counter=lambda: next(looks) + 3600 * len(names)))
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_each_piece_is_compiled_once_when_needed_and_off_the_clock(compiled, monkeypatch):
    monkeypatch.setattr(stretches, "may_come_first", lambda problem: False)
    made, make = [], stretches.proposer_for
    monkeypatch.setattr(stretches, "proposer_for", lambda *given: made.append(given) or make(*given))
    easy = isotonic(-FALLING, time_limit=1000)
    assert easy.success and easy.factorizations == 0 and not made and "jit(propose)" not in compiled
    hard = isotonic(FALLING, time_limit=1000)
    assert hard.success and hard.factorizations > 0 and len(made) == 1
    assert_allclose(hard.x, 0.5, atol=1e-5)
    isotonic(FALLING, verbose=True)
    assert max(compiled.count(f"jit({piece})") for piece in ("begin", "restart", "advance", "propose")) <= 1


@pytest.mark.parametrize(("rows", "mean"), [(513, 0), (514, 3)], ids=["suspected", "stiff"])
def test_the_steps_are_compiled_once_whether_or_not_correlated_features_prove_stiff(compiled, rows, mean):
    rng = np.random.default_rng(0)
    A, b = lfilter([0.6], [1, -0.8], rng.standard_normal((rows, 128))) + mean, rng.standard_normal(rows)
    solution = fbhf.minimize(np.zeros(128), h=lambda x: jnp.sum((A @ x - b) ** 2), method=MATRIX_FREE)
    assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-5)
    assert compiled.count("jit(advance)") == compiled.count("jit(restart)") == 1


def test_independent_features_compile_no_deflation_and_take_the_steps_of_a_whole_program(compiled):
    def solve(A, b):
        return fbhf.minimize(np.zeros(128), h=lambda x: jnp.sum((A @ x - b) ** 2), method=MATRIX_FREE)

    rng = np.random.default_rng(0)
    data = rng.standard_normal((515, 128)), rng.standard_normal(515)
    plain = solve(*data)
    assert "jit(try_restart)" in compiled and "jit(restart)" not in compiled
    whole = jax.jit(solve)(*data)
    assert plain.success and plain.iterations == whole.iterations
    assert_allclose(plain.x, whole.x, atol=1e-12)


def test_the_iterates_do_not_depend_on_the_pauses(monkeypatch):
    solutions = []
    for stride in (1, 37, 10**6):
        monkeypatch.setattr(monitor.Monitor, "stride", stride)
        solutions.append(isotonic(FALLING))
        jax.tree.map(assert_array_equal, solutions[0], solutions[-1])


@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_without_a_proposer_the_steps_go_on(monkeypatch):
    needed = isotonic(FALLING).iterations
    monkeypatch.setattr(stretches, "proposer_for", lambda *given: None)
    solution = isotonic(FALLING, max_iterations=needed + 100)
    assert solution.iterations > needed and solution.factorizations == 0


@pytest.mark.filterwarnings("ignore::fbhf_jax.ConvergenceWarning")
def test_the_residual_is_the_largest_of_its_three_parts():
    for data, limit in itertools.product((FALLING, FALLING / 1000, -FALLING), (1, 10, 30, 1000)):
        solution = isotonic(data, max_iterations=limit)
        parts = [solution.primal_residual, solution.dual_residual, solution.gap]
        assert solution.residual == max(*parts, np.finfo(float).eps)
        # No term here exceeds 10, and neither does the size to which an error is relative.
        stationarity = solution.x - data - np.diff(np.pad(solution.u, 1))
        assert solution.dual_residual >= np.abs(stationarity).max() / 10 - 1e-14
        assert solution.primal_residual >= solution.violation / 10


def test_a_part_without_a_meaning_is_none():
    def present(solve):
        solution = jax.eval_shape(functools.partial(solve, method=fbhf.FourOperator()))
        return [part is not None for part in (solution.primal_residual, solution.dual_residual, solution.gap)]

    assert present(functools.partial(fbhf.minimize, C, f=prox.L1())) == [False, True, True]
    assert present(functools.partial(fbhf.solve_vi, lambda x: x, C, e=jnp.sum)) == [True, True, False]


def test_ctrl_c_stops_a_solve_and_closes_its_bar(capsys):
    contract(C, progress=True)
    handler, timer = signal.signal(signal.SIGINT, signal.default_int_handler), None
    show = monitor.Monitor.show

    def show_and_interrupt(self, reading):
        nonlocal timer
        show(self, reading)
        if timer is None:
            timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
            timer.start()

    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(monitor.Monitor, "show", show_and_interrupt)
            contract(C, progress=True, **ENDLESS)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert capsys.readouterr().err.count("\n") == 2
    # This would wait for hours behind a solve that ran on.
    assert_allclose(contract(C).x, C, rtol=1e-5)


def test_a_solve_that_runs_out_of_time_returns_its_last_point_and_resumes(compiled):
    with pytest.warns(fbhf.ConvergenceWarning, match="TIME_LIMIT.*`time_limit`"):
        stopped = contract(C, time_limit=10)
    with pytest.warns(fbhf.ConvergenceWarning, match="ITERATION_LIMIT"):
        assert_array_equal(stopped.x, contract(C, max_iterations=stopped.iterations).x)
    assert status(stopped) == Status.TIME_LIMIT == 10 and stopped.iterations > 10
    cold = contract(C, time_limit=np.inf)
    assert contract(C, warm_start=stopped).iterations < cold.iterations
    assert contract(C, warm_start=cold, time_limit=0).success


def test_each_member_of_a_batch_has_its_own_time_limit(compiled):
    solve = jax.jit(jax.vmap(lambda seconds: contract(C, time_limit=seconds)))
    solutions = solve(np.array([0, 5, 10, 1e6, -1]))
    assert list(solutions.status) == [Status.TIME_LIMIT] * 3 + [Status.SOLVED, Status.INVALID_INPUT]
    assert solutions.iterations[0] == 1 and np.all(np.diff(solutions.iterations[:4]) > 0)
    before = len(compiled)
    assert np.all(np.asarray(solve(np.full(5, 1e5)).status) == Status.SOLVED) and len(compiled) == before
    jax.effects_barrier()
    assert not monitor._open


def test_the_real_clock_ends_the_members_of_a_batch():
    solutions = fbhf.batch(lambda c: contract(c, time_limit=0.05, **ENDLESS))(np.array([C, -C]))
    assert list(solutions.status) == [Status.TIME_LIMIT] * 2
