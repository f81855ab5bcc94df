"""What a format gives: a header, the values in blocks of rows, and what describes the rows and columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd

from cyclicdist.samples.dataset import CHUNK_BYTES

LazyFrame = Mapping[str, Callable[[], pd.Series]]
"""Columns by name, each as the function that reads it."""


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Consecutive rows of an input, before any check."""

    origin: str  # such as "a.csv, line", to be followed by one of `places`
    places: Any  # (rows,)
    values: Any  # (rows, chosen columns): dense, sparse, Delayed, or a function that reads them from the file
    texts: Mapping[int, pd.Series] = field(default_factory=dict)  # further columns, by position
    notes: Sequence[str] = ()

    def load(self) -> Any:
        """The values, now."""
        (values,) = dask.compute(self.values, traverse=False)
        return values() if callable(values) else values


@dataclass(frozen=True, eq=False)
class DataTable:
    """An opened input. `blocks(positions, *texts)` reads those columns as numbers, and `texts` as cells."""

    origin: str
    header: Sequence[str | None]  # None for a column that cannot be a variable
    blocks: Callable[..., Iterator[RowBlock]]
    length: int | None = None  # the number of rows, which for text is a guess
    obs: LazyFrame = field(default_factory=dict)  # what describes the rows, besides the `columns`
    var: LazyFrame = field(default_factory=dict)  # what describes the columns
    index: int | str | None = None  # what names the rows: a position in `columns`, or a name in `obs`
    columns: Sequence[str] = ()  # the whole header, if any column may describe the rows
    naming: Sequence[int] = ()  # the `columns` that only number or name the rows
    layers: Sequence[str] = ()  # the source's other matrices over the same rows
    numbered: bool = False  # whether the columns have only their positions for names
    of_genes: bool = False  # whether every column is a gene, detected or not
    pooled_lanes: bool = False  # whether `obs["lane"]` tells apart the lanes that were aggregated in it
    path: Path | None = None  # None for data in memory
    notes: Sequence[str] = ()

    def annotations(self, keys: Sequence[int | str]) -> list["Coded"]:
        """Reads some of the `columns`, by position, or of `obs`, by name, and none of the values."""
        texts = [key for key in keys if isinstance(key, int)]
        blocks = [{i: Coded.of(b.texts[i]) for i in texts} for b in self.blocks([], *texts)] if texts else []
        parsed = {i: Coded.joined([block[i] for block in blocks]) for i in texts}
        return [parsed[key] if isinstance(key, int) else Coded.of(self.obs[key]()) for key in keys]


@dataclass(frozen=True, eq=False)
class Coded:
    """An annotation, in a byte or two a row: row i holds `cells[codes[i]]`."""

    codes: np.ndarray
    cells: np.ndarray
    categorical: bool = False  # whether its source says that even numbers are labels

    @classmethod
    def of(cls, column: Any) -> "Coded":
        if not isinstance(column, pd.Series | pd.Index):
            column = pd.Series(np.fromiter(column, object, len(column)))
        try:
            codes, cells = pd.factorize(column, use_na_sentinel=False)
        except TypeError:  # some cells are lists
            return cls.of([tuple(cell) if pd.api.types.is_list_like(cell) else cell for cell in column])
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
        distinct = cells.to_numpy(None if plain else object)
        return cls(codes.astype(np.min_scalar_type(len(cells))), distinct, column.dtype == "category")

    @classmethod
    def constant(cls, cell: Any, n: int) -> "Coded":
        return cls(np.zeros(n, np.uint8), np.fromiter([cell], object))

    @classmethod
    def joined(cls, parts: Sequence["Coded"]) -> "Coded":
        """The `parts`' rows, concatenated."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.of([])
        merged = cls.of(pd.Series(np.concatenate([part.cells for part in parts])))
        recodings = np.split(merged.codes, np.cumsum([len(part.cells) for part in parts]))
        codes = np.concatenate([new[part.codes] for new, part in zip(recodings, parts, strict=False)])
        return cls(codes, merged.cells, parts[0].categorical)

    def map(self, function: Callable[[Any], Any], dtype: type = object) -> np.ndarray:
        """`function` of each row's cell, called once for each distinct one."""
        return np.fromiter(map(function, self.cells), dtype, len(self.cells))[self.codes]


def lazy_frame(frame: pd.DataFrame) -> dict[str, Callable[[], pd.Series]]:
    return {str(name): frame[name].copy for name in frame.columns}


def lazy_blocks(path: Path, n: int, size: int, read: Any, positions: list[int]) -> Iterator[RowBlock]:
    """The `blocks` of a file whose n rows can be had `size` at a time, as `read(rows, positions)`."""
    for rows in row_ranges(n, size):
        yield RowBlock(f"{path}, index", rows, partial(read, slice(rows.start, rows.stop), positions))


def block_rows(width: int, is_sparse: bool = False) -> int:
    """How many rows to handle at a time. A wide sparse one stores few more values than a narrow one."""
    return max(1, CHUNK_BYTES // (8 * max(min(width, 2000) if is_sparse else width, 1)))


def row_ranges(n: int, size: int) -> list[range]:
    """range(n), cut into ranges of `size`."""
    return [range(start, min(start + size, n)) for start in range(0, n, size)]
