"""`loc`: the paper's second step, the ℓ1-penalised likelihood within a ball around a first estimate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimator import Estimate
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.estimators.init import Init
from cyclicdist.core.estimators.llc import LLC
from cyclicdist.core.estimators.unconstr import LikelihoodLasso
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pair_step import Ball

# The radii among which tuning chooses, as multiples of how far the estimate goes with no ball.
_LOOSE_RADIUS = 2.0
_TIGHT_RADII = (0.75, 0.5)


class Loc(LikelihoodLasso):
    name = "loc"
    takes = ("lam", "start", "radius")

    @cached_property
    def _centred(self) -> Options:
        """The options, with a centre. The paper's first step, init, exists for unit noise only."""
        options = self.options
        if options.centre is not None:
            return options
        first = Init if Init.supports(options.noise) else LLC
        estimate = first(self.data, replace(options, lam=options.centre_lam, radius=None)).estimate()
        return replace(options, centre=estimate.B, centre_lam=estimate.lam)

    @cached_property
    def start(self) -> Floats:
        """The ball's centre."""
        return self._usable_start(self._centred.centre)

    @cached_property
    def _radius(self) -> float | None:
        """In the data's units. None if it is to be tuned."""
        return self.tuning.radius(self) if self.options.radius is None else self.options.radius

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        radius, ball = self._radius, None
        if radius is not None and np.isfinite(radius):
            ball = Ball(self.start, radius, self.loss.units**2)
        return self.descend(lam, warm or self.start, ball)

    def estimate(self) -> Estimate:
        choice = self.choose()
        if self._radius is not None:
            return replace(self.report(choice), radius=self._radius)
        # λ is chosen with no ball, and then the radius at that λ.
        solutions = _in_each_ball(self, choice.lam)
        scores = self.tuning.compare(self, choice.lam, solutions, _in_each_ball)
        radii = [self._distance(solution.B) for solution in solutions]
        radii[0] *= _LOOSE_RADIUS
        best = int(np.argmin(scores))
        estimate = self.report(choice._replace(solution=solutions[best]))
        return replace(estimate, radius=radii[best], radius_scores=dict(zip(radii, scores, strict=True)))

    def path(self, lams: Sequence[float]) -> list[Estimate]:
        if self._radius is None:
            return Loc(self.data, replace(self._centred, radius=self.estimate().radius)).path(lams)
        return [replace(estimate, radius=self._radius) for estimate in super().path(lams)]

    def options_for_folds(self) -> Options:
        # Each fold makes its own first step, since this one has seen the held-out samples.
        return self.options if self._centred.centre_lam is None else replace(self._centred, centre=None)

    def _distance(self, B: Floats) -> float:
        return float(np.linalg.norm((B - self.start) * self.loss.units))


def _in_each_ball(loc: Loc, lam: float) -> list[Solution]:
    """The solution with no ball, then in each tighter one."""
    solutions = [loc.descend(lam, loc.start)]
    # A radius is in the data's units. Where the fit is free of those, a ball that binds would bring them in.
    if not loc.loss.standardises:
        distance = float(np.linalg.norm(solutions[0].B - loc.start))
        for share in _TIGHT_RADII:
            ball = Ball(loc.start, share * distance, np.ones_like(loc.start))
            solutions.append(loc.descend(lam, solutions[-1], ball))
    return solutions
