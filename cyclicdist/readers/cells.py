"""Tables that are rows of cells, from text or a spreadsheet: finding the header, and reading what follows."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.names import Finder, counts_rows, given_names, tidy, variable_header
from cyclicdist.readers.numbers import NumberReader, looks_numeric
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.table import Block, Table, block_rows, coded
from cyclicdist.readers.text import Row, TextFile

_HEAD_CELLS = 50_000
_TEXT_COST = 8  # a cell takes about so many times more memory as text than as a number


@dataclass(frozen=True)
class Cells:
    """A source of rows, with what messages call it and a row of it."""

    origin: str
    unit: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""


def text_cells(path: Path, options: Options) -> Cells:
    """The rows of a delimited text file."""
    file = TextFile(path, options)
    return Cells(str(path), "line", file.rows, file.delimiter)


def sheet_cells(path: Path, options: Options) -> Cells:
    """The rows of the chosen sheet of a workbook, or of the first that holds a table of numbers."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")

    def rows() -> Iterator[Row]:
        try:
            with path.open("rb") as file:
                book = calamine.CalamineWorkbook.from_filelike(file)
            sheets = (book.get_sheet_by_name(name) for name in book.sheet_names)
            if options.sheet is not None:
                position = Finder(map(tidy, book.sheet_names)).require(options.sheet, str(path), "sheet")
                filled = [book.get_sheet_by_index(position)]
            else:
                filled = [sheet for sheet in sheets if sheet.height]
        except calamine.CalamineError as error:
            raise InputError(f"{path} is not a workbook that can be read ({error}). Save it again.") from None
        if len(filled) > 1:
            filled.sort(key=lambda sheet: not _holds_numbers(sheet))
            options.note(
                f"{path.name} has {len(filled)} sheets, and only {filled[0].name!r} was read. "
                f"Choose another with {option('sheet')}."
            )
        for number, cells in enumerate(filled[0].to_python(skip_empty_area=False) if filled else (), 1):
            if any(map(tidy, cells)):
                yield number, cells

    return Cells(str(path), "row", rows)


def _holds_numbers(sheet: Any) -> bool:
    return any(sum(map(looks_numeric, cells)) > 1 for cells in sheet.to_python(nrows=50))


def cell_table(source: Cells, options: Options) -> Table:
    """The table in `source`, below any title."""
    head = _head(source)
    header, data = _split_header(source, head, options)
    first_column = [cells[0] for _, cells in data]
    variables, target, annotations = variable_header(source.origin, header, first_column, options)
    origin, width = f"{source.origin}, {source.unit}", len(header)
    unnamed = [i for i, name in enumerate(header) if i and not name]

    def checked_rows() -> Iterator[Row]:
        for number, cells in dropwhile(lambda row: row[0] < data[0][0], source.rows()):
            if _is_comment(cells):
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
        reader, rows = NumberReader(options, source.delimiter == ";"), checked_rows()
        while batch := list(islice(rows, block_rows(_TEXT_COST * width))):
            yield block(batch, positions, reader)

    def block(batch: list[Row], positions: list[int], reader: NumberReader) -> Block:
        numbers, chosen = np.array([number for number, _ in batch]), itemgetter(*positions)
        cells = list(chain.from_iterable(chosen(cells) for _, cells in batch))
        values = reader.read_rows(cells, origin, numbers, [header[i] for i in positions])
        described = {
            name: np.array([cells[i] for _, cells in batch], object) for name, i in annotations.items()
        }
        if target is None:
            return Block(origin, numbers, values, annotations=described)
        codes, labels = coded([tidy(cells[target]) for _, cells in batch])
        return Block(origin, numbers, values, codes, labels, annotations=described)

    return Table(source.origin, variables, blocks)


def _head(source: Cells) -> list[Row]:
    """The first rows, tidied."""
    head: list[Row] = []
    size = 0
    for number, cells in source.rows():
        head.append((number, [tidy(cell) for cell in cells]))
        size += len(cells)
        if len(head) >= 200 or (len(head) >= 12 and size > _HEAD_CELLS):
            break
    if not head:
        raise InputError(f"{source.origin} is empty.")
    return head


def _is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ") and not any(map(looks_numeric, cells[1:]))


def _split_header(source: Cells, head: list[Row], options: Options) -> tuple[list[str], list[Row]]:
    """The column names, and the rows of `head` below them."""
    position, named = _find_header([cells for _, cells in head], options.target_column)
    number, header = head[position]
    if not named and options.names is not None:
        return given_names(source.origin, len(header), options.names), head[position:]
    # Columns with no names are headed 0, 1, 2, ... by pandas.
    if not named and not counts_rows([cell for cell in header if cell]):
        raise InputError(
            f"{source.origin} has no header above its numbers, which begin at {source.unit} {number}. "
            f"Add a row of column names, or give them with {option('names')}."
        )
    data = [row for row in head[position + 1 :] if not _is_comment(row[1])]
    if not data:
        raise InputError(f"{source.origin} has a header but no rows of data.")
    surplus = Counter(len(cells) for _, cells in data).most_common(1)[0][0] - len(header)
    # NumPy writes the header as a comment, and R's write.table leaves the row names out of it.
    if header[0] == "#" and surplus == -1:
        return header[1:], data
    if surplus == 1 and _has_row_names([cells for _, cells in data]):
        return ["", *header], data
    return [header[0].removeprefix("# "), *header[1:]], data


def _find_header(rows: list[list[str]], target_column: str | None) -> tuple[int, bool]:
    """The position of the header and True, or else that of the first numbers and False."""
    filled = [sum(map(bool, cells)) for cells in rows]
    numeric = [sum(map(looks_numeric, cells)) for cells in rows]
    later = slice(len(rows) // 2, None)
    wide = [i for i in range(len(rows)) if 2 * filled[i] > max(filled[later])]
    first_data = next((i for i in wide if 2 * numeric[i] > max(numeric[later])), len(rows))
    wanted = (target_column or "").casefold()
    with_targets = [i for i in wide if wanted and wanted in map(str.casefold, rows[i])]
    candidates = with_targets or [i for i in wide if i < first_data]
    if not candidates:
        return first_data, False
    return max(candidates, key=lambda i: (not _is_comment(rows[i]), filled[i] - numeric[i])), True


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether rows are longer than the header for a name in front, rather than for a delimiter at the end."""
    first = [cells[0] for cells in rows]
    names = len(set(first)) == len(first) and all(
        cell.isdecimal() or not looks_numeric(cell) for cell in first
    )
    return names and (any(cells[-1] for cells in rows) or counts_rows(first))
