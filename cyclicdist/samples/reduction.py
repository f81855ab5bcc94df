"""Samples to moments, as chunk, combine and finalize. Nothing here knows about Dask.

Row r of experiment e goes to fold (r + e) mod K. A chunk cannot know r, so it deals its rows out from
fold 0, and `combine` turns the later part's folds by the earlier part's count. That is associative, so
the folds do not depend on the chunks, but parts must be combined in order.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.errors import InputError, check_integer

Tally = Floats | Moments
"""Some rows of one experiment: the rows themselves while those are smaller, then moments by fold."""

Partial = dict[int, Tally]

T = TypeVar("T")

_SMALL_BYTES = 4_000_000  # eight tallies of this size are no burden
_CACHED_VALUES = 50_000  # so many are centred at a time, to be multiplied while still in the cache


def count_folds(folds: int | None) -> int:
    """The K that a `folds` argument stands for."""
    if folds is None:
        return 1
    check_integer("folds", folds, 2)
    return int(folds)


def fold_sizes(counts: Ints, folds: int) -> Ints:
    """(folds, E): how the reduction splits experiments of these sizes."""
    first_row = (np.arange(folds)[:, None] - np.arange(len(counts))) % folds
    return (counts - first_row + folds - 1) // folds


def reduce_tree(
    chunks: range,
    leaf: Callable[[range], T],
    combine: Callable[[Iterable[T]], T],
    fan_in: int,
    leaf_size: int = 1,
) -> T:
    """Combine neighbouring chunks, `fan_in` at a time, then neighbouring results, and so on.

    `leaf` gets each subtree of at most `leaf_size` chunks. If it reduces that with this function too, the
    order of the sums, and so their rounding, does not depend on `leaf_size`.

    >>> reduce_tree(range(5), list, tuple, fan_in=2, leaf_size=2)
    (([0, 1], [2, 3]), [4])
    """
    if 0 < len(chunks) <= leaf_size:
        return leaf(chunks)
    step = 1
    while step * fan_in < len(chunks):
        step *= fan_in
    subtrees = (chunks[start : start + step] for start in range(0, len(chunks), step))
    return combine(reduce_tree(subtree, leaf, combine, fan_in, leaf_size) for subtree in subtrees)


@dataclass(frozen=True, eq=False)
class Reduction:
    """The moments of the experiments that are labelled `experiments`. Other rows are left out."""

    experiments: Ints  # (E,)
    intervened: Bools  # (E, p)
    folds: int = 1

    @property
    def peak_bytes(self) -> int:
        """The memory for the last tallies and the result, which exist side by side."""
        E, p = self.intervened.shape
        return 8 * E * p * p * (2 if self.folds == 1 else 2 * self.folds + 2)

    @property
    def fan_in(self) -> int:
        """Tallies wait in memory for their neighbours, so large ones are combined in pairs."""
        return 8 if self.peak_bytes < _SMALL_BYTES else 2

    def chunk(self, X: Floats, labels: Ints) -> Partial:
        """Tally the rows `X`, which belong to the experiments `labels`."""
        if not len(X):
            return {}
        if labels.min() < 0:
            raise InputError("Some samples have no experiment. If they come from a store, it is incomplete.")
        if (labels[1:] < labels[:-1]).any():
            order = np.argsort(labels, kind="stable")
            X, labels = X[order], labels[order]
        starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
        wanted = np.isin(labels[starts], self.experiments)
        groups = zip(labels[starts].tolist(), np.split(X, starts[1:]), wanted, strict=True)
        with one_blas_thread(), np.errstate(all="ignore"):
            return {label: self._tally(rows) for label, rows, keep in groups if keep}

    def combine(self, parts: Iterable[Partial]) -> Partial:
        """Join the tallies of consecutive runs of rows."""
        joined: Partial = {}
        with one_blas_thread(), np.errstate(all="ignore"):
            for part in parts:
                for label, tally in part.items():
                    joined[label] = self._join(joined[label], tally) if label in joined else tally
        return joined

    def finalize(self, partial: Partial) -> dict[str, np.ndarray]:
        """The arrays of a statistics dataset. An experiment or fold with no rows has zero moments."""
        E, p = self.intervened.shape
        counts = np.zeros((self.folds, E), dtype=np.int64)
        means, cov = np.zeros((self.folds, E, p)), np.zeros((self.folds, E, p, p))
        with one_blas_thread(), np.errstate(all="ignore"):
            for e, label in enumerate(self.experiments.tolist()):
                if label in partial:
                    tally = self._moments(partial[label])
                    _check_finite(tally, label)
                    turned = (np.arange(self.folds) + e) % self.folds
                    counts[turned, e], means[turned, e], cov[turned, e] = tally.counts, tally.means, tally.cov
        whole = pool([Moments(*fold, self.intervened) for fold in zip(counts, means, cov, strict=True)])
        arrays = {"counts": whole.counts, "means": whole.means, "cov": whole.cov}
        return arrays | (
            {"fold_counts": counts, "fold_means": means, "fold_cov": cov} if self.folds > 1 else {}
        )

    def _tally(self, rows: Floats) -> Tally:
        # The copy lets go of the chunk that `rows` is a view of.
        return rows.copy() if len(rows) < self.folds * rows.shape[1] else self._moments(rows)

    def _moments(self, tally: Tally) -> Moments:
        """Moments whose leading axis is the fold."""
        if isinstance(tally, Moments):
            return tally
        p = tally.shape[1]
        counts = fold_sizes(np.array([len(tally)]), self.folds)[:, 0]
        means, cov = np.zeros((self.folds, p)), np.zeros((self.folds, p, p))
        for fold in range(min(self.folds, len(tally))):
            means[fold], cov[fold] = _mean_and_cov(tally[fold :: self.folds])
        return Moments(counts, means, cov, np.zeros(means.shape, dtype=bool))

    def _join(self, earlier: Tally, later: Tally) -> Tally:
        if not isinstance(earlier, Moments) and not isinstance(later, Moments):
            return self._tally(np.concatenate([earlier, later]))
        a, b = self._moments(earlier), self._moments(later)
        turned = (np.arange(self.folds) - a.n) % self.folds
        return pool([a, Moments(b.counts[turned], b.means[turned], b.cov[turned], b.intervened)])


def _mean_and_cov(rows: Floats) -> tuple[Floats, Floats]:
    """Sums are taken about the first row: a large mean cancels, and a constant column gives exactly zero."""
    n, p = rows.shape
    step = min(n, max(_CACHED_VALUES // p, 2 * p))
    buffer, ones = np.empty((step, p)), np.ones(step)
    total, products = np.zeros(p), np.zeros((p, p))
    for start in range(0, n, step):
        block = rows[start : start + step]
        shifted = np.subtract(block, rows[0], out=buffer[: len(block)])
        total += ones[: len(block)] @ shifted
        products += shifted.T @ shifted
    offset = total / n
    return rows[0] + offset, products / n - np.outer(offset, offset)


def _check_finite(tally: Moments, label: int) -> None:
    finite = np.isfinite(np.einsum("kii->i", tally.cov))
    if not finite.all():
        raise InputError(
            f"Experiment {label} has missing or infinite values, first in variable number {finite.argmin()}. "
            "Remove those rows. If the samples come from a store, it is incomplete: write it again."
        )
