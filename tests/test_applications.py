"""Models as users write them, with default options, against Clarabel or SLSQP.

Each test compiles one solve, with the data as arguments, and runs it on several sets of them.
"""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose

import fbhf_jax as fbhf
from fbhf_jax import linear, prox

SEEDS = range(3)
TOLERANCE = 1e-4


def clarabel(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_close(actual, expected):
    """Agreement relative to the largest expected entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=TOLERANCE * np.max(np.abs(expected)))


def assert_optimal(solution, optimum):
    assert solution.success, solution
    assert_close(solution.objective, optimum)


def assert_binds(constraint):
    assert np.max(constraint.dual_value) > 1e-3


def classification_data(seed, samples=60, features=12):
    rng = np.random.default_rng(seed)
    centre = rng.normal(size=features) * (np.arange(features) < 4) / 2
    return rng.normal(centre, size=(samples, features)), rng.normal(-centre, size=(samples, features))


def classify(positives, negatives):
    def loss(model, samples, label):
        return jnp.mean(jax.nn.softplus(-label * (samples @ model["weights"] + model["bias"])))

    return fbhf.minimize(
        {"weights": jnp.zeros(positives.shape[1]), "bias": 0.0},
        f=prox.Separable({"weights": prox.L1(0.05), "bias": prox.Zero()}),
        h=lambda model: loss(model, positives, 1),
        e=lambda model: loss(model, negatives, -1) - 0.2,
    )


@pytest.mark.long
def test_sparse_logistic_classifier_with_a_bound_on_the_other_class():
    solve = jax.jit(classify)
    for seed in SEEDS:
        positives, negatives = classification_data(seed)
        weights, bias = cp.Variable(positives.shape[1]), cp.Variable()
        bound = cp.mean(cp.logistic(negatives @ weights + bias)) <= 0.2
        optimum = clarabel(cp.mean(cp.logistic(-positives @ weights - bias)) + 0.05 * cp.norm1(weights), [bound])
        assert_binds(bound)

        solution = solve(positives, negatives)
        assert_optimal(solution, optimum)
        assert_close(np.append(solution.x["weights"], solution.x["bias"]), np.append(weights.value, bias.value))
        assert_close(solution.v, bound.dual_value)


def portfolio_data(seed, assets=20):
    rng = np.random.default_rng(seed)
    loadings, volatility = rng.normal(0.05, 0.08, (assets, 3)), rng.uniform(0.1, 0.3, assets)
    covariance = loadings @ loadings.T + np.diag(volatility**2)
    return rng.uniform(0.02, 0.15, assets), covariance, rng.dirichlet(np.ones(assets))


def rebalance(returns, covariance, held):
    return fbhf.minimize(
        held,
        f=prox.Simplex(),
        g=prox.L1(0.01).shift(held),
        h=lambda x: -returns @ x,
        e=lambda x: x @ covariance @ x - 0.1**2,
    )


@pytest.mark.long
def test_portfolio_with_transaction_costs_and_a_risk_cap():
    solve = jax.jit(rebalance)
    for seed in SEEDS:
        returns, covariance, held = portfolio_data(seed)
        x = cp.Variable(len(held), nonneg=True)
        cap = cp.norm(np.linalg.cholesky(covariance).T @ x) <= 0.1
        optimum = clarabel(0.01 * cp.norm1(x - held) - returns @ x, [cap, cp.sum(x) == 1])
        assert_binds(cap)

        solution = solve(returns, covariance, held)
        assert_optimal(solution, optimum)
        assert_close(solution.x, x.value)


KERNEL = np.outer([1, 2, 1], [1, 2, 1]) / 16


def photon_counts(seed, side=10):
    rows, columns = np.indices((side, side)) / side
    image = 20 + 100 * (np.hypot(rows - 0.4, columns - 0.4) < 0.25) + 50 * (columns > 0.65)
    return np.random.default_rng(seed).poisson(scipy.signal.convolve(image, KERNEL, mode="same")).astype(float)


def deblur(counts):
    blur = linear.Convolution(KERNEL)
    divergence = prox.KullbackLeibler(counts)
    return fbhf.minimize(
        counts,
        f=prox.NonNegative(),
        g=prox.GroupL2(),
        M=linear.Gradient(),
        e=lambda image: divergence(blur(image)) - counts.size / 2,
    )


@pytest.mark.long
def test_total_variation_deblurring_under_a_poisson_constraint():
    solve = jax.jit(deblur)
    for seed in SEEDS:
        counts = photon_counts(seed)
        identity = np.eye(len(counts))
        smooth = scipy.signal.convolve(identity, [[0.25, 0.5, 0.25]], mode="same")
        difference = np.diff(identity, axis=0, append=identity[-1:])
        image = cp.Variable(counts.shape, nonneg=True)
        slopes = cp.vstack([cp.vec(difference @ image, order="C"), cp.vec(image @ difference.T, order="C")])
        fit = cp.sum(cp.kl_div(counts, smooth @ image @ smooth)) <= counts.size / 2
        optimum = clarabel(cp.sum(cp.norm(slopes, axis=0)), [fit])
        assert_binds(fit)

        solution = solve(counts)
        assert_optimal(solution, optimum)
        assert_close(solution.x, image.value)


def ratings_data(seed, shape=(9, 7)):
    rng = np.random.default_rng(seed)
    ratings = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, shape[1])) + rng.normal(0, 0.1, shape)
    seen = rng.random(shape) < 0.7
    return ratings * seen, seen, 0.1 * np.sqrt(seen.sum())


def complete(ratings, seen, error):
    return fbhf.minimize(
        jnp.zeros(ratings.shape),
        f=prox.Nuclear(),
        g=prox.L2Ball(error).shift(ratings),
        M=linear.Mask(seen),
    )


@pytest.mark.long
def test_matrix_completion_under_an_error_bound():
    solve = jax.jit(complete)
    for seed in SEEDS:
        ratings, seen, error = ratings_data(seed)
        X = cp.Variable(ratings.shape)
        fit = cp.norm(cp.multiply(seen, X) - ratings, "fro") <= error
        optimum = clarabel(cp.normNuc(X), [fit])
        assert_binds(fit)

        solution = solve(ratings, seen, error)
        assert_optimal(solution, optimum)
        assert_close(solution.x, X.value)


def moment_data(seed, points=40):
    """Powers of the outcomes, the first two moments of a distribution, and a cap below its third moment."""
    rng = np.random.default_rng(seed)
    outcomes = np.linspace(0, 10, points)
    distribution = rng.dirichlet(5 * np.exp(-outcomes / rng.uniform(2, 4)))
    powers = outcomes ** np.arange(1, 4)[:, None]
    moments = powers @ distribution
    return powers, moments[:2], 0.95 * moments[2]


def maximise_entropy(powers, moments, cap):
    points = powers.shape[1]
    return fbhf.minimize(
        jnp.ones(points) / points,
        f=prox.NegativeEntropy(),
        g=[prox.Equal(1.0), prox.Equal(moments), prox.Box(upper=cap)],
        M=[jnp.sum, powers[:2], powers[2:]],
    )


@pytest.mark.long
def test_maximum_entropy_under_moment_constraints():
    solve = jax.jit(maximise_entropy)
    for seed in SEEDS:
        powers, moments, cap = moment_data(seed)
        p = cp.Variable(powers.shape[1])
        skew = powers[2] @ p <= cap
        optimum = clarabel(-cp.sum(cp.entr(p)), [cp.sum(p) == 1, powers[:2] @ p == moments, skew])
        assert_binds(skew)

        solution = solve(powers, moments, cap)
        assert_optimal(solution, optimum)
        assert_close(solution.x, p.value)


def posynomial_data(seed, variables=8, constraints=5, terms=4):
    """Sparse exponents and log-coefficients. Every variable has both signs in the cost, and 0 is strictly feasible."""
    rng = np.random.default_rng(seed)
    A0 = np.vstack([np.eye(variables), -np.eye(variables), rng.normal(size=(terms, variables))])
    A = scipy.sparse.random_array((constraints * terms, variables), density=0.4, rng=rng, data_sampler=rng.normal)
    b = np.log(0.9 * rng.dirichlet(np.ones(terms), constraints))
    return A0, rng.normal(0, 2, len(A0)), A.tocsr(), b


def geometric_program(A0, b0, A, b):
    return fbhf.minimize(
        jnp.zeros(A0.shape[1]),
        h=lambda y: jax.nn.logsumexp(A0 @ y + b0),
        e=lambda y: jax.nn.logsumexp((A @ y).reshape(b.shape) + b, axis=1),
    )


@pytest.mark.long
def test_geometric_program():
    solve = jax.jit(geometric_program)
    for seed in SEEDS:
        A0, b0, A, b = posynomial_data(seed)
        y = cp.Variable(A0.shape[1])
        limits = cp.log_sum_exp(cp.reshape(A @ y, b.shape, order="C") + b, axis=1) <= 0
        optimum = clarabel(cp.log_sum_exp(A0 @ y + b0), [limits])
        assert_binds(limits)

        solution = solve(A0, b0, linear.Operator(A), b)
        assert_optimal(solution, optimum)
        assert_close(solution.x, y.value)


def network_data(seed, side=3, commodities=3):
    """A grid of two-way roads, each commodity crossing it from the top row to the bottom row."""
    rng = np.random.default_rng(seed)
    path, identity = scipy.sparse.csr_array(np.diff(np.eye(side))), scipy.sparse.eye_array(side)
    one_way = scipy.sparse.hstack([scipy.sparse.kron(path, identity), scipy.sparse.kron(identity, path)])
    incidence = scipy.sparse.hstack([one_way, -one_way], format="csr")
    supply, each = np.zeros((side**2, commodities)), np.arange(commodities)
    demand = rng.uniform(2000, 4000, commodities)
    supply[rng.permutation(side)[:commodities], each] = demand
    supply[-1 - rng.permutation(side)[:commodities], each] = -demand
    roads = incidence.shape[1]
    return incidence, supply, rng.uniform(1, 10, roads), rng.uniform(1.1, 1.4, roads) * demand.sum() / side


def route(incidence, supply, time, capacity):
    def cost(flows):
        load = flows.sum(axis=1)
        return jnp.sum(time * (load + 0.15 * capacity * (load / capacity) ** 4))

    return fbhf.minimize(
        jnp.zeros((len(time), supply.shape[1])),
        f=prox.NonNegative(),
        g=[prox.Equal(supply), prox.Box(upper=capacity)],
        M=[incidence, lambda flows: flows.sum(axis=1)],
        h=cost,
    )


@pytest.mark.long
def test_multi_commodity_flow_with_quartic_congestion():
    incidence = network_data(0)[0]
    solve = jax.jit(lambda *data: route(incidence, *data))
    for seed in SEEDS:
        _, supply, time, capacity = network_data(seed)
        # The reference counts in thousands, which Clarabel needs to reach its tolerance.
        flows = cp.Variable((len(time), supply.shape[1]), nonneg=True)
        load, limit = cp.sum(flows, axis=1), capacity / 1000
        full = load <= limit
        cost = time @ load + (0.15 * time * limit) @ (load / limit) ** 4
        optimum = 1000 * clarabel(cost, [incidence @ flows == supply / 1000, full])
        assert_binds(full)

        solution = solve(supply, time, capacity)
        assert_optimal(solution, optimum)
        # The load on each road is unique, but its split between commodities is not.
        assert_close(solution.x.sum(axis=1), 1000 * load.value)
        assert_close(incidence @ solution.x, supply)


def payoff_data(seed, shape=(12, 15)):
    return np.random.default_rng(seed).uniform(0, 10, shape)


def play(payoff):
    rows, columns = payoff.shape
    return fbhf.solve_vi(
        fbhf.pseudo_gradient([lambda s: s[0] @ payoff @ s[1], lambda s: -s[0] @ payoff @ s[1]]),
        (jnp.ones(rows) / rows, jnp.ones(columns) / columns),
        f=prox.Separable((prox.Simplex(), prox.Simplex())),
    )


@pytest.mark.long
def test_matrix_game():
    solve = jax.jit(play)
    for seed in SEEDS:
        payoff = payoff_data(seed)
        x, value = cp.Variable(len(payoff), nonneg=True), cp.Variable()
        replies = x @ payoff <= value
        optimum = clarabel(value, [replies, cp.sum(x) == 1])
        assert x.value.min() < 1e-7

        solution = solve(payoff)
        assert solution.success, solution
        first, second = solution.x
        assert_close(first @ payoff @ second, optimum)
        assert_close(first, x.value)
        assert_close(second, replies.dual_value)


@pytest.mark.long
def test_a_rendezvous_in_metres_is_solved_in_float32():
    """Positions of 1,000 m put rounding errors right at the tolerance, where further steps only wander."""
    rate, steps, weights = 0.0011, 30, np.array([1e-3, 1e-3, 10, 10])
    flow = np.eye(6, k=2) * [0, 0, 1, 1, 1 / 500, 1 / 500]
    flow[2:4, :4] = [[3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
    A, B = np.split(scipy.linalg.expm(20 * flow)[:4], [4], axis=1)

    def plan(start):
        return fbhf.minimize(
            {"s": jnp.zeros((steps + 1, 4)), "u": jnp.zeros((steps, 2))},
            g=[prox.Equal(0), prox.Equal(start)],
            M=[lambda z: z["s"][1:] - z["s"][:-1] @ A.T - z["u"] @ B.T, lambda z: z["s"][0]],
            h=lambda z: jnp.sum(weights * z["s"] ** 2) + jnp.sum(z["u"] ** 2),
            e=lambda z: [jnp.sum(z["u"] ** 2, axis=1) - 25, jnp.sum(z["s"][-1, :2] ** 2) - 25],
            max_iterations=5000,
        )

    starts = np.array([[100, -distance, 0, 0] for distance in (800, 900, 1000, 1400)], float)
    with jax.enable_x64(False):
        solutions = fbhf.batch(plan)(starts)
    assert np.all(solutions.success)

    def states(u):
        return np.array([*itertools.accumulate(u.reshape(-1, 2), lambda s, u: A @ s + B @ u, initial=starts[0])])

    def slack(u):
        return 25 - np.append(np.sum(u.reshape(-1, 2) ** 2, axis=1), np.sum(states(u)[-1, :2] ** 2))

    best = scipy.optimize.minimize(
        lambda u: (np.sum(weights * states(u) ** 2) + u @ u) / 1e3,
        np.zeros(2 * steps),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
    )
    assert_allclose(np.asarray(solutions.objective)[0], 1e3 * best.fun, rtol=1e-4)
