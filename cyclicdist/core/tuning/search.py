"""A search along λ that finds its own range: walk until clearly past the best, then refine."""

from collections.abc import Callable

import numpy as np

from cyclicdist.core.estimation.penalised import PenalisedEstimator
from cyclicdist.core.solution import Solution
from cyclicdist.core.tuning.rule import Choice

RATIO = 0.75  # between neighbouring λ
REACH = 1e3  # how far from the typical λ a search may go

Score = Callable[[Solution, float], float]


class Search:
    """The λ of least score. Only the best solution is kept, since each can be large."""

    def __init__(self, estimator: PenalisedEstimator, score: Score, patience: int) -> None:
        """`patience` is how many steps in a row must fail to improve the score."""
        self._estimator, self._score, self._patience = estimator, score, patience
        self.scores: dict[float, float] = {}
        self.lam = first = estimator.search_from * estimator.typical_lam
        self.best = estimator.solve(first, None)
        self.scores[first] = score(self.best, first)
        self._walk(RATIO)
        if self.lam == first:
            self._walk(1 / RATIO)
        self._refine()

    @property
    def choice(self) -> Choice:
        return Choice(self.lam, self.best, self.scores)

    def _try(self, lam: float, warm: Solution) -> Solution:
        solution = self._estimator.solve(lam, warm)
        self.scores[lam] = self._score(solution, lam)
        if self.scores[lam] < self.scores[self.lam]:
            self.lam, self.best = lam, solution
        return solution

    def _walk(self, ratio: float) -> None:
        lam, solution, failures = self.lam, self.best, 0
        while failures < self._patience and 1 / REACH < lam * ratio / self._estimator.typical_lam < REACH:
            if ratio > 1 and self._is_empty(solution):
                return
            if ratio < 1 and not solution.converged:  # a smaller λ would only be harder
                return
            lam *= ratio
            solution = self._try(lam, solution)
            # Going down, an empty graph only means that the path has not begun.
            failures = 0 if self.lam == lam else failures + (not self._is_empty(solution))

    def _is_empty(self, solution: Solution) -> bool:
        return not self._estimator.support(solution.B).any()

    def _refine(self) -> None:
        """Try the vertex of the parabola through the best score and its neighbours."""
        if self.choice.at_end or len(self.scores) < 3:
            return
        lams = sorted(self.scores)
        above, best, below = (self.scores[lams[lams.index(self.lam) + k]] for k in (1, 0, -1))
        if np.isfinite(above + below) and (bend := above - 2 * best + below) > 0:
            offset = (above - below) / (2 * bend)
            if abs(offset) > 0.05:
                self._try(self.lam * RATIO**offset, self.best)
