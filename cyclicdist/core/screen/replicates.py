"""How far the guides for one target agree. Arrays are (guides, variables)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from cyclicdist.core.arrays import Floats, Ints

OUTLIER_VARIANCE = 36.0  # an off-target hit is typically this many times as variable as the noise


class Contrasts(NamedTuple):
    """Values of mean zero, but for a few outliers, and of variance `sampling + loading · drift`."""

    values: Floats
    sampling: Floats
    loading: Floats
    degrees: Floats  # the degrees of freedom that each stands for: 0 if it is not to be used


class Replicates:
    """Guides in groups. Within a group, a real effect is proportional to each guide's `strength`."""

    def __init__(self, groups: Ints, strengths: Floats) -> None:
        self.groups, self.strengths = np.unique(groups, return_inverse=True)[1], strengths
        self._members = sparse.csr_array((np.ones(len(groups)), (self.groups, np.arange(len(groups)))))
        self._order = np.argsort(self.groups, kind="stable")
        self.sizes: Ints = np.bincount(self.groups)
        self.degrees_of_freedom = len(groups) - len(self.sizes)

    def some(self, most: int) -> tuple[Ints, "Replicates"]:
        """About `most` of the guides that have replicates, in whole groups that are evenly spaced."""
        replicated = np.flatnonzero(self.sizes > 1)
        step = max(self.sizes[replicated].sum() // most, 1)
        rows = np.flatnonzero(np.isin(self.groups, replicated[::step]))
        return rows, Replicates(self.groups[rows], self.strengths[rows])

    def sum(self, values: Floats) -> Floats:
        """A row for each group."""
        return self._members @ values

    def contrasts(self, values: Floats, variances: Floats) -> Contrasts:
        """Each guide's value less what the rest of its group predict. An infinite variance leaves one out."""
        strengths = self.strengths[:, None]
        weights = strengths / variances
        information = self._others(weights * strengths)
        usable = (information > 1e-9 * weights * strengths) & np.isfinite(variances)
        factor = np.divide(strengths, information, out=np.zeros_like(information), where=usable)
        sampling = np.where(usable, variances + factor * strengths, 1.0)
        return Contrasts(
            usable * (values - factor * self._others(weights * values)),
            sampling,
            1 + factor**2 * self._others(weights**2),
            np.where(usable, variances, 0) / sampling,
        )

    def outlier_chances(self, values: Floats, variances: Floats, rate: float) -> Floats:
        """The probability that a value is a hit of its guide's own, which the others do not share."""
        if not self.degrees_of_freedom:
            return np.zeros_like(values)
        chances = self._blame_worst(values, variances, rate)
        # One outlier makes its whole group disagree, so a second shows only once the first is set aside.
        again = np.flatnonzero((chances[self.sizes[self.groups] > 3] > 0.1).any(axis=0))
        values, first = values[:, again], chances[:, again]
        chances[:, again] = np.maximum(
            first, self._blame_worst(values, inflate(variances[:, again], values, first), rate)
        )
        return chances

    def _blame_worst(self, values: Floats, variances: Floats, rate: float) -> Floats:
        contrasts = self.contrasts(values, variances)
        squares = contrasts.values**2 / contrasts.sampling
        # Two guides disagree equally. An effect is rarer than none, so the one that shows it is blamed.
        blame = squares + 1e-6 * values**2 / variances
        worst = np.maximum.reduceat(blame[self._order], np.cumsum(self.sizes) - self.sizes)[self.groups]
        suspects, chances = (blame == worst) & (squares > 4), np.zeros_like(values)
        log_odds = (
            np.log(rate / np.sqrt(OUTLIER_VARIANCE)) + squares[suspects] * (1 - 1 / OUTLIER_VARIANCE) / 2
        )
        chances[suspects] = expit(log_odds)
        return chances

    def _others(self, values: Floats) -> Floats:
        return self.sum(values)[self.groups] - values


def inflate(variances: Floats, values: Floats, outlier_chances: Floats) -> Floats:
    """Variances under which a sure outlier has no say, however large it is."""
    as_outlier = OUTLIER_VARIANCE * (variances + values**2)
    with np.errstate(divide="ignore"):
        return 1 / ((1 - outlier_chances) / variances + outlier_chances / as_outlier)
