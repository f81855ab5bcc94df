import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cyclicdist as cd
from cyclicdist.fitting.responses import _largest_first


def responses(table, **options):
    return cd.responses(cd.read(table, "target", **options)).set_index(["target", "variable"])


def test_with_no_guides_a_response_is_a_difference_of_means(six_genes):
    table = six_genes(guides=1, controls=2, cells=400).drop(columns="guide")
    found, groups = responses(table), table.groupby("target")
    means, squares = groups.mean(), groups.var().div(groups.size(), axis=0)
    shifts = (means - means.loc["control"]).stack()[found.index]
    errors = np.sqrt(squares + squares.loc["control"]).stack()[found.index]
    assert list(found.columns) == ["shift", "standard_error", "q_value"] and len(found) == 36
    assert found["shift"].to_numpy() == pytest.approx(shifts.to_numpy())
    assert found["standard_error"].to_numpy() == pytest.approx(errors.to_numpy(), rel=0.1)
    degrees = len(table) - 400 - 6  # of the six experiments that leave a variable alone
    p_values = 2 * stats.t.sf((found["shift"] / found["standard_error"]).abs(), degrees)
    own = np.array([target == variable for target, variable in found.index])
    for family in (own, ~own):
        assert found["q_value"][family].to_numpy() == pytest.approx(
            stats.false_discovery_control(p_values[family])
        )


def test_a_shift_that_one_guide_alone_shows_is_not_a_response(six_genes):
    table = six_genes()
    table.loc[table["guide"] == "g7", "F"] -= 3
    assert responses(table.drop(columns="guide")).loc[("A", "F"), "q_value"] < 1e-6
    found = responses(table, guides="guide")
    assert found.loc[("A", "F"), "q_value"] > 0.1 and found.loc[("A", "B"), "q_value"] < 1e-6


def test_a_hit_against_a_response_cannot_have_made_it(six_genes):
    table = six_genes(guides=4)
    before = responses(table, guides="guide").loc[("A", "B")]
    table.loc[table["guide"] == "g7", "B"] += 2.5
    after = responses(table, guides="guide").loc[("A", "B")]
    assert after["shift"] == pytest.approx(before["shift"] + 2.5 / 4, abs=0.03)
    assert after["standard_error"] == pytest.approx(before["standard_error"], rel=0.2)


@pytest.mark.parametrize("design", [{}, {"p": 16, "guides": 1, "controls": 1}])
def test_variance_between_guides_widens_the_errors(screen, design):
    found = cd.responses(screen("screen+drift=0.3", d=0, **design)[1])
    others = found[found["target"] != found["variable"].astype(str)]
    assert 0.75 < (others["shift"] / others["standard_error"]).std() < 1.05


def test_an_unmeasured_target_has_responses_and_is_no_control(six_genes, six_edges, listed):
    table = six_genes(targets="ABCDD")
    enhancer = table["guide"].isin(["g18", "g19", "g20"])
    table.loc[enhancer, "target"] = "enhancer"
    samples = cd.read(table, "target", guides="guide", keep_unknown=True)
    fit = cd.fit(samples)
    found = cd.responses(fit)
    assert found.equals(cd.responses(samples))
    assert set(found.query("target == 'enhancer' and q_value < 0.01")["variable"]) == {"D", "E"}
    assert listed(fit) == pytest.approx(six_edges, abs=0.1)
    assert fit["counts"].sum() == (~enhancer).sum()


def others(found, rate=0.1):
    return found[(found["q_value"] <= rate) & (found["target"] != found["variable"].astype(str))]


