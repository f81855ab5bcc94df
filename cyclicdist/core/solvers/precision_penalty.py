"""`init`'s penalty λ Σ_e w_e ‖Θ^e(B)‖₁, in the smooth form that the method of multipliers gives it.

Splitting off Z_e = Θ^e(B) and minimising over Z_e leaves a Huber function of Θ^e + Y_e/ρ, whose derivative
W_e = clip(ρΘ^e + Y_e, ±λ) is also the next multiplier. The Θ^e are formed one at a time and never stored.

The multipliers are bounded by λ, so single precision is ample. It halves both the largest array and the time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.determinant import merge_repeats
from cyclicdist.core.model.moments import precisions
from cyclicdist.core.resources import require_memory
from cyclicdist.core.shards import Shard

Singles = NDArray[np.float32]

ROUNDING = 1e-6  # a generous bound on the relative error of the smoothed penalty
# Between two targets Θ^e is of second order in B, so it takes a larger ρ to hold such an entry as firmly.
_BETWEEN_TARGETS = 5.0
_NO_DUALS = np.empty((0, 0, 0), dtype=np.float32)


class Duals(NamedTuple):
    """A shard's multipliers, for each distinct set of targets, and what the update that made them found.

    With M = I − B and J_e the diagonal mask of the targets, Θ^e = M[others]ᵀM[others] + J_e. An experiment is
    `small` if it is cheaper to form that as MᵀM − M[targets]ᵀM[targets] + J_e.
    """

    weights: Floats  # (E,), summed over the experiments with the same targets
    intervened: Bools  # (E, p)
    exempt: Ints  # (m, 2): the (effect, cause) of each required edge
    small: Bools  # (E,)
    Y: Singles  # (E, p, p)
    found: tuple[float, Floats, int] | None = None  # as from `_sweep`


def first_duals(shard: Shard, required: Bools, lam: float) -> Duals:
    """The diagonal of Θ^e is positive, so its multipliers are known to be λ."""
    weights, intervened = merge_repeats(shard.weights, shard.intervened)
    E, p = intervened.shape
    require_memory(3 * 4 * E * p * p, f"init, with {E} dense multipliers of {p} by {p},")
    Y = np.tile((lam * np.eye(p)).astype(np.float32), (E, 1, 1))
    return Duals(weights, intervened, np.argwhere(required).copy(), 2 * intervened.sum(axis=1) < p - 2, Y)


def scaled_duals(duals: Duals, factor: float) -> Duals:
    return duals._replace(Y=duals.Y * np.float32(factor))


def smoothed(duals: Duals, B: Floats, lam: float, rho: float) -> tuple[float, Floats]:
    """The smoothed penalty and its gradient in B."""
    return _sweep(duals, _NO_DUALS, B, (lam, rho, rho, 0.0))[:2]


def next_duals(duals: Duals, B: Floats, lam: float, rho: float, next_rho: float, tolerance: float) -> Duals:
    """Update the multipliers at `rho`, and in the same pass evaluate the penalty with them at `next_rho`."""
    new = np.empty_like(duals.Y)
    return duals._replace(Y=new, found=_sweep(duals, new, B, (lam, rho, next_rho, tolerance)))


def findings(duals: Duals) -> tuple[float, Floats, int] | None:
    return duals.found


def penalty(duals: Duals, B: Floats) -> float:
    """Σ_e w_e ‖Θ^e(B)‖₁."""
    norms = []
    for targets, theta in zip(duals.intervened, precisions(B, duals.intervened), strict=True):
        i, j = duals.exempt[~targets[duals.exempt[:, 0]]].T
        theta[i, j] = theta[j, i] = 0
        norms.append(np.abs(theta).sum())
    return float(duals.weights @ norms)


def kinks(shard: Shard, B: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Counts of zeros of Θ^e at (i, j): where e leaves i alone and sets j, and where it leaves both alone."""
    _, intervened = merge_repeats(shard.weights, shard.intervened)
    one_way, both_ways = np.zeros((2, *B.shape))
    for targets, theta in zip(intervened, precisions(B, intervened), strict=True):
        zero = (np.abs(theta) < tolerance) & ~targets[:, None]
        one_way += zero & targets
        both_ways += zero & ~targets
    return one_way, both_ways


