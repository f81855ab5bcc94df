"""How far a target was pushed, and how much of that its own value shows.

In a profile that targets it, a node has the activity m, and its value is misread by μ:

    m ~ a mixture of normals,    μ = (h − 1) · (m − r) + excess noise,    r = Σ_k B[j, k] · M[k]

h is one, or normal for a target that shows in part. r comes back round a loop, and shows, give or take
a half. Within a component of the mixture, (m, μ) is taken to be normal. So the draw is
exact, and a target can pass in one step from a dud to a large push that does not show.
"""

import math

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import subkernel
from cyclicdist.core.network.gibbs.draws import gumbel, log_add, log_normal, normal
from cyclicdist.core.network.gibbs.state import DUD, IN_FULL, IN_PART, Conditions, Reading, Report, State
from cyclicdist.core.network.profiles import Profiles

# The mixture, in units of the push that is expected. A hidden push is about log-normal. Where most pushes
# show, one can be seen to be slight, so the prior need not hold it up.
_SIZES = (0, 0.09, 0.16, 0.3, 0.55, 1, 1.8, 3.3)
_SEEN = (0.03, 0.04, 0.06, 0.1, 0.25, 0.4, 0.1, 0.02)
_HIDDEN = (0, 0, 0, 0.06, 0.25, 0.38, 0.25, 0.06)
_SHOWING = np.repeat([DUD, IN_FULL, IN_PART], [1, len(_SIZES), len(_SIZES)])
_CENTRES = np.array([0, *_SIZES, *_SIZES])
_SPREADS = np.maximum(0.3 * _CENTRES, 0.03)
_SHARES = np.array([[1, *in_full, *_HIDDEN] for in_full in (_HIDDEN, _SEEN)]) + 1e-100  # by `pushes_show`
# A target's own noise passes on to its effects just as a push does. For a hub, one freak of that noise would
# cost less than all its edges. So the noise of a pushed value is cut off, at so many standard errors.
_MOST_NOISE = 3.0


@subkernel
def draw_pushes(
    j: int,
    activity: Reading,
    value: Reading,
    overlap: float,
    data: Profiles,
    state: State,
    given: Conditions,
    report: Report,
) -> float:
    """Draw how the node shows, and (m, μ) in each of its profiles. Gives the log evidence.

    `overlap` is cᵀΩ⁻¹e_j, between the directions of the two readings.
    """
    profiles, fits, greedy = own_profiles(data.own[j], data.offsets), report.showing_fit[j], given.greedy
    # For each profile and component: the log marginal, a draw of the changes to (m, μ), and h.
    outcomes = np.empty((len(profiles), len(_SHOWING), 4))
    marginals = np.empty(len(_SHOWING))
    fits[DUD] = fits[IN_FULL] = fits[IN_PART] = 0
    for a, t in enumerate(profiles):
        m, misreading, weight = state.M[j, t], state.misreadings[j, t], data.weights[t]
        returned = returned_to(state.B[j], report.causes[j], state.M, t)
        fit = (
            weight * activity.precision,
            weight * overlap,
            weight * value.precision,
            activity.gaps[t] * weight * activity.precision,
            value.gaps[t] * weight * value.precision,
        )
        for k in range(len(_SHOWING)):
            mean, variance, slope, spare = _component(k, data.push_means[j, t], returned, given.shown)
            start = mean - m, slope * (mean - returned) - misreading
            marginal, dm, dmu = _posterior(start, variance, slope, spare + data.excess[j, t], fit, greedy)
            marginals[k] = outcomes[a, k, 0] = marginal + math.log(_SHARES[int(data.pushes_show), k])
            outcomes[a, k, 1], outcomes[a, k, 2] = dm, dmu
            outcomes[a, k, 3] = 1 + (misreading + dmu) / (m + dm - returned + 1e-100)
        _add_by_showing(marginals, fits)

    evidence, best, prior = -1e300, -np.inf, given.showing_prior[int(given.precision[j, j] > 0)]
    for showing in range(3):
        evidence = log_add(evidence, fits[showing] + prior[showing])
        score = fits[showing] + prior[showing] + gumbel(greedy)
        if score > best:
            best, state.showing[j] = score, showing
    for a, t in enumerate(profiles):
        best, chosen = -np.inf, 0
        for k in range(len(_SHOWING)):
            score = outcomes[a, k, 0] + gumbel(greedy)
            if _SHOWING[k] == state.showing[j] and score > best:
                best, chosen = score, k
        dm, dmu, report.shown[j] = outcomes[a, chosen, 1], outcomes[a, chosen, 2], outcomes[a, chosen, 3]
        if given.precision[j, j] > 0:
            noise = data.values[j, t] - state.M[j, t] - state.misreadings[j, t]
            variance = given.variances[j] * (1 / data.weights[t] + min(1 / data.baseline_weight, 1))
            share = _share_within(noise, -dm - dmu, _MOST_NOISE * math.sqrt(variance))
            dm, dmu = share * dm, share * dmu
        activity.changes[t], value.changes[t] = dm, dmu
        state.misreadings[j, t] += dmu
        evidence -= data.weights[t] * (
            activity.precision * dm * (activity.gaps[t] - dm / 2)
            + value.precision * dmu * (value.gaps[t] - dmu / 2)
            - overlap * dm * dmu
        )
    return evidence


