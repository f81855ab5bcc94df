"""What each guide did to the means, and how well that is known.

    shift[g, j] = (mean[g, j] − baseline[j]) / scale[j],    Var = sampling[g, j] + τ²[j]

τ² is the variance between replicates. The baseline's own error, which all guides share, is kept apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from cyclicdist.core.arrays import Bools, Floats, Ints, median_where, row_blocks
from cyclicdist.core.screen.between import (
    ENOUGH_TO_COMPARE,
    MOST_CONTRASTS,
    BetweenVariance,
    between_variance,
)
from cyclicdist.core.screen.library import Library, number_by_appearance
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN, Agreement, Contrasts, Replicates, without_hits

BULK_ROWS = 12  # in the typical experiment, up to which the rows are taken for samples and not for cells
_ENOUGH_VARIABLES = 50  # for their idle bulk to show it, however few the targets are
_FALSE_ALARMS = 1e-3  # in the whole screen


class SampleVariance(NamedTuple):
    """The variance between the samples, such as wells, that hold a target's cells."""

    variances: Floats  # (p,), over one row's
    degrees: Floats  # (p,) of freedom
    loadings: Floats  # (E,): how many times that an experiment must have, for its target's mean to have it


@dataclass(frozen=True, eq=False)
class Shifts:
    """Arrays are (E, p), in units of `scale`, unless they say otherwise."""

    library: Library
    values: Floats
    sampling: Floats  # UNKNOWN where a value is missing
    scale: Floats  # (p,): one row's standard deviation, if that is known
    degrees: Floats  # (p,) of freedom of `sampling`: 0 if the rows show no spread
    baseline_weights: Floats  # (E,): the baseline is as noisy as a mean with these weights
    adjustments: Floats  # (E,): the variance that covariates and batches add, which a target's guides share
    controls_differ: bool = False  # as if from another batch, whose offset is taken out of `values`
    log_counts: Floats | None = None  # (p,): the baseline, if the values are log(1 + count)
    depth_slopes: Floats | None = None  # (p,): the shifts for one unit of log depth, if rows have a depth
    means: Floats | None = None  # (p,): the baseline, in the data's units
    control_variances: Floats | None = None  # (p,) among the controls' rows, if those are the baseline
    samples: SampleVariance | None = None
    # Whether the errors count true replicates already, as for bulk rows or a table. False if each target is
    # known to have only one sample, whatever its guides.
    replicated: bool | None = None
    has_batches: bool = False  # that were not recorded, and that no replicates measure
    most_degrees: Floats | float = np.inf  # (p,) of freedom of `sampling`, if that is an empirical null

    @property
    def units(self) -> Floats:
        """(p, p) factors that turn standardised effects into effects in the data's units."""
        return self.scale[:, None] / self.scale

    @property
    def has_spread(self) -> bool:
        return bool(self.degrees.any())

    @property
    def has_replicates(self) -> bool:
        """Whether enough guides share their targets to show τ² by themselves."""
        return self._compared.degrees_of_freedom >= ENOUGH_TO_COMPARE

    @property
    def assumes_no_variance_between(self) -> bool:
        """Whether there are no replicates, and too few shifts for an empirical null."""
        return not (self.replicated or self._compared.degrees_of_freedom or self._has_empirical_null)

    @cached_property
    def between(self) -> BetweenVariance:
        """τ² between guides. Where few have replicates, the shifts of the others stand in as well."""
        p, controls, replicates = self.library.p, self.library.controls, self._compared
        if not self.has_spread:  # a single row's `sampling` holds all its noise
            return BetweenVariance(np.zeros(p), np.full(p, np.inf))
        gaps = self.contrasts(replicates)
        if self.has_replicates or self.replicated or not self._has_empirical_null:
            return between_variance(gaps, self.trend)
        alone = np.flatnonzero((replicates.sizes == 1)[replicates.groups])
        shifts = self.from_baseline(rows := alone[:: max(len(alone) // MOST_CONTRASTS, 1)])
        if len(rows) >= ENOUGH_TO_COMPARE and (replicates.sizes[replicates.groups] > 1)[controls].any():
            # A shift that most targets share may be a lone control's outlier, but not that of several.
            centred = shifts.values - median_where(shifts.values, shifts.degrees > 0)
            shifts = Contrasts(centred, self.sampling[rows], np.ones(centred.shape), shifts.degrees)
        both = Contrasts(*map(np.vstack, zip(gaps, shifts, strict=True)))
        return between_variance(both, self.trend, self.effect_variances, len(gaps.values))

    @cached_property
    def _between_lone(self) -> BetweenVariance:
        """τ² for the controls, and for a target with one guide.

        Beside true replicates or several controls, a few guides that differ, such as two drugs, speak only
        for themselves.
        """
        controls = np.flatnonzero(self.library.controls)
        is_known = self.replicated or (len(controls) > 1 and not self._has_empirical_null)
        few = not self.has_replicates and np.median(self._compared.sizes) < 2
        if not (is_known and few and self.has_spread) or self.replicated is False:
            return self.between
        gaps = Replicates(0 * controls).contrasts(self.values[controls], self.sampling[controls])
        return between_variance(gaps, self.trend)

    @property
    def trend(self) -> Floats:
        """(p,): what orders the variables, for those that are alike to share a prior."""
        return self.scale if self.means is None else self.means

    @property
    def effect_variances(self) -> tuple[float, float]:
        """Two guesses at an effect's variance: it is a sixth or a half as large as a target's own shift."""
        own = float((self.own_shifts**2).sum() / max(self.library.intervened.any(axis=1).sum(), 1))
        return own / 40, own / 4

    @cached_property
    def variances(self) -> Floats:
        variances = self.sampling.copy()
        for guides in row_blocks(*variances.shape):
            variances[guides] += self._beyond_sampling(guides).variances
        return variances

    @cached_property
    def between_variances(self) -> Floats:
        """(p,): what the median guide's `variances` have beyond sampling."""
        return np.median(self._beyond_sampling(self._some).variances, axis=0)

    def degrees_of(self, guides: Ints | slice) -> Floats:
        """The degrees of freedom of these guides' `variances`, by Satterthwaite's approximation."""
        share = self.has_spread * self.sampling[guides] / self.variances[guides]
        between = np.minimum(self._beyond_sampling(guides).degrees, self.most_degrees)
        return 1 / (share**2 / np.maximum(self.degrees, 1) + 1 / between + 1e-12)

    @cached_property
    def error_degrees(self) -> Floats:
        """(p,) of the median guide, whose scores have the tails of Student's t."""
        return np.median(self.degrees_of(self._some), axis=0)

    @cached_property
    def typical_sampling(self) -> Floats:
        """(p,) of the median guide."""
        return median_where(self.sampling[self._some], self.sampling[self._some] < UNKNOWN, 1)

    def narrowed(self, variables: Ints) -> "Shifts":
        """For the variables at these positions, with all that was learned from the whole."""

        def some(parts: Any) -> Any:
            return [part[..., variables] if np.ndim(part) else part for part in parts]

        optional = ["log_counts", "depth_slopes", "means", "control_variances", "most_degrees"]
        names = ["values", "sampling", "scale", "degrees", *optional]
        changes = dict(zip(names, some(getattr(self, name) for name in names), strict=True))
        samples = self.samples and SampleVariance._make([*some(self.samples[:2]), self.samples.loadings])
        part = replace(self, library=self.library.narrowed(variables), samples=samples, **changes)
        vars(part).update(
            agreement=Agreement._make([*some(self.agreement[:2]), self.agreement.disagreement]),
            **{name: BetweenVariance(*some(getattr(self, name))) for name in ("between", "_between_lone")},
            **{name: getattr(self, name) for name in ("replicates", "rough_replicates", "acts")},
        )
        return part

    def baseline_variances(self, variances: Floats) -> Floats:
        """(p,): the error of the baseline, if the means have these `variances`."""
        weights, (found, squares) = self.baseline_weights, np.zeros((2, variances.shape[1]))
        rows = np.flatnonzero(weights)
        for some in (rows[block] for block in row_blocks(len(rows), len(found))):
            known = variances[some] < UNKNOWN
            found += weights[some] @ known / weights.sum()
            squares += weights[some] ** 2 @ (known * variances[some])
        return np.where(found > 0, squares / np.maximum(found, 1e-9) ** 2, UNKNOWN * weights.any())

    def own_variances(self, variances: Floats) -> Floats:
        """(E,) the total of an experiment's `variances` at its targets, with the baseline's."""
        guide, target = own = self.library.own
        each = variances[own] + self.baseline_variances(variances)[target]
        return np.bincount(guide, each, len(variances)).astype(float)

    def contrasts(self, replicates: Replicates, without_hits: bool = False) -> Contrasts:
        """Between some of the `replicates`: as many as it takes to learn about the noise."""
        rows, some = replicates.some(MOST_CONTRASTS)
        unused = self.library.intervened[rows]
        if without_hits:
            unused |= self.agreement.hit_chances[rows].toarray() > 0.5
        return some.contrasts(self.values[rows], np.where(unused, UNKNOWN, self.sampling[rows]))

    def from_baseline(self, rows: Ints | slice = slice(None)) -> Contrasts:
        """The shifts but the targets' own, as if they were noise."""
        weights, sampling = self.baseline_weights, self.sampling[rows]
        usable = ~self.library.intervened[rows] & (sampling < UNKNOWN)
        shares = np.bincount(self.library.groups, weights) if self.replicated is False else weights
        return Contrasts(
            self.values[rows],
            sampling + self.baseline_variances(self.sampling),
            np.broadcast_to(1 + shares @ shares, sampling.shape),
            np.where(usable, np.maximum(1 - weights[rows, None], 0), 0),
        )

    @cached_property
    def own_shifts(self) -> Floats:
        """(E,) the shift of an experiment's target, or the length of its several targets' shifts."""
        guide, on_target = self.library.own[0], self.values[self.library.own]
        total, squares = (np.bincount(guide, part, len(self.values)) for part in (on_target, on_target**2))
        return np.where(self.library.single, total, np.sqrt(squares))

    @cached_property
    def replicates(self) -> Replicates:
        """The guides that perturb the same targets in the same direction, with their strengths."""
        return self._replicates(self.variances)

    @cached_property
    def agreement(self) -> Agreement:
        return self.replicates.agreement(self.values, self.variances, self.library.intervened)

    def profiles(self) -> tuple[Floats, Floats]:
        """(groups of replicates, p): the shifts at a strength of one, less any hits, and their variances."""
        return self.replicates.profiles(self.values, self.variances_without_hits())

    def variances_without_hits(self) -> Floats:
        return without_hits(self.variances, self.values, self.agreement.hit_chances)

    @cached_property
    def scores(self) -> Floats:
        """The size of each group's profile, in standard errors."""
        replicates, (profiles, variances) = self.replicates, self.profiles()
        strengths = replicates.sum(replicates.strengths) / replicates.sizes
        shared = self.baseline_variances(self.variances) + self.adjustments[replicates.first, None]
        return np.abs(profiles / np.sqrt(variances + shared / strengths[:, None] ** 2), dtype=np.float32)

    @cached_property
    def moved(self) -> Bools:
        """(E, p): the targets whose level an experiment and its replicates have clearly changed."""
        return self.library.intervened & (self.scores > CLEAR)[self.replicates.groups]

    @cached_property
    def acts(self) -> Bools:
        """(E,): the experiments with one target that surely shift some variable."""
        sure = self.scores > -stdtrit(self.error_degrees, _FALSE_ALARMS / (2 * self.scores.size))
        return self.library.single & sure.any(axis=1)[self.replicates.groups]

    @property
    def acts_unseen(self) -> Bools:
        """(E,): those that do so without moving their target, though it was measured.

        A knockout may leave its transcript as it was, and a drug may change only what its target does.
        """
        return self.acts & self.library.intervened.any(axis=1) & ~self.moved.any(axis=1)

    @cached_property
    def rests_on_means(self) -> bool:
        """Whether this is a screen, in which a fair share of the targets are moved one at a time."""
        moved = self.moved[self.library.single].any(axis=0)
        return bool(4 * moved.sum() >= max(self.library.intervened.any(axis=0).sum(), 1))

    @property
    def _some(self) -> slice:
        return slice(None, None, -(-len(self.values) // MOST_CONTRASTS))

    @cached_property
    def _compared(self) -> Replicates:
        """The guides whose differences show τ², which those of one sample do not."""
        return Replicates(np.arange(len(self.values))) if self.replicated is False else self.rough_replicates

    def _beyond_sampling(self, guides: Ints | slice) -> BetweenVariance:
        """Guides and samples are two ways to cluster the rows. The one that shows more variance counts."""
        sizes = self.rough_replicates.sizes[self.rough_replicates.groups[guides], None]
        pairs = zip(self.between, self._between_lone, strict=True)
        variances, degrees = (
            np.where((sizes > 1) & ~self.library.controls[guides, None], *pair) for pair in pairs
        )
        if self.replicated is False:
            variances *= sizes
        if self.samples is None:
            return BetweenVariance(variances, degrees)
        others = np.outer(self.samples.loadings[guides], self.samples.variances)
        return BetweenVariance(
            np.maximum(variances, others), np.where(others > variances, self.samples.degrees, degrees)
        )

    @property
    def _has_empirical_null(self) -> bool:
        targets = len(self.rough_replicates.sizes) - int(self.library.controls.any())
        return targets >= ENOUGH_TO_COMPARE or self.library.p >= _ENOUGH_VARIABLES

    @cached_property
    def rough_replicates(self) -> Replicates:
        """As `replicates`, before τ² is known."""
        return self._replicates(self.sampling)

    def _replicates(self, variances: Floats) -> Replicates:
        library = self.library
        noise = np.sqrt(self.own_variances(variances))
        scores = self.own_shifts * library.single / np.maximum(noise, 1e-100)
        up, down = (
            np.bincount(library.groups, sign * scores > CLEAR)[library.groups] > 0 for sign in (1, -1)
        )
        # An experiment with no rows is nobody's replicate.
        empty = (self.sampling >= UNKNOWN).all(axis=1) * np.arange(1, len(scores) + 1)
        groups = number_by_appearance(zip(library.groups, up & down & (scores > 0), empty, strict=True))
        active = ~library.controls
        return Replicates(groups).with_strengths(self.values, variances, library.intervened, active)
