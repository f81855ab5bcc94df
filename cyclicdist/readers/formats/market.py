"""A Matrix Market file, as runs of cells. SciPy's reader is not used because it holds every entry at once."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.errors import InputError
from cyclicdist.readers.formats.compressed import damaged, open_bytes
from cyclicdist.readers.table import row_ranges, sparse_block_rows

_ENTRIES = 1_000_000  # parsed at a time
_ENTRY = np.dtype([("cell", np.int32), ("gene", np.int32), ("value", np.float64)])


class MarketFile:
    """Its entries may come in any order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_bytes(path) as file:
            self.shape, self._count = self._header(file)

    def runs(self, genes_in_rows: bool, positions: list[int]) -> Iterator[sparse.csr_array]:
        """The genes at `positions`. Entries are first dealt out to a temporary file for each run of cells."""
        p, n = self.shape if genes_in_rows else self.shape[::-1]
        column, size = np.full(p, -1), sparse_block_rows(len(positions))
        column[positions] = np.arange(len(positions))
        with tempfile.TemporaryDirectory(prefix="cyclicdist-") as folder:
            for rows, columns, values in self._entries():
                entries = np.empty(len(values), _ENTRY)
                genes, entries["cell"] = (rows, columns) if genes_in_rows else (columns, rows)
                entries["gene"], entries["value"] = column[genes], values
                entries = entries[entries["gene"] >= 0]
                entries = entries[np.argsort(entries["cell"] // size, kind="stable")]
                numbers, starts = np.unique(entries["cell"] // size, return_index=True)
                for number, part in zip(numbers.tolist(), np.split(entries, starts[1:]), strict=False):
                    with Path(folder, str(number)).open("ab") as file:
                        part.tofile(file)
            for number, cells in enumerate(row_ranges(n, size)):
                path = Path(folder, str(number))
                entries = np.fromfile(path, _ENTRY) if path.exists() else np.empty(0, _ENTRY)
                path.unlink(missing_ok=True)
                places = entries["cell"] - cells.start, entries["gene"]
                yield sparse.csr_array((entries["value"], places), shape=(len(cells), len(positions)))

    def _header(self, file: Any) -> tuple[tuple[int, int], int]:
        words = file.readline().lower().split()
        if words[2:] not in ([b"coordinate", kind, b"general"] for kind in (b"integer", b"real")):
            raise InputError(
                f"{self.path} is not a general sparse matrix of numbers. Load it with scipy.io.mmread, and "
                "give it with cells in rows."
            )
        sizes = next((line for line in iter(file.readline, b"") if line.strip() and line[:1] != b"%"), b"")
        try:
            rows, columns, count = map(int, sizes.split())
        except ValueError as error:
            raise damaged(self.path, error) from None
        return (rows, columns), count

    def _entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        seen, types = 0, {"row": np.int32, "column": np.int32, "value": np.float64}
        with open_bytes(self.path) as file:
            self._header(file)
            try:
                for part in pd.read_csv(
                    file,
                    sep=r"\s+",
                    names=list(types),
                    dtype=types,
                    chunksize=_ENTRIES,
                    float_precision="round_trip",
                ):
                    places = part[["row", "column"]].to_numpy() - 1
                    if ((places < 0) | (places >= self.shape)).any():
                        raise ValueError("an entry lies outside the matrix")
                    seen += len(part)
                    yield places[:, 0], places[:, 1], part["value"].to_numpy()
                if seen != self._count:
                    raise ValueError(f"it has {seen:,} of {self._count:,} entries")
            except ValueError as error:
                raise damaged(self.path, error) from None
