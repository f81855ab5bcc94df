"""From the experiments' means, or a table of effects, to shifts and their sampling variances."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, exprel

from cyclicdist.core.arrays import Bools, Floats, median_where, row_blocks
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments
from cyclicdist.core.screen.batches import batch_variances
from cyclicdist.core.screen.controls import controls_batch
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.moderation import moderate
from cyclicdist.core.screen.replicates import UNKNOWN, Contrasts
from cyclicdist.core.screen.shifts import BULK_ROWS, SampleVariance, Shifts
from cyclicdist.core.screen.single_rows import sample_factors, single_row_variances

_NOMINAL_ROWS = 50  # behind a given effect. Only the units of the priors depend on it.


def measure_shifts(
    moments: Moments,
    library: Library,
    adjustments: Floats | None = None,
    slopes: int = 0,
    log_counts: bool = False,
    depth_scale: str | None = None,
    samples: SampleVariance | None = None,
    replicated: bool | None = None,
) -> Shifts:
    """`slopes` were fitted to covariates, and add `adjustments` (E,) rows' variances to each shift's.

    `depth_scale` is "log" or "linear" for values that a row's depth multiplies, or was divided out of.
    """
    sizes, seen = moments.each.sizes, np.broadcast_to(moments.each.sizes > 0, moments.means.shape)
    alone = seen & ~(moments.intervened & (seen & ~moments.intervened).any(axis=0))
    level, scale, degrees = _scale(moments, seen, alone, slopes)
    is_bulk, has_spread = np.median(moments.counts[moments.counts > 0]) <= BULK_ROWS, degrees.any()
    replicated = True if is_bulk and replicated is None else replicated

    controls = library.controls & seen.any(axis=1)
    repeats = has_spread or np.median(np.bincount(library.groups, moments.counts)) > 1
    anchored = moments.counts[controls].sum() > (0 if repeats else 4)
    batch = controls_batch(moments, library, scale, bool(replicated)) if anchored and has_spread else None
    if anchored and not batch:
        # Halfway to equal weights, since τ² does not shrink with an experiment's size.
        size = np.maximum(sizes.max(axis=1), 1e-300)
        weights = controls / (1 / size + 0.25 / np.median(size[controls]))
        weights /= weights.sum()
        known = weights[controls, None] * seen[controls]
        baseline = (known * moments.means[controls]).sum(axis=0) / np.maximum(known.sum(axis=0), 1e-300)
    else:  # a median is as noisy as a mean with these weights
        counted = seen.any(axis=1) & ~(controls & bool(batch))
        weights = np.sqrt(np.pi / 2) * counted / counted.sum()
        baseline = batch.centre * scale if batch else median_where(moments.means, alone)

    precision = np.float32 if moments.p > MOST_WITH_COVARIANCE else float  # these set a wide fit's memory
    values, sampling = np.empty((2, *seen.shape), precision)
    are_counts = log_counts or moments.means.min(where=seen, initial=0) >= 0
    for block in row_blocks(*seen.shape):
        offsets = np.outer(batch.loadings[block], batch.offset) if batch else 0
        values[block] = ((moments.means[block] - baseline) / scale - offsets) * seen[block]
        # A count's variance rises with its mean. Taking it halfway to the shifted mean makes the shift
        # nearly normal, as a square root would.
        rise = values[block] / (2 * np.maximum(level / scale, 0.01)) if are_counts else 0
        spread = _own_spread(moments.each.variances[block] / scale**2, moments.each.rows[block])
        rows = np.maximum(sizes[block], 1 / UNKNOWN)
        sampling[block] = np.minimum(np.maximum(1 + rise, spread) / rows, UNKNOWN)

    adjustments = np.zeros(moments.E) if adjustments is None else adjustments
    levels = baseline if log_counts else None
    shifts = Shifts(library, values, sampling, scale, degrees, weights, adjustments, bool(batch), levels)
    shifts = replace(shifts, means=baseline, samples=samples, replicated=replicated)
    if anchored and not batch:
        shifts = replace(shifts, control_variances=weights @ moments.each.variances / scale**2)
    if depth_scale or log_counts:
        depth_slopes = baseline if depth_scale == "linear" else _slopes_of_logs(baseline, scale)
        shifts = replace(shifts, depth_slopes=depth_slopes / scale)
    if not has_spread:
        noise = single_row_variances(shifts)
        return replace(shifts, sampling=np.where(seen, noise.variances, UNKNOWN), most_degrees=noise.degrees)
    if (
        not (replicated or shifts.has_replicates)
        and (batches := batch_variances(shifts, moments.means)).any()
    ):
        return replace(shifts, adjustments=adjustments + batches, has_batches=True)
    single = is_bulk & (sizes.max(axis=1) == 1)
    # At first the noisy rows raise τ², which hides the less noisy ones among them.
    return _with_noise_of_each(_with_noise_of_each(shifts, single), single) if single.any() else shifts


def given_shifts(shifts: Floats, errors: Floats, library: Library) -> Shifts:
    """From effects and their standard errors, which are believed. They are NaN where they are not known."""
    seen = np.isfinite(shifts + errors)
    scale = median_where(errors, seen, 1) * _NOMINAL_ROWS**0.5
    sampling, nothing = np.where(seen, (errors / scale) ** 2, UNKNOWN), np.zeros(len(shifts))
    values, degrees = np.where(seen, shifts / scale, 0), np.full(len(scale), np.inf)
    return Shifts(library, values, sampling, scale, degrees, nothing, nothing, replicated=True)


def _scale(moments: Moments, seen: Bools, alone: Bools, slopes: int) -> tuple[Floats, Floats, Floats]:
    """(p,) means, moderated standard deviations and their degrees. With none, the experiments' spread."""
    level, between = _mean_and_variance(moments.means, alone)
    degrees: Floats = np.maximum(moments.degrees_of_freedom - slopes, 0)
    variances = moments.within_variances * moments.degrees_of_freedom / np.maximum(degrees, 1)
    within, degrees = moderate(variances, degrees, level)
    if np.median(degrees) < 2:
        within, degrees = between, 0 * degrees
    overall = _mean_and_variance(moments.means, seen)[1] + moments.each.variances.mean(axis=0)
    return (
        level,
        np.sqrt(np.where(within > 1e-18 * overall, within, np.where(overall > 0, overall, 1))),
        degrees,
    )


