"""`init`'s penalty λ Σ_e w_e ‖Θ^e(B)‖₁, in the smooth form that the method of multipliers gives it.

Splitting off Z_e = Θ^e(B) and minimising over Z_e leaves a Huber function of Θ^e + Y_e/ρ, whose derivative
W_e = clip(ρΘ^e + Y_e, ±λ) is also the next multiplier. The Θ^e are formed one at a time and never stored.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.determinant import merge_repeats
from cyclicdist.core.resources import require_memory
from cyclicdist.core.shards import Shard

# Multipliers are bounded by λ, so single precision is ample, and halves the largest array.
Duals = NDArray[np.float32]

_NO_DUALS = np.empty((0, 0, 0), dtype=np.float32)


class Experiments(NamedTuple):
    weights: Floats
    intervened: Bools
    exempt: Ints  # (m, 2): the (effect, cause) of each required edge


def distinct_experiments(shard: Shard, required: Bools) -> Experiments:
    return Experiments(
        *merge_repeats(shard.weights, shard.intervened), np.ascontiguousarray(np.argwhere(required))
    )


def first_duals(experiments: Experiments, lam: float) -> Duals:
    """The diagonal of Θ^e is positive, so its multipliers are known to be λ."""
    E, p = experiments.intervened.shape
    require_memory(3 * 4 * E * p * p, f"init, with {E} dense multipliers of {p} by {p},")
    return np.tile(lam * np.eye(p, dtype=np.float32), (E, 1, 1)).astype(np.float32, copy=False)


def scaled_duals(duals: Duals, factor: float) -> Duals:
    return duals * np.float32(factor)


def smoothed(
    experiments: Experiments, duals: Duals, B: Floats, lam: float, rho: float
) -> tuple[float, Floats]:
    """The smoothed penalty and its gradient in B."""
    return _sweep(np.eye(len(B)) - B, *experiments, duals, lam, rho, _NO_DUALS)


def next_duals(experiments: Experiments, duals: Duals, B: Floats, lam: float, rho: float) -> Duals:
    new = np.empty_like(duals)
    _sweep(np.eye(len(B)) - B, *experiments, duals, lam, rho, new)
    return new


def largest_change(old: Duals, new: Duals) -> float:
    return max((float(np.abs(b - a).max()) for a, b in zip(old, new, strict=True)), default=0.0)


def penalty(experiments: Experiments, B: Floats) -> tuple[float]:
    """Σ_e w_e ‖Θ^e(B)‖₁."""
    value = 0.0
    for weight, targets, theta in _precisions(experiments, B):
        i, j = experiments.exempt[~targets[experiments.exempt[:, 0]]].T
        theta[i, j] = theta[j, i] = 0
        value += weight * np.abs(theta).sum()
    return (value,)


def kinks(experiments: Experiments, B: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Counts of zeros of Θ^e at (i, j): where e leaves i alone and sets j, and where it leaves both alone."""
    one_way, both_ways = np.zeros(B.shape), np.zeros(B.shape)
    for _, targets, theta in _precisions(experiments, B):
        zero = (np.abs(theta) < tolerance) & ~targets[:, None]
        one_way += zero & targets
        both_ways += zero & ~targets
    return one_way, both_ways


def _precisions(experiments: Experiments, B: Floats) -> Iterator[tuple[float, Bools, Floats]]:
    M = np.eye(len(B)) - B
    whole = M.T @ M
    for weight, targets in zip(experiments.weights, experiments.intervened, strict=True):
        theta = whole - M[targets].T @ M[targets]
        theta[targets, targets] += 1
        yield weight, targets, theta


@kernel
def _sweep(
    M: Floats,
    weights: Floats,
    intervened: Bools,
    exempt: Ints,
    duals: Duals,
    lam: float,
    rho: float,
    new_duals: Duals,
) -> tuple[float, Floats]:
    p = len(M)
    whole, nothing = M.T @ M, np.zeros((p, p))
    gradient, small_sum, W = np.zeros((p, p)), np.zeros((p, p)), np.empty((p, p))
    value = 0.0
    for e in range(len(weights)):
        # Θ^e is MᵀM less the intervened rows' part, or the other rows' part alone: take the fewer rows.
        small = 2 * intervened[e].sum() < p - 2
        rows = np.flatnonzero(intervened[e] == small)
        part, sign, base = M[rows], -1.0 if small else 1.0, whole if small else nothing
        np.dot(part.T, part, W)
        for target in np.flatnonzero(intervened[e]):
            W[target, target] += sign
        for a in range(len(exempt)):
            i, j = exempt[a, 0], exempt[a, 1]
            if not intervened[e, i]:  # as if Θ^e were zero there, which costs nothing
                W[i, j] = W[j, i] = -sign * base[i, j]
        value += weights[e] * _clip(W.ravel(), sign, base.ravel(), duals[e].ravel(), lam, rho)
        if len(new_duals):
            new_duals[e] = W
            continue
        if small:
            for i in range(p):
                for j in range(p):
                    small_sum[i, j] += weights[e] * W[i, j]
        product = part @ W
        for a in range(len(rows)):
            for j in range(p):
                gradient[rows[a], j] -= 2 * sign * weights[e] * product[a, j]
    gradient -= 2 * (M @ small_sum)
    np.fill_diagonal(gradient, 0.0)
    return value, gradient


@kernel
def _clip(W: Floats, sign: float, base: Floats, dual: Duals, lam: float, rho: float) -> float:
    value = 0.0
    for k in range(len(W)):
        shifted = rho * (base[k] + sign * W[k]) + dual[k]
        clipped = lam if shifted > lam else -lam if shifted < -lam else shifted
        value += clipped * (shifted - 0.5 * clipped)
        W[k] = clipped
    return value / rho
