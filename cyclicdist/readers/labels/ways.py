"""What `data` and `targets` stand for: which inputs are opened, and in which way their labels are given."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse

from cyclicdist.errors import InputError
from cyclicdist.readers.files import data_files, format_of, is_input, is_path, names_file, open_table
from cyclicdist.readers.formats.tenx import samples_in
from cyclicdist.readers.labels.by_matrix import by_matrix, frame_calls, guide_layer, is_matrix
from cyclicdist.readers.labels.by_order import align_series, by_lines, by_order
from cyclicdist.readers.labels.by_sheet import (
    HEADINGS,
    by_calls_beside,
    by_file,
    by_name,
    is_manifest,
    read_calls,
    rows_naming,
)
from cyclicdist.readers.labels.labelled import LabelledTable
from cyclicdist.readers.names import GUIDE, ROW_SIZES, Finder, as_list, tidy
from cyclicdist.readers.numbers import looks_numeric
from cyclicdist.readers.options import ReadOptions, Refusal
from cyclicdist.wording import option


def open_labelled(data: Any, targets: Any, options: ReadOptions) -> tuple[list[LabelledTable], ReadOptions]:
    """Each input with its labels, and the options with any covariate or guides' targets that they imply."""
    several, notes = isinstance(data, list | tuple) or getattr(data, "ndim", 2) == 3, list[str]()
    items = [Path(item).expanduser() if is_path(item) else item for item in (data if several else [data])]
    items = [part for item in items for part in (isinstance(item, Path) and samples_in(item)) or [item]]
    if not items:
        raise InputError("There is no data: the list is empty.")
    if names_file(targets):
        targets = Path(targets).expanduser()
    elif isinstance(targets, str):
        if Path(targets := tidy(targets)).suffix.lower() in (".csv", ".tsv", ".txt", ".xls", ".xlsx"):
            raise InputError(f"The table of targets {targets} does not exist.")
    elif isinstance(targets, pd.DataFrame) and is_matrix(targets):
        targets, notes = frame_calls(targets)
    if isinstance(targets, pd.Series):
        targets, more = align_series(targets, items, several, options.file)
        notes += more
    sources = _labelled(items, targets, several, options)
    options = _with_sizes(sources, _with_lanes(sources, options, notes), notes)
    first, *others = (source.bound(options) for source in sources)
    options = replace(options, guide_targets=options.guide_targets or first.guide_targets)
    return [replace(first, notes=[*first.notes, *notes]), *others], options


def _with_lanes(sources: list[LabelledTable], options: ReadOptions, notes: list[str]) -> ReadOptions:
    """Several lanes are a covariate, unless each is an experiment. It adds to the `notes`."""
    several = len(sources) > 1 and all(s.described is not None and "lane" in s.table.obs for s in sources)
    aggregated = len(sources) == 1 and sources[0].table.pooled_lanes
    if not (several or aggregated) or "lane" in (*options.covariates, *options.drop):
        return options
    notes.append(f"The cells' lanes are a covariate, unless 'lane' is given to {option('drop')}.")
    return replace(options, covariates=[*options.covariates, "lane"])


def _with_sizes(sources: list[LabelledTable], options: ReadOptions, notes: list[str]) -> ReadOptions:
    """A column such as n_cells gives the rows' sizes. It adds to the `notes`."""
    if options.row_sizes or not (found := list(filter(ROW_SIZES.fullmatch, sources[0].offered))):
        return options
    name, asked = found[0], Finder([*options.annotations, *options.drop, *(options.columns or ())])
    if found[1:] or asked.get(name) or not all(_holds_sizes(source, name) for source in sources):
        notes.append(
            f"If {name!r} is the number of cells that each row averages, give it to "
            f"{option('row_sizes')}. Otherwise each row's noise has to be guessed from its values."
        )
        return options
    notes.append(f"Rows are weighted by their numbers of cells, {name!r}, unless given to {option('drop')}.")
    return replace(options, row_sizes=name)


