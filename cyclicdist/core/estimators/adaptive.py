"""`adaptive`: the posterior mean under a sparse prior that is fitted to the data."""

from dataclasses import replace
from functools import cached_property

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.estimation.penalised import Choice, PenalisedEstimator
from cyclicdist.core.estimators.llc import LLC
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.mean_field import MeanField, fit_mean_field
from cyclicdist.core.solvers.pilot import pilot_estimate

_COLDEST = 1e-8  # the least λ, over the typical one: at zero the likelihood's weight would be infinite


class Adaptive(PenalisedEstimator):
    """λ is a temperature: the estimate is as if the noise were λ/typical_lam times its real size."""

    name = "adaptive"
    search_from = 1.0
    starts_from_llc = True

    @property
    def typical_lam(self) -> float:
        return self.loss.moments.E * self.noise_level

    @cached_property
    def _solver(self) -> MeanField:
        # Strong effects and small experiments leave local minima with an edge reversed. llc is convex.
        llc = LLC(self.data, replace(self.options, start=None))
        starts = self.start, llc.solve(llc.typical_lam, None).B
        return fit_mean_field(self.loss, self.knowledge, pilot_estimate(self.loss, self.knowledge, starts))

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        start = warm.state.B if warm else self._solver.start
        return self._solver.solve(max(lam / self.typical_lam, _COLDEST), start)

    def report(self, choice: Choice) -> Estimate:
        return replace(super().report(choice), inclusion=choice.solution.state.inclusion)

    def degrees_of_freedom(self, solution: Solution, lam: float) -> Floats:
        return solution.state.degrees_of_freedom.sum(axis=1)

    @property
    def least_useful_lam(self) -> float:
        """Trusting the data more than the posterior does only adds error, though a score may not show it."""
        return self.typical_lam
