"""A sample of the benchmark's random programs, with planted answers and scales from 1e-4 to 1e4."""

import pytest

from benchmarks.random_programs import Shape, is_false, is_right, trial
from fbhf_jax import Status


@pytest.mark.parametrize(
    "shape", [Shape("box", 12), pytest.param(Shape("simplex", 4), marks=pytest.mark.long)], ids=str
)
def test_statuses_are_true(shape):
    feasible = [trial(seed, shape, True) for seed in range(1000, 1050)]
    infeasible = [trial(seed, shape, False) for seed in range(1000, 1020)]
    assert not any(map(is_false, feasible + infeasible))
    assert sum(t.status == Status.SOLVED for t in feasible) >= 49
    assert sum(t.status == Status.INFEASIBLE for t in infeasible) >= 18


@pytest.mark.parametrize("shape", [Shape("psd", 9, smooth="rule"), Shape("orthant", 4, smooth="log")], ids=str)
@pytest.mark.long
def test_statuses_are_true_with_matrices_rules_and_zero_weights(shape):
    trials = [trial(seed, shape, seed % 4 != 3) for seed in range(1000, 1016)]
    assert not any(map(is_false, trials))
    assert sum(map(is_right, trials)) >= 14


@pytest.mark.parametrize("seed", [33, 70, 100157])
@pytest.mark.long
def test_a_start_at_a_pole_is_left_by_a_distance_that_suits_the_units(seed):
    """A step of order 1 in the solver's variable makes the exponential constraints overflow, or nearly."""
    assert is_right(trial(seed, Shape("orthant", 4, smooth="log"), True))


@pytest.mark.long
def test_programs_without_an_interior_point_get_no_false_claim():
    """The multipliers run off, and the objective is measured in small units."""
    trials = [trial(seed, Shape("none", 6, "psd", kind="pinched"), True) for seed in (29, 52, 56, 66)]
    assert not any(map(is_false, trials)) and any(map(is_right, trials))


@pytest.mark.parametrize("seed", [2600348, 2600510])
@pytest.mark.long
def test_a_drift_along_a_flat_direction_does_not_hide_what_a_violation_buys(seed):
    found = trial(seed, Shape("none", 4, kind="pinched"), True)
    assert found.status != Status.SOLVED or found.error < 10
