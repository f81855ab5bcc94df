"""`init`: minimise L(B) + λ Σ_e w_e ‖Θ^e(B)‖₁ by the method of multipliers.

The likelihood stays with B and only the ℓ1 term is split off, so there is no Θ subproblem to solve. Each
round takes a few preconditioned L-BFGS steps on the augmented Lagrangian, then updates the multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.shards import Held, total
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers import precision_penalty
from cyclicdist.core.solvers.pace import Pace
from cyclicdist.core.solvers.quasi_newton import Curvature

_FIRST_RHO, _RHO_GROWTH = 4.0, 1.3
# A large ρ settles the multipliers fast, but shortens the steps until B only seems to have converged. So ρ
# exceeds the first of these only while lag ≤ 1. Once lag > 1 above the second, that becomes the largest ρ.
_SAFE_RHO, _CAUTIOUS_RHO, _LARGEST_RHO = 10.0, 30.0, 2000.0
_KEEPING_UP = 1e-3  # the mean square of Newton's step, in standard errors, at which lag = 1
_MAX_STEPS = 10_000
_LENGTHS = 0.3 ** np.arange(25)
_STEPS_A_ROUND, _MAX_STEPS_A_ROUND = 2, 200
_FAR = 0.02  # while steps are longer than this, B is too far out to update the multipliers


class Multipliers(NamedTuple):
    """The state for a warm start."""

    lam: float
    duals: Held  # `precision_penalty.Duals` on each shard
    rho: float  # a solve at the same λ resumes from this ρ


class _Augmented(NamedTuple):
    B: Floats
    loss: tuple[float, Floats]  # L and its gradient, which outlive a change of multipliers
    value: float
    gradient: Floats

    @property
    def rounding(self) -> float:
        """How far `value` may be off."""
        return 1e-13 * abs(self.value) + precision_penalty.ROUNDING * abs(self.value - self.loss[0])


def tolerance_at(lam: float, E: int) -> float:
    """The accuracy asked of the entries of B and the Θ^e: λ/500, since λ scales as the statistical error."""
    return float(np.clip(2e-3 * lam, 5e-7, 1e-4 * min(1, 4 / np.sqrt(E))))


def solve_init(
    loss: Likelihood, knowledge: Knowledge, lam: float, start: Floats, warm: Multipliers | None, slack: float
) -> Solution:
    """A stationary point, with the forbidden entries left as they are in `start`.

    B is (p, p). The iterates do not depend on `slack`: it stops once within `slack` × the tolerance.
    """
    shards, held = loss.shards, np.flatnonzero(knowledge.forbidden)
    if warm is None or warm.lam == 0:
        duals = shards.keep(precision_penalty.first_duals, shards.data, knowledge.required, lam)
    else:
        duals = shards.keep(precision_penalty.scaled_duals, warm.duals, lam / warm.lam)
    rho = warm.rho if warm and warm.lam == lam else _FIRST_RHO
    tolerance = tolerance_at(lam, loss.moments.E)

    def combine(B: Floats, likelihood: tuple[float, Floats], value: float, gradient: Floats) -> _Augmented:
        gradient = likelihood[1] + gradient
        gradient.flat[held] = 0
        return _Augmented(B, likelihood, likelihood[0] + value, gradient)

    def at(B: Floats) -> _Augmented:
        return combine(B, loss(B), *total(shards, precision_penalty.smoothed, duals, B, lam, rho))

    point = at(start) if warm else _retreat(at, start)
    newton_step = pair_metric(loss, start).holding(knowledge.forbidden).inverse().times
    curvature = Curvature(newton_step)
    iterations, converged, largest_rho, pace = 0, False, _LARGEST_RHO, Pace(_MAX_STEPS)
    while not converged:
        before = point.B
        point, steps, reach = _descend(at, point, curvature)
        iterations, wanted = iterations + steps, newton_step(point.gradient)
        # How far B is from the minimum at these multipliers: Newton's step over the looser of two limits.
        lag = loss.kappa * np.vdot(wanted, point.gradient) / (_KEEPING_UP * wanted.size)
        lag = float(min(lag, np.abs(wanted).max() / tolerance))
        if pace.hopeless(iterations, lag):
            break
        if lag > 1 and rho > _CAUTIOUS_RHO:
            largest_rho = _CAUTIOUS_RHO
        next_rho = _RHO_GROWTH * rho if lag <= 1 or rho < _SAFE_RHO else max(rho / _RHO_GROWTH, _SAFE_RHO)
        next_rho = min(next_rho, largest_rho)
        duals = shards.keep(
            precision_penalty.next_duals, duals, point.B, lam, rho, next_rho, slack * tolerance
        )
        value, gradient, unsettled = total(shards, precision_penalty.findings, duals)
        moved = max(reach, np.abs(point.B - before).max())
        converged = bool(lag <= 1 and not unsettled and moved < slack * tolerance)
        point, rho = combine(point.B, point.loss, value, gradient), next_rho

    objective = point.loss[0] + lam * total(shards, precision_penalty.penalty, duals, point.B)
    return Solution(point.B, objective, iterations, converged, Multipliers(lam, duals, rho))


def _retreat(at: Callable[[Floats], _Augmented], start: Floats) -> _Augmented:
    """Halve a start for as long as it is large, and worse than the empty graph.

    Far out, the walls where det(I − U_e B) = 0 cut the space into cells. The paper's B step has no
    determinant in it and passes through them; a method that keeps the likelihood with B must step over.
    """
    point = at(start)
    empty = at(np.zeros_like(start)).value if start.any() else point.value
    for _ in range(30):
        if point.value <= empty or np.linalg.norm(point.B) < 1:
            break
        point = at(point.B / 2)
    return point


def _descend(
    at: Callable[[Floats], _Augmented], point: _Augmented, curvature: Curvature
) -> tuple[_Augmented, int, float]:
    """One round's L-BFGS steps. Returns the point, their number, and the length that the last one wanted."""
    for steps in range(1, _MAX_STEPS_A_ROUND + 1):
        direction = curvature.descent(point.gradient)
        reach, slope = float(np.abs(direction).max()), np.vdot(direction, point.gradient)
        for length in _LENGTHS:
            move = length * direction
            new = at(point.B + move)
            change = new.value - point.value
            if abs(change) < point.rounding:  # the slopes at the two ends then tell it better
                change = length * (slope + np.vdot(direction, new.gradient)) / 2
            if change <= 1e-4 * length * slope:
                break
        else:
            curvature.forget()
            break
        curvature.learn(move, new.gradient - point.gradient)
        point = new
        if steps >= _STEPS_A_ROUND and reach < _FAR:
            break
    return point, steps, reach
