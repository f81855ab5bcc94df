"""A table of guide calls, which gives each cell's barcode and its guides or targets."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from cyclicdist.errors import InputError
from cyclicdist.readers.files import open_cells
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import Options, counted, listing, option

_HEADINGS = (
    *("target", "targets", "target_gene", "gene_target", "gene", "perturbation"),
    *("feature_call", "guide", "guides", "guide_id", "guide_identity", "sgrna", "grna"),
)
_BARCODE = re.compile(r"[ACGT]{12,}")
_OWN_FILES = re.compile(r"(barcodes|features|genes)\.tsv")


def tables_beside(matrix: Path) -> list[Path]:
    """The tables in the folder of a 10x matrix, and where Cell Ranger puts its calls."""
    folder = matrix if matrix.is_dir() else matrix.parent
    found = [
        *folder.glob("*.[ct]sv*"),
        *folder.glob("crispr_analysis/*.csv"),
        *folder.glob("../crispr_analysis/*.csv"),
    ]
    return sorted(
        path for path in found if not _OWN_FILES.search(path.name) and not path.name.startswith(".")
    )


def read_calls(
    source: Any, cells: Sequence[Any], column: str | None, options: Options
) -> tuple[pd.DataFrame, str] | None:
    """The calls, indexed by the position of their cell, and their column of targets.

    It is None if `source` does not list the `cells`, or lacks the `column`.
    """
    origin = "The table of calls" if isinstance(source, pd.DataFrame) else str(source)
    table = _frame(source, options)
    positions = _positions(table, pd.Index([tidy(cell) for cell in cells]))
    finder = Finder(map(str, table.columns))
    if positions is None or (column is not None and finder.get(column) is None):
        if column is None and any(_BARCODE.search(tidy(cell)) for cell in table.head(1).to_numpy().ravel()):
            raise InputError(
                f"No barcode in {origin} is that of a cell, such as {tidy(next(iter(cells)))!r}."
            )
        return None
    table = table.drop(columns=positions.name)
    if column is None:
        finder = Finder(map(str, table.columns))
        found = [i for name in _HEADINGS if (i := finder.get(name)) is not None] + [0] * (table.shape[1] == 1)
        if not found:
            raise InputError(
                f"{origin} has the columns {listing(list(finder.positions))}. Call one of them 'target' or "
                f"'guide', to serve as {option('targets')}."
            )
        column = str(table.columns[found[0]])
    calls = table.set_axis(positions.to_numpy())[positions.to_numpy() >= 0]
    if not calls.index.is_unique:  # a row for each guide of a cell
        joined = {name.casefold() for name in (column, options.guide_column or column)}
        rules = {name: _joined if str(name).casefold() in joined else "first" for name in calls.columns}
        twice = calls.index.duplicated(keep=False)
        calls = pd.concat([calls[~twice], calls[twice].groupby(level=0).agg(rules)])
    if absent := len(cells) - len(calls):
        options.note(f"Dropped {counted(absent, 'cell')} with no row in {Path(origin).name}.")
    return calls, column


def _frame(source: Any, options: Options) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return (
            source
            if isinstance(source.index, pd.RangeIndex)
            else source.reset_index(names=[f"level {k}" for k in range(source.index.nlevels)])
        )
    cells = open_cells(Path(source).expanduser(), Options(encoding=options.encoding))
    rows = [[tidy(cell) for cell in row] for _, row in cells.rows()]
    width = max(map(len, islice(rows, 100)), default=0)
    rows = rows[next((i for i, row in enumerate(rows) if sum(map(bool, row)) > 1), 0) :]
    if rows and any(map(_BARCODE.search, rows[0])):
        return pd.DataFrame(rows).rename(columns=str)
    header = [*[""] * (width - len(rows[0])), *rows[0]] if rows else []  # R does not head the row names
    table = pd.DataFrame(
        [row[:width] + [""] * (width - len(row)) for row in rows[1:]], columns=header[:width]
    )
    return table.loc[:, ~table.columns.duplicated()]


def _positions(table: pd.DataFrame, cells: pd.Index) -> pd.Series | None:
    """The position of each row's cell, named after the column of barcodes, which may lack the suffix -1."""
    if table.shape[1] < 2 or not cells.is_unique:
        return None
    bare = cells.str.removesuffix("-1")
    for name in table.columns:
        if table[name].dtype.kind == "O" and bare.is_unique:
            found = bare.get_indexer(table[name].astype(str).str.removesuffix("-1"))
            # A column of small numbers could match cells that are merely numbered, but only a few of them.
            if len(set(found[found >= 0].tolist())) > min(len(table), len(cells)) / 10:
                return pd.Series(found, name=name)
    return None


def _joined(labels: pd.Series) -> str:
    return "|".join(sorted(set(map(tidy, labels))))
