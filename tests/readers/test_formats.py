"""Published files, as they come."""

import bz2
import gzip
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import cyclicdist as cd
from cyclicdist.readers import files
from cyclicdist.readers.formats import cells, frames

NAMES = ["Raf", "Mek", "Erk", "Aktß"]
BARCODES = ["".join("ACGT"[i >> k & 3] for k in range(0, 32, 2)) + "-1" for i in range(60)]


@pytest.fixture
def annotated(frame):
    var = pd.DataFrame({"symbol": NAMES}, [f"ENSG{j}" for j in range(4)])
    obs = frame[["target"]].astype("category").set_axis(BARCODES)
    return pytest.importorskip("anndata").AnnData(sparse.csr_matrix(frame[NAMES]), obs, var)


def test_anndata_as_version_0_7_wrote_it(annotated, check, tmp_path):
    h5py = pytest.importorskip("h5py")
    annotated.write_h5ad(tmp_path / "old.h5ad")
    with h5py.File(tmp_path / "old.h5ad", "a") as file:
        file.move("obs/target", "new")
        file.move("new/codes", "obs/target")
        file.create_group("obs/__categories")
        file.move("new/categories", "obs/__categories/target")
        file["obs/target"].attrs["categories"] = file["obs/__categories/target"].ref
    check(cd.read(tmp_path / "old.h5ad", "target", var_names="symbol"))


def test_raw_has_its_own_genes(annotated, check, tmp_path):
    annotated.raw = annotated
    scaled = annotated[:, :2].copy()
    scaled.X = scaled.X * 2
    scaled.write_h5ad(tmp_path / "a.h5ad")
    for source in (scaled, tmp_path / "a.h5ad"):
        check(cd.read(source, "target", var_names="symbol", layer="raw"))


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_anndata_with_no_x_offers_its_layers_and_may_have_nullable_columns(annotated, check, tmp_path):
    annotated.layers["counts"], annotated.X = annotated.X, None
    annotated.obs["day"] = pd.array([1] * 60, "Int64")
    annotated.write_h5ad(tmp_path / "a.h5ad")
    annotated.write_zarr(tmp_path / "a.zarr")
    for source in (annotated, tmp_path / "a.h5ad", tmp_path / "a.zarr"):
        check(cd.read(source, "target", var_names="symbol", layer="counts", where={"day": 1}))
        with pytest.raises(cd.InputError, match=r"has no X.*: 'counts'\."):
            cd.read(source, "target")


def test_genes_that_share_a_symbol_are_told_apart(annotated):
    annotated.var["symbol"] = ["Raf", "Raf", "Raf-1", None]
    samples = cd.read(annotated, "target", var_names="symbol", drop_unknown=True)
    assert samples["variable"].values.tolist() == ["Raf", "Raf-2", "Raf-1", "ENSG3"]


def test_mudata_gives_its_rna_with_labels_from_any_modality(annotated, check, tmp_path):
    anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    modalities = {"gdo": annotated[::-1, :2].copy(), "rna": annotated}
    del annotated.obs["target"]
    with h5py.File(tmp_path / "a.h5mu", "w", userblock_size=512) as file:
        anndata.io.write_elem(file, "mod", modalities)
        anndata.io.write_elem(file, "obs", annotated.obs)
    with (tmp_path / "a.h5mu").open("r+b") as file:
        file.write(b"MuData (format-version=0.1.0)")
    in_memory = SimpleNamespace(
        mod=modalities, obs=annotated.obs, obs_names=annotated.obs_names, var_names=[]
    )
    for source in (tmp_path / "a.h5mu", in_memory):
        assert "'rna' was read" in check(cd.read(source, "target", var_names="symbol"))[0]
        assert (
            cd.read(source, "target", layer="gdo", var_names="symbol", keep_unknown=True).sizes["variable"]
            == 2
        )


