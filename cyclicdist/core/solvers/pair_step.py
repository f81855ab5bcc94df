"""The proximal step of an ℓ1 penalty and a ball, solved exactly in a metric on the pairs (B_ij, B_ji)."""

import math
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.curvature import PairMetric


class Ball(NamedTuple):
    """The B with Σ weights·(B − centre)² ≤ radius²."""

    centre: Floats
    radius: float
    weights: Floats

    def distance(self, B: Floats) -> float:
        return float(np.sqrt(np.vdot(self.weights * (B - self.centre), B - self.centre)))

    def project(self, B: Floats) -> Floats:
        distance = self.distance(B)
        return B if distance <= self.radius else self.centre + (B - self.centre) * (self.radius / distance)


def proximal_step(
    B: Floats, gradient: Floats, metric: PairMetric, step: float, lam: Floats, ball: Ball | None
) -> tuple[Floats, float]:
    """Minimise ⟨gradient, D⟩ + ‖D‖²/(2·step) + λ‖B + D‖₁ in the ball. Returns B + D and the multiplier."""
    free = _step(B, gradient, metric.diagonal, metric.coupling, step, lam)
    if ball is None or ball.distance(free) <= ball.radius:
        return free, 0.0

    from scipy.optimize import brentq  # slow to import, and only a ball that binds needs it

    pull = ball.weights * (B - ball.centre)

    def pulled(multiplier: float) -> Floats:
        diagonal = metric.diagonal + step * multiplier * ball.weights
        return _step(B, gradient + multiplier * pull, diagonal, metric.coupling, step, lam)

    def slack(multiplier: float) -> float:
        # The inverse distance is nearly linear in the multiplier, so few evaluations are needed.
        return ball.radius / max(ball.distance(pulled(multiplier)), 1e-300) - 1

    low, high = 0.0, float(metric.diagonal.mean() / ball.weights.mean() / step)
    while slack(high) < 0:
        low, high = high, 16 * high
    multiplier = brentq(slack, low, high, xtol=1e-300, rtol=1e-13, disp=False)
    return pulled(multiplier), multiplier


def _step(
    B: Floats, gradient: Floats, diagonal: Floats, coupling: Floats, step: float, lam: Floats
) -> Floats:
    new = np.zeros(B.shape)
    _solve_pairs(B, gradient, diagonal, coupling, step, lam, new)
    return new


@kernel
def _solve_pairs(
    B: Floats, gradient: Floats, diagonal: Floats, coupling: Floats, step: float, lam: Floats, new: Floats
) -> None:
    """For each pair, minimise (ax² + 2txy + by²)/2 − ux − vy + k|x| + m|y|, by trying each face in turn."""
    for i in range(len(B)):
        for j in range(i):
            a, b, t = diagonal[i, j], diagonal[j, i], coupling[i, j]
            u = a * B[i, j] + t * B[j, i] - step * gradient[i, j]
            v = b * B[j, i] + t * B[i, j] - step * gradient[j, i]
            k, m = step * lam[i, j], step * lam[j, i]
            x = (u - math.copysign(k, u)) / a if abs(u) > k else 0.0
            if abs(v - t * x) <= m:
                new[i, j] = x
                continue
            y = (v - math.copysign(m, v)) / b if abs(v) > m else 0.0
            if abs(u - t * y) <= k:
                new[j, i] = y
                continue
            # Each one's sign is the way that it is pulled when only the other may move.
            u, v = u - math.copysign(k, u - t * y), v - math.copysign(m, v - t * x)
            new[i, j], new[j, i] = (b * u - t * v) / (a * b - t * t), (a * v - t * u) / (a * b - t * t)


@kernel
def secant(
    old: Floats,
    new: Floats,
    old_gradient: Floats,
    gradient: Floats,
    diagonal: Floats,
    coupling: Floats,
    lam: Floats,
) -> tuple[float, float, float]:
    """The move's squared length in the metric, the true curvature along it, and the penalty at its end."""
    length = curvature = penalty = 0.0
    for i in range(len(old)):
        for j in range(len(old)):
            move = new[i, j] - old[i, j]
            length += move * (diagonal[i, j] * move + coupling[i, j] * (new[j, i] - old[j, i]))
            curvature += move * (gradient[i, j] - old_gradient[i, j])
            penalty += lam[i, j] * abs(new[i, j]) if new[i, j] != 0 else 0.0
    return length, curvature, penalty


@kernel
def violation(B: Floats, gradient: Floats, lam: Floats) -> float:
    """The largest violation of the first-order conditions of a smooth function plus λ‖B‖₁."""
    worst = 0.0
    for i in range(len(B)):
        for j in range(len(B)):
            g, weight = gradient[i, j], lam[i, j]
            excess = abs(g) - weight if B[i, j] == 0 else abs(g + math.copysign(weight, B[i, j]))
            if excess > worst:
                worst = excess
    return worst
