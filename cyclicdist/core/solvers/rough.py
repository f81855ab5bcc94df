"""A safe start for `adaptive`: ℓ1 from several starts, reweighted until clear edges go unpenalised."""

from collections.abc import Iterable

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solvers.proximal import solve_l1

_CONCAVITY = 3.0  # an entry this many thresholds from zero is not penalised
_ROUNDS = 3


def rough_estimate(loss: Likelihood, kappa: float, starts: Iterable[Floats]) -> Floats:
    """The best of the sparse estimates reached from `starts`. κL is the negative log-likelihood."""
    threshold = np.sqrt(2 * np.log(loss.moments.p))
    estimates = [_reweighted(loss, kappa, threshold, start) for start in starts]
    return min(estimates, key=lambda B: 2 * kappa * loss(B)[0] + threshold**2 * np.count_nonzero(B))


def _reweighted(loss: Likelihood, kappa: float, threshold: float, B: Floats) -> Floats:
    for round_ in range(_ROUNDS + 1):
        noise = np.sqrt(
            pair_metric(loss, B).own / kappa
        )  # the standard deviation of the gradient at an absent edge
        clarity = np.abs(B) * noise * kappa / (_CONCAVITY * threshold) if round_ else 0
        B = solve_l1(
            loss, threshold * noise * np.maximum(1 - clarity, 0), B, tolerance=0.05 * float(np.median(noise))
        ).B
    return B
