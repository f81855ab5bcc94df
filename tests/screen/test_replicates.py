"""What counts as a replicate, for cells in wells, bulk rows and tables of effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cyclicdist as cd

GENES = [f"G{j}" for j in range(80)]


def wells(count, cells=40, between=0.3, effects=0.0, guides=1, targets=10, seed=0):
    """Unmeasured targets in `count` donors, a well each, which the guides share."""
    rng = np.random.default_rng(seed)
    target, donor, _ = np.indices((targets + 1, count, cells)).reshape(3, -1)
    shifts = effects * rng.normal(size=(targets + 1, 80)) * (np.arange(targets + 1) > 0)[:, None]
    X = shifts[target] + between * rng.normal(size=(targets + 1, count, 80))[target, donor]
    table = pd.DataFrame(X + rng.normal(size=X.shape), columns=GENES)
    names = np.array(["control", *(f"T{t}" for t in range(targets))])[target]
    table = table.assign(target=names, donor=[f"d{d}" for d in donor], well=target * count + donor)
    return shifts, table.assign(guide=target * guides + rng.integers(guides, size=len(X)))


def read(table, **options):
    unused = {"donor", "well", "guide"} - {*np.hstack([[], *options.values()])}
    return cd.read(table.drop(columns=[*unused]), "target", keep_unknown=True, **options)


def scores(shifts, samples):
    found = cd.responses(samples)
    true = shifts[found["target"].str[1:].astype(int) + 1, found["variable"].str[1:].astype(int)]
    return found.assign(score=(found["shift"] - true) / found["standard_error"])


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "donor"},
        {"replicates": "well"},
        {"guides": "well"},
        {"guides": "guide", "replicates": "well"},
    ],
)
def test_the_error_is_that_of_the_wells_however_broad_the_effects(options):
    shifts, table = wells(3, effects=1, guides=3)
    found = scores(shifts, read(table, **options))
    assert found["standard_error"].median() == pytest.approx(np.sqrt(2 * (0.3**2 + 1 / 40) / 3), rel=0.08)
    assert found["score"].std() == pytest.approx(1, abs=0.12)


def test_the_covariate_that_makes_the_wells_counts_and_not_one_that_cuts_across_them():
    shifts, table = wells(3)
    table["phase"] = np.resize(["G1", "S", "G2M"], len(table))
    found = scores(shifts, read(table, covariates=["phase", "donor"]))
    assert found["score"].std() == pytest.approx(1, abs=0.12)


def test_wells_that_differ_are_not_said_to_have_different_effects():
    samples = read(wells(3, cells=100, between=0.5)[1], covariates="donor")
    assert not any("differ between the levels" in note for note in samples.attrs["notes"])


def test_lanes_of_one_well_are_no_replicates():
    shifts, table = wells(1, cells=120)
    table["donor"] = np.resize(["lane1", "lane2", "lane3"], len(table))
    assert scores(shifts, read(table, covariates="donor"))["q_value"].min() > 0.1


def test_guides_that_share_a_targets_one_well_are_no_replicates():
    shifts, table = wells(1, cells=150, guides=3)
    found = scores(shifts, read(table, guides="guide", replicates="well"))
    assert found["q_value"].min() > 0.1 and found["score"].std() == pytest.approx(1, abs=0.15)


def test_guides_in_wells_of_their_own_count_their_variance_once():
    shifts, table = wells(3)
    found = scores(shifts, read(table.assign(guide=table["well"]), guides="guide", replicates="well"))
    assert found["standard_error"].median() == pytest.approx(np.sqrt(2 * (0.3**2 + 1 / 40) / 3), rel=0.1)


def test_one_knockout_in_three_donors_is_a_paired_t_test_that_borrows_degrees():
    """Donors' levels are fitted to the same six wells, which leaves two degrees of freedom of four."""
    shifts, table = wells(3, between=1, targets=1)
    found = scores(shifts, read(table, covariates="donor"))
    assert found["standard_error"].median() == pytest.approx(np.sqrt(2 * (1 + 1 / 40) / 3), rel=0.15)


