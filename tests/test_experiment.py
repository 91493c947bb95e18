"""The paper's experiment. Four solves are compiled in all: three here, and one in a process to interrupt."""

import dataclasses
import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest

from fbhf_jax import experiment
from fbhf_jax.__main__ import main
from fbhf_jax.experiment import _command, _picture, _record, _runner

N, R, COUNT = 12, 4, 3
LIMIT = 3000  # the published constants need far more on planted data
METHODS = ["adaptive", "four-operator-published"]
SIZE = ["--n", str(N), "--realizations", str(COUNT)]
ROOT = Path(__file__).parents[1]


def constraints(x, instance):
    return x * (np.log(x / 9) - 1) - instance.r


def reference(instance):
    """The optimum, and the largest multiplier of a constraint that binds at its upper root."""
    x = cp.Variable(instance.z.size)
    entropy = cp.rel_entr(x, 9) - x <= instance.r
    cost = 0.05 * cp.norm1(instance.M @ x) + cp.sum_squares(instance.A @ x - instance.z) / 2
    optimum = cp.Problem(cp.Minimize(cost), [entropy, x >= instance.lower, x <= instance.upper]).solve("CLARABEL")
    return optimum, np.max(entropy.dual_value * (x.value > 9))


@pytest.fixture(scope="module")
def rows():
    with jax.enable_x64(False):
        found = {
            family: experiment.run(N, realizations=COUNT, methods=METHODS, family=family, max_iterations=LIMIT)
            for family in ("normal", "planted")
        }
        assert not jax.config.jax_enable_x64
    return found


def test_instances_meet_their_definition():
    instance = experiment.draw(300, 100, seed=4)
    assert [a.shape for a in instance] == [(300, 300), (100, 300), *[(300,)] * 4]
    assert all(a.dtype == np.float64 for a in instance)
    for normal in (instance.A, instance.M, instance.z):
        assert abs(normal.mean()) < 0.2 and abs(normal.std() - 1) < 0.2
    assert np.all((instance.r > -9) & (instance.r < 0) & (instance.lower > 0) & (instance.lower < 9))
    np.testing.assert_allclose(constraints(instance.lower, instance), 0, atol=1e-10)
    # The upper root lies within 1 below the upper bound.
    assert np.all(constraints(instance.upper, instance) > 0)
    assert np.all(constraints(np.maximum(instance.upper - 1, 9), instance) < 0)


def test_planted_data_add_the_image_of_a_point_in_the_box():
    normal, planted = (experiment.draw(200, 5, family=family) for family in ("normal", "planted"))
    share = (np.linalg.solve(planted.A, planted.z - normal.z) - planted.lower) / (planted.upper - planted.lower)
    assert 0 < share.min() < 0.1 and 0.9 < share.max() < 1


def test_a_realization_depends_only_on_its_seed_and_place():
    alone = experiment.draw(5, 2, seed=7, realization=2)
    for count in (3, 6):
        for field, stacked in zip(alone, experiment.draw(5, 2, seed=7, realization=range(count)), strict=True):
            np.testing.assert_array_equal(field, stacked[2])
    assert len({experiment.draw(5, 2, seed=s, realization=k).z[0] for s in range(3) for k in range(3)}) == 9


@pytest.mark.parametrize("family", ["normal", "planted"])
@pytest.mark.long
def test_rows_agree_with_cvxpy(rows, family):
    instances = [experiment.draw(N, R, family=family, realization=k) for k in range(COUNT)]
    optima, multipliers = zip(*map(reference, instances), strict=True)
    adaptive, published = rows[family]
    assert [adaptive.method, published.method] == METHODS
    assert adaptive.status == ["SOLVED"] * COUNT
    np.testing.assert_allclose(adaptive.objective, optima, rtol=1e-5)
    assert max(adaptive.residual) <= 1e-6 and max(adaptive.violation) < 1e-4
    assert all(float(np.float32(value)) != value for value in adaptive.objective)
    assert [status == "SOLVED" for status in published.status] == [value <= 1e-6 for value in published.residual]
    if family == "normal":
        assert "SMALL_STEP" in published.status
        np.testing.assert_allclose(published.objective, optima, rtol=1e-3)
    else:
        assert max(multipliers) > 1e-2
        assert "ITERATION_LIMIT" in published.status and max(published.iterations) == LIMIT


