"""The tuning rules that need no held-out samples."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from cyclicdist.core.bounds import theory_lam, theory_radius
from cyclicdist.core.estimation.penalised import Candidates, Choice, PenalisedEstimator, TuningRule
from cyclicdist.core.solution import Solution
from cyclicdist.core.tuning.search import search


class Criterion(TuningRule):
    """Gives each solution a score, and searches for the least."""

    patience = 2  # steps in a row that must fail to improve the score, which need not be smooth in λ

    @abstractmethod
    def score(self, estimator: PenalisedEstimator, solution: Solution, lam: float) -> float: ...

    def choose_lam(self, estimator: PenalisedEstimator) -> Choice:
        return search(estimator, partial(self.score, estimator), self.patience)

    def compare(
        self, estimator: PenalisedEstimator, lam: float, solutions: Sequence[Solution], make: Candidates
    ) -> list[float]:
        return [self.score(estimator, solution, lam) for solution in solutions]


class Oracle(Criterion):
    """‖B̂ − B‖²_F, for the true B."""

    patience = 1
    continuous = True

    def score(self, estimator: PenalisedEstimator, solution: Solution, lam: float) -> float:
        return float(((solution.B * estimator.loss.units - estimator.data.truth) ** 2).sum())

    def radius(self, estimator: PenalisedEstimator) -> float:
        return 2 * float(np.linalg.norm(estimator.start * estimator.loss.units - estimator.data.truth))


class Akaike(Criterion):
    """The deviance plus 2 for each parameter, which aims at least error."""

    def score(self, estimator: PenalisedEstimator, solution: Solution, lam: float) -> float:
        return float(estimator.deviance(solution.B) + 2 * _parameters(estimator, solution, lam))

    def choose_lam(self, estimator: PenalisedEstimator) -> Choice:
        return search(estimator, partial(self.score, estimator), self.patience, estimator.least_useful_lam)


class Schwarz(Criterion):
    """The deviance plus log n for each parameter, which aims at the true graph."""

    def score(self, estimator: PenalisedEstimator, solution: Solution, lam: float) -> float:
        price = max(np.log(estimator.data.moments.n), 2)
        return float(estimator.deviance(solution.B) + price * _parameters(estimator, solution, lam))


def _parameters(estimator: PenalisedEstimator, solution: Solution, lam: float) -> float:
    by_row = np.maximum(estimator.degrees_of_freedom(solution, lam), 0)
    return float(estimator.loss.charged_parameters(by_row).sum())


class Theorems(TuningRule):
    """The λ and the radius of the paper's theorems, with no search."""

    def choose_lam(self, estimator: PenalisedEstimator) -> Choice:
        lam = theory_lam(estimator.name, estimator.data.moments) or estimator.typical_lam
        return Choice(lam, estimator.solve(lam, None), {})

    def radius(self, estimator: PenalisedEstimator) -> float:
        return theory_radius(estimator.data.p, estimator.data.moments.E)
