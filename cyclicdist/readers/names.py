"""Names as people type them, and the choice of columns by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.options import Options, listing, option
from cyclicdist.readers.table import Table

MOST_VARIABLES = 10_000

GROUPING = re.compile(
    r"batch|plate|lane|gem|^run|^rep(licate)?\b|donor|channel|library|pool|^day", re.IGNORECASE
)
"""Names of columns that sort the rows into groups."""

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\x1a]")
_WRITTEN_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|\.\.\.1")
_HEADING = re.compile(r"(gene|name|column|variable|symbol)s?(\b|_\D)", re.IGNORECASE)
_INDEX_NAMES = {"index", "level_0", "row", "rownames", "row.names", "id", "#"}


def tidy(cell: Any) -> str:
    """A cell as text, without stray spaces or invisible marks. A missing value is empty, and 3.0 is "3"."""
    if type(cell) is str and cell.isascii() and cell.isprintable() and " " not in cell:
        return cell
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str):
        if pd.api.types.is_scalar(cell) and pd.isna(cell):
            return ""
        cell = str(int(cell) if isinstance(cell, float | np.floating) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())


class Finder:
    """Finds a name among `names`: as it is spelled, or else in another case if only one fits."""

    def __init__(self, names: Iterable[str | None]) -> None:
        self.positions = {name: i for i, name in enumerate(names) if name}
        folded = Counter(name.casefold() for name in self.positions)
        self._by_case = {
            name.casefold(): i for name, i in self.positions.items() if folded[name.casefold()] == 1
        }

    def get(self, name: str) -> int | None:
        return self.positions.get(name, self._by_case.get(name.casefold()))

    def require(self, name: str, owner: str, what: str = "column") -> int:
        if (position := self.get(name)) is None:
            known = list(self.positions)
            hint = nearest(name, known) or (f" It has {listing(known)}." if known else "")
            raise InputError(f"{owner} has no {what} {name!r}.{hint}")
        return position


class Listed(list[str]):
    """Entries read from a file, the first of which may be a heading."""


def without(names: list[str], others: Sequence[str | None]) -> list[str]:
    """`names`, of the same kind, less the `others`."""
    return type(names)(name for name in names if name not in others)


def given_names(origin: str, width: int, names: list[str]) -> list[str]:
    """The user's `names` for `width` columns that have none."""
    names = names[1:] if isinstance(names, Listed) and len(names) == width + 1 else names
    if len(names) != width:
        raise InputError(f"{origin} has {width} columns, but {len(names)} names were given.")
    return names


def distinct_names(names: list[str], options: Options) -> list[str]:
    """Genes may share a symbol. The first keeps it, and the others become name-1, name-2, as in anndata."""
    taken, seen = set(names), Counter[str]()
    if len(taken) == len(names):
        return names
    distinct = []
    for name in names:
        spelled = name
        while name in seen and spelled in taken:
            spelled, seen[name] = f"{name}-{seen[name] + 1}", seen[name] + 1
        seen[name] += 0
        taken.add(spelled)
        distinct.append(spelled)
    options.note(
        f"Several columns share each of the names {listing(list(+seen))}. The first keeps the name, also as "
        "a target, and the others end in -1, -2 and so on."
    )
    return distinct


def variable_header(
    origin: str,
    header: Sequence[str],
    first_column: Sequence[Any],
    options: Options,
    index: Sequence[int] = (),
) -> tuple[list[str | None], int | None, dict[str, int]]:
    """`header` with None for what is no variable, and the positions of the targets and of the annotations."""

    def find(name: str, role: str) -> int:
        position = Finder(header).require(name, origin, f"column of {role} called")
        if header.count(header[position]) > 1:
            raise InputError(f"{origin} has two columns called {header[position]!r}. Rename one of them.")
        return position

    target = None if options.target_column is None else find(options.target_column, "targets")
    annotations = {name: find(name, role) for name, role in options.annotations.items()}
    described = {target, *annotations.values()}
    variables: list[str | None] = []
    for i, name in enumerate(header):
        is_index = (
            i in index or _WRITTEN_INDEX.fullmatch(name) or (i == 0 and _labels_rows(name, first_column))
        )
        # Resetting a DataFrame's index and then writing it gives two such columns.
        is_index = is_index or (name == "index" and i == 1 and variables == [None] and target != 0)
        if is_index and i not in described:
            column = f"The column {name!r}" if name else "The unnamed first column"
            options.note(f"{column} numbers or names the rows, and is not used as a variable.")
        variables.append(None if is_index or i in described else name or None)
    return variables, target, annotations


