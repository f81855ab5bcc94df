"""The Hessian of L on chosen entries of B.

Each is the lower triangle of an (m, m) matrix, for standardised B and in the order of `np.nonzero(chosen)`.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.determinant import merge_repeats
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import steady_state, system


def expected_hessian(loss: Likelihood, B: Floats, chosen: Bools) -> Floats:
    """Its mean given the values that the interventions took, which is the Fisher information over κ.

    Unlike the observed Hessian it is never indefinite, even where B_ij is barely told from B_ji.
    """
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
        entry_weights, uncut = weight * ~targets[i], np.flatnonzero(~targets[i])
        add_experiment(hessian, i, j, 2 * weight, uncut, cov + np.outer(mean, mean), variances, A)
        shared_with_intercept += entry_weights * mean[j]
        shared_with_variance += entry_weights * A[j, i]

    loss.profile_out(hessian, i, shared_with_intercept, shared_with_variance, B)
    return hessian


def observed_hessian(loss: Likelihood, B: Floats, chosen: Bools) -> Floats:
    i, j = (np.ascontiguousarray(index) for index in np.nonzero(chosen))
    hessian, variances, nothing = np.zeros((len(i), len(i))), loss.noise_variances(B), np.zeros(B.shape)
    for weight, targets in zip(*merge_repeats(loss.moments.weights, loss.moments.intervened), strict=True):
        A, uncut = np.linalg.inv(system(B, targets)), np.flatnonzero(~targets[i])
        add_experiment(hessian, i, j, 2 * weight, uncut, nothing, variances, A)
    for row, causes, columns in loss.scatter_columns(chosen):  # which have the intercept taken out already
        block = slice(*np.searchsorted(i, [row, row + 1]))
        hessian[block, block] += 2 * columns[:, causes] / variances[row]
    loss.profile_out(hessian, i, np.zeros(len(i)), loss.residuals(B).products[chosen] / variances[i], B)
    return np.tril(hessian)


@kernel
def add_experiment(
    hessian: Floats, i: Ints, j: Ints, n: float, uncut: Ints, second: Floats, variances: Floats, A: Floats
) -> None:
    """Add the Fisher information about the `uncut` entries (i, j) in n samples of one experiment.

    They have those second moments, and the response A = (I − U_e B)⁻¹.
    """
    for rank, a in enumerate(uncut):
        row, column = A[j[a]], A[:, i[a]]
        for b in uncut[: rank + 1]:
            entry = row[i[b]] * column[j[b]]
            if i[a] == i[b]:
                entry += second[j[a], j[b]] / variances[i[a]]
            hessian[a, b] += n * entry
