"""Watching a solve: the history, the progress bar, the log and the printed summary."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import C, contract, project_on_disc
from numpy.testing import assert_allclose, assert_array_equal

import fbhf_jax as fbhf
from fbhf_jax import _bar
from fbhf_jax._driver import monitor


@pytest.fixture
def bars(capsys):
    """The last state of each bar since the last look. What else was printed is kept in `log`."""

    def look():
        jax.effects_barrier()
        look.log, drawn = capsys.readouterr()
        *lines, unfinished = drawn.split("\n")
        assert not unfinished and not _bar._open and not monitor._open
        look.drawn = drawn
        return [line.split("\r")[-1].strip() for line in lines if not line.startswith("Compiling")]

    return look


def test_records_are_even_and_match_solves_that_stop_there():
    limits = np.array([0, 1, 10, 20, 25, 40, 41, 80, 95, 160, 170])
    solutions = jax.vmap(lambda k: project_on_disc(C, history=5, max_iterations=k, tol=0.0, method=fbhf.FBHF()))(limits)
    history = jax.device_get(solutions.history)
    expected = {0: [0], 1: [1], 25: [1, 10, 20, 25], 41: [1, 20, 40, 41], 95: [1, 40, 80, 95], 170: [1, 80, 160, 170]}
    for limit, iterations in expected.items():
        one = jax.tree.map(lambda leaf, limit=limit: leaf[np.searchsorted(limits, limit)], history)
        count, stopped = len(iterations), np.searchsorted(limits, iterations)
        assert one.count == count and list(one.iteration) == iterations + [-1] * (5 - count)
        for name in ("objective", "violation"):
            assert_allclose(getattr(one, name)[:count], np.asarray(getattr(solutions, name))[stopped], rtol=1e-9)
        assert np.isnan([field[count:] for field in one[1:5]]).all() and (one.step[:count] > 0).all() == (limit > 0)
    assert_array_equal(history.residual[np.arange(len(limits)), history.count - 1], solutions.residual)


def test_the_bar_opens_before_compilation_outside_jit(bars):
    contract(np.ones(37), progress=True)
    [bar] = bars()
    assert bars.drawn.index("compiling") < bars.drawn.index("iteration") and bar.endswith("SOLVED")
    contract(np.ones(37), progress=True)
    assert len(bars()) == 1 and "compiling" not in bars.drawn


def test_a_bar_for_each_call_and_a_history_of_one_record(bars):
    solve = jax.jit(functools.partial(contract, progress=True, history=1))
    for c in (C, 2 * C):
        solution = solve(c)
        [bar] = bars()
        assert bar.startswith("100%") and bars.drawn.startswith("Compiling") == (c is C)
        assert bar.endswith(f"iteration {solution.iterations}, residual {solution.residual:.1e}, SOLVED")
    history = solution.history
    assert history.objective is None and history.count == 1
    assert history.iteration == solution.iterations and history.residual == solution.residual
    for earlier, records in ((solution, 0), (solution._replace(history=None), 3)):
        later = jax.eval_shape(functools.partial(contract, history=records), C, warm_start=earlier)
        assert later.history.step.shape == (3,) if records else later.history is None

    lines = repr(solution._replace(x=np.array([6.0, 8.0]), u={"a": np.ones((2, 3))}, v=np.arange(7.0))).splitlines()
    assert lines[0].startswith("SOLVED") and [line.split(maxsplit=1) for line in lines[-3:]] == [
        ["x", "[6, 8]"],
        ["u['a']", "[1, 1, 1, 1, 1, ...] (shape (2, 3))"],
        ["v", "[0, 1, 2, 3, 4, ...] (7 entries)"],
    ]
    assert ["factorizations", "0"] in [line.split() for line in lines]


@pytest.mark.long
def test_one_bar_and_one_log_under_vmap_and_grad_with_few_callbacks(bars, monkeypatch):
    shares, show = [], _bar.Bar.show
    monkeypatch.setattr(_bar.Bar, "show", lambda self, share, text: (shares.append(share), show(self, share, text)))
    monkeypatch.setattr(monitor.Monitor, "stride", 100)  # the clock then plays no part

    def first(c, limit):
        solution = contract(c, progress=True, verbose=True, history=2, max_iterations=limit)
        return solution.x[0], solution

    nested = jax.vmap(jax.vmap(jax.grad(first, has_aux=True), (0, None)), (None, 0))
    gradients, solutions = jax.jit(nested)(np.array([C, -C, 2 * C]), np.array([30, 10_000]))
    [bar] = bars()
    assert bar.startswith("100%") and bar.endswith("3 of 6 solved")
    assert bars.log.count("batch of 6") == bars.log.count("status 3 SOLVED, 3 ITERATION_LIMIT") == 1
    assert_allclose(gradients[1], [[1, 0]] * 3, atol=1e-6)
    assert_array_equal(solutions.history.iteration[..., 1], solutions.iterations)
    assert shares == sorted(shares) and shares[0] < 0.5 < shares[-2] < 1
    assert len(shares) <= 2 + solutions.iterations.max() / 100


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, lambda fn: jax.grad(lambda rows: fn(rows).sum())])
@pytest.mark.parametrize("shape", [(5, 3), (70, 3), (7, 5000)])
def test_a_batch_counts_its_members(bars, wrap, shape):
    wrap(fbhf.batch(jnp.sin, progress=True))(np.ones(shape))
    [bar] = bars()
    assert bar.startswith("100%") and bar.endswith(f"{shape[0]} of {shape[0]} problems")


def test_a_batch_replaces_the_bars_of_its_members(bars):
    solve = jax.jit(functools.partial(contract, progress=True))
    points = np.arange(1.0, 141).reshape(70, 2)
    assert_allclose(fbhf.batch(solve)(points).x, points, rtol=1e-4)
    [bar] = bars()
    assert bar.endswith("70 of 70 problems")
    assert "callback" in str(jax.make_jaxpr(solve)(C))


@pytest.mark.long
def test_the_log_is_the_same_outside_jit_and_inside(capsys):
    logs = []
    for solve in (contract, jax.jit(contract, static_argnames="verbose")):
        solution = solve(C, verbose=True)
        jax.effects_barrier()
        sizes, method, columns, *rows, ending, costs = capsys.readouterr().out.splitlines()
        assert "variables 2, multipliers 0" in sizes and method == "method FourOperator, float64, tol 1.0e-06"
        assert columns.split() == ["iteration", "dual", "res", "residual", "seconds"]
        assert ending.startswith(f"status SOLVED: iterations {solution.iterations}")
        assert costs == f"evaluations B1 {solution.evaluations.B1}, B2 0, B3 0; factorizations 0"
        logs.append(np.loadtxt(rows)[:, :-1])
    assert_array_equal(*logs)
    assert list(logs[0][:, 0]) == [1, *range(10, 100, 10), *range(100, solution.iterations, 100), solution.iterations]
    assert_allclose(logs[0][-1, 1:], [solution.dual_residual, solution.residual], rtol=1e-2)


def test_all_are_free_when_off():
    program, result = jax.make_jaxpr(fbhf.batch(contract), return_shape=True)(np.ones((70, 2)))
    assert "callback" not in str(program) and not program.effects and result.history is None


@pytest.mark.parametrize(
    "option, error",
    [({"history": True}, TypeError), ({"history": 2.5}, TypeError), ({"history": -1}, ValueError)]
    + [({"progress": "yes"}, TypeError), ({"verbose": 2}, TypeError), ({"time_limit": "1 s"}, TypeError)]
    + [({"time_limit": seconds}, ValueError) for seconds in (-1, np.nan, [1, 2])],
)
def test_bad_options_are_named(option, error):
    with pytest.raises(error, match=f"`{next(iter(option))}`"):
        contract(C, **option)
