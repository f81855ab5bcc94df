import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclicdist as cd

CONFOUNDED = [1, 0, 0, 1, -1, 1]


def robust(table, **options):
    return cd.fit(cd.read(table, "target", guides="guide"), "robust", **options)


def scores(fit, B):
    found, true = (fit["support"] & (fit["q_value"] <= 0.1)).values, B != 0
    covered = ((fit["lower"] <= B) & (fit["upper"] >= B)).values
    return (found & ~true).sum() / max(found.sum(), 1), found[true].mean(), covered[true].mean()


@pytest.mark.parametrize("controls", [6, 0])
def test_soft_interventions_and_a_hidden_cause_do_not_mislead_it(six_genes, six_edges, listed, controls):
    fit = robust(six_genes(loadings=CONFOUNDED, controls=controls))
    assert listed(fit) == pytest.approx(six_edges, abs=0.1)
    edges = cd.edges(fit)
    assert (
        fit["converged"]
        and (edges["lower"] <= edges["weight"]).all()
        and (edges["weight"] <= edges["upper"]).all()
    )
    assert fit["noise_covariance"].sel(variable="D", variable2="E") == pytest.approx(-1, abs=0.2)
    assert cd.predict(fit, {"D": 2.0})["means"].sel(variable="E") == pytest.approx(1.2, abs=0.15)


def test_a_standard_error_is_that_of_a_ratio_of_shifts(six_genes):
    table = six_genes(edges={("D", "E"): 0.6}, cells=400)
    push = table.query("target == 'D'")["D"].mean()
    # By the delta method, for independent errors. E's variance is 1 + 0.6². Idle rows are the baseline.
    expected = np.sqrt((1 + 2 * 0.6**2) * (1 / 1200 + 1 / 7200)) / abs(push)
    assert robust(table)["standard_error"].sel(cause="D", effect="E") == pytest.approx(expected, rel=0.2)


def test_off_target_hits_and_dud_guides_make_no_edges(six_genes, six_edges, listed):
    table = six_genes()
    table.loc[table["guide"] == "g7", "F"] -= 3
    table.loc[table["guide"] == "g0", "target"] = "D"
    assert listed(robust(table)) == pytest.approx(six_edges, abs=0.1)


def test_no_evidence_is_not_reported_as_no_edge(six_genes):
    fit = robust(six_genes(targets="ABC", loadings=CONFOUNDED))
    assert fit["moved"].values.tolist() == [True] * 3 + [False] * 3
    unknown = fit.sel(cause=["D", "E", "F"])
    assert unknown["q_value"].isnull().all() and unknown["standard_error"].isnull().all()
    assert not unknown["support"].any()


def test_targets_that_act_without_moving_are_named_and_give_no_reversed_edge(six_genes, six_edges, listed):
    table = six_genes(hard=True)
    for gene in "ABCDEF":
        table.loc[table["target"] == gene, gene] = np.random.default_rng(0).normal(size=450)
    with pytest.warns(UserWarning, match="do not move.*'A', 'B', 'C', 'D'"):
        fit = cd.fit(cd.read(table, "target", guides="guide"))
    assert fit.attrs["estimator"] == "robust" and ("D", "E") in listed(fit, 0.1).keys() <= six_edges.keys()
    assert (
        fit["inclusion"].sel(cause="D", effect="E") > 0.9 > 0.5 > fit["inclusion"].sel(cause="E", effect="D")
    )


def test_the_last_variable_is_found_as_a_cause_beside_several_stronger_ones():
    B = np.zeros((8, 8))
    B[0, 1:4], B[0, 7] = 0.6, 0.15
    design = cd.make_design("single", 8, guides=3, controls=10)
    fit = cd.fit(cd.simulate(B, design, 200 * design.E, seed=0, scenario="screen"), "robust")
    np.testing.assert_array_equal(fit["inclusion"] > 0.9, B != 0)


def test_one_row_for_each_experiment_is_enough():
    rng, p = np.random.default_rng(0), 30
    B = np.diag(rng.choice([-0.7, 0.7], p - 1), -1)
    rows = np.linalg.solve(np.eye(p) - B, rng.normal(size=(p, p)) - 15 * np.eye(p)).T
    fit = cd.fit(cd.read(rows, range(p)))
    false_share, power, _ = scores(fit, B)
    assert fit.attrs["estimator"] == "robust" and false_share < 0.1 and power > 0.9


