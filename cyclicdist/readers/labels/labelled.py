"""The result of every way of giving labels: a table, and where each annotation of its rows is found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cyclicdist.errors import InputError
from cyclicdist.readers.names import Finder
from cyclicdist.readers.options import ReadOptions, Refusal
from cyclicdist.readers.table import Coded, DataTable
from cyclicdist.wording import option

LABEL = "\0label"
"""The annotation that holds each row's label. No column has this name."""

Given = Callable[[int], Coded]
"""Gives an annotation that comes from outside a table, once the table's number of rows is known."""


@dataclass(frozen=True, eq=False)
class LabelledTable:
    table: DataTable
    label: str | Given  # the name of a column, or labels from outside
    given: Mapping[str, Given] = field(default_factory=dict)  # further annotations from outside
    described: np.ndarray | None = None  # (n,): the rows that have a label, if not all do
    notes: Sequence[str] = ()
    guide_targets: Any = None  # from a matrix of guides that lists their targets
    keys: Mapping[str, int | Given] = field(default_factory=dict)  # once it is `bound`. An int is a column

    @property
    def offered(self) -> dict[str, int | Given]:
        """Every annotation: those `given` come before the table's `obs`, and those before its columns."""
        columns = {name: i for i, name in enumerate(self.table.columns) if name}
        obs = {name: partial(_coded, read) for name, read in self.table.obs.items()}
        return {**columns, **obs, **self.given}

    def bound(self, options: ReadOptions) -> "LabelledTable":
        """With the `keys` of LABEL and of `options.annotations`, whose columns are no longer variables."""
        keys = {LABEL: self._find(self.label, "targets") if isinstance(self.label, str) else self.label}
        keys |= {name: self._find(name, role) for name, role in options.annotations.items()}
        header = [None if i in keys.values() else name for i, name in enumerate(self.table.header)]
        return replace(self, table=replace(self.table, header=header), keys=keys)

    def _find(self, column: str, role: str) -> int | Given:
        if not self.offered:
            raise InputError(
                f"{self.table.origin} has only numbers, and no column {column!r} of {role}. Give a list to "
                f"{option('targets')}, or a table with a row for each file or cell, and any further columns."
            )
        name = Finder(self.offered).require(column, self.table.origin, f"column of {role} called")
        if self.table.columns.count(name) > 1:
            raise InputError(f"{self.table.origin} has two columns called {name!r}. Rename one of them.")
        return self.offered[name]


def _coded(read: Callable[[], Any], _: int) -> Coded:
    return Coded.of(read())


def one_per_row(origin: str, readings: Sequence[Coded], n: int) -> Coded:
    """The first of the `readings` of a list of labels that has n entries."""
    if (labels := next((labels for labels in readings if len(labels.codes) == n), None)) is None:
        raise Refusal(
            f"{origin} has {n:,} rows, but there are targets for {len(readings[0].codes):,}. Give one entry "
            "for each row ('control' for none), or a list of tables and one entry for each. If the samples "
            f"are in columns, give {option('transpose')}.",
            transpose=True,
        )
    return labels