def counts_rows(cells: Sequence[Any]) -> bool:
    """Whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    texts = [tidy(cell) for cell in cells]
    return any(texts == [str(start + i) for i in range(len(texts))] for start in (0, 1))


def _labels_rows(name: str, cells: Sequence[Any]) -> bool:
    texts = [tidy(cell) for cell in cells]
    if not name:
        return any(texts)
    if name.casefold() in _INDEX_NAMES and all(text.isdecimal() for text in texts):
        return len(set(texts)) == len(texts) > 1 or counts_rows(texts)
    # R calls the unnamed column X when it reads a file, and keeps that name when it writes one.
    if name == "X" and len(texts) >= 10 and all(text.isdecimal() for text in texts):
        return all(int(a) < int(b) for a, b in pairwise(texts))
    return len(texts) >= 10 and counts_rows(texts)


def choose_columns(
    tables: Sequence[Table], columns: list[str] | None, drop: list[str]
) -> tuple[list[str], list[list[int]]]:
    """The variables, spelled as in the first table, and their positions in each table."""
    finders = [Finder(table.header) for table in tables]
    columns, drop = columns and _below_heading(columns, finders), _below_heading(drop, finders)
    for name in drop:
        if all(finder.get(name) is None for finder in finders):
            finders[0].require(name, tables[0].origin, "variable to drop called")
    kept = [_kept(table, finder, columns, drop) for table, finder in zip(tables, finders, strict=True)]
    names = list(kept[0])
    positions = []
    for table, own in zip(tables, kept, strict=True):
        finder, places = Finder(own), list(own.values())
        found = [finder.get(name) for name in names]
        lacking = [name for name, i in zip(names, found, strict=True) if i is None]
        matched = set(found)
        extra = (
            [name for i, name in enumerate(own) if i not in matched]
            if lacking or len(own) != len(names)
            else []
        )
        if lacking or len(own) != len(names):
            differences = [
                f"{verb} {listing(which)}" for verb, which in (("lacks", lacking), ("adds", extra)) if which
            ]
            raise InputError(
                f"Beside {tables[0].origin}, {table.origin} {' and '.join(differences)}. "
                f"Make the headers agree, or choose the common columns with {option('columns')}."
            )
        positions.append([places[i] for i in found if i is not None])
    return names, positions


def _below_heading(names: list[str], finders: list[Finder]) -> list[str]:
    """A first line that is like no column's name is a heading."""
    if names and isinstance(names, Listed) and all(f.get(names[0]) is None for f in finders):
        return (
            names if nearest(names[0], finders[0].positions) and not _HEADING.match(names[0]) else names[1:]
        )
    return names


def _kept(table: Table, finder: Finder, columns: list[str] | None, drop: list[str]) -> dict[str, int]:
    """One table's chosen variables, with their positions."""
    wanted = (
        finder.positions.values()
        if columns is None
        else (finder.require(name, table.origin) for name in columns)
    )
    dropped = {finder.get(name) for name in drop}
    kept = {str(table.header[i]): i for i in wanted if i not in dropped}
    occurrences = Counter(table.header)
    if twice := [name for name in kept if occurrences[name] > 1]:
        raise InputError(f"{table.origin} has duplicate column names: {listing(twice)}. Rename them.")
    return kept


def too_wide(origin: str, p: int) -> str:
    return (
        f"{origin} has {p:,} variables, and the limit is {MOST_VARIABLES:,}. Keep the targets and those that "
        f"respond most with {option('top')}, or choose some with {option('columns')}. "
        "Rows must be samples and columns variables."
    )


def check_enough(origin: str, names: Sequence[str]) -> None:
    if len(names) < 2:
        raise InputError(
            f"A graph needs two variables or more, and {origin} gives {listing(list(names)) or 'none'}."
        )
