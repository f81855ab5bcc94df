"""Tables with typed columns: pandas DataFrames and Parquet files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.names import tidy, variable_header
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import Options
from cyclicdist.readers.table import Block, Table, block_rows, row_ranges
from cyclicdist.readers.targets import coded_cells

_HEAD_ROWS = 200


def frame_table(frame: pd.DataFrame, origin: str, options: Options) -> Table:
    """A DataFrame, whose targets may also be in its index."""
    if options.target_column in frame.index.names and options.target_column not in (None, *frame.columns):
        frame = frame.reset_index(options.target_column)
    header = [tidy(name) for name in frame.columns]
    first_column = frame.iloc[:_HEAD_ROWS, :1].to_numpy().ravel().tolist()
    variables, target = variable_header(origin, header, first_column, options)

    def blocks(positions: list[int]) -> Iterator[Block]:
        reader = NumberReader(options)
        for rows in row_ranges(len(frame), block_rows(len(positions))):
            part = frame.iloc[rows.start : rows.stop]
            labels = None if target is None else part.iloc[:, target]
            yield _block(f"{origin}, index", part.index, part.iloc[:, positions], labels, reader)

    return Table(origin, variables, blocks, on_disk=False)


def parquet_table(path: Path, options: Options) -> Table:
    """A Parquet file, read a batch at a time however large its row groups are."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")

    def batches(size: int, columns: list[str]) -> Iterator[pd.DataFrame]:
        with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
            for batch in file.iter_batches(size, columns=columns, use_threads=False):
                yield batch.to_pandas(ignore_metadata=True)

    try:
        stored = parquet.read_schema(path).names
        first_column: list[str] = next(
            (part.iloc[:, 0].tolist() for part in batches(_HEAD_ROWS, stored[:1])), []
        )
    except arrow.ArrowException as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    variables, target = variable_header(str(path), [tidy(name) for name in stored], first_column, options)

    def blocks(positions: list[int]) -> Iterator[Block]:
        reader, chosen, start = NumberReader(options), [stored[i] for i in positions], 1
        for part in batches(
            block_rows(2 * len(chosen)), chosen + ([] if target is None else [stored[target]])
        ):
            labels = None if target is None else part[stored[target]]
            yield _block(f"{path}, row", range(start, start + len(part)), part[chosen], labels, reader)
            start += len(part)

    return Table(str(path), variables, blocks)


def _block(
    origin: str, rows: Any, part: pd.DataFrame, labels: pd.Series | None, reader: NumberReader
) -> Block:
    values, names = np.empty(part.shape), part.columns
    typed = np.array([dtype.kind in "biuf" for dtype in part.dtypes])
    values[:, typed] = part.iloc[:, typed].to_numpy(np.float64, na_value=np.nan)
    if loose := np.flatnonzero(~typed).tolist():
        cells: Sequence[Any] = part.iloc[:, loose].to_numpy(object).ravel().tolist()
        values[:, loose] = reader.read(
            cells, lambda i: f"{origin} {rows[i // len(loose)]}, column {names[loose[i % len(loose)]]!r}"
        ).reshape(len(part), -1)
    return (
        Block(origin, rows, values) if labels is None else Block(origin, rows, values, *coded_cells(labels))
    )
