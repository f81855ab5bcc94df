"""What each intervention did to each variable, with no model of the network."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.inference.uncertainty import q_values
from cyclicdist.core.screen.replicates import UNKNOWN
from cyclicdist.core.screen.shifts import Shifts


class Responses(NamedTuple):
    """A row for each set of targets, or two if guides move it both ways.

    Shifts are from the baseline, in the data's units, and NaN where values are missing.
    """

    experiments: Ints  # the first experiment with those targets
    shifts: Floats
    standard_errors: Floats
    q_values: Floats


class GuideChecks(NamedTuple):
    """(E,) arrays."""

    own_shift: Floats  # of an experiment's one target, in its standard deviations; else NaN
    own_shift_error: Floats
    disagreement: Floats  # with its replicates: the root mean square of the gaps, in standard errors


def responses(shifts: Shifts, candidates: int | None = None) -> Responses:
    """The mean over each group's guides. `candidates` is the number of variables that these were picked from.

    The targets' own shifts are nearly sure discoveries, which would let false ones in beside them. So they
    are a family of their own for Benjamini and Hochberg's procedure.
    """
    replicates, library, variances = shifts.replicates, shifts.library, shifts.variances
    baseline, hit_sizes = shifts.baseline_variances(variances), shifts.agreement.hit_sizes
    shape, precision = (len(replicates.sizes), library.p), shifts.values.dtype
    means, errors, q = np.empty(shape, precision), np.empty(shape, precision), np.empty(shape)
    kept, quartile = ~library.controls[replicates.first], (library.p - 1) // 4
    for groups, rows, some in replicates.blocks(library.p):
        # The same weights for all variables, or a guide that raises a count and its variance counts less.
        noise = variances[rows]
        weights = (noise < UNKNOWN) / np.partition(noise, quartile)[:, [quartile]]
        totals = some.sum(weights)
        weights /= np.maximum(totals, 1e-300)[some.groups]
        mean = some.sum(weights * shifts.values[rows])
        # An off-target hit stays in the mean. The error grows by as much as the hit may have added.
        hits = some.sum(weights * hit_sizes[rows].toarray())
        squares = some.sum(weights**2 * noise) + baseline + shifts.adjustments[rows[some.first], None]
        unit = np.where((totals > 0) & (squares < UNKNOWN), shifts.scale, np.nan)
        means[groups], errors[groups] = mean * unit, np.sqrt(squares + hits**2 * (hits * mean > 0)) * unit
        q[groups] = t_p_values(
            means[groups].astype(float) / errors[groups], shifts.degrees_of(rows[some.first])
        )
        kept[groups] &= totals.any(axis=1)
    means, errors, q, own = means[kept], errors[kept], q[kept], library.intervened[replicates.first[kept]]
    for family, selection in ((own, 1), (~own, max((candidates or 0) / library.p, 1))):
        tested = family & ~np.isnan(q)
        q[tested] = np.minimum(q_values(q[tested]) * selection, 1)
    return Responses(replicates.first[kept], means, errors, q)


def t_p_values(scores: Floats, degrees: Floats) -> Floats:
    """Two-sided. Hill's (1970) normalising expansion is far quicker, where the degrees are many."""
    y, b = (degrees - 0.5) * np.log1p(scores**2 / degrees), 48 * (degrees - 0.5) ** 2
    series = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)
    tails, exact = ndtr(-np.sqrt(y) * (1 + (y + 3 - series) / b)), (degrees < 20) | (scores**2 > degrees)
    tails[exact] = stdtr(degrees[exact], -np.abs(scores[exact]))
    return 2 * tails


def guide_checks(shifts: Shifts) -> GuideChecks:
    own = shifts.own_variances(shifts.variances)
    single = np.where(shifts.library.single & (own > 0) & (own < UNKNOWN), 1.0, np.nan)
    return GuideChecks(shifts.own_shifts * single, np.sqrt(own) * single, shifts.agreement.disagreement)