def _mean_and_variance(values: Floats, used: Bools) -> tuple[Floats, Floats]:
    counts = np.maximum(np.count_nonzero(used, axis=0), 1)
    means = values.sum(axis=0, where=used) / counts
    squares = sum(((values[rows] - means) ** 2 * used[rows]).sum(axis=0) for rows in row_blocks(*used.shape))
    return means, squares / counts


def _own_spread(variances: Floats, rows: Floats) -> Floats:
    """How many times the usual variance some experiments' rows have, if that is surely more than once."""
    # A few wild rows, as of a rare gene, move an experiment's mean and its variance together.
    spread = np.maximum(variances - 2 * np.sqrt(2 / np.maximum(rows, 1e-9)), 1)
    if rows.min() > BULK_ROWS:
        return spread
    # Rows that average fewer cells vary more in most variables, which even two of them can show.
    ratios = variances * (rows * (rows <= BULK_ROWS) / chdtri(np.maximum(rows - 1, 1), 0.5))
    return np.maximum(spread, np.median(ratios, axis=1, keepdims=True))


def _slopes_of_logs(means: Floats, spreads: Floats) -> Floats:
    """d E[y] / d log(count) = E[1 − exp(−y)], for y = log(1 + count) that is either zero or one other value.

    Values with a negative mean are plain logarithms, whose slope is one.
    """
    if (means < 0).any():
        return np.ones(len(means))
    return means * exprel(-means - spreads**2 / np.maximum(means, 1e-100))


def _with_noise_of_each(shifts: Shifts, single: Bools) -> Shifts:
    """A `single` (E,) row may be noisier than the rest, as a mean of fewer cells is.

    Its gaps to its replicates tell, or without those its quieter shifts.
    """
    replicates, own = shifts.replicates, shifts.variances
    gaps = replicates.contrasts(shifts.values, np.where(shifts.library.intervened, UNKNOWN, own))
    null = shifts.from_baseline()
    null = null._replace(sampling=null.sampling + null.loading * shifts.between.variances)
    compared = (replicates.sizes > 1)[replicates.groups, None]
    noise = Contrasts(*(np.where(compared, *pair)[single] for pair in zip(gaps, null, strict=True)))
    sampling = shifts.sampling.copy()
    sampling[single] += own[single] * sample_factors(noise._replace(loading=own[single]), (0,))[:, None]
    return replace(shifts, sampling=np.minimum(sampling, UNKNOWN))
