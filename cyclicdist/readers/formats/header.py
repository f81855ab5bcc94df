"""The header of a table: where it is, below any title or comments, and which columns name the rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from cyclicdist.errors import InputError
from cyclicdist.readers.formats.cytometry import exported_channels
from cyclicdist.readers.formats.text import Row
from cyclicdist.readers.names import counts_rows, given_names, tidy
from cyclicdist.readers.numbers import looks_numeric
from cyclicdist.readers.options import FileOptions, option

_HEAD_CELLS = 50_000
_WRITTEN_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
_INDEX_NAMES = {"index", "level_0", "row", "rownames", "row.names", "id", "#"}


def is_comment(cells: list[Any]) -> bool:
    return str(cells[0]).startswith("# ") and not any(map(looks_numeric, cells[1:]))


def split_header(source: Any, options: FileOptions) -> tuple[list[str], list[Row]]:
    """The column names of a text file or a worksheet, and the first rows below them."""
    head, size = list[Row](), 0
    for number, cells in source.rows():
        head.append((number, [tidy(cell) for cell in cells]))
        if len(head) >= 200 or ((size := size + len(cells)) > _HEAD_CELLS and len(head) >= 12):
            break
    if not head:
        raise InputError(f"{source.path} is empty.")
    position, named = _find_header([cells for _, cells in head], options.heading)
    number, header = head[position]
    if not named and options.names is not None:
        return given_names(str(source.path), len(header), options.names), head[position:]
    # Columns with no names are headed 0, 1, 2, ... by pandas.
    if not named and not counts_rows([cell for cell in header if cell]):
        raise InputError(
            f"{source.path} has no header above its numbers, which begin at {source.unit} {number}. "
            f"Add a row of column names, or give them with {option('names')}."
        )
    data = [row for row in head[position + 1 :] if not is_comment(row[1])]
    if not data:
        raise InputError(f"{source.path} has a header but no rows of data.")
    surplus = Counter(len(cells) for _, cells in data).most_common(1)[0][0] - len(header)
    # NumPy writes the header as a comment, and R's write.table leaves the row names out of it.
    if header[0] == "#" and surplus == -1:
        return header[1:], data
    if surplus == 1 and _has_row_names([cells for _, cells in data]):
        return ["", *header], data
    return [header[0].removeprefix("# "), *header[1:]], data


def _find_header(rows: list[list[str]], heading: str | None) -> tuple[int, bool]:
    """The position of the header and True, or else that of the first numbers and False."""
    filled = [sum(map(bool, cells)) for cells in rows]
    numeric = [sum(map(looks_numeric, cells)) for cells in rows]
    later = slice(len(rows) // 2, None)
    wide = [i for i in range(len(rows)) if 2 * filled[i] > max(filled[later])]
    first_data = next((i for i in wide if 2 * numeric[i] > max(numeric[later])), len(rows))
    wanted = (heading or "").casefold()
    with_heading = [i for i in wide if wanted and wanted in map(str.casefold, rows[i])]
    candidates = with_heading or [i for i in wide if i < first_data]
    if not candidates:
        return first_data, False
    return max(candidates, key=lambda i: (not is_comment(rows[i]), filled[i] - numeric[i])), True


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether rows are longer than the header for a name in front, rather than for a delimiter at the end."""
    first = [cells[0] for cells in rows]
    are_names = all(cell.isdecimal() or not looks_numeric(cell) for cell in first)
    names = are_names and len(set(first)) == len(first)
    return names and (any(cells[-1] for cells in rows) or counts_rows(first))


def layout(
    columns: Sequence[str], head: Sequence[Sequence[Any]], options: FileOptions, index: Sequence[int] = ()
) -> dict[str, Any]:
    """The fields of a `DataTable` that follow from its `columns` and first rows, which `index` may name."""
    first = [tidy(row[0]) for row in head]
    naming = [i for i, name in enumerate(columns) if i in index or _WRITTEN_INDEX.fullmatch(name)]
    naming += [0] * (0 not in naming and _labels_rows(columns[0], first))
    # Resetting a DataFrame's index and then writing it gives two such columns.
    naming += [1] * (0 in naming and columns[1:2] == ["index"] and columns[0] != options.heading)
    header, var, notes = exported_channels(columns)
    header = [None if i in naming else name or None for i, name in enumerate(header)]

    def names_rows(i: int) -> bool:
        cells = [tidy(row[i]) for row in head if i < len(row)]
        return len(set(cells)) == len(cells) and not all(not cell or looks_numeric(cell) for cell in cells)

    candidates = [*naming, *range(min(len(columns), 10)), len(columns) - 1]
    key = next(filter(names_rows, candidates), naming[0] if naming else None)
    return {"header": header, "columns": columns, "var": var, "index": key, "naming": naming, "notes": notes}


def _labels_rows(name: str, texts: list[str]) -> bool:
    if not name:
        return any(texts)
    if name.casefold() in _INDEX_NAMES and all(text.isdecimal() for text in texts):
        return len(set(texts)) == len(texts) > 1 or counts_rows(texts)
    # R calls the unnamed column X when it reads a file, and keeps that name when it writes one.
    if name == "X" and len(texts) >= 10 and all(text.isdecimal() for text in texts):
        return all(int(a) < int(b) for a, b in pairwise(texts))
    return len(texts) >= 10 and counts_rows(texts)
