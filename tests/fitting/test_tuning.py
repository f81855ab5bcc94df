import numpy as np
import pytest

import cyclicdist as cd
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.samples.statistics import to_moments

pytestmark = pytest.mark.filterwarnings("error")


def by_oracle(stats, truth, estimator):
    data = Data(to_moments(stats)[0], truth=truth)
    return make_estimator(estimator, data, Options("unit", tuning="oracle")).estimate()


def error(B, truth):
    return ((np.asarray(B) - truth) ** 2).sum(axis=(-2, -1))


@pytest.mark.parametrize("n", [600, 600_000])
@pytest.mark.parametrize("estimator", ["llc", "init", "unconstr"])
def test_the_oracle_is_as_good_as_a_fine_grid(simulated, estimator, n):
    B, stats = simulated(12, n=n)
    found = by_oracle(stats, B, estimator)
    grid = cd.fit_path(stats, estimator, np.geomspace(100, 0.1, 50) / np.sqrt(n), noise="unit")
    assert not found.lam_at_end and error(found.B, B) < 1.01 * error(grid["B"], B).min()


def test_the_oracle_ranks_sketches_but_gives_a_whole_solution(simulated, monkeypatch):
    B, stats = simulated(12)
    monkeypatch.setattr("cyclicdist.core.estimators.init._SKETCH_SLACK", 1000)
    found = by_oracle(stats, B, "init")
    cold = cd.fit(stats, "init", lam=found.lam, noise="unit")
    assert found.converged and found.objective == pytest.approx(float(cold["objective"]), abs=2e-5)
    assert np.abs(found.B - cold["B"].values).max() < 1e-3


def test_the_oracle_centres_loc_on_its_init(simulated):
    B, stats = simulated()
    assert by_oracle(stats, B, "loc").radius == 2 * np.linalg.norm(by_oracle(stats, B, "init").B - B)


def test_a_best_lam_at_an_end_is_recorded(simulated):
    B, stats = simulated()
    assert by_oracle(stats, 0 * B, "llc").lam_at_end


@pytest.mark.parametrize(("tuning", "slack"), [("auto", 1.5), ("cv", 1.5), ("bic", 4)])
@pytest.mark.parametrize("estimator", ["llc", "init", "loc", "unconstr", "adaptive"])
def test_tuning_from_the_data_comes_near_the_oracle(simulated, estimator, tuning, slack):
    B, stats = simulated(16, d=3, folds=3)
    fit = cd.fit(stats, estimator, tuning=tuning, noise="unit")
    oracle = by_oracle(stats, B, estimator)
    assert error(fit["B"], B) < slack * error(oracle.B, B)
    assert fit["score"].size >= 3 and fit["score"].idxmin() == fit["lam"]
    if estimator == "loc":
        assert fit["radius_score"].idxmin() == fit["radius"]


def test_the_cv_score_is_the_held_out_log_likelihood():
    B = cd.random_graph("regular", 6, 2, seed=0)
    samples = cd.simulate(B, cd.make_design("binary", 6), 1200, seed=0, scenario="shifts").compute()
    stats = cd.summarize(samples, folds=2).compute()
    fit = cd.fit(stats, "unconstr", tuning="cv")
    halves = [
        stats[["intervened"]].assign({key: stats[f"fold_{key}"][k] for key in ("counts", "means", "cov")})
        for k in (0, 1)
    ]
    deviance = 0
    for train, test in (halves, halves[::-1]):
        half_fit = cd.fit(train, "unconstr", lam=float(fit["lam"]) * np.sqrt(2))
        constants = (~test["intervened"]).sum("variable") * np.log(2 * np.pi)
        deviance += float(((-2 * cd.log_likelihood(half_fit, test) - constants) * test["counts"]).sum())
    assert float(fit["score"].min()) == pytest.approx(deviance, abs=0.05)


def test_adaptive_beats_the_oracles_lasso_and_nears_the_floor(simulated):
    errors = []
    for seed in range(4):
        B, stats = simulated(30, d=3, n=100_000, seed=seed)
        lasso = by_oracle(stats, B, "unconstr")
        floor = cd.theory.known_support_bound(B, cd.make_design("binary", 30), 100_000)
        errors.append([error(cd.fit(stats, "adaptive", noise=noise)["B"], B) for noise in ("unit", "free")])
        errors[-1] += [error(lasso.B, B), floor]
    unit, free, lasso, floor = np.mean(errors, axis=0)
    assert unit < 0.6 * lasso and unit < 1.7 * floor and free < 1.25 * unit


@pytest.mark.parametrize("seed", range(3))
def test_adaptive_finds_the_direction_of_strong_edges_from_single_experiments(seed):
    rng = np.random.default_rng(seed)
    B = np.tril(np.sign(cd.random_graph("regular", 14, 4, seed=seed)) * rng.uniform(0.5, 1.5, (14, 14)))
    fit = cd.fit(cd.simulate(B, cd.make_design("single", 14), 7000, seed=seed, scenario="unequal_variances"))
    assert abs(fit["B"] - B).max() < 0.15


def test_adaptive_finds_next_to_nothing_in_noise():
    fit = cd.fit(cd.simulate(np.zeros((20, 20)), cd.make_design("binary", 20), 5000, seed=0))
    assert abs(fit["B"]).max() < 0.05 and len(cd.edges(fit, fdr=0.01)) == 0
