import networkx as nx
import numpy as np
import pytest
from scipy.stats import false_discovery_control, multivariate_normal, norm

import cyclicdist as cd
from benchmarks.moments import draw_moments
from cyclicdist.core.estimation.calibration import calibration
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options

# a → b ⇄ c, and d stands alone.
TRUTH = np.array([[0, 0, 0, 0], [0.5, 0, -0.3, 0], [0, 0.4, 0, 0], [0, 0, 0, 0]])


def exact_fit(B=TRUTH, design="single", estimator="adaptive", missing=0):
    design = cd.make_design(design, len(B), missing=missing)
    stats = cd.from_covariances(cd.covariances(B, design).values, design, 10**7, names=list("abcd")[: len(B)])
    return cd.fit(stats, estimator)


def test_a_lone_edge_has_the_standard_error_of_a_regression():
    design = cd.make_design([[0]], 2)
    cov = cd.covariances([[0, 0], [0.5, 0]], design).values * 4
    fit = cd.fit(cd.from_covariances(cov, design, 10_000))
    assert float(fit["standard_error"][1, 0]) == pytest.approx(0.01, rel=1e-3)
    assert (float(fit["lower"][1, 0]), float(fit["upper"][1, 0])) == pytest.approx((0.4804, 0.5196), abs=1e-4)


def test_q_values_are_benjamini_and_hochbergs(simulated):
    fit = cd.fit(simulated()[1])
    z = ((fit["lower"] + fit["upper"]) / 2 / fit["standard_error"]).values[~np.eye(10, dtype=bool)]
    assert fit["q_value"].values[~np.eye(10, dtype=bool)] == pytest.approx(
        false_discovery_control(2 * norm.sf(abs(z)))
    )


@pytest.mark.parametrize(
    ("estimator", "scenario", "confounded"),
    [("adaptive", "paper", False), ("unconstr", "unequal_variances", False), ("llc", "confounded", True)],
)
def test_intervals_cover_and_false_discoveries_are_controlled(estimator, scenario, confounded):
    measures = []
    for seed in range(24):
        B = cd.random_graph("regular", 20, 3, seed=seed)
        moments, _ = draw_moments(
            B, cd.make_design("binary", 20), 10_000, seed, mode="wishart", scenario=scenario
        )
        measures.append(calibration(make_estimator(estimator, Data(moments), Options()).estimate(), B))
    mean = {name: np.mean([measure[name] for measure in measures]) for name in measures[0]}
    assert 0.92 < mean["coverage"] < 0.98 and 0.92 < mean["coverage_absent"] < 0.98
    assert mean["false_discoveries"] < 0.11 and mean["power"] > 0.6
    assert mean["confounding_found"] == confounded


def test_edges_and_loops_run_from_cause_to_effect():
    fit = exact_fit()
    table, graph = cd.edges(fit, fdr=0.05), cd.to_networkx(fit, fdr=0.05)
    expected = {("a", "b"): 0.5, ("b", "c"): 0.4, ("c", "b"): -0.3}
    assert table.set_index(["cause", "effect"])["weight"].to_dict() == pytest.approx(expected, abs=1e-3)
    assert nx.get_edge_attributes(graph, "weight") == pytest.approx(expected, abs=1e-3)
    assert cd.loops(fit, fdr=0.05) == [["b", "c"]] and table["in_loop"].tolist().count(True) == 2
    assert fit["stable"] and float(fit["spectral_radius"]) == pytest.approx(np.sqrt(0.12), abs=1e-3)


def test_an_unstable_system_is_called_so():
    fit = exact_fit(np.array([[0, 1.5, 0], [-1.2, 0, 0], [0, 0, 0]]))
    assert float(fit["spectral_radius"]) == pytest.approx(np.sqrt(1.8), abs=1e-3) and not fit["stable"]
    assert any("not stable" in sentence for sentence in fit.attrs["warnings"])


def test_a_missing_experiment_leaves_the_other_rows_undetermined():
    fit = exact_fit(missing=1)
    assert fit["undetermined"].any("cause").values.tolist() == [True, True, True, False]
    assert any("undetermined" in sentence for sentence in fit.attrs["warnings"])


