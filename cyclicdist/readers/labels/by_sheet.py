"""Labels from a table that is matched to the data by name: of samples, of guide calls, or of files."""

import os
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.errors import InputError, nearest
from cyclicdist.readers.files import data_files, format_of, is_input, open_cells, open_table
from cyclicdist.readers.labels.labelled import LabelledTable
from cyclicdist.readers.labels.targets import OwnExperiment, as_label, as_targets
from cyclicdist.readers.names import BARCODE, Finder, counts_rows, find_heading, tidy
from cyclicdist.readers.options import FileOptions, ReadOptions
from cyclicdist.readers.sheet import Sheet, read_sheet
from cyclicdist.readers.table import Coded, DataTable
from cyclicdist.wording import counted, listing, option, when

_TARGETS = ("target", "targets", "target_gene", "gene_target", "gene", "perturbation")
_GUIDES = ("feature_call", "guide", "guides", "guide_id", "guide_identity", "sgrna", "grna", "grna_id")
_CONDITIONS = ("intervention", "knockout", "knockdown", "treatment", "condition", "genotype", "group")
HEADINGS = (*_TARGETS, *_GUIDES, *_CONDITIONS)
_FILES = ("file", "files", "filename", "file name", "file_name", "path")
_FILE_TARGETS = ("targets", "target", "intervention", "interventions", "perturbation", "perturbations")

_LIKE_LABELS = re.compile(r"^(?!n_|num)(?!.*(umi|count)).*(target|guide|grna)", re.IGNORECASE)
_OWN_FILES = re.compile(r"^\.|(barcodes|features|genes)\.tsv")
_FILE_PARTS = re.compile(r".*[/\\]|([._]?(aligned|sorted\w*|out|dedup|markdup|[bs]am|cram|counts?|txt))+$")

# A name as it may be written elsewhere, the strictest first. R puts an X before a digit.
_SPELLINGS: tuple[Callable[[Any], str], ...] = (
    tidy,
    lambda name: tidy(name).removesuffix("-1"),
    lambda name: re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]+", ".", _FILE_PARTS.sub("", tidy(name).casefold()))),
)


def read_calls(source: Any, options: ReadOptions) -> Sheet:
    """A table of labels, without the cells that have no guide. Cell Ranger calls those "None"."""
    sheet = read_sheet(source, HEADINGS, "the table of labels", options.file.encoding)
    counts = sheet.find(["num_features"])
    return sheet.only(sheet.columns[counts].map(tidy) != "0") if counts else sheet


def rows_naming(sheet: Sheet, item: Any) -> Bools:
    """The rows that name the file or folder `item`. A label does not: MYC.csv holds controls too."""
    names = {item.name, item.stem, str(item)} if isinstance(item, Path) else set()
    columns = (column for heading, column in sheet.columns.items() if heading != sheet.find(HEADINGS))
    return np.any([column.map(lambda cell: tidy(cell) in names, bool) for column in columns], axis=0)


def by_name(
    inputs: list[tuple[Any, str]], sheet: Sheet, options: ReadOptions, strict: bool
) -> list[LabelledTable]:
    """Joins each input's rows, or else its columns, to the `sheet`. No match gives [], unless `strict`."""
    headed = sheet.find((*_GUIDES, *HEADINGS) if options.guide_targets else HEADINGS)
    likely = list(filter(_LIKE_LABELS.search, sheet.columns)) or [*sheet.columns][1:]
    label, sources, claims = headed or (likely[0] if len(likely) == 1 else None), [], []
    for item, origin in inputs:
        # Barcodes repeat between lanes, so the sheet may name each row's.
        own = sheet.only(rows) if (rows := rows_naming(sheet, item)).any() else sheet
        counting, opening = own is not sheet or len(inputs) == 1, options.file
        flat = format_of(item).name in ("text", "workbook", "parquet", "frame") and not opening.transpose
        table = open_table(item, origin, replace(opening, var_names=None) if flat else opening)
        if (joined := join(table, own, label, options, counting)) is None and flat:
            columns = _match(own, [*filter(None, table.columns)], label)
            if columns is not None and _matches(columns) == (columns >= 0).sum():
                table = open_table(item, origin, replace(opening, transpose=True))
                joined = join(table, own, label, options, counting)
        if joined is None:
            first = [tidy(next(iter(column.cells), "")) for column in sheet.columns.values()]
            if strict and (headed or any(map(BARCODE.search, first))):
                raise InputError(
                    f"No column of {sheet.origin} names the samples of the data. It begins {listing(first)}. "
                    f"Make the names agree, or give {option('targets')} just a label for each row."
                )
            return []
        sources.append(joined[0])
        claims += [joined[1] >= 0] if own is sheet else []
    if np.sum(claims, axis=0).max() > 1:
        raise InputError(
            f"Some names in {sheet.origin} are in more than one of the inputs. Add a column that names each "
            "row's file or folder, or put a table of calls beside each matrix."
        )
    return sources


