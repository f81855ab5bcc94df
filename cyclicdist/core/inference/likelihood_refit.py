"""The maximum likelihood on the selected edges and their reverses, so that doubt about a direction shows."""

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.knowledge import Knowledge
from cyclicdist.core.inference.information import expected_hessian
from cyclicdist.core.inference.uncertainty import Refit
from cyclicdist.core.likelihood.curvature import PairMetric, pair_metric, unexplained_share
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.designs import separations

_MOST_PAIRS = 3000  # the refit's Hessian is dense: this many pairs take 290 MB
_RIDGE = 1e-7


def likelihood_refit(loss: Likelihood, B: Floats, knowledge: Knowledge) -> Refit:
    freed = (
        (_notable_pairs(loss, B, knowledge) | knowledge.required)
        & knowledge.allowed
        & (loss.row_weights > 0)[:, None]
    )
    refit, freed_inverse = _refit(loss, np.where(freed, B, 0.0), freed)
    # The coupling shrinks with the curvatures. Left whole, it would overstate a pair's flatness and so its z.
    (diagonal, coupling), share = (
        pair_metric(loss, refit).holding(knowledge.forbidden),
        unexplained_share(loss, freed * (1 - _RIDGE)),
    )
    metric = PairMetric(diagonal * share, coupling * np.sqrt(share * share.T))
    centre = np.where(freed, refit, -metric.solve(loss(refit)[1]))
    inverse_hessian = metric.diagonal.T / metric.determinant
    separated = separations(loss.moments.intervened[loss.moments.counts > 0]) > 0
    inverse_hessian[~(separated | separated.T | knowledge.forbidden.T)] = np.nan
    inverse_hessian[freed] = freed_inverse
    return Refit(refit, freed, centre, inverse_hessian)


def _notable_pairs(loss: Likelihood, B: Floats, knowledge: Knowledge) -> Bools:
    """The pairs with an entry above half a standard error, or the largest of them if there are too many.

    Entries that plainly belong, though too large a penalty has kept them out, count too.
    """
    curvature, kappa = pair_metric(loss, B).diagonal, loss.kappa
    wanted = kappa * loss(B)[1] ** 2 / curvature * knowledge.allowed
    size = kappa * curvature * B**2 + wanted * (wanted > 4 * np.log(len(B)) + 4)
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
