"""What follows a fit: its checks on itself, predictions, comparisons, suggestions, known links and loops."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import cyclicdist as cd
from cyclicdist.cli.main import main
from cyclicdist.core.network.count_scale import CountScale
from cyclicdist.core.network.prediction import doses, expected_shifts
from cyclicdist.fitting.data import UserData
from cyclicdist.fitting.network import _edges_cover
from cyclicdist.fitting.verdict import verdict

# No target is measured. R1 and R2 act alike, and through T, which moves v0 to v11. S moves v24 to v35.
P = 60
OF_T, OF_R, OF_S = (np.roll(np.pad(np.resize([1.0, -0.8, 0.9], 12), (0, P - 12)), k) for k in (0, 12, 24))
EFFECTS = {"R1": OF_T + OF_R, "R2": OF_T + OF_R, "T": OF_T, "S": OF_S}


def cells(effects=EFFECTS, guides=4, seed=0, strength=1, name="g"):
    rng, means = np.random.default_rng(seed), effects | {"control": np.zeros(len(effects["T"]))}
    targets = [*np.repeat(list(effects), guides), *["control"] * (8 if guides > 1 else 1)]
    shifts = np.array([means[target] for target in targets]) * np.resize(strength, len(targets))[:, None]
    X = np.repeat(shifts, 60, axis=0)
    table = pd.DataFrame(X + rng.normal(size=X.shape)).add_prefix("v")
    table = table.assign(
        target=np.repeat(targets, 60), guide=np.repeat([f"{name}{k}" for k in range(len(targets))], 60)
    )
    return cd.read(table, "target", guides="guide", keep_unknown=True)


def links(fit, fdr=0.1):
    return set(cd.pathways(fit, fdr)[["cause", "effect"]].itertuples(index=False, name=None))


@pytest.fixture(scope="module")
def fit():
    return cd.fit(cells())


def test_a_sound_screen_passes_with_the_figures_that_its_noise_allows(fit):
    assert [check.outcome for check in verdict(fit).checks] == ["passed"] * 3
    assert (
        fit["check_mock_targets"] == 1 and fit["check_mock_links"] == 0 and fit["check_mock_responses"] <= 3
    )
    assert fit["check_recurring_links"] >= 0.9 * fit["check_half_links"] >= 0.9 * 2 * 33
    # A half's shift has the variance 1/120 + 1/240, and a prediction is at most as noisy as that.
    noise = (1 / 120 + 1 / 240) / np.mean(OF_T[:12] ** 2)
    assert 0.7 * noise < fit["check_error"] < 2.5 * noise < 0.1 < fit["check_error_of_mean"] < 0.5


@pytest.mark.parametrize(
    "figures",
    [{"mock_responses": 30}, {"mock_links": 15}, {"reversed_links": 20}, {"error": 1.1}],
    ids=str,
)
def test_each_bad_figure_fails_the_fit_and_is_said_first(fit, figures):
    found = verdict(fit.assign({f"check_{name}": value for name, value in figures.items()}))
    assert [found.outcome, *(check.outcome for check in found.checks)] == ["failed"] * 2 + ["passed"] * 2
    assert str(*figures.values()) in found.checks[0].finding


def test_a_screen_whose_links_come_from_off_target_hits_says_so_first():
    B, design = (
        0.6 * cd.random_graph("regular", 40, 2, seed=0),
        cd.make_design("single", 40, guides=2, controls=20),
    )
    samples = cd.simulate(B, design, 80 * design.E, seed=0, scenario="screen+soft+duds+off_target+drift")
    with pytest.warns(UserWarning, match="fails a check"):
        fit = cd.fit(samples, "robust")
    assert fit.attrs["warnings"][0].startswith("This fit fails")


def test_checks_that_cannot_be_made_say_why(fit):
    shifts = np.kron(np.eye(30), [1.5, -1.5])  # each target has two variables of its own
    lone = cd.fit(cells({"T" * (k + 1): row for k, row in enumerate(shifts)}, guides=1))
    assert lone.attrs["halves"] == "rows" and "check_mock_targets" not in lone
    assert "two control guides" in lone.attrs["unchecked"][0] and "off-target" in lone.attrs["unchecked"][1]
    # Halves of 60 rows differ with the variance 2/30, and by as much again through their controls.
    assert 0.7 * (2 / 30) < lone["check_error"] * 1.5**2 < 1.5 * (4 / 30)
    table = verdict(cd.fit(cd.from_responses(cd.responses(fit))))
    assert table.outcome == "untested" and "one estimate" in table.checks[1].finding
    assert table.checks[0].finding.startswith("The negative-control check was skipped")


def test_an_unmeasured_target_is_predicted_better_than_it_was_measured(fit, tmp_path):
    cd.save(fit, tmp_path / "fit.zarr")
    loaded = cd.load(tmp_path / "fit.zarr")
    assert verdict(loaded) == verdict(fit)
    for target, truth in EFFECTS.items():
        found = cd.predict(loaded, target=target)
        gaps, raw = found["shift"] - truth, fit["response"].sel(intervention=target) - truth
        assert (gaps**2).sum() < 0.7 * (raw**2).sum()
        assert (abs(gaps) <= 2 * found["standard_error"]).mean() >= 0.9
        assert found["standard_error"].max() < 0.15


@pytest.mark.parametrize(
    ("targets", "truth"),
    [(["T", "S"], OF_T + OF_S), (["R1", "T"], OF_T + OF_R), (["R1|R2", "S"], OF_T + OF_R + OF_S)],
)
def test_targets_add_up_but_a_shared_pathway_counts_once(fit, targets, truth):
    np.testing.assert_allclose(cd.predict(fit, target=targets)["shift"], truth, atol=0.3)


@pytest.mark.parametrize("estimator", ["robust", "adaptive"])
def test_two_measured_targets_follow_the_linear_model(six_genes, estimator):
    fit = cd.fit(cd.read(six_genes(hard=True), "target", guides="guide"), estimator)
    shift = cd.predict(fit, target=["A", "B"])["shift"].to_series()
    own = [fit["response"].sel(intervention=gene, variable=gene) for gene in "AB"]
    np.testing.assert_allclose(shift[["A", "B"]], own)
    np.testing.assert_allclose(shift[list("CDEF")], [0.6 * shift["B"], 0, 0, 0], atol=0.2)


def test_the_links_predict_the_mean_guide_and_not_the_strong_ones():
    explained = cd.fit(cells(strength=[0.4, 1.6]))["response_by_links"].sel(intervention="S").values
    assert explained @ OF_S / (OF_S @ OF_S) == pytest.approx(1, abs=0.12)


def test_a_residual_is_kept_only_if_it_stands_out_from_noise():
    residuals = np.append(np.random.default_rng(0).normal(size=200), 12)[None]
    means = expected_shifts(3 + residuals, np.ones((1, 201)), np.full((1, 201), 3), np.zeros((1, 201), bool))[
        0
    ][0]
    assert means[:-1].std() < 0.1 and means[-1] == pytest.approx(15, abs=0.5)


@pytest.mark.slow
def test_mock_targets_respond_as_often_as_the_screens_level_allows():
    fits = [cd.fit(cells(seed=seed)) for seed in range(8)]
    # Each of the 60 variables passes with the probability 0.1 · responses / (4 · 60).
    expected = sum(0.1 * fit["check_responses"].item() / 4 for fit in fits)
    assert (
        abs(sum(fit["check_mock_responses"].item() for fit in fits) - expected) < 3 * expected**0.5 < expected
    )


def test_doses_meet_each_perturbation_once():
    np.testing.assert_allclose(doses(np.array([[1, 0], [0.3, 1]])), [1, 0.7])
    np.testing.assert_allclose(doses(np.array([[1, 0], [1.5, 1]])), [1, 0])
    np.testing.assert_allclose(
        doses(np.array([[1, 2], [0.5, 1]])), [0, 1], atol=1e-9
    )  # the stronger of a group


@pytest.mark.parametrize("power", [0, 1])
def test_the_scale_of_counts_is_undone(power):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.poisson(np.repeat(rng.uniform(0.8, 6, (4, 30)), 50, axis=0))).add_prefix("v")
    raw = UserData(cd.read(table, np.repeat(["control", "v0", "v1", "v2"], 50), counts=True)).shifts
    scale = CountScale.of(power, raw.log_counts, raw.scale)
    straight = scale.forward(raw.values, raw.sampling)[0]
    assert abs(straight - raw.values).max() > 0.3
    np.testing.assert_allclose(scale.inverse(straight), raw.values, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"target": "r1"}, "Did you mean 'R1'"),
        ({"target": ["v40"]}, "not targeted.*give its value"),
        ({"target": []}, "empty"),
        ({"target": "T", "intervention": {"v0": 1}}, "not both"),
    ],
)
def test_a_bad_target_is_refused(fit, given, message):
    with pytest.raises(cd.InputError, match=message):
        cd.predict(fit, **given)


def test_an_old_fit_says_what_it_lacks():
    old = cd.load(Path(__file__).parents[1] / "stores/v1/fit.zarr")
    assert verdict(old).outcome == "untested"
    for question in (lambda: cd.predict(old, target=0), lambda: cd.compare(old, old)):
        with pytest.raises(cd.InputError, match="Fit again"):
            question()


@pytest.fixture(scope="module")
def changed():
    return cd.fit(cells(EFFECTS | {"S": OF_S + 0.7 * (np.arange(P) >= 57)}, seed=1))


def test_a_comparison_finds_the_planted_differences(fit, changed):
    table = cd.compare(fit, changed, fdr=0.01)
    assert list(table) == ["target", "variable", "difference", "standard_error", "q_value"]
    assert sorted(zip(table["target"], table["variable"], strict=True)) == [
        ("S", f"v{k}") for k in (57, 58, 59)
    ]
    np.testing.assert_allclose(table["difference"], 0.7, atol=0.3)
    np.testing.assert_allclose(table["standard_error"], np.sqrt(2 / 240 + 2 / 480), rtol=0.2)
    assert len(cd.compare(fit, changed.isel(variable=slice(10)), None)) == 40
    with pytest.raises(cd.InputError, match="no targets in common"):
        cd.compare(fit, fit.assign_coords(intervention=list("abcd")))


def test_weaker_guides_are_no_difference_unless_they_are_the_same_guides():
    strong = {target: 2 * effects for target, effects in EFFECTS.items()}
    first = cd.fit(cells(strong, strength=[0.5, 1.5, 0.7, 1.3]))
    same, other = (cd.fit(cells(strong, seed=1, strength=[0.3, 1.1, 0.5, 0.9], name=name)) for name in "gh")
    assert len(cd.compare(first, other)) <= 1 and len(cd.compare(first, same)) > 60


def test_the_command_compares_folders_and_overwrites_nothing(fit, changed, tmp_path):
    cd.save(fit, tmp_path / "a" / "fit.zarr")
    cd.save(changed, tmp_path / "b.zarr")
    words = ["compare", f"{tmp_path}/a", f"{tmp_path}/b.zarr", "--fdr", "0.01", "--out", f"{tmp_path}/d.csv"]
    assert "3 differences" in CliRunner().invoke(main, words).output
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "d.csv"), cd.compare(fit, changed, 0.01))
    assert "exists" in CliRunner().invoke(main, words).output


@pytest.mark.parametrize("estimator", ["robust", "adaptive"])
def test_the_mediator_is_suggested_first(six_genes, estimator):
    edges = {("A", "B"): 0.8, ("B", "C"): 0.7, ("B", "D"): -0.7, ("A", "E"): 0.6}
    fit = cd.fit(cd.read(six_genes("AF", edges=edges, hard=True), "target", guides="guide"), estimator)
    table = cd.suggest(fit)
    assert table.loc[0, "target"] == "B" and not {"A", "F"} & set(table["target"])
    assert {"C", "D"} <= {effect for _, effect in table.loc[0, "links"]}
    assert 0.5 < table.loc[0, "expected_links"] < table["expected_links"].sum() + 1e-9 < len(edges)


def test_groups_and_unmeasured_targets_can_be_forbidden_and_required(fit):
    assert {("R1|R2", "T"), ("R1|R2", "v12"), ("S", "v24")} <= links(fit)
    known = cd.fit(
        cells(), forbidden=[("R1|R2", "v12"), ("S", "v24")], required=[("R1|R2", "v50"), ("S", "v25")]
    )
    assert links(fit, 0.01) - links(known) == {("R1|R2", "v12"), ("S", "v24")}
    assert known["response_by_links"].sel(intervention="S", variable="v24") == 0
    required = cd.pathways(known, None).set_index(["cause", "effect"])["q_value"]
    assert required["R1|R2", "v50"] > 0.01 > required["S", "v25"]  # each is judged by its weight
    apart = links(cd.fit(cells(), forbidden=[("R1|R2", "T")]))
    assert ("R1|R2", "T") not in apart and sum(("R1|R2", f"v{k}") in apart for k in range(12)) > 6
    with pytest.raises(cd.InputError, match="Use robust"):
        cd.fit(cells(), "adaptive", required=[("S", "v1")])


def test_a_loop_has_the_product_of_its_steps(six_genes, fit):
    found = cd.loops(cd.fit(cd.read(six_genes(), "target", guides="guide")), 0.05, table=True)
    assert (
        found[["loop", "sign"]].values.tolist() == [[list("ABC"), -1]] and found.loc[0, "probability"] > 0.95
    )
    assert cd.loops(fit, table=True).empty
    rows = [("R1|R2", "T", -1, 0.9), ("T", "S", -1, 0.8), ("S", "R1|R2", 1, 0.7), ("S", "U", 1, 1)]
    steps = pd.DataFrame(rows, columns=["cause", "effect", "sign", "probability"])
    steps = xr.Dataset(
        steps.assign(kind="acts through", q_value=0.01).add_prefix("pathway_").rename_axis("pathway")
    )
    found = cd.loops(fit.drop_dims("pathway").merge(steps), table=True)
    assert found.values.tolist() == [[["R1|R2", "T", "S"], 1, pytest.approx(0.9 * 0.8 * 0.7)]]


@pytest.mark.slow
def test_a_wide_fit_predicts_and_checks_every_variable():
    effects = {target: np.pad(shifts, (2600 - P, 0)) for target, shifts in EFFECTS.items()}
    fit = cd.fit(cells(effects))
    assert fit.sizes["effect"] < 2600 and verdict(fit).outcome == "passed"
    np.testing.assert_allclose(cd.predict(fit, target=["T", "S"])["shift"][-P:], OF_T + OF_S, atol=0.3)
    assert len(cd.compare(fit, fit, None)) == 4 * 2600 and len(cd.suggest(fit))


def test_of_many_targets_the_halves_take_those_with_links(fit, monkeypatch):
    monkeypatch.setattr("cyclicdist.core.estimators.self_check._MOST_TARGETS", 5)
    many = cd.fit(cells({f"idle{k}": np.zeros(P) for k in range(20)} | EFFECTS))
    assert many["check_targets"] == 24 and many["check_recurring_links"] >= 0.9 * fit["check_recurring_links"]


def test_halves_of_wells_differ_as_wells_do():
    rng, (target, well, _) = np.random.default_rng(0), np.indices((31, 4, 200)).reshape(3, -1)
    X = np.kron(np.eye(31, 30), [3, -3])[target] + rng.normal(0, 0.4, (31, 4, 60))[target, well]
    table = pd.DataFrame(X + rng.normal(size=X.shape)).add_prefix("v").assign(well=4 * target + well)
    names = np.array([*(f"T{k}" for k in range(30)), "control"])[target]
    found = cd.fit(cd.read(table, names, replicates="well", keep_unknown=True))
    # Means of two wells differ with the variance 0.4², and by as much again through their controls.
    assert found.attrs["halves"] == "replicates" and 0.7 * 0.4**2 < found["check_error"] * 3**2 < 3 * 0.4**2


def test_a_groups_link_gives_way_only_to_edges_that_lead_from_all_its_members():
    chain = {("A", "B"), ("B", "C"), ("C", "x")}
    assert _edges_cover(chain, ["A", "B", "C"], ["x"])
    assert not _edges_cover(chain, ["A", "C"], ["x"]) and not _edges_cover(chain, ["A", "B"], ["x"])