@pytest.mark.parametrize("kind", ["folder", "prefixed", "hdf5"])
def test_a_10x_matrix_with_a_table_of_calls(frame, check, tmp_path, monkeypatch, kind):
    monkeypatch.setattr("cyclicdist.readers.table.CHUNK_BYTES", 700)
    monkeypatch.setattr("cyclicdist.readers.formats.tenx._ENTRIES", 70)
    matrix = sparse.csr_array(np.column_stack([np.ones(60), frame[NAMES]]))
    features = {"id": list("vwxyz"), "name": ["Raf_1", *NAMES]}
    features["feature_type"] = ["CRISPR Guide Capture", *["Gene Expression"] * 4]
    prefix, source = "GSM1_" * (kind == "prefixed"), tmp_path
    if kind == "hdf5":
        with pytest.importorskip("h5py").File(source := tmp_path / "matrix.h5", "w") as file:
            parts = {key: getattr(matrix, key) for key in ("data", "indices", "indptr")}
            parts |= {"shape": [5, 60], "barcodes": BARCODES} | {
                f"features/{k}": v for k, v in features.items()
            }
            for key, values in parts.items():
                file[f"matrix/{key}"] = values
    else:
        with gzip.open(tmp_path / f"{prefix}matrix.mtx.gz", "wb") as file:
            io.mmwrite(file, matrix.T.tocsr())
        for name, table in (("features", pd.DataFrame(features)), ("barcodes", pd.Series(BARCODES))):
            table.to_csv(tmp_path / f"{prefix}{name}.tsv.gz", sep="\t", header=False, index=False)
    calls = pd.DataFrame(
        {"cell_barcode": BARCODES, "num_umis": 9, "feature_call": frame["target"].str.split("+")}
    )
    calls = calls[5:].explode("feature_call")[::-1]
    calls.to_csv(tmp_path / "calls.csv", index=False)
    for targets in (tmp_path / "calls.csv", "feature_call", calls):
        assert "Dropped 5 cells with no row" in check(cd.read(source, targets), frame[5:])[1]


def test_a_bare_matrix_is_turned_to_fit_its_targets_and_a_cut_one_is_refused(frame, check, tmp_path):
    path = tmp_path / "matrix.mtx"
    for matrix in (frame[NAMES].to_numpy(), frame[NAMES].to_numpy().T):
        io.mmwrite(path, sparse.coo_array(matrix))
        check(cd.read(path, frame["target"], names=NAMES))
    for encoding, newline in (("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("ascii", "\r")):
        (tmp_path / "edited").write_text(path.read_text(), encoding, newline=newline)
        check(cd.read(tmp_path / "edited", frame["target"], names=NAMES))
    with pytest.raises(cd.InputError, match=r"genes in rows.*--names"):
        cd.read(path, frame["target"])
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-3]))
    with pytest.raises(cd.InputError, match="237 of 240 entries"):
        cd.read(path, frame["target"], names=NAMES)


def test_fcs_files_are_compensated_and_transformed(tmp_path):
    flowio = pytest.importorskip("flowio")
    dyes = np.random.default_rng(0).normal(200, 300, (2, 20, 2))
    for name, events in zip(("none", "drug"), dyes @ [[1, 0.2], [0.05, 1]], strict=True):
        with (tmp_path / f"{name}.fcs").open("wb") as file:
            values = np.column_stack([np.arange(20), events]).ravel().tolist()
            spillover = {"spillover": "2,FL1-A,FL2-A,1,0.2,0.05,1"}
            flowio.create_fcs(file, values, ["Time", "FL1-A", "FL2-A"], ["", "pMek", "pErk"], spillover)
    samples = cd.read(tmp_path, {"none.fcs": "", "drug.fcs": "pMek"}, arcsinh=150)
    assert samples["variable"].values.tolist() == ["pMek", "pErk"]
    x = np.vstack(dyes) / 150
    np.testing.assert_allclose(samples["X"], np.log(x + np.sqrt(1 + x**2)), atol=1e-5)
    (tmp_path / "none.fcs").write_bytes((tmp_path / "none.fcs").read_bytes()[:-50])
    with pytest.raises(cd.InputError, match=r"none\.fcs"):
        cd.read(tmp_path, {"none.fcs": "", "drug.fcs": "pMek"})


def test_any_level_of_bzip2_and_a_zip_of_one_file(frame, check, tmp_path):
    (tmp_path / "a.csv.bz2").write_bytes(bz2.compress(frame.to_csv(index=False).encode(), 3))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", frame.to_csv(index=False))
    for name in ("a.csv.bz2", "a.zip"):
        check(cd.read(tmp_path / name, "target"))
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", frame.to_csv(index=False))
    with pytest.raises(cd.InputError, match="Unpack"):
        cd.read(tmp_path / "a.zip", "target")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", gzip.compress(b"X\n\0\0\0\3"), "if it is R's"),
        ("a.h5ad.gz", gzip.compress(b"\x89HDF"), "Unpack"),
        ("a.csv.gz", b"t,a,b\na,1,2", "Not a gzipped file"),
        ("a.csv", "t,a,b\na,1,2".encode("utf-16-be"), "--encoding"),
        ("a.csv", b"t,a,a,a\na,1,2,3\nb,2,3,4", "Transpose"),
    ],
    ids=["rds", "h5ad.gz", "misnamed", "unmarked", "transposed"],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(cd.InputError, match=message):
        cd.read(tmp_path / name, "t")


