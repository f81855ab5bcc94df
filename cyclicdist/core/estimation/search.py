"""A search along λ that finds its own range: walk until clearly past the best, then refine."""

from collections.abc import Callable

import numpy as np

from cyclicdist.core.estimation.estimators import Estimator
from cyclicdist.core.solution import Solution

RATIO = 0.75  # between neighbouring λ
REACH = 1e3  # how far from the typical λ a search may go

Score = Callable[[Solution, float], float]


class Search:
    """The λ of least score. Only the best solution is kept, since each can be large."""

    def __init__(self, estimator: Estimator, score: Score, patience: int) -> None:
        """`patience` is how many steps in a row must fail to improve: more for a rough score."""
        self._estimator, self._score, self._patience = estimator, score, patience
        self.scores: dict[float, float] = {}
        self.lam = first = estimator.first_lam * estimator.typical_lam
        self.best = estimator.solve(first, None)
        self.scores[first] = score(self.best, first)
        self._walk(RATIO)
        if self.lam == first:
            self._walk(1 / RATIO)
        self._refine()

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
        if at_end(self.lam, self.scores):
            return
        lams = sorted(self.scores)
        above, best, below = (self.scores[lams[lams.index(self.lam) + k]] for k in (1, 0, -1))
        if np.isfinite(above + below) and (bend := above - 2 * best + below) > 0:
            offset = (above - below) / (2 * bend)
            if abs(offset) > 0.05:
                self._try(self.lam * RATIO**offset, self.best)


def at_end(lam: float, scores: dict[float, float]) -> bool:
    return len(scores) > 1 and lam in (min(scores), max(scores))
