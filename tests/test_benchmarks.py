"""The benchmark states one problem to every solver, judges answers strictly, and reports only what it measured."""

import functools
import json
import re
import time

import jax
import numpy as np
import pytest

import fbhf_jax as fbhf
from benchmarks import __main__ as command
from benchmarks import attempts, catalog, common, comparison, gpu, reference, report, scaling
from benchmarks.attempts import Attempt
from benchmarks.comparison import CASES
from benchmarks.families import small
from benchmarks.judge import Judge
from benchmarks.peers import NEEDS, PEERS

TINY = {
    "planted": {"n": 12, "r": 4, "family": "planted"},
    "qcqp": {"n": 24},
    "logistic": {"samples": 80, "n": 20},
    "logistic-l1": {"samples": 80, "n": 20},
    "deblurring": {"side": 10},
}


@functools.cache
def solved(name):
    """A judge whose optimum is Clarabel's, and that solver's point."""
    case = CASES[name]
    data = case.module.draw(**TINY[name], seed=1)
    x = PEERS["Clarabel"].prepare(case.family, data)(1e-10, 60, None).x
    x = x.reshape(data.counts.shape if name == "deblurring" else -1)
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
    if name == "small":
        family, data, x = small, small.Data(*(field[0] for field in small.draw(1))), np.linspace(-1, 1, 20)
    else:
        judge, x = solved(name)
        family, data, x = judge.case.module, judge.data, np.abs(x) if name == "deblurring" else 1.1 * x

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


def test_a_stopped_peer_shows_as_a_lower_bound_and_a_failed_one_gives_no_ratio():
    own = dict.fromkeys((comparison.OURS, comparison.OURS_DEFAULT), Attempt("passed", 2))
    cells = [comparison.row("SCS", Attempt(end, 20), own)["over ours"] for end in ("passed", "unfinished", "failed")]
    assert cells == ["10", "> 10", ""]


def result_in(path, name, *arguments, machine="here"):
    report.save(path, {"machine": machine, "results": []})
    flags = command._parser().parse_args([name, *arguments])
    flags.cases, flags.checkout = [], None
    return report.Result(name, flags, path)


def test_a_missing_peer_is_reported(monkeypatch, tmp_path):
    monkeypatch.setitem(NEEDS, "PIQP", ("no_such_solver",))
    out = result_in(path := tmp_path / "results.json", "comparison", "--peers", "PIQP", "Clarabel")
    assert [out.has(peer) for peer in ("PIQP", "Clarabel", "SCS")] == [False, True, False]
    out.finish()
    assert "pip install no_such_solver" in report.markdown(report.read(path)["results"][0])


def test_interrupted_runs_of_one_machine_are_merged_and_drawn(tmp_path, capsys):
    paths = {name: tmp_path / f"{name}.json" for name in ("layers", "control", "images")}
    for name, path in paths.items():
        out = result_in(path, name, machine="elsewhere" if name == "images" else "here")
        out.part("A table")
        out.row({"case": name, "seconds": np.float32(0.5), "error": np.nan})
        out.ratio(name, "A case", "A peer", 3.0, bound=True, first=0.5)
    picture = tmp_path / "picture.svg"
    assert command.main(["--load", str(paths["layers"]), str(paths["control"]), "--plot", str(picture)]) == 0
    printed = capsys.readouterr().out
    assert "| layers | 0.5 | nan |" in printed and "| control |" in printed and "DID NOT FINISH" in printed
    assert picture.read_text(encoding="utf-8").count("A case (A peer)") == 2
    with pytest.raises(SystemExit):
        command.main(["--load", *map(str, paths.values())])
    assert "different machines" in capsys.readouterr().err


def test_the_command_lists_every_benchmark(capsys):
    assert command.main([]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(catalog.BENCHMARKS)
    assert all(one.load().CASES and callable(one.load().run) for one in catalog.BENCHMARKS.values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing", "no such benchmark"),
        ("chain --cases steps nothing", "Choose from steps, cold, memory"),
        ("layers chain --float32", "only for layers, control"),
        ("chain --count 3", "--count is only for"),
        ("statuses --count 0", "must be positive"),
        ("sdplib", "needs --data"),
        ("first-call --beside nowhere", "needs a checkout"),
        ("chain --json nowhere/results.json", "cannot write"),
        ("--load nowhere.json", "nowhere.json"),
    ],
)
def test_bad_flags_are_refused_before_anything_runs(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert message in capsys.readouterr().err


@pytest.mark.long
def test_the_command_saves_what_it_prints(tmp_path, capsys):
    path = tmp_path / "results.json"
    flags = ["comparison", "--quick", "--peers", "Clarabel", "--time-limit", "60", "--json", str(path)]
    assert command.main(flags) == 0
    printed, [part] = capsys.readouterr().out, json.loads(path.read_text(encoding="utf-8"))["results"][0]["parts"]
    assert float(re.search(r"within (\S+) of the optimum", printed)[1]) <= 1e-7
    assert [row["outcome"] for row in part["rows"]] == ["passed"] * 3
    assert command.main(["--load", str(path)]) == 0
    assert capsys.readouterr().out == printed


@pytest.mark.long
@pytest.mark.parametrize(("family", "size"), [("trend", 400), ("control", 20)])
def test_a_sparse_family_is_stated_alike_to_us_and_to_clarabel(family, size):
    case = scaling.CASES[family].case(family, size)
    data = case.module.draw(**case.size)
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
        return {name: Attempt("passed" if t > 0 else "unfinished", abs(t)) for name, t in times.items() if t}

    pairs = zip((10, 1000, 10_000), ours, peer, strict=True)
    assert scaling.crossover({n: rows({"we": a, "they": b}) for n, a, b in pairs}, "we", ["they"]) == size


@pytest.mark.long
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


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "cones" else pytest.mark.long) for name in gpu.CHECKS]
)
def test_each_gpu_check_and_its_gradient_lower_for_cuda_without_the_host(name):
    check = gpu.CHECKS[name]
    program = jax.jit(jax.value_and_grad(lambda data: (check.solve(data).x ** 2).sum()))
    text = jax.export.export(program, platforms=["cuda"])(check.draw()).mlir_module()
    assert "stablehlo.while" in text
    assert all(call.startswith("cu") for call in re.findall(r"custom_call @(\w+)", text))


def test_a_fresh_process_takes_the_solver_from_the_other_checkout(tmp_path):
    (tmp_path / "fbhf_jax").mkdir()
    (tmp_path / "fbhf_jax" / "__init__.py").write_text("__version__ = 'another'")
    with common.checkout(tmp_path):
        assert common.isolated(eval, "__import__('fbhf_jax').__version__", {}) == "another"


def hang(limit, announce):
    announce()
    time.sleep(600)
    yield Attempt("passed", 600)


def test_a_solve_that_overruns_is_killed():
    assert attempts.supervised(hang, limit=0.01) == Attempt("unfinished", 0.01, note="killed")
