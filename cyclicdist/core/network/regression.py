"""Sparse regression of each variable's responses y on the activities x, by Metropolis–Hastings.

    y[t] ~ N(a + Σ_c b[c] · x[c, t],   v[t] + Σ_c b[c]² · slack[c, t])
    b[c] is 0 or, with the given odds, Student's t with 4 degrees;   a ~ N(0, v₀)

The slack is the variance of x, plus κ · x² where the effect may bend. The intercept a is integrated out.
There is one move. A weight is taken out, and the gap is filled from a list of options by a draw from their
Laplace approximations. That is accepted with the ratio of the importance weights, so the chain is exact.
"""

# ruff: noqa: NPY002 (Numba gives each thread its own legacy generator, which compiles far sooner)

import math
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import kernel, subkernel

CURVATURES = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3])  # the values of κ
_LOGISTIC = 0.59  # the scale at which that distribution is nearest to the standard normal


class Regressions(NamedTuple):
    """The data. The regressors are a sparse (causes, profiles) matrix, in compressed rows."""

    responses: Floats  # (variables, profiles)
    variances: Floats  # v, which is infinite where the variable is targeted
    offsets: Floats  # (profiles,): 1 where the intercept applies
    baseline_variances: Floats  # (variables,) v₀
    starts: Ints
    profiles: Ints
    means: Floats
    doubts: Floats  # the variances of those means
    bends: Floats  # their squares, or 0 where the profile defines the cause


class Slots(NamedTuple):
    """The causes that each variable chooses among, in compressed rows, with their priors and their state."""

    starts: Ints
    causes: Ints
    log_odds: Floats
    scales: Floats
    weights: Floats  # b


@kernel
def sweep(
    data: Regressions, slots: Slots, curvatures: Floats, sweeps: int, seed: int, totals: Floats, fits: Floats
) -> None:
    """Adds to `totals` (4, slots) each one's chance and, if it is in, 1, b and b², once for each sweep.

    Adds to `fits` (variables, κ) the last state's log-likelihood at each of the CURVATURES.
    """
    np.random.seed(seed)
    T, b = len(data.offsets), slots.weights
    row, sums = np.empty((2, T)), np.empty(3)
    options = np.empty((3, len(slots.causes)))
    for i in range(len(slots.starts) - 1):
        first, last, curvature = slots.starts[i], slots.starts[i + 1], curvatures[i]
        if first == last:
            continue
        _load(data, slots, i, curvature, row, sums)
        for _ in range(sweeps):
            size = 0
            for s in range(first, last):
                totals[0, s] += _refill(data, slots, s, s, s + 1, curvature, row, sums, options)
                size += b[s] != 0
            # One cause may give way to another, as a grandparent does to a parent.
            place = int(np.random.random() * size)
            for s in range(first, last * (size < last - first)):
                place -= b[s] != 0
                if place < 0:
                    _refill(data, slots, s, first, last, curvature, row, sums, options)
                    break
            for s in range(first, last):
                totals[1, s] += b[s] != 0
                totals[2, s] += b[s]
                totals[3, s] += b[s] ** 2
        _add_fits(data, slots, i, curvature, row, sums, fits[i])


@subkernel
def _load(data: Regressions, slots: Slots, i: int, curvature: float, row: Floats, sums: Floats) -> None:
    """`row` holds the residuals and their variances. `sums` holds Σ 1/s, Σ r/s and v₀."""
    sums[0], sums[1], sums[2] = 0, 0, data.baseline_variances[i]
    for t in range(len(data.offsets)):
        row[0, t], row[1, t] = data.responses[i, t], data.variances[i, t]
        sums[0] += data.offsets[t] / row[1, t]
        sums[1] += data.offsets[t] * row[0, t] / row[1, t]
    for s in range(slots.starts[i], slots.starts[i + 1]):
        if slots.weights[s] != 0:
            _change(data, slots.causes[s], slots.weights[s], 1.0, curvature, row, sums, 1)


@subkernel
def _refill(
    data: Regressions,
    slots: Slots,
    held: int,
    first: int,
    last: int,
    curvature: float,
    row: Floats,
    sums: Floats,
    options: Floats,
) -> float:
    """Empty the slot `held`, and fill one of the empty ones from `first` to `last`. If that is the only one,
    it may stay empty: the result then estimates its chance, with the proposal as a control variate.
    """
    b, old, alone = slots.weights, slots.weights[held], last - first == 1
    if old != 0:
        _change(data, slots.causes[held], old, -1.0, curvature, row, sums, 1)
        b[held] = 0
    chosen, best = -1, _gumbel() if alone else -np.inf
    for s in range(first, last):
        if b[s] == 0:
            options[0, s], options[1, s] = _laplace(
                data, slots.causes[s], slots.scales[s], curvature, row, sums
            )
            options[2, s] = _log_weight(data, slots, s, options[0, s], options, curvature, row, sums)
            score = options[2, s] + _gumbel()
            if score > best:
                chosen, best = s, score
    new = log_ratio = 0.0
    if chosen >= 0:
        u = np.random.random() + 1e-17
        new = options[0, chosen] + options[1, chosen] * math.log(u / (1 - u))
        log_ratio += _log_weight(data, slots, chosen, new, options, curvature, row, sums) - options[2, chosen]
    if old != 0:
        log_ratio -= _log_weight(data, slots, held, old, options, curvature, row, sums) - options[2, held]
    chance = 1 / (1 + math.exp(min(-options[2, held], 300.0))) - (chosen >= 0)
    if math.log(np.random.random() + 1e-300) > log_ratio:
        chosen, new = held, old
    if new != 0:
        _change(data, slots.causes[chosen], new, 1.0, curvature, row, sums, 1)
        b[chosen] = new
    return chance + (new != 0)


