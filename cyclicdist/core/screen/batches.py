"""Batches that no column names: patterns of shifts that many experiments share, and many variables.

Left in, an experiment from an odd plate would make its target look like the cause of everything. A real hub
also shifts many variables, but in a pattern of its own.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import svds

from cyclicdist.core.arrays import Floats
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.moments import times
from cyclicdist.core.screen.shifts import Shifts

_LEAST_SIZE = 12  # variables, and sets of targets, for a pattern to be told from a few edges
_MOST_PATTERNS = 10
_LEAST_EXCESS = 1.5  # over what noise alone would give the strongest pattern
_LEAST_VARIABLES, _LEAST_EXPERIMENTS = 1 / 8, 4.0  # that effectively take part: a share, and a number
_LEAST_SHARE = 0.2  # of all the variance between experiments
_REWEIGHTINGS = 8


def batch_patterns(equations: Equations, B: Floats, row_variances: Floats) -> Floats:
    """(k, p) patterns of the standardised means, given a rough B. Usually there are none."""
    shifts, moments = equations.shifts, equations.shifts.moments
    if min(moments.p, len(shifts.replicates.sizes)) < _LEAST_SIZE or not shifts.has_spread:
        return np.empty((0, moments.p))
    sampling = np.where(moments.intervened, np.inf, 1 / moments.counts[:, None])
    if shifts.has_replicates:  # what differs between a target's guides is surely no effect of the target
        gaps = shifts.replicates.contrasts(shifts.values, sampling)
        return _shared_patterns(gaps.values / np.sqrt(gaps.sampling), np.eye(moments.p), shifts)
    M = (np.eye(moments.p) - B) / np.sqrt(row_variances)[:, None]
    found = _shared_patterns(_unexplained(equations, B, row_variances) / np.sqrt(sampling), M, shifts)
    return np.linalg.solve(M, found.T).T


def without_batches(
    equations: Equations, patterns: Floats, B: Floats, row_variances: Floats, trust_edges: bool
) -> Shifts:
    """The shifts, less the amount of each pattern that fits each experiment.

    At first B's edges from a target may be the very mistake that a batch has caused. Once they can be
    trusted, the shifts that they explain are left out of the fit.
    """
    shifts, moments = equations.shifts, equations.shifts.moments
    precisions = ~moments.intervened * moments.counts[:, None].astype(float)
    if trust_edges:
        precisions /= 1 + precisions * equations.direct_effects(B) ** 2 / row_variances
    in_residuals = (patterns - times(B, patterns.T).T) / np.sqrt(row_variances)
    offsets = _amounts(_unexplained(equations, B, row_variances), in_residuals, precisions) @ patterns
    return Shifts(replace(moments, means=moments.means - offsets * shifts.scale))


def _unexplained(equations: Equations, B: Floats, row_variances: Floats) -> Floats:
    """(E, p): the shifts that B's longer paths leave unexplained, over the spread of one row."""
    values = (equations.guide_residuals(B, slice(None)) + equations.direct_effects(B)) / np.sqrt(
        row_variances
    )
    return np.where(equations.shifts.moments.intervened, 0, values - np.median(values, axis=0))


def _shared_patterns(scores: Floats, reading: Floats, shifts: Shifts) -> Floats:
    """(k, p) leading singular vectors that stand out from the rest, and are spread widely both ways.

    `scores` (E, p) are means of `reading` @ X for standardised X, each times the root of its count.
    """
    # Clipping keeps a few strong effects from making a pattern.
    typical = 1.4826 * np.median(np.abs(scores[scores != 0]))
    scores = np.clip(scores, -3 * typical, 3 * typical)
    count = min(_MOST_PATTERNS, min(scores.shape) // 4)
    left, sizes, right = svds(scores, count, v0=np.ones(min(scores.shape)), tol=1e-6)
    bulk = max(np.vdot(scores, scores) - sizes @ sizes, 0) / np.prod(np.subtract(scores.shape, count))
    # Hidden causes within each row show in the means too, as does drift in a variable with many effects.
    directions, rows = right @ reading, scores.any(axis=1).sum()
    unscaled = directions / shifts.scale
    within = np.einsum("kj,kj->k", unscaled @ shifts.moments.pooled_cov, unscaled)
    drift = bulk * ((directions**2).sum(axis=1) / np.median((reading**2).sum(axis=1)) - 1)
    chance = rows * (within + np.maximum(drift, 0)) + bulk * (np.sqrt(rows) + np.sqrt(len(reading))) ** 2
    strong = sizes**2 > _LEAST_EXCESS * chance
    wide = 1 / (right**4).sum(axis=1) > max(_LEAST_VARIABLES * scores.shape[1], _LEAST_EXPERIMENTS)
    shared = strong & wide & (1 / (left**4).sum(axis=0) > _LEAST_EXPERIMENTS)
    # Taking a pattern out distorts the effects that resemble it, so slight ones are left to count as drift.
    return right[shared & (sizes[shared] @ sizes[shared] > _LEAST_SHARE * np.vdot(scores, scores))]


def _amounts(values: Floats, patterns: Floats, precisions: Floats) -> Floats:
    """(E, k): how much of each pattern an experiment has, by a regression that ignores real effects."""
    products = np.einsum("aj,bj->jab", patterns, patterns).reshape(patterns.shape[1], -1)
    weights, ridge = precisions, 1e-9 * np.eye(len(patterns))
    for _ in range(_REWEIGHTINGS):
        grams = (weights @ products).reshape(len(values), *ridge.shape) + ridge
        amounts = np.linalg.solve(grams, ((weights * values) @ patterns.T)[:, :, None])[:, :, 0]
        squares = precisions * (values - amounts @ patterns) ** 2
        typical = np.maximum(np.median(squares, axis=1, keepdims=True), 1)
        weights = precisions / (1 + squares / (9 * typical)) ** 2
    return amounts
