"""Labels from a table that is matched to the data by name: a sample sheet, or a table of guide calls."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Bools, Ints
from cyclicdist.errors import InputError
from cyclicdist.readers.files import format_of, open_table
from cyclicdist.readers.labels.labelled import LabelledTable, bind
from cyclicdist.readers.names import BARCODE, tidy
from cyclicdist.readers.options import ReadOptions, counted, listing, option, when
from cyclicdist.readers.sheet import Sheet, read_sheet
from cyclicdist.readers.table import Coded, DataTable

_TARGETS = ("target", "targets", "target_gene", "gene_target", "gene", "perturbation")
_GUIDES = ("feature_call", "guide", "guides", "guide_id", "guide_identity", "sgrna", "grna", "grna_id")
_CONDITIONS = ("intervention", "knockout", "knockdown", "treatment", "condition", "genotype", "group")
HEADINGS = (*_TARGETS, *_GUIDES, *_CONDITIONS)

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
    """Less the cells with no guide, which Cell Ranger calls "None", though they are no controls."""
    sheet = read_sheet(source, HEADINGS, "the table of labels", options.file.encoding)
    counts = sheet.find(["num_features"])
    return sheet.only(sheet.columns[counts].map(tidy) != "0") if counts else sheet


def rows_naming(sheet: Sheet, item: Any) -> Bools:
    """The rows that name a file or folder."""
    names = {item.name, item.stem, str(item)} if isinstance(item, Path) else set()
    return np.any([own.map(lambda cell: tidy(cell) in names, bool) for own in sheet.columns.values()], axis=0)


def by_name(
    inputs: list[tuple[Any, str]], sheet: Sheet, options: ReadOptions, strict: bool
) -> list[LabelledTable]:
    """The inputs whose rows, or columns, one sheet names. If it does not, none, or if `strict` an error."""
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
        if (label := sheet.find([column or "feature_call"])) and (
            joined := join(table, sheet, label, options)
        ):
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
    return replace(bind(table, given[label], options, given), described=described, notes=notes), positions


def _match(sheet: Sheet, names: Any, label: str | None) -> Ints | None:
    """For each of the sheet's rows, the position of the name that it describes, or −1.

    It is None unless some column, besides the `label`, lists a fair share of the `names`.
    """
    best, keys = np.full(0, -1), [column for name, column in sheet.columns.items() if name != label]
    for spelling in _SPELLINGS:
        # So many names are barcodes, which have no other spelling.
        if _matches(best) < 1000 and (ours := pd.Index(list(map(spelling, names)))).is_unique:
            best = max([best, *(ours.get_indexer(column.map(spelling)) for column in keys)], key=_matches)
    # Small numbers may match rows that are merely numbered, but only a few of them.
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
