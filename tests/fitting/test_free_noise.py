import numpy as np
import pytest

import cyclicdist as cd
from cyclicdist.samples.statistics import statistics_dataset

ESTIMATORS = ["llc", "loc", "unconstr", "adaptive"]


def exact_statistics(B, intervened, noise_cov, intercepts, rng, knockouts=False):
    """Population moments, with shifted and correlated interventions or with constant ones."""
    means, covs, p = [], [], len(B)
    for J in intervened:
        mixing = rng.normal(size=(p, 2 * p)) * (not knockouts)
        inputs = noise_cov * np.outer(~J, ~J) + mixing @ mixing.T * np.outer(J, J) / p
        A = np.linalg.inv(np.eye(p) - ~J[:, None] * B)
        means.append(A @ np.where(J, rng.normal(size=p) * (not knockouts), intercepts))
        covs.append(A @ inputs @ A.T)
    counts = rng.integers(10**7, 10**8, len(intervened))
    return statistics_dataset(counts=counts, means=np.array(means), cov=np.array(covs), intervened=intervened)


@pytest.mark.parametrize("knockouts", [False, True])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_any_interventions_give_the_truth_and_its_noise(estimator, knockouts):
    rng, B = np.random.default_rng(0), cd.random_graph("regular", 7, 2, 0.2, seed=0)
    variances, intercepts = rng.uniform(0.2, 5, 7), rng.uniform(2, 5, 7)
    intervened = (
        np.vstack([np.eye(7), np.zeros(7)]) > 0 if knockouts else cd.make_design("binary", 7).intervened
    )
    fit = cd.fit(exact_statistics(B, intervened, np.diag(variances), intercepts, rng, knockouts), estimator)
    assert fit["B"].values == pytest.approx(B, abs=1e-3)
    assert fit["intercept"].values == pytest.approx(intercepts, abs=1e-2)
    assert fit["noise_variance"].values == pytest.approx(variances, rel=1e-3)


def test_llc_is_exact_under_confounding_and_gives_the_noise_covariance():
    rng, B = np.random.default_rng(1), cd.random_graph("regular", 8, 2, seed=1)
    loadings, intervened = rng.normal(size=(8, 2)), cd.make_design("binary", 8).intervened
    noise_cov = loadings @ loadings.T + np.eye(8)
    stats = exact_statistics(B, intervened, noise_cov, rng.normal(size=8), rng)
    fit = cd.fit(stats, "llc", lam=0)
    assert fit["B"].values == pytest.approx(B, abs=1e-6)
    # Complementary indices are never left alone together.
    expected = np.where(np.fliplr(np.eye(8)), np.nan, noise_cov)
    assert fit["noise_covariance"].values == pytest.approx(expected, abs=1e-5, nan_ok=True)
    with pytest.warns(UserWarning, match="contradict independent noise.*llc"):
        cd.fit(stats, "adaptive")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_and_origins_only_rescale_the_fit(estimator):
    rng, B = np.random.default_rng(2), cd.random_graph("regular", 10, 2, seed=2)
    samples = cd.simulate(B, cd.make_design("binary", 10), 4000, seed=2, scenario="shifts").compute()
    unit = 10 ** rng.uniform(-4, 4, 10)
    moved = samples.assign(X=(samples["X"] + 1e5 * rng.normal(size=10)) * unit)
    plain, rescaled = cd.fit(samples, estimator), cd.fit(moved, estimator)
    assert np.array_equal(plain["support"], rescaled["support"])
    for name in ("B", "standard_error"):
        back = rescaled[name].values * unit / unit[:, None]
        assert back == pytest.approx(plain[name].values, abs=1e-5, nan_ok=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tuning", ["auto", "cv"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_experiments_with_fewer_samples_than_variables(estimator, tuning):
    rng, B = np.random.default_rng(3), cd.random_graph("regular", 12, 1, 0.1, seed=3)
    targets, experiments = [[], *([j] for j in range(12))], []
    for J, size in zip(targets, [600, 1, *[4] * 11], strict=True):
        Z, cut = 3 + rng.normal(size=(size, 12)), B.copy()
        Z[:, J], cut[J] = -20, 0
        experiments.append(np.linalg.solve(np.eye(12) - cut, Z.T).T)
    fit = cd.fit(cd.read(experiments, targets), estimator, tuning=tuning)
    assert ((fit["B"] - B) ** 2).sum() < 0.1 * (B**2).sum()


def test_a_variable_that_is_always_intervened_on_has_no_causes(simulated):
    B, stats = simulated(5, design=[[0], [0, 1], [0, 2], [0, 3], [0, 4]])
    fit = cd.fit(stats)
    assert not fit["B"][0].any() and fit["undetermined"][0, 1:].all() and not fit["undetermined"][1:].any()
    assert fit["standard_error"][0].isnull().all()
    assert fit["B"].values[1:] == pytest.approx(B[1:], abs=0.1)


def test_unit_noise_on_other_data_is_pointed_out(simulated):
    fit = cd.fit(simulated(scenario="unequal_variances")[1], "llc", noise="unit")
    assert any('noise="free"' in sentence for sentence in fit.attrs["warnings"])
