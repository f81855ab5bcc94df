"""Checked rows, and passes over them in memory that does not grow with their number."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from cyclicdist.core.arrays import Floats
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.progress import progress

T = TypeVar("T")

_LAZY_BATCH = 64  # chunks of a Dask array that are computed at a time


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows of finite values."""

    origin: str
    places: Any  # (n,): what a message calls each row, after `origin`
    values: Any  # (n, columns): dense, or sparse by rows
    entries: np.ndarray  # (n,): numbers in the register of labels
    covariates: Floats  # (n, covariates), as CovariateReader codes them
    depth: Floats | None = None  # (n,)

    def where(self, keep: np.ndarray | slice) -> "Rows":
        """The rows in a slice, or under an (n,) mask."""
        if not isinstance(keep, slice) and keep.all():
            return self
        depth = None if self.depth is None else self.depth[keep]
        places = self.places[keep] if isinstance(keep, slice) else np.asarray(self.places)[keep]
        return Rows(self.origin, places, self.values[keep], self.entries[keep], self.covariates[keep], depth)

    def columns(self, positions: np.ndarray) -> "Rows":
        if np.array_equal(positions, np.arange(self.values.shape[1])):
            return self
        return replace(self, values=self.values[:, positions])


@dataclass(frozen=True, eq=False)
class Parts:
    """All the rows, as lazy `Rows`."""

    lazy: Sequence[Delayed]
    sizes: Sequence[int]
    local: bool  # whether they are in this process or its spool, and not the chunks of a Dask array

    def then(self, step: Callable[[Rows], Rows]) -> "Parts":
        """With a lazy `step` that keeps every row."""
        lazy_step = dask.delayed(step, name="step", traverse=False)
        return replace(self, lazy=[lazy_step(part) for part in self.lazy])

    def where(self, keep: Callable[[Rows], np.ndarray]) -> "Parts":
        """Only the rows for which `keep` is true. Counting them takes a pass."""
        kept = self.then(partial(_where, keep))
        sizes = list(kept.map(lambda rows: len(rows.entries), "Counting rows"))
        lazy = [part for part, size in zip(kept.lazy, sizes, strict=True) if size]
        return replace(self, lazy=lazy, sizes=list(filter(None, sizes)))

    def map(self, function: Callable[[Rows], T], description: str) -> Iterator[T]:
        """One pass: `function` of each part, in order."""
        call = dask.delayed(function, name="pass", traverse=False)
        return in_batches([call(part) for part in self.lazy], self.local, description)


def _where(keep: Callable[[Rows], np.ndarray], rows: Rows) -> Rows:
    return rows.where(keep(rows))


def of_entries(kept: np.ndarray, rows: Rows) -> np.ndarray:
    """Whether each row's entry is `kept`."""
    return kept[rows.entries]


def in_batches(tasks: Sequence[Delayed], local: bool, description: str) -> Iterator[Any]:
    """Results in order, a few at a time, so that they never pile up and an interrupt is felt at once."""
    size = min(2 * (os.cpu_count() or 1), 8) if local else _LAZY_BATCH
    with progress(description, len(tasks)) as advance, one_blas_thread():
        for start in range(0, len(tasks), size):
            batch = tasks[start : start + size]
            yield from dask.compute(*batch, traverse=False, scheduler="threads" if local else None)
            advance(len(batch))


def dense(values: Any) -> Floats:
    return np.ascontiguousarray(values.toarray() if sparse.issparse(values) else values, np.float64)


def group_sums(groups: np.ndarray, values: Any) -> tuple[np.ndarray, Any]:
    """The `groups` (n,) that occur, and the sum of each one's rows.

    Sparse rows seldom overlap, so they are passed on as they are, for `add_sums` to add.
    """
    if sparse.issparse(values):
        return groups, values
    present, inverse = np.unique(groups, return_inverse=True)
    members = sparse.csr_array((np.ones(len(groups)), (inverse, np.arange(len(groups)))))
    return present, members @ values


def add_sums(total: Floats, groups: np.ndarray, sums: Any) -> None:
    """Add what `group_sums` gave to `total`, which has a row for every group."""
    if sparse.issparse(sums):
        cells = np.repeat(groups * total.shape[1], np.diff(sums.indptr)) + sums.indices
        np.add.at(total.reshape(-1), cells, sums.data)
    else:
        total[groups] += sums


def with_values(values: Any, function: Callable[[Floats], Floats]) -> Any:
    """`function`, which must keep zero at zero, of each value. Sparse values stay sparse."""
    if not sparse.issparse(values):
        return function(dense(values))
    return sparse.csr_array((function(dense(values.data)), values.indices, values.indptr), shape=values.shape)
