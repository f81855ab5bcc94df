"""With one guide for a target, only covariance can tell an edge from an off-target hit.

Both explain the shifts equally well, so this weighs them after the sampling, outside the model. Without
it, every hit of such a guide is listed as an edge.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.network.noise import GuideNoise
from cyclicdist.core.network.posterior import EdgePosterior
from cyclicdist.core.screen.replicates import CLEAR
from cyclicdist.core.screen.shifts import Shifts

HIT_CHANCE = 0.75  # of such a shift, between two variables that do not covary
_LEAST_RELIABILITY = 0.2  # the share of a weight that measurement noise is taken to leave in covariance
_LEAST_ROWS = 10  # in an experiment, for them to be cells, whose differences are passed on


def may_be_off_target(shifts: Shifts, noise: GuideNoise, posterior: EdgePosterior, in_part: Bools) -> Bools:
    """(p, p): entries whose cause rests on one guide, and which covary far less than their weight implies.

    A cause that shows its activity only `in_part` (p,) need not covary with its effects.
    """
    library, replicates = shifts.library, shifts.replicates
    strongest = np.zeros(len(replicates.sizes))
    np.maximum.at(strongest, replicates.groups, replicates.strengths**2)
    alone = (strongest > 0.9 * np.bincount(replicates.groups, replicates.strengths**2))[replicates.groups]
    causes = library.intervened[library.single & alone].any(axis=0) & ~library.intervened[
        ~alone | ~library.single
    ].any(axis=0)
    causes &= ~in_part & shifts.moved.any(axis=0)
    are_cells = np.median(shifts.typical_sampling) <= 1 / _LEAST_ROWS
    if not (causes.any() and are_cells) or (precision := noise.rows_precision()) is None:
        return np.zeros(posterior.weights.shape, bool)
    slopes, error = -precision / precision.diagonal()[:, None], 1 / np.sqrt(np.median(shifts.degrees))
    likely = posterior.inclusion > 0.5
    slopes, sizes = slopes * np.sign(posterior.weights), np.minimum(np.abs(posterior.weights), 1)
    least = _least_reliability(slopes[likely], sizes[likely], error) * sizes - 2 * error
    return causes & noise.varies & (slopes < least)


def _least_reliability(slopes: Floats, sizes: Floats, error: float) -> float:
    """The least share of its size that an edge's slope shows: half the usual one, where that is clear.

    Counts leave a twentieth or so. Hits leave nothing, so a screen of hits alone cannot lower the bar.
    """
    if not sizes.any():
        return _LEAST_RELIABILITY
    usual = np.quantile(slopes / np.maximum(sizes, 1e-100), 0.5, weights=sizes**2, method="inverted_cdf")
    is_clear = usual * np.linalg.norm(sizes) > CLEAR * error * np.sqrt(np.pi / 2)
    return min(float(usual) / 2, _LEAST_RELIABILITY) if is_clear else _LEAST_RELIABILITY
