"""Sparse entries that come in any order, as in a Matrix Market file. SciPy's reader would hold them all."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.errors import InputError
from cyclicdist.readers.formats.file import File, damaged
from cyclicdist.readers.table import RowBlock, block_rows, row_ranges

_ENTRIES = 1_000_000  # parsed at a time
_ENTRY = np.dtype([("cell", np.int32), ("gene", np.int32), ("value", np.float64)])


def entry_blocks(
    runs: Iterable[tuple[np.ndarray, ...]], origin: str, shape: tuple[int, int], positions: list[int]
) -> Iterator[RowBlock]:
    """The genes at `positions`, from `runs` of (cells, genes, values), dealt out to a file for each block."""
    column, size = np.full(shape[1], -1), block_rows(len(positions), is_sparse=True)
    column[positions] = np.arange(len(positions))
    with tempfile.TemporaryDirectory(prefix="cyclicdist-") as folder:
        for cells, genes, values in runs:
            entries = np.empty(len(values), _ENTRY)
            entries["cell"], entries["gene"], entries["value"] = cells, column[genes], values
            entries = entries[entries["gene"] >= 0]
            entries = entries[np.argsort(entries["cell"] // size, kind="stable")]
            numbers, starts = np.unique(entries["cell"] // size, return_index=True)
            for number, part in zip(numbers.tolist(), np.split(entries, starts[1:]), strict=False):
                with Path(folder, str(number)).open("ab") as file:
                    part.tofile(file)
        for number, rows in enumerate(row_ranges(shape[0], size)):
            path = Path(folder, str(number))
            entries = np.fromfile(path, _ENTRY) if path.exists() else np.empty(0, _ENTRY)
            path.unlink(missing_ok=True)
            places = entries["cell"] - rows.start, entries["gene"]
            values = sparse.csr_array((entries["value"], places), (len(rows), len(positions)))
            yield RowBlock(origin, rows, values)


def market_entries(path: Path, genes_in_rows: bool) -> Iterator[tuple[np.ndarray, ...]]:
    """Runs of (cells, genes, values)."""
    seen, types = 0, {"row": np.int32, "column": np.int32, "value": np.float64}
    with File(path).open() as file:
        *shape, count = market_header(path, file)
        try:
            parsing = {"names": list(types), "dtype": types, "float_precision": "round_trip"}
            for part in pd.read_csv(file, sep=r"\s+", chunksize=_ENTRIES, **parsing):
                places = part[["row", "column"]].to_numpy() - 1
                if ((places < 0) | (places >= shape)).any():
                    raise ValueError("an entry lies outside the matrix")
                seen += len(part)
                yield places[:, int(genes_in_rows)], places[:, 1 - genes_in_rows], part["value"].to_numpy()
            if seen != count:
                raise ValueError(f"it has {seen:,} of {count:,} entries")
        except ValueError as error:
            raise damaged(path, error) from None


def market_header(path: Path, file: Any) -> tuple[int, ...]:
    """The numbers of rows, columns and entries."""
    words = file.readline().lower().split()
    if words[2:] not in ([b"coordinate", kind, b"general"] for kind in (b"integer", b"real")):
        raise InputError(
            f"{path} is not a general sparse matrix of numbers. Load it with scipy.io.mmread, and give it "
            "with cells in rows."
        )
    sizes = next((line for line in iter(file.readline, b"") if line.strip() and line[:1] != b"%"), b"")
    try:
        rows, columns, count = map(int, sizes.split())
    except ValueError as error:
        raise damaged(path, error) from None
    return rows, columns, count