@subkernel
def _log_weight(
    data: Regressions,
    slots: Slots,
    s: int,
    weight: float,
    options: Floats,
    curvature: float,
    row: Floats,
    sums: Floats,
) -> float:
    """The log of the posterior with this weight, over that without it, over the proposal's density."""
    gap, scale = abs(weight - options[0, s]) / options[1, s], slots.scales[s]
    prior = 0.375 / scale / (1 + (weight / scale) ** 2 / 4) ** 2.5
    gain = _change(data, slots.causes[s], weight, 1.0, curvature, row, sums, 0)
    return gain + slots.log_odds[s] + gap + math.log(prior * options[1, s] * (1 + math.exp(-gap)) ** 2)


@subkernel
def _change(
    data: Regressions,
    cause: int,
    weight: float,
    sign: float,
    curvature: float,
    row: Floats,
    sums: Floats,
    keep: int,
) -> float:
    """What the log-likelihood gains as a weight is put in, or with a `sign` of −1 is taken out."""
    gain, ratio, precision, pull = 0.0, 1.0, sums[0], sums[1]
    for e in range(data.starts[cause], data.starts[cause + 1]):
        t = data.profiles[e]
        r, s = row[0, t], row[1, t]
        new_r = r - sign * weight * data.means[e]
        new_s = s + sign * weight * weight * (data.doubts[e] + curvature * data.bends[e])
        before, after = 1 / s, 1 / new_s
        gain += r * r * before - new_r * new_r * after
        precision += data.offsets[t] * (after - before)
        pull += data.offsets[t] * (new_r * after - r * before)
        ratio *= s * after
        if not 1e-100 < ratio < 1e100:  # one logarithm serves for many factors
            gain, ratio = gain + math.log(ratio), 1.0
        if keep:
            row[0, t], row[1, t] = new_r, new_s
    if keep:
        sums[0], sums[1] = precision, pull
        return 0.0
    shared = _intercept(precision, pull, sums[2]) - _intercept(sums[0], sums[1], sums[2])
    return (gain + math.log(ratio)) / 2 + shared


@subkernel
def _intercept(precision: float, pull: float, variance: float) -> float:
    """The log of the factor by which integrating it out multiplies the likelihood."""
    inflation = 1 + precision * variance
    return (pull * pull * variance / inflation - math.log(inflation)) / 2


@subkernel
def _laplace(
    data: Regressions, cause: int, scale: float, curvature: float, row: Floats, sums: Floats
) -> tuple[float, float]:
    """The centre and the scale of a weight's proposal, by reweighted least squares."""
    # The first step counts each profile as if the weight explained all of its residual.
    weight, information, first = 0.0, 1.0, 1.0
    for _ in range(3):
        information, pull, shared = 1.25 / (scale * scale + weight * weight / 4), 0.0, 0.0
        precision, total = sums[0], sums[1]
        for e in range(data.starts[cause], data.starts[cause + 1]):
            t, x = data.profiles[e], data.means[e]
            r, s = row[0, t], row[1, t]
            square = weight * weight + first * r * r / (x * x + data.doubts[e] + 1e-300)
            w = 1 / (s + square * (data.doubts[e] + curvature * data.bends[e]))
            information += w * x * x
            pull += w * x * r
            shared += data.offsets[t] * w * x
            precision += data.offsets[t] * (w - 1 / s)
            total += data.offsets[t] * r * (w - 1 / s)
        pooled = precision + 1 / (sums[2] + 1e-300)
        information -= shared * shared / pooled
        weight, first = (pull - shared * total / pooled) / information, 0.0
    return weight, _LOGISTIC / math.sqrt(information)


@subkernel
def _add_fits(
    data: Regressions, slots: Slots, i: int, curvature: float, row: Floats, sums: Floats, fits: Floats
) -> None:
    bent = np.zeros(len(data.offsets))
    for s in range(slots.starts[i], slots.starts[i + 1]):
        cause = slots.causes[s]
        for e in range(data.starts[cause], data.starts[cause + 1] * (slots.weights[s] != 0)):
            bent[data.profiles[e]] += slots.weights[s] ** 2 * data.bends[e]
    changes = np.zeros((2, len(CURVATURES)))
    for t in range(len(bent)):
        for k in range(len(CURVATURES) * (bent[t] > 0)):
            r, s = row[0, t], row[1, t] + (CURVATURES[k] - curvature) * bent[t]
            fits[k] -= (r * r / s + math.log(s)) / 2
            changes[0, k] += data.offsets[t] * (1 / s - 1 / row[1, t])
            changes[1, k] += data.offsets[t] * r * (1 / s - 1 / row[1, t])
    for k in range(len(CURVATURES)):
        fits[k] += _intercept(sums[0] + changes[0, k], sums[1] + changes[1, k], sums[2])


@subkernel
def _gumbel() -> float:
    """Add one to each of several log weights, and the largest is a draw among them."""
    return -math.log(-math.log(np.random.random() + 1e-300))
