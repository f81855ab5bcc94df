"""How far the equations may miss, given a graph: by sampling noise, by drift, and by curvature."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cyclicdist.core.arrays import Floats
from cyclicdist.core.screen.drift import TYPICAL_EFFECT, Drift, mixture_log_likelihood
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.shifts import Shifts

FIRST_CURVATURE = 0.01
_CURVATURES = np.array([0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0])
_SHORTCUT_RATES = (0.03, 0.15, 0.4, 0.9)  # the share of the paths that may have a direct edge beside them
_MEASURED_SHARE = 0.3  # with one row an experiment, the share of a cause's noise that is not passed on


class Paths(NamedTuple):
    """One entry for each shift that the graph predicts through other variables."""

    misses: Floats  # the shift, less that prediction
    precisions: Floats
    predictions: Floats
    reaches: Floats  # the squared shift of the experiment's targets


def row_variances(shifts: Shifts, B: Floats) -> Floats:
    """(p,) variance of one row's (I − B)X, for standardised variables."""
    if not shifts.has_spread:
        return shifts.row_variances + _MEASURED_SHARE * B**2 @ shifts.drift.variances
    scale = shifts.scale
    return np.maximum(shifts.moments.residual_variances(B * scale[:, None] / scale) / scale**2, 1e-8)


def residual_drift(equations: Equations, B: Floats, row_variances: Floats, curvature: float) -> Drift:
    """An edge from a target fits that target's experiment perfectly, so its effect is left unexplained."""
    shifts = equations.shifts
    values = equations.guide_residuals(B, slice(None)) + equations.direct_effects(B)
    return shifts.drift_of(
        values,
        shifts.sampling_variances(row_variances),
        shifts.replicates,
        np.abs(equations.strengths),
        curvature * (equations.values - values) ** 2,
    )


def curvature(paths: Paths) -> float:
    """By what share of its square an effect that is passed along a path misses the linear prediction."""
    shortcuts = TYPICAL_EFFECT**2 * paths.reaches
    scores = [
        max(
            mixture_log_likelihood(
                paths.misses, 1 / paths.precisions + share * paths.predictions**2, rate, shortcuts
            )
            for rate in _SHORTCUT_RATES
        )
        for share in _CURVATURES
    ]
    log_prior = -np.arange(len(scores)) / 2
    return float(softmax(scores + log_prior) @ _CURVATURES)
