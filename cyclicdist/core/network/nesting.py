"""Whether one profile includes another: nested effects, after Markowetz, Bloch and Spang (2005).

Take a variable that surely responds to target k, by m. In profile t it *follows*, with a shift of
g · m · (1 + TOLERANCE · noise), or it responds otherwise, or not at all. Profile t includes k's if nearly all
of k's responses follow, and next to none is missing. The rivals are that only some do, and that none does.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.densities import normal
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.replicates import CLEAR

TOLERANCE = 0.3  # real profiles are never exactly proportional
_MOST_RESPONSES = 64  # of a signature. More would make a gap of a few per cent certain, and tell nothing new.
_SLOPES = np.geomspace(0.6, 4, 9)  # times the robust slope, which is too slight if only some follow
_ADDED = (0.03, 0.2)  # under inclusion: the shares of the responses on which t has an effect of its own too
_UNRELATED = (0.2, 0.45, 0.75)  # under a partial overlap: the shares that do not follow
_STRAY = 0.015  # that share under inclusion
_SLOPE_PRIOR = 0.12  # the density of log |g|, for either sign
_OVERLAP = 0.05  # the prior odds that two profiles share any responses


class Slopes(NamedTuple):
    """Of some profiles on one other."""

    values: Floats
    variances: Floats


class Comparison:
    """All the profiles against the `source`, over those of its responses that are in `signature`."""

    def __init__(self, profiles: Profiles, source: int, signature: Ints) -> None:
        self._profiles, self._source, self._signature = profiles, source, signature[:_MOST_RESPONSES]
        self._responses = profiles.values[source, self._signature]
        self._noise = profiles.errors[source, self._signature] ** 2

    def _of(self, others: Ints) -> tuple[Floats, Floats, Floats]:
        """Shifts and their variances, and 0 for a profile's own targets, whose shifts are no responses."""
        at = np.ix_(others, self._signature)
        return self._profiles.values[at], self._profiles.errors[at] ** 2, ~self._profiles.own[at] * 1.0

    def _spread(self, slopes: Floats) -> Floats:
        return slopes[..., None] ** 2 * (self._noise + TOLERANCE**2 * self._responses**2)

    def similar(self, among: Ints) -> Ints:
        """Those whose plain slope is three standard errors from zero."""
        values, variances, usable = self._of(among)
        weights = usable * self._responses / variances
        clear = (weights * values).sum(axis=1) ** 2 > 9 * (weights @ self._responses)
        return among[clear & (among != self._source)]

    def slopes(self, others: Ints) -> Slopes:
        """By regression with Student's errors, from a start at which each response has about an equal say."""
        values, variances, usable = self._of(others)
        weights = usable / (variances + self._spread(np.ones(len(others))))
        # Noise has helped the marginal responses into the signature, which would flatten the slope.
        marginal = self._responses**2 < CLEAR**2 * self._noise
        squares = np.maximum(self._responses**2 - 2 * marginal * self._noise, self._responses**2 / 2)
        for _ in range(6):
            information = weights @ squares + 1e-12
            slopes = (weights * values) @ self._responses / information
            # With a floor, so that the few largest responses never decide alone.
            spread = variances + self._spread(np.maximum(np.abs(slopes), TOLERANCE))
            weights = usable * 5 / (4 * spread + (values - np.outer(slopes, self._responses)) ** 2)
        return Slopes(slopes, 1 / information)

    def inclusion(self, others: Ints, slopes: Floats) -> Floats:
        """The probability that each includes the source."""
        values, variances, usable = self._of(others)
        shrinkage, tried = self._profiles.shrinkage, np.outer(_SLOPES, slopes)
        unrelated = shrinkage.densities(others, self._signature) / np.sqrt(variances)
        gaps, spread = values - tried[..., None] * self._responses, variances + self._spread(tried)
        follows, with_more = (
            normal(gaps, spread + more) / unrelated
            for more in (0, variances * shrinkage.typical_squares[others, None])
        )
        ratios = [(1 - _STRAY) * ((1 - share) * follows + share * with_more) + _STRAY for share in _ADDED]
        # Among picked readouts most shifts are real, so an unrelated one would seldom be zero.
        absent = normal(values, variances) / unrelated
        ratios += [(1 - share) * follows + share * rest for share in _UNRELATED for rest in (1, absent)]
        real = shrinkage.chances[self._source, self._signature]
        evidence = (usable * np.log(real * np.array(ratios) + (1 - real))).sum(axis=-1)
        step = np.log(_SLOPES[1] / _SLOPES[0])
        odds = logsumexp(evidence, axis=1) + np.log(_OVERLAP * _SLOPE_PRIOR * step / len(ratios))
        return np.exp(logsumexp(odds[: len(_ADDED)], axis=0) - np.logaddexp(0, logsumexp(odds, axis=0)))
