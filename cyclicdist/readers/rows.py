"""A block of rows as a task sees it, and arithmetic that treats dense and sparse values alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.readers.options import ReadOptions


@dataclass(frozen=True, eq=False)
class Rows:
    """What a pass sees of one block."""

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
    """Makes `Rows` of a block's values, where they are."""

    start: int
    kept: Bools
    sets: np.ndarray
    facts: Mapping[Any, np.ndarray]
    positions: Ints
    missing: Sequence[float]

    def __call__(self, source: Any) -> Rows:
        values: Any = source() if callable(source) else source
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        values = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values)
        if not np.array_equal(self.positions, np.arange(values.shape[1])):
            values = values[:, self.positions]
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
    """Each column's values over n rows, those that are missing aside."""

    n: int
    lowest: Floats
    highest: Floats
    total: Floats
    nonzero: Ints
    missing: Ints
    whole: Bools  # whether it holds only whole numbers

    @classmethod
    def of(cls, values: Any) -> "ColumnSummary":
        n, p = values.shape
        if sparse.issparse(values):
            data, columns = values.data.astype(np.float64), values.indices.astype(np.intp)
            missing = np.bincount(columns[gaps := ~np.isfinite(data)], minlength=p)
            if (void := gaps | (data == 0)).any():
                data, columns = data[~void], columns[~void]
            nonzero = np.bincount(columns, minlength=p)
            lowest, highest = (np.where(nonzero + missing < n, 0, end) for end in (np.inf, -np.inf))
            np.minimum.at(lowest, columns, data)
            np.maximum.at(highest, columns, data)
            whole = np.bincount(columns[data != np.rint(data)], minlength=p) == 0
            total = np.bincount(columns, data, p).astype(float)
            return cls(n, lowest, highest, total, nonzero, missing, whole)
        total, missing = values.sum(axis=0, dtype=np.float64), np.zeros(p, int)
        if not (n and np.isfinite(total).all()):
            present = np.isfinite(values := values.astype(np.float64))
            ends = values.min(0, where=present, initial=np.inf), values.max(0, where=present, initial=-np.inf)
            values, missing = np.where(present, values, 0), n - present.sum(axis=0)
            total = values.sum(axis=0, dtype=np.float64)
        else:
            ends = values.min(axis=0).astype(np.float64), values.max(axis=0).astype(np.float64)
        whole = (values[:8] == np.rint(values[:8])).all(axis=0)
        if values.dtype.kind == "f":
            rest = values if whole.all() else values[:, whole]
            whole[whole] = (rest == np.rint(rest)).all(axis=0)
        return cls(n, *ends, total, np.count_nonzero(values, axis=0), missing, whole)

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


def dense(values: Any) -> Floats:
    return np.ascontiguousarray(values.toarray() if sparse.issparse(values) else values, np.float64)


def stacked(parts: Sequence[Rows]) -> Rows:
    """The rows, dense, one after the other."""
    values, numbers, sets = zip(
        *((dense(rows.values), rows.numbers, rows.sets) for rows in parts), strict=True
    )
    facts = {name: np.concatenate([rows.facts[name] for rows in parts]) for name in parts[0].facts}
    return Rows(np.concatenate(values), np.concatenate(numbers), np.concatenate(sets), facts)


def with_values(values: Any, function: Callable[[Floats], Floats]) -> Any:
    """`function`, which must keep zero at zero, of each value. Sparse values stay sparse."""
    if not sparse.issparse(values):
        return function(dense(values))
    return sparse.csr_array((function(dense(values.data)), values.indices, values.indptr), values.shape)


def add_products(total: Floats, left: sparse.csr_array, values: Any) -> None:
    """total += leftᵀ values, in time that does not depend on the size of `total`."""
    (n, p), left = values.shape, sparse.csr_array(left.T)
    present = np.flatnonzero(np.diff(left.indptr))
    if not sparse.issparse(values) or left.nnz / n * values.nnz > n * p / 2:
        total[present] += left[present] @ dense(values)
        return
    # Each row of `total` gets its rows together, while it is in the cache.
    rows = values[left.indices]
    data = rows.data if (left.data == 1).all() else rows.data * np.repeat(left.data, np.diff(rows.indptr))
    ends = rows.indptr[left.indptr].tolist()
    for g in present.tolist():
        np.add.at(total[g], rows.indices[ends[g] : ends[g + 1]], data[ends[g] : ends[g + 1]])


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


def times_rows(values: Any, factors: Floats) -> Any:
    if not sparse.issparse(values):
        return values * factors[:, None]
    return with_values(values, lambda data: data * np.repeat(factors, np.diff(values.indptr)))
