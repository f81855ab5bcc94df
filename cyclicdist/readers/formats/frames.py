"""Tables with typed columns: pandas DataFrames and Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import import_extra
from cyclicdist.readers.formats.file import damaged
from cyclicdist.readers.formats.header import layout
from cyclicdist.readers.names import tidy
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.table import DataTable, RowBlock, block_rows, row_ranges

_HEAD_ROWS, _HEAD_COLUMNS = 200, 10
_LARGEST_GROUP = 16  # blocks: a larger row group is streamed, since a task would have to hold it whole


def frame_table(frame: pd.DataFrame, origin: str, options: FileOptions) -> DataTable:
    """A DataFrame. The levels of its index count as further columns, which are never variables."""
    columns, width = [tidy(name) for name in frame.columns], frame.shape[1]
    fields = layout(columns or [""], frame.iloc[:_HEAD_ROWS, :_HEAD_COLUMNS].to_numpy(object), options)
    levels = [tidy(name) for name in frame.index.names]
    fields["columns"] = [*columns, *("" if name in columns else name for name in levels)]
    if frame.index.dtype.kind == "O" or frame.index.name:
        fields["index"] = width

    def blocks(positions: list[int], texts: list[int]) -> Iterator[RowBlock]:
        reader, place = NumberReader(options.decimal), f"{origin}, index"
        for rows in row_ranges(len(frame), block_rows(len(positions))):
            part = frame.iloc[rows.start : rows.stop]
            values = _numbers(place, part.index, part.iloc[:, positions], reader)
            own = {i: part.iloc[:, i] if i < width else part.index.get_level_values(i - width) for i in texts}
            yield RowBlock(place, part.index, values, own, reader.notes)

    return DataTable(origin, blocks=blocks, length=len(frame), **fields)


def parquet_table(path: Path, origin: str, options: FileOptions) -> DataTable:
    """A Parquet file. A row group is read when it is needed, unless it is huge or has numbers as text."""
    place = f"{path}, row"
    with _parquet(path) as file:
        schema, stored, types = file.schema_arrow, file.schema_arrow.names, file.schema_arrow.types
        sizes = [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
        first = next(file.iter_batches(_HEAD_ROWS, columns=stored[:_HEAD_COLUMNS]), None)
    head = [] if first is None else first.to_pandas(ignore_metadata=True).to_numpy(object)
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if name in stored]

    def blocks(positions: list[int], texts: list[int]) -> Iterator[RowBlock]:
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
                yield RowBlock(place, rows, values, {i: part[stored[i]].to_pandas() for i in texts})

    fields = layout([tidy(name) for name in stored], head, options, [stored.index(name) for name in index])
    return DataTable(origin, blocks=blocks, length=sum(sizes), path=path, **fields)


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
