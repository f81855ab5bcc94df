"""What each intervention did to each variable, with no model of the network."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.inference.uncertainty import q_values
from cyclicdist.core.screen.shifts import Shifts

_ENOUGH_TARGETS, _ENOUGH_SHIFTS = 20, 25  # for any drift, and for a large one, to be told from effects


class Responses(NamedTuple):
    """A row for each set of targets. Shifts are from the baseline, in the data's units."""

    experiments: Ints  # the first experiment with those targets
    shifts: Floats
    standard_errors: Floats
    q_values: Floats


class GuideChecks(NamedTuple):
    """(E,) arrays."""

    own_shift: Floats  # of an experiment's one target, in its standard deviations; else NaN
    own_shift_error: Floats
    disagreement: Floats  # with its replicates: the root mean square of the gaps, in sampling errors


def responses(shifts: Shifts, candidates: int | None = None) -> Responses:
    """`candidates` is the number of variables that these were picked from, if they were picked."""
    moments, replicates = shifts.moments, shifts.replicates
    drift = _drift(shifts)
    variances = shifts.sampling + drift
    # The same weights for every variable, or a guide that raises a count, and so its variance, counts less.
    weights = 1 / (1 / moments.counts + np.median(drift) if shifts.has_spread else np.ones(moments.E))
    weights = (weights / np.bincount(replicates.groups, weights)[replicates.groups])[:, None]
    means, squared_errors = replicates.sum(weights * shifts.values), replicates.sum(weights**2 * variances)

    gaps = replicates.contrasts(shifts.values, variances)
    degrees = np.maximum(replicates.sizes - 1, 1)[:, None]
    scatter = replicates.sum(gaps.degrees * gaps.values**2 / gaps.sampling) / degrees
    errors = np.sqrt(squared_errors * np.maximum(scatter, 1) + shifts.baseline_variances(variances))

    first = np.unique(replicates.groups, return_index=True)[1]
    kept = ~moments.controls[first]
    means, errors = means[kept], errors[kept]
    selection = max((candidates or 0) / moments.p, 1)
    q = q_values(2 * ndtr(-np.abs(means / errors)).ravel()).reshape(means.shape)
    return Responses(first[kept], means * shifts.scale, errors * shifts.scale, np.minimum(q * selection, 1))


def guide_checks(shifts: Shifts) -> GuideChecks:
    moments = shifts.moments
    single = np.where(moments.intervened.sum(axis=1) == 1, 1.0, np.nan)
    variances = shifts.sampling + _drift(shifts)
    own = ((variances + shifts.baseline_variances(variances)) * moments.intervened).sum(axis=1)
    noise = shifts.sampling if shifts.has_spread else variances
    gaps = shifts.replicates.contrasts(shifts.values, np.where(moments.intervened, np.inf, noise))
    compared = (gaps.degrees > 0).sum(axis=1)
    squares = (gaps.values**2 / gaps.sampling).sum(axis=1) / np.where(compared > 0, compared, np.nan)
    return GuideChecks(shifts.own_shifts * single, np.sqrt(own) * single, np.sqrt(squares))


def _drift(shifts: Shifts) -> Floats:
    """Among a few unreplicated targets real effects pass for some drift, so it counts only if it is plain."""
    groups, drift = len(shifts.replicates.sizes), shifts.drift.variances
    if not shifts.has_spread or shifts.has_replicates or groups >= _ENOUGH_TARGETS:
        return drift
    if groups * shifts.moments.p >= _ENOUGH_SHIFTS and np.median(drift) > np.median(shifts.sampling):
        return drift
    return shifts.drift_among(shifts.replicates, shifts.values, shifts.sampling).variances
