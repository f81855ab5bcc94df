"""Sufficient statistics: all that an estimator sees of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Moments:
    """Counts, means and covariances for each experiment."""

    counts: Ints  # (E,)
    means: Floats  # (E, p)
    cov: Floats  # (E, p, p), about the means, with divisor n_e
    intervened: Bools  # (E, p)

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    @property
    def E(self) -> int:
        return self.intervened.shape[0]

    @property
    def p(self) -> int:
        return self.intervened.shape[1]

    @property
    def weights(self) -> Floats:
        """(E,) weights n_e·E/n, which are all one in the paper."""
        return self.counts * (self.E / self.n)

    def second_moment(self, e: int) -> Floats:
        """The paper's Σ̂^e, which is taken about zero."""
        return self.cov[e] + np.outer(self.means[e], self.means[e])


def pool(parts: Sequence[Moments]) -> Moments:
    """The moments of the union of samples from the same experiments."""
    return reduce(_merge, parts)


def _merge(a: Moments, b: Moments) -> Moments:
    counts = a.counts + b.counts
    share = b.counts / np.maximum(counts, 1)
    gap = b.means - a.means
    cov = np.empty_like(a.cov)
    for e, s in enumerate(share):
        cov[e] = (1 - s) * a.cov[e] + s * b.cov[e] + s * (1 - s) * np.outer(gap[e], gap[e])
    return Moments(counts, a.means + share[:, None] * gap, cov, a.intervened)


def population_moments(B: Floats, intervened: Bools, counts: Ints) -> Moments:
    """The exact moments under unit noise: Σ^e(B), and zero means."""
    cov = np.array([covariance(B, targets) for targets in intervened])
    return Moments(counts, np.zeros(intervened.shape), cov, intervened)


def system(B: Floats, targets: Bools) -> Floats:
    """I − U_e B, for the experiment that intervenes on the (p,) mask `targets`."""
    return np.eye(len(B)) - ~targets[:, None] * B


def precision(B: Floats, targets: Bools) -> Floats:
    """Θ^e(B) = (I − U_e B)ᵀ(I − U_e B)."""
    M = system(B, targets)
    return M.T @ M


def covariance(B: Floats, targets: Bools) -> Floats:
    """Σ^e(B), the inverse of Θ^e(B)."""
    A = np.linalg.inv(system(B, targets))
    return A @ A.T
