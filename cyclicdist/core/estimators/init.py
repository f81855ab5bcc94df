"""`init`: the paper's first step, which makes the precision matrices sparse."""

from copy import copy
from dataclasses import replace

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.penalised import Choice, PenalisedEstimator
from cyclicdist.core.shards import total
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers import multipliers, precision_penalty

_SKETCH_SLACK = 10  # in tolerances, which is about a hundredth of B's statistical error


class Init(PenalisedEstimator):
    """L(B) + λ Σ_e w_e ‖Θ^e(B)‖₁. These are the precision matrices of unit noise, so it has no other.

    A required edge frees its own entry of Θ^e from the penalty, wherever its effect is left alone.
    """

    name = "init"
    noises = ("unit",)
    solvers = ("fast", "reference")
    search_from = 1.5
    _slack = 1  # how many tolerances from its solution a solve may stop

    @property
    def typical_lam(self) -> float:
        return 0.3 * np.sqrt(self.loss.moments.E) * self.noise_level

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        start, state = (warm.B, warm.state) if warm else (self.start, None)
        if self.options.solver == "reference":
            from cyclicdist.core.reference import admm  # SciPy's optimisers are slow to import

            return admm.solve_init(self.loss.shards, lam, start, state)
        return multipliers.solve_init(self.loss, self.knowledge, lam, start, state, self._slack)

    def choose(self) -> Choice:
        """Most of a solve goes on settling the last multipliers, which ranking the λ may not need."""
        if self.options.lam is not None or self.options.solver == "reference" or not self.tuning.continuous:
            return super().choose()
        rough = copy(self)
        rough._slack = _SKETCH_SLACK
        choice = self.tuning.choose_lam(rough)
        solution = self.solve(choice.lam, choice.solution)
        iterations = choice.solution.iterations + solution.iterations
        return choice._replace(solution=replace(solution, iterations=iterations))

    def degrees_of_freedom(self, solution: Solution, lam: float) -> Floats:
        """Two for each pair of entries, less those that are forbidden or that zeros of the Θ^e pin down."""
        tolerance, allowed = 2 * multipliers.tolerance_at(lam, self.loss.moments.E), self.knowledge.allowed
        shards = self.loss.shards
        one_way, both = total(shards, precision_penalty.kinks, shards.data, solution.B, tolerance)
        pinned = (one_way > 0) | ~allowed
        return (np.maximum(2 - (pinned * 1 + pinned.T + (both > 0)), 0) / 2).sum(axis=1)

    def support(self, B: Floats) -> Bools:
        """init makes the Θ^e sparse, not B: entries below a tenth of a standard error count as zero."""
        return np.abs(B) > np.where(self.knowledge.required, 0, 0.1 / np.sqrt(self.loss.moments.n))
