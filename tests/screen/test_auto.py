import numpy as np
import pandas as pd
import pytest

import cyclicdist as cd


@pytest.mark.parametrize("scenario", ["paper", "shifts", "knockouts", "heavy_tails"])
def test_clean_data_give_the_likelihoods_numbers(simulated, scenario):
    stats = simulated(scenario=scenario)[1]
    fit, expected = cd.fit(stats), cd.fit(stats, "adaptive")
    assert fit.attrs["estimator"] == "adaptive" and "checks_failed" not in fit.attrs
    assert all(fit[name].equals(expected[name]) for name in expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("departure", "reason"),
    [
        ("soft", "soft"),
        ("hidden", "confound"),
        ("measured", "measurement noise"),
        ("drift", "batch effects"),
        ("plates", "batch effects"),
        ("off_target", "off-target"),
    ],
)
def test_each_departure_is_found(screen, departure, reason):
    fit = cd.fit(screen(f"screen+{departure}", p=10, cells=300)[1])
    assert fit.attrs["estimator"] == "robust" and reason in " ".join(fit.attrs["checks_failed"])


def test_a_few_escaping_cells_keep_the_likelihood_and_widen_its_intervals(screen):
    samples = screen("screen+escape", p=10, cells=300)[1]
    fit, plain = cd.fit(samples), cd.fit(samples, "adaptive")
    assert fit["B"].equals(plain["B"])
    assert (fit["standard_error"] > plain["standard_error"]).values[fit["support"]].all()


def test_a_confounded_pair_that_was_never_targeted_is_not_listed(six_genes, six_edges, listed):
    samples = cd.read(
        six_genes(targets="ABCD", loadings=[0, 0, 0, 0, 1, 1], hard=True), "target", guides="guide"
    )
    assert listed(cd.fit(samples, "adaptive"), 1e-6).keys() & {("E", "F"), ("F", "E")}
    assert listed(cd.fit(samples), 1.0) == pytest.approx(six_edges, abs=0.1)


def test_among_many_confirmed_edges_an_untested_one_is_still_not_listed():
    rng, B = np.random.default_rng(0), np.zeros((17, 17))
    B[:14, :14] = np.diag(rng.choice([-0.5, 0.5], 13), -1)
    B[14:16, 16] = 0.8  # the last variable is the hidden cause of two that are never targeted
    samples = cd.simulate(
        B, cd.make_design([[], *([j] for j in range(14))], 17), 15_000, seed=0, scenario="screen"
    )
    fit = cd.fit(samples.isel(variable=range(16)))
    assert fit.attrs["estimator"] == "adaptive" and fit.attrs["checks_untested"]
    assert not fit["support"][14:, 14:].any() and fit["support"].values[B[:16, :16] != 0].all()


@pytest.mark.parametrize(
    "option", [{"lam": 0.3}, {"tuning": "bic"}, {"solver": "fast"}, {"start": "zero"}, {"noise": "unit"}]
)
def test_a_penaltys_options_do_not_skip_the_checks(simulated, option):
    with pytest.raises(cd.InputError, match=f"auto takes no {next(iter(option))}.*adaptive"):
        cd.fit(simulated(p=6, scenario="confounded")[1], **option)


def test_the_defaults_may_be_given_by_name(simulated):
    stats = simulated(p=6, scenario="confounded")[1]
    assert cd.fit(stats, tuning="auto", noise="free").attrs["estimator"] == "robust"


def test_required_edges_do_not_blind_the_checks(screen):
    B, samples = screen("screen+soft", p=8, cells=300)
    assert cd.fit(samples, required=B != 0).attrs["estimator"] == "robust"


@pytest.mark.filterwarnings("ignore:The residuals contradict")
def test_slight_edges_that_no_intervention_can_confirm_are_not_listed(six_genes):
    table = six_genes(edges={}, loadings=[0.35] * 6, hard=True, guides=1, cells=300)
    samples = cd.read(table, "target", guides="guide")
    assert len(cd.edges(cd.fit(samples, "adaptive"), 0.1)) > 3 and cd.edges(cd.fit(samples), 0.1).empty


@pytest.mark.slow
def test_too_few_cells_to_test_the_model_do_not_pass_it(screen):
    fits = (cd.fit(screen("screen+soft+hidden+measured", p=20, cells=6, seed=seed)[1]) for seed in range(4))
    assert {fit.attrs["estimator"] for fit in fits} == {"robust"}


def test_a_setting_that_is_constant_unless_set_has_effects(listed):
    rng, gain = np.random.default_rng(0), np.repeat([1.0, 2.0], 300)
    table = pd.DataFrame(
        {"gain": gain, "signal": 0.8 * gain + rng.normal(size=600), "other": rng.normal(size=600)}
    )
    fit = cd.fit(cd.read(table.assign(target=np.where(gain > 1, "gain", "control")), "target"))
    assert listed(fit) == pytest.approx({("gain", "signal"): 0.8}, abs=0.2)


def test_a_fit_of_a_screen_is_saved_whole(six_genes, tmp_path):
    fit = cd.fit(cd.read(six_genes(), "target", guides="guide"))
    cd.save(fit, tmp_path / "fit.zarr")
    assert fit.attrs["estimator"] == "robust" and cd.load(tmp_path / "fit.zarr").identical(fit)


def test_counts_and_screens_of_readouts_go_to_robust_with_no_likelihood_fit(screen, six_genes, monkeypatch):
    monkeypatch.setattr("cyclicdist.core.estimators.auto.choice.make_estimator", None)
    readouts = cd.fit(screen("screen", p=13, missing=10)[1])
    assert "Few of the variables" in readouts.attrs["reason"] and "checks_passed" not in readouts.attrs
    table = six_genes(hard=True, cells=30)
    table[list("ABCDEF")] = np.random.default_rng(0).poisson(np.exp(3 + table[list("ABCDEF")] / 3))
    assert (
        "from counts" in cd.fit(cd.read(table.drop(columns="guide"), "target", counts=True)).attrs["reason"]
    )
