"""Standard errors, intervals and q-values for the entries of B.

A penalised estimate is biased, so these rest on a refit without the penalty. For the likelihood estimators it
frees the selected edges and their reverses, so that doubt about a direction shows. Any other entry gets the
estimate that it would have if it were freed too.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, pinvh
from scipy.special import ndtr, ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.inference.information import expected_hessian
from cyclicdist.core.likelihood.curvature import PairMetric, pair_metric, unexplained_share
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.designs import separations
from cyclicdist.core.solvers.equations import equation_counts, llc_grams
from cyclicdist.core.solvers.row_lasso import gram_columns, gram_diagonal

_MOST_PAIRS = 3000  # the refit's Hessian is dense: this many pairs take 290 MB
_RIDGE = 1e-7


class Uncertainty(NamedTuple):
    """(p, p) arrays in the data's units, NaN on the diagonal and where the data say nothing."""

    standard_error: Floats
    lower: Floats
    upper: Floats
    q_value: Floats
    refit: Floats  # zero where an entry was not freed


def edge_uncertainty(loss: Likelihood, B: Floats, estimator: str) -> Uncertainty:
    """95% intervals, and Benjamini–Hochberg q-values over all the entries. B is in the data's units."""
    moments, units = loss.moments, loss.units
    refit, freed, centre, inverse_hessian = (_by_equations if estimator == "llc" else _by_likelihood)(
        loss, B / units
    )
    samples = loss.row_samples
    spare = samples - loss.free * (freed.sum(axis=1) + 1)
    inflation = np.divide(samples, spare, out=np.full(moments.p, np.nan), where=spare > 0.5)
    error = np.sqrt(inverse_hessian * inflation[:, None] * 2 * moments.E / moments.n)
    np.fill_diagonal(error, np.nan)

    known, q_value = np.isfinite(error) & np.isfinite(centre), np.full(B.shape, np.nan)
    q_value[known] = _q_values(2 * ndtr(-np.abs(centre[known]) / error[known]))
    reach = ndtri(0.975) * error
    return Uncertainty(
        error * units, (centre - reach) * units, (centre + reach) * units, q_value, refit * units
    )


def _q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's. Importing SciPy's would add most of a second to every worker's start."""
    descending = np.argsort(-p_values)
    q_values = np.empty_like(p_values)
    q_values[descending] = np.minimum.accumulate(
        p_values[descending] * len(p_values) / np.arange(len(p_values), 0, -1)
    )
    return q_values


def _by_likelihood(loss: Likelihood, B: Floats) -> tuple[Floats, Bools, Floats, Floats]:
    freed = _notable_pairs(loss, B) & (loss.row_weights > 0)[:, None]
    refit, freed_inverse = _refit(loss, np.where(freed, B, 0.0), freed)
    # The tie shrinks with the curvatures. Left whole, it would overstate a pair's flatness and so its z.
    (own, tie), share = pair_metric(loss, refit), unexplained_share(loss, freed * (1 - _RIDGE))
    metric = PairMetric(own * share, tie * np.sqrt(share * share.T))
    centre = np.where(freed, refit, -metric.solve(loss(refit)[1]))
    inverse_hessian = metric.own.T / (metric.own * metric.own.T - metric.tie**2)
    separated = separations(loss.moments.intervened[loss.moments.counts > 0]) > 0
    inverse_hessian[~(separated | separated.T)] = np.nan
    inverse_hessian[freed] = freed_inverse
    return refit, freed, centre, inverse_hessian


def _notable_pairs(loss: Likelihood, B: Floats) -> Bools:
    """The pairs with an entry above half a standard error, or the largest of them if there are too many.

    Entries that plainly belong, though too large a penalty has kept them out, count too.
    """
    own, kappa = pair_metric(loss, B).own, loss.moments.n / (2 * loss.moments.E)
    wanted = kappa * loss(B)[1] ** 2 / own
    size = kappa * own * B**2 + wanted * (wanted > 4 * np.log(len(B)) + 4)
    size = np.maximum(size, size.T)
    least = (
        np.partition(size.ravel(), -2 * _MOST_PAIRS)[-2 * _MOST_PAIRS] if size.size > 2 * _MOST_PAIRS else 0
    )
    return size > max(least, 0.25)


def _refit(loss: Likelihood, B: Floats, freed: Bools) -> tuple[Floats, Floats]:
    """Fisher scoring on the freed entries. Also returns the diagonal of the inverse Hessian."""
    if not freed.any():
        return B, np.empty(0)
    hessian = expected_hessian(loss, B, freed)
    ridge = _RIDGE * np.maximum(hessian.diagonal(), _RIDGE)
    hessian.flat[:: len(hessian) + 1] += ridge
    factor, failed = lapack.dpotrf(hessian.T, lower=False, overwrite_a=True)
    if failed:
        return B, np.full(freed.sum(), np.nan)

    value, gradient = loss(B)
    negligible = 1e-5 * loss.moments.E / loss.moments.n
    for _ in range(30):
        step = np.zeros_like(B)
        step[freed] = -lapack.dpotrs(factor, gradient[freed])[0]
        trials = ((B + length * step, *loss(B + length * step)) for length in 0.25 ** np.arange(8))
        better = next((trial for trial in trials if trial[1] < value - negligible), None)
        if better is None:
            break
        B, value, gradient = better

    inverse_factor = lapack.dtrtri(factor, overwrite_c=True)[0]
    inverse = np.einsum("ab,ab->a", inverse_factor, inverse_factor)
    # Where the ridge is all that bounds an entry, the data do not.
    return B, np.where(inverse * ridge < 1e-3, inverse, np.nan)


def _by_equations(loss: Likelihood, B: Floats) -> tuple[Floats, Bools, Floats, Floats]:
    """Two-stage least squares on each row's selected causes, which stays valid under confounding."""
    grams, freed = llc_grams(loss, lambda function, *args: function(*args)), B != 0
    refit, centre, inverse = np.zeros_like(B), np.zeros_like(B), np.zeros_like(B)
    for i, row in enumerate(freed):
        causes = np.flatnonzero(row)
        columns = gram_columns(grams, i, np.r_[i, causes])
        target, columns = columns[0], columns[1:]
        block = columns[:, causes]
        block_inverse = pinvh(block, rtol=1e-10) if len(causes) else block
        refit[i, causes] = block_inverse @ target[causes]
        diagonal = gram_diagonal(grams, i)
        left = diagonal - np.einsum("aj,aj->j", columns, block_inverse @ columns)
        inverse[i] = 1 / np.where((left > 1e-8 * diagonal) & (diagonal > 1e-12), left, np.nan)
        centre[i] = (target - refit[i, causes] @ columns) * inverse[i]
        determined = np.einsum("ab,ba->a", block_inverse, block) > 1 - 1e-6
        centre[i, causes] = refit[i, causes]
        inverse[i, causes] = np.where(determined, block_inverse.diagonal(), np.nan)

    # With hardly more equations than chosen causes, and too few for all, other choices would fit as well.
    inverse[equation_counts(loss) < np.minimum(len(B) - 1, 3 * (freed.sum(axis=1) + 1))] = np.nan
    variances = loss.noise_variances(refit)
    if not loss.free:
        # The paper's equations put the identity for the interventions' covariance, whose error then adds.
        alongside = 1 - loss.pair_weights / np.maximum(loss.row_weights, 1e-300)[:, None]
        variances += (alongside * refit**2).sum(axis=1)
    return refit, freed, centre, inverse * variances[:, None] / 2
