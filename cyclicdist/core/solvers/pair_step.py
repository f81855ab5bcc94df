"""The proximal step of an ℓ1 penalty and a ball, solved exactly in a metric on the pairs (B_ij, B_ji)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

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


@kernel
def _step(
    B: Floats, gradient: Floats, diagonal: Floats, coupling: Floats, step: float, lam: Floats
) -> Floats:
    p = len(B)
    new = np.zeros((p, p))
    for i in range(p):
        for j in range(i):
            a, b, t = diagonal[i, j], diagonal[j, i], coupling[i, j]
            u = a * B[i, j] + t * B[j, i] - step * gradient[i, j]
            v = b * B[j, i] + t * B[i, j] - step * gradient[j, i]
            first, second = step * lam[i, j], step * lam[j, i]
            if abs(u) > first or abs(v) > second:
                new[i, j], new[j, i] = _pair_lasso(a, b, t, u, v, first, second)
    return new


@kernel
def _pair_lasso(a: float, b: float, t: float, u: float, v: float, k: float, m: float) -> tuple[float, float]:
    """Minimise (ax² + 2txy + by²)/2 − ux − vy + k|x| + m|y|, by trying each face in turn."""
    x = np.sign(u) * max(abs(u) - k, 0.0) / a
    if abs(v - t * x) <= m:
        return x, 0.0
    y = np.sign(v) * max(abs(v) - m, 0.0) / b
    if abs(u - t * y) <= k:
        return 0.0, y
    # Each one's sign is the way that it is pulled when only the other may move.
    u, v = u - k * np.sign(u - t * y), v - m * np.sign(v - t * x)
    determinant = a * b - t * t
    return (b * u - t * v) / determinant, (a * v - t * u) / determinant


@kernel
def secant(old: Floats, new: Floats, diagonal: Floats, coupling: Floats, lam: Floats) -> tuple[float, float]:
    """The squared length of the move in the metric, and the penalty at its end."""
    length = norm = 0.0
    for i in range(len(old)):
        for j in range(len(old)):
            move = new[i, j] - old[i, j]
            if new[i, j] != 0:
                norm += lam[i, j] * abs(new[i, j])
            if move != 0:
                length += move * (diagonal[i, j] * move + coupling[i, j] * (new[j, i] - old[j, i]))
    return length, norm


@kernel
def violation(B: Floats, gradient: Floats, lam: Floats) -> float:
    """The largest violation of the first-order conditions of a smooth function plus λ‖B‖₁."""
    worst = 0.0
    for i in range(len(B)):
        for j in range(len(B)):
            g, weight = gradient[i, j], lam[i, j]
            worst = max(worst, abs(g) - weight if B[i, j] == 0 else abs(g + weight * np.sign(B[i, j])))
    return worst