def test_an_error_from_few_wells_has_students_tails_however_many_the_cells():
    rng = np.random.default_rng(0)
    table = wells(3, between=rng.lognormal(0, 1.2, 80), targets=2)[1]
    table.loc[table["target"] == "T0", "G0"] += 12 * table["G0"].std()
    best = cd.responses(read(table, replicates="well")).iloc[0]
    # Nine wells of three targets have six degrees of freedom, and the prior adds a few.
    fewest, most = 160 * 2 * stats.t.sf(best["shift"] / best["standard_error"], [5, 12])
    assert most < best["q_value"] < fewest


def test_what_most_replicated_drugs_share_is_a_response_and_no_batch_of_controls():
    table = wells(3, cells=1, between=0)[1]
    table.loc[table["target"].between("T0", "T6"), GENES] += np.resize([6, -6], 80)
    found = cd.responses(read(table)).query("q_value < 0.01")["target"].value_counts()
    assert (found[[f"T{t}" for t in range(7)]] > 75).all() and found.sum() < 570


def test_samples_that_all_targets_share_are_adjusted_for():
    shifts, table = wells(3, between=0)
    table.loc[table["donor"] == "d1", GENES] += 2
    errors = scores(shifts, read(table, replicates="donor"))["standard_error"]
    assert errors.median() == pytest.approx(np.sqrt(2 / 120), rel=0.1)


def test_two_drugs_that_differ_widen_only_their_own_errors():
    shifts, table = wells(6, cells=1, between=0, targets=3)
    table["guide"] = table["target"] + np.where((table["target"] == "T0") & (table["donor"] < "d3"), "b", "a")
    table.loc[table["guide"] == "T0b", GENES] += np.random.default_rng(1).normal(0, 5, 80)
    errors = scores(shifts, read(table, guides="guide")).groupby("target")["standard_error"].median()
    assert errors["T0"] > 3 * errors["T1"] and errors[["T1", "T2"]].to_numpy() == pytest.approx(
        np.sqrt(2 / 6), rel=0.15
    )


@pytest.mark.parametrize("targets", [1, 4, 10])
def test_with_one_well_a_target_the_idle_genes_show_the_error(targets):
    shifts, table = wells(1, cells=150, targets=targets)
    assert scores(shifts, read(table))["q_value"].min() > 0.1


@pytest.mark.parametrize("options", [{}, {"guides": "well"}])
def test_broad_effects_that_bulk_triplicates_agree_on_are_responses(options):
    shifts, table = wells(3, cells=1, between=0, effects=5, targets=8)
    found = scores(shifts, read(table, **options))
    assert found["standard_error"].median() == pytest.approx(np.sqrt(2 / 3), rel=0.15)
    assert (found["q_value"] < 0.1).mean() > 0.7


def test_one_sample_in_which_everything_moves_is_believed_only_if_its_rows_are_replicates():
    shifts, table = wells(1, cells=100, between=0, effects=1, targets=1)
    assert scores(shifts, read(table))["q_value"].min() > 0.1
    found = scores(shifts, read(table.assign(well=range(200)), replicates="well"))
    assert found["standard_error"].median() == pytest.approx(np.sqrt(2 / 100), rel=0.05)


def test_a_tables_own_errors_are_believed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        [(f"T{t}", gene) for t in range(10) for gene in GENES], columns=["target", "variable"]
    )
    table = table.assign(shift=rng.normal(size=800), standard_error=rng.uniform(0.2, 0.4, 800))
    found = cd.responses(cd.from_responses(table)).merge(table, on=["target", "variable"])
    p_values = 2 * stats.norm.sf(abs(found["shift_y"] / found["standard_error_y"]))
    assert found["q_value"].to_numpy() == pytest.approx(stats.false_discovery_control(p_values), abs=1e-6)


