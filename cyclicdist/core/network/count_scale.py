"""The scale on which the effects of counts add up.

Counts are averaged as x = log(1 + count), but the network may be linear in the log of the mean count (power
0) or in that count itself (power 1). Each shift δ is taken to that scale, keeping its slope at the baseline:

    g(δ) = (exp(κ δ) − 1) / κ,    κ = 1 + (power − 1) / (1 − exp(−baseline))

Guides of unequal strength trace the dose response, so the power is the one at which they best agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN
from cyclicdist.core.screen.shifts import Shifts

_MOST_BEND = 2.0  # of κδ: past it, the baseline's curvature is no guide
_EVIDENCE = 5.0  # in log-likelihood, that it takes to leave the logarithm


class CountScale(NamedTuple):
    """For shifts in standard deviations. By default it changes nothing."""

    power: float = 0
    curvatures: Floats | float = 0  # (p,) κ
    floors: Floats | float = -np.inf  # (p,): the shift that leaves no counts

    @classmethod
    def of(cls, power: float, baseline: Floats, scale: Floats) -> "CountScale":
        return cls(
            power, scale * (1 + (power - 1) / -np.expm1(-np.maximum(baseline, 1e-3))), -baseline / scale
        )

    def forward(self, values: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """g, and its variance by the delta method."""
        bends = np.minimum(self.curvatures * values, _MOST_BEND)
        return values * exprel(bends), variances * np.exp(2 * np.maximum(bends, -100) * (variances < UNKNOWN))

    def inverse(self, values: Floats) -> Floats:
        bends = np.log1p(np.maximum(self.curvatures * values, -0.99))
        return np.maximum(values / exprel(np.minimum(bends, _MOST_BEND)), self.floors)


def count_scale(shifts: Shifts) -> CountScale:
    if (baseline := shifts.log_counts) is None:
        return CountScale()
    some = np.flatnonzero((shifts.scores > CLEAR).any(axis=0) | shifts.library.intervened.any(axis=0))
    logged, linear = (
        _disagreement(shifts, some, CountScale.of(power, baseline[some], shifts.scale[some]))
        for power in (0, 1)
    )
    return CountScale.of(int(linear + _EVIDENCE < logged), baseline, shifts.scale)


def _disagreement(shifts: Shifts, some: Ints, scale: CountScale) -> float:
    """The negative log-likelihood, with heavy tails, that the guides' clear shifts are proportional."""
    values, variances = scale.forward(shifts.values[:, some], shifts.variances[:, some])
    replicates = shifts.replicates.with_strengths(values, variances, shifts.library.intervened[:, some])
    profiles = replicates.profiles(values, variances)[0][replicates.groups]
    squares = (values - replicates.strengths[:, None] * profiles) ** 2 / variances
    clear = (shifts.scores[:, some] > CLEAR)[replicates.groups] & ~shifts.library.controls[:, None]
    return float(4 * np.log1p(squares[clear] / 7).sum())
