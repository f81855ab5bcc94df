"""The ADMM's Θ step: QUIC (Hsieh, Sustik, Dhillon and Ravikumar), extended with a quadratic term."""

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Floats
from cyclicdist.core.jit import kernel

MOST_STEPS = 100
MOST_HALVINGS = 40
ARMIJO = 1e-3


def quic(S: Floats, lam: float, rho: float, anchor: Floats, start: Floats, tol: float) -> Floats:
    """Minimise tr(SΘ) − log det Θ + λ‖Θ‖₁ + (ρ/2)‖Θ − anchor‖²_F, from a positive definite `start`.

    It stops when no entry of the least subgradient exceeds `tol`.
    """

    def evaluate(theta: Floats) -> tuple[float, Floats]:
        factor, failed = lapack.dpotrf(theta)
        if failed:
            return np.inf, factor
        penalties = lam * np.abs(theta).sum() + rho / 2 * np.square(theta - anchor).sum()
        return np.vdot(S, theta) - 2 * np.log(factor.diagonal()).sum() + penalties, factor

    theta = start
    value, factor = evaluate(theta)
    for step in range(MOST_STEPS):
        lower = lapack.dpotri(factor)[0].T
        W = lower + np.triu(lower.T, 1)
        gradient = S - W + rho * (theta - anchor)
        if (np.abs(gradient + lam * np.sign(theta)) - lam * (theta == 0)).max() <= tol:
            break
        direction, decrease = _newton_direction(theta, W, gradient, lam, rho, 2 + step)
        rounding = 1e-14 * abs(value)
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            trial = theta + length * direction
            trial_value, trial_factor = evaluate(trial)
            if trial_value <= value + ARMIJO * length * decrease + rounding:
                theta, value, factor = trial, trial_value, trial_factor
                break
        else:
            break
    return theta


@kernel
def _newton_direction(
    theta: Floats, W: Floats, gradient: Floats, lam: float, rho: float, sweeps: int
) -> tuple[Floats, float]:
    """Coordinate descent on the quadratic model, over the free entries. Also the decrease that it predicts.

    The Hessian is W ⊗ W + ρI with W = Θ⁻¹. Keeping U = DW makes one coordinate cost O(p).
    """
    p = len(theta)
    free = [(i, j) for i in range(p) for j in range(i + 1) if theta[i, j] != 0 or abs(gradient[i, j]) > lam]
    D, U = np.zeros((p, p)), np.zeros((p, p))
    for _ in range(sweeps):
        for i, j in free:
            a = W[i, j] ** 2 + rho + (W[i, i] * W[j, j] if i != j else 0.0)
            b = gradient[i, j] + rho * D[i, j]
            for m in range(p):
                b += W[i, m] * U[m, j]
            unpenalised = theta[i, j] + D[i, j] - b / a
            entry = np.sign(unpenalised) * max(abs(unpenalised) - lam / a, 0.0) - theta[i, j]
            change = entry - D[i, j]
            if change == 0:
                continue
            D[i, j] = D[j, i] = entry
            for m in range(p):
                U[i, m] += change * W[j, m]
            if i != j:
                for m in range(p):
                    U[j, m] += change * W[i, m]
    return D, (gradient * D + lam * (np.abs(theta + D) - np.abs(theta))).sum()
