"""Which causes a row has: Gibbs sampling under a spike-and-slab prior, with the weights integrated out.

The row's normal equations are kept swept on the causes that are in (Goodnight, 1979). The odds of adding,
dropping or exchanging a cause can then be read off, and only a change costs anything.
"""

import math

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.jit import kernel


@kernel
def sample_rows(
    systems: Floats, log_odds: Floats, included: Bools, uniforms: Floats, sums: Floats, odds: Floats
) -> None:
    """Run a chain for each row, from `included` (rows, C), which is left at the last draw.

    `systems` (rows, C, C + 1) holds the posterior precisions with the right-hand side as a last column, and
    is overwritten. `uniforms` is (sweeps, 3, C), and `odds` (C,) is scratch space. For each cause `sums`
    (5, rows, C) gains, in every sweep: its probability given the others, that times its weight, and the
    weight's first moment, second moment and sampling variance were it in.
    """
    C = included.shape[1]
    for row in range(len(systems)):
        system, inside, prior = systems[row], included[row], log_odds[row]
        for j in range(C):
            if inside[j]:
                _sweep(system, j, 1.0)
        for step in range(len(uniforms)):
            size = 0
            for j in range(C):
                variance = -system[j, j] if inside[j] else 1 / max(system[j, j], 1e-12)
                weight = system[j, C] if inside[j] else system[j, C] * variance
                chance = 1 / (
                    1 + math.exp(-prior[j] - weight * weight / (2 * variance)) / math.sqrt(variance)
                )
                sums[0, row, j] += chance
                sums[1, row, j] += chance * weight
                sums[2, row, j] += weight
                sums[3, row, j] += weight * weight
                sums[4, row, j] += variance
                if (uniforms[step, 0, j] < chance) != inside[j]:
                    _sweep(system, j, -1.0 if inside[j] else 1.0)
                    inside[j] = not inside[j]
                size += inside[j]
            for turn in range(min(size, 3)):
                _exchange(
                    system, inside, prior, int(uniforms[step, 1, turn] * size), uniforms[step, 2, turn], odds
                )


@kernel
def _exchange(system: Floats, inside: Bools, prior: Floats, rank: int, uniform: float, odds: Floats) -> None:
    """Draw who takes the place of the `rank`-th cause. This is how a parent replaces a grandparent."""
    C, leaving = len(inside), -1
    while rank >= 0:
        leaving += 1
        rank -= inside[leaving]
    variance, weight = -system[leaving, leaving], system[leaving, C]
    staying = prior[leaving] + weight * weight / (2 * variance)
    total = 0.0
    for j in range(C):
        if j == leaving:
            total += math.sqrt(variance)
        elif not inside[j]:
            link = system[leaving, j]
            precision = max(system[j, j] + link * link / variance, 1e-12)
            pull = system[j, C] + link * weight / variance
            exponent = prior[j] + pull * pull / (2 * precision) - staying
            if exponent > -30:
                total += math.exp(min(exponent, 300.0)) / math.sqrt(precision)
        odds[j] = total
    for j in range(C):
        if odds[j] > uniform * total:
            if j != leaving:
                _sweep(system, leaving, -1.0)
                _sweep(system, j, 1.0)
                inside[leaving], inside[j] = False, True
            return


@kernel
def _sweep(system: Floats, k: int, sign: float) -> None:
    """Bring cause k into the regression (sign 1), or take it out (sign −1)."""
    pivot_row, inverse = system[k], 1 / system[k, k]
    for a in range(len(system)):
        if a != k:
            target, factor = system[a], system[a, k] * inverse
            for b in range(len(pivot_row)):
                target[b] -= factor * pivot_row[b]
            target[k] = sign * factor
    for b in range(len(pivot_row)):
        pivot_row[b] *= sign * inverse
    pivot_row[k] = -inverse


def draw_uniforms(seed: int, sweeps: int, candidates: int) -> Floats:
    """All rows share them, so that no result depends on how the rows are split among workers."""
    return np.random.default_rng(seed).random((sweeps, 3, max(candidates, 3)))
