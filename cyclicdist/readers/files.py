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
from cyclicdist.readers.annotated import anndata_file_table, anndata_table
from cyclicdist.readers.arrays import array_table, npy_table
from cyclicdist.readers.cells import Cells, cell_table, sheet_cells, text_cells
from cyclicdist.readers.frames import frame_table, parquet_table
from cyclicdist.readers.names import Listed, tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.table import Table

_KINDS = {
    b"PAR1": "parquet",
    b"\x89HDF": "anndata",
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
}
_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".gz",
    ".bz2",
    ".xz",
    ".parquet",
    ".pq",
    ".npy",
    ".h5ad",
    ".zarr",
}
_SUFFIXES |= {".xls", ".xlsx", ".xlsm", ".xlsb", ".ods"}

_ONLY_FOR = {
    "layer": (("anndata",), "AnnData"),
    "var_names": (("anndata",), "AnnData"),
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
    """One of "text", "workbook", "parquet", "anndata" and "npy"."""
    if is_zarr(path):
        return "anndata"
    if not path.is_file():
        siblings = [sibling.name for sibling in data_files(path.parent)] if path.parent.is_dir() else []
        problem = (
            "is not a regular file" if path.exists() else f"does not exist.{nearest(path.name, siblings)}"
        )
        raise InputError(f"{path} {problem}")
    with path.open("rb") as file:
        start = file.read(8)
    return next((kind for magic, kind in _KINDS.items() if start.startswith(magic)), "text")


def open_table(data: Any, origin: str, options: Options) -> Table:
    """`data` as a table. `origin` is what messages call it if it is not a file."""
    kind = _object_kind(data)
    origin = str(data) if isinstance(data, Path) else origin
    for name, (kinds, what) in _ONLY_FOR.items():
        if getattr(options, name) is not None and kind not in kinds:
            raise InputError(f"{origin} is not {what}, so {option(name)} does not apply.")
    if kind in ("text", "workbook"):
        return cell_table(open_cells(data, options), options)
    if isinstance(data, Path):
        return {"parquet": parquet_table, "anndata": anndata_file_table, "npy": npy_table}[kind](
            data, options
        )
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


def _object_kind(data: Any) -> str:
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
