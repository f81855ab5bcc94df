"""The curvature of L along each pair (B_ij, B_ji), whose two entries small experiments couple closely."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.loss import Likelihood

_MOST_COLUMN_ENTRIES = 40_000_000  # 320 MB


class PairMetric(NamedTuple):
    """The 2 × 2 blocks of a Hessian."""

    diagonal: Floats  # (p, p) second derivatives in B_ij
    coupling: Floats  # (p, p) symmetric mixed derivatives in B_ij and B_ji

    def times(self, matrix: Floats) -> Floats:
        product = self.coupling * matrix.T
        product += self.diagonal * matrix
        return product

    def inverse(self) -> "PairMetric":
        determinant = self.diagonal * self.diagonal.T - self.coupling**2
        return PairMetric(np.ascontiguousarray(self.diagonal.T) / determinant, -self.coupling / determinant)

    def holding(self, fixed: Bools) -> "PairMetric":
        """The metric when the `fixed` entries cannot move, so that their reverses are on their own."""
        return PairMetric(self.diagonal, np.where(fixed | fixed.T, 0.0, self.coupling))


def pair_metric(loss: Likelihood, B: Floats, secant: bool = False, share: Floats | float = 1.0) -> PairMetric:
    """The pair blocks of the Hessian, leaving out terms of second order in B. Always positive definite.

    With `secant`, the curvature is the one that best predicts the cost of adding or removing an edge.
    `share` scales the diagonal, and comes from `unexplained_share`.
    """
    variances = loss.secant_variances(B) if secant else loss.noise_variances(B)[:, None]
    diagonal = 2 * share * loss.diagonals / variances
    # Sampling noise can make a closely coupled pair look indefinite. The design alone never does.
    closeness = loss.pair_weights / np.sqrt(np.outer(loss.divisors, loss.divisors))
    limit = np.minimum((1 + closeness) / 2, 0.998) * np.sqrt(diagonal * diagonal.T)
    return PairMetric(diagonal, np.minimum(2 * loss.pair_weights, limit))


def unexplained_share(loss: Likelihood, looseness: Floats) -> Floats:
    """(p, p): the share of each entry's curvature that is left when the rest of its row may adjust.

    `looseness` runs from 0, for an entry that is held fixed, towards 1, for one that is free.
    """
    chosen, most = looseness > 0, max(16, _MOST_COLUMN_ENTRIES // looseness.size)
    if chosen.sum(axis=1).max() > most:
        np.put_along_axis(chosen, np.argsort(-looseness, axis=1, kind="stable")[:, most:], False, axis=1)
    shares, spreads = np.ones_like(looseness), np.sqrt(loss.diagonals)
    for i, j, columns in loss.scatter_columns(chosen):
        correlations = columns / np.outer(spreads[i, j], spreads[i])
        restraint = 1 / looseness[i, j] - 1
        inverse = np.linalg.inv(correlations[:, j] + np.diag(restraint))
        shares[i] -= np.einsum("aj,aj->j", correlations, inverse @ correlations)
        shares[i, j] = 1 / inverse.diagonal() - restraint
    return np.clip(shares, 1e-6, 1)
