"""`loc` and `unconstr`: minimise L(B) + λ‖B‖₁, in a ball or not.

Proximal gradient steps in the pair metric, with Barzilai–Borwein lengths and a non-monotone line search. If
they are slow to converge, Newton steps are mixed in.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.curvature import PairMetric, pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.newton import newton_cost, newton_direction
from cyclicdist.core.solvers.pace import Pace, most_iterations
from cyclicdist.core.solvers.pair_step import Ball, proximal_step, secant, violation

TOLERANCE = 1e-5
_REFRESH_METRIC_EVERY = 25  # since it follows the noise variances
_NEWTON_FROM = 100  # iterations, by which most problems are solved


class _Iterate(NamedTuple):
    B: Floats
    value: float  # of L
    gradient: Floats
    objective: float


def solve_l1(
    loss: Likelihood,
    lam: Floats,
    start: Floats | Solution,
    ball: Ball | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """A point that meets the first-order conditions to within `tolerance`.

    `lam` is (p, p). Where it is infinite, the start and the ball's centre must be zero. An earlier solution
    for this loss, as the start, saves evaluating it again.
    """
    B, known = (start.B, start.state) if isinstance(start, Solution) else (start, None)
    if ball is not None and ball.distance(B) > ball.radius:
        B, known = ball.project(B), None
    point = _at(loss, lam, B, known)
    if ball is not None and ball.radius == 0:
        return _solution(point, 0, True)
    recent, step, multiplier = deque([point.objective], maxlen=10), 1.0, 0.0
    metric, pace = pair_metric(loss, B), Pace(most_iterations(len(B)))
    iteration, next_newton = 0, _NEWTON_FROM

    while True:
        pulled = (
            point.gradient + multiplier * ball.weights * (point.B - ball.centre) if ball else point.gradient
        )
        error = violation(point.B, pulled, lam) / tolerance
        if error <= 1 or pace.hopeless(iteration, error):
            return _solution(point, iteration, error <= 1)
        iteration += 1
        if iteration >= next_newton and not multiplier and iteration >= (cost := newton_cost(loss, point.B)):
            better = _newton_step(loss, lam, point, ball)
            next_newton = iteration + (cost if better else 4 * cost)
            if better:
                point, recent = better, deque([better.objective], maxlen=10)
                continue
        if iteration % _REFRESH_METRIC_EVERY == 0:
            metric = pair_metric(loss, point.B)
        taken = _gradient_step(loss, lam, point, metric, step, ball, max(recent))
        if taken is None:
            return _solution(point, iteration - 1, False)
        point, step, multiplier = taken
        recent.append(point.objective)


def _gradient_step(
    loss: Likelihood,
    lam: Floats,
    point: _Iterate,
    metric: PairMetric,
    step: float,
    ball: Ball | None,
    worst: float,
) -> tuple[_Iterate, float, float] | None:
    """A point below the objective `worst`, the length for the next step, and the ball's multiplier."""
    # Near the solution a step gains less than the objective's rounding error.
    ceiling = worst + 1e-13 * abs(point.objective)
    while step > 1e-250:
        B, multiplier = proximal_step(point.B, point.gradient, metric, step, lam, ball)
        value, gradient = loss(B)
        length, curvature, penalty = secant(point.B, B, point.gradient, gradient, *metric, lam)
        if length == 0:
            break
        if value + penalty <= ceiling - 1e-4 * length / step:
            step = min(length / curvature if curvature > 0 else 2 * step, 1e6)
            return _Iterate(B, value, gradient, value + penalty), step, multiplier
        # Near a singular I − U_e B the gradient is astronomical, and the step must be as small.
        step /= 3 if length < 1e6 else 1e3
    return None


def _newton_step(loss: Likelihood, lam: Floats, point: _Iterate, ball: Ball | None) -> _Iterate | None:
    direction = newton_direction(loss, point.B, point.gradient, lam)
    if direction is None:
        return None
    moved = (point.B + length * direction for length in 0.5 ** np.arange(10))
    trials = (_at(loss, lam, B) for B in moved if ball is None or ball.distance(B) <= ball.radius)
    ceiling = point.objective + 1e-13 * abs(point.objective)
    return next((trial for trial in trials if trial.objective <= ceiling), None)


def _at(loss: Likelihood, lam: Floats, B: Floats, known: tuple[float, Floats] | None = None) -> _Iterate:
    (value, gradient), edges = known or loss(B), B != 0
    return _Iterate(B, value, gradient, value + lam[edges] @ np.abs(B[edges]))


def _solution(point: _Iterate, iterations: int, converged: bool) -> Solution:
    return Solution(point.B, point.objective, iterations, converged, (point.value, point.gradient))
