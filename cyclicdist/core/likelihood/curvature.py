"""The curvature of L along each pair (B_ij, B_ji), whose two entries small experiments tie closely."""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.loss import VARIANCE_FLOOR, Likelihood

_MOST_COLUMN_ENTRIES = 40_000_000  # 320 MB


class PairMetric(NamedTuple):
    own: Floats  # (p, p) second derivatives in B_ij
    tie: Floats  # (p, p) symmetric mixed derivatives

    def solve(self, gradient: Floats) -> Floats:
        return (self.own.T * gradient - self.tie * gradient.T) / (self.own * self.own.T - self.tie**2)


def pair_metric(loss: Likelihood, B: Floats, secant: bool = False, share: Floats | float = 1.0) -> PairMetric:
    """The pair blocks of the Hessian, leaving out terms of second order in B. Always positive definite.

    With `secant`, the curvature is the one that best predicts the cost of adding or removing an edge.
    `share` scales each entry's own curvature, and comes from `unexplained_share`.
    """
    diagonals, variances = loss.diagonals, loss.noise_variances(B)[:, None]
    if secant and loss.free:
        pull, weights = loss.residuals(B).products, loss.divisors[:, None]
        fitted = np.maximum(variances - pull**2 / diagonals / weights, VARIANCE_FLOOR)
        removed = np.maximum(variances + B * (2 * pull + B * diagonals) / weights, fitted)
        # The logarithmic mean of the two, near enough. The cap keeps strong edges well conditioned.
        variances = np.minimum((fitted + 4 * np.sqrt(fitted * removed) + removed) / 6, 3 * fitted)
    own = 2 * share * diagonals / variances
    # Sampling noise can make a closely tied pair look indefinite. The design alone never does.
    closeness = loss.pair_weights / np.sqrt(np.outer(loss.divisors, loss.divisors))
    limit = np.minimum((1 + closeness) / 2, 0.998) * np.sqrt(own * own.T)
    return PairMetric(own, np.minimum(2 * loss.pair_weights, limit))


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
