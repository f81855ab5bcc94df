"""`init`: minimise L(B) + λ Σ_e w_e ‖Θ^e(B)‖₁ by the method of multipliers.

The likelihood stays with B and only the ℓ1 term is split off, so there is no Θ subproblem to solve. Each
round takes a few preconditioned L-BFGS steps on the augmented Lagrangian, then updates the multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.shards import Held, total
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers import precision_penalty
from cyclicdist.core.solvers.quasi_newton import Curvature

_FIRST_RHO, _RHO_GROWTH, _LAST_RHO = 2.0, 1.4, 100.0
_MAX_ROUNDS, _MAX_STEPS = 1000, 5000
_LENGTHS = 0.3 ** np.arange(25)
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


def tolerance_at(lam: float, E: int) -> float:
    """The accuracy asked of B and of the Θ^e. It follows λ, which follows the statistical error."""
    return float(np.clip(2e-3 * lam, 5e-7, 1e-4 * min(1, 4 / np.sqrt(E))))


def solve_init(
    loss: Likelihood, experiments: Held, lam: float, start: Floats, warm: Multipliers | None, forbidden: Bools
) -> Solution:
    shards = loss.shards
    if warm is None or warm.lam == 0:
        duals = shards.keep(precision_penalty.first_duals, experiments, lam)
    else:
        duals = shards.keep(precision_penalty.scaled_duals, warm.duals, lam / warm.lam)
    rho, tolerance = _FIRST_RHO, tolerance_at(lam, loss.moments.E)

    def at(B: Floats, likelihood: tuple[float, Floats] | None = None) -> _Point:
        likelihood = likelihood or loss(B)
        value, gradient = total(shards, precision_penalty.smoothed, experiments, duals, B, lam, rho)
        return _Point(
            B, likelihood, likelihood[0] + value, np.where(forbidden, 0.0, likelihood[1] + gradient)
        )

    point = at(start) if warm else _retreat(at, start)
    curvature = Curvature(pair_metric(loss, start).holding(forbidden).solve)
    iterations, converged = 0, False
    for _ in range(_MAX_ROUNDS):
        before = point.B
        point, steps, reach = _descend(at, point, curvature)
        iterations += steps
        updated = shards.keep(precision_penalty.next_duals, experiments, duals, point.B, lam, rho)
        converged = bool(
            max(reach, np.abs(point.B - before).max()) < tolerance
            and max(shards.collect(precision_penalty.largest_change, duals, updated)) < rho * tolerance
        )
        duals, rho = updated, min(_RHO_GROWTH * rho, _LAST_RHO)
        if converged or iterations > _MAX_STEPS:
            break
        point = at(point.B, point.loss)

    (penalty,) = total(shards, precision_penalty.penalty, experiments, point.B)
    return Solution(point.B, point.loss[0] + lam * penalty, iterations, converged, Multipliers(lam, duals))


def _retreat(at: Callable[[Floats], _Point], start: Floats) -> _Point:
    """Halve a start for as long as it is large, and worse than the empty graph.

    Far out, the walls where det(I − U_e B) = 0 cut the space into cells. The paper's B step has no
    determinant in it and passes through them; a method that keeps the likelihood with B must step over.
    """
    point, empty = at(start), at(np.zeros_like(start)).value
    for _ in range(30):
        if point.value <= empty or np.linalg.norm(point.B) < 1:
            break
        point = at(point.B / 2)
    return point


def _descend(
    at: Callable[[Floats], _Point], point: _Point, curvature: Curvature
) -> tuple[_Point, int, float]:
    """One round's L-BFGS steps. Returns the point, their number, and the length that the last one wanted."""
    for steps in range(1, _MAX_STEPS_A_ROUND + 1):
        direction = curvature.descent(point.gradient)
        reach, slope = float(np.abs(direction).max()), np.vdot(direction, point.gradient)
        ceiling = point.value + 1e-13 * abs(point.value)
        for length in _LENGTHS:
            new = at(point.B + length * direction)
            if new.value <= ceiling + 1e-4 * length * slope:
                break
        else:
            curvature.forget()
            break
        curvature.learn(new.B - point.B, new.gradient - point.gradient)
        point = new
        if steps >= _STEPS_A_ROUND and reach < _FAR:
            break
    return point, steps, reach
