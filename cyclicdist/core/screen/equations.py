"""The evidence on B: vectors y, one or more from each experiment, with y_i = Σ_j B_ij y_j if i is left alone.

The y are noisy, and regressing on them would mistake shared noise for effects. So the regressors are the
shifts that a graph implies from the targets alone. The guides for one target have proportional shifts, and
so share a *profile*: the shifts for a unit change in the target.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.screen.covariance_equations import CovarianceEquations
from cyclicdist.core.screen.drift import Drift
from cyclicdist.core.screen.moments import number_by_appearance, times
from cyclicdist.core.screen.replicates import inflate
from cyclicdist.core.screen.shifts import Shifts

BLOCK_ROWS = 64
_CLEAR = 3.0  # standard errors from which a measured shift is believed over the graph
_VISIBLE = 2.0  # standard errors below which a shift is no regressor, since noise may have made it
_SOLE_SHARE = 0.9  # of a target's evidence, past which its other guides could not contradict this one
_USUAL_KNOCKDOWN = 2.0  # standard deviations, if no target was seen to move


class Residuals(NamedTuple):
    """Of some rows of B, for each profile. Arrays are (rows, profiles), unless they are (rows,)."""

    values: Floats
    precisions: Floats
    links: Floats  # how much of a constant offset would show in `values`, times `precisions`
    offset: Floats  # (rows,) the weighted sum that is left once the profiles have taken their share
    offset_precision: Floats  # (rows,)
    outliers: int


class Equations:
    """In standardised variables. The profiles of the means come first, then those of the covariances."""

    def __init__(self, shifts: Shifts, covariances: CovarianceEquations | None) -> None:
        self.shifts, moments = shifts, shifts.moments
        several = moments.intervened.sum(axis=1) > 1
        strengths = np.where(several, shifts.moved.any(axis=1), _strengths(shifts))
        self.strengths: Floats = strengths * (moments.intervened.any(axis=1) & (moments.unmeasured == 0))
        active = self.strengths != 0
        self.values: Floats = shifts.values
        if shifts.acts_unseen.any():
            unseen = moments.intervened & shifts.acts_unseen[:, None]
            self.values = np.where(unseen, self.strengths[:, None], shifts.values)
        self._used = (active | (moments.controls & (not shifts.controls_differ)))[
            :, None
        ] & ~moments.intervened
        self._own_shifts = sparse.csr_array(self.values * (moments.intervened & active[:, None]))

        guides = np.flatnonzero(active)
        # Replicates with several targets need not change them in proportion, so each is its own profile.
        profile = number_by_appearance(np.where(several, -1 - np.arange(moments.E), moments.groups)[guides])
        first = guides[np.unique(profile, return_index=True)[1]]
        self._pooling = sparse.csr_array((self.strengths[guides], (profile, guides)), (len(first), moments.E))
        self.mean_profiles = len(first)

        self._covariances = np.empty((0, moments.p)) if covariances is None else covariances.values
        self.uses_covariances = len(self._covariances) > 0
        self._sources = first if covariances is None else np.r_[first, covariances.experiments]
        self.targets: Bools = moments.intervened[self._sources]  # (profiles, p)
        settings = np.where(several[first, None], shifts.values[first] * shifts.moved[first], 1.0)
        self.settings: Floats = np.vstack([settings, self._covariances]) * self.targets
        self.sparse_settings = sparse.csr_array(self.settings)
        self.of_means: Bools = np.arange(len(self._sources)) < len(first)
        self.assumed: Bools = shifts.acts_unseen[self._sources] & self.of_means

    @cached_property
    def effective(self) -> Bools:
        """(profiles, p): the targets that were seen to change."""
        seen = np.where(self.of_means[:, None], self.shifts.moved[self._sources], self.settings != 0)
        return seen & self.targets

    @cached_property
    def targeted(self) -> Bools:
        """(p,): the variables that an intervention of their own was seen to change."""
        return self.effective.sum(axis=0) > 0

    @cached_property
    def own_profiles(self) -> tuple[Ints, Ints]:
        """The profiles of the means that have one target, which was seen to change, and those targets."""
        own = np.flatnonzero(self.of_means & (self.targets.sum(axis=1) == 1) & self.effective.any(axis=1))
        return own, self.targets[own].argmax(axis=1)

    @cached_property
    def unreplicated(self) -> Bools:
        """(p,): the targets whose evidence comes from one experiment, the others being absent or duds."""
        intervened = self.shifts.moments.intervened
        experiment, target = np.nonzero(intervened)
        evidence, largest = (
            (self.strengths**2 * self.shifts.moments.counts)[experiment],
            np.zeros(len(self.targeted)),
        )
        np.maximum.at(largest, target, evidence)
        alone = largest > _SOLE_SHARE * np.bincount(target, evidence, len(largest))
        return self.targeted & (alone | (intervened.sum(axis=0) == 1))

    @cached_property
    def first_drift(self) -> Drift:
        """Before there is a graph only replicates can tell drift from effects, unless it is all the noise."""
        shifts = self.shifts
        if shifts.has_spread and not shifts.has_replicates:
            return shifts.drift._replace(variances=np.zeros(shifts.moments.p))
        return shifts.drift

    @cached_property
    def measured(self) -> tuple[Floats, Floats]:
        """(p, profiles): the measured profiles, which are the empty graph's residuals, and precisions."""
        p, variances = self.shifts.moments.p, self.shifts.row_variances
        blocks = [
            self.residuals(np.zeros((rows.stop - rows.start, p)), rows, variances, self.first_drift)
            for rows in row_blocks(p)
        ]
        values, precisions, *_ = zip(*blocks, strict=True)
        return np.vstack(values), np.vstack(precisions)

    def clear_shifts(self) -> Floats:
        """(p, profiles): the measured shifts that stand out from the noise."""
        values, precisions = self.measured
        return values * (values**2 * precisions > _CLEAR**2) + self.settings.T

    def implied(self, response: Floats) -> Floats:
        """(p, profiles): each profile's shifts if (I − B)⁻¹ is `response`."""
        profiles = np.empty((len(response), len(self.targets)))
        single = self.targets.sum(axis=1) == 1
        target = self.targets[single].argmax(axis=1)
        profiles[:, single] = response[:, target] * (self.settings[single, target] / response[target, target])
        for source in np.unique(self._sources[~single]):
            rows = np.flatnonzero(self._sources == source)
            targets = np.flatnonzero(self.targets[rows[0]])
            block, settings = response[np.ix_(targets, targets)], self.settings[np.ix_(rows, targets)]
            profiles[:, rows] = response[:, targets] @ np.linalg.solve(block, settings.T)
        return profiles

    def regressors(self, response: Floats, curvature: float) -> Floats:
        """(p, profiles): the implied shifts, moved to the measured ones as far as those are better known."""
        measured, precisions = self.measured
        implied, noise = self.implied(response), 1 / np.maximum(precisions, 1e-100)
        gap, bend = measured - implied, curvature * implied**2 * self.of_means
        trust = np.maximum(bend / (bend + noise), 1 - _CLEAR**2 * noise / (gap**2 + 1e-100))
        shifts = implied + trust * gap
        return np.where(self.targets.T, implied, shifts * (shifts**2 > _VISIBLE**2 * noise))

    def total_effects(self, profiles: Floats, response: Floats) -> Floats:
        """(cause, effect): from the cause's own profile if it has a clear one, and else from the graph."""
        effects = np.ascontiguousarray((response / response.diagonal()).T)
        own, causes = self.own_profiles
        effects[causes] = profiles[:, own].T
        return effects

    def guide_residuals(self, B: Floats, rows: slice) -> Floats:
        """(E, rows) for B's `rows`, which are all that `B` holds."""
        return self.values[:, rows] - times(B, self._values_by_variable).T

    def direct_effects(self, B: Floats) -> Floats:
        """(E, rows): the part of each experiment's shifts that its targets cause with no step between."""
        return self._own_shifts @ B.T

    def residuals(self, B: Floats, rows: slice, row_variances: Floats, drift: Drift) -> Residuals:
        """`B` holds only the `rows`. The other arguments are for all the variables."""
        values = self.guide_residuals(B, rows)
        variances = self.shifts.sampling_variances(row_variances[rows], rows) + drift.variances[rows]
        variances = np.where(self._used[:, rows], variances, np.inf)
        shown = values + self.direct_effects(B)
        chances = self.shifts.replicates.outlier_chances(shown, variances, drift.outlier_rate)
        weights = 1 / inflate(variances, values, chances)
        precisions, links = self._pooling.power(2) @ weights, self._pooling @ weights
        divisors = np.maximum(precisions, 1e-300)
        pooled = self._pooling @ (weights * values) / divisors

        from_covariances = self._covariances[:, rows] - times(B, self._covariances.T).T
        counts = self.shifts.moments.counts[self._sources[~self.of_means], None]
        alone = ~self.targets[self.mean_profiles :, rows]
        return Residuals(
            np.ascontiguousarray(np.vstack([pooled, from_covariances]).T),
            np.ascontiguousarray(np.vstack([precisions, alone * counts / row_variances[rows]]).T),
            np.ascontiguousarray(np.vstack([links, np.zeros(alone.shape)]).T),
            (weights * values).sum(axis=0) - (links * pooled).sum(axis=0),
            np.maximum(weights.sum(axis=0) - (links**2 / divisors).sum(axis=0), 0),
            int((chances > 0.9).sum()),
        )

    @cached_property
    def _values_by_variable(self) -> Floats:
        return np.ascontiguousarray(self.values.T)


