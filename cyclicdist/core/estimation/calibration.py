"""How well a fit's intervals and edge list hold up against the truth."""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.inference.confounding import WARNING_LEVEL

CALIBRATION = {
    "coverage": "share of the true edges whose 95% interval holds the true weight",
    "coverage_absent": "share of the absent edges whose 95% interval holds zero",
    "coverage_listed": "share of the edges listed at a rate of 0.1 whose interval holds the truth",
    "false_discoveries": "share of the edges listed at a false discovery rate of 0.1 that are absent",
    "power": "share of the true edges that are listed at a false discovery rate of 0.1",
    "confounding_found": "1 if the residuals contradict independent noise, 0 if not, and NaN if untested",
}


def calibration(estimate: Estimate, truth: Floats) -> dict[str, float]:
    uncertainty = estimate.describe()
    covered = (uncertainty.lower <= truth) & (truth <= uncertainty.upper)
    has_interval, present = np.isfinite(uncertainty.standard_error), truth != 0
    p_value = uncertainty.independence_p_value
    listed = estimate.support & (uncertainty.q_value <= 0.1)
    return {
        "coverage": _share(covered, present & has_interval),
        "coverage_absent": _share(covered, ~present & has_interval),
        "coverage_listed": _share(covered, listed),
        "false_discoveries": _share(~present, listed) if listed.any() else 0.0,
        "power": _share(listed, present),
        "confounding_found": np.nan if np.isnan(p_value) else float(p_value < WARNING_LEVEL),
    }


def _share(holds: Bools, among: Bools) -> float:
    return float(holds[among].mean()) if among.any() else np.nan
