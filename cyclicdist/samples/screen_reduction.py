"""Samples to a screen's compact statistics, as chunk, combine and finalize. Nothing here knows about Dask.

Cells come in any order, so a chunk holds a few rows of most experiments. Merging centred sums would then cost
as much as the products themselves, so these are plain sums, about one `origin` near the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.screen.moments import ScreenMoments, assign_pools
from cyclicdist.errors import InputError

_ROUNDING = 1e-12  # a variance below this share of the second moment is that of a constant


class Sums(NamedTuple):
    counts: Ints  # (E,)
    values: Floats  # (E, p)
    squares: Floats  # (E, p)
    target_products: Floats  # (targets, p)
    products: Floats  # (pools, p, p)


@dataclass(frozen=True, eq=False)
class ScreenReduction:
    """For the experiments that are labelled `experiments`. Other rows are left out."""

    experiments: Ints  # (E,)
    intervened: Bools  # (E, p)

    @cached_property
    def _pools(self) -> Ints:
        return assign_pools(self.intervened)

    @cached_property
    def _target_entries(self) -> tuple[Ints, Ints]:
        experiment, target = np.nonzero(self.intervened)
        return experiment, target

    @property
    def sum_bytes(self) -> int:
        E, p = self.intervened.shape
        return int(8 * p * (2 * E + self.intervened.sum() + p * (self._pools.max() + 1)))

    def chunks(self, origin: Floats, blocks: Sequence[Floats], labels: Sequence[Ints]) -> Sums:
        """The sums over some consecutive chunks."""
        (E, p), found = self.intervened.shape, np.concatenate(labels)
        if found.min(initial=0) < 0:
            raise InputError("Some samples have no experiment. If they come from a store, it is incomplete.")
        order = np.argsort(self.experiments)
        experiment = order[np.minimum(np.searchsorted(self.experiments, found, sorter=order), E - 1)]
        X = np.concatenate(blocks)
        if not (wanted := self.experiments[experiment] == found).all():
            X, experiment = X[wanted], experiment[wanted]
        members = sparse.csr_array((np.ones(len(X)), (experiment, np.arange(len(X)))), shape=(E, len(X)))
        with one_blas_thread(), np.errstate(all="ignore"):
            X -= origin
            products = np.zeros((self._pools.max() + 1, p, p))
            for pool in np.unique(self._pools[experiment]):
                rows = X if len(products) == 1 else X[self._pools[experiment] == pool]
                np.matmul(rows.T, rows, out=products[pool])
            values, target_products = members @ X, self._target_products(members, X)
            squares = members @ np.square(X, out=X)
        return Sums(np.bincount(experiment, minlength=E), values, squares, target_products, products)

    def combine(self, earlier: Sums, later: Sums) -> Sums:
        return Sums._make(map(np.add, earlier, later))

    def finalize(self, origin: Floats, sums: Sums) -> ScreenMoments:
        if not (finite := np.isfinite(sums.squares)).all():
            e, j = np.argwhere(~finite)[0]
            raise InputError(
                f"Experiment {self.experiments[e]} has missing or infinite values, first in variable "
                f"number {j}. Remove those rows. If the samples come from a store, it is incomplete: "
                "write it again."
            )
        used, divisors = np.flatnonzero(sums.counts), np.maximum(sums.counts, 1)[:, None]
        means, second = sums.values / divisors, sums.squares / divisors
        varies = second - means**2 > _ROUNDING * second
        experiment, target = self._target_entries
        target_cov = (
            sums.target_products / divisors[experiment] - means[experiment, target, None] * means[experiment]
        )
        target_cov *= varies[experiment, target, None]
        with one_blas_thread():
            scatter = np.array(
                [
                    products - sums.values[self._pools == pool].T @ means[self._pools == pool]
                    for pool, products in enumerate(sums.products)
                ]
            )
        return ScreenMoments(
            used,
            sums.counts[used],
            (means + origin)[used],
            ((second - means**2) * varies)[used],
            self.intervened[used],
            np.zeros(len(used), dtype=np.int64),
            np.zeros(len(used)),
            target_cov[sums.counts[experiment] > 0],
            scatter,
            self._pools[used],
        )

    def _target_products(self, members: sparse.csr_array, X: Floats) -> Floats:
        experiment, target = self._target_entries
        sizes = self.intervened.sum(axis=1)
        if sizes.max() <= 4:
            weights = members[experiment]
            weights.data = X[weights.indices, np.repeat(target, np.diff(weights.indptr))]
            return weights @ X
        rows = (X[members.indices[a:b]] for a, b in zip(members.indptr, members.indptr[1:], strict=False))
        return np.vstack([own[:, mask].T @ own for own, mask in zip(rows, self.intervened, strict=True)])
