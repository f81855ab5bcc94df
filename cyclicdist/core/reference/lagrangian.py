"""`loc` by the augmented Lagrangian method of section 4.2.

With a slack u ≤ R² and c = u − ‖B − centre‖²_F, each round minimises L(B) + λ‖B‖₁ + (ρ/2)(c + ν/ρ)² over
(B, u), and then sets ν ← ν + ρc. Writing B = B₊ − B₋ with both non-negative leaves only bounds, for L-BFGS-B.
"""

import numpy as np
from scipy.optimize import Bounds, minimize

from cyclicdist.core.arrays import Floats
from cyclicdist.core.reference.likelihood import likelihood
from cyclicdist.core.shards import Shard, Shards, total
from cyclicdist.core.solution import Solution

MOST_ROUNDS = 30
MOST_ITERATIONS = 5000  # of L-BFGS-B, over all rounds


def solve_loc(
    shards: Shards, lam: float, start: Floats, centre: Floats | None, radius: float, tol: float = 1e-6
) -> Solution:
    """A stationary point of T_loc within `radius` of `centre`, or anywhere if `centre` is None.

    `tol` is the aim for the projected gradient of the objective per experiment.
    """
    p, scale = len(start), total(shards, _scale, shards.data)

    def unpack(x: Floats) -> Floats:
        return (x[: p * p] - x[p * p : -1]).reshape(p, p)

    def constraint(x: Floats) -> float:
        # The last variable is u / 2R, which moves c as much as a step in B does.
        return 0.0 if centre is None else float(2 * radius * x[-1] - np.sum((unpack(x) - centre) ** 2))

    def lagrangian(x: Floats, nu: float, rho: float) -> tuple[float, Floats]:
        B, slack_gradient = unpack(x), 0.0
        value, gradient = total(shards, likelihood, shards.data, B)
        if centre is not None:
            pull = nu + rho * constraint(x)
            value += pull**2 / (2 * rho)
            gradient, slack_gradient = gradient - 2 * pull * (B - centre), 2 * pull * radius
        gradients = np.concatenate([lam + gradient.ravel(), lam - gradient.ravel(), [slack_gradient]])
        return (value + lam * x[:-1].sum()) / scale, gradients / scale

    def finish(B: Floats, iterations: int, converged: bool) -> Solution:
        objective = total(shards, likelihood, shards.data, B)[0] + lam * np.abs(B).sum()
        return Solution(B, float(objective), iterations, converged)

    if centre is None:
        radius, slack = 1.0, 0.0
    elif radius == 0:
        return finish(centre.copy(), 0, True)
    else:
        start = _into_ball(start, centre, radius)
        slack = np.sum((start - centre) ** 2) / (2 * radius)
    x = np.r_[np.maximum(start, 0).ravel(), np.maximum(-start, 0).ravel(), slack]
    bounds = Bounds(np.r_[np.zeros(2 * p * p), -np.inf], np.r_[np.full(2 * p * p, np.inf), radius / 2])
    nu, rho, violation, iterations, converged = 0.0, scale / radius**2, np.inf, 0, False
    for _ in range(MOST_ROUNDS):
        options = {"gtol": tol, "ftol": 0, "maxiter": MOST_ITERATIONS - iterations}
        result = minimize(lagrangian, x, (nu, rho), "L-BFGS-B", True, bounds=bounds, options=options)
        x, iterations, c = result.x, iterations + result.nit, constraint(result.x)
        # Rounding can end the line search just short of `tol`.
        stationary = np.abs(np.clip(x - result.jac, bounds.lb, bounds.ub) - x).max() <= 10 * tol
        converged = bool(stationary and np.isfinite(result.fun) and abs(c) <= tol * radius)
        if converged or iterations >= MOST_ITERATIONS:
            break
        nu += rho * c
        if abs(c) > max(violation / 4, tol * radius):
            rho *= 10
        violation = abs(c)
    B = unpack(x) if centre is None else _into_ball(unpack(x), centre, radius)
    return finish(B, iterations, converged)


def _scale(shard: Shard) -> float:
    """The size of L's curvature: about E, or more if the variances are large."""
    squares = np.einsum("ejj->ej", shard.cov) + shard.means**2
    return float(max(shard.weights @ squares.mean(axis=1), shard.weights.sum()))


def _into_ball(B: Floats, centre: Floats, radius: float) -> Floats:
    """`B` drawn towards `centre` until it is in the ball, keeping its zeros if there is room."""
    step = B - centre
    if np.sum(step**2) <= radius**2:
        return B
    room = radius**2 - np.sum(step[B == 0] ** 2)
    if room <= 0:
        return centre + step * (radius / np.linalg.norm(step))
    return np.where(B == 0, 0.0, centre + step * np.sqrt(room / np.sum(step[B != 0] ** 2)))
