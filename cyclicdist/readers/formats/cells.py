"""Tables that are rows of cells, from text or a spreadsheet."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, dropwhile, islice
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.formats.frames import labelled_block
from cyclicdist.readers.formats.header import is_comment, split_header
from cyclicdist.readers.formats.regular_text import parse_regular
from cyclicdist.readers.formats.text import Cells, Row
from cyclicdist.readers.names import Finder, tidy, variable_header
from cyclicdist.readers.numbers import NumberReader
from cyclicdist.readers.options import Options
from cyclicdist.readers.table import Block, Table, block_rows

_TEXT_COST = 8  # a cell takes about so many times more memory as text than as a number


def cell_table(source: Cells, options: Options) -> Table:
    """The table in `source`, below any title."""
    header, data = split_header(source, options)
    first_column = [cells[0] for _, cells in data]
    if options.target_column and Finder(header[:1]).get(options.target_column) == 0:
        _refuse_if_transposed(source.origin, header, first_column)
    variables, target, annotations = variable_header(source.origin, header, first_column, options)
    origin, width, start = f"{source.origin}, {source.unit}", len(header), data[0][0]
    unnamed = [i for i, name in enumerate(header) if i and not name]

    def checked(rows: Iterable[Row]) -> Iterator[Row]:
        for number, cells in rows:
            if is_comment(cells):
                continue
            cells += [""] * (width - len(cells))
            for i in chain(unnamed, range(width, len(cells))):
                if tidy(cells[i]):
                    raise InputError(
                        f"{origin} {number}: cell {i + 1}, {tidy(cells[i])[:60]!r}, is under no column name. "
                        "Name the column, or put quotes around a cell that holds the delimiter."
                    )
            yield number, cells

    def blocks(positions: list[int]) -> Iterator[Block]:
        reader, names = NumberReader(options, source.delimiter == ";"), [header[i] for i in positions]
        titles = None if 0 in (*positions, target) else 0
        texts = sorted({i for i in (target, titles, *annotations.values()) if i is not None})

        def block(numbers: Any, values: np.ndarray, columns: dict[int, pd.Series]) -> Block:
            described = {name: columns[i] for name, i in annotations.items()}
            found = labelled_block(
                origin, numbers, values, None if target is None else columns[target], described
            )
            return found if titles is None else replace(found, titles=columns[titles])

        def cell_by_cell(rows: Iterable[Row]) -> Iterator[Block]:
            rows = checked(rows)
            while batch := list(islice(rows, block_rows(_TEXT_COST * width))):
                numbers = np.array([number for number, _ in batch])
                values = reader.read_rows(
                    [row[i] for _, row in batch for i in positions], origin, numbers, names
                )
                yield block(
                    numbers, values, {i: pd.Series([row[i] for _, row in batch], dtype=object) for i in texts}
                )

        if source.file is None:
            yield from cell_by_cell(dropwhile(lambda row: row[0] < start, source.rows()))
            return
        columns = max(width, len(data[0][1]))
        empty = [*unnamed, *range(width, columns)]
        for number, lines in source.file.runs(start, block_rows(_TEXT_COST * width), block_rows(width)):
            # The first run settles the decimal mark, and is all there is of a small file.
            parsed, mark = None, reader.mark or (None if source.delimiter == ";" else ".")
            if number > start and mark and isinstance(lines, list):
                parsed = parse_regular(lines, source.delimiter, mark, columns, positions, texts, empty)
            if parsed is None:
                yield from cell_by_cell(source.file.parsed(lines, number))
            else:
                yield block(range(number, number + len(parsed[0])), *parsed)

    return Table(source.origin, variables, blocks, length=None if source.file is None else source.file.length)


def _refuse_if_transposed(origin: str, header: Sequence[str], first_column: Sequence[str]) -> None:
    """In a table with samples in columns, the row of their targets is taken for the header."""
    labels = list(filter(None, header))
    if 2 * len(set(labels)) <= len(labels) and len(set(first_column)) == len(first_column):
        raise InputError(
            f"{origin} seems to have a row called {header[0]!r}, and a column for each sample. Transpose it, "
            "so that rows are samples and columns are variables."
        )
