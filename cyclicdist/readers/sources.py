"""What `data` and `targets` stand for: a list of tables, each of whose blocks knows its rows' targets."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.model.designs import Design
from cyclicdist.errors import InputError
from cyclicdist.readers.files import data_files, is_file, is_path, is_zarr, object_kind, open_table
from cyclicdist.readers.formats.tenx import matrix_in
from cyclicdist.readers.labels.calls import read_calls, tables_beside
from cyclicdist.readers.labels.listed import aligned, as_mask, listed_labels, named_mask
from cyclicdist.readers.labels.manifest import is_manifest, manifest_entries, match_files
from cyclicdist.readers.names import tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.refusal import Faults
from cyclicdist.readers.table import Block, Table, Targets, coded
from cyclicdist.readers.targets import as_targets


def open_tables(data: Any, targets: Any, options: Options) -> list[Table]:
    """Open everything, reading no further than the headers."""
    several = isinstance(data, list | tuple) or getattr(data, "ndim", 2) == 3
    items = [Path(item).expanduser() if is_path(item) else item for item in (data if several else [data])]
    if not items:
        raise InputError("There is no data: the list is empty.")
    only = items[0] if len(items) == 1 and isinstance(items[0], Path) else None
    folder = only if only and only.is_dir() and not (is_zarr(only) or matrix_in(only)) else None
    # A sheet or a layer is the data's, not the small table's.
    plain = Options(encoding=options.encoding, notes=options.notes)
    column = tidy(targets) if isinstance(targets, str) and not is_file(targets) else None

    if (named := named_mask(targets)) is not None:
        targets = named
    if len(items) == 1 and not folder and object_kind(items[0]) in ("anndata", "10x"):
        with_calls = _with_calls(items[0], targets, column, options)
        if with_calls is not None:
            return [with_calls]
    if only and (column or targets is None) and is_manifest(only, options.encoding):
        entries = manifest_entries(only, replace(plain, target_column=column))
        return _experiments(match_files(entries, only.parent, only, options), options)
    if targets is None:
        raise InputError(
            f"Say what was intervened on, with {option('targets')}: the column that names each row's "
            "targets, or a table that gives each file's."
        )
    if column is not None:
        if Path(column).suffix.lower() in (".csv", ".tsv", ".txt", ".xls", ".xlsx"):
            raise InputError(f"The table of targets {targets} does not exist.")
        options = replace(options, target_column=column)
        found = data_files(folder) if folder else items
        if not found:
            raise InputError(f"{folder} holds no data files.")
        return [open_table(item, _origin(i, found), options) for i, item in enumerate(found)]

    own = Path(targets).expanduser() if is_path(targets) else None
    if own and not folder and len(items) == 1 and not is_manifest(own, options.encoding):
        return [_by_listed_row(items[0], own, options, plain)]
    if isinstance(targets, pd.Series):
        targets = aligned(targets, items, several, options)
    if own or isinstance(targets, Mapping | pd.DataFrame):
        if not all(isinstance(item, Path) for item in items):
            raise InputError(
                "A table or mapping of targets goes with files. For data in memory, give a list."
            )
        entries = manifest_entries(own or targets, plain)
        return _experiments(match_files(entries, folder or items, own, options), options)

    if folder:
        raise InputError(f"The files in {folder} have no order. Give their targets as a mapping or a table.")
    return _with_listed_targets(items, targets, several, options)


def _origin(i: int, items: list[Any]) -> str:
    return "The data" if len(items) == 1 else f"data[{i}]"


def _with_listed_targets(items: list[Any], targets: Any, several: bool, options: Options) -> list[Table]:
    """Tables whose `targets` are in order: one entry for each table if `several`, or else for each row."""
    if isinstance(targets, Design) or hasattr(targets, "__array__"):
        targets = targets.intervened if isinstance(targets, Design) else np.asarray(targets)
    if not isinstance(targets, Iterable):
        raise InputError(f"targets must be a column's name, a table, a mapping or a list, not {targets!r}.")
    targets = targets if isinstance(targets, np.ndarray) else list(targets)
    if several and len(targets) != len(items):
        raise InputError(f"There are {len(items)} experiments in the data, but targets for {len(targets)}.")
    options = replace(options, listed_rows=() if several else (len(targets),))
    tables = [
        open_table(item, f"data[{e}]" if several else "The data", options) for e, item in enumerate(items)
    ]
    p = sum(map(bool, tables[0].header))
    if (mask := as_mask(targets, p)) is not None:
        if mask.shape[1] != p:
            raise InputError(
                f"The mask of targets has {mask.shape[1]} columns, but {tables[0].origin} has {p}."
            )
        targets = map(np.flatnonzero, mask)
    labels = [as_targets(entry) for entry in targets]
    if not several:
        return [_by_row(tables[0], labels)]
    return [
        _one_experiment(e, table, label) for e, (table, label) in enumerate(zip(tables, labels, strict=True))
    ]


def _with_calls(data: Any, targets: Any, column: str | None, options: Options) -> Table | None:
    """Single cells whose targets are in a table with a row for each barcode, if that is what `targets` is."""
    sources = [targets] if isinstance(targets, pd.DataFrame) or is_file(targets) else []
    if column and isinstance(data, Path) and object_kind(data) == "10x":
        sources = tables_beside(data)
    elif not sources:
        return None
    cells = open_table(data, "The data", Options(layer=options.layer, names=options.names)).cell_names
    names = None if cells is None else cells()
    for source in sources:
        if names is not None and (found := read_calls(source, names, column, options)):
            return open_table(data, "The data", replace(options, calls=found[0], target_column=found[1]))
    if column:
        raise InputError(
            f"{data} holds no labels, and no table beside it has its barcodes and a column {column!r}. "
            f"Give {option('targets')} the table of guide calls, such as protospacer_calls_per_cell.csv."
        )
    return None


def _by_listed_row(data: Any, path: Path, options: Options, plain: Options) -> Table:
    """A table whose rows' targets are the lines of a file."""
    readings = listed_labels(path, plain)
    table = open_table(data, "The data", replace(options, listed_rows=[len(labels) for labels in readings]))
    if len(readings) == 1:
        return _by_row(table, readings[0])
    first = next(i for i, name in enumerate(table.header) if name)
    scratch = open_table(
        data, "The data", replace(options, listed_rows=[len(r) for r in readings], notes=[], faults=Faults())
    )
    n = sum(len(block.rows) for block in scratch.blocks([first]))
    return _by_row(table, next((labels for labels in readings if len(labels) == n), readings[0]))


