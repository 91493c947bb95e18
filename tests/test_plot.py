"""The plots, read back from their lines. One batch is compiled, and single solutions are its members."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import project_on_disc
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import fbhf_jax as fbhf
from fbhf_jax import plot

FAR, INSIDE, CUT_SHORT = range(3)


@pytest.fixture(scope="module")
def solutions():
    def solve(c, limit):
        return project_on_disc(c, method=fbhf.Tseng(), max_iterations=limit, history=50)

    return jax.jit(jax.vmap(solve))(np.array([[30.0, 40], [0.1, 0.2], [3, 4]]), np.array([10_000, 10_000, 2]))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def member(solutions, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], solutions)


def points(line):
    xy = line.get_xydata()
    return xy[~np.isnan(xy).any(axis=1)].T


@pytest.mark.parametrize("quantity", ["residual", "objective", "violation", "step"])
def test_a_line_holds_the_used_records(solutions, ax, quantity):
    one = member(solutions, FAR)
    assert plot.convergence(one, quantity=quantity, ax=ax, color="red") is ax
    assert 1 < one.history.count < 50
    assert_array_equal(
        points(ax.lines[0]), np.array([one.history.iteration, getattr(one.history, quantity)])[:, : one.history.count]
    )
    assert ax.get_yscale() == ("linear" if quantity == "objective" else "log")
    assert quantity in ax.get_ylabel() and {line.get_color() for line in ax.lines} == {"red"}


def test_members_of_a_batch_are_not_joined_and_end_in_their_status(solutions, ax):
    curve, dots, crosses = plot.convergence(solutions, ax=ax).lines
    assert not np.any(np.diff(curve.get_xdata()) < 0)
    assert points(curve).shape[1] == solutions.history.count.sum()
    ends = np.array([solutions.iterations, solutions.residual])
    assert (dots.get_marker(), crosses.get_marker()) == ("o", "x")
    assert_array_equal(points(dots), ends[:, [FAR, INSIDE]])
    assert_array_equal(points(crosses), ends[:, [CUT_SHORT]])


def test_a_violation_of_zero_gets_a_linear_axis(solutions, ax):
    plot.convergence(member(solutions, INSIDE), quantity="violation", ax=ax).figure.draw_without_rendering()
    assert ax.get_yscale() == "linear" and not points(ax.lines[0])[1].any()


def test_each_label_has_one_colour_and_one_entry(solutions, ax):
    plot.compare({"all": solutions, 2: member(solutions, CUT_SHORT)}, ax=ax).figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["all", "2"]
    colours = [line.get_color() for line in ax.lines]
    assert colours == [colours[0]] * 3 + [colours[-1]] * 2 and colours[0] != colours[-1]
    assert ax.get_xscale() == "log"


def test_without_axes_a_figure_is_made(solutions):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plot.compare({"a": solutions, "b": solutions})
    assert ax is pyplot.gca() and ax.get_xscale() == "linear"
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: plot.convergence(s._replace(history=None)), ValueError, "`history="),
        (lambda s: plot.compare({"a": s, "b": s._replace(history=None)}), ValueError, r"solutions\['b'\]"),
        (lambda s: plot.convergence(s, quantity="gap"), ValueError, "`quantity`"),
        (
            lambda s: plot.convergence(s._replace(history=s.history._replace(objective=None)), quantity="objective"),
            ValueError,
            "no objective",
        ),
        (lambda s: plot.convergence(s.history), TypeError, "`Solution`"),
        (lambda s: plot.compare([s, s]), TypeError, "dict"),
        (lambda s: plot.compare({}), ValueError, "empty"),
        (lambda s: jax.jit(plot.convergence)(s), TypeError, "no values"),
    ],
)
def test_bad_arguments_are_named(solutions, call, error, message):
    with pytest.raises(error, match=message):
        call(solutions)


def test_without_matplotlib_the_error_names_the_extra(solutions, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install ".\[plot\]"'):
        plot.convergence(solutions)


def test_importing_leaves_matplotlib_alone():
    script = "import sys, fbhf_jax.plot, fbhf_jax.__main__; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1], check=True, timeout=120)
