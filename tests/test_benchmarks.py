"""The benchmark states one problem to every solver, judges answers strictly, and reports only what it measured."""

import functools
import json
import time

import jax
import numpy as np
import pytest

import fbhf_jax as fbhf
from benchmarks import __main__ as command
from benchmarks import attempts, common, comparison, gpu, reference
from benchmarks.attempts import Attempt
from benchmarks.cases import CASES, GENERAL
from benchmarks.judge import Judge
from benchmarks.peers import PEERS
from benchmarks.scaling import SWEEPS, crossover

TINY = {
    "planted": {"n": 12, "r": 4, "family": "planted"},
    "qcqp": {"n": 24},
    "logistic": {"samples": 80, "n": 20},
    "logistic-l1": {"samples": 80, "n": 20},
    "deblurring": {"side": 10},
    "small": {"count": 2},
}


def member(case, data, k=0):
    return type(data)(*(field[k] for field in data)) if case.sample else data


@functools.cache
def solved(name):
    """A judge whose optimum is Clarabel's, and that solver's point."""
    case = CASES[name]
    data = case.module.draw(**TINY[name], seed=1)
    members = [member(case, data, k) for k in range(TINY[name].get("count", 1))]
    points = np.array([PEERS["Clarabel"].prepare(case.family, one)(1e-10, 60, None).x for one in members])
    x = points if case.sample else points.reshape(data.counts.shape if name == "deblurring" else -1)
    optimum = case.module.objective(data, x)
    return Judge(case, data, x.shape, optimum, optimum), x


@pytest.mark.parametrize(
    ("name", "peer"), [(name, peer) for name in TINY for peer in CASES[name].peers if peer != "MPAX"]
)
def test_every_formulation_has_the_same_optimum(name, peer):
    if absent := common.missing(*set(PEERS[peer].needs) - {"cvxpy", "clarabel", "scs", "scipy"}):
        pytest.skip(f"needs {absent}, from the benchmarks extra")
    assert any(a.outcome == "passed" for a in attempts.peer_attempts(peer, solved(name)[0], limit=60))


@pytest.mark.parametrize("name", ["qcqp", "logistic", "deblurring", "small"])
def test_our_statement_is_the_one_that_is_judged(name, monkeypatch):
    judge, x = solved(name)
    family, data = judge.case.module, member(judge.case, judge.data)
    x = np.clip(1.1 * x[0], -1, 1) if name == "small" else np.abs(x) if name == "deblurring" else 1.1 * x

    def evaluate(x0, f=None, g=(), M=(), h=None, e=None):
        terms = zip(g, M, strict=True) if isinstance(g, list | tuple) else [(g, M)]
        value = sum(fn(x0) for fn in (f, h) if fn is not None) + sum(fn(matrix(x0)) for fn, matrix in terms)
        return value, e(x0) if e else 0.0

    monkeypatch.setattr(fbhf, "minimize", lambda x0, **terms: evaluate(x0 * 0 + x, **terms))
    value, constraints = jax.jit(family.solve)(data)
    assert float(value) == pytest.approx(family.objective(data, x), rel=1e-10)
    assert np.max(np.asarray(constraints)) == pytest.approx(family.violation(data, x))


@pytest.mark.parametrize("name", TINY)
def test_no_multipliers_lift_the_bound_above_the_optimum(name):
    (judge, x), rng = solved(name), np.random.default_rng(0)
    for scale in (0, 0.01, 1):
        shapes = {"planted": [4, 12], "qcqp": [23, 16], "deblurring": [x.shape, (*x.shape, 2)]}.get(name, [1, (2, 3)])
        u, v = (scale * rng.standard_normal(shape) for shape in shapes)
        point = x + scale * rng.standard_normal(x.shape)
        bound = judge.case.module.lower_bound(judge.data, point, [u, v] if name == "deblurring" else u, v)
        assert np.all(bound <= judge.upper + 1e-7 * judge.upper)


@pytest.mark.parametrize("name", TINY)
def test_the_judge_refuses_wrong_answers(name):
    judge, x = solved(name)
    assert judge.passes(x)
    assert not any(map(judge.passes, (None, np.nan * x, 0.9 * x, 1.1 * x)))


def test_the_judge_refuses_an_infeasible_answer_with_the_right_objective():
    judge, _ = solved("planted")
    value = reference.objective(judge.data, judge.data.upper)
    errors = judge._replace(lower=value, upper=value).errors(judge.data.upper)
    assert errors.objective == 0 and not errors.within(1e-5)


@pytest.mark.parametrize("first", [3e-1, 1e-4, 1e-8])
def test_the_ladder_finds_the_loosest_tolerance_that_passes(first):
    tried = attempts.ladder(lambda tol: Attempt("passed" if tol <= 6e-4 else "failed", 1 / tol, tol), first)
    assert 5e-4 < attempts.best(list(tried)).tol <= 6e-4