def _experiments(pairs: list[tuple[Any, Targets]], options: Options) -> list[Table]:
    """One table for each experiment."""
    if not pairs:
        raise InputError("The table of targets lists no files.")
    return [
        _one_experiment(e, open_table(item, f"data[{e}]", options), label)
        for e, (item, label) in enumerate(pairs)
    ]


def _one_experiment(e: int, table: Table, label: Targets) -> Table:
    def blocks(positions: list[int]) -> Iterator[Block]:
        for block in table.blocks(positions):
            yield replace(block, codes=e, labels={e: label}, separate=True)

    return replace(table, blocks=blocks)


def _by_row(table: Table, labels: list[Any]) -> Table:
    """A table whose rows' targets are listed apart."""

    def blocks(positions: list[int]) -> Iterator[Block]:
        n = 0
        for block in table.blocks(positions):
            n += len(block.rows)
            if n <= len(labels):
                codes, distinct = coded(labels[n - len(block.rows) : n])
                yield replace(block, codes=codes, labels=distinct)
        if n != len(labels):
            raise InputError(
                f"{table.origin} has {n:,} rows, but there are targets for {len(labels):,}. Give one "
                "entry for each row ('control' for none), or a list of tables and one entry for each."
            )

    return replace(table, blocks=blocks)
