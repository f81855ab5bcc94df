import numpy as np
import pytest
from scipy import stats

import cyclicdist as cd
from benchmarks.moments import draw_moments
from cyclicdist.core.model.scenarios import SCENARIOS


def noise_moments(B, design, scenario, mode="stream"):
    """The mean and covariance of Z = (I − U_e B) X in each experiment."""
    moments, _ = draw_moments(B, design, 400_000, 3, mode=mode, scenario=scenario)
    M = np.eye(6) - ~design.intervened[:, :, None] * B
    return np.einsum("eij,ej->ei", M, moments.means), M @ moments.cov @ M.mT


@pytest.mark.parametrize("scenario", ["paper", "heavy_tails"])
def test_unit_noise(B, design, scenario):
    mean, cov = noise_moments(B, design, scenario)
    assert abs(mean).max() < 0.02
    assert abs(cov - np.eye(6)).max() < 0.05
    target = cd.simulate(B, design, 200_000, seed=0, scenario=scenario)["X"].values[:50_000, 0]
    assert (stats.kurtosis(target) > 1) == (scenario == "heavy_tails")


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_untouched_variables_keep_their_noise_and_are_independent_of_the_targets(B, design, scenario):
    mean, cov = noise_moments(B, design, scenario)
    for e, targets in enumerate(design.intervened):
        free = np.ix_(~targets, ~targets)
        np.testing.assert_allclose(mean[e, ~targets], mean[2, ~targets], atol=0.04)
        np.testing.assert_allclose(cov[e][free], cov[2][free], atol=0.05, rtol=0.03)
        np.testing.assert_allclose(cov[e][np.ix_(targets, ~targets)], 0, atol=0.04)
    assert (abs(np.triu(cov[2], 1)).max() > 0.4) == (scenario == "confounded")
    assert (abs(mean[2]).max() > 0.5) == (scenario in ("shifts", "knockouts"))
    assert (np.ptp(cov[2].diagonal()) > 0.5) == (scenario == "unequal_variances")


def test_shifts_are_correlated_and_knockouts_are_exactly_zero(B, design):
    mean, cov = noise_moments(B, design, "shifts")
    assert cov[0, 0, 1] == pytest.approx(0.5, abs=0.02)
    assert abs(mean[design.intervened]).max() > 1
    moments, _ = draw_moments(B, design, 400, 0, mode="stream", scenario="knockouts")
    assert not moments.means[design.intervened].any()
    assert not moments.cov[design.intervened].any()


@pytest.mark.parametrize("scenario", [name for name in SCENARIOS if name != "heavy_tails"])
def test_wishart_draws_the_same_population(B, design, scenario):
    for direct, sampled in zip(
        *(noise_moments(B, design, scenario, m) for m in ("wishart", "stream")), strict=True
    ):
        np.testing.assert_allclose(direct, sampled, atol=0.05, rtol=0.03)


@pytest.mark.parametrize(("size", "folds"), [(1, None), (3, None), (3, 5), (20, 2)])
def test_wishart_has_the_exact_law_even_with_fewer_rows_than_variables(B, size, folds):
    design = cd.make_design([[0]] * 1500, p=6)
    moments, parts = draw_moments(B, design, 1500 * size, 0, mode="wishart", folds=folds)
    assert len(parts) == (folds or 0)
    assert (moments.counts == size).all()
    assert np.linalg.matrix_rank(moments.cov[0]) == min(size - 1, 6)
    v = np.arange(1.0, 7)
    variance = v @ cd.covariances(B, design.intervened[:1]).values[0] @ v
    assert stats.kstest(moments.means @ v * np.sqrt(size / variance), "norm").pvalue > 1e-3
    if size > 1:
        assert stats.kstest(moments.cov @ v @ v * size / variance, stats.chi2(size - 1).cdf).pvalue > 1e-3


def test_wishart_needs_no_rows_and_refuses_heavy_tails(B, design):
    moments, _ = draw_moments(B, design, 10**14, 0, mode="wishart")
    np.testing.assert_allclose(moments.cov, cd.covariances(B, design), atol=1e-5)
    with pytest.raises(cd.InputError, match="Gaussian"):
        draw_moments(B, design, 100, 0, mode="wishart", scenario="heavy_tails")
