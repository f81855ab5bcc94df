"""The covariance of the noise, and a test that it is diagonal.

Residuals r = (I − B)X − μ of two variables left alone covary for two reasons: a confounder, or an
error in B. An error in B also shows where one of the two is intervened on, and a confounder does not. The
test compares the two, so that to first order it does not depend on how well B was estimated.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.loss import Likelihood

WARNING_LEVEL = 1e-3
_LEAST_SAMPLES = 10  # with fewer behind any part of a pair's statistic, it is too far from Gaussian


class _Products(NamedTuple):
    """Weighted sums over experiments, for standardised residuals."""

    both_alone: Floats  # of r_i r_j
    one_set: Floats  # of r_i X_j, with i left alone and j intervened on
    set_squares: Floats  # of X_j², over the same experiments
    variances: Floats


def noise_covariance(loss: Likelihood, B: Floats) -> Floats:
    """(p, p), NaN for the pairs that no experiment leaves both alone. B is in the data's units."""
    sums = _products(loss, B).both_alone
    weights = np.where(loss.pair_weights > 0, loss.pair_weights, np.nan)
    return (sums + sums.T) / (2 * weights) * np.outer(loss.scale, loss.scale)


def independence_p_value(loss: Likelihood, B: Floats) -> float:
    """Small if the residuals contradict independent noise. NaN if the design can test no pair."""
    both_alone, one_set, set_squares, variances = _products(loss, B)
    samples = loss.moments.n / loss.moments.E
    set_weights = loss.row_weights[:, None] - loss.pair_weights
    enough = (np.minimum(set_weights, loss.pair_weights) * samples >= _LEAST_SAMPLES) & (set_squares > 0)
    i, j = np.nonzero(np.triu(enough & enough.T, 1))
    if len(i) == 0:
        return np.nan

    gap = both_alone[i, j] / loss.pair_weights[i, j]
    spread = 1 / loss.pair_weights[i, j]
    for effect, cause in ((i, j), (j, i)):
        gap -= one_set[effect, cause] / set_squares[effect, cause] * variances[cause]
        spread += variances[cause] / set_squares[effect, cause]
    z = gap / np.sqrt(spread * variances[i] * variances[j] / samples)
    # One test for a few strong confounders, and one for many weak ones. The pairs are not quite independent,
    # so the second allows their squares a tenth more than χ² would.
    strongest = 2 * ndtr(-np.abs(z).max()) * len(z)
    overall = chdtrc(len(z), z @ z / 1.1)
    return float(min(1.0, 2 * min(strongest, overall)))


def _products(loss: Likelihood, B: Floats) -> _Products:
    moments, standardised = loss.moments, B / loss.units
    residuals = loss.residuals(standardised)
    M = np.eye(moments.p) - standardised
    to_residuals = M / loss.scale
    both_alone = residuals.products @ M.T  # so far with j intervened on too, which the loop takes out
    one_set, squares = np.zeros_like(M), np.zeros(moments.intervened.shape)
    for e, (weight, targets) in enumerate(zip(moments.weights, moments.intervened, strict=True)):
        mean, spread = moments.means[e] - loss.origin, loss.scale[targets]
        shift = to_residuals @ mean - residuals.intercepts
        with_targets = to_residuals @ moments.cov[e][:, targets] + np.outer(shift, mean[targets])
        with_residuals = to_residuals @ (moments.cov[e] @ to_residuals[targets].T)
        weights = weight * ~targets[:, None]
        one_set[:, targets] += weights * with_targets / spread
        both_alone[:, targets] -= weights * (with_residuals + np.outer(shift, shift[targets]))
        squares[e, targets] = weight * (moments.cov[e].diagonal() + mean**2)[targets] / spread**2
    return _Products(both_alone, one_set, (~moments.intervened).T @ squares, residuals.mean_squares)
