"""Two-stage least squares on each row's selected causes, which stays valid under confounding."""

import numpy as np
from scipy.linalg import pinvh

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.knowledge import Knowledge
from cyclicdist.core.inference.uncertainty import Refit
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solvers.equations import equation_counts, llc_grams
from cyclicdist.core.solvers.row_lasso import gram_columns, gram_diagonal


def two_stage_refit(loss: Likelihood, B: Floats, knowledge: Knowledge) -> Refit:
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
    inverse[
        equation_counts(loss) < np.minimum(knowledge.allowed.sum(axis=1), 3 * (freed.sum(axis=1) + 1))
    ] = np.nan
    return Refit(refit, freed, centre, inverse * loss.equation_variances(refit)[:, None] / 2)
