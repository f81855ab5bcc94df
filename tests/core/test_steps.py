"""The closed-form steps inside the fast solvers, against general-purpose methods."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from cyclicdist.core.likelihood.curvature import PairMetric
from cyclicdist.core.solvers.pair_prior import PairPrior, fit_prior, posterior
from cyclicdist.core.solvers.pair_step import proximal_step


@given(st.integers(0, 10_000), st.floats(-0.99, 0.99))
def test_the_pair_step_solves_its_lasso(seed, closeness):
    rng = np.random.default_rng(seed)
    (a, b), pull, lam = rng.uniform(0.5, 3, 2), rng.normal(size=2), rng.uniform(0, 1, 2)
    H = np.array([[a, closeness * np.sqrt(a * b)], [closeness * np.sqrt(a * b), b]])

    def off_diagonal(values):
        return np.array([[0, values[0]], [values[1], 0.0]])

    def objective(x):
        return x @ H @ x / 2 - pull @ x + lam @ abs(x)

    metric = PairMetric(off_diagonal([a, b]), off_diagonal([H[0, 1]] * 2))
    new, _ = proximal_step(np.zeros((2, 2)), -off_diagonal(pull), metric, 1.0, off_diagonal(lam), None)
    orthants = product([(0, None), (None, 0)], repeat=2)
    best = min(
        minimize(objective, [0, 0], bounds=bounds, method="SLSQP", tol=1e-14).fun for bounds in orthants
    )
    assert objective(np.array([new[0, 1], new[1, 0]])) <= best + 1e-10


def test_the_pair_posterior_by_bayes_rule():
    prior = PairPrior(
        np.array([0, 0.3, 2.0]), np.array([[0.5, 0.1, 0.05], [0.1, 0.1, 0.02], [0.05, 0.02, 0.06]])
    )
    P, observed = np.array([[9.0, 7], [7, 11]]), np.array([0.9, -0.2])
    noise, chances, means, seconds = np.linalg.inv(P), [], [], []
    for choice in product(range(3), repeat=2):
        V = np.diag(prior.variances[list(choice)])
        gain = V @ np.linalg.inv(V + noise)
        chances.append(prior.chances[choice] * multivariate_normal.pdf(observed, cov=V + noise))
        means.append(gain @ observed)
        seconds.append(V - gain @ V + np.outer(means[-1], means[-1]))
    mean = np.average(means, axis=0, weights=chances)
    cov = np.average(seconds, axis=0, weights=chances) - np.outer(mean, mean)

    found = posterior(prior, (P @ observed)[None], np.array([[9.0, 11, 7]]), np.full((1, 2), np.nan))
    assert found.means[0] == pytest.approx(mean)
    assert found.covariances[0] == pytest.approx([cov[0, 0], cov[1, 1], cov[0, 1]])
    assert found.inclusion[0, 0] == pytest.approx(sum(chances[3:]) / sum(chances))


def test_the_fitted_prior_finds_the_sparsity_and_that_edges_are_returned():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(5000, 2)) * (rng.random((5000, 1)) < 0.1)
    observed = effects + rng.normal(size=effects.shape) / 20
    chances = fit_prior(400 * observed, np.tile([400.0, 400, 0], (5000, 1)), np.nan * effects).chances
    assert chances[0, 0] == pytest.approx(0.9, abs=0.015)
    assert chances[1:, 1:].sum() == pytest.approx(0.1, abs=0.015)
