"""Means and covariances: those of samples, which are all that an estimator sees, and those of the model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints

MOST_WITH_COVARIANCE = 2500  # variables. Among more, a screen's moments hold only the variances


class Pooled(NamedTuple):
    """What is kept of each experiment when they share one covariance: E·p numbers in place of E·p².

    `rows` and `sizes` are (E, 1), or (E, p) if values are missing.
    """

    rows: Floats  # the number of rows, over the mean number of guides in a row
    sizes: Floats  # the effective number of cells: Var(means[e, j]) = Σ_jj / sizes[e, j]
    variances: Floats  # (E, p), with divisor `rows`
    target_cov: Floats  # (targets, p): each target's covariances in its experiment, ordered as np.nonzero
    level: Floats  # (p,): the regression's intercept
    multiplets: float = 0  # the share of the rows with several guides that are as many cells
    total: int = 0  # all the rows, if known. `Moments.n` is fewer if every variable has missing values


@dataclass(frozen=True, eq=False)
class Moments:
    """Counts, means and covariances. A likelihood needs a covariance for each experiment."""

    counts: Ints  # (E,)
    means: Floats  # (E, p)
    cov: Floats  # (E, p, p), about the means, with divisor n_e. It is (1, p, p) if they are `pooled`.
    intervened: Bools  # (E, p)
    pooled: Pooled | None = None

    @property
    def n(self) -> int:
        return int(self.counts.sum()) if self.pooled is None else round(self.pooled.rows.sum(axis=0).max())

    @property
    def E(self) -> int:
        return self.intervened.shape[0]

    @property
    def p(self) -> int:
        return self.intervened.shape[1]

    @property
    def has_covariance(self) -> bool:
        """Otherwise `cov` and `target_cov` are empty, since the data are too wide."""
        return len(self.cov) > 0

    def narrowed(self, variables: Ints) -> "Moments":
        """Of the variables at these positions, with their variances but no covariance."""
        each, p = self.each, len(variables)
        rows, sizes, variances = (a if a.shape[1] == 1 else a[:, variables] for a in each[:3])
        pooled = Pooled(rows, sizes, variances, np.empty((0, p)), each.level[variables])
        means, intervened = self.means[:, variables], self.intervened[:, variables]
        return Moments(self.counts, means, np.empty((0, p, p)), intervened, pooled)

    @property
    def weights(self) -> Floats:
        """(E,) weights n_e·E/n, which are all one in the paper."""
        return self.counts * (self.E / self.n)

    @cached_property
    def each(self) -> Pooled:
        """`pooled` if there is one, and otherwise the same arrays, read from the (E, p, p) covariances."""
        if self.pooled is not None:
            return self.pooled
        rows, variances = self.counts[:, None].astype(float), np.einsum("ejj->ej", self.cov)
        return Pooled(rows, rows, variances, self.cov[np.nonzero(self.intervened)], np.zeros(self.p))

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """(p,) Σ_e (n_e − 1), over the experiments that leave each variable alone."""
        spare = np.broadcast_to(self.each.rows - (self.each.rows > 0), self.means.shape)
        return np.maximum(spare.sum(axis=0, where=~self.intervened), 0)

    @cached_property
    def within_variances(self) -> Floats:
        """(p,) variances within the experiments that leave each variable alone."""
        squares = np.einsum("ej,ej,ej->j", self.each.rows, self.each.variances, ~self.intervened)
        return squares / np.maximum(self.degrees_of_freedom, 1)

    @cached_property
    def within_cov(self) -> Floats:
        """(p, p) Σ_e n_e·cov[e] / Σ_e (n_e − 1), over all the experiments."""
        scatter = np.tensordot(self.counts, self.cov, 1) if self.pooled is None else self.n * self.cov[0]
        return scatter / max(self.n - int(np.count_nonzero(self.counts)), 1)

    def residual_cov(self, B: Floats) -> Floats:
        """(p, p) covariance of (I − B)X, NaN for the pairs that are never left alone together.

        A pooled covariance includes the few experiments that target one of the pair.
        """
        M = np.eye(self.p) - B
        if self.pooled is not None:
            return times(M, times(M, self.within_cov).T)
        alone, squares = ~self.intervened, np.zeros_like(M)
        for count, cov, kept in zip(self.counts, self.cov, alone, strict=True):
            squares += count * times(M, times(M, cov).T) * np.outer(kept, kept)
        together = (alone.T * np.maximum(self.counts - 1.0, 0)) @ alone
        return squares / np.where(together > 0, together, np.nan)


def without_covariance(
    counts: Ints, sizes: Floats, means: Floats, variances: Floats, intervened: Bools
) -> Moments:
    """Of rows that carry one guide each. `sizes` (E,) are their total weights."""
    p, level = means.shape[1], sizes @ means / sizes.sum()
    pooled = Pooled(1.0 * counts[:, None], 1.0 * sizes[:, None], variances, np.empty((0, p)), level)
    return Moments(counts, means, np.empty((0, p, p)), intervened, pooled)


def times(effects: Floats, matrix: Floats) -> Floats:
    """`effects @ matrix`, as a sparse product if `effects` is large and nearly all zero."""
    mostly_zero = effects.shape[1] > 150 and np.count_nonzero(effects) < 0.03 * effects.size
    return sparse.csr_array(effects) @ matrix if mostly_zero else effects @ matrix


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


def precisions(B: Floats, intervened: Bools) -> Iterator[Floats]:
    """Each experiment's Θ^e(B) = (I − U_e B)ᵀ(I − U_e B), in O(kp²) for k targets.

    With M = I − B it is MᵀM − (J_e M)ᵀ(J_e M) + J_e.
    """
    M = np.eye(len(B)) - B
    whole = M.T @ M
    for (targets,) in map(np.nonzero, intervened):
        rows = M[targets]
        precision = whole - np.dot(rows.T, rows)
        precision[targets, targets] += 1
        yield precision


def covariance(B: Floats, targets: Bools) -> Floats:
    """Σ^e(B), the inverse of Θ^e(B)."""
    A = np.linalg.inv(system(B, targets))
    return A @ A.T


def steady_state(
    B: Floats, intercepts: Floats, noise_cov: Floats, targets: Bools, set_mean: Floats, set_cov: Floats
) -> tuple[Floats, Floats, Floats]:
    """The mean and covariance of X, and (I − U_e B)⁻¹, when X[targets] is given `set_mean` and `set_cov`."""
    inputs_mean, inputs_cov = intercepts.copy(), noise_cov * np.outer(~targets, ~targets)
    inputs_mean[targets], inputs_cov[np.ix_(targets, targets)] = set_mean, set_cov
    response = np.linalg.inv(system(B, targets))
    return response @ inputs_mean, response @ inputs_cov @ response.T, response
