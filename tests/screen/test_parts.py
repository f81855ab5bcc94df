"""Each numerical part of `robust`, against a plain computation of the same thing."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import cyclicdist as cd
from cyclicdist.core.screen.drift import estimate_drift
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.gibbs import draw_uniforms, sample_rows
from cyclicdist.core.screen.misfit import Paths, curvature
from cyclicdist.core.screen.moments import ScreenMoments
from cyclicdist.core.screen.regression import Regression, Regressors
from cyclicdist.core.screen.replicates import Contrasts, Replicates
from cyclicdist.core.screen.shifts import Shifts
from cyclicdist.samples.screen import screen_moments
from cyclicdist.samples.statistics import to_moments


@pytest.mark.parametrize("closeness", [0.0, 0.98])
def test_the_sampler_matches_an_enumeration_of_all_models(closeness):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 5))
    X[:, 1] = closeness * X[:, 0] + np.sqrt(1 - closeness**2) * X[:, 1]
    y, chances = X @ [0.9, 0, 0.4, 0, 0] + rng.normal(size=30), np.array([0.2, 0.3, 0.1, 0.4, 0.05])
    models = np.array(list(product([False, True], repeat=5)))
    covs = [np.eye(30) + X[:, model] @ X[:, model].T for model in models]  # the slab is standard normal
    weights = np.array([stats.multivariate_normal(cov=cov).pdf(y) for cov in covs])
    weights *= np.where(models, chances, 1 - chances).prod(axis=1)
    weights /= weights.sum()
    means = np.array(
        [model * (X.T @ np.linalg.solve(cov, y)) for model, cov in zip(models, covs, strict=True)]
    )

    system, sums = np.c_[X.T @ X + np.eye(5), X.T @ y][None], np.zeros((5, 1, 5))
    log_odds, included = np.log(chances / (1 - chances))[None], np.zeros((1, 5), dtype=bool)
    sample_rows(system, log_odds, included, draw_uniforms(0, 20_000, 5), sums, np.empty(5))
    assert sums[0, 0] / 20_000 == pytest.approx(weights @ models, abs=0.01)
    assert sums[1, 0] / 20_000 == pytest.approx(weights @ means, abs=0.01)


@pytest.mark.parametrize(("kind", "p"), [("single", 30), ("single", 5), ("binary", 12)])
def test_the_compact_statistics_are_those_of_the_rows_in_any_order(kind, p):
    B = cd.random_graph("regular", p, 2, seed=0)
    samples = cd.simulate(B, cd.make_design(kind, p), 1500, seed=0, scenario="shifts").compute()
    shuffled = samples.isel(sample=np.random.default_rng(0).permutation(1500)) + 1e6
    found = screen_moments(shuffled.chunk(sample=400))
    groups = [samples["X"].values[samples["sample_experiment"] == e] for e in samples["experiment"].values]
    covs = np.array([np.cov(rows.T, bias=True) for rows in groups])
    assert found.means - 1e6 == pytest.approx(np.array([rows.mean(axis=0) for rows in groups]), abs=1e-7)
    assert found.variances == pytest.approx(np.einsum("ejj->ej", covs), abs=1e-7)
    assert found.target_cov == pytest.approx(covs[np.nonzero(found.intervened)], abs=1e-7)
    assert found.scatter == pytest.approx(
        ScreenMoments.from_moments(to_moments(cd.summarize(samples))[0]).scatter
    )

    residuals = [rows - rows @ B.T for rows in groups]
    squares = np.array([len(rows) * rows.var(axis=0) for rows in residuals])
    expected = (squares * ~found.intervened).sum(axis=0) / ((found.counts - 1) @ ~found.intervened)
    # Thirty sets of targets share one pool, which is not exact.
    assert found.residual_variances(B) == pytest.approx(expected, rel=0.02 if p == 30 else 1e-6)


def test_a_contrast_is_the_gap_to_a_regression_on_the_other_guides():
    rng = np.random.default_rng(0)
    groups, strengths = np.array([0, 1, 0, 0, 2, 1]), rng.uniform(1, 3, 6)
    values, variances = rng.normal(size=(6, 1)), rng.uniform(1, 2, (6, 1))
    found = Replicates(groups, strengths).contrasts(values, variances)
    for guide in (0, 1, 2, 3, 5):
        others = (groups == groups[guide]) & (np.arange(6) != guide)
        spreads = np.sqrt(variances[others, 0])
        weights = np.eye(6)[guide]
        weights[others] = (
            -strengths[guide] * np.linalg.pinv((strengths[others] / spreads)[:, None])[0] / spreads
        )
        assert found.values[guide] == pytest.approx(weights @ values)
        assert found.sampling[guide] == pytest.approx(weights**2 @ variances)
        assert found.loading[guide] == pytest.approx(weights @ weights)
    assert found.degrees[4] == 0
    assert found.degrees.sum() == pytest.approx(6 - 3)


def test_only_the_guide_that_differs_is_blamed():
    values = np.array([[0.1, 5.0], [9.0, 10.1], [-0.2, 15.0]])
    chances = Replicates(np.zeros(3, dtype=int), np.array([1.0, 2, 3])).outlier_chances(
        values, np.ones((3, 2)), 0.01
    )
    assert chances == pytest.approx(np.array([[0, 0], [1, 0], [0, 0]]), abs=1e-3)


def test_drift_is_found_for_each_variable_despite_outliers():
    rng = np.random.default_rng(0)
    drift = np.repeat([0.0, 8.0], 15)
    values = rng.normal(size=(200, 30)) * np.sqrt(1 + drift) + 40 * (rng.random((200, 30)) < 0.01)
    ones = np.ones_like(values)
    found = estimate_drift(Contrasts(values, ones, ones, ones), (1e-4, 0.01, 0.1), 0.0)
    assert 1 + found.variances == pytest.approx(1 + drift, rel=0.35)
    assert found.outlier_rate == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("share", [0.0, 0.1])
def test_curvature_is_told_from_shortcuts(share):
    rng = np.random.default_rng(0)
    predictions, ones = rng.normal(size=2000), np.ones(2000)
    misses = rng.normal(size=2000) * np.sqrt(1e-3 + share * predictions**2)
    misses += (rng.random(2000) < 0.15) * rng.normal(scale=0.5, size=2000)
    assert curvature(Paths(misses, 1e3 * ones, predictions, ones)) == pytest.approx(share, abs=2e-3)


def test_pooled_profiles_give_the_regression_over_all_the_guides(six_genes):
    shifts = Shifts(screen_moments(cd.read(six_genes(), "target", guides="guide")))
    equations, zeros = Equations(shifts, None), np.zeros((6, 6))
    no_outliers = shifts.drift._replace(outlier_rate=1e-300)
    residuals = equations.residuals(zeros, slice(0, 6), np.ones(6), no_outliers)
    profiles = np.random.default_rng(0).normal(size=(6, 6))
    regression = Regression(equations, residuals, Regressors(profiles))
    information, gradient = regression.jointly(2, 2, np.array([0, 4]), np.zeros(2))

    alone = ~shifts.moments.intervened[:, 2]
    by_guide = equations.strengths[:, None] * (shifts.moments.intervened @ equations.targets.T @ profiles.T)
    roots = 1 / np.sqrt(shifts.variances[alone, 2])
    design = np.c_[by_guide[alone][:, [0, 4]], np.ones(alone.sum())] * roots[:, None]
    expected = np.linalg.lstsq(design, shifts.values[alone, 2] * roots)[0][:2]
    assert np.linalg.solve(information, gradient) == pytest.approx(expected)
    assert np.linalg.inv(information) == pytest.approx(np.linalg.inv(design.T @ design)[:2, :2])
    assert regression.one_at_a_time()[1][2, [0, 4]] == pytest.approx(information.diagonal())
