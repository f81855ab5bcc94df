"""The paper's solvers, against dense formulas and general-purpose optimisers."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.covariance import graphical_lasso

import cyclicdist as cd
from cyclicdist.core.model.graphs import bad_start
from cyclicdist.core.model.moments import Moments, population_moments, system
from cyclicdist.core.reference.admm import Split, misfit, solve_init
from cyclicdist.core.reference.cholesky import modify
from cyclicdist.core.reference.lagrangian import solve_loc
from cyclicdist.core.reference.likelihood import likelihood
from cyclicdist.core.reference.quic import quic
from cyclicdist.core.shards import LocalShards, Shard
from cyclicdist.samples.statistics import statistics_dataset

seeds = st.integers(0, 10_000)


def precision(B, targets):
    return system(B, targets).T @ system(B, targets)


def sampled(p, kind="binary", seed=0):
    """A truth and its moments, with unequal sample sizes, non-zero means and an observational experiment."""
    rng = np.random.default_rng(seed)
    B = cd.random_graph("regular", p, 2, seed=seed)
    intervened = np.vstack([cd.make_design(kind, p).intervened, np.zeros(p, dtype=bool)])
    counts = rng.integers(100, 400, len(intervened))
    X = [
        np.linalg.solve(system(B, J), rng.normal(0.1, 1, (p, n)))
        for J, n in zip(intervened, counts, strict=True)
    ]
    means, cov = np.array([x.mean(axis=1) for x in X]), np.array([np.cov(x, bias=True) for x in X])
    return B, Moments(counts, means, cov, intervened)


def dense_objective(B, moments, lam_init=0.0, lam_loc=0.0):
    terms = [
        np.sum((moments.cov[e] + np.outer(moments.means[e], moments.means[e])) * precision(B, J))
        - 2 * np.linalg.slogdet(system(B, J))[1]
        + lam_init * np.abs(precision(B, J)).sum()
        for e, J in enumerate(moments.intervened)
    ]
    return moments.weights @ terms + lam_loc * np.abs(B).sum()


def assert_gradient(function, B, gradient):
    H = np.random.default_rng(0).standard_normal(B.shape) * (1 - np.eye(len(B)))
    slope = (function(B + 1e-6 * H) - function(B - 1e-6 * H)) / 2e-6
    assert np.vdot(gradient, H) == pytest.approx(slope, rel=1e-5, abs=1e-5)
    assert not gradient.diagonal().any()


@given(st.integers(2, 9), st.integers(0, 4), seeds)
def test_cholesky_update_and_downdate(p, k, seed):
    rng = np.random.default_rng(seed)
    X, rows = rng.standard_normal((3 * p, p)), rng.standard_normal((k, p))
    original = np.linalg.cholesky(X.T @ X).T
    R = original.copy()
    assert modify(R, rows, 1.0)
    np.testing.assert_allclose(R, np.linalg.cholesky(X.T @ X + rows.T @ rows).T, atol=1e-10)
    assert modify(R, rows, -1.0)
    np.testing.assert_allclose(R, original, atol=1e-9)
    assert not modify(R, 2 * R[:1], -1.0)


@given(st.integers(4, 12), st.sampled_from(["binary", "single", "minimal"]), seeds)
def test_likelihood_matches_the_dense_formula(p, kind, seed):
    B, moments = sampled(p, kind, seed)
    value, gradient = likelihood(LocalShards(moments).data, B)
    assert value == pytest.approx(dense_objective(B, moments), rel=1e-12)
    assert_gradient(lambda at: dense_objective(at, moments), B, gradient)


def test_likelihood_at_ill_conditioned_and_singular_points():
    _, moments = sampled(24, "single")
    experiments, B = LocalShards(moments).data, bad_start(24, 0)
    assert likelihood(experiments, B)[0] == pytest.approx(dense_objective(B, moments), rel=1e-12)
    B = np.zeros((24, 24))
    B[0, 1] = B[1, 0] = 1
    assert likelihood(experiments, B)[0] == np.inf


@given(st.integers(3, 8), st.sampled_from(["binary", "single"]), seeds)
def test_b_step_objective_matches_the_dense_formula(p, kind, seed):
    B, moments = sampled(p, kind, seed)
    thetas, duals = np.linalg.inv(moments.cov), 0.1 * moments.cov

    def dense(at):
        implied = np.array([precision(at, J) for J in moments.intervened])
        return moments.weights @ ((thetas - implied + duals) ** 2).sum(axis=(1, 2))

    value, gradient, _ = misfit(LocalShards(moments).data, Split(thetas, duals), B)
    assert value == pytest.approx(dense(B))
    assert_gradient(dense, B, gradient)


def test_theta_step_without_the_quadratic_term_is_the_graphical_lasso():
    S = sampled(8)[1].cov[0]
    # scikit-learn leaves the diagonal unpenalised, and its penalty is the linear term λ·tr(Θ).
    expected = graphical_lasso(S + 0.05 * np.eye(8), 0.05, tol=1e-10, enet_tol=1e-12)[1]
    theta = quic(S, 0.05, 0.0, np.zeros((8, 8)), np.eye(8), 1e-9)
    np.testing.assert_allclose(theta, expected, atol=1e-7)
    assert ((theta == 0) == (expected == 0)).all()


@given(st.floats(0.01, 0.5), st.floats(0.3, 5), st.sampled_from([3, 30]), seeds)
def test_theta_step_matches_eigenvalue_splitting(lam, rho, n, seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((n, 6)), rng.normal(0, 0.3, (6, 6))
    S, anchor = X.T @ X / n, np.eye(6) + noise + noise.T
    sparse, dual = np.eye(6), np.zeros((6, 6))
    for _ in range(500):
        values, vectors = np.linalg.eigh(rho * anchor + 2 * (sparse - dual) - S)
        smooth = vectors * (values + np.sqrt(values**2 + 4 * (rho + 2))) / (2 * (rho + 2)) @ vectors.T
        sparse = np.sign(smooth + dual) * np.maximum(np.abs(smooth + dual) - lam / 2, 0)
        dual += smooth - sparse
    np.testing.assert_allclose(quic(S, lam, rho, anchor, np.eye(6), 1e-8), sparse, atol=1e-6)


def test_loc_matches_sequential_quadratic_programming_on_the_ball():
    centre, moments = sampled(4)
    off_diagonal, lam, radius = ~np.eye(4, dtype=bool), 0.8, 0.12

    def matrix(x):
        B = np.zeros((4, 4))
        B[off_diagonal] = x[:12] - x[12:]
        return B

    expected = minimize(
        lambda x: dense_objective(matrix(x), moments) + lam * x.sum(),
        np.zeros(24),
        method="SLSQP",
        bounds=[(0, None)] * 24,
        constraints={"type": "ineq", "fun": lambda x: radius**2 - np.sum((matrix(x) - centre) ** 2)},
        tol=1e-12,
    )
    found = solve_loc(LocalShards(moments), lam, np.zeros((4, 4)), centre, radius)
    assert found.converged and radius - 1e-6 < np.linalg.norm(found.B - centre) <= radius + 1e-14
    assert found.objective == pytest.approx(dense_objective(found.B, moments, lam_loc=lam), abs=1e-10)
    assert found.objective == pytest.approx(expected.fun, abs=1e-5)
    np.testing.assert_allclose(found.B, matrix(expected.x), atol=1e-4)
    assert ((found.B == 0) == (np.abs(matrix(expected.x)) < 1e-7)).all()
    assert (centre == solve_loc(LocalShards(moments), lam, 0 * centre, centre, 0.0).B).all()


@pytest.mark.parametrize("kind", ["binary", "single"])
def test_exact_covariances_give_back_the_truth(kind):
    B, design = cd.random_graph("regular", 6, 2, seed=3), cd.make_design(kind, 6)
    shards = LocalShards(population_moments(B, design.intervened, np.full(design.E, 100)))
    for found in (solve_init(shards, 1e-6, 0 * B), solve_loc(shards, 1e-6, 0 * B, None, np.inf)):
        assert found.converged
        np.testing.assert_allclose(found.B, B, atol=1e-3)


@pytest.mark.slow
def test_init_reaches_one_point_from_cold_warm_and_bad_starts():
    _, moments = sampled(6)
    shards, zero = LocalShards(moments), np.zeros((6, 6))
    cold, nearby = solve_init(shards, 0.03, zero, tol=1e-6), solve_init(shards, 0.032, zero)
    assert cold.objective == pytest.approx(dense_objective(cold.B, moments, lam_init=0.03), abs=1e-10)
    warm = solve_init(shards, 0.03, nearby.B, nearby.state, tol=1e-6)
    for found in (warm, solve_init(shards, 0.03, bad_start(6, 0), tol=1e-6)):
        assert found.converged
        np.testing.assert_allclose(found.B, cold.B, atol=1e-3)
    assert warm.iterations < cold.iterations


class TwoShards:
    """Holds alternate experiments apart, and checks that no function changes its arguments."""

    class Pair(tuple):
        pass

    def __init__(self, moments):
        arrays = moments.weights, moments.means, moments.cov, moments.intervened
        self.data = self.Pair(
            Shard(*(array[half::2].copy() for array in arrays), range(half, moments.p, 2)) for half in (0, 1)
        )

    def keep(self, function, *args):
        return self.Pair(self.collect(function, *args))

    def collect(self, function, *args):
        halves = [[arg[half] if isinstance(arg, self.Pair) else arg for arg in args] for half in (0, 1)]
        before = pickle.dumps((function, halves))
        results = [function(*half) for half in halves]
        assert pickle.dumps((function, halves)) == before
        return results


def test_shards_give_the_serial_answer():
    B, moments = sampled(5, "single")
    for solve in (
        lambda shards: solve_init(shards, 0.02, 0 * B),
        lambda shards: solve_loc(shards, 0.5, B, B, 0.1),
    ):
        np.testing.assert_allclose(solve(TwoShards(moments)).B, solve(LocalShards(moments)).B, atol=1e-5)


@pytest.mark.parametrize("kind", ["binary", "single"])
@pytest.mark.parametrize(
    ("estimator", "lam", "radius", "gap"),
    [
        ("init", 0.04, None, 2e-3),
        ("unconstr", 0.4, None, 1e-6),
        ("loc", 0.4, 0.1, 1e-5),
        ("loc", 0.4, 5.0, 1e-6),
    ],
)
def test_fast_and_reference_reach_the_same_objective(kind, estimator, lam, radius, gap):
    B, moments = sampled(10, kind)
    stats = statistics_dataset(
        **{key: getattr(moments, key) for key in ("counts", "means", "cov", "intervened")}
    )
    ball = {} if radius is None else {"start": B, "radius": radius}
    fast, reference = (
        cd.fit(stats, estimator, lam=lam, noise="unit", solver=solver, **ball)
        for solver in ("fast", "reference")
    )
    assert fast["converged"] and reference["converged"]
    assert float(reference["objective"]) == pytest.approx(float(fast["objective"]), abs=gap)
    np.testing.assert_allclose(reference["B"], fast["B"], atol=gap**0.5 / 5)
    if radius == 0.1:
        assert np.linalg.norm(reference["B"] - B) == pytest.approx(radius, abs=1e-6)
