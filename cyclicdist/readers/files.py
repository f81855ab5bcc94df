"""Opening a file or an object as a table. A file's kind is told by its first bytes, not by its name."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.formats.annotated import anndata_file_table, anndata_table
from cyclicdist.readers.formats.arrays import array_table, npy_table
from cyclicdist.readers.formats.cells import cell_table
from cyclicdist.readers.formats.compressed import is_compressed, open_bytes
from cyclicdist.readers.formats.cytometry import fcs_table
from cyclicdist.readers.formats.frames import frame_table, parquet_table
from cyclicdist.readers.formats.tenx import is_tenx_hdf5, matrix_in, tenx_table
from cyclicdist.readers.formats.text import Cells, text_cells
from cyclicdist.readers.formats.workbook import sheet_cells
from cyclicdist.readers.names import Listed, tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.table import Table

_KINDS = {
    b"PAR1": "parquet",
    b"\x89HDF": "anndata",
    b"MuData (": "anndata",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"%%MatrixMarket": "10x",
    b"FCS2.0": "fcs",
    b"FCS3.": "fcs",
}
_UNREAD = {
    (
        b"X\n\0\0",
        b"RDX2",
        b"RDX3",
    ): "is R's own format. Save it from R as .h5ad, a 10x folder, Parquet or CSV",
    (b"\x80\x04\x95", b"\x80\x05\x95"): "is a pickle, which can run code. If you trust it, load it in Python",
    (b"ARROW1", b"FEA1"): "is in Feather format. Load it with pandas.read_feather, or save it as Parquet",
    (b"\x28\xb5\x2f\xfd",): "is compressed with Zstandard. Decompress it",
    (b"version https://git-lfs",): "is only Git LFS's pointer to the data. Fetch them with git lfs pull",
}
_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".gz", ".bz2", ".xz", ".parquet", ".pq", ".npy", ".fcs"}
_SUFFIXES |= {".h5ad", ".h5mu", ".zarr", ".xls", ".xlsx", ".xlsm", ".xlsb", ".ods"}
_ONLY_FOR = {
    "layer": (("anndata",), "AnnData"),
    "var_names": (("anndata", "10x", "fcs"), "AnnData"),
    "sheet": (("workbook",), "a workbook"),
}


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def is_file(value: Any) -> bool:
    """Whether `value` names a file. It may be any text, or no text."""
    return is_path(value) and os.path.isfile(os.path.expanduser(value))


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def data_files(folder: Path) -> list[Path]:
    """The files of a folder that look like data, without hidden files and Excel's lock files."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    return sorted(path for path in found if not path.name.startswith((".", "~$")))


def file_kind(path: Path) -> str:
    """One of "text", "workbook", "parquet", "anndata", "10x", "fcs" and "npy"."""
    if is_zarr(path):
        return "anndata"
    if matrix_in(path):
        return "10x"
    if not path.is_file():
        siblings = [sibling.name for sibling in data_files(path.parent)] if path.parent.is_dir() else []
        problem = (
            "is not a regular file" if path.exists() else f"does not exist.{nearest(path.name, siblings)}"
        )
        raise InputError(f"{path} {problem}")
    with open_bytes(path) as file:
        start = file.read(264)
    kind = next((kind for magic, kind in _KINDS.items() if start.startswith(magic)), "text")
    for magics, problem in _UNREAD.items():
        if start.startswith(magics):
            raise InputError(f"{path} {problem}.")
    if start[257:262] == b"ustar" or (kind not in ("text", "10x") and is_compressed(path)):
        raise InputError(f"{path} is an archive, or compressed, and cannot be read in place. Unpack it.")
    if kind == "workbook" and path.suffix.lower() in (".npz", ".zip"):
        remedy = (
            "Unpack it" if path.suffix.lower() == ".zip" else "Load the matrix in Python, or save it as .npy"
        )
        raise InputError(f"{path} is an archive of several files. {remedy}.")
    return "10x" if kind == "anndata" and is_tenx_hdf5(path) else kind


def open_table(data: Any, origin: str, options: Options) -> Table:
    """`data` as a table. `origin` is what messages call it if it is not a file."""
    kind = object_kind(data)
    origin = str(data) if isinstance(data, Path) else origin
    for name, (kinds, what) in _ONLY_FOR.items():
        if getattr(options, name) is not None and kind not in kinds:
            raise InputError(f"{origin} is not {what}, so {option(name)} does not apply.")
    if kind in ("text", "workbook"):
        return cell_table(open_cells(data, options), options)
    if isinstance(data, Path):
        openers = {"parquet": parquet_table, "anndata": anndata_file_table, "npy": npy_table}
        return (openers | {"10x": tenx_table, "fcs": fcs_table})[kind](data, options)
    return {"frame": frame_table, "anndata": anndata_table, "array": array_table}[kind](data, origin, options)


def open_cells(path: Path, options: Options) -> Cells:
    """The rows of a text file or a workbook."""
    kind = file_kind(path)
    if kind not in ("text", "workbook"):
        raise InputError(f"{path} must be a text file or a workbook.")
    return (text_cells if kind == "text" else sheet_cells)(path, options)


def read_list(value: Any, options: Options) -> list[str]:
    """Names given as a list, as one name, or as a file with one on each line."""
    if not (is_file(value) or isinstance(value, os.PathLike)):
        one = isinstance(value, str) or not isinstance(value, Iterable)
        return [tidy(name) for name in ([value] if one else value)]
    source = open_cells(Path(value).expanduser(), options)
    rows = [[tidy(cell) for cell in cells] for _, cells in source.rows()]
    if not rows:
        raise InputError(f"{value} is empty.")
    return Listed(
        rows[0] if len(rows) == 1 else (source.delimiter.join(filter(None, cells)) for cells in rows)
    )


def object_kind(data: Any) -> str:
    if isinstance(data, Path):
        return file_kind(data)
    if isinstance(data, pd.DataFrame):
        return "frame"
    if isinstance(data, np.ndarray | da.Array) or sparse.issparse(data):
        return "array"
    if hasattr(data, "obs") and hasattr(data, "var_names"):
        return "anndata"
    raise InputError(
        f"Cannot read a {type(data).__name__}. Give a path, a pandas DataFrame, AnnData, a NumPy or Dask "
        "array, or a list of those."
    )
