import click
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import sparse

import cyclicdist as cd
from cyclicdist.cli.reading import read_from_flags, reading_options

NAMES = ["Raf", "Mek", "Erk", "Aktß"]


@pytest.fixture
def folder(frame, tmp_path):
    """A file for each experiment, whose headers differ in case and order, and `targets.csv`."""
    labels = {}
    for e, (label, rows) in enumerate(frame.groupby("target")):
        table = rows[NAMES] if e == 0 else rows[NAMES[::-1]].rename(columns=str.lower)
        table.to_csv(tmp_path / f"{e}.csv", index=False)
        labels[f"{e}.csv"] = label
    pd.DataFrame(labels.items(), columns=["File", "Targets"]).to_csv(tmp_path / "targets.csv", index=False)
    return tmp_path, labels


def test_one_file_for_each_experiment(folder, check):
    path, labels = folder
    assert not check(cd.read(path, path / "targets.csv"))
    check(cd.read(sorted(path.iterdir()), str(path / "targets.csv")))
    check(cd.read(path / "targets.csv"))
    check(cd.read(path, pd.read_csv(path / "targets.csv")))
    check(cd.read([path / name for name in labels], list(labels.values())))
    assert (
        "'targets.csv'"
        in check(cd.read(path, {name[0]: label.split("+") for name, label in labels.items()}))[0]
    )


def test_files_and_targets_must_match(folder):
    path, labels = folder
    with pytest.raises(cd.InputError, match=r"no file '0\.cvs'.*Did you mean '0\.csv'"):
        cd.read(path, {"0.cvs": ""})
    with pytest.raises(cd.InputError, match=r"No targets are given for '1\.csv'"):
        cd.read([path / "0.csv", path / "1.csv"], {"0.csv": ""})
    (path / "2.csv").write_text("Raf,Mek,Erk,Jnk\n1,2,3,4\n")
    with pytest.raises(cd.InputError, match=r"2\.csv lacks 'Aktß' and adds 'Jnk'"):
        cd.read(path, labels)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array, lambda X: da.from_array(X, chunks=(7, 3))])
def test_arrays_with_targets_by_row_or_by_experiment(frame, check, convert):
    check(cd.read(convert(frame[NAMES].to_numpy()), frame["target"], names=NAMES))
    labels, parts = zip(*frame.groupby("target"), strict=True)
    positions = [[j for j, name in enumerate(NAMES) if name in label] for label in labels]
    check(cd.read([convert(part[NAMES].to_numpy()) for part in parts], positions, names=NAMES))
    with pytest.raises(cd.InputError, match="60 rows, but there are targets for 4"):
        cd.read(convert(frame[NAMES].to_numpy()), positions)
    frame.iloc[[41, 55], 2] = np.nan
    with pytest.raises(cd.InputError, match="index 41, column 'Erk'"):
        cd.read(convert(frame[NAMES].to_numpy()), frame["target"], names=NAMES)


def test_a_stack_of_experiments_takes_a_design_and_keeps_repeats_apart():
    design, X = cd.make_design("bounded", p=3, k=1), np.random.default_rng(0).normal(size=(6, 2, 3))
    for targets in (design, design.intervened):
        stats = cd.summarize(cd.read(X, targets))
        np.testing.assert_array_equal(stats["intervened"], design.intervened)
        np.testing.assert_allclose(stats["means"], X.mean(axis=1))
    with pytest.raises(cd.InputError, match="mask of targets has 2 columns"):
        cd.read(X, design.intervened[:, :2])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_in_every_form(frame, check, tmp_path, convert):
    anndata = pytest.importorskip("anndata")
    frame[NAMES] = frame[NAMES].where(frame[NAMES] > 0.7, 0)
    wide = np.hstack([np.ones((60, 3)), frame[NAMES[::-1]]])
    data = anndata.AnnData(
        convert(wide), frame[["target"]].rename(index=str), layers={"raw": convert(np.expm1(wide))}
    )
    data.var_names = ["x", "y", "z", *NAMES[::-1]]
    data.write_h5ad(tmp_path / "data.h5ad")
    data.write_zarr(tmp_path / "data.zarr")
    backed = anndata.read_h5ad(tmp_path / "data.h5ad", backed="r")
    for source in (data, backed, tmp_path / "data.h5ad", tmp_path / "data.zarr"):
        check(cd.read(source, "target", columns=NAMES))
        check(cd.read(source, "target", columns=NAMES, layer="raw", log1p=True))
        with pytest.raises(cd.InputError, match=r"no layer 'row'\. Did you mean 'raw'"):
            cd.read(source, "target", layer="row")
    check(cd.read(backed[:40], "target", columns=NAMES), frame[:40])


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("small_blocks")
def test_a_saved_store_keeps_its_names_and_takes_options(frame, check, client, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    check(client.compute(cd.read(tmp_path / "data.csv", "target")).result())
    cd.read(frame, "target", store=tmp_path / "x.zarr")
    check(xr.open_zarr(tmp_path / "x.zarr"))
    check(cd.read(tmp_path / "x.zarr", drop="Raf"), frame.query("target != 'Raf'").drop(columns="Raf"))


def test_flags_are_reads_options(frame, check, tmp_path):
    @click.command()
    @click.argument("data", nargs=-1)
    @reading_options
    def command(data, **flags):
        check(read_from_flags(data, **flags))

    np.save(tmp_path / "X.npy", np.column_stack([frame[NAMES], np.ones((60, 2))]))
    (tmp_path / "genes.csv").write_text("\n".join(["Genes", *NAMES, "u", "v,w"]), encoding="utf-8")
    frame["target"].replace("control", "wt").to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--targets", tmp_path / "rows.csv", "--names", tmp_path / "genes.csv", "--drop", 'u,"v,w"']
    arguments = [str(word) for word in (tmp_path / "X.npy", *flags, "--control", "wt")]
    assert CliRunner().invoke(command, arguments, catch_exceptions=False).exit_code == 0


@pytest.mark.slow
def test_public_data_is_read_as_it_is(shared):
    books = sorted((shared / "data/sachs2005").glob("*.xls"))
    targets = ["", "", "pakts473", "PKC", "PIP2", "pmek", "PIP3", "PKC", "PKA"]
    assert dict(cd.read(books, targets, log=True).sizes) == {"sample": 7466, "variable": 11, "experiment": 9}

    cells = shared / "data/frangieh2021"
    files = {f"dataset-{k}.npy": k for k in range(55)}
    samples = cd.read(cells / "ifn/training_data", files, names=cells / "genes.csv")
    assert samples["variable"].values[0] == "ACSL3"
    np.testing.assert_array_equal(samples["intervened"], np.eye(55, 61))

    knockouts = shared / "data/dream4/size100_1/knockouts.tsv"
    stats = cd.summarize(cd.read(knockouts, range(100)))
    np.testing.assert_allclose(stats["means"], pd.read_csv(knockouts, sep="\t"))
