"""Labels that are given apart from the data, in order: as lines of a file, a Series or a mask."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.model.designs import Design
from cyclicdist.errors import InputError
from cyclicdist.readers.files import is_input, open_table
from cyclicdist.readers.labels.by_matrix import by_matrix
from cyclicdist.readers.labels.guides import GuideTable
from cyclicdist.readers.labels.labelled import LabelledTable, one_per_row
from cyclicdist.readers.labels.targets import OwnExperiment, as_targets
from cyclicdist.readers.names import FileEntries
from cyclicdist.readers.options import FileOptions, ReadOptions
from cyclicdist.readers.sheet import read_lines
from cyclicdist.readers.table import Coded


def by_order(items: list[Any], targets: Any, several: bool, options: ReadOptions) -> list[LabelledTable]:
    """`targets` has an entry for each table if there are `several`, or else for each row."""
    if isinstance(targets, Design) or hasattr(targets, "__array__"):
        targets = targets.intervened if isinstance(targets, Design) else np.asarray(targets)
    if not isinstance(targets, Iterable):
        raise InputError(f"targets must be a column's name, a table, a mapping or a list, not {targets!r}.")
    targets = targets if isinstance(targets, np.ndarray) else list(targets)
    if several and len(targets) != len(items):
        raise InputError(f"There are {len(items)} experiments in the data, but targets for {len(targets)}.")
    opening = replace(options.file, expected_rows=() if several else (len(targets),))
    tables = [open_table(x, f"data[{e}]" if several else "The data", opening) for e, x in enumerate(items)]
    first, is_matrix = tables[0], getattr(targets, "ndim", 1) == 2 and targets.dtype.kind in "biuf"
    if is_matrix and not several and isinstance(options.guide_targets, GuideTable):
        return [by_matrix(first, targets, None, options)]
    p = sum(map(bool, LabelledTable(first, partial(Coded.constant, "")).bound(options).table.header))
    if (mask := _as_mask(targets, p)) is not None:
        if mask.shape[1] != p:
            raise InputError(f"The mask of targets has {mask.shape[1]} columns, but {first.origin} has {p}.")
        targets = map(np.flatnonzero, mask)
    labels = [as_targets(entry) for entry in targets]
    if not several:
        return [LabelledTable(first, partial(one_per_row, first.origin, [Coded.of(labels)]))]
    own = (partial(Coded.constant, OwnExperiment(e, label)) for e, label in enumerate(labels))
    return list(map(LabelledTable, tables, own))


def by_lines(item: Any, path: Path, options: FileOptions) -> LabelledTable:
    """A file with a line for each row. Its empty lines are controls if it takes them to make up the rows."""
    entries, lines = read_lines(path, options.encoding)
    if entries[0].casefold() in ("target", "targets"):
        entries, lines = FileEntries(entries[1:]), list(dropwhile(lambda line: not line, lines))[1:]
    # An editor may have added one empty line at the end.
    readings = [entries, lines, lines[:-1] if lines[-1:] == [""] else lines]
    table = open_table(item, "The data", replace(options, expected_rows=list(map(len, readings))))
    return LabelledTable(table, partial(one_per_row, table.origin, list(map(Coded.of, readings))))


def align_series(
    targets: pd.Series, items: list[Any], several: bool, options: FileOptions
) -> tuple[Any, list[str]]:
    """A Series in the order of the rows, or of the files, that its index names, and notes."""
    if several:
        names = [{item.name, item.stem, str(item)} for item in items if isinstance(item, Path)]
        by_name = len(names) == len(items) and all(own & set(targets.index) for own in names)
        return targets.to_dict() if by_name and targets.index.is_unique else targets, []
    data, rows = items[0], None
    if isinstance(data, pd.DataFrame):
        rows = data.axes[options.transpose]
    elif targets.index.dtype.kind == "O" and (not isinstance(data, Path) or is_input(data)):
        table = open_table(data, "The data", options)
        if table.index is not None:
            (column,) = table.annotations([table.index])
            rows = pd.Index(column.cells[column.codes])
    if rows is None or rows.equals(targets.index):
        return targets, []
    shared = rows.isin(targets.index) if rows.nlevels == targets.index.nlevels else np.zeros(1, bool)
    # Rows that are merely numbered may have been renumbered, so their order is all that they say.
    renumbered = rows.equals(pd.RangeIndex(len(rows))) and len(rows) == len(targets)
    if shared.all() and targets.index.is_unique and rows.is_unique and not renumbered:
        note = "The targets were matched to the rows by their index, since they are in another order."
        return targets.reindex(rows), [note]
    either_numbered = renumbered or targets.index.equals(pd.RangeIndex(len(rows)))
    if shared.any() and not (either_numbered and not (shared.all() and rows.is_unique)):
        raise InputError(
            "The index of the targets is not that of the data. To match them by index, give "
            "targets.loc[data.index], and to match them by order, targets.to_numpy()."
        )
    return targets, []


def _as_mask(targets: Any, p: int) -> np.ndarray | None:
    """`targets` as rows of zeros and ones, unless they are names or positions."""
    try:
        targets = np.asarray(targets)
    except ValueError:  # entries of different lengths
        return None
    is_matrix = targets.ndim == 2 and targets.size and targets.dtype.kind in "biuf"
    if not (is_matrix and np.isin(targets, (0, 1)).all()):
        return None
    # As positions, three or more would name a target twice, and two of two would leave nothing to observe.
    return targets if targets.dtype == bool or targets.shape[1] > 2 or targets.shape[1] == p else None
