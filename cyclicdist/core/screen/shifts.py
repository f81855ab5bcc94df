"""What each experiment did to the means, in each variable's own standard deviations."""

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.controls import controls_stand_apart
from cyclicdist.core.screen.drift import MOST_CONTRASTS, TYPICAL_EFFECT, Drift, estimate_drift
from cyclicdist.core.screen.moments import ScreenMoments
from cyclicdist.core.screen.replicates import Contrasts, Replicates, inflate

MOVED_FROM = 4.0  # standard errors. A ratio with a shift less sure than this in its denominator is noise.
_ENOUGH_DEGREES = 20  # to know a variance within experiments
_ENOUGH_REPLICATES = 8  # degrees of freedom, to learn the drift from guides alone
_MOST_AMPLIFICATION = 3.0  # what measurement noise in a target could account for
_HELD = 0.2  # of its usual variance
_FALSE_ALARMS = 1e-3
_OFF_TARGET_RATES = (1e-4, 0.002, 0.01, 0.04)
_EFFECT_RATES = (0.01, 0.05, 0.15, 0.3, 0.45)
_LEAST_NOISE = 0.02  # of the variance between experiments, where the variance within them is unknown


class Shifts:
    """`values` (E, p) are the means less a `baseline`, divided by `scale`."""

    def __init__(self, moments: ScreenMoments) -> None:
        self.moments = moments
        self.has_spread = bool(np.median(moments.degrees_of_freedom) >= _ENOUGH_DEGREES)
        self.has_replicates = moments.E - moments.groups.max() - 1 >= _ENOUGH_REPLICATES
        means, controls = moments.means, moments.controls
        alone = np.where(moments.intervened & ~moments.intervened.all(axis=0), np.nan, means)
        spread = np.sqrt(moments.within_variances) if self.has_spread else np.nanstd(alone, axis=0)
        overall = np.sqrt(means.var(axis=0) + moments.variances.mean(axis=0))
        self.scale: Floats = np.where(spread > 1e-9 * overall, spread, np.where(overall > 0, overall, 1.0))

        enough_controls = moments.counts[controls].sum() > (1 if self.has_spread else 4)
        self.controls_differ = bool(enough_controls and self.has_spread and controls_stand_apart(moments))
        self.uses_controls = bool(enough_controls and not self.controls_differ)

        # Halfway to equal weights, since drift does not shrink with an experiment's size.
        sizes = moments.counts[controls]
        weights = np.zeros(moments.E)
        if self.uses_controls:
            weights[controls] = 1 / (1 / sizes + 0.25 / np.median(sizes))
            weights /= weights.sum()
        else:
            weights[:] = np.sqrt(np.pi / 2) / moments.E  # a median is as noisy as a mean with these weights
        self.baseline: Floats = weights @ means if self.uses_controls else np.nanmedian(alone, axis=0)
        self.values: Floats = (means - self.baseline) / self.scale
        self._baseline_weights = weights
        self.row_variances = np.full(moments.p, 1.0 if self.has_spread else _LEAST_NOISE)

    def sampling_variances(self, row_variances: Floats, columns: slice = slice(None)) -> Floats:
        """(E, columns) variances of the means of something whose rows have `row_variances` (columns,)."""
        counts = self.moments.counts[:, None]
        if not self.has_spread:
            return np.tile(row_variances, (len(counts), 1))
        # A few wild rows, as of a rare gene, move an experiment's mean and its variance together.
        own = self.moments.variances[:, columns] / self.scale[columns] ** 2
        excess = np.maximum(own - 1 - 2 * np.sqrt(2 / counts), 0)
        return (row_variances + excess) * (1 / counts + self.moments.adjustments[:, None])

    def baseline_variances(self, variances: Floats) -> Floats:
        return self._baseline_weights**2 @ variances

    @property
    def units(self) -> Floats:
        """(p, p) factors that turn standardised effects into effects in the data's units."""
        return self.scale[:, None] / self.scale

    def drift_among(self, replicates: Replicates, values: Floats, sampling: Floats) -> Drift:
        """The drift of `values` (E, p), as far as replicates show it."""
        if not replicates.degrees_of_freedom:
            return Drift(np.zeros(self.moments.p), _OFF_TARGET_RATES[0])
        rows, some = replicates.some(MOST_CONTRASTS)
        contrasts = some.contrasts(
            values[rows], np.where(self.moments.intervened[rows], np.inf, sampling[rows])
        )
        return estimate_drift(contrasts, _OFF_TARGET_RATES, 0.0)

    def drift_of(
        self,
        values: Floats,
        sampling: Floats,
        replicates: Replicates,
        reach: Floats,
        misfit: Floats | float = 0.0,
    ) -> Drift:
        """The drift of `values` (E, p), from replicates if there are enough.

        Otherwise most experiments must be taken to leave most of the values alone, but for the variance
        `misfit`, and the others to move them by a typical share of `reach` (E,).
        """
        if self.has_replicates:
            return self.drift_among(replicates, values, sampling)
        usable = ~self.moments.intervened
        weights = self._baseline_weights
        contrasts = Contrasts(
            values,
            sampling + self.baseline_variances(sampling) + misfit,
            np.full(values.shape, 1 + weights @ weights),
            usable * (weights[:, None] < 1) * (1 - self.uses_controls * weights[:, None]),
        )
        drift = estimate_drift(contrasts, _EFFECT_RATES, (TYPICAL_EFFECT * reach[:, None]) ** 2)
        return Drift(drift.variances, _OFF_TARGET_RATES[1])

    @cached_property
    def sampling(self) -> Floats:
        """(E, p) sampling variances of the means."""
        return self.sampling_variances(self.row_variances)

    @cached_property
    def precision(self) -> Floats:
        """(p, p) within experiments, with a ridge that matters only if rows are few."""
        correlation = self.moments.pooled_cov / np.outer(self.scale, self.scale)
        ridge = max(self.moments.p / self.moments.degrees_of_freedom.max(), 1e-6)
        return np.linalg.inv(correlation + ridge * np.eye(self.moments.p))

    @cached_property
    def own_shifts(self) -> Floats:
        """(E,) the shift of an experiment's target, or the length of its several targets' shifts."""
        on_target = self.values * self.moments.intervened
        single = self.moments.intervened.sum(axis=1) == 1
        return np.where(single, on_target.sum(axis=1), np.linalg.norm(on_target, axis=1))

    @cached_property
    def drift(self) -> Drift:
        """Of the variables themselves."""
        replicates = self._replicates(self._moved(self.sampling), self.sampling)
        return self.drift_of(self.values, self.sampling, replicates, np.abs(self.own_shifts))

    @cached_property
    def variances(self) -> Floats:
        """(E, p) variances of the means, with the drift."""
        return self.sampling + self.drift.variances

    @cached_property
    def moved(self) -> Bools:
        """(E, p): the targets whose level an experiment and its replicates have clearly changed."""
        moved = self._moved(self.variances)
        if self.has_spread:
            # In a small, well-connected network with no replicates, real effects pass for drift.
            # A target that hardly varies, or that shifts by more than its spread, has plainly been set.
            held = (self.moments.variances < _HELD * self.scale**2) & (self.moments.counts[:, None] >= 10)
            moved |= self._moved(self.sampling + ~held / MOVED_FROM**2)
            moved &= ~self._dwarfed[:, None]
        return moved

    @cached_property
    def rests_on_means(self) -> bool:
        """Whether this is a screen, in which a fair share of the targets are moved one at a time."""
        intervened = self.moments.intervened
        moved = self.moved[intervened.sum(axis=1) == 1].any(axis=0)
        return bool(4 * moved.sum() >= max(intervened.any(axis=0).sum(), 1))

    @cached_property
    def replicates(self) -> Replicates:
        return self._replicates(self.moved, self.variances)

    @cached_property
    def acts_unseen(self) -> Bools:
        """(E,): experiments that clearly shift other variables, but none of their targets.

        A knockout may leave its transcript as it was, and a drug may change only what its target does.
        """
        moments, replicates = self.moments, self.replicates
        unmoved = moments.intervened.any(axis=1) & ~self.moved.any(axis=1) & (moments.unmeasured == 0)
        if not unmoved.any():
            return unmoved
        chances = replicates.outlier_chances(self.values, self.variances, self.drift.outlier_rate)
        weights = 1 / inflate(self.variances, self.values, chances)
        precisions = replicates.sum(weights)
        errors = np.sqrt(1 / precisions + self.baseline_variances(self.variances))
        largest = np.abs(replicates.sum(weights * self.values) / precisions / errors).max(axis=1)
        return unmoved & (
            largest[replicates.groups] > -ndtri(_FALSE_ALARMS / (2 * moments.p * unmoved.sum()))
        )

    @property
    def _dwarfed(self) -> Bools:
        """(E,): whether the one target's shift is far too small to be what moved the other variables.

        A cause that varies from row to row passes that on, so in standard deviations its effects are smaller.
        """
        moments, groups = self.moments, Replicates(self.moments.groups, np.ones(self.moments.E))
        sizes = groups.sizes[:, None]
        surely = (
            np.abs(groups.sum(self.values)) / sizes - MOVED_FROM * np.sqrt(groups.sum(self.variances)) / sizes
        )
        own = np.bincount(groups.groups, np.abs(self.own_shifts)) / groups.sizes
        single = (moments.intervened.sum(axis=1) == 1) & (moments.intervened @ (moments.within_variances > 0))
        return single & (surely.max(axis=1) > _MOST_AMPLIFICATION * own)[groups.groups]

    def _moved(self, variances: Floats) -> Bools:
        experiment, target = np.nonzero(self.moments.intervened)
        shift, noise = self.values[experiment, target], variances[experiment, target]
        shared = self.baseline_variances(variances)[target]
        pair = np.unique(self.moments.groups[experiment] * self.moments.p + target, return_inverse=True)[1]
        precision = np.bincount(pair, 1 / noise)[pair]
        together = (np.bincount(pair, shift / noise)[pair] / precision) ** 2 / (1 / precision + shared)
        # One good guide among duds is enough, if it is the clearer for having been picked.
        picked = shift**2 / (noise + shared) - 2 * np.log(np.bincount(pair)[pair]) > MOVED_FROM**2
        moved = np.zeros_like(self.moments.intervened)
        moved[experiment, target] = (together > MOVED_FROM**2) | (np.bincount(pair, picked)[pair] > 0)
        return moved

    def _replicates(self, moved: Bools, variances: Floats) -> Replicates:
        """A guide's strength is its target's shift, shrunk to its group's as far as noise explains the gap.

        Where that is unknown, guides count as equally strong.
        """
        moments = self.moments
        known = moved.any(axis=1) & (moments.intervened.sum(axis=1) == 1)
        shift = np.where(known, self.own_shifts, 1.0)
        noise = np.where(known, (variances * moments.intervened).sum(axis=1), 1.0)
        groups = moments.groups
        centre = (np.bincount(groups, shift / noise) / np.bincount(groups, 1 / noise))[groups]
        sizes = np.bincount(groups)[groups]
        scatter = np.bincount(groups, (shift - centre) ** 2 / noise)[groups]
        return Replicates(
            groups, centre + np.maximum(1 - (sizes - 1) / (scatter + 1e-12), 0) * (shift - centre)
        )