def test_the_command_prints_and_saves_the_runners_rows(rows, tmp_path, capsys):
    path = tmp_path / "rows.json"
    flags = [*SIZE, "--methods", ",".join(METHODS), "--family", "planted", "--max-iterations", str(LIMIT)]
    assert main(["experiment", *flags, "--json", str(path)]) == 0
    out, err = capsys.readouterr()
    record = json.loads(path.read_text())
    assert record["complete"] and list(tmp_path.iterdir()) == [path]
    for saved, row in zip(record["rows"], rows["planted"], strict=True):
        times = {name: saved[name] for name in ("compile_seconds", "solve_seconds")}
        assert saved == dataclasses.asdict(row) | times | {"paper": {}}
        (line,) = (line for line in out.splitlines() if line.startswith(row.method))
        assert all(f"{row.status.count(status)} {status}" in line for status in row.status)
        assert f"compiling {row.method}" in err
    assert "paper:" not in out and "compiling" not in out


def test_full_covers_table_1_and_shows_its_figures(rows, monkeypatch, tmp_path, capsys):
    def measure(n, r, realizations, methods, *rest, **options):
        return ((dataclasses.replace(rows["normal"][0], n=n, r=r, method=name), None) for name in methods)

    monkeypatch.setattr(_command, "measure", measure)
    main(["experiment", "--full", "--methods", "tseng", "--json", str(tmp_path / "rows.json")])
    saved = json.loads((tmp_path / "rows.json").read_text())["rows"]
    assert [(row["n"], row["r"]) for row in saved] == [(n, n * k // 6) for n in (600, 900, 1200) for k in (2, 3, 4)]
    assert saved[0]["paper"]["Algorithm 1"] == {"seconds": 6.82, "iterations": 7845}
    assert ["paper:", "FBHF", "174.08", "25633"] in [line.split() for line in capsys.readouterr().out.splitlines()]


@pytest.mark.long
def test_vmap_gives_the_same_rows_and_the_picture_ends_at_them(rows, monkeypatch, tmp_path):
    figures, draw = [], _picture.draw
    monkeypatch.setattr(_picture, "draw", lambda *inputs: figures.append(draw(*inputs)) or figures[-1])
    monkeypatch.setattr(_runner, "batch", None)
    monkeypatch.chdir(tmp_path)
    assert main(["experiment", *SIZE, "--vmap", "--json", "rows.json", "--plot", "picture.PNG"]) == 0
    (saved,), batched = json.loads(Path("rows.json").read_text())["rows"], rows["normal"][0]
    assert saved["vmap"] and not batched.vmap and saved["status"] == batched.status
    np.testing.assert_allclose(saved["objective"], batched.objective, rtol=1e-5)
    assert Path("picture.PNG").read_bytes().startswith(b"\x89PNG")
    (panel,) = figures[-1].axes
    (ends,) = (line for line in panel.lines if line.get_marker() == "o")
    np.testing.assert_array_equal(ends.get_data(), [saved["iterations"], saved["residual"]])


@pytest.mark.long
def test_a_picture_that_cannot_be_written_costs_no_row(rows, monkeypatch, tmp_path, capsys):
    folder = tmp_path / "pictures"
    folder.mkdir()
    records = _picture.RECORDS
    ((row, solutions),) = _runner.measure(N, R, COUNT, ["adaptive"], "normal", 0, None, vmap=True, history=records)

    def measure(*inputs, **options):
        folder.rmdir()
        return iter([(row, solutions)] * 2)

    monkeypatch.setattr(_command, "measure", measure)
    files = ["--json", str(tmp_path / "rows.json"), "--plot", str(folder / "picture.svg")]
    assert main(["experiment", "--methods", "adaptive,fbhf", *files]) == 1
    assert "Cannot write" in capsys.readouterr().err
    assert json.loads((tmp_path / "rows.json").read_text())["complete"]


def test_values_that_are_not_finite_are_saved_as_null(rows, tmp_path):
    row = dataclasses.replace(rows["normal"][0], objective=[np.nan, np.inf, 1.0])
    _record.save(tmp_path / "rows.json", [row], complete=True)
    assert json.loads((tmp_path / "rows.json").read_text())["rows"][0]["objective"] == [None, None, 1.0]


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.long
def test_ctrl_c_keeps_finished_rows(tmp_path):
    path = tmp_path / "rows.json"
    flags = [*SIZE, "--methods", "fbhf-published", "adaptive", "--max-iterations", "3", "--json", str(path)]
    flags += ["--plot", str(tmp_path / "picture.svg")]
    # This is `python -m fbhf_jax`, except that a background job would inherit an ignored SIGINT.
    script = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    script += "runpy.run_module('fbhf_jax', run_name='__main__')"
    with subprocess.Popen(
        [sys.executable, "-c", script, "experiment", *flags],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        watchdog = threading.Timer(180, process.kill)
        watchdog.start()
        for line in process.stderr:
            if "compiling adaptive" in line:
                break
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
        watchdog.cancel()
    assert process.returncode == 130
    assert "1 of 2 rows" in err and "Traceback" not in err
    assert f"{COUNT} ITERATION_LIMIT" in out
    record = json.loads(path.read_text())
    assert not record["complete"] and [row["iterations"] for row in record["rows"]] == [[3] * COUNT]
    picture = (tmp_path / "picture.svg").read_text(encoding="utf-8")
    assert "fbhf-published" in picture and "adaptive" not in picture and picture.endswith("</svg>\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--n", "0"], "at least 1"),
        (["--r", "2.5"], "whole number"),
        (["--seed", "-1"], "at least 0"),
        (["--realizations", "none"], "whole number"),
        (["--methods", "adaptive,newton"], "unknown method 'newton'"),
        (["--family", "uniform"], "invalid choice"),
        (["--full", "--n", "600"], "cannot be combined"),
        (["--json", "missing/rows.json"], "cannot write"),
        (["--json", "."], "not a regular file"),
        (["--plot", "missing/picture.png"], "cannot write"),
        (["--plot", "picture.docx"], "must end in one of"),
        (["--plot", "picture"], "must end in one of"),
        (["--plot", "both.png", "--json", "./both.png"], "the same file"),
    ],
)
def test_bad_flags_are_refused_before_any_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stop:
        main(["experiment", *flags])
    out, err = capsys.readouterr()
    assert stop.value.code == 2 and message in err and not out
    assert not list(tmp_path.iterdir())


def test_a_plot_without_matplotlib_is_refused_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(SystemExit) as stop:
        main(["experiment", "--plot", str(tmp_path / "picture.png")])
    out, err = capsys.readouterr()
    assert stop.value.code == 2 and 'pip install ".[plot]"' in err and not out


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: experiment.draw(0, 1), ValueError, "`n`"),
        (lambda: experiment.draw(3, 1.5), TypeError, "`r`"),
        (lambda: experiment.draw(3, 1, family="uniform"), ValueError, "`family`"),
        (lambda: experiment.draw(3, 1, realization=[]), ValueError, "empty"),
        (lambda: experiment.solve(experiment.draw(3, 1, realization=[0, 1])), ValueError, "vmap"),
        (lambda: experiment.run(3, methods="newton"), ValueError, "'newton'"),
        (lambda: experiment.run(3, realizations=0), ValueError, "`realizations`"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_importing_changes_no_setting():
    script = "import jax; was = dict(jax.config.values); import fbhf_jax.__main__; "
    script += "assert all(jax.config.values[name] == value for name, value in was.items())"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=120)
