"""The balls among which `loc` chooses when its radius is tuned from the data."""

import numpy as np

from cyclicdist.core.estimation.estimators import Estimator, Lasso
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.pair_step import Ball

SLACK_LEASH = 2.0  # the radius that does not bind, as a multiple of how far `loc` goes with no ball
_TIGHT_LEASHES = (0.75, 0.5)


def leashed_solutions(free: Estimator, lam: float) -> list[Solution]:
    """The solution with no ball, then in each tighter one. Distances are in standardised units."""
    solutions = [free.solve(lam, None)]
    reach = float(np.linalg.norm(solutions[0].B - free.start))
    for leash in _TIGHT_LEASHES:
        ball = Ball(free.start, leash * reach, np.ones_like(free.start))
        solutions.append(Lasso(free.loss, free.start, free.reference, ball).solve(lam, solutions[-1]))
    return solutions
