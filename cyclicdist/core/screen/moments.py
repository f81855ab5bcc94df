"""A screen's sufficient statistics, which take E·p + p² numbers where `Moments` takes E·p²."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.moments import Moments

_MOST_POOLS = 24
_MOST_POOLED_ENTRIES = 30_000_000


@dataclass(frozen=True, eq=False)
class ScreenMoments:
    """Experiments with the same targets are replicates: the guides for one gene, or the controls."""

    experiments: Ints  # (E,) positions among all the experiments, since those with no rows are left out
    counts: Ints  # (E,), none of them zero
    means: Floats  # (E, p)
    variances: Floats  # (E, p), with divisor n_e
    intervened: Bools  # (E, p)
    unmeasured: Ints  # (E,): 0, or a number for the experiment's targets that are not variables
    adjustments: Floats  # (E,) what adjusting for covariates adds to a mean's variance, over one row's
    target_cov: Floats  # (targets, p): each target's covariances in its experiment, ordered as np.nonzero
    scatter: Floats  # (pools, p, p): sums of squares about each experiment's mean
    pools: Ints  # (E,) from `assign_pools`

    @classmethod
    def from_moments(cls, moments: Moments) -> "ScreenMoments":
        used = np.flatnonzero(moments.counts)
        intervened = moments.intervened[used]
        pools = assign_pools(moments.intervened)[used]
        scatter = np.zeros((pools.max(initial=0) + 1, moments.p, moments.p))
        for pool, e in zip(pools, used, strict=True):
            scatter[pool] += moments.counts[e] * moments.cov[e]
        experiment, target = np.nonzero(intervened)
        return cls(
            used,
            moments.counts[used],
            moments.means[used],
            np.einsum("ejj->ej", moments.cov)[used],
            intervened,
            np.zeros(len(used), dtype=np.int64),
            np.zeros(len(used)),
            moments.cov[used[experiment], target],
            scatter,
            pools,
        )

    @property
    def E(self) -> int:
        return self.intervened.shape[0]

    @property
    def p(self) -> int:
        return self.intervened.shape[1]

    @cached_property
    def groups(self) -> Ints:
        """(E,) numbers from zero, equal for replicates."""
        return number_by_appearance(zip(_target_sets(self.intervened), self.unmeasured, strict=True))

    @cached_property
    def controls(self) -> Bools:
        return ~self.intervened.any(axis=1) & (self.unmeasured == 0)

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """(p,) of each variable's variance within the experiments that leave it alone."""
        return (self.counts - 1.0) @ ~self.intervened

    @cached_property
    def within_variances(self) -> Floats:
        """(p,) variances within the experiments that leave each variable alone."""
        squares = self.counts @ np.where(self.intervened, 0, self.variances)
        return squares / np.maximum(self.degrees_of_freedom, 1)

    @cached_property
    def pooled_cov(self) -> Floats:
        """(p, p) covariance within all the experiments."""
        return self.scatter.sum(axis=0) / max(self.counts.sum() - self.E, 1)

    @cached_property
    def cov_left_alone(self) -> Floats:
        """(p, p): row i is variable i's covariances, within the experiments that leave it alone."""
        experiment, target = np.nonzero(self.intervened)
        weights = sparse.csr_array(
            (self.counts[experiment], (target, np.arange(len(target)))), shape=(self.p, len(target))
        )
        squares = self.scatter.sum(axis=0) - weights @ self.target_cov
        return squares / np.maximum(self.degrees_of_freedom, 1)[:, None]

    def residual_variances(self, B: Floats) -> Floats:
        """(p,) variances of (I − B)X, each within the experiments that leave its variable alone."""
        if len(self.scatter) > 1:
            M = np.eye(self.p) - B
            squares = np.array([np.einsum("ij,ij->i", times(M, pool), M) for pool in self.scatter])
            return (squares * self._pools_leaving_alone).sum(axis=0) / np.maximum(self.degrees_of_freedom, 1)
        # One pool cannot give the causes' covariance without the few experiments that target the effect.
        explained = np.einsum("ij,ij->i", 2 * self.cov_left_alone - times(B, self.pooled_cov), B)
        return np.maximum(self.within_variances - explained, 0.01 * self.within_variances)

    def residual_cov(self, B: Floats) -> Floats:
        """(p, p) covariance of (I − B)X, NaN for the pairs that are never left alone together."""
        M, degrees = np.eye(self.p) - B, np.bincount(self.pools, self.counts - 1.0, len(self.scatter))
        alone = self._pools_leaving_alone
        squares = sum(
            times(M, times(M, pool).T) * np.outer(kept, kept)
            for pool, kept in zip(self.scatter, alone, strict=True)
        )
        together = (alone.T * degrees) @ alone
        return squares / np.where(together > 0, together, np.nan)

    @cached_property
    def _pools_leaving_alone(self) -> Bools:
        alone = np.zeros((len(self.scatter), self.p), dtype=bool)
        np.logical_or.at(alone, self.pools, ~self.intervened)
        return alone


def assign_pools(intervened: Bools) -> Ints:
    """(E,): which experiments share a covariance matrix.

    Among many sets of targets each changes the covariance too little to matter, so all are pooled.
    """
    pools = number_by_appearance(_target_sets(intervened))
    count, p = pools.max() + 1, intervened.shape[1]
    return pools if count <= _MOST_POOLS and count * p * p <= _MOST_POOLED_ENTRIES else np.zeros_like(pools)


def number_by_appearance(keys: Iterable[Hashable]) -> Ints:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)


def times(effects: Floats, matrix: Floats) -> Floats:
    """`effects @ matrix`, which is quicker if nearly all the effects are zero."""
    return sparse.csr_array(effects) @ matrix if is_sparse(effects) else effects @ matrix


def is_sparse(matrix: Floats) -> bool:
    return matrix.shape[1] > 150 and int(np.count_nonzero(matrix)) < 0.03 * matrix.size


def _target_sets(intervened: Bools) -> list[bytes]:
    return [row.tobytes() for row in np.packbits(intervened, axis=1)]
