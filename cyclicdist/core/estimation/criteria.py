"""Scores for a solution. Less is better."""

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimators import Estimator
from cyclicdist.core.estimation.search import Score
from cyclicdist.core.solution import Solution


def oracle_error(estimator: Estimator, truth: Floats | None) -> Score:
    assert truth is not None
    units = estimator.loss.units
    return lambda solution, lam: float(((solution.B * units - truth) ** 2).sum())


def information_criterion(estimator: Estimator, tuning: str) -> Score:
    """Deviance plus a price on each parameter: Akaike's 2, which aims at least error, or Schwarz's log n."""
    loss = estimator.loss
    price = max(np.log(estimator.n), 2) if tuning == "bic" else 2
    samples = loss.row_samples

    def score(solution: Solution, lam: float) -> float:
        freedom = np.maximum(estimator.freedom(solution, lam), 0)
        if loss.free:
            # Hurvich and Tsai's correction: a row that nears a perfect fit must not win by it.
            freedom = freedom * samples / np.maximum(samples - freedom - 3, 0.01)
        doubt = estimator.doubt(lam, freedom.sum()) if tuning == "auto" else 0
        return float(estimator.deviance(solution.B) + price * freedom.sum() + doubt)

    return score