def null_table(kind, rng, p=150):
    """Ten targets that fall, and move nothing else."""
    targets = np.repeat(["control", *(f"G{j}" for j in range(10))], 1 if kind == "pseudobulk" else 3)
    targets = np.r_[targets, ["control"] * {"pseudobulk": 11, "sparse": 100}.get(kind, 0)]
    own, sizes = targets[:, None] == [f"G{j}" for j in range(p)], np.ones(len(targets))
    if kind == "sparse":
        values = np.log1p(rng.poisson(rng.lognormal(-1, 1, p) * np.where(own, 0.2, 1)))
    else:
        sizes = np.rint(rng.lognormal(4, 1, len(targets))) + 3 if kind == "pseudobulk" else sizes
        values = rng.lognormal(0, 0.4, p) * (rng.normal(size=own.shape) / np.sqrt(sizes)[:, None] - 6 * own)
    table = pd.DataFrame(values, columns=[f"G{j}" for j in range(p)]).assign(target=targets)
    return table.assign(n_cells=sizes) if kind == "pseudobulk" else table


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["triplicates", "sparse", "pseudobulk"])
def test_own_knockdowns_let_no_false_response_in_beside_them(kind):
    rng, options = np.random.default_rng(0), {"row_sizes": "n_cells"} if kind == "pseudobulk" else {}
    tables = [cd.responses(cd.read(null_table(kind, rng), "target", **options)) for _ in range(10)]
    assert sum(len(others(table)) > 0 for table in tables) <= 2
    if kind != "sparse":
        assert all((table.query("target == variable")["q_value"] < 0.01).all() for table in tables)


@pytest.mark.parametrize(("rows", "guides"), [(1, None), (2, None), (2, "guide")])
def test_rows_that_average_few_cells_show_it_even_if_nobody_says_how_few(rows, guides):
    rng, genes = np.random.default_rng(0), [f"G{j}" for j in range(200)]
    targets = np.r_[np.repeat(genes[:12], rows), ["control"] * 12]
    cells = np.where(np.isin(targets, ["G0", "G1"]), 6, rng.integers(40, 120, len(targets)))
    values = rng.normal(size=(len(targets), 200)) / np.sqrt(cells)[:, None] - 3 * (targets[:, None] == genes)
    table = pd.DataFrame(values, columns=genes).assign(target=targets)
    table = table.assign(guide=[f"g{k}" for k in range(len(table))]) if guides else table
    found = cd.responses(cd.read(table, "target", guides=guides))
    assert len(others(found)) <= 1 and (found.query("target == variable")["q_value"] < 0.01).all()


def lone_rows(rng, causes, idle, noise):
    """Twelve targets, each with so many `causes` and one row. There are no controls."""
    B, genes = np.zeros((12 + idle, 12 + idle)), [f"G{j}" for j in range(12 + idle)]
    for i in range(12):
        weights = rng.uniform(0.25, 0.5, causes) * rng.choice([-1, 1], causes)
        B[i, rng.choice(np.delete(np.arange(12), i), causes, replace=False)] = weights
    values = -1.5 * np.linalg.inv(np.eye(len(B)) - B).T[:12] + noise * rng.normal(size=(12, len(B)))
    edges = {(genes[j], genes[i]) for i, j in np.argwhere(B)}
    return edges, cd.read(pd.DataFrame(values, columns=genes), genes[:12])


@pytest.mark.slow
@pytest.mark.parametrize("idle", [0, 100])
def test_one_row_for_each_of_few_targets_gives_a_network_in_which_most_pairs_respond(listed, idle):
    edges, samples = lone_rows(np.random.default_rng(0), 2, idle, 0.04)
    found = set(listed(cd.fit(samples)))
    assert len(found & edges) >= 20 and len(found - edges) <= 3
    assert 0.04 < cd.responses(samples)["standard_error"].median() < 0.08


def test_lone_rows_of_counts_whose_noise_depends_on_their_level_show_no_responses():
    rng, genes = np.random.default_rng(0), [f"G{j}" for j in range(200)]
    logs = rng.normal(4, 2, 200) + 0.2 * rng.normal(size=(41, 200)) - 2 * np.eye(41, 200, -1)
    table = pd.DataFrame(rng.poisson(np.exp(logs)), columns=genes)
    assert len(others(cd.responses(cd.read(table, ["control", *genes[:40]], counts=True)))) <= 1


def test_lone_rows_of_unequal_noise_each_get_their_own_error():
    rng = np.random.default_rng(0)
    noise = np.outer(np.geomspace(0.05, 0.25, 12), rng.lognormal(0, 0.3, 112))
    found = cd.responses(lone_rows(rng, 0, 100, noise)[1])
    errors = np.hypot(
        noise, np.median(noise * rng.normal(size=(200, 12, 112)), axis=1).std(axis=0)
    )  # and baseline
    ratios = found["standard_error"] / errors[found["target"].str[1:].astype(int), found.index % 112]
    assert others(found).empty and ratios.groupby(found["target"]).median().between(0.8, 1.6).all()


