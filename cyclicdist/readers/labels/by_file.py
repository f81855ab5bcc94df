"""Labels from a small table that gives each file's targets."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.files import data_files, format_of, is_input, open_cells, open_table
from cyclicdist.readers.labels.labelled import LabelledTable, bind
from cyclicdist.readers.labels.targets import OwnExperiment, as_label, as_targets
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import ReadOptions, listing, option, when
from cyclicdist.readers.sheet import Sheet, find_heading, read_sheet
from cyclicdist.readers.table import Coded

_FILES = ("file", "files", "filename", "file name", "file_name", "path")
_TARGETS = ("targets", "target", "intervention", "interventions", "perturbation", "perturbations")


def is_manifest(path: Path, encoding: str | None) -> bool:
    """Whether a file has a `file` column that names files beside it, and none twice."""
    if not path.is_file() or path.stat().st_size > 1e6 or format_of(path).name not in ("text", "workbook"):
        return False
    if not any(find_heading(row, _FILES) for _, row in islice(open_cells(path, encoding).rows(), 12)):
        return False
    sheet = read_sheet(path, _FILES, "", encoding, row_names=False)
    names = sheet.columns[sheet.find(_FILES) or ""].map(tidy)[:12]
    any_beside = any(name and os.path.exists(path.parent / name) for name in names)
    return any_beside and len(set(names)) == len(names)


def by_file(
    data: list[Path] | Path, given: Any, column: str | None, options: ReadOptions
) -> list[LabelledTable]:
    """Files, or those of a folder. Each is an experiment, unless it is one sample, as HTSeq's are."""
    headings, sources = [column] if column else _TARGETS, []
    given = {name: as_targets(own) for name, own in given.items()} if isinstance(given, Mapping) else given
    sheet = read_sheet(given, [*_FILES, *headings], "The table of targets", options.file.encoding, False)
    found = Finder(sheet.columns).require(column, sheet.origin) if column else sheet.find(_TARGETS)
    needed = f"a column called 'file' and one called 'targets', to serve as {option('targets')}"
    files, label = sheet.pair(sheet.find(_FILES), found, needed)
    rows, notes = _match(sheet.checked(label), files, data, given if isinstance(given, Path) else None)
    cells = {name: column.map(as_label) for name, column in sheet.columns.items()}
    for e, (path, row) in enumerate(rows.items()):
        table, targets = open_table(path, "", options.file), cells[label][row]
        own = targets if table.of_genes and table.length == 1 else OwnExperiment(e, targets)
        further = {k: partial(Coded.constant, cells[k][row]) for k in cells if k not in table.columns}
        sources.append(replace(bind(table, partial(Coded.constant, own), options, further), notes=notes))
    return sources


def _match(
    sheet: Sheet, column: str, data: list[Path] | Path, own: Path | None
) -> tuple[dict[Path, int], list[str]]:
    """Each file's row, and notes. `data` is the files or their folder, and `own` is the sheet's path."""
    files = data_files(data) if isinstance(data, Path) else data
    by_place = {path.resolve(): path for path in files if not (own and path.resolve() == own.resolve())}
    bases = [data] if isinstance(data, Path) else [Path(), own.parent if own else Path()]
    # Files of one name in different folders can only be told apart by their paths.
    spellings = [(tidy(name), path) for path in by_place.values() for name in {path.name, path.stem}]
    repeats, rows = Counter(name for name, _ in spellings), dict[Path, int]()
    by_name = {name: path for name, path in spellings if repeats[name] == 1}
    finder = Finder(by_name)
    for row, name in enumerate(sheet.columns[column].map(tidy)):
        spelled = [base / name.replace("\\", "/") for base in bases]
        found = [*(by_place.get(path.resolve()) for path in spelled), by_name.get(finder.get(name) or "")]
        found += [path for path in spelled if name and isinstance(data, Path) and is_input(path)]
        if (path := next(filter(None, found), None)) in rows:
            raise InputError(f"{sheet.place(row)}: {name!r} is listed twice. Join its targets, as a+b.")
        if path:
            rows[path] = row
        elif isinstance(data, Path):
            hint = nearest(name, [path.name for path in files])
            raise InputError(f"{sheet.place(row)}: there is no file {name!r} in {data}.{hint}")
    unlisted = listing([path.name for path in by_place.values() if path not in rows])
    if unlisted and not isinstance(data, Path):
        raise InputError(f"No targets are given for {unlisted}. Add each to the table of targets.")
    if not rows:
        raise InputError("The table of targets lists no files.")
    note = f"These files are not in the table of targets, and were not read: {unlisted}."
    return rows, [*sheet.notes, *when(unlisted, note)]