def row_blocks(p: int) -> list[slice]:
    """B's rows, in blocks whose working arrays stay small."""
    return [slice(start, min(start + BLOCK_ROWS, p)) for start in range(0, p, BLOCK_ROWS)]


def _strengths(shifts: Shifts) -> Floats:
    """(E,) how far each experiment with one target changed it.

    A change that hardly shows is shrunk towards none. One that shows only in other variables is taken to be
    of the usual size, or that of its largest effect, and downwards unless the target's level hints otherwise.
    """
    moments, groups = shifts.moments, shifts.moments.groups
    noise = np.where(moments.intervened.any(axis=1), (shifts.variances * moments.intervened).sum(axis=1), 1.0)
    precision = np.bincount(groups, 1 / noise)[groups]
    mean = np.bincount(groups, shifts.own_shifts / noise)[groups] / precision
    squares = np.maximum(mean**2 * precision, 1e-300)
    slight = mean * np.maximum(1 - 2 / squares, 0)
    moved = shifts.moved.any(axis=1) & (moments.intervened.sum(axis=1) == 1)
    usual = np.median(np.abs(shifts.own_shifts[moved])) if moved.any() else _USUAL_KNOCKDOWN
    largest = np.bincount(groups, np.abs(shifts.values).max(axis=1)) / np.bincount(groups)
    assumed = np.maximum(usual, largest[groups]) * np.where(squares > _VISIBLE**2, np.sign(mean), -1)
    return np.where(moved, shifts.replicates.strengths, np.where(shifts.acts_unseen, assumed, slight))
