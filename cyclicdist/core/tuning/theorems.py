"""Tuning as the paper's theorems prescribe it."""

from cyclicdist.core.bounds import theory_radius
from cyclicdist.core.estimation.penalised import PenalisedEstimator
from cyclicdist.core.tuning.rule import Choice, TuningRule


class Theorems(TuningRule):
    def choose_lam(self, estimator: PenalisedEstimator) -> Choice:
        lam = estimator.theorem_lam
        return Choice(lam, estimator.solve(lam, None), {})

    def radius(self, estimator: PenalisedEstimator) -> float:
        return theory_radius(estimator.data.p, estimator.data.moments.E)
