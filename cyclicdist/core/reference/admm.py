"""`init` by the non-convex ADMM of section 4.1.

    minimise Σ_e w_e [ℓ(Θ^e, Σ̂^e) + λ‖Θ^e‖₁]   subject to   Θ^e = (I − U_e B)ᵀ(I − U_e B).

The Θ^e and their scaled duals Λ^e stay on their shard. Only B and sums travel.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.moments import precisions
from cyclicdist.core.reference.likelihood import likelihood, second_moments
from cyclicdist.core.reference.quic import quic
from cyclicdist.core.shards import Held, Shard, Shards, total
from cyclicdist.core.solution import Solution

MOST_ITERATIONS = 2000
IMBALANCE = 3  # ρ doubles or halves when one residual is this many times the other
ACCURACY = 0.1  # of the two inner solves, relative to the last residual


class Split(NamedTuple):
    """One shard's variables, each (E, p, p)."""

    thetas: Floats
    duals: Floats


def solve_init(
    shards: Shards, lam: float, start: Floats, state: tuple[Held, float] | None = None, tol: float = 1e-4
) -> Solution:
    """A stationary point of T_init. `state` is the previous λ's, and `tol` bounds the residuals per row."""
    split, rho = state or (shards.keep(_first_split, shards.data), 1.0)
    B, residual, iterations = start, np.inf, 0
    while residual > tol and iterations < MOST_ITERATIONS:
        accuracy = ACCURACY * min(residual, 0.01)
        split = shards.keep(_theta_step, shards.data, split, B, lam, rho, accuracy)
        previous, B = B, _b_step(shards, split, B, accuracy / max(rho, 1))
        gap, move, rows = total(shards, _residuals, shards.data, split, B, previous)
        primal, dual = np.sqrt(gap / rows), rho * np.sqrt(move / rows)
        growth = 2.0 if primal > IMBALANCE * dual else 0.5 if dual > IMBALANCE * primal else 1.0
        split = shards.keep(_dual_step, shards.data, split, B, growth)
        # Small residuals prove nothing while the inner solves are too loose to move.
        rho, residual, iterations = rho * growth, max(primal, dual, accuracy), iterations + 1
    objective = total(shards, _objective, shards.data, B, lam)
    return Solution(B, objective, iterations, bool(residual <= tol), (split, rho))


def _implied(shard: Shard, B: Floats) -> Floats:
    """(E, p, p): the Θ^e(B)."""
    return np.array(list(precisions(B, shard.intervened)))


def _first_split(shard: Shard) -> Split:
    duals = np.zeros_like(shard.cov)
    return Split(duals + np.eye(duals.shape[1]), duals)


def _theta_step(shard: Shard, split: Split, B: Floats, lam: float, rho: float, tol: float) -> Split:
    """Θ^e ← argmin ℓ(Θ, Σ̂^e) + λ‖Θ‖₁ + (ρ/2)‖Θ − Θ^e(B) + Λ^e‖²_F. The weight w_e multiplies all of it."""
    each = zip(second_moments(shard), _implied(shard, B) - split.duals, split.thetas, strict=True)
    thetas = [quic(S, float(lam), rho, anchor, theta, tol) for S, anchor, theta in each]
    return Split(np.array(thetas), split.duals)


def _b_step(shards: Shards, split: Held, start: Floats, tol: float) -> Floats:
    """B ← a local minimum of Σ_e w_e ‖Θ^e − Θ^e(B) + Λ^e‖²_F, by L-BFGS."""

    def objective(x: Floats) -> tuple[float, Floats]:
        value, gradient, weight = total(shards, misfit, shards.data, split, x.reshape(start.shape).copy())
        return value / weight, gradient.ravel() / weight

    options = {"gtol": tol, "ftol": 0, "maxiter": 200}
    result = minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return result.x.reshape(start.shape)


def misfit(shard: Shard, split: Split, B: Floats) -> tuple[float, Floats, float]:
    """The B step's objective and its gradient 4 Σ_e w_e U_e M R^e, in O(p³ + Ekp²), and Σ_e w_e."""
    M, R = np.eye(len(B)) - B, split.thetas - _implied(shard, B) + split.duals
    gradient = M @ np.tensordot(shard.weights, R, 1)
    for w, (J,), R_e in zip(shard.weights, map(np.nonzero, shard.intervened), R, strict=True):
        gradient[J] -= w * (M[J] @ R_e)
    np.fill_diagonal(gradient, 0)
    return _squared_norm(shard, R), 4 * gradient, shard.weights.sum()


def _dual_step(shard: Shard, split: Split, B: Floats, growth: float) -> Split:
    """Λ^e ← Λ^e + Θ^e − Θ^e(B), rescaled for a ρ that is about to be multiplied by `growth`."""
    return Split(split.thetas, (split.duals + split.thetas - _implied(shard, B)) / growth)


def _residuals(shard: Shard, split: Split, B: Floats, previous: Floats) -> tuple[float, float, float]:
    """The squared primal residual, the squared move of Θ^e(B), and the number of rows that they sum over."""
    new, old, rows = _implied(shard, B), _implied(shard, previous), shard.weights.sum() * len(B)
    return _squared_norm(shard, split.thetas - new), _squared_norm(shard, new - old), rows


def _squared_norm(shard: Shard, matrices: Floats) -> float:
    return float(shard.weights @ np.einsum("eij,eij->e", matrices, matrices))


def _objective(shard: Shard, B: Floats, lam: float) -> float:
    return likelihood(shard, B)[0] + lam * shard.weights @ np.abs(_implied(shard, B)).sum(axis=(1, 2))