def test_covariances_serve_where_the_means_do_not_move_but_only_if_targets_are_cut(simulated):
    B, stats = simulated(p=12, n=20_000, scenario="confounded")
    false_share, power, coverage = scores(cd.fit(stats, "robust"), B)
    assert false_share < 0.15 and power > 0.7 and coverage > 0.85
    observed = cd.simulate(B, cd.make_design([[]], 12), 20_000, seed=0)["X"].values
    fit = cd.fit(cd.read(np.split(observed, 8), cd.make_design("binary", 12).targets))
    assert fit.attrs["estimator"] == "robust" and not fit["support"].any()


def test_units_and_origins_only_rescale_the_weights(six_genes):
    table, factors = six_genes(loadings=CONFOUNDED), pd.Series([1e3, 1, 0.01, 5, 1, 2], list("ABCDEF"))
    rescaled = table.assign(**(table[factors.index] * factors + 50))
    expected = robust(table)["B"].values * np.outer(factors, 1 / factors)
    assert robust(rescaled)["B"].values == pytest.approx(expected, rel=1e-4, abs=1e-12)


def test_prior_knowledge_is_honoured(six_genes):
    fit = robust(six_genes(), forbidden=[("D", "E")], required=[("F", "A")])
    forbidden, required = fit.sel(cause="D", effect="E"), fit.sel(cause="F", effect="A")
    assert forbidden["B"] == 0 and forbidden["q_value"].isnull() and not forbidden["support"]
    assert required["support"] and required["lower"] < 0 < required["upper"] and required["q_value"] > 0.05


@pytest.mark.slow
def test_a_required_edge_that_is_not_there_is_no_finding_among_the_pathways(six_genes, six_edges):
    fit = cd.fit(cd.read(six_genes(), "target", guides="guide"), "robust", required=[("D", "F"), ("A", "B")])
    links = cd.pathways(fit, None).set_index(["cause", "effect"])["q_value"]
    assert links["D", "F"] == fit["q_value"].sel(cause="D", effect="F") > 0.01
    assert set(links[links <= 0.01].index) == set(six_edges) and links.is_monotonic_increasing


def test_the_fit_is_the_same_on_threads_and_workers_and_needs_no_covariance_for_each_experiment(
    screen, client, monkeypatch
):
    monkeypatch.setattr("cyclicdist.fitting.data.to_moments", None)
    samples = screen("screen+hidden")[1]
    with dask.config.set(num_workers=1):
        alone = cd.fit(samples)
    assert alone.identical(cd.fit(samples)) and alone.identical(cd.fit(samples, client=client))


@pytest.mark.slow
def test_unnamed_batches_are_taken_out_if_guides_show_them(screen):
    B, samples = screen("screen+plates")
    false_share, power, _ = scores(cd.fit(samples), B)
    assert false_share < 0.15 and power > 0.7


@pytest.mark.slow
def test_a_mediator_whose_shift_a_batch_hides_leaves_no_sure_shortcut():
    B = cd.random_graph("regular", 30, 2, eta=0.1, seed=0)
    design = cd.make_design("single", 30, guides=3, controls=30, missing=15)
    fit = cd.fit(cd.simulate(B, design, 12_000, seed=0, scenario="screen+plates"), "robust")
    assert (fit["inclusion"].values[B != 0] > 0.95).sum() > 10 and fit["inclusion"].values[
        B == 0
    ].max() < 0.95


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 9), marks=pytest.mark.slow)])
def test_with_few_targets_no_step_through_another_variable_is_skipped(screen, seeds):
    false = listed = 0
    for seed in seeds:
        B, samples = screen("screen+hidden", p=30, seed=seed, cells=200, missing=24)
        fit = cd.fit(samples)
        found = (fit["support"] & (fit["q_value"] <= 0.1)).values
        false, listed = false + (B[found] == 0).sum(), listed + found.sum()
    assert false <= 0.12 * listed and listed > 6 * len(seeds)


