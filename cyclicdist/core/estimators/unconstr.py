"""`unconstr`: the ℓ1-penalised likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.penalised import PenalisedEstimator
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pair_step import Ball
from cyclicdist.core.solvers.proximal import solve_l1

_SAME = 1e-3  # two solutions this close in every entry are one


class LikelihoodLasso(PenalisedEstimator):
    """L(B) + λ‖B‖₁, which `unconstr` and `loc` both minimise."""

    solvers = ("fast", "reference")

    @cached_property
    def typical_lam(self) -> float:
        return self.loss.moments.E * self.noise_level * self.loss.gradient_spread()

    def descend(self, lam: float, start: Floats | Solution, ball: Ball | None = None) -> Solution:
        if self.options.solver == "fast":
            return solve_l1(self.loss, self.knowledge.penalties(lam), start, ball)
        from cyclicdist.core.reference import lagrangian  # SciPy's optimisers are slow to import

        start = start.B if isinstance(start, Solution) else start
        centre, radius = (ball.centre, ball.radius) if ball else (None, np.inf)
        return lagrangian.solve_loc(self.loss.shards, lam, start, centre, radius)


class Unconstr(LikelihoodLasso):
    """It descends from its start, as in the paper.

    Outside the paper's model, strong knockouts can trap a descent from zero. If no start is given there, it
    descends from `llc`'s estimate too, for as long as the two paths differ, and the lower objective wins.
    """

    name = "unconstr"

    @cached_property
    def _starts(self) -> list[Floats]:
        if self.options.start is not None or self.options.noise == "unit":
            return [self.start]
        return [self.start, self.llc_start] if np.isfinite(self.loss(self.llc_start)[0]) else [self.start]

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        ends = [self.descend(lam, start) for start in (warm.state if warm else self._starts)]
        best, *others = sorted(ends, key=lambda end: end.objective)
        if len(ends) > 1 and np.abs(ends[0].B - ends[1].B).max() < _SAME:
            best, others = ends[0], []
        return replace(best, state=[best, *(end for end in others if end.converged)])
