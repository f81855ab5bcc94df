"""`unconstr`: the ℓ1-penalised likelihood."""

from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.bounds import theory_lam
from cyclicdist.core.estimation.penalised import PenalisedEstimator
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pair_step import Ball
from cyclicdist.core.solvers.proximal import solve_l1


class LikelihoodLasso(PenalisedEstimator):
    """L(B) + λ‖B‖₁, which `unconstr` and `loc` both minimise."""

    solvers = ("fast", "reference")

    @cached_property
    def typical_lam(self) -> float:
        return self.loss.moments.E * self.noise_level * self.loss.gradient_spread()

    @property
    def theorem_lam(self) -> float:
        return theory_lam("loc", self.loss.moments)

    def descend(self, lam: float, start: Floats, ball: Ball | None = None) -> Solution:
        if self.options.solver == "fast":
            return solve_l1(self.loss, self.knowledge.penalties(lam), start, ball)
        from cyclicdist.core.reference import lagrangian  # SciPy's optimisers are slow to import

        centre, radius = (ball.centre, ball.radius) if ball else (None, np.inf)
        return lagrangian.solve_loc(self.loss.shards, lam, start, centre, radius)


class Unconstr(LikelihoodLasso):
    name = "unconstr"

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        return self.descend(lam, warm.B if warm else self.start)