@subkernel
def add_push_fits(
    m: float,
    returned: float,
    shown: float,
    noise: float,
    usual: float,
    pushes_show: bool,
    shares: Floats,
    fits: Floats,
) -> None:
    """Add to `fits` (3,) the log density of the push m and of the value `shown`, for each showing."""
    densities = np.empty(len(_SHOWING))
    for k in range(len(_SHOWING)):
        mean, variance, slope, spare = _component(k, usual, returned, shares)
        densities[k] = log_normal(m - mean, variance, _SHARES[int(pushes_show), k] ** 2)
        densities[k] += log_normal(shown - m - slope * (m - returned), noise + spare, noise)
    _add_by_showing(densities, fits)


@subkernel
def own_profiles(own: Bools, offsets: Floats) -> Ints:
    """The shifts of the means among the profiles that target a node."""
    profiles, count = np.empty(len(own), np.int64), 0
    for t in range(len(own)):
        if own[t] and offsets[t] > 0:
            profiles[count] = t
            count += 1
    return profiles[:count]


@subkernel
def returned_to(row: Floats, causes: Ints, M: Floats, t: int) -> float:
    """r."""
    total = 0.0
    for k in causes:
        total += row[k] * M[k, t] if k >= 0 else 0.0
    return total


@subkernel
def _share_within(start: float, step: float, limit: float) -> float:
    """How much of a step can be taken before it passes ±limit, or goes further out than it started."""
    limit = max(limit, abs(start))
    return 1.0 if abs(start + step) <= limit else (math.copysign(limit, step) - start) / step


@subkernel
def _component(k: int, usual: float, returned: float, shown: Floats) -> tuple[float, float, float, float]:
    """The mean and variance of m, the slope of μ on m − r, and the variance of μ about that line."""
    mean, variance = _CENTRES[k] * usual, (_SPREADS[k] * usual) ** 2
    slope, spread = shown[_SHOWING[k], 0] - 1, shown[_SHOWING[k], 1]
    spare = spread**2 * ((mean - returned) ** 2 + variance) + returned**2 / 4 * (_SHOWING[k] == IN_PART)
    return mean, variance, slope, spare


@subkernel
def _posterior(
    start: tuple[float, float],
    variance: float,
    slope: float,
    spare: float,
    fit: tuple[float, float, float, float, float],
    mode: bool,
) -> tuple[float, float, float]:
    """The log marginal likelihood of one component, and a draw of δ, the change to (m, μ).

    A priori δ = start + ξ₁ √variance (1, slope) + ξ₂ √spare (0, 1), for standard normal ξ.
    The log-likelihood is pᵀδ − δᵀGδ / 2, and `fit` is (G₁₁, G₁₂, G₂₂, p₁, p₂).
    """
    (g11, g12, g22, p1, p2), (d1, d2), u, v = fit, start, math.sqrt(variance), math.sqrt(spare)
    left1, left2 = p1 - g11 * d1 - g12 * d2, p2 - g12 * d1 - g22 * d2
    # ξ has the posterior precision LLᵀ, and the mean L⁻ᵀw.
    l11 = math.sqrt(1 + variance * max(g11 + 2 * slope * g12 + slope**2 * g22, 0.0))
    l21 = u * v * (g12 + slope * g22) / l11
    l22 = math.sqrt(max(1 + spare * g22 - l21**2, 1.0))
    w1 = u * (left1 + slope * left2) / l11
    w2 = (v * left2 - l21 * w1) / l22
    marginal = ((p1 + left1) * d1 + (p2 + left2) * d2 + w1**2 + w2**2) / 2 - math.log(l11 * l22)
    xi2 = (w2 + normal(mode)) / l22
    xi1 = (w1 + normal(mode) - l21 * xi2) / l11
    return marginal, d1 + u * xi1, d2 + slope * u * xi1 + v * xi2


@subkernel
def _add_by_showing(terms: Floats, fits: Floats) -> None:
    """Add to each of `fits` the log of the sum of exp(`terms`) over its components."""
    for showing in range(3):
        total = -1e300
        for k in range(len(terms)):
            if _SHOWING[k] == showing:
                total = log_add(total, terms[k])
        fits[showing] += total
