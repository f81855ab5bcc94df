"""`init`: minimise L(B) + λ Σ_e w_e ‖Θ^e(B)‖₁ by the method of multipliers.

The likelihood stays with B and only the ℓ1 term is split off, so there is no Θ subproblem to solve. Each
round takes a few preconditioned L-BFGS steps on the augmented Lagrangian, then updates the multipliers.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.shards import Held, total
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers import precision_penalty
from cyclicdist.core.solvers.quasi_newton import Curvature

_FIRST_RHO, _RHO_GROWTH, _LAST_RHO = 2.0, 1.4, 100.0
_MAX_ROUNDS = 400
_STEPS_A_ROUND, _MAX_STEPS_A_ROUND = 3, 200
_FAR = 0.02  # while steps are longer than this, B is too far out to update the multipliers


class Multipliers(NamedTuple):
    lam: float
    duals: Held


class _Point(NamedTuple):
    B: Floats
    loss: tuple[float, Floats]  # L and its gradient, which outlive a change of multipliers
    value: float
    gradient: Floats


def tolerance_at(lam: float) -> float:
    """The accuracy asked of B and of the Θ^e. It follows λ, which follows the statistical error."""
    return float(np.clip(2e-3 * lam, 1e-8, 1e-4))


def solve_init(
    loss: Likelihood, experiments: Held, lam: float, start: Floats, warm: Multipliers | None
) -> Solution:
    shards = loss.shards
    if warm is None or warm.lam == 0:
        duals = shards.keep(precision_penalty.zero_duals, experiments)
    else:
        duals = shards.keep(precision_penalty.scaled_duals, warm.duals, lam / warm.lam)
    rho, tolerance = _FIRST_RHO, tolerance_at(lam)

    def at(B: Floats, likelihood: tuple[float, Floats]) -> _Point:
        value, gradient = total(shards, precision_penalty.smoothed, experiments, duals, B, lam, rho)
        return _Point(B, likelihood, likelihood[0] + value, likelihood[1] + gradient)

    curvature = Curvature(loss.metric(start).solve)
    point = at(start, loss(start))
    iterations, converged = 0, False
    for _ in range(_MAX_ROUNDS):
        before = point.B
        for steps in range(1, _MAX_STEPS_A_ROUND + 1):
            direction = curvature.descent(point.gradient)
            slope, length = np.vdot(direction, point.gradient), 1.0
            ceiling = point.value + 1e-13 * abs(point.value)
            while length > 1e-12:
                B = point.B + length * direction
                new = at(B, loss(B))
                if new.value <= ceiling + 1e-4 * length * slope:
                    curvature.learn(B - point.B, new.gradient - point.gradient)
                    point = new
                    break
                length *= 0.3
            else:
                curvature.forget()
            reach = np.abs(direction).max()
            if steps >= _STEPS_A_ROUND and reach < _FAR:
                break
        iterations += steps

        updated = shards.keep(precision_penalty.next_duals, experiments, duals, point.B, lam, rho)
        converged = bool(
            max(reach, np.abs(point.B - before).max()) < tolerance
            and max(shards.collect(precision_penalty.largest_change, duals, updated)) < rho * tolerance
        )
        duals, rho = updated, min(_RHO_GROWTH * rho, _LAST_RHO)
        if converged:
            break
        point = at(point.B, point.loss)

    (penalty,) = total(shards, precision_penalty.penalty, experiments, point.B)
    return Solution(point.B, point.loss[0] + lam * penalty, iterations, converged, Multipliers(lam, duals))