def test_a_hidden_sheet_is_passed_over(frame, check, tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        frame[:30].to_excel(book, sheet_name="old", index=False)
        frame.to_excel(book, sheet_name="new", index=False)
        book.sheets["old"].sheet_state = "hidden"
    check(cd.read(tmp_path / "data.xlsx", "target"))


@pytest.mark.parametrize(
    "dialect", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "lineterminator": "\r\n"}]
)
@pytest.mark.parametrize(
    "surprise", ["", "\n", "{0}{0}{0}{0}{0}\n", "# a remark\n", '"two\nlines"{0}{0}1{0}1{0}1{0}\n']
)
def test_the_fast_parser_reads_as_the_careful_one(frame, tmp_path, monkeypatch, dialect, surprise):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr("cyclicdist.readers.table.CHUNK_BYTES", 900)
    frame[NAMES] = np.sqrt(frame[NAMES])
    frame.loc[10, "Erk"] = np.nan
    lines = frame.to_csv(**dialect).splitlines(keepends=True)
    lines.insert(40, surprise.format(dialect.get("sep", ",")))
    (tmp_path / "data.csv").write_bytes("".join(lines).encode())
    fast, parse = [], cells.parse_regular
    monkeypatch.setattr(cells, "parse_regular", lambda *given: fast.append(parse(*given)) or fast[-1])
    samples = cd.read(tmp_path / "data.csv", "target", drop_missing=True)
    np.testing.assert_array_equal(samples["X"], frame[NAMES].dropna())
    assert fast[0] is not None
    with pytest.raises(cd.InputError, match="line 12, column 'Erk'"):
        cd.read(tmp_path / "data.csv", "target")


def test_a_new_format_is_one_function_and_one_line(frame, check, tmp_path, monkeypatch):
    def json_table(path, origin, options):
        return frames.frame_table(pd.read_json(path, precise_float=True), origin, options)

    line = files.Format("json", lambda file: file.begins(b"[{"), json_table, "", ".json")
    monkeypatch.setattr(files, "FILE_FORMATS", (line, *files.FILE_FORMATS))
    frame[:30].to_json(tmp_path / "a.json", orient="records")
    frame[30:].to_csv(tmp_path / "b.csv", index=False)
    check(cd.read(tmp_path, "target"))


@pytest.mark.usefixtures("small_blocks")
def test_parquet_that_no_task_can_read_a_part_of_is_streamed(frame, check, tmp_path, monkeypatch):
    frame.astype({"Mek": str}).to_parquet(tmp_path / "text.parquet")
    check(cd.read(tmp_path / "text.parquet", "target"))
    monkeypatch.setattr(frames, "_LARGEST_GROUP", 1)
    frame.loc[50, "Erk"] = np.nan
    frame.to_parquet(tmp_path / "large.parquet")
    check(cd.read(tmp_path / "large.parquet", "target", drop_missing=True), frame.drop(50))
    with pytest.raises(cd.InputError, match="row 51, column 'Erk'"):
        cd.read(tmp_path / "large.parquet", "target")


def test_a_series_or_a_frame_of_calls_is_matched_to_a_file_by_barcode(annotated, frame, check, tmp_path):
    annotated.var_names, labels = NAMES, annotated.obs["target"][::-1]
    annotated.write_h5ad(tmp_path / "a.h5ad")
    frame[NAMES].set_axis(BARCODES).to_csv(tmp_path / "a.csv")
    for source in (annotated, tmp_path / "a.h5ad", tmp_path / "a.csv"):
        check(cd.read(source, labels))
    check(cd.read(tmp_path / "a.h5ad", labels.str.get_dummies("+")))


def test_entries_of_a_matrix_are_read_exactly_or_refused(tmp_path):
    path, start = tmp_path / "a.mtx", "%%MatrixMarket matrix coordinate real general\n2 3 2\n"
    path.write_text(start + "1 3e+00 0.30000000000000004\n\n2\t1 7\n\n")
    assert cd.read(path, [0, 1, 1])["X"].values.tolist() == [[0, 7], [0, 0], [0.1 + 0.2, 0]]
    for entry in ("0 1 5", "3 1 5", "1.5 1 5", "1 1", "1 1 2 5"):
        path.write_text(start + f"{entry}\n" * 2)
        with pytest.raises(cd.InputError, match="damaged"):
            cd.read(path, [0, 1, 1])


def test_a_doubtful_decimal_mark_is_reported_in_parquet(tmp_path):
    pd.DataFrame({"a": ["1.250"], "b": ["2.500"], "t": ["a"]}).to_parquet(tmp_path / "a.parquet")
    assert "--decimal" in cd.read(tmp_path / "a.parquet", "t").attrs["notes"][0]
