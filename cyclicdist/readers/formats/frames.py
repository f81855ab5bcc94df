"""Tables with named columns: DataFrames, Parquet files, and which columns of any such table name its rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import import_extra
from cyclicdist.readers.formats.cytometry import exported_channels
from cyclicdist.readers.formats.file import damaged
from cyclicdist.readers.names import counts_rows, tidy
from cyclicdist.readers.numbers import NumberReader, looks_numeric
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.table import DataTable, RowBlock, block_rows, row_ranges

_HEAD_ROWS, _HEAD_COLUMNS = 200, 10
_LARGEST_GROUP = 16  # blocks: a larger row group is streamed, since a task would have to hold it whole
_WRITTEN_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
_INDEX_NAMES = {"index", "level_0", "row", "rownames", "row.names", "id", "#"}


def frame_table(frame: pd.DataFrame, origin: str, options: FileOptions) -> DataTable:
    """A DataFrame. The levels of its index count as further columns, which are never variables."""
    columns, width = [tidy(name) for name in frame.columns], frame.shape[1]

    def blocks(positions: list[int], *texts: int) -> Iterator[RowBlock]:
        reader, place = NumberReader(options.decimal), f"{origin}, index"
        for rows in row_ranges(len(frame), block_rows(len(positions))):
            part = frame.iloc[rows.start : rows.stop]
            values = _numbers(place, part.index, part.iloc[:, positions], reader)
            own = {i: part.iloc[:, i] if i < width else part.index.get_level_values(i - width) for i in texts}
            yield RowBlock(place, part.index, values, own, reader.notes)

    head = frame.iloc[:_HEAD_ROWS, :_HEAD_COLUMNS].to_numpy(object)
    table = headed_table(origin, columns or [""], head, blocks, options)
    levels = ["" if name in columns else name for name in map(tidy, frame.index.names)]
    index = width if frame.index.dtype.kind == "O" or frame.index.name else table.index
    return replace(table, length=len(frame), columns=columns + levels, index=index)


def parquet_table(path: Path, origin: str, options: FileOptions) -> DataTable:
    """A Parquet file. A row group is read when it is needed, unless it is huge or has numbers as text."""
    place = f"{path}, row"
    with _parquet(path) as file:
        schema, stored, types = file.schema_arrow, file.schema_arrow.names, file.schema_arrow.types
        sizes = [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
        first = next(file.iter_batches(_HEAD_ROWS, columns=stored[:_HEAD_COLUMNS]), None)
    head = [] if first is None else first.to_pandas(ignore_metadata=True).to_numpy(object)
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if name in stored]

    def blocks(positions: list[int], *texts: int) -> Iterator[RowBlock]:
        reader, start, size = NumberReader(options.decimal), 1, block_rows(len(positions))
        chosen, further = [stored[i] for i in positions], [stored[i] for i in texts]
        plain = all(str(types[i]).startswith(("int", "uint", "float", "double")) for i in positions)
        with _parquet(path) as file:
            if plain and max(sizes, default=0) <= _LARGEST_GROUP * size:
                for run in row_ranges(len(sizes), max(1, size // max([1, *sizes]))):  # small ones together
                    part = file.read_row_groups(run, further, use_threads=False)
                    if rows := range(1 + sum(sizes[: run.start]), 1 + sum(sizes[: run.stop])):
                        read = partial(_row_groups, path.absolute(), run, chosen)
                        yield RowBlock(place, rows, read, {i: part[stored[i]].to_pandas() for i in texts})
                return
            for part in file.iter_batches(size, None, chosen + further, use_threads=False):
                rows, start = range(start, start + len(part)), start + len(part)
                values = _numbers(place, rows, part.select(chosen).to_pandas(ignore_metadata=True), reader)
                own = {i: part[stored[i]].to_pandas() for i in texts}
                yield RowBlock(place, rows, values, own, reader.notes)

    table = headed_table(origin, [*map(tidy, stored)], head, blocks, options, [*map(stored.index, index)])
    return replace(table, length=sum(sizes), path=path)


def headed_table(
    origin: str, columns: list[str], head: Any, blocks: Any, options: FileOptions, index: Sequence[int] = ()
) -> DataTable:
    """A table with these `columns`. Its first rows, `head`, show which name the rows, besides any `index`."""
    first = [tidy(row[0]) for row in head]
    naming = [i for i, name in enumerate(columns) if i in index or _WRITTEN_INDEX.fullmatch(name)]
    naming += [0] * (0 not in naming and _labels_rows(columns[0], first))
    # Resetting a DataFrame's index and then writing it gives two such columns.
    naming += [1] * (0 in naming and columns[1:2] == ["index"] and columns[0] not in options.headings)
    header, var, notes = exported_channels(columns)
    header = [None if i in naming else name or None for i, name in enumerate(header)]

    def names_rows(i: int) -> bool:
        cells = [tidy(row[i]) for row in head if i < len(row)]
        return len(set(cells)) == len(cells) and not all(not cell or looks_numeric(cell) for cell in cells)

    candidates = [*naming, *range(min(len(columns), 10)), len(columns) - 1]
    key = next(filter(names_rows, candidates), naming[0] if naming else None)
    return DataTable(origin, header, blocks, var=var, index=key, columns=columns, naming=naming, notes=notes)


def _labels_rows(name: str, texts: list[str]) -> bool:
    """Whether a first column, with this heading and these cells, only names or numbers the rows."""
    if not name:
        return any(texts)
    if name.casefold() in _INDEX_NAMES and all(text.isdecimal() for text in texts):
        return len(set(texts)) == len(texts) > 1 or counts_rows(texts)
    # R calls the unnamed column X when it reads a file, and keeps that name when it writes one.
    if name == "X" and len(texts) >= 10 and all(text.isdecimal() for text in texts):
        return all(int(a) < int(b) for a, b in pairwise(texts))
    return len(texts) >= 10 and counts_rows(texts)


def arrow_numbers(batch: Any) -> np.ndarray:
    """Arrow's columns of numbers as one array, with NaN for a null."""
    columns = [column.to_numpy(zero_copy_only=False) for column in batch.columns]
    return np.array(columns).reshape(len(columns), len(batch)).T.copy()


@contextmanager
def _parquet(path: Path) -> Iterator[Any]:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    import pyarrow as arrow

    try:
        with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise damaged(path, error) from None
    finally:  # Arrow would keep a page of every column, which the fit has better use for
        arrow.default_memory_pool().release_unused()


def _row_groups(path: Path, groups: range, columns: list[str]) -> np.ndarray:
    with _parquet(path) as file:
        return arrow_numbers(file.read_row_groups(groups, columns, use_threads=False))


def _numbers(origin: str, rows: Any, part: pd.DataFrame, reader: NumberReader) -> np.ndarray:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(part.dtypes)):
        return np.array(part.to_numpy(), order="C")
    typed = np.array([dtype.kind in "biuf" for dtype in part.dtypes], bool)
    values = np.empty(part.shape)
    values[:, typed] = part.iloc[:, typed].to_numpy(np.float64, na_value=np.nan)
    cells = part.iloc[:, ~typed].to_numpy(object).ravel().tolist()
    values[:, ~typed] = reader.read_rows(cells, origin, rows, [tidy(name) for name in part.columns[~typed]])
    return values
