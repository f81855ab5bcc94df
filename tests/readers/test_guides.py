"""Any number of guides in a row, and which combinations were made on purpose."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cyclicdist as cd

pytestmark = pytest.mark.filterwarnings("error")

PATTERN = r"(.+)_\d+"


def table_of(labels, p=12):
    values = np.random.default_rng(0).normal(size=(len(labels), p))
    return pd.DataFrame(values, columns=[f"G{j}" for j in range(p)]).assign(t=labels)


def library(genes, guides=2):
    return np.array(
        [f"{gene}_{k}" for gene in ["NT", *(f"G{j}" for j in range(genes))] for k in range(guides)]
    )


def drawn(guides, sizes):
    rng = np.random.default_rng(1)
    chance = rng.dirichlet(np.full(len(guides), 8))
    return [rng.choice(guides, min(size, len(guides)), replace=False, p=chance).tolist() for size in sizes]


def poisson(mean, n):
    return 1 + np.random.default_rng(2).poisson(mean, n)


@pytest.mark.parametrize(
    ("guides", "sizes"),
    [
        (library(12), poisson(0.1, 1000)),
        (library(2, 1), poisson(0.1, 5000)),
        (library(3), poisson(0.3, 4000)),
        (library(12, 3), poisson(0.1, 150)),
        (library(12), poisson(3, 1000)),
        (library(4), poisson(3, 4000)),
        (library(12, 3), [2] * 1000),
        (library(12, 8), [5] * 200),
    ],
    ids=["doublets", "three guides", "a small library", "few cells", "many", "many of few", "two", "five"],
)
def test_guides_that_meet_by_chance_are_experiments_of_their_own(guides, sizes, carried):
    cells = drawn(guides, sizes)
    samples = cd.read(table_of(["|".join(cell) for cell in cells]), "t", guide_targets=PATTERN)
    assert carried(samples) == list(map(set, cells))
    assert samples["target_count"].max() == 1 and samples["further_experiments"].dtype == np.int32
    assert f"Guides: {sum(len(cell) > 1 for cell in cells):,} of" in samples.attrs["notes"][-2]
    controls = sum(all(guide.startswith("NT") for guide in cell) for cell in cells)
    assert samples.attrs["notes"][-1].startswith(f"Controls: {controls:,} of")


GENES = [f"G{j}" for j in range(12)]
PAIRS = ["+".join(pair) for pair in combinations(GENES, 2)]


def design_labels(name, **options):
    return ["+".join(np.array(GENES)[row]) for row in cd.make_design(name, 12, **options).intervened]


@pytest.mark.parametrize(
    "labels",
    [
        np.repeat(design_labels("binary"), 50),
        design_labels("binary"),
        np.repeat(design_labels("bounded", k=3), 5),
        np.repeat(["", *GENES, *PAIRS], np.random.default_rng(0).integers(20, 45, 79)),
        np.repeat(["", *GENES, *PAIRS[::9]], [300] * 13 + [40] * 8),
        np.repeat(["", *GENES, *PAIRS], 3)[:-1],
        ["", *GENES, *PAIRS],
        [*np.repeat(["", *GENES], 3), *PAIRS[:5]],
    ],
    ids=[
        "binary",
        "once",
        "bounded",
        "all pairs",
        "some pairs",
        "triplicates",
        "single samples",
        "beside three",
    ],
)
def test_combinations_made_on_purpose_are_one_experiment_each(labels):
    samples = cd.read(table_of(labels), "t")
    assert "further_experiments" not in samples.coords
    assert samples["target"].values[samples["sample_experiment"].values].tolist() == list(labels)


def test_a_screen_of_pairs_keeps_them_among_its_doublets(carried):
    cells = drawn(library(12), poisson(0.1, 1500))
    labels = ["|".join(cell) for cell in cells] + ["G0_0|G1_1", "G1_1|G0_0"] * 20
    samples = cd.read(table_of(labels), "t", guide_targets=PATTERN)
    assert samples["target"].values[samples["target_count"] > 1].tolist() == ["G0+G1"]
    assert carried(samples, "target")[-40:] == [{"G0+G1"}] * 40


def test_guides_that_are_never_seen_apart_are_one_experiment_and_named():
    cells = drawn(library(10), poisson(3, 600))
    labels = ["|".join(cell + ["G10_0", "G11_0"] * (i % 9 == 0)) for i, cell in enumerate(cells)]
    samples = cd.read(table_of(labels), "t", guide_targets=PATTERN)
    assert samples["target"].values[samples["target_count"] > 1].tolist() == ["G10+G11"]
    assert "'G10_0|G11_0' are never seen apart" in samples.attrs["notes"][-2]


def test_every_way_to_give_guides_reads_alike(carried, tmp_path):
    guides = library(12)
    cells = drawn(guides, poisson(2, 300))
    table = table_of(["|".join(cell) for cell in cells]).rename(index="cell{}".format)
    genes = [sorted({guide[:-2] for guide in cell}) for cell in cells]
    values, targets = table.drop(columns="t"), {guide: guide[:-2] for guide in guides}
    calls = (
        pd.Series(cells, table.index)
        .explode()
        .rename("gRNA")
        .rename_axis("cell")
        .sample(frac=1, random_state=0)
    )
    calls.to_csv(tmp_path / "calls.csv")
    matrix = pd.crosstab(calls.index, calls).loc[table.index, guides].rename_axis(index=None, columns=None)
    matrix[::-1].to_csv(tmp_path / "matrix.csv", index_label="cell")
    counts = 40 * matrix + np.random.default_rng(0).poisson(0.1, matrix.shape)
    for samples in (
        cd.read(table.assign(t=table["t"].str.replace("|", "+")), "t", guide_targets=targets),
        cd.read(table.assign(gene=["+".join(own) for own in genes]), "gene", guides="t"),
        cd.read(values, cells, guide_targets=PATTERN),
        cd.read(values, tmp_path / "calls.csv", guide_targets=PATTERN),
        cd.read(values, calls.reset_index().assign(target=calls.map(targets).values), guides="gRNA"),
        cd.read(values, matrix[::-1].astype(bool), guide_targets=PATTERN),
        cd.read(values, counts, guide_targets=PATTERN),
        cd.read(values, tmp_path / "matrix.csv", guide_targets=PATTERN),
        cd.read(values, sparse.csr_array(matrix), guide_targets=targets),
        cd.read(values, matrix.to_numpy(), guide_targets=targets),
    ):
        assert carried(samples) == list(map(set, cells))
        assert samples["target"].values.tolist() == [
            targets[g].replace("NT", "") for g in samples["guide"].values
        ]
    by_target = cd.read(values, ["+".join(own) for own in genes])
    assert carried(by_target, "target") == [set(own) - {"NT"} or {""} for own in genes]
    with pytest.raises(cd.InputError, match="26 columns of the matrix of guides have no names"):
        cd.read(values, sparse.csr_array(matrix))


def test_a_store_and_a_selection_keep_the_guides_and_the_targets(carried, tmp_path):
    cells = drawn(library(12), poisson(1, 400))
    table = table_of(["|".join(cell) for cell in cells]).assign(n=np.arange(400) % 7 + 1)
    cd.read(table, "t", guide_targets=PATTERN, row_sizes="n", store=tmp_path / "x.zarr")
    narrow = cd.read(tmp_path / "x.zarr").sel(variable=GENES[2:])
    kept = cd.read(narrow, drop="G2", keep_unknown=True)
    assert carried(kept) == list(map(set, cells))
    np.testing.assert_array_equal(kept["row_size"], table["n"])
    assert set(kept["unmeasured"].values) == {"", "G0", "G1", "G2"}
    assert (kept["target_count"] == 0).sum() == 2
    wanted = [not {guide[:-2] for guide in cell} & {"G0", "G1", "G2"} for cell in cells]
    np.testing.assert_array_equal(cd.read(narrow, drop="G2")["X"], table.loc[wanted, GENES[3:]])


@pytest.mark.parametrize("marked", [True, False])
def test_samples_that_are_read_again_keep_their_notes_and_count_their_controls_anew(marked, tmp_path):
    table = table_of(["|".join(cell) for cell in drawn(library(12), poisson(1, 400))])
    samples = cd.read(table, "t", guide_targets=PATTERN, store=tmp_path / "x.zarr")
    notes = ["Kept on ice.", *samples.attrs["notes"]]
    if not marked:  # as in release 0.2
        del samples.attrs["row_counts"]
    again = cd.read(samples.assign_attrs(notes=notes), drop="G2")
    *kept, dropped, controls = again.attrs["notes"]
    assert kept == notes[:-1] and "Dropped" in dropped and f"of {again.sizes['sample']} rows" in controls


def test_a_selection_of_simulated_variables_makes_no_controls():
    samples = cd.simulate(np.zeros((4, 4)), cd.make_design([[], [0], [1]], 4), 90, seed=0)
    again = cd.read(samples.isel(variable=[1, 2, 3]), columns=[1, 2])
    assert again["target_count"].values.tolist() == [0, 1] and again.sizes["sample"] == 60


@pytest.mark.parametrize("pattern", ["NT*", r"^NT", "*" + "_1"])
def test_a_pattern_never_takes_a_measured_genes_guides_for_controls(pattern):
    table = table_of(["NT_1", "NT5E_1", "G1_2"] * 3).rename(columns={"G0": "NT5E"})
    samples = cd.read(table, "t", guide_targets=PATTERN, control=pattern)
    assert samples["target"].values.tolist() == ["", "NT5E", "G1"]
    with pytest.raises(cd.InputError, match="'NT5E_1' is not a variable"):
        cd.read(table, "t", control=pattern)
