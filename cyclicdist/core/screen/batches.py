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
_LEAST_VARIABLES = 1 / 8  # the share that take part in a pattern
_LEAST_GUIDES = 0.1  # the share likewise. Fewer odd guides are set aside one by one, as off-target hits are.
_LEAST_PARTICIPANTS = 4.0  # variables, and experiments
_LEAST_SHARE = 0.2  # of all the variance between experiments
_PERVASIVE = 2.0  # standard errors, in half of the variables
_REWEIGHTINGS = 8


def batch_patterns(equations: Equations, B: Floats, row_variances: Floats) -> Floats:
    """(k, p) patterns of the standardised means, given a rough B. Usually there are none."""
    shifts, moments = equations.shifts, equations.shifts.moments
    if min(moments.p, len(shifts.replicates.sizes)) < _LEAST_SIZE or not shifts.has_spread:
        return np.empty((0, moments.p))
    # With the drift, or the largest experiments would make patterns of their own.
    noise = 1 / moments.counts + np.median(shifts.drift.variances)
    sampling, sampled = (
        np.where(moments.intervened, np.inf, noise[:, None]),
        float(np.mean(1 / moments.counts / noise)),
    )
    identity = np.eye(moments.p)
    M = (identity - B) / np.sqrt(row_variances)[:, None]
    if shifts.has_replicates:  # what differs between a target's guides is surely no effect of the target
        gaps = shifts.replicates.contrasts(shifts.values, sampling)
        scores = gaps.values * np.sqrt(gaps.degrees / gaps.sampling)
        patterns, shares = _shared_patterns(
            scores, identity, shifts, shifts.replicates.degrees_of_freedom, sampled
        )
    else:
        unexplained = _unexplained(equations, B, row_variances)
        # A few strong effects can line up by chance, but unlike a batch they leave most variables alone.
        pervasive = np.median(np.abs(unexplained), axis=1) * np.sqrt(moments.counts) > _PERVASIVE
        if pervasive.sum() < _LEAST_PARTICIPANTS:
            return np.empty((0, moments.p))
        patterns, shares = _shared_patterns(unexplained / np.sqrt(sampling), M, shifts, moments.E, sampled)
        patterns = np.linalg.solve(M, patterns.T).T
    # Off-target hits on a hub are shared too, but the graph traces all of their shifts to that one variable.
    wide = _participants(patterns @ M.T) > max(_LEAST_VARIABLES * moments.p, _LEAST_PARTICIPANTS)
    # Taking a pattern out distorts the effects that resemble it, so slight ones are left to count as drift.
    return patterns[wide & (shares[wide].sum() > _LEAST_SHARE)]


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


def _shared_patterns(
    scores: Floats, reading: Floats, shifts: Shifts, rows: int, sampled: float
) -> tuple[Floats, Floats]:
    """(k, p) singular vectors that stand out in many experiments, and their shares of the variance.

    `scores` (E, p) are means of `reading` @ X for standardised X, over their errors. They are worth `rows`
    independent experiments, and the share `sampled` of their noise comes from sampling.
    """
    # Clipping keeps a few strong effects from making a pattern.
    typical = 1.4826 * np.median(np.abs(scores[scores != 0]))
    whole, scores = scores, np.clip(scores, -3 * typical, 3 * typical)
    count = min(_MOST_PATTERNS, min(rows, len(reading)) // 4)
    left, sizes, right = svds(scores, count, v0=np.ones(min(scores.shape)), tol=1e-6)
    bulk = max(np.vdot(scores, scores) - sizes @ sizes, 0) / ((rows - count) * (len(reading) - count))
    # Hidden causes within each row show in the means too, as does drift in a variable with many effects.
    directions = right @ reading
    unscaled = directions / shifts.scale
    within = sampled * np.einsum("kj,kj->k", unscaled @ shifts.moments.pooled_cov, unscaled)
    drift = bulk * ((directions**2).sum(axis=1) / np.median((reading**2).sum(axis=1)) - 1)
    chance = rows * (within + np.maximum(drift, 0)) + bulk * (np.sqrt(rows) + np.sqrt(len(reading))) ** 2
    strong = sizes**2 > _LEAST_EXCESS * chance
    shared = strong & (
        _participants(left.T) > max(shifts.has_replicates * _LEAST_GUIDES * len(scores), _LEAST_PARTICIPANTS)
    )
    # The clipping has flattened the patterns, so they are read again from the experiments that have them.
    patterns = left[:, shared].T @ whole
    return patterns / np.linalg.norm(patterns, axis=1, keepdims=True), sizes[shared] ** 2 / np.vdot(
        scores, scores
    )


def _participants(vectors: Floats) -> Floats:
    """How many entries of each row effectively take part in it."""
    return (vectors**2).sum(axis=1) ** 2 / (vectors**4).sum(axis=1)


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
