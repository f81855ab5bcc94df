"""Guides, covariates and unmeasured targets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclicdist as cd
from cyclicdist.fitting.data import UserData

pytestmark = pytest.mark.filterwarnings("error")

GENES = ["A", "B", "C"]
SHIFTS = {"control": [0, 0, 0], "A": [-2, 1, 0], "B": [0, -2, 0], "C": [0, 0, -2], "HS2": [0, 0, 1]}
PLATES = np.array([[0, 0, 0], [3, -1, 2], [-2, 2, 4]])


def screen(plate_of, cells=40, targets=("control", "A", "B", "C"), noise=1.0):
    """Three guides for each target. `plate_of(target's number, guide's number, rng)` gives the plates."""
    rng, tables = np.random.default_rng(0), []
    for t, target in enumerate(targets):
        for g in range(3):
            plate = np.broadcast_to(plate_of(t, g, rng), cells)
            values = SHIFTS[target] + PLATES[plate] + noise * rng.normal(size=(cells, 3))
            labels = {"target": target, "guide": f"g{g}", "plate": [f"P{k}" for k in plate]}
            tables.append(pd.DataFrame(values, columns=GENES).assign(**labels))
    return pd.concat(tables).sample(frac=1, random_state=0).reset_index(drop=True)


def uneven(t, g, rng):
    return np.where(rng.random(40) < 0.7, t % 3, rng.integers(3, size=40))


def shifts(samples):
    target = samples["target"].values[samples["sample_experiment"].values]
    means = pd.DataFrame(samples["X"].values).groupby(target).mean()
    return (means - means.loc[""]).drop("")


def test_each_guide_of_each_target_is_an_experiment():
    table = screen(uneven)
    stats = cd.summarize(cd.read(table, "target", guides="guide", drop="plate"))
    expected = table.replace("control", "").groupby(["target", "guide"])[GENES].mean()
    assert list(zip(stats["target"].values, stats["guide"].values, strict=True)) == list(expected.index)
    np.testing.assert_allclose(stats["means"], expected)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "h5ad"])
def test_covariates_are_taken_out_as_by_least_squares_with_a_term_for_each_guide(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("cyclicdist.readers.table.CHUNK_BYTES", 30_000 if kind == "csv" else 3000)
    table = screen(uneven).assign(size=lambda t: 1e6 + t["A"] + np.cos(t.index), lane=lambda t: t.index % 3)
    source = tmp_path / f"screen.{kind}"
    if kind == "frame":
        source = table
    elif kind == "h5ad":
        obs = table.drop(columns=GENES).rename(index=str)
        pytest.importorskip("anndata").AnnData(table[GENES].rename(index=str), obs).write_h5ad(source)
    else:
        getattr(table, f"to_{kind}")(source, index=False)
    samples = cd.read(source, "target", guides="guide", covariates=["plate", "size", "lane"])

    Z = pd.get_dummies(table[["plate", "size", "lane"]], columns=["plate", "lane"], drop_first=True)
    Z = Z.to_numpy(float) - Z.to_numpy(float).mean(axis=0)
    design = np.hstack([Z, pd.get_dummies(table["target"] + table["guide"])])
    slopes = np.linalg.lstsq(design, table[GENES])[0][: Z.shape[1]]
    np.testing.assert_allclose(samples["X"], table[GENES] - Z @ slopes, atol=1e-7)


def test_with_each_guide_on_one_plate_the_replicates_tell_the_plates_apart():
    table = screen(lambda t, g, rng: (t + (g == 2)) % 3, noise=1e-3)
    samples = cd.read(table, "target", guides="guide", covariates="plate")
    np.testing.assert_allclose(shifts(samples), [SHIFTS[gene] for gene in GENES], atol=1e-3)
    assert "hardly varies within experiments" in samples.attrs["notes"][0]


def test_a_covariate_that_follows_the_targets_is_refused():
    with pytest.raises(cd.InputError, match="'plate' cannot be separated from that of 'A', 'B'"):
        cd.read(screen(lambda t, g, rng: t % 3), "target", guides="guide", covariates="plate")


def test_a_target_alone_on_its_plate_is_left_out_by_name():
    samples = cd.read(
        screen(lambda t, g, rng: 2 if t == 3 else g % 2), "target", covariates="plate", drop="guide"
    )
    assert samples["target"].values.tolist() == ["", "A", "B"] and len(samples["X"].values) == 360
    assert "from that of 'C'" in samples.attrs["notes"][0] and "120 rows" in samples.attrs["notes"][0]


def test_the_error_of_an_adjustment_is_that_of_least_squares():
    table = screen(uneven).drop(columns="guide")
    samples = cd.read(table, "target", covariates="plate")
    design = pd.get_dummies(table[["target", "plate"]]).drop(columns=["target_control", "plate_P0"])
    design = design.assign(one=1).to_numpy(float)
    expected = np.linalg.inv(design.T @ design).diagonal()[:3] - 2 / 120
    np.testing.assert_allclose(samples["adjustment_variance"], [0, *expected])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["x", ""] * 240, "column 'z': the value is missing"),
        ([*range(479), "high"], "numbers, and also 'high'"),
    ],
)
def test_a_faulty_covariate_is_named(cells, message):
    with pytest.raises(cd.InputError, match=message):
        cd.read(screen(uneven).assign(z=cells), "target", guides="guide", covariates=["z", "plate"])


def test_unmeasured_targets_are_kept_everywhere_and_are_never_controls(tmp_path):
    table = screen(uneven, targets=SHIFTS)
    table.loc[:9, "target"] = "hs2+a"
    options = {"guides": "guide", "covariates": "plate", "keep_unknown": True}
    samples = cd.read(table, "target", **options)
    pairs = set(zip(samples["target"].values, samples["unmeasured"].values, strict=True))
    assert pairs == {("", ""), ("A", ""), ("B", ""), ("C", ""), ("hs2", "hs2"), ("A+hs2", "hs2")}

    stats = cd.summarize(samples).compute()
    cd.read(table, "target", store=tmp_path / "x.zarr", **options)
    again = cd.read(tmp_path / "x.zarr", columns=GENES)
    for source in (tmp_path / "x.zarr", xr.open_zarr(tmp_path / "x.zarr"), again):
        xr.testing.assert_allclose(cd.summarize(source).compute(), stats)
    measured = table[table["target"].isin(["control", *GENES])]
    assert UserData(stats).moments.n == len(measured)
    assert cd.read(again, drop_unknown=True).sizes["sample"] == len(measured)
    fit = cd.fit(stats, "llc")
    assert cd.log_likelihood(fit, stats).sizes == {"experiment": 12}


def test_a_gene_that_was_never_detected_is_left_out_and_its_rows_are_not_controls():
    table = screen(uneven).assign(C=0.0, D=0.0)
    dropped = cd.read(table, "target", guides="guide", drop="plate")
    assert dropped["variable"].values.tolist() == ["A", "B"] and len(dropped["X"].values) == 360
    assert "'C', 'D'" in dropped.attrs["notes"][0]
    kept = cd.read(table, "target", guides="guide", drop="plate", keep_unknown=True)
    assert kept["unmeasured"].values.tolist().count("C") == 3


def test_samples_are_adjusted_for_a_coordinate_of_theirs():
    table = screen(uneven)
    plain = cd.read(table, "target", guides="guide", drop="plate").assign_coords(
        plate=("sample", table["plate"].to_numpy())
    )
    expected = cd.read(table, "target", guides="guide", covariates="plate")
    xr.testing.assert_allclose(cd.read(plain.chunk(sample=200), covariates="plate"), expected)


def test_samples_take_a_label_for_controls_as_their_note_advises():
    table = screen(uneven).drop(columns=["guide", "plate"]).replace("control", "DMSO")
    with pytest.raises(cd.InputError, match="No row is a control, and 'DMSO'"):
        cd.read(table, "target", keep_unknown=True)
    samples = cd.read(table, "target", keep_unknown=True, control="")
    assert "If 'DMSO' means no intervention, give it to --control" in " ".join(samples.attrs["notes"])
    assert cd.read(samples, control="DMSO").attrs["notes"][-1].startswith("Controls: 120 of 480")
