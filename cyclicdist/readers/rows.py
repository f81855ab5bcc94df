"""A block of rows as a task sees it: its summary, and its values on the scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.readers.arithmetic import csr_arrays, dense, take_columns, times_rows, with_values
from cyclicdist.readers.options import ReadOptions


@dataclass(frozen=True, eq=False)
class Rows:
    """The selected rows and columns of one block, with what is known of each row."""

    values: Any  # (n, variables): dense, or sparse by rows
    numbers: Ints  # (n,): among all the rows of the matrix
    sets: np.ndarray  # (n,): of guides, as in `Labels.codes`
    facts: Mapping[Any, np.ndarray]  # each (n,), as in `Selection.facts`

    @property
    def weights(self) -> Floats:
        return self.facts.get("size", np.ones(len(self.sets)))

    def __getitem__(self, rows: Any) -> "Rows":
        facts = {name: cells[rows] for name, cells in self.facts.items()}
        return Rows(self.values[rows], self.numbers[rows], self.sets[rows], facts)


@dataclass(frozen=True, eq=False)
class Cut:
    """Turns a block's values into `Rows`, inside a task. The arrays have an entry for each of its rows."""

    start: int  # the number of its first row in the matrix
    kept: Bools
    sets: np.ndarray
    facts: Mapping[Any, np.ndarray]
    positions: Ints  # of the selected columns
    missing: Sequence[float]  # codes that become NaN

    def __call__(self, source: Any) -> Rows:
        values: Any = source() if callable(source) else source
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
        if not np.array_equal(self.positions, np.arange(values.shape[1])):
            values = take_columns(values, self.positions)
        if sparse.issparse(values) and not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
        if self.missing:
            codes = np.array(self.missing, values.dtype if values.dtype.kind == "f" else float)
            values = dense(values) if 0 in codes else values
            values = with_values(values, lambda cells: np.where(np.isin(cells, codes), np.nan, cells))
        rows = Rows(values, np.arange(self.start, self.start + len(self.kept)), self.sets, self.facts)
        return rows if self.kept.all() else rows[self.kept]


@dataclass(frozen=True, eq=False)
class ColumnSummary:
    """Statistics (columns,) of the finite values in n rows. `missing` counts the others."""

    n: int
    lowest: Floats
    highest: Floats
    total: Floats
    nonzero: Ints
    missing: Ints
    whole: Bools  # whether it holds only whole numbers

    @classmethod
    def of(cls, values: Any) -> "ColumnSummary":
        (n, p), is_sparse = values.shape, sparse.issparse(values)
        columns, data = (
            csr_arrays(values)[1:] if is_sparse else (np.arange(p, dtype=np.uint32), dense(values).ravel())
        )
        # A column's statistics lie side by side, in one line of the cache.
        found = np.tile([np.inf, -np.inf, 0, 0, 0, 0], (p, 1))
        _survey(data, columns, found)
        lowest, highest, total = found.T[:3].copy()
        nonzero, missing, fractions = found.T[3:].astype(np.int64)
        zeros = nonzero + missing < n
        lowest[zeros], highest[zeros] = np.minimum(lowest[zeros], 0), np.maximum(highest[zeros], 0)
        return cls(n, lowest, highest, total, nonzero, missing, fractions == 0)

    def __add__(self, other: "ColumnSummary") -> "ColumnSummary":
        ends = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        counts = self.nonzero + other.nonzero, self.missing + other.missing
        total, whole = self.total + other.total, self.whole & other.whole
        return ColumnSummary(self.n + other.n, *ends, total, *counts, whole)

    def __getitem__(self, chosen: np.ndarray) -> "ColumnSummary":
        return ColumnSummary(self.n, *(array[chosen] for array in list(vars(self).values())[1:]))

    @property
    def mean(self) -> Floats:
        return self.total / np.maximum(self.n - self.missing, 1)


@kernel
def _survey(data: Floats, columns: Ints, found: Floats) -> None:
    """Adds the nonzero `data` to their columns' statistics. For dense rows, `columns` is cycled through."""
    for start in range(0, len(data), max(len(columns), 1)):
        run = data[start : start + len(columns)]
        for k in range(len(columns)):
            j, x = columns[k], run[k]
            if not np.isfinite(x):
                found[j, 4] += 1
            elif x != 0:
                found[j, 2] += x
                found[j, 3] += 1
                found[j, 0], found[j, 1] = min(found[j, 0], x), max(found[j, 1], x)
                if x != np.rint(x):
                    found[j, 5] = 1


def stacked(parts: Sequence[Rows]) -> Rows:
    """The rows, dense, one after the other."""
    numbers, sets = np.concatenate([p.numbers for p in parts]), np.concatenate([p.sets for p in parts])
    facts = {name: np.concatenate([rows.facts[name] for rows in parts]) for name in parts[0].facts}
    return Rows(np.concatenate([dense(rows.values) for rows in parts]), numbers, sets, facts)


def scaled(options: ReadOptions, rows: Rows) -> Any:
    """The rows' values on the scale, NaN where missing. Sparse ones stay so if zero stays zero."""
    values = times_rows(rows.values, 1 / rows.facts["depth"].astype(float)) if options.counts else rows.values
    return with_values(dense(values) if options.log else values, partial(rescaled, options))


def rescaled(options: ReadOptions, values: Floats) -> Floats:
    if options.keep_missing:
        values = np.where(np.isinf(values), np.nan, values)
    if options.arcsinh:
        return np.arcsinh(values / options.arcsinh)
    if options.log:
        return np.log(values)
    return np.log1p(values) if options.log1p or options.counts else values
