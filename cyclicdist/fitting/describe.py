"""An estimate and its description, as the variables and warnings of a fit."""

import warnings
from typing import Any

import numpy as np

from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.fitting.variables import VARIABLES

_SOLVER_VALUES = ("B", "support", "lam", "radius", "objective", "iterations", "converged")


def solver_values(estimate: Estimate) -> dict[str, Any]:
    """What each point of a path holds."""
    return {name: getattr(estimate, name) for name in _SOLVER_VALUES}


def describe(estimate: Estimate) -> tuple[dict[str, Any], list[str]]:
    """The values named in `variables.VARIABLES`, and the fit's warnings. The gravest are also raised."""
    description, estimator = estimate.describe(), estimate.estimator
    spectral_radius = float(np.abs(np.linalg.eigvals(estimate.B)).max())
    values = solver_values(estimate) | {k: v for k, v in vars(description).items() if k in VARIABLES}
    values |= {
        "spectral_radius": spectral_radius,
        "stable": spectral_radius < 1,
        "lam_at_end": estimate.lam_at_end,
        "intervened": estimator.data.intervened.copy(),
        "counts": estimator.data.counts,
        **description.extra,
    }
    if estimator.options.knowledge is not None:
        values |= estimator.options.knowledge._asdict()
    if estimate.inclusion is not None:
        values["inclusion"] = estimate.inclusion
    for name, scores in (("score", estimate.scores), ("radius_score", estimate.radius_scores)):
        if scores:
            values[name] = [scores[tried] for tried in sorted(scores)]

    for sentence in description.warnings:
        warnings.warn(sentence, stacklevel=3)
    return values, [*description.warnings, *description.cautions, *_cautions(estimate, spectral_radius)]


def _cautions(estimate: Estimate, spectral_radius: float) -> list[str]:
    """Those that apply to any estimator."""
    if not estimate.support.any():
        return ["No edge stands out from the noise."]
    if spectral_radius >= 1:
        return [
            f"The fitted system is not stable (spectral radius {spectral_radius:.2f}), so it would "
            "not settle at the predicted steady states."
        ]
    return []
