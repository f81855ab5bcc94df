"""What every way of giving labels comes to: a table, with the way to each of its rows' annotations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cyclicdist.errors import InputError
from cyclicdist.readers.names import Finder
from cyclicdist.readers.options import ReadOptions, Refusal, option
from cyclicdist.readers.table import Coded, DataTable

LABEL = "\0label"
"""The annotation that holds each row's label. No column has this name."""

Given = Callable[[int], Coded]
"""An annotation that comes from outside a table, for its number of rows."""


@dataclass(frozen=True, eq=False)
class LabelledTable:
    table: DataTable  # whose header lacks the columns that are annotations
    keys: Mapping[str, int | str | Given]  # LABEL, and those of `ReadOptions.annotations`
    described: np.ndarray | None = None  # (n,): the rows that have a label, if not all do
    offered: Sequence[str] = ()  # all the annotations that it has
    guide_targets: Any = None  # if it brings them
    notes: Sequence[str] = ()


def bind(
    table: DataTable, label: str | Given, options: ReadOptions, given: Mapping[str, Given] = {}
) -> LabelledTable:
    """Finds each annotation among those `given`, in the table's `obs`, or in its columns."""
    known: dict[str, int | str | Given] = {name: i for i, name in enumerate(table.columns) if name}
    known |= {name: name for name in table.obs} | dict(given)

    def find(column: str, role: str) -> int | str | Given:
        if not known:
            raise InputError(
                f"{table.origin} has only numbers, and no column {column!r} of {role}. Give a list to "
                f"{option('targets')}, or a table with a row for each file or cell, and any further columns."
            )
        name = Finder(known).require(column, table.origin, f"column of {role} called")
        if table.columns.count(name) > 1:
            raise InputError(f"{table.origin} has two columns called {name!r}. Rename one of them.")
        return known[name]

    keys = {LABEL: find(label, "targets") if isinstance(label, str) else label}
    keys |= {name: find(name, role) for name, role in options.annotations.items()}
    header = [None if i in keys.values() else name for i, name in enumerate(table.header)]
    return LabelledTable(replace(table, header=header), keys, offered=[*known])


def one_each(origin: str, readings: Sequence[Coded], n: int) -> Coded:
    """The reading of a list that has a label for each of the n rows."""
    if (labels := next((labels for labels in readings if len(labels.codes) == n), None)) is None:
        raise Refusal(
            f"{origin} has {n:,} rows, but there are targets for {len(readings[0].codes):,}. Give one entry "
            "for each row ('control' for none), or a list of tables and one entry for each. If the samples "
            f"are in columns, give {option('transpose')}.",
            transpose=True,
        )
    return labels
