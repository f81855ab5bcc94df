"""From the guides' shifts to profiles, less the noise that many shifts share.

That noise is each profile's depth, the patterns of unrecorded batches or cell states, and guides among the
controls. Each is read from the shifts that seem to be idle.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, median_where, row_blocks
from cyclicdist.core.network.count_scale import count_scale
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.shrinkage import Shrinkage
from cyclicdist.core.screen.covariance_equations import CovarianceEquations
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN
from cyclicdist.core.screen.responses import Responses
from cyclicdist.core.screen.shifts import Shifts

DEPTH_ERROR = 0.2  # of a guide's log depth: so wide that the data, and not this, settle it
_ENOUGH_VARIABLES = 1000  # to find a profile's depth, or the batches
_EFFECT_COST = 4  # a squared score: from two standard errors on, a shift counts as an effect
_LISTED = 0.01  # the q-value from which a response shows that its variable is responsive


def pool_profiles(shifts: Shifts, found: Responses, covariances: CovarianceEquations | None) -> Profiles:
    """A profile for each of the responses. Its guides are pooled by strength, less their off-target hits."""
    library, replicates, first = shifts.library, shifts.replicates, found.experiments
    kept, scale = replicates.groups[first], count_scale(shifts)
    # The unit of strength is such that a profile holds the baseline's error once, as each guide does.
    weights = replicates.strengths / np.median(shifts.variances[:, _some(library.p)], axis=1)
    unit = (replicates.sum(weights * replicates.strengths) / replicates.sum(weights))[kept, None]
    values, variances = (part[kept] for part in shifts.profiles())
    values *= unit
    variances[:] = variances * unit**2 + shifts.adjustments[first, None]
    for rows in row_blocks(*values.shape):
        values[rows], scaled = scale.forward(values[rows], variances[rows])
        variances[rows] = np.maximum(scaled, variances[rows])  # safe whether the shift is real or is noise
    baseline = shifts.baseline_variances(shifts.variances)
    if not shifts.baseline_weights.any():  # a table's errors hold that of the shared controls
        baseline = variances.min(axis=0, initial=UNKNOWN) * _shared_share(values)
        variances -= baseline

    own, has_controls = library.intervened[first], not shifts.baseline_weights[~library.controls].any()
    if (slopes := shifts.depth_slopes) is not None:
        values -= np.outer(_depths(values, variances + baseline, slopes), slopes)
    loadings, left = _batch_patterns(shifts)
    if len(loadings):
        values, variances = _without_batches(values, variances, loadings, left, ~own & (variances < UNKNOWN))
    if shifts.control_variances is not None and len(values):
        values += _lost_to_controls(values, variances, baseline, own, shifts.control_variances)
    for rows in row_blocks(*values.shape):
        total = variances[rows] + baseline
        variances[rows] += total * _for_degrees(values[rows] ** 2 / total, shifts.degrees_of(first[rows]))

    reported = np.nan_to_num(np.divide(found.shifts, found.standard_errors, dtype=np.float32), copy=False)
    targets, listed = library.targets[first], ((found.q_values <= _LISTED) & ~own).sum(axis=0) > 0
    if covariances is not None:
        noise = np.outer(1 / covariances.counts, np.ones(library.p))
        values, variances = np.vstack([values, covariances.values]), np.vstack([variances, noise])
        reported = np.vstack([reported, covariances.values / np.sqrt(noise)])
        targets = np.vstack([targets, library.targets[covariances.experiments]])
    of_means = np.arange(len(values)) < len(first)
    return Profiles(values, variances, baseline, of_means, targets, reported, listed, has_controls, scale)


def _some(p: int) -> slice:
    return slice(None, None, 1 + p // _ENOUGH_VARIABLES)


def _shared_share(values: Floats) -> float:
    """The correlation between profiles, from their signs. Effects add to it, so at most a third is taken."""
    signs = np.sign(values)
    agreement = ((signs.sum(axis=0) ** 2).sum() - (signs**2).sum()) / max(signs.size * (len(signs) - 1), 1)
    return float(np.clip(np.sin(np.pi / 2 * agreement), 0, 1 / 3))


def _depths(values: Floats, variances: Floats, slopes: Floats) -> Floats:
    """(profiles,) the log depth at which most of each one's variables are idle.

    A target's effects bias any estimate of depth, for all its guides alike, so replicates cannot show it.
    """
    some = _some(len(slopes))
    values, variances, slopes = values[:, some], variances[:, some], slopes[some]
    ratios = np.divide(values, slopes, out=np.zeros_like(values), where=slopes != 0)
    depths = np.vstack([np.zeros(len(values)), np.quantile(ratios, np.linspace(0.1, 0.9, 33), axis=1)])
    costs = [np.minimum((values - np.outer(g, slopes)) ** 2 / variances, _EFFECT_COST).sum(1) for g in depths]
    return depths[(costs + (depths / DEPTH_ERROR) ** 2).argmin(axis=0), np.arange(len(values))]


def _lost_to_controls(
    values: Floats, variances: Floats, baseline: Floats, own: Bools, spreads: Floats
) -> Floats:
    """(p,) what every shift lacks if a share of the controls carry an undetected guide: any, or one target's.

    Those guides' targets then seem to rise under all others. So may a gene that every target represses, but
    only a mixture makes the controls vary, and by no more than their variances, the `spreads`.
    """
    some, targets = _some(len(values)), np.flatnonzero(own.any(axis=0))
    usable = ~own[some] & (variances[some] < UNKNOWN)
    typical = median_where(values[some], usable)
    suspect = np.argmin((own[:, targets] * values[:, targets]) @ typical[targets])
    least, lost, shares = -(CLEAR**2), np.zeros(len(typical)), np.linspace(0, 0.9, 19)
    for rows in (some, [suspect]):
        pure = values[rows] - typical  # as from pure controls
        mean, noise = pure.mean(axis=0), variances[rows].mean(axis=0) / len(pure)
        mean *= (mean**2 > CLEAR**2 * noise) & (mean * (mean + typical) > 0)
        at = targets[mean[targets] != 0]
        seen, precisions = values[some, at], usable[:, at] / (variances[some, at] + baseline[at])
        costs = [np.minimum((seen + s * mean[at]) ** 2 * precisions, _EFFECT_COST).sum() for s in shares]
        added = np.outer(shares, (pure[:, at] ** 2).mean(axis=0)) - np.outer(shares, mean[at]) ** 2
        changes = np.where((added <= spreads[at]).all(axis=1), costs - costs[0], 0)
        if changes.min() < least:
            least, lost = changes.min(), shares[changes.argmin()] * mean
    return lost


def _batch_patterns(shifts: Shifts) -> tuple[Floats, Floats]:
    """(patterns, p) loadings, in standard errors, and the (p,) share of the variance that they leave.

    They are the principal components of the gaps between replicates.
    One counts if it is past the Marchenko–Pastur edge, and reaches most variables. A narrower one may be a
    program that some targets really move.
    """
    if not shifts.has_replicates:
        return np.zeros((0, shifts.library.p)), np.ones(shifts.library.p)
    gaps = shifts.contrasts(shifts.replicates, without_hits=True)
    errors = np.sqrt(gaps.sampling + gaps.loading * shifts.between_variances)
    scores, count = gaps.values / errors * np.sqrt(gaps.degrees), gaps.degrees.sum(axis=0).max()
    some = np.clip(scores[:, _some(scores.shape[1])], -3, 3)  # so that a few large values are no pattern
    axes, sizes, right = np.linalg.svd(some, full_matrices=False)
    broad = np.median((sizes[:, None] * right) ** 2, axis=1) > 1 + 0.03 * count
    axes = axes[:, broad & (sizes > np.sqrt(count) + np.sqrt(some.shape[1]))]
    loadings = axes.T @ scores
    left = ((scores - axes @ loadings) ** 2).sum(axis=0) / (count - len(loadings))
    # Fitted loadings are uncertain, and the rest of a variable's noise is known only roughly.
    return loadings / np.sqrt(count), (count * left * (1 + len(loadings) / count) + 3) / (count + 3)


def _without_batches(
    values: Floats, variances: Floats, loadings: Floats, left: Floats, usable: Bools
) -> tuple[Floats, Floats]:
    """Each profile less its posterior multiples of the patterns, by EM, and the variances that are left."""
    errors = np.sqrt(variances)
    scores, fitted, doubts = values / errors, np.zeros(values.shape), (loadings**2).sum(axis=0)
    for _ in range(4):
        weights = usable * (1 - Shrinkage((scores - fitted) / np.sqrt(left + doubts), usable).chances) / left
        cov = np.linalg.inv(np.einsum("tj,aj,bj->tab", weights, loadings, loadings) + np.eye(len(loadings)))
        fitted = np.einsum("tab,tb->ta", cov, (weights * scores) @ loadings.T) @ loadings
        doubts = np.einsum("tab,aj,bj->tj", cov, loadings, loadings)
    known = variances < UNKNOWN
    return values - fitted * errors * known, np.where(known, variances * (left + doubts), variances)


def _for_degrees(squares: Floats, degrees: Floats) -> Floats:
    """t² / z² − 1, where z is as rare for a normal as t is for Student's, after Wallace (1959).

    It is zero for a shift that is beyond doubt, whose size would otherwise seem ever less well known.
    """
    degrees = np.clip(degrees, 1, 1e6)
    normal = (degrees - 0.5) * np.log1p(squares / degrees) + 1e-300
    return np.maximum(squares / normal - 1, 0) * (normal < (1.5 * CLEAR) ** 2)
