"""A pilot estimate for `adaptive`: ℓ1 from several starts, reweighted until clear edges go unpenalised."""

from collections.abc import Iterable

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.solvers.proximal import solve_l1

_CONCAVITY = 3.0  # as in the minimax concave penalty: an entry this many thresholds from zero goes free
_REWEIGHTINGS = 3
_ACCURACY = 0.05  # in standard errors, which is ample for a start


def pilot_estimate(loss: Likelihood, knowledge: Knowledge, starts: Iterable[Floats]) -> Floats:
    """The best of the sparse estimates reached from `starts`, by the risk inflation criterion."""
    threshold = np.sqrt(2 * np.log(loss.moments.p))  # the largest of p standard normals, near enough
    estimates = [_reweighted(loss, knowledge, threshold, start) for start in starts]
    return min(estimates, key=lambda B: 2 * loss.kappa * loss(B)[0] + threshold**2 * np.count_nonzero(B))


def _reweighted(loss: Likelihood, knowledge: Knowledge, threshold: float, B: Floats) -> Floats:
    for round_ in range(_REWEIGHTINGS + 1):
        # The standard deviation of the gradient at an absent edge.
        spread = np.sqrt(pair_metric(loss, B).diagonal / loss.kappa)
        relief = np.abs(B) * spread * loss.kappa / (_CONCAVITY * threshold) if round_ else 0
        penalties = knowledge.penalties(threshold * spread * np.maximum(1 - relief, 0))
        solution = solve_l1(loss, penalties, B, tolerance=_ACCURACY * float(np.median(spread)))
        B = solution.B
        if not solution.converged:  # a lighter penalty would only be harder
            break
    return B
