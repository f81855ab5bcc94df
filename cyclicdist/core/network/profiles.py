"""The evidence on the network: a column for each group of guides, and the size of its noise.

    values[:, t] = activities[:, t] + misreadings[:, t] + offsets[t] · (the baseline's error) + noise
    Cov(noise) = Ω / weights[t],    Var(misreadings[i, t]) = excess[i, t], unless t targets i

Ω is the noise of one typical guide, from `noise.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.noise import DEPTH_ERROR
from cyclicdist.core.screen.covariance_equations import CovarianceEquations
from cyclicdist.core.screen.replicates import CLEAR, UNKNOWN
from cyclicdist.core.screen.shifts import Shifts

_LOOSE = 1e6
_SLIGHT_EXCESS = 0.25  # of a value's variance, which is not worth a variable of its own


class Profiles(NamedTuple):
    """Matrices are (nodes, profiles), in standard deviations. Unmeasured nodes have values of zero."""

    values: Floats
    weights: Floats  # (profiles,)
    excess: Floats
    offsets: Floats  # (profiles,): 1 for shifts of the means, and 0 for covariances
    baseline_weight: float  # the baseline's error has covariance Ω / baseline_weight
    own: Bools  # whether the profile targets the node
    anchors: Ints  # (nodes,): the first profile that targets each, or −1
    push_means: Floats  # the prior of a node's activity where it is targeted
    push_variances: Floats  # (profiles,)
    pushes_show: bool  # whether most targets' own values show which way they were pushed
    pushed: Bools  # (nodes,): whether an intervention of its own was seen to change its activity
    moved: Bools  # (nodes,): whether anything was


def pool_profiles(shifts: Shifts, covariances: CovarianceEquations | None) -> Profiles:
    """Each group's guides are pooled by their strengths, with their off-target hits set aside."""
    library, replicates, typical = shifts.library, shifts.replicates, shifts.typical_variances
    kept = ~library.controls[replicates.first] & (shifts.sampling[replicates.first] < UNKNOWN).any(axis=1)
    values, variances = (
        part[kept] for part in replicates.profiles(shifts.values, shifts.variances_without_hits)
    )
    # The unit of strength is such that a profile holds the baseline's error once, as each guide does.
    weights = replicates.strengths / np.median(shifts.variances, axis=1)
    unit = (replicates.sum(weights * replicates.strengths) / replicates.sum(weights))[kept, None]
    first = replicates.first[kept]
    values, variances = values * unit, variances * unit**2 + shifts.adjustments[first, None]
    own, baseline = library.targets[first], shifts.baseline_variances(shifts.variances)
    if shifts.depth_slopes is not None:
        values = _at_likeliest_depth(values, variances + baseline, shifts.depth_slopes)
    scores = values / np.sqrt(variances + baseline)
    weights = 1 / np.quantile(variances / typical, 0.5, axis=1, method="lower")
    excess = variances - typical / weights[:, None]
    excess *= excess > _SLIGHT_EXCESS * variances
    push_means, push_variances, pushes_show = _push_prior(values, scores, own)

    pushed: Any = library.targets[shifts.acts].any(axis=0) | _padded(shifts.moved, own.shape[1]).any(axis=0)
    moved = np.zeros(own.shape[1], bool)
    moved[: library.p] = (np.abs(scores) > max(CLEAR, -ndtri(0.005 / max(len(scores), 1)))).any(axis=0)
    # Up to half of a ready-made error may be the baseline's, or none of it. So a shared half is added.
    baseline_share = np.median(baseline / typical) if shifts.baseline_weights.any() else 0.5
    # The median experiment need not be any state of the system, so as a baseline it may be off by any amount.
    baseline_share *= _LOOSE if shifts.baseline_weights[~library.controls].any() else 1
    offsets: Floats = np.ones(len(values))
    if covariances is not None:
        sources, rows = covariances.experiments, covariances.values
        settings = _padded(rows, own.shape[1]) * library.targets[sources]
        values, own = np.vstack([values, rows]), np.vstack([own, library.targets[sources]])
        weights = np.append(weights, np.median(shifts.typical_sampling) * covariances.counts)
        excess, offsets = np.vstack([excess, 0 * rows]), np.append(offsets, np.zeros(len(rows)))
        push_means = np.vstack([push_means, settings])
        push_variances = np.append(push_variances, (settings**2).sum(axis=1))
        pushed |= settings.any(axis=0)
    values, excess = (np.ascontiguousarray(_padded(part, own.shape[1]).T) for part in (values, excess))
    return Profiles(
        values,
        weights,
        excess,
        offsets,
        float(1 / baseline_share),
        np.ascontiguousarray(own.T),
        np.where(own.any(axis=0), own.argmax(axis=0), -1),
        np.ascontiguousarray(push_means.T),
        push_variances,
        pushes_show,
        pushed,
        moved | pushed,
    )


def _at_likeliest_depth(values: Floats, variances: Floats, slopes: Floats) -> Floats:
    """(profiles, p) `values`, less the depth at which most of a profile's are idle.

    Ω allows for any depth, but a chain that starts from a wrong one can settle with all the idle as effects.
    A shift counts as an effect, and costs no more, from two standard errors on.
    """
    ratios = np.divide(values, slopes, out=np.zeros_like(values), where=slopes != 0)
    depths = np.vstack([np.zeros(len(values)), np.quantile(ratios, np.linspace(0.1, 0.9, 33), axis=1)])
    costs = [np.minimum((values - np.outer(g, slopes)) ** 2 / variances, 4).sum(axis=1) for g in depths]
    best = (costs + (depths / DEPTH_ERROR) ** 2).argmin(axis=0)
    return values - np.outer(depths[best, np.arange(len(values))], slopes)


def _push_prior(values: Floats, scores: Floats, own: Bools) -> tuple[Floats, Floats, bool]:
    """A target is pushed about as far as its clear shifts reach, and no less than is usual in the screen.

    It goes the way that its own value clearly went, or else the way of most targets. But where most of those
    values are slight beside the others, as with knockouts, they may be feedback, and all count as down.
    Pushes show if they are not slight in most of the profiles that have others to compare them with.
    """
    clear = _padded(values * (np.abs(scores) > CLEAR), own.shape[1])
    reaches, shown = np.abs(clear).max(axis=1), clear * own
    sizes = np.maximum(reaches, np.median(reaches[reaches > 0]) if reaches.any() else 1.0)
    measured, plain = own[:, : values.shape[1]].any(axis=1), np.abs(shown).max(axis=1) > reaches / 2
    directions_show, sizes_show = (
        bool(2 * plain[among].sum() >= among.sum())
        for among in (measured & (reaches > 0), measured & (clear != shown).any(axis=1))
    )
    shown *= directions_show
    signs = np.where(shown != 0, np.sign(shown), 1 if np.sign(shown).sum() > 0 else -1)
    return signs * sizes[:, None] * own, sizes**2, sizes_show


def _padded(values: np.ndarray, nodes: int) -> np.ndarray:
    return np.pad(values, ((0, 0), (0, nodes - values.shape[1])))
