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


# A cause's activity in one profile. Its bend is the square of its mean, or 0 if the profile defines it.
ENTRY = np.dtype([("profile", int), ("offset", float), ("mean", float), ("doubt", float), ("bend", float)])
Entries = np.ndarray


class Regressions(NamedTuple):
    """The data. The regressors are a sparse (causes, profiles) matrix, in compressed rows."""

    responses: Floats  # (variables, profiles)
    variances: Floats  # v, which is infinite where the variable is targeted
    offsets: Floats  # (profiles,): 1 where the intercept applies
    baseline_variances: Floats  # (variables,) v₀
    starts: Ints
    entries: Entries  # one array, since Numba counts a reference to each array in each call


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
    precision = pull = 0.0
    for t in range(len(data.offsets)):
        row[0, t], row[1, t] = data.responses[i, t], data.variances[i, t]
        share = data.offsets[t] / data.variances[i, t]
        precision, pull = precision + share, pull + share * data.responses[i, t]
    sums[0], sums[1], sums[2] = precision, pull, data.baseline_variances[i]
    for s in range(slots.starts[i], slots.starts[i + 1]):
        if slots.weights[s] != 0:
            _change(_regressor(data, slots, s), slots.weights[s], 1.0, curvature, row, sums, 1)


@subkernel
def _regressor(data: Regressions, slots: Slots, s: int) -> Entries:
    return data.entries[data.starts[slots.causes[s]] : data.starts[slots.causes[s] + 1]]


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
        _change(_regressor(data, slots, held), old, -1.0, curvature, row, sums, 1)
        b[held] = 0
    chosen, best = -1, _gumbel() if alone else -np.inf
    for s in range(first, last):
        if b[s] == 0:
            x, scale = _regressor(data, slots, s), slots.scales[s]
            options[0, s], options[1, s] = centre, width = _laplace(x, scale, curvature, row, sums)
            options[2, s] = slots.log_odds[s] + _log_weight(
                x, centre, scale, centre, width, curvature, row, sums
            )
            score = options[2, s] + _gumbel()
            if score > best:
                chosen, best = s, score
    new = log_ratio = 0.0
    if chosen >= 0:
        u = np.random.random() + 1e-17
        new = options[0, chosen] + options[1, chosen] * math.log(u / (1 - u))
    for s, weight, sign in ((chosen, new, 1.0), (held, old, -1.0)):
        if weight != 0:
            x, scale = _regressor(data, slots, s), slots.scales[s]
            exact = _log_weight(x, weight, scale, options[0, s], options[1, s], curvature, row, sums)
            log_ratio += sign * (slots.log_odds[s] + exact - options[2, s])
    chance = 1 / (1 + math.exp(min(-options[2, held], 300.0))) - (chosen >= 0)
    if log_ratio < 0 and math.log(np.random.random() + 1e-300) > log_ratio:
        chosen, new = held, old
    if new != 0:
        _change(_regressor(data, slots, chosen), new, 1.0, curvature, row, sums, 1)
        b[chosen] = new
    return chance + (new != 0)


@subkernel
def _log_weight(
    x: Entries,
    weight: float,
    scale: float,
    centre: float,
    width: float,
    curvature: float,
    row: Floats,
    sums: Floats,
) -> float:
    """The log of the likelihood ratio for this weight, times its slab's density, over its proposal's."""
    gap, tail = abs(weight - centre) / width, 1 + (weight / scale) ** 2 / 4
    slab = 0.375 / (scale * tail * tail * math.sqrt(tail))
    gain = _change(x, weight, 1.0, curvature, row, sums, 0)
    return gain + gap + math.log(slab * width * (1 + math.exp(-gap)) ** 2)


@subkernel
def _change(
    x: Entries, weight: float, sign: float, curvature: float, row: Floats, sums: Floats, keep: int
) -> float:
    """What the log-likelihood gains as a weight is put in, or with a `sign` of −1 is taken out."""
    gain, ratio, precision, pull = 0.0, 1.0, sums[0], sums[1]
    for e in x:
        r, s = row[0, e.profile], row[1, e.profile]
        new_r = r - sign * weight * e.mean
        new_s = s + sign * weight * weight * (e.doubt + curvature * e.bend)
        before, after = 1 / s, 1 / new_s
        gain += r * r * before - new_r * new_r * after
        precision += e.offset * (after - before)
        pull += e.offset * (new_r * after - r * before)
        ratio *= s * after
        if not 1e-100 < ratio < 1e100:  # one logarithm serves for many factors
            gain, ratio = gain + math.log(ratio), 1.0
        if keep:
            row[0, e.profile], row[1, e.profile] = new_r, new_s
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
def _laplace(x: Entries, scale: float, curvature: float, row: Floats, sums: Floats) -> tuple[float, float]:
    """The centre and the scale of a weight's proposal, by reweighted least squares."""
    # The first step counts each profile as if the weight explained all of its residual.
    weight, information, first = 0.0, 1.0, True
    for _ in range(3):
        information, pull, shared = 1.25 / (scale * scale + weight * weight / 4), 0.0, 0.0
        precision, total = sums[0], sums[1]
        for e in x:
            r, s = row[0, e.profile], row[1, e.profile]
            square = r * r / (e.mean * e.mean + e.doubt + 1e-300) if first else weight * weight
            w = 1 / (s + square * (e.doubt + curvature * e.bend))
            information += w * e.mean * e.mean
            pull += w * e.mean * r
            shared += e.offset * w * e.mean
            precision += e.offset * (w - 1 / s)
            total += e.offset * r * (w - 1 / s)
        pooled = precision + 1 / (sums[2] + 1e-300)
        information -= shared * shared / pooled
        step = (pull - shared * total / pooled) / information - weight
        weight, first = weight + step, False
        if step * step * information < 1:  # a proposal need be no nearer, and most weights are about zero
            break
    return weight, _LOGISTIC / math.sqrt(information)


@subkernel
def _add_fits(
    data: Regressions, slots: Slots, i: int, curvature: float, row: Floats, sums: Floats, fits: Floats
) -> None:
    bent = np.zeros(len(data.offsets))
    for s in range(slots.starts[i], slots.starts[i + 1]):
        if slots.weights[s] != 0:
            for e in _regressor(data, slots, s):
                bent[e.profile] += slots.weights[s] ** 2 * e.bend
    at = np.nonzero(bent)[0]
    for k in range(len(CURVATURES)):
        squares, ratio, precision, pull = 0.0, 1.0, sums[0], sums[1]
        for t in at:
            r, before = row[0, t], 1 / row[1, t]
            after = 1 / (row[1, t] + (CURVATURES[k] - curvature) * bent[t])
            squares += r * r * after
            precision += data.offsets[t] * (after - before)
            pull += data.offsets[t] * r * (after - before)
            ratio *= row[1, t] * after
            if not 1e-100 < ratio < 1e100:
                squares, ratio = squares - math.log(ratio), 1.0
        fits[k] += (math.log(ratio) - squares) / 2 + _intercept(precision, pull, sums[2])


@subkernel
def _gumbel() -> float:
    """Add one to each of several log weights, and the largest is a draw among them."""
    return -math.log(-math.log(np.random.random() + 1e-300))