def test_off_target_hits_on_a_hub_are_not_taken_for_a_batch():
    B = np.zeros((24, 24))
    B[1:16, 0] = 0.6
    design = cd.make_design("single", 24, guides=3, controls=12)
    samples = cd.simulate(B, design, 12_000, seed=0, scenario="screen+soft")
    hit = samples["sample_experiment"].isin(
        np.flatnonzero(design.intervened.any(axis=1))[[20, 30, 40, 50, 60]]
    )
    fit = cd.fit(
        samples.assign(X=samples["X"] - 2 * hit * xr.DataArray(B[:, 0] + np.eye(24)[0], dims="variable"))
    )
    assert fit["B"].values == pytest.approx(B, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("carried", [list("ABCDEF") * 25, ["A"] * 75], ids=["every guide", "one guide"])
def test_controls_that_carry_undetected_guides_make_no_edges(six_edges, listed, carried):
    genes, rng, false = list("ABCDEF"), np.random.default_rng(0), 0
    B = pd.DataFrame(0.0, genes, genes)
    for (cause, effect), weight in six_edges.items():
        B.loc[effect, cause] = weight
    guides = np.r_[np.repeat(genes, 150), carried, ["control"] * (300 - len(carried))]
    for _ in range(3):
        inputs = rng.normal(size=(len(guides), 6)) - 3 * (guides[:, None] == genes)
        table = pd.DataFrame(inputs @ np.linalg.inv(np.eye(6) - B).T, columns=genes)
        found = listed(cd.fit(cd.read(table, [*guides[:900], *["control"] * 300]), "robust"))
        assert {edge: found.get(edge) for edge in six_edges} == pytest.approx(six_edges, abs=0.12)
        false += len(found) - len(six_edges)
    assert false <= 1


def test_a_target_that_all_others_repress_is_not_taken_for_a_guide_among_the_controls():
    genes, rng, B = list("ABCDEFG"), np.random.default_rng(0), np.zeros((7, 7))
    B[-1, :-1], guides = -0.5, np.repeat([*genes, "control", "control"], 150)
    inputs = rng.normal(size=(len(guides), 7)) - 3 * (guides[:, None] == genes)
    table = pd.DataFrame(inputs @ np.linalg.inv(np.eye(7) - B).T, columns=genes)
    assert (cd.fit(cd.read(table, list(guides)), "robust")["support"].values == (B != 0)).all()


def test_controls_from_another_batch_make_no_edges(screen):
    samples = screen("screen", d=0)[1]
    controls = samples["sample_experiment"].isin(np.flatnonzero(~samples["intervened"].any("variable")))
    offsets = xr.DataArray(np.random.default_rng(0).normal(scale=0.3, size=24), dims="variable")
    with pytest.warns(UserWarning, match="controls differ"):
        fit = cd.fit(samples.assign(X=samples["X"] + controls * offsets))
    assert not fit["support"].any() and (fit["response_q_value"] < 0.05).sum() < 28  # 24 are the targets' own


@pytest.mark.slow
def test_drift_among_guides_of_very_unequal_size_makes_no_edges():
    rng, targets = np.random.default_rng(0), [[]] * 4 + [[j] for j in range(16) for _ in range(2)]
    for _ in range(3):
        means = rng.normal(scale=0.2, size=(36, 16)) - 3 * cd.make_design(targets, 16).intervened
        guides = [mean + rng.normal(size=(int(5 * 400 ** rng.random()), 16)) for mean in means]
        fit = cd.fit(cd.read(guides, targets))
        assert not fit["support"].any()


def test_with_one_guide_an_off_target_hit_is_not_listed(screen):
    assert not cd.fit(screen("screen+off_target", d=0, guides=1, controls=1, cells=400)[1])["support"].any()


@pytest.mark.slow
@pytest.mark.parametrize("departures", ["soft+hidden+measured", "drift", "off_target+duds+escape"])
def test_lists_and_intervals_are_calibrated(screen, departures):
    pairs = (screen(f"screen+{departures}", p=30, seed=seed) for seed in range(10))
    false_share, power, coverage = np.mean([scores(cd.fit(samples), B) for B, samples in pairs], axis=0)
    assert false_share < 0.1 and power > 0.7 and coverage > 0.9


def test_the_hit_of_a_targets_one_working_guide_is_no_link(six_genes, six_edges):
    table = six_genes(guides=2, cells=300)
    working, dud = table.query("target == 'F'")["guide"].unique()
    table.loc[table["guide"] == dud, "F"] -= table.loc[table["guide"] == dud, "F"].mean()
    table.loc[table["guide"] == working, "E"] -= 2
    links = cd.pathways(robust(table))
    assert set(zip(links["cause"], links["effect"], strict=True)) == set(six_edges)
