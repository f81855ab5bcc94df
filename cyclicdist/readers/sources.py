"""What `data` and `targets` stand for: a list of tables, each of whose blocks knows its rows' targets."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.model.designs import Design
from cyclicdist.errors import InputError
from cyclicdist.readers.files import data_files, is_file, is_path, is_zarr, open_table, read_list
from cyclicdist.readers.manifest import is_manifest, manifest_entries, match_files
from cyclicdist.readers.names import Listed, tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.table import Block, Table, Targets, coded
from cyclicdist.readers.targets import as_targets


def open_tables(data: Any, targets: Any, options: Options) -> list[Table]:
    """Open everything, reading no further than the headers."""
    several = isinstance(data, list | tuple) or getattr(data, "ndim", 2) == 3
    items = [Path(item).expanduser() if is_path(item) else item for item in (data if several else [data])]
    if not items:
        raise InputError("There is no data: the list is empty.")
    only = items[0] if len(items) == 1 and isinstance(items[0], Path) else None
    folder = only if only and only.is_dir() and not is_zarr(only) else None
    # A sheet or a layer is the data's, not the small table's.
    plain = Options(encoding=options.encoding, notes=options.notes)
    column = tidy(targets) if isinstance(targets, str) and not is_file(targets) else None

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
        return [_by_row(open_table(items[0], "The data", options), read_list(own, plain))]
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
    is_mask = _is_mask(targets)
    labels = [as_targets(np.flatnonzero(entry) if is_mask else entry) for entry in targets]
    if not several:
        tables = [_by_row(open_table(items[0], "The data", options), labels)]
    elif len(labels) == len(items):
        tables = _experiments(list(zip(items, labels, strict=True)), options)
    else:
        raise InputError(f"There are {len(items)} experiments in the data, but targets for {len(labels)}.")
    if is_mask and (width := np.asarray(targets).shape[1]) != (p := sum(map(bool, tables[0].header))):
        raise InputError(f"The mask of targets has {width} columns, but {tables[0].origin} has {p}.")
    return tables


def _is_mask(targets: Any) -> bool:
    """As positions, zeros and ones in three columns or more would name a target twice."""
    if not isinstance(targets, np.ndarray) or targets.ndim != 2 or targets.dtype.kind not in "biuf":
        return False
    return targets.dtype == bool or (targets.shape[1] > 2 and bool(np.isin(targets, (0, 1)).all()))


def _experiments(pairs: list[tuple[Any, Targets]], options: Options) -> list[Table]:
    """One table for each experiment."""
    if not pairs:
        raise InputError("The table of targets lists no files.")

    def labelled(e: int, table: Table, label: Targets) -> Table:
        def blocks(positions: list[int]) -> Iterator[Block]:
            for block in table.blocks(positions):
                yield replace(block, codes=e, labels={e: label}, separate=True)

        return replace(table, blocks=blocks)

    return [
        labelled(e, open_table(item, f"data[{e}]", options), label) for e, (item, label) in enumerate(pairs)
    ]


def _by_row(table: Table, labels: list[Any]) -> Table:
    """A table whose rows' targets are listed apart."""
    if isinstance(labels, Listed) and labels[0].casefold() in ("target", "targets"):
        labels = labels[1:]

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