@pytest.mark.parametrize(
    ("cells", "options", "name"), [(40, {"replicates": "well"}, "well 7 (T1)"), (1, {}, " 7 (T1)")]
)
def test_a_sample_that_disagrees_with_its_replicates_is_named(cells, options, name):
    shifts, table = wells(3, cells=cells, effects=3)
    assert not any("disagree" in note for note in read(table, **options).attrs["notes"])
    table.loc[table["well"] == 7, GENES] += shifts[5] - shifts[2]
    (note,) = (note for note in read(table, **options).attrs["notes"] if "disagree" in note)
    assert name in note and note.count("(") == 1


def test_wells_agree_if_they_differ_as_wells_do():
    table = wells(3)[1]
    table["target"] = table["target"].str.replace("T", "G")
    fit = cd.fit(read(table, guides="well"), "robust")
    assert fit["disagreement"].values == pytest.approx(np.ones(33), abs=0.3)


def test_the_replicates_pass_to_a_store_to_statistics_and_to_a_selection(tmp_path):
    samples = read(wells(3)[1], replicates="well", store=tmp_path / "s.zarr")
    errors = cd.responses(samples).set_index(["target", "variable"])["standard_error"]
    some = cd.read(tmp_path / "s.zarr", columns=GENES[:4:-1], keep_unknown=True)
    for source in (tmp_path / "s.zarr", cd.summarize(samples), samples.isel(variable=slice(5, None)), some):
        found = cd.responses(source).set_index(["target", "variable"])["standard_error"]
        assert found.to_numpy() == pytest.approx(errors[found.index].to_numpy(), rel=0.01)


@pytest.mark.parametrize(
    ("p", "seed"), [(24, 0), (24, 1), (24, 2), (24, 3), pytest.param(200, 0, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:The controls differ")
def test_unrecorded_plates_are_no_effects_with_one_guide_a_target(screen, p, seed):
    samples = screen("screen+plates", p, d=0, guides=1, controls=1, cells=400, seed=seed)[1]
    with pytest.warns(UserWarning, match="as batches do"):
        fit = cd.fit(samples)
    assert not ((fit["response_q_value"] <= 0.1) & ~fit["response_is_own"]).any()
    assert cd.pathways(fit, 0.1).empty and not fit["support"].any()


@pytest.mark.parametrize(("targets", "genes"), [(5, 16), (1, 45)])
def test_a_shared_program_or_a_master_regulator_is_no_batch(targets, genes):
    table = wells(1, cells=100, between=0, targets=30)[1]
    table.loc[table["target"].isin([f"T{t}" for t in range(targets)]), GENES[:genes]] += 1.5
    found = cd.responses(read(table)).query("q_value <= 0.1")
    assert targets * genes <= len(found) <= 1.25 * targets * genes


def test_in_a_small_table_the_controls_and_not_two_drugs_give_the_others_errors():
    rng, drugs = np.random.default_rng(0), np.repeat(np.arange(6), 400)
    X = rng.normal(size=(2400, 10)) + 2 * np.outer(drugs == 2, rng.normal(size=10))
    X[drugs == 4, 0] += 1
    targets = np.array(["control", "control", "A", "A", "B", "C"])[drugs]
    table = pd.DataFrame(X, columns=GENES[:10]).assign(target=targets, guide=drugs)
    found = cd.responses(cd.read(table, "target", guides="guide", keep_unknown=True)).query("q_value <= 0.1")
    assert found[["target", "variable"]].values.tolist() == [["B", "G0"]]


def test_pooled_replicates_are_a_covariate_of_stored_samples_too():
    donors, targets = np.repeat(list("wxyz"), 150), np.tile(["a", "b", "control"], 200)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 3)), columns=list("abc")).assign(
        t=targets
    )
    table["c"] += np.repeat([0, 3, -2, 1], 150)
    direct = cd.read(table.assign(donor=donors), "t", replicates="donor")
    again = cd.read(cd.read(table, "t").assign_coords(donor=("sample", donors)), replicates="donor")
    assert again["X"].values == pytest.approx(direct["X"].values)
    assert again["X"].values[:, 2].std() == pytest.approx(1, abs=0.1)
