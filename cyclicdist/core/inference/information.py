"""The expected Hessian of L on chosen entries of B, given the values that the interventions took.

Unlike the observed Hessian it is never indefinite, even where small experiments barely tell B_ij from B_ji.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.steady_state import steady_state


def expected_hessian(loss: Likelihood, B: Floats, chosen: Bools) -> Floats:
    """The lower triangle of an (m, m) matrix, for standardised B and in the order of `np.nonzero(chosen)`."""
    moments = loss.moments
    i, j = (np.ascontiguousarray(index) for index in np.nonzero(chosen))
    intercepts, variances = loss.residuals(B).intercepts, loss.noise_variances(B)
    hessian = np.zeros((len(i), len(i)))
    shared_with_intercept, shared_with_variance = np.zeros(len(i)), np.zeros(len(i))
    for e in np.flatnonzero(moments.counts):
        targets, weight = moments.intervened[e], moments.weights[e]
        spread = loss.scale[targets]
        set_mean = (moments.means[e] - loss.origin)[targets] / spread
        set_cov = moments.cov[e][np.ix_(targets, targets)] / np.outer(spread, spread)
        mean, cov, A = steady_state(B, intercepts, np.diag(variances), targets, set_mean, set_cov)
        entry_weights = weight * ~targets[i]
        _accumulate(hessian, i, j, entry_weights, cov + np.outer(mean, mean), variances, A, A.T.copy())
        shared_with_intercept += entry_weights * mean[j]
        shared_with_variance += entry_weights * A[j, i]

    loss.profile_out(hessian, i, shared_with_intercept, shared_with_variance, B)
    return hessian


@kernel
def _accumulate(
    hessian: Floats,
    i: Ints,
    j: Ints,
    weights: Floats,
    second: Floats,
    variances: Floats,
    A: Floats,
    AT: Floats,
) -> None:
    alone = np.flatnonzero(weights)
    for rank, a in enumerate(alone):
        causes_response, effects_response, weight = A[j[a]], AT[i[a]], 2 * weights[a]
        for b in alone[: rank + 1]:
            hessian[a, b] += weight * causes_response[i[b]] * effects_response[j[b]]
            if i[a] == i[b]:
                hessian[a, b] += weight * second[j[a], j[b]] / variances[i[a]]
