"""The structured Newton matrix and its factorisation, against a dense Jacobian and NumPy's solver."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.scipy import special
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import linear, prox
from fbhf_jax._api import solvers
from fbhf_jax._linalg import elimination, ldl, ordering, trial
from fbhf_jax._linalg.budget import Budget, TooLarge
from fbhf_jax._linalg.entries import Entries, Matrix
from fbhf_jax._linalg.graph import Graph, on_host
from fbhf_jax._linalg.jacobians import Context
from fbhf_jax._linalg.lifting import lift
from fbhf_jax._newton import phase
from fbhf_jax._newton.proposer import Deferred
from fbhf_jax._newton.smoothing import SmoothingNewton
from fbhf_jax._newton.system import model_of, operator
from fbhf_jax._staging import stage

rng = np.random.default_rng(0)
N = 240
TALL, WIDE, OTHER, SQUARE = (rng.standard_normal(shape) / 9 for shape in [(N, 20), (12, N), (N, 30), (N, N)])
SPARSE, LABELS = sp.random_array((150, N), density=0.02, rng=rng), rng.integers(40, size=N)
COUNTS, STACK = rng.poisson(1.0, N) * 1.0, rng.standard_normal((3, 40, 40)) / 9


def stated(solver, *args, **terms):
    """The inclusion that `minimize` would solve."""
    with mock.patch.object(solvers, "launch", side_effect=InterruptedError) as launch, pytest.raises(InterruptedError):
        solver(*args, **terms)
    return launch.call_args.args[0]


def system_of(problem, order=None):
    """The sparse system, also where a condensed one would be chosen."""
    phase._plans.clear()
    with mock.patch.object(phase.Condensed, "suits", return_value=False):
        return phase.proposer_for(problem, order).system


def squares(x):
    return jnp.sum(x**2)


def moved(x):
    image = jnp.pad(x.reshape(12, 20)[::-1, 1::2].T, ((1, 0), (0, 2)), "reflect").at[2, 3].set(x[7])
    return jnp.where(np.arange(14) % 3 > 0, jnp.roll(image, 1, 0), -image / 3), jnp.cumsum(x.reshape(-1, 4), 1)


def indexed(x):
    return jax.ops.segment_sum(x, LABELS, 40)[LABELS[:99]] - x[3:102], jnp.convolve(x, np.array([1.0, 2, 3]))


def drawn(x):
    return x[jax.random.bits(jax.random.key(1), (9,), np.uint32) % N], jnp.diag(x.reshape(12, 20))


minimize = functools.partial(stated, fbhf.minimize)
x0 = np.zeros(N)
# Each case has a bound on the order of its dense matrix, which it meets only if its structure is found.
CASES = {
    "moves": (lambda: minimize(x0, g=[prox.L1(), prox.Box(0, 1)], M=[moved, indexed]), 150),
    "sparse": (lambda: minimize(x0, h=lambda x: jnp.logaddexp(0, linear.Operator(SPARSE)(x)).sum()), 160),
    "two tall matrices and a slack": (
        lambda: minimize(
            (x0[:20], x0[:30], x0),
            h=lambda x: jnp.sum(jnp.cosh(TALL @ x[0] + OTHER @ x[1] + x[2])),
            g=prox.LInf(),
            M=lambda x: TALL @ x[0] - x[2],
        ),
        60,
    ),
    "wide, with sums": (
        lambda: minimize(
            x0,
            f=prox.L1(),
            h=lambda x: jax.nn.logsumexp(WIDE @ x) + squares(x - x.mean()) + jax.nn.logsumexp(x),
            g=prox.Equal(0.0),
            M=WIDE,
            e=lambda x: squares(WIDE @ x) + squares(x) - 1,
        ),
        90,
    ),
    "softmax": (lambda: minimize(x0, h=lambda x: squares(jax.nn.softmax(x, where=COUNTS < 3))), 60),
    "low rank": (lambda: minimize(x0, g=prox.Huber(), M=lambda x: TALL[:, :12] @ (WIDE @ x) + x), 70),
    "zero counts": (lambda: minimize(x0[:20], g=prox.L1(), M=TALL, h=lambda x: -COUNTS @ jnp.log(TALL**2 @ x)), 50),
    "matrix variable": (lambda: minimize(np.zeros((20, 5)), h=lambda W: jax.nn.logsumexp(TALL @ W, 1).sum()), 100),
    "stack": (lambda: minimize(x0, e=lambda x: x[:40] @ (STACK @ STACK.mT) @ x[:40] - x[50:53]), 60),
    "unknown operation": (lambda: minimize(x0, g=prox.L1(), M=lambda x: jnp.fft.rfft(x).real[:9]), 50),
    "game": (
        lambda: stated(
            fbhf.solve_vi, lambda x: 2 * x + jnp.roll(x, 1) + jnp.exp(x.mean()), x0, g=prox.Box(upper=1), M=WIDE
        ),
        60,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_factorisation_inverts_the_jacobian(case):
    make, order = CASES[case]
    problem = make()
    system = system_of(problem)
    assert system.outline.tail.size <= order

    @jax.jit
    def both(problem, system):
        ones = jnp.ones(problem.layout.size)
        model = model_of(problem, ones, ones, ones)
        z, diagonal, b = np.random.default_rng(1).uniform(0.5, 1.5, (3, model.size))
        factors = system.factorise(model, system.values(problem, z)(z), diagonal, [])
        jacobian = jax.jacfwd(lambda z: operator(problem, model, z))(z)
        return system.solve(model, factors, b), jacobian + np.diag(diagonal), b

    found, matrix, b = both(problem, system)
    assert_allclose(found, np.linalg.solve(matrix, b), rtol=1e-8, atol=1e-9)


# Each function with the number of its long sums. Releases of JAX differ in the operations and rules behind them.
LIBRARY = {
    "logsumexp": (lambda x: special.logsumexp(x, b=COUNTS) + jax.jit(jax.nn.logsumexp)(x), 2),
    "softmax": (lambda x: jax.nn.softmax(x) + jax.checkpoint(jax.nn.softmax)(x) + jax.nn.log_softmax(x), 3),
    "statistics": (lambda x: x.var() + jnp.linalg.norm(x), 3),
    "logarithms": (lambda x: jnp.log2(x) + jnp.log10(x) + jnp.logaddexp(x, 0) + special.xlogy(x, x), 0),
    "special": (lambda x: special.rel_entr(x, 2.0) + special.log_ndtr(x) + special.gammaln(x) + jnp.hypot(x, 1), 0),
    "activations": (lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jnp.tanh(x) + jnp.arcsin(x) + jnp.clip(x, 0, 1), 0),
    "indices": (lambda x: jnp.take(x, jnp.asarray(LABELS)) + jnp.einsum("i,i->i", COUNTS, jnp.flip(x)), 0),
}


@pytest.mark.parametrize("case", LIBRARY)
def test_the_functions_of_jax_have_the_same_structure_in_every_release(case):
    function, sums = LIBRARY[case]
    staged = stage(lambda x: squares(function(x))[None], x0, name="h")

    def check(x):
        lifted = lift(staged, x, jnp.ones(1), Context(Budget(1e7, 1e7, N), np.asarray))
        assert len(lifted.cuts) == sums and lifted.hessian.rows.size <= 8 * N

    jax.eval_shape(check, x0)


def graph_of(matrix):
    return sp.csr_array(matrix + matrix.T + sp.eye_array(matrix.shape[0]), dtype=bool)


def scattered(size, links):
    ends = np.random.default_rng(0).integers(size, size=(2, links * size))
    return graph_of(sp.coo_array((np.ones(links * size), tuple(ends)), (size, size)))


def band(size, width):
    return graph_of(sp.diags_array([1.0] * width, offsets=range(width), shape=(size, size)))


def test_a_graph_without_small_separators_never_reaches_the_call_that_no_budget_can_stop():
    graph, none = scattered(12_000, 4), np.zeros(12_000, bool)
    with mock.patch.object(trial, "_QUICK", 500), mock.patch("scipy.sparse.linalg.spilu", side_effect=AssertionError):
        with pytest.raises(TooLarge):
            ordering.analyse(graph, none, none, Budget(2**28, 2**28, 500))
        mesh, blocks = sp.kron(band(70, 3), band(70, 3)), sp.block_diag([scattered(200, 9)] * 20)
        for graph in (mesh, blocks, band(4000, 60), band(4000, 1)):
            trial.try_out(graph_of(graph), 500)


def test_a_factor_that_no_plan_could_pay_for_is_not_written_out():
    budget = Budget(1e6, 1e6, 50)
    with pytest.raises(TooLarge):
        ordering._fill(sp.triu(band(3000, 600), 1, "csr"), 3000, budget)
    assert budget.work > 0.99e6


@pytest.mark.parametrize(("side", "order"), [(3, 99), (30, 48), (70, 60)])
def test_sparse_factorisation_of_a_grid_with_diagonals_of_all_sizes(side, order):
    chain = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    D = sp.vstack([sp.kron(chain, sp.eye_array(side)), sp.kron(sp.eye_array(side), chain)]).tocoo()
    size, signs = sum(D.shape), np.repeat([1, -1], D.shape[::-1])
    entries = Entries.of(D.row.astype(int) + side**2, D.col.astype(int), jnp.asarray(D.data))
    outline, plan = elimination.plan(Matrix(size, entries, [], [], np.zeros(0, int)), True, Budget(1e8, 1e8, order))
    assert outline.tail.size <= order and (plan.panels is not None or side < 70)

    @jax.jit
    def solve(plan, diagonal, b):
        factors = ldl.factorise(outline, plan, ldl.arrange(outline, entries.values, [], []), diagonal)
        return ldl.solve(outline, plan, factors, b)

    for seed in range(5):
        random = np.random.default_rng(seed)
        diagonal, b = signs * 10 ** random.uniform(-seed, seed, size), random.standard_normal(size)
        matrix, x = sp.block_array([[None, D.T], [D, None]]) + sp.diags_array(diagonal), solve(plan, diagonal, b)
        assert np.abs(matrix @ x - b).max() <= 1e-14 * 100**seed * np.abs(x).max()
    with pytest.raises(TooLarge):
        elimination.plan(Matrix(size, entries, [], [], np.arange(order + 1) % size), True, Budget(1e8, 1e8, 3))


def test_a_costly_plan_is_left_unfinished_until_it_is_wanted():
    problem = minimize(np.zeros((40, 40)), g=prox.GroupL2(), M=linear.Gradient(), h=squares)
    early = phase.proposer_for(problem, None, most=10)
    assert isinstance(early, Deferred) and phase.proposer_for(problem, None, most=20) is early
    whole = phase.proposer_for(problem, None)
    assert 20 < early.cost <= whole.cost and whole.system.size >= 4800
    assert phase.proposer_for(problem, None, most=10) is whole


def test_a_plan_is_kept_for_new_values_and_not_for_a_new_pattern():
    def problem(values, order, labels):
        return minimize(x0, g=prox.L1(), M=lambda x: x[order][1:] - x[:-1], h=lambda x: squares(values * x - labels))

    first, second = rng.permutation(N), rng.permutation(N)
    plan = phase.proposer_for(problem(COUNTS, first, LABELS), None)
    assert phase.proposer_for(problem(COUNTS + 1, first.copy(), LABELS + 1), None) is plan
    first[:] = second
    assert phase.proposer_for(problem(COUNTS, first, LABELS), None) is not plan


def test_indices_are_known_under_jit_unless_they_are_arguments():
    orders = []

    def look(M):
        orders.append(system_of(minimize(x0, g=prox.L1(), M=M)).outline.border)

    jax.eval_shape(jax.jit(lambda: look(SPARSE)))
    jax.eval_shape(look, linear.Operator(SPARSE))
    assert orders == [0, 150]


def test_indices_may_be_random_or_diagonal_but_never_come_from_the_host():
    def called_back(x):
        return x[jax.pure_callback(np.negative, jax.ShapeDtypeStruct((9,), int), np.arange(9))]

    borders = [system_of(minimize(x0, g=prox.L1(), M=M)).outline.border for M in (drawn, called_back)]
    assert borders == [0, 9]


def test_an_index_at_the_end_of_a_long_chain_of_shared_values_is_worked_out_once():
    def chain():
        return functools.reduce(lambda index, _: jax.lax.max(index, index), range(1100), jnp.arange(3))

    assert on_host(Graph.of(chain).outputs[0], np.asarray, {}).tolist() == [0, 1, 2]


def test_what_cannot_be_planned_falls_back():
    assert isinstance(phase.proposer_for(minimize(np.eye(5), f=prox.Nuclear()), None), SmoothingNewton)
    assert phase.proposer_for(minimize(np.eye(40), f=prox.Nuclear()), None) is None
    dense = minimize(x0, h=lambda x: x @ SQUARE @ SQUARE.T @ x)
    assert phase.proposer_for(dense, N - 1) is None and system_of(dense, N).outline.tail.size == N
