"""What outlives a process: pickled solutions and exported solves."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import MATRIX_FREE, C, contract, project_on_disc
from numpy.testing import assert_allclose, assert_array_equal

from fbhf_jax import prox

# The file holds the results of these two calls, as the release of commit 27ecce3 pickled them.
PICKLE = Path(__file__).parent / "data" / "solutions-27ecce3.pickle"
SOLVES = {
    "constrained": functools.partial(
        project_on_disc, C, g=prox.Box(-1, 0.5), M=np.array([[1.0, 0]]), history=4, method=MATRIX_FREE
    ),
    "inclusion": functools.partial(contract, C),
}


@pytest.mark.parametrize("name", SOLVES)
def test_an_old_pickle_loads_prints_and_warm_starts(name):
    old = pickle.loads(PICKLE.read_bytes())[name]
    assert repr(old).startswith("SOLVED") and old.factorizations == 0 and old.dual_residual == old.residual
    new = SOLVES[name](warm_start=old)
    assert new.success and new.iterations <= 10 < old.iterations
    assert_allclose(new.x, old.x, atol=1e-5)
    elsewhere = old.replace(x=-old.x)
    assert SOLVES[name](warm_start=elsewhere).iterations > 10
    assert SOLVES[name](warm_start=elsewhere.replace(x=old.x)).iterations <= 10
    # Old and new can share a batch, or the carry of a loop.
    assert np.all(jax.tree.map(lambda *leaves: np.stack(leaves), old, new).success)
    jax.tree.map(assert_array_equal, pickle.loads(pickle.dumps(new)), new)


@pytest.mark.parametrize("name", SOLVES)
def test_a_pickle_with_the_parts_of_the_residual_loads_whole_and_warm_starts(name):
    """The second format has those parts, and names other private modules than the first."""
    stored = pickle.loads(PICKLE.with_name("solutions-version-2.pickle").read_bytes())[name]
    assert repr(stored).startswith("SOLVED") and 0 <= stored.dual_residual <= stored.residual
    new = SOLVES[name](warm_start=stored)
    assert new.success and new.iterations <= 10 < stored.iterations
    assert jax.tree.structure(new) == jax.tree.structure(stored)


def test_an_export_that_takes_and_returns_a_solution_is_serialised():
    earlier = contract(C)
    solve = jax.jit(lambda c, earlier: contract(c, warm_start=earlier, history=3))
    exported = jax.export.export(solve)(C, earlier)
    solution = jax.export.deserialize(exported.serialize()).call(2 * C, earlier)
    assert solution.message.startswith("SOLVED") and solution.history.iteration[0] == 1
    assert_allclose(solution.x, 2 * C, rtol=1e-5)
