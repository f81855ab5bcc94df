"""What the covariance between rows says of an edge, as far as the targets' links have shown it to be a guide.

Regress each variable on all the others. An edge of weight b leaves a slope of about r · b, and other pairs
leave about none. The reliability r is learned from each target's strongest link. It is below one where values
are noisy, and at zero covariance has no say.
"""

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.network.densities import student
from cyclicdist.core.network.nesting import TOLERANCE
from cyclicdist.core.network.pooling import DEPTH_ERROR
from cyclicdist.core.screen.replicates import CLEAR
from cyclicdist.core.screen.shifts import Shifts

_HITS = 0.6  # the off-target hits that a guide is expected to have
_LEAST_RELIABILITY = 0.2  # that such a guide is held to, if no link has shown another


class PartialSlopes:
    """Calibrated on the links from `causes` to `effects`, which have these standardised `weights`."""

    def __init__(
        self, shifts: Shifts, moments: Moments, effects: Ints, causes: Ints, weights: Floats
    ) -> None:
        spreads = np.sqrt(np.maximum(moments.within_cov.diagonal(), 1e-300))
        degrees = float(np.median(moments.degrees_of_freedom))
        correlation = moments.within_cov / np.outer(spreads, spreads) * degrees / (degrees + len(spreads))
        np.fill_diagonal(correlation, 1 + 1e-6)
        if shifts.depth_slopes is not None:  # left open, or pairs would covary through the depth
            depth = DEPTH_ERROR * shifts.depth_slopes / np.sqrt(np.median(shifts.typical_sampling))
            correlation += np.outer(depth, depth)
        precision = np.linalg.inv(correlation)
        self._slopes = -precision / precision.diagonal()[:, None]
        self._noise = max(1 / degrees, np.median(self._slopes**2) / 0.455)
        found, weights = self._slopes[effects, causes], _bounded(weights)
        self.reliability, self._spread = 0.0, TOLERANCE
        if len(weights):
            usual = np.quantile(found / weights, 0.5, weights=weights**2, method="inverted_cdf")
            if usual * np.linalg.norm(weights) > CLEAR * np.sqrt(self._noise):
                self.reliability = float(usual)
                self._spread = max(1.5 * np.median(np.abs(found / weights / usual - 1)), TOLERANCE)

    def gains(self, effects: Ints, causes: Ints, weights: Floats, reliability: float = 0) -> Floats:
        """Bayes factors for edges of these `weights`. `reliability` stands in if none was shown."""
        slopes, expected = (
            self._slopes[effects, causes],
            (self.reliability or reliability) * _bounded(weights),
        )
        as_edge = student(slopes - expected, self._noise + (self._spread * expected) ** 2)
        as_none = student(slopes, self._noise + (TOLERANCE * expected) ** 2 / 4)
        # The readouts of a noisy cause covary as edges do, and may covary with it no more than others.
        confusion = max(1 - self.reliability, 0) / 2 * (self.reliability > 0) + 0.01
        return (as_edge + confusion * (as_none - as_edge)) / (as_none + confusion * (as_edge - as_none))

    def chances_on_target(self, cause: int, weights: Floats, links: float) -> Floats:
        """(p,). With one guide for a `cause`, only covariance tells its `links` from its off-target hits."""
        gains = self.gains(np.arange(len(weights)), np.array(cause), weights, _LEAST_RELIABILITY)
        odds = _HITS / (links + 2)  # the rule of succession
        return np.minimum((1 + odds) / (1 + odds / gains), 1)


def _bounded(weights: Floats) -> Floats:
    """A large weight cannot show in full between standardised variables."""
    return weights / np.hypot(1, weights)
