"""`init` by the non-convex ADMM of section 4.1.

    minimise Σ_e w_e [ℓ(Θ^e, Σ̂^e) + λ‖Θ^e‖₁]   subject to   Θ^e = (I − U_e B)ᵀ(I − U_e B).

The Θ^e and their scaled duals Λ^e stay on their shard. Only B and sums travel.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from cyclicdist.core.arrays import Floats
from cyclicdist.core.reference.likelihood import Experiments, likelihood, low_rank_precision, prepare
from cyclicdist.core.reference.quic import quic
from cyclicdist.core.shards import Held, Shards, total
from cyclicdist.core.solution import Solution

MOST_ITERATIONS = 2000
IMBALANCE = 3  # ρ doubles or halves when one residual is this many times the other
ACCURACY = 0.1  # of the two inner solves, relative to the last residual


@dataclass(frozen=True, eq=False)
class Split:
    """One shard's variables, a (p, p) matrix for each experiment."""

    thetas: list[Floats]
    duals: list[Floats]


def solve_init(
    shards: Shards,
    lam: float,
    start: Floats,
    state: tuple[Held, Held, float] | None = None,
    tol: float = 1e-4,
) -> Solution:
    """A stationary point of T_init. `state` is the previous λ's, and `tol` bounds the residuals per row."""
    if state is None:
        experiments = shards.keep(prepare, shards.data)
        state = experiments, shards.keep(_first_split, experiments), 1.0
    experiments, split, rho = state
    B, residual, iterations = start, np.inf, 0
    while residual > tol and iterations < MOST_ITERATIONS:
        accuracy = ACCURACY * min(residual, 0.01)
        split = shards.keep(_theta_step, experiments, split, B, lam, rho, accuracy)
        previous, B = B, _b_step(shards, experiments, split, B, accuracy / max(rho, 1))
        gap, move, rows = total(shards, _residuals, experiments, split, B, previous)
        primal, dual = np.sqrt(gap / rows), rho * np.sqrt(move / rows)
        growth = 2.0 if primal > IMBALANCE * dual else 0.5 if dual > IMBALANCE * primal else 1.0
        split = shards.keep(_dual_step, experiments, split, B, growth)
        # Small residuals prove nothing while the inner solves are too loose to move.
        rho, residual, iterations = rho * growth, max(primal, dual, accuracy), iterations + 1
    (objective,) = total(shards, _objective, experiments, B, lam)
    return Solution(B, objective, iterations, bool(residual <= tol), (experiments, split, rho))


def _precisions(experiments: Experiments, B: Floats) -> Iterator[Floats]:
    M = np.eye(len(B)) - B
    gram = M.T @ M
    return (low_rank_precision(M, gram, J) for J in experiments.targets)


def _first_split(experiments: Experiments) -> Split:
    E, p = len(experiments.targets), len(experiments.pooled)
    return Split([np.eye(p)] * E, [np.zeros((p, p))] * E)


def _theta_step(
    experiments: Experiments, split: Split, B: Floats, lam: float, rho: float, tol: float
) -> Split:
    """Θ^e ← argmin ℓ(Θ, Σ̂^e) + λ‖Θ‖₁ + (ρ/2)‖Θ − Θ^e(B) + Λ^e‖²_F. The weight w_e multiplies all of it."""
    each = zip(
        experiments.second_moments, _precisions(experiments, B), split.thetas, split.duals, strict=True
    )
    thetas = [quic(S, float(lam), rho, implied - dual, theta, tol) for S, implied, theta, dual in each]
    return Split(thetas, split.duals)


def _b_step(shards: Shards, experiments: Held, split: Held, start: Floats, tol: float) -> Floats:
    """B ← a local minimum of Σ_e w_e ‖Θ^e − Θ^e(B) + Λ^e‖²_F, by L-BFGS."""

    def objective(x: Floats) -> tuple[float, Floats]:
        value, gradient, weight = total(shards, misfit, experiments, split, x.reshape(start.shape).copy())
        return value / weight, gradient.ravel() / weight

    options = {"gtol": tol, "ftol": 0, "maxiter": 200}
    return minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options).x.reshape(
        start.shape
    )


def misfit(experiments: Experiments, split: Split, B: Floats) -> tuple[float, Floats, float]:
    """The B step's objective and its gradient 4 Σ_e w_e U_e M R^e, in O(p³ + Ekp²), and Σ_e w_e."""
    M = np.eye(len(B)) - B
    value, pooled, cut = 0.0, np.zeros_like(B), np.zeros_like(B)
    for w, J, gap, dual in zip(
        experiments.weights, experiments.targets, _gaps(experiments, split, B), split.duals, strict=True
    ):
        R = gap + dual
        value += w * np.vdot(R, R)
        pooled += w * R
        cut[J] += w * (M[J] @ R)
    gradient = 4 * (M @ pooled - cut)
    np.fill_diagonal(gradient, 0)
    return value, gradient, experiments.weights.sum()


def _gaps(experiments: Experiments, split: Split, B: Floats) -> Iterator[Floats]:
    """Each Θ^e − Θ^e(B)."""
    return (theta - implied for theta, implied in zip(split.thetas, _precisions(experiments, B), strict=True))


def _dual_step(experiments: Experiments, split: Split, B: Floats, growth: float) -> Split:
    """Λ^e ← Λ^e + Θ^e − Θ^e(B), rescaled for a ρ that is about to be multiplied by `growth`."""
    gaps = _gaps(experiments, split, B)
    return Split(split.thetas, [(dual + gap) / growth for dual, gap in zip(split.duals, gaps, strict=True)])


def _residuals(
    experiments: Experiments, split: Split, B: Floats, previous: Floats
) -> tuple[float, float, float]:
    """The squared primal residual, the squared move of Θ^e(B), and the number of rows that they sum over."""
    each = zip(split.thetas, _precisions(experiments, B), _precisions(experiments, previous), strict=True)
    squares = [(np.sum((theta - new) ** 2), np.sum((new - old) ** 2)) for theta, new, old in each]
    gap, move = experiments.weights @ np.array(squares)
    return gap, move, experiments.weights.sum() * len(B)


def _objective(experiments: Experiments, B: Floats, lam: float) -> tuple[float]:
    norms = [np.abs(implied).sum() for implied in _precisions(experiments, B)]
    return (float(likelihood(experiments, B)[0] + lam * (experiments.weights @ norms)),)