def _sweep(duals: Duals, new_Y: Singles, B: Floats, settings: tuple[float, ...]) -> tuple[float, Floats, int]:
    """The smoothed penalty, its gradient, and how many entries were further from Z_e than the tolerance.

    `settings` is (λ, ρ, next ρ, tolerance). Unless `new_Y` is empty, it first receives W_e at ρ, and the
    penalty is then evaluated with those multipliers.
    """
    p, any_small = len(B), duals.small.any()
    M, gradient = np.negative(B, dtype=np.float32), np.zeros(B.shape)
    M.flat[:: p + 1] = 1
    scratch = np.empty((4, p, p), dtype=np.float32)
    whole, small_sum = M.T @ M if any_small else M, np.zeros(B.shape, dtype=np.float32)
    value, unsettled = _sweep_experiments(
        M, whole, *duals[:5], new_Y, np.array(settings, dtype=np.float32), gradient, small_sum, scratch
    )
    if any_small:
        gradient -= 2 * (M @ small_sum)
    gradient.flat[:: p + 1] = 0
    return value, gradient, unsettled


@kernel
def _sweep_experiments(
    M: Singles,
    whole: Singles,
    weights: Floats,
    intervened: Bools,
    exempt: Ints,
    small: Bools,
    Y: Singles,
    new_Y: Singles,
    settings: Singles,
    gradient: Floats,
    small_sum: Singles,
    scratch: Singles,
) -> tuple[float, int]:
    """Add each experiment's part to `gradient`, but for M·W_e of the small ones, whose W_e go to `small_sum`.

    Θ^e = share·MᵀM + sign·partᵀpart + J_e. `factors` multiply ρ: row 1 is for a target's row of Θ^e.
    """
    p, value, unsettled = len(M), 0.0, 0
    lam, rho, next_rho, tolerance = settings[0], settings[1], settings[2], settings[3]
    W, part, product, factors = scratch[0], scratch[1], scratch[2], scratch[3]
    half = np.float32(0.5)
    for e in range(len(weights)):
        sign, share = np.float32(-1.0 if small[e] else 1.0), np.float32(1.0 if small[e] else 0.0)
        rows = 0
        for i in range(p):
            factors[0, i], factors[1, i] = 1.0, _BETWEEN_TARGETS if intervened[e, i] else 1.0
            if intervened[e, i] == small[e]:
                for j in range(p):
                    part[rows, j] = M[i, j]
                rows += 1
        np.dot(part[:rows].T, part[:rows], W)
        for i in range(p):
            W[i, i] += sign * intervened[e, i]
        for a in range(len(exempt)):
            i, j = exempt[a, 0], exempt[a, 1]
            if not intervened[e, i]:  # as if Θ^e were zero there, which costs nothing
                W[i, j] = W[j, i] = share * whole[i, j]

        for i in range(p):
            kind, total = 1 if intervened[e, i] else 0, np.float32(0.0)
            duals = Y[e, i]
            if len(new_Y):
                for j in range(p):
                    factor = rho * factors[kind, j]
                    shifted = factor * (share * whole[i, j] + sign * W[i, j]) + duals[j]
                    new = lam if shifted > lam else -lam if shifted < -lam else shifted
                    unsettled += abs(new - duals[j]) > factor * tolerance
                    new_Y[e, i, j] = new
                duals = new_Y[e, i]
            for j in range(p):
                factor = next_rho * factors[kind, j]
                shifted = factor * (share * whole[i, j] + sign * W[i, j]) + duals[j]
                clipped = lam if shifted > lam else -lam if shifted < -lam else shifted
                total += clipped * (shifted - half * clipped) / factor
                W[i, j] = clipped
            value += weights[e] * total

        if small[e]:
            weight = np.float32(weights[e])
            for i in range(p):
                for j in range(p):
                    small_sum[i, j] += weight * W[i, j]
        np.dot(part[:rows], W, product[:rows])
        rows, scale = 0, 2 * sign * weights[e]
        for i in range(p):
            if intervened[e, i] == small[e]:
                for j in range(p):
                    gradient[i, j] -= scale * product[rows, j]
                rows += 1
    return value, unsettled