def test_several_guides_a_cell_give_each_targets_own_response(screen):
    B, samples = screen("screen+soft+moi=4", p=12)
    table, total = cd.responses(samples), np.linalg.inv(np.eye(12) - B)
    effects, causes = table["variable"].to_numpy(), table["target"].astype(int).to_numpy()
    pushes = table["shift"][effects == causes].set_axis(causes[effects == causes])[causes].to_numpy()
    scores = (table["shift"] - pushes * (total / total.diagonal())[effects, causes]) / table["standard_error"]
    assert len(table) == 144 and 0.75 < scores[effects != causes].std() < 1.2


@pytest.mark.slow
def test_guides_that_push_both_ways_do_not_cancel(six_genes, six_edges, listed):
    down, up = six_genes(guides=2), six_genes(guides=2, seed=1)
    up[list("ABCDEF")] *= -1
    fit = cd.fit(cd.read(pd.concat([down, up.assign(guide=up["guide"] + "a")]), "target", guides="guide"))
    found = cd.responses(fit).set_index(["target", "variable"])["shift"]
    assert found["D (down)", "E"] < -1 < 1 < found["D (up)", "E"] and len(found) == 72
    assert listed(fit) == pytest.approx(six_edges, abs=0.1) and fit["check_reversed_links"] == 0
    assert listed(cd.fit(cd.from_responses(cd.responses(fit)))) == pytest.approx(six_edges, abs=0.1)


def test_variables_that_many_targets_move_are_told_from_unsteady_ones():
    """With no replicates. A quarter of 60 targets move 30 readouts, and 20 other variables drift."""
    rng, effects = np.random.default_rng(0), np.zeros((61, 150))
    effects[1:16, 60:90] = rng.uniform(0.4, 1.2, (15, 30)) * rng.choice([-1, 1], 30)
    means = effects - 2.5 * np.eye(61, 150, -1)
    means[:, -20:] += 0.4 * rng.normal(size=(61, 20))
    rows = [
        mean + rng.normal(size=(size, 150)) for mean, size in zip(means, [1000] + [100] * 60, strict=True)
    ]
    found = cd.responses(cd.read(rows, [[], *([j] for j in range(60))])).astype({"target": int})
    found = found.query("target != variable and q_value <= 0.1")
    true = effects[found["target"] + 1, found["variable"]] != 0
    assert true.sum() > 0.95 * np.count_nonzero(effects) and true.mean() > 0.9


def test_a_small_table_in_which_everything_moves_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    effects = np.r_[np.zeros((1, 30)), rng.normal(size=(3, 30))]
    found = cd.responses(
        cd.read([mean + rng.normal(size=(200, 30)) for mean in effects], [[], [0], [1], [2]])
    )
    assert found["standard_error"].to_numpy() == pytest.approx(0.1, rel=0.2)


def test_a_target_that_is_selected_away_is_no_control(six_genes):
    samples = cd.read(six_genes(), "target", guides="guide")
    whole, part = (
        cd.responses(s).set_index(["target", "variable"]) for s in (samples, samples.drop_sel(variable="D"))
    )
    assert part["shift"].to_numpy() == pytest.approx(whole.loc[part.index, "shift"].to_numpy(), abs=1e-4)
    assert part.loc[("D", "E"), "q_value"] < 1e-6


