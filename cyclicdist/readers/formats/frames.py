"""Tables with typed columns: pandas DataFrames and Parquet files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import import_extra
from cyclicdist.readers.formats.compressed import damaged
from cyclicdist.readers.names import tidy, variable_header
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import Options
from cyclicdist.readers.table import Block, Table, block_rows, row_ranges
from cyclicdist.readers.targets import coded_cells

_HEAD_ROWS = 200


def frame_table(frame: pd.DataFrame, origin: str, options: Options) -> Table:
    """A DataFrame, whose targets, guides and covariates may also be in its index."""
    wanted = dict.fromkeys([options.target_column, *options.annotations])
    if levels := [
        name for name in wanted if name in frame.index.names and name not in (None, *frame.columns)
    ]:
        frame = frame.reset_index(levels)
    header = [tidy(name) for name in frame.columns]
    first_column = frame.iloc[:_HEAD_ROWS, :1].to_numpy().ravel().tolist()
    variables, target, annotations = variable_header(origin, header, first_column, options)

    def blocks(positions: list[int]) -> Iterator[Block]:
        reader = NumberReader(options)
        for rows in row_ranges(len(frame), block_rows(len(positions))):
            part, place = frame.iloc[rows.start : rows.stop], f"{origin}, index"
            values = _numbers(place, part.index, part.iloc[:, positions], reader)
            described = {name: part.iloc[:, i] for name, i in annotations.items()}
            block = labelled_block(
                place, part.index, values, None if target is None else part.iloc[:, target], described
            )
            titles = part.index if 0 in (*positions, target) else part.iloc[:, 0]
            yield replace(block, titles=titles if titles.dtype.kind == "O" else None)

    return Table(origin, variables, blocks, on_disk=False, length=len(frame))


def parquet_table(path: Path, options: Options) -> Table:
    """A Parquet file, read a batch at a time however large its row groups are."""
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")

    def batches(size: int, columns: list[str]) -> Iterator[Any]:
        try:
            with parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
                yield from file.iter_batches(size, columns=columns, use_threads=False)
        except (arrow.ArrowException, OSError) as error:
            raise damaged(path, error) from None
        finally:  # Arrow would keep a page of every column, which the fit has better use for
            arrow.default_memory_pool().release_unused()

    try:
        schema, length = parquet.read_schema(path), parquet.read_metadata(path).num_rows
    except arrow.ArrowException as error:
        raise damaged(path, error) from None
    stored = schema.names
    first_column: list[Any] = next((part[0].to_pylist() for part in batches(_HEAD_ROWS, stored[:1])), [])
    index = [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if name in stored]
    variables, target, annotations = variable_header(
        str(path),
        [tidy(name) for name in stored],
        first_column,
        options,
        [stored.index(name) for name in index],
    )

    def blocks(positions: list[int]) -> Iterator[Block]:
        reader, chosen, start = NumberReader(options), [stored[i] for i in positions], 1
        title = next((name for name in (*index, stored[0]) if name not in chosen), None)
        further = [stored[i] for i in {target, *annotations.values()} if i is not None]
        title = None if title in further else title
        types = [schema.field(i).type for i in positions]
        plain = all(arrow.types.is_floating(kind) or arrow.types.is_integer(kind) for kind in types)
        for batch in batches(
            block_rows(len(chosen)), [*chosen, *further, *([] if title is None else [title])]
        ):
            rows, place, numbers = range(start, start + len(batch)), f"{path}, row", batch.select(chosen)
            if plain:
                values = arrow_numbers(numbers)
            else:
                values = _numbers(place, rows, numbers.to_pandas(ignore_metadata=True), reader)
            labels = None if target is None else batch[stored[target]].to_pandas()
            described = {name: batch[stored[i]].to_pandas() for name, i in annotations.items()}
            block = labelled_block(place, rows, values, labels, described)
            yield block if title is None else replace(block, titles=batch[title].to_pandas())
            start += len(batch)

    return Table(str(path), variables, blocks, length=length)


def arrow_numbers(batch: Any) -> np.ndarray:
    """Arrow's columns of numbers as one array, with NaN for a null."""
    return np.array([column.to_numpy(zero_copy_only=False) for column in batch.columns]).T.copy()


def labelled_block(
    origin: str, rows: Any, values: Any, labels: pd.Series | None, annotations: Mapping[str, Any]
) -> Block:
    codes, distinct = (0, {}) if labels is None else coded_cells(labels)
    return Block(origin, rows, values, codes, distinct, annotations=annotations)


def _numbers(origin: str, rows: Any, part: pd.DataFrame, reader: NumberReader) -> np.ndarray:
    typed = np.array([dtype.kind in "biuf" for dtype in part.dtypes])
    if typed.all():
        return part.to_numpy(np.float64, na_value=np.nan, copy=True)
    values = np.empty(part.shape)
    values[:, typed] = part.iloc[:, typed].to_numpy(np.float64, na_value=np.nan)
    cells: Sequence[Any] = part.iloc[:, ~typed].to_numpy(object).ravel().tolist()
    values[:, ~typed] = reader.read_rows(cells, origin, rows, [tidy(name) for name in part.columns[~typed]])
    return values