def _holds_sizes(source: LabelledTable, name: str) -> bool:
    """Whether the column has a size for each row. Beside single cells it has that of the cell's group."""
    key, n = source.offered.get(name), 0 if source.described is None else len(source.described)
    if key is None or (name in source.given and not n):  # as from a table of files
        return False
    column = source.table.annotations([key])[0] if isinstance(key, int) else key(n)
    sizes = pd.to_numeric(pd.Series(column.cells[column.codes]), errors="coerce")
    varied = sizes.nunique() >= min(len(sizes) / 4, 50)
    return (sizes > 0).all() and varied and (sizes.map(sizes.value_counts()) / sizes).median() < 0.5


def _labelled(items: list[Any], targets: Any, several: bool, options: ReadOptions) -> list[LabelledTable]:
    only = items[0] if len(items) == 1 and isinstance(items[0], Path) else None
    folder = only if only and only.is_dir() and not is_input(only) else None
    found = [path for path in data_files(folder) if str(path) != str(targets)] if folder else items
    inputs = [(item, f"data[{i}]" if len(found) > 1 else "The data") for i, item in enumerate(found)]
    if targets is None or isinstance(targets, str):
        if only and is_manifest(only, options.file.encoding):
            return by_file(only.parent, only, targets, options.file)
        if not inputs:
            raise InputError(f"{folder} holds no data files.")
        return [_by_column(item, origin, targets, options) for item, origin in inputs]

    of_matrix = isinstance(targets, Path) and format_of(targets).name not in ("text", "workbook", "parquet")
    if of_matrix or sparse.issparse(targets) or hasattr(targets, "obs_names"):
        if len(inputs) != 1:
            raise InputError("A matrix of guides goes with one matrix of cells, and not with several.")
        return [by_matrix(open_table(*inputs[0], options.file), targets, None, options)]

    if isinstance(targets, Path | Mapping | pd.DataFrame):
        sheet, alone = read_calls(targets, options), len(items) == 1 and not folder
        texts = [column for column in sheet.columns.values() if not all(map(looks_numeric, column.cells))]
        of_guides = alone and len(sheet.columns) > 2 and len(texts) <= 1 and not sheet.find(HEADINGS)
        if of_guides and (table := open_table(*inputs[0], options.file)).index is not None:
            return [by_matrix(table, targets, None, options)]
        if not any(rows_naming(sheet, item).sum() == 1 for item in found):  # as a table of files does
            is_list = isinstance(targets, Path) and len(sheet.columns) < 2
            if not is_list and (sources := by_name(inputs, sheet, options, strict=alone)):
                return sources
            if alone and isinstance(targets, Path):
                return [by_lines(items[0], targets, options.file)]
        if not all(isinstance(item, Path) for item in items):
            raise InputError("A table or mapping of targets must name files or rows. Otherwise give a list.")
        return by_file(folder or items, targets, None, options.file)

    if folder:
        raise InputError(f"The files in {folder} have no order. Give their targets as a mapping or a table.")
    return by_order(items, targets, several, options)


def _by_column(item: Any, origin: str, column: str | None, options: ReadOptions) -> LabelledTable:
    """`column` is the table's own, in a table of calls beside a 10x matrix, or a layer of guides."""
    table = open_table(item, origin, replace(options.file, headings=as_list(column)))
    if column and Finder([*table.columns, *table.obs]).get(column):
        names = list(filter(None, table.columns[1:]))
        if Finder(table.columns[:1]).get(column) and 2 * len(set(names)) <= len(names):
            cause = f"{table.origin} seems to have a row called {column!r}, and a column for each sample."
            raise Refusal(f"{cause} Transpose it with {option('transpose')}.", transpose=True)
        return LabelledTable(table, column)
    layer, is_tenx = guide_layer(table, column), format_of(item).name == "10x"
    if is_tenx and not (column and layer) and (source := by_calls_beside(table, column, options)):
        return source
    if column == "feature_call" or GUIDE.search(column or ""):
        layer = layer or guide_layer(table, None)
    if layer:
        return by_matrix(table, item, layer, options)
    if column is None or is_tenx:
        lacking = f"Neither {item} nor a table beside it has a column {column!r}. " if column else ""
        raise InputError(
            f"{lacking}Say what was intervened on, with {option('targets')}: the column that names each "
            "row's targets, or a table that gives each file's, sample's or cell's, such as its guide calls."
        )
    return LabelledTable(table, column)  # which, once it is bound, says what columns there are
