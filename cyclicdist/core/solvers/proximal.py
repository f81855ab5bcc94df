"""`loc` and `unconstr`: minimise L(B) + λ‖B‖₁, in a ball or not.

Proximal gradient steps in the pair metric, with Barzilai–Borwein lengths and a non-monotone line search.
"""

from collections import deque

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solution import Solution, most_iterations
from cyclicdist.core.solvers.pair_step import Ball, proximal_step, secant, violation

TOLERANCE = 1e-5
_REFRESH_METRIC_EVERY = 25  # since it follows the noise variances


def solve_l1(
    loss: Likelihood,
    lam: Floats,
    start: Floats,
    ball: Ball | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """A point that meets the first-order conditions to within `tolerance`. `lam` is (p, p).

    Where it is infinite, the start and the ball's centre must be zero.
    """
    B = start if ball is None else ball.project(start)
    value, gradient = loss(B)
    objective = value + lam[B != 0] @ np.abs(B[B != 0])
    if ball is not None and ball.radius == 0:
        return Solution(B, objective, 0, True)
    metric = pair_metric(loss, B)
    recent, step, multiplier = deque([objective], maxlen=10), 1.0, 0.0

    most = most_iterations(len(B))
    for iteration in range(most):
        pull = multiplier * ball.weights * (B - ball.centre) if ball and multiplier else 0
        if violation(B, gradient + pull, lam) <= tolerance:
            return Solution(B, objective, iteration, True)
        if iteration % _REFRESH_METRIC_EVERY == _REFRESH_METRIC_EVERY - 1:
            metric = pair_metric(loss, B)

        # Near the solution a step gains less than the objective's rounding error.
        ceiling = max(recent) + 1e-13 * abs(objective)
        while True:
            new, multiplier = proximal_step(B, gradient, metric, step, lam, ball)
            length, penalty = secant(B, new, *metric, lam)
            value, new_gradient = loss(new)
            if value + penalty <= ceiling - 1e-4 * length / step:
                break
            # Near a singular I − U_e B the gradient is astronomical, and the step must be as small.
            step /= 3 if length < 1e6 else 1e3
            if step < 1e-250:
                return Solution(B, objective, iteration, False)

        if length == 0:
            return Solution(B, objective, iteration, False)
        curvature = np.vdot(new - B, new_gradient - gradient)
        step = min(length / curvature, 1e6) if curvature > 0 else min(2 * step, 1e6)
        B, gradient, objective = new, new_gradient, value + penalty
        recent.append(objective)
    return Solution(B, objective, most, False)
