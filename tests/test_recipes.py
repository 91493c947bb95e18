"""The recipes of the manual, run once as a reader would run them, against independent answers."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import Lasso
from test_examples import RECIPES, blocks, python

pytestmark = [pytest.mark.long, pytest.mark.sample]

# The page's arrays come back as NumPy's, and each solution as its `x`. Every compilation is counted for its block.
SCRIPT = """
import collections, pickle, sys
from pathlib import Path
import jax, numpy as np
from fbhf_jax import Solution
from test_examples import RECIPES, blocks

events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.rpartition("/")[2]]))
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.update([event.rpartition("/")[2]]))
names, results, counts = {}, {}, []
for index in map(int, sys.argv[1:]):
    events.clear()
    exec(compile(blocks(RECIPES)[index], RECIPES, "exec"), names)
    counts.append(events.copy())
for name, value in names.items():
    if isinstance(value, Solution):
        assert np.all(value.success), name
        results[name] = jax.device_get(value.x)
    elif isinstance(value, jax.Array | np.ndarray | list | float):
        results[name] = np.asarray(value)
Path("results.pickle").write_bytes(pickle.dumps({**results, "counts": counts}))
"""


def run(indices, folder):
    """Runs those blocks of the page in a fresh interpreter."""
    script = f"import sys\nsys.path.insert(0, {str(Path(__file__).parent)!r})\n{SCRIPT}"
    python("-c", script, *map(str, indices), cwd=folder)
    return SimpleNamespace(**pickle.loads((folder / "results.pickle").read_bytes()))


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return run(range(len(blocks(RECIPES))), tmp_path_factory.mktemp("recipes"))


def test_the_closed_loop_is_that_of_clarabel(page):
    now, states, forces = cp.Parameter(2), cp.Variable((21, 2)), cp.Variable((20, 1))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(states[1:]) + 0.1 * cp.sum_squares(forces)),
        [states[0] == now, states[1:] == states[:-1] @ page.A.T + forces @ page.B.T, cp.abs(forces) <= 1],
    )
    now.value = page.start
    for state in page.states:
        problem.solve(cp.CLARABEL)
        now.value = page.A @ now.value + page.B @ forces.value[0]
        np.testing.assert_allclose(state, now.value, atol=1e-3)


def test_the_filter_brakes_exactly_where_clarabel_finds_no_action(page):
    assert set(page.statuses) == {0, 6}
    action = cp.Variable(2)
    for wish, G, limit, found, status in zip(
        page.wishes, page.Gs, page.limits, page.actions, page.statuses, strict=True
    ):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(action - wish)), [cp.abs(action) <= 1, G @ action <= limit])
        problem.solve(cp.CLARABEL)
        assert problem.status == {0: cp.OPTIMAL, 6: cp.INFEASIBLE}[status]
        np.testing.assert_allclose(found, page.brake if status else action.value, atol=1e-3)


def test_the_cross_validation_is_that_of_scikit_learn(page):
    def error(weight, train):
        model = Lasso(weight, fit_intercept=False, tol=1e-10).fit(page.X[train], page.y[train])
        return np.mean((model.predict(page.X[~train]) - page.y[~train]) ** 2)

    expected = np.array([[error(weight, train) for train in page.masks] for weight in page.weights])
    np.testing.assert_allclose(page.errors, expected, rtol=1e-3)
    assert page.best_weight == page.weights[expected.mean(axis=1).argmin()]
    # One solve and the operations around it take some small programs, but far fewer than one for each solve.
    assert 0 < page.counts[3]["backend_compile_duration"] < expected.size / 2


def test_the_picture_is_within_a_grey_level_of_clarabels(page):
    image, difference = cp.Variable((64, 64)), np.diff(np.eye(64), axis=0, append=np.eye(64)[-1:])
    slopes = cp.vstack([cp.vec(difference @ image, order="C"), cp.vec(image @ difference.T, order="C")])
    cost = cp.sum_squares(image - page.noisy) / 2 + 0.1 * cp.sum(cp.norm(slopes, axis=0))
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    np.testing.assert_allclose(page.picture, image.value, atol=1 / 255)
    np.testing.assert_allclose(page.tight, image.value, atol=2e-4)


def test_the_learnt_choices_are_nearly_the_best_by_linprog(page):
    def loss(predictions):
        choices = [linprog(costs, page.sizes, [3], bounds=(0, 1)).x for costs in predictions]
        return np.mean(np.sum(page.true_costs * choices, axis=1))

    best, learnt = loss(page.true_costs), loss(page.features @ page.W)
    assert learnt - best < 0.1 * (page.losses[0] - best)
    assert page.losses[-1] == pytest.approx(learnt, abs=0.1)


def test_the_projections_have_their_closed_form(page):
    np.testing.assert_allclose([page.first, page.third], [[0.7, 0.3, 0]] * 2, atol=1e-4)
    np.testing.assert_allclose(page.second, [0.1, 0.1, 0.8], atol=1e-4)


def test_a_second_process_compiles_nothing(tmp_path):
    cold, warm = run([0, -1], tmp_path), run([0, -1], tmp_path)
    assert cold.counts[-1]["cache_misses"] > 0 == warm.counts[-1]["cache_misses"]
    assert warm.counts[-1]["cache_hits"] == warm.counts[-1]["backend_compile_duration"] > 0
    np.testing.assert_array_equal([cold.first, cold.third], [warm.first, warm.third])
    assert {path.name for path in tmp_path.iterdir()} == {"jax-cache", "project.bin", "results.pickle"}