@pytest.mark.parametrize(
    ("ours", "clarabel", "scs", "verdict"),
    [
        ("passed", ("passed", 12), ("unfinished", 18), "met"),
        ("passed", ("unfinished", 12), ("failed", 1), "met"),
        ("passed", ("passed", 12), ("passed", 9), "missed"),
        ("passed", ("passed", 12), ("unfinished", 9), "undecided"),
        ("passed", ("skipped",), ("failed", 50), "undecided"),
        ("failed", ("passed", 12), ("passed", 12), "missed"),
    ],
)
def test_verdicts(ours, clarabel, scs, verdict):
    solvers = {"Clarabel": Attempt(*clarabel), "SCS": Attempt(*scs), "PIQP": Attempt("passed", 0.1)}
    assert comparison.target("case", GENERAL, 10, solvers | {comparison.OURS: Attempt(ours, 1)})["verdict"] == verdict


def test_a_missing_peer_is_reported(monkeypatch):
    monkeypatch.setitem(PEERS, "PIQP", PEERS["PIQP"]._replace(needs=("no_such_solver",)))
    result = comparison.peer("PIQP", solved("planted")[0], 1)
    assert result.outcome == "skipped" and "pip install no_such_solver" in result.note


@pytest.mark.long
def test_the_command_saves_what_it_prints(tmp_path, capsys):
    path = tmp_path / "results.json"
    flags = ["--quick", "--only", "qcqp", "--peers", "Clarabel", "--time-limit", "60", "--json", str(path)]
    assert command.main(flags) == 0
    printed, result = capsys.readouterr().out, json.loads(path.read_text(encoding="utf-8"))["parts"]["qcqp"]
    assert result["gap"] < 1e-7
    assert [row["outcome"] for row in result["solvers"].values()] == ["passed"] * 3
    assert command.main(["--load", str(path)]) == 0
    assert capsys.readouterr().out == printed


@pytest.mark.long
@pytest.mark.parametrize(("family", "size"), [("trend", 400), ("control", 20)])
def test_a_sparse_family_is_stated_alike_to_us_and_to_clarabel(family, size):
    case = SWEEPS[family].case(family, size)
    data = case.module.draw(**case.full)
    judge = Judge.from_solution(case, data, case.module.solve(data, tol=1e-8))
    x = PEERS["Clarabel"].prepare(family, data)(1e-10, 60, None).x
    assert judge.gap() < 1e-6 and judge.passes(x) and not judge.passes(0.99 * x)


@pytest.mark.parametrize(
    ("ours", "peer", "size"),
    [
        ([1, 1, 1], [0.1, 10, 100], 100),
        ([1, 1, 1], [2, 3, 4], 10),
        ([1, 1, 1], [2, 3, 0.5], None),
        ([1, 1, 1], [0.1, -10, None], 100),
        ([1, 1, 20], [0.1, -10, None], None),
        ([1, 1, -1], [2, 3, 4], None),
    ],
)
def test_a_crossover_rests_on_what_was_measured(ours, peer, size):
    """A negative time stands for a run that was stopped then."""

    def rows(times):
        return {name: Attempt("passed" if t > 0 else "unfinished", abs(t))._asdict() for name, t in times.items() if t}

    pairs = zip((10, 1000, 10_000), ours, peer, strict=True)
    assert crossover([{"size": n, "solvers": rows({"we": a, "they": b})} for n, a, b in pairs], "we", ["they"]) == size


def test_a_solve_that_met_its_iteration_limit_is_unfinished_however_good_its_point(monkeypatch):
    monkeypatch.setattr("fbhf_jax._driver.stretches.may_come_first", lambda problem: False)
    case = CASES["logistic-l1"]._replace(reference_tol=1e-3, max_iterations=21, accuracy=1.0)
    _, _, rows = comparison.ours(case, case.module.draw(**TINY["logistic-l1"]))
    assert [row.outcome for row in rows.values()] == ["passed", "unfinished"]


@pytest.mark.parametrize(
    ("name", "status", "values", "agrees"),
    [
        ("qcqp", "SOLVED", [100.001, 1e-6], "yes"),
        ("qcqp", "SOLVED", [100.1, 0], "NO"),
        ("qcqp", "SOLVED", [100, 1e-3], "NO"),
        ("qcqp", "STALLED", [100, 0], "NO"),
        ("gradient", "SOLVED", [100, 0.01], "yes"),
        ("gradient", "SOLVED", [100, np.nan], "NO"),
    ],
)
def test_the_gpu_check_notices_another_answer(name, status, values, agrees):
    device, cpu = gpu.Outcome(status, np.array(values), 1, 1), gpu.Outcome("SOLVED", np.array([100.0, 0]), 1, 1)
    assert gpu.row(name, device, cpu, tol=1e-6)["agrees"] == agrees


def hang(limit, announce):
    announce()
    time.sleep(600)
    yield Attempt("passed", 600)


def test_a_solve_that_overruns_is_killed():
    assert attempts.supervised(hang, limit=0.01) == Attempt("unfinished", 0.01, note="killed")
