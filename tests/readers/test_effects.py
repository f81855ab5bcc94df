"""Tables of effects as other tools write them, and as people cut them."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

import cyclicdist as cd
from cyclicdist.cli.main import main

pytestmark = pytest.mark.filterwarnings("error")

GENES = [f"G{j}" for j in range(60)]
TARGETS, IDS = GENES[:6], [f"ENSG{j:011}" for j in range(60)]
RNG = np.random.default_rng(0)
ERRORS = np.tile(RNG.uniform(0.05, 0.15, 60), (6, 1))
TRUE = -2 * np.eye(6, 60) + (RNG.random((6, 60)) < 0.2) * RNG.choice([-1, 1], (6, 60))
SHIFTS = TRUE + ERRORS * RNG.normal(size=TRUE.shape)


@pytest.fixture
def table():
    columns = {"target": np.repeat(TARGETS, 60), "gene": GENES * 6}
    return pd.DataFrame(columns).assign(log2FoldChange=SHIFTS.ravel(), lfcSE=ERRORS.ravel())


def matrices(found):
    found = found.swap_dims(experiment="target").reindex(target=TARGETS, variable=GENES)
    return found["shift"].values, found["standard_error"].values


def assert_whole(found, rtol=1e-9):
    np.testing.assert_allclose(matrices(found), [SHIFTS, ERRORS], rtol)
    assert found["intervened"].values.sum(axis=1).tolist() == [1] * 6


def as_tool(tool, table):
    target, gene, b, s = (table[name] for name in table)
    two_sided = 2 * norm.sf(abs(b / s))
    return pd.DataFrame(
        {
            "Seurat": {"p_val": two_sided, "avg_log2FC": b, "p_val_adj": 1, "cluster": target, "gene": gene},
            "Scanpy": {
                "group": target,
                "names": gene,
                "scores": b / s,
                "logfoldchanges": b,
                "pvals": two_sided,
            },
            "edgeR": {"target": target, "gene": gene, "logFC": b, "F": (b / s) ** 2, "PValue": two_sided},
            "sceptre": {"response_id": gene, "grna_target": target, "p_value": norm.cdf(b / s)}
            | {"se_fold_change": s * np.log(2) * 2**b, "log_2_fold_change": b},
        }[tool]
    )


@pytest.mark.parametrize("tool", ["Seurat", "Scanpy", "edgeR", "sceptre"])
def test_each_tools_columns_give_the_errors(tool, table, tmp_path):
    as_tool(tool, table).sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv")
    assert_whole(cd.from_responses(tmp_path / "a.csv"), 1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_one_sided_p_values_are_told_by_the_signs(side, table):
    z = SHIFTS / ERRORS
    found = cd.from_responses(table.drop(columns="lfcSE").assign(p_value=norm.cdf(side * z).ravel()))
    errors, exact = matrices(found)[1], side * z < 4  # beyond which a p-value is 1 but for rounding
    np.testing.assert_allclose(errors[exact], ERRORS[exact], 1e-6)
    assert (abs(SHIFTS / errors)[~exact] > 3.9).all()


def test_a_tiny_shift_with_a_middling_p_value_is_not_taken_as_precise(table):
    seurat = as_tool("Seurat", table)
    seurat.loc[[10, 11], ["avg_log2FC", "p_val"]] = [[1e-6, 0.6], [0.01, 1]]
    np.testing.assert_allclose(matrices(cd.from_responses(seurat))[1][0, 10:12], ERRORS[0, 10:12], rtol=0.51)


def test_the_threshold_of_limmas_treat_is_found(table):
    t = np.sign(SHIFTS) * np.maximum(abs(SHIFTS) - 0.1, 0) / ERRORS
    errors = matrices(cd.from_responses(table.drop(columns="lfcSE").assign(t=t.ravel())))[1]
    np.testing.assert_allclose(errors[abs(t) > 1], ERRORS[abs(t) > 1], 0.02)
    assert np.median(errors[t == 0] / ERRORS[t == 0]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kept", [abs(SHIFTS / ERRORS) > 2.5, abs(SHIFTS) > 0.05, abs(SHIFTS) > 0.5])
def test_what_was_cut_counts_as_zero_within_two_errors(kept, table):
    shifts, errors = matrices(cd.from_responses(table[kept.ravel()]))
    listed = kept.any(axis=0)
    np.testing.assert_array_equal(shifts[:, listed], (SHIFTS * kept)[:, listed])
    np.testing.assert_array_equal(errors[kept], ERRORS[kept])
    assert (errors >= ERRORS - 1e-12)[:, listed].all() and (abs(SHIFTS - shifts) / errors)[
        :, listed
    ].max() <= 2.5


def test_a_noisy_targets_absent_effects_are_less_sure(table):
    table.loc[table["target"] == "G0", "lfcSE"] *= 3
    errors = matrices(cd.from_responses(table[abs(table["log2FoldChange"] / table["lfcSE"]) > 2]))[1]
    assert np.nanmedian(errors[0] / errors[1]) > 1.4


def test_pairs_that_were_not_tested_stay_unknown(table):
    tested = np.random.default_rng(0).random(SHIFTS.shape) < 0.6
    np.testing.assert_array_equal(np.isfinite(matrices(cd.from_responses(table[tested.ravel()]))[0]), tested)


def test_only_the_rises_are_refused(table):
    with pytest.raises(cd.InputError, match="what falls is not known"):
        cd.from_responses(table[table["log2FoldChange"] > 0.25])


def test_a_table_for_each_target(table, tmp_path):
    parts = {
        name: own.set_index("gene").rename_axis(None).iloc[:, 1:] for name, own in table.groupby("target")
    }
    (folder := tmp_path / "results").mkdir()
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, own in parts.items():
            own.to_csv(folder / f"res_{name}_vs_NT.tsv.gz", sep="\t", index_label=False)
            own.to_excel(book, sheet_name=name)
    for source in (parts, folder, sorted(folder.iterdir()), tmp_path / "a.xlsx"):
        assert_whole(cd.from_responses(source))
    with pytest.raises(cd.InputError, match="needs a column called 'target'"):
        cd.from_responses(folder / "res_G0_vs_NT.tsv.gz")


@pytest.mark.parametrize("label", ["condition_{}_vs_NT", "{} - control"])
def test_a_contrast_names_its_target(label, table):
    assert_whole(cd.from_responses(table.assign(contrast=table.pop("target").map(label.format))))


def test_names_of_guides_are_refused_with_their_pattern(table):
    guides = pd.concat([table.assign(target=table["target"] + f"_{k}") for k in (1, 2)])
    with pytest.raises(cd.InputError, match="--guide-targets"):
        cd.from_responses(guides)
    found = cd.from_responses(guides, guide_targets=r"^(.+)_\d+$")
    assert found["target"].values.tolist() == TARGETS * 2 and found["guide"].values[-1] == "G5_2"


def test_ids_get_their_names_from_a_column_or_a_table(table, tmp_path):
    versions = [f"{own}.7" for own in IDS] * 6
    assert_whole(cd.from_responses(table.assign(symbol=table["gene"], gene=versions)))
    assert_whole(cd.from_responses(table.assign(hgnc=table["gene"], gene=versions), var_names="hgnc"))
    pd.DataFrame({"symbol": GENES, "gene_id": IDS})[::-1].to_csv(tmp_path / "names.csv", index=False)
    for names in (tmp_path / "names.csv", dict(zip(IDS, GENES, strict=True))):
        assert_whole(cd.from_responses(table.assign(gene=versions), var_names=names))
    with pytest.raises(cd.InputError, match="lists none of the variables"):
        cd.from_responses(table, var_names={"x": "y"})


def test_symbols_that_are_missing_or_shared_need_ids(table):
    table["gene"] = [*GENES[:-2], None, "G7"] * 6
    found = cd.from_responses(table.assign(gene_id=IDS * 6))
    assert found["variable"].values.tolist() == [*GENES[:-2], IDS[-2], "G7-1"]
    np.testing.assert_array_equal(found["shift"], SHIFTS)
    assert cd.from_responses(table)["variable"].values.tolist() == [*GENES[:7], *GENES[8:-2]]


def test_row_names_that_rbind_made_unique_are_refused(table):
    table.index = [f"{gene}_{i // 60 or ''}" for i, gene in enumerate(table["gene"])]
    assert_whole(cd.from_responses(table))
    with pytest.raises(cd.InputError, match="No gene is shared between targets"):
        cd.from_responses(table.drop(columns="gene"))


def test_top_keeps_the_responses_and_then_the_smallest_errors(table):
    responding = TRUE.any(axis=0)
    found = cd.from_responses(table, top=int(responding[6:].sum()) + 3)
    precise = np.argsort(np.where(responding, 1, ERRORS[0]))[:3]
    assert set(found["variable"].values) == {GENES[j] for j in (*np.flatnonzero(responding), *precise)}


def test_the_command_takes_only_the_flags_that_apply(table, tmp_path):
    table.to_csv(path := tmp_path / "a.csv", index=False)
    words = ["fit", str(path), "--from-responses", "--out", str(tmp_path / "out")]
    assert "--log reads samples" in CliRunner().invoke(main, [*words, "--log"]).output
    assert "no column 'hgnc'" in CliRunner().invoke(main, [*words, "--var-names", "hgnc"]).output


@pytest.mark.usefixtures("small_blocks")
def test_a_doubtful_decimal_mark_is_reported_in_a_long_table(table, tmp_path):
    table.assign(log2FoldChange=1.234, lfcSE=1.125).to_csv(tmp_path / "a.csv", index=False)
    assert sum("--decimal" in note for note in cd.from_responses(tmp_path / "a.csv").attrs["notes"]) == 1


def test_an_infinite_effect_is_unknown(table):
    table.loc[7, "log2FoldChange"] = np.inf
    shifts, errors = matrices(cd.from_responses(table))
    assert np.argwhere(np.isnan(shifts)).tolist() == np.argwhere(np.isnan(errors)).tolist() == [[0, 7]]