@pytest.mark.parametrize("columns", [("log2FoldChange", "lfcSE"), ("logFC", "t"), ("logFC", "P.Value")])
def test_other_tools_tables_are_read(tmp_path, columns):
    shifts, errors = np.array([-2, -1, 0.1, np.nan]), np.array([0.2, 0.1, 0.3, np.nan])
    second = {"lfcSE": errors, "t": shifts / errors, "P.Value": 2 * stats.norm.sf(abs(shifts / errors))}
    table = pd.DataFrame(
        {"target": list("AAXX"), columns[0]: shifts, columns[1]: second[columns[1]]}, list("ABAB")
    )
    table.to_csv(tmp_path / "r.tsv", sep="\t", index_label=False, na_rep="NA")  # as R writes it
    table.rename_axis("gene").to_csv(tmp_path / "excel.csv", sep=";", decimal=",", encoding="utf-16")
    for source in (table, tmp_path / "r.tsv", tmp_path / "excel.csv"):
        found = cd.from_responses(source)
        assert found["standard_error"].values.ravel() == pytest.approx(errors, nan_ok=True)
        assert found["shift"].values.ravel() == pytest.approx(shifts, nan_ok=True)
        assert found["intervened"].values.tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="standard_error"), "needs a column called 'standard_error'"),
        (lambda t: pd.concat([t, t]), "'A' on 'A' twice"),
        (lambda t: t.assign(standard_error=-1), "standard error of -1"),
        (lambda t: t.assign(shift="big"), "index 0, column 'shift'"),
        (lambda t: t.to_numpy(), "DataFrame or a path"),
    ],
)
def test_a_bad_table_of_responses_is_refused(change, message):
    table = pd.DataFrame({"target": "A", "variable": ["A", "B"], "shift": -1.0, "standard_error": 0.1})
    with pytest.raises(cd.InputError, match=message):
        cd.from_responses(change(table))


def bulk(kind, six_edges, idle=150):
    """The six genes among idle ones, with a few rows for each target."""
    rng, genes = np.random.default_rng(0), [*"ABCDEF", *(f"G{j}" for j in range(idle))]
    B = pd.DataFrame(0.0, genes, genes)
    for (cause, effect), weight in six_edges.items():
        B.loc[effect, cause] = weight
    targets = np.r_[np.repeat(list("ABCDEF"), {"pseudobulk": 1, "missing": 4}.get(kind, 2)), ["control"] * 4]
    sizes = rng.integers(8, 300, len(targets)) if kind == "pseudobulk" else np.full(len(targets), 100)
    values = -1.5 * (targets[:, None] == genes) @ np.linalg.inv(np.eye(len(B)) - B).T
    values += 8 + 0.6 * rng.normal(size=values.shape) / np.sqrt(sizes)[:, None]
    table = pd.DataFrame(rng.poisson(np.exp(values)) if kind == "counts" else values, columns=genes)
    if kind == "missing":
        return cd.read(
            table.mask(rng.random(table.shape) < 0.15, 0).assign(t=targets), "t", missing=0, keep_missing=True
        )
    options = {"counts": True, "drop": "n"} if kind == "counts" else {"row_sizes": "n"}
    return cd.read(table.assign(t=targets, n=sizes), "t", **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "pseudobulk", "missing"])
def test_a_few_rows_give_the_network_however_many_genes_are_idle(six_edges, listed, kind):
    found = listed(cd.fit(bulk(kind, six_edges)))
    assert {edge: found.get(edge) for edge in six_edges} == pytest.approx(six_edges, abs=0.12)
    assert len(found) <= len(six_edges) + 1


@pytest.mark.slow
def test_public_bulk_experiments(shared):
    folder = shared / "data/pasilla"
    found = cd.responses(
        cd.read(folder / "pasilla_gene_counts.tsv", folder / "samples.csv", counts=True, top=5000)
    )
    assert found.query("target == variable")["q_value"].item() < 1e-3 and len(others(found)) > 200
    options = {"guides": "drug", "covariates": "stimulus_time", "keep_unknown": True}
    found = cd.responses(cd.read(shared / "data/hill2017/bt549.csv", "target", **options))
    substrate = found.set_index(["target", "variable"]).loc["Akt_pS473", "GSK3-alpha-beta_pS21_S9"]
    assert substrate["shift"] < 0 and substrate["q_value"] < 0.01


def test_the_order_of_responses_is_that_of_a_stable_sort():
    sizes = np.random.default_rng(0).choice([0, 1e-30, 0.5, 2, 3e30, np.inf, np.nan], 200).astype(np.float32)
    assert (_largest_first(sizes) == np.argsort(-sizes, kind="stable")).all()