def by_calls_beside(table: DataTable, column: str | None, options: ReadOptions) -> LabelledTable | None:
    """A 10x matrix, with a `column` of a table beside it or where Cell Ranger puts its calls."""
    path = Path(table.path or "")
    folder, above = path.parent, path.absolute().parent.parent
    calls = [place.glob("crispr_analysis/*calls_per_cell.csv") for place in (folder, above)]
    around = sorted(above.glob("*.csv")) if folder.name.endswith("feature_bc_matrix") else ()
    # Lanes that share a folder have each their own prefix.
    prefix = re.sub(r"(filtered|raw|matrix|\.h5|\.mtx).*", "", path.name)
    beside = sorted(folder.glob("*.[ct]sv*"), key=lambda other: (not other.name.startswith(prefix), other))
    for other in (other for other in chain(*calls, beside, around) if not _OWN_FILES.search(other.name)):
        sheet = read_calls(other, options)
        label = sheet.find([column or "feature_call"])
        if label and (joined := join(table, sheet, label, options)):
            return joined[0]
    return None


def join(
    table: DataTable, sheet: Sheet, label: str | None, options: ReadOptions, counting: bool = True
) -> tuple[LabelledTable, Ints] | None:
    """`table` with the sheet's columns, and the row that each of the sheet's names. None if it names none."""
    shared = [i for i, name in enumerate(table.columns) if name and name in sheet.columns and name != label]
    for key in (key for key in dict.fromkeys([table.index, *shared[:1]]) if key is not None):
        (names,) = table.annotations([key])
        if (positions := _match(sheet, names.cells[names.codes], label)) is not None:
            break
    else:
        return None
    if label is None:
        raise InputError(
            f"{sheet.origin} has the columns {listing([*sheet.columns])}. Call one of them 'target' or "
            f"'guide', to serve as {option('targets')}."
        )
    several, columns = {label.casefold(), (options.guides or label).casefold()}, sheet.checked(label).columns
    given = {name: partial(_by_row, columns[name], positions, name.casefold() in several) for name in columns}
    table = replace(table, header=[None if i == key else name for i, name in enumerate(table.header)])
    described = np.isin(np.arange(len(names.codes)), positions)
    absent, noun = int((~described).sum()), "cell" if BARCODE.search(tidy(names.cells[0])) else "sample"
    notes = [*sheet.notes, *when(absent, f"Dropped {counted(absent, noun)} with no row in {sheet.origin}.")]
    if (lost := int((positions[label.isdecimal() :] < 0).sum())) and counting:  # less an unknown header
        notes.append(f"{counted(lost, 'row')} of {sheet.origin} named nothing in {Path(table.origin).name}.")
    return LabelledTable(table, given[label], given, described, notes), positions


def _match(sheet: Sheet, names: Any, label: str | None) -> Ints | None:
    """For each of the sheet's rows, the position of the name that it describes, or −1.

    It is None unless some column, besides the `label`, lists a fair share of the `names`.
    """
    best, keys = np.full(0, -1), [column for name, column in sheet.columns.items() if name != label]
    for spelling in _SPELLINGS:
        # So many names are barcodes, which have no other spelling.
        if _matches(best) < 1000 and (ours := pd.Index(list(map(spelling, names)))).is_unique:
            best = max([best, *(ours.get_indexer(column.map(spelling)) for column in keys)], key=_matches)
    # Any column of small numbers, such as the replicate's, matches some of the rows that are merely numbered.
    if _matches(best) < len(names) and counts_rows(names):
        return None
    return best if _matches(best) > min(len(best), len(names)) / 10 else None


def _matches(positions: Ints) -> int:
    return len(np.unique(positions[positions >= 0]))


def _by_row(column: Coded, positions: Ints, several: bool, n: int) -> Coded:
    """A sheet's column for the data's n rows. If `several`, a row that is listed again gets every cell."""
    order = np.argsort(positions, kind="stable")
    starts = np.searchsorted(positions[order], np.arange(n + 1))
    if not several or np.diff(starts).max() <= 1:
        return replace(column, codes=column.codes[order][np.minimum(starts[:-1], len(order) - 1)])
    cells = column.map(tidy)[order].tolist()
    return Coded.of([tuple(cells[a:b]) for a, b in pairwise(starts.tolist())])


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
    data: list[Path] | Path, given: Any, column: str | None, options: FileOptions
) -> list[LabelledTable]:
    """Labels files, or a folder's. Each is an experiment, unless it is one sample, as HTSeq's are."""
    headings, sources = [column] if column else _FILE_TARGETS, []
    given = {name: as_targets(own) for name, own in given.items()} if isinstance(given, Mapping) else given
    sheet = read_sheet(given, [*_FILES, *headings], "The table of targets", options.encoding, False)
    found = Finder(sheet.columns).require(column, sheet.origin) if column else sheet.find(_FILE_TARGETS)
    needed = f"a column called 'file' and one called 'targets', to serve as {option('targets')}"
    files, label = sheet.pair(sheet.find(_FILES), found, needed)
    rows, notes = _match_files(sheet.checked(label), files, data, given if isinstance(given, Path) else None)
    cells = {name: column.map(as_label) for name, column in sheet.columns.items()}
    for e, (path, row) in enumerate(rows.items()):
        table, targets = open_table(path, "", options), cells[label][row]
        own = targets if table.of_genes and table.length == 1 else OwnExperiment(e, targets)
        further = {k: partial(Coded.constant, cells[k][row]) for k in cells if k not in table.columns}
        sources.append(LabelledTable(table, partial(Coded.constant, own), further, notes=notes))
    return sources


def _match_files(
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