def test_total_effects_in_closed_form():
    total = cd.total_effects(exact_fit())
    assert float(total.sel(cause="a", effect="c")) == pytest.approx(0.5 * 0.4 / 1.12, abs=1e-3)
    assert float(total.sel(cause="b", effect="c")) == pytest.approx(0.4, abs=1e-3)
    assert float(total.sel(cause="c", effect="a")) == pytest.approx(0, abs=1e-3)


def test_a_prediction_matches_the_experiment_when_it_is_made():
    B = cd.random_graph("regular", 6, 2, 0.2, seed=0)
    design = cd.make_design([[], *([j] for j in range(6)), [1, 4]], 6)
    stats = cd.summarize(cd.simulate(B, design, 800_000, seed=0, scenario="knockouts")).compute()
    predicted = cd.predict(cd.fit(stats.isel(experiment=slice(7))), {1: 0, 4: 0})
    assert predicted["means"].values == pytest.approx(stats["means"].values[7], abs=0.02)
    assert predicted["cov"].values == pytest.approx(stats["cov"].values[7], abs=0.03)


def test_a_random_intervention_passes_on_its_variance():
    predicted = cd.predict(exact_fit(), {"b": (2, 3)})
    assert float(predicted["means"].sel(variable="c")) == pytest.approx(0.8, abs=2e-3)
    assert float(predicted["cov"].sel(variable="c", variable2="c")) == pytest.approx(1 + 0.16 * 9, abs=5e-3)


def test_the_log_likelihood_is_the_conditional_density_whatever_the_column_order():
    fit, X = exact_fit(), np.random.default_rng(0).normal(size=(7, 4))
    held_out = cd.read([X[:, ::-1]], [["a"]], names=list("dcba"))
    states = [cd.predict(fit, {"a": x[0]}) for x in X]
    densities = [
        multivariate_normal.logpdf(x[1:], state["means"][1:], state["cov"][1:, 1:])
        for x, state in zip(X, states, strict=True)
    ]
    assert cd.log_likelihood(fit, held_out).item() == pytest.approx(np.mean(densities))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: cd.predict(fit, {"A": 0}), "Did you mean 'a'"),
        (lambda fit: cd.predict(fit, {"a": "low"}), "must be set to a number"),
        (lambda fit: cd.edges(fit, fdr=5), "such as 0.1"),
        (lambda fit: cd.edges(fit["B"]), "Expected one fit"),
        (
            lambda fit: cd.log_likelihood(fit, cd.from_covariances([np.eye(4)], [[1, 0, 0, 0]], 9)),
            "same variables",
        ),
    ],
)
def test_bad_questions_name_their_cause(call, cause):
    with pytest.raises(cd.InputError, match=cause):
        call(exact_fit())


def test_a_fit_is_read_by_its_labels_however_it_is_sorted():
    fit = exact_fit()
    shuffled = fit.isel(effect=[2, 0, 3, 1], variable=[3, 2, 1, 0]).transpose("cause", ...)
    assert cd.edges(shuffled, 0.05).equals(cd.edges(fit, 0.05))
    assert abs(cd.predict(shuffled, {"a": 3})["means"] - cd.predict(fit, {"a": 3})["means"]).max() < 1e-12
    assert abs(cd.total_effects(shuffled) - cd.total_effects(fit)).max() < 1e-12
    design = cd.make_design("single", 4)
    stats = cd.from_covariances(cd.covariances(TRUTH, design).values, design, 100, names=list("abcd"))
    for start in (shuffled, shuffled["B"]):
        assert abs(cd.fit(stats, "loc", lam=1, start=start, radius=0)["B"] - fit["B"]).max() < 1e-12
    with pytest.raises(cd.InputError, match="whole fit"):
        cd.edges(fit.sel(effect=["a"]))


def test_one_row_knockouts_are_warned_of_despite_many_controls():
    rng = np.random.default_rng(0)
    experiments = [rng.normal(size=(rows, 4)) for rows in (500, 1, 1, 1, 1)]
    fit = cd.fit(cd.read(experiments, [[], [0], [1], [2], [3]]))
    assert any("4 of them from interventions" in sentence for sentence in fit.attrs["warnings"])
