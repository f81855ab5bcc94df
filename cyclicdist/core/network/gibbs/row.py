"""A node's causes, their weights, and its activity m = M[j] in the profiles that leave it alone.

Take out what passes through the node, and its row of B is a sparse linear regression with no feedback:

    M° = M − c mᵀ,    z = m + noise,    m = b̃ᵀ M° + ε,    b̃ = B[j] / (1 − B[j] · c)

z is the reading of m. The weights and ε are integrated out while the causes are drawn.

The node's effects follow it only up to their own ε. Were those held, one effect that did not respond would
pin m at zero against the node's own value. So in the same move the effects take up a common *lag* behind m.
"""

import math

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import subkernel
from cyclicdist.core.network.gibbs.draws import log_normal, normal, t_variance
from cyclicdist.core.network.gibbs.regression import draw_regression
from cyclicdist.core.network.gibbs.state import (
    CURVATURES,
    FREE,
    IN_PART,
    NEGLIGIBLE,
    REQUIRED,
    TAIL_DEGREES,
    Conditions,
    Reading,
    Report,
    State,
)
from cyclicdist.core.network.profiles import Profiles

_CLEAR_SQUARE = 9.0  # of a shift in standard errors, from which a warming chain keeps to it
_FLAT_VARIANCE = 100.0  # of a required edge's weight
_RULED_OUT = -1e3  # a log probability


@subkernel
def draw_row(
    j: int,
    c: Floats,
    activity: Reading,
    value: Reading,
    overlap: float,
    data: Profiles,
    state: State,
    given: Conditions,
    report: Report,
) -> float:
    """Updates B, A and the degrees, and notes the changes to m in the readings. Gives the log evidence.

    `overlap` is cᵀΩ⁻¹e_j, between the directions of the two readings.
    """
    B, M, own, greedy, kind = state.B, state.M, data.own[j], given.greedy, int(data.anchors[j] >= 0)
    C = _choose_rivals(B[j], given.knowledge[j], given.candidates[j], report.causes[j])
    causes, T, warming = report.causes[j, :C], len(own), given.coldness < 1
    z, noise, slack, weights, m = np.empty(T), np.empty(T), np.empty(T), np.empty(T), np.empty(T)
    X, b, slabs, log_odds = np.empty((C, T)), np.empty(C), np.empty(C), np.empty(C)

    # 1. The reading z, and its noise. While the chain warms up, a measured target keeps to its own values:
    # its effects may still hang from the wrong node, and would drag it along.
    by_own_value = warming and kind == 1 and given.precision[j, j] > 0
    # A lag improves the fit at no cost in the evidence. So a climb allows none, nor a node with no value.
    acts = state.degrees[j, 0] + state.degrees[j, 1] > 0
    lag_scale = given.curvature * (acts and given.precision[j, j] > 0 and not greedy)
    for t in range(T):
        if by_own_value:
            z[t], slack[t] = data.values[j, t], 0
            noise[t] = given.variances[j] / data.weights[t] + data.excess[j, t]
        else:
            gap, precision, slack[t] = _with_lag(
                M[j, t],
                activity.gaps[t],
                activity.precision,
                value.gaps[t] - value.changes[t],
                value.precision,
                overlap,
                data.weights[t],
                lag_scale * data.offsets[t] * (not own[t]),
            )
            z[t], noise[t] = M[j, t] + gap, max(1 / precision, given.least_variances[j]) / data.weights[t]
        noise[t] /= given.coldness

    # 2. The regression, given the variances of ε and of the weights.
    for a in range(C):
        k = causes[a]
        for t in range(T):
            X[a, t] = M[k, t] - c[k] * M[j, t]
        b[a], others = B[j, k], state.degrees[k, kind] - (B[j, k] != 0)
        slabs[a] = t_variance(state.slab_scales[k], b[a] ** 2, b[a] != 0, greedy)
        odds = (given.edges_before[k, kind] + others) / (given.gaps_before[k, kind] - others)
        # No edge is likelier than not beforehand, or a cause could gather edges that weigh nothing.
        log_odds[a] = min(math.log(odds) + given.log_gains[k, given.grades[j, k]], 0.0)
        if given.knowledge[j, k] == REQUIRED:
            slabs[a], log_odds[a] = _FLAT_VARIANCE, -_RULED_OUT
    bends, evidence = _draw_bends(j, causes, b, X, c, M[j], noise, data, given.curvature, greedy)
    for t in range(T):
        weights[t] = 0.0 if own[t] else 1 / (noise[t] + given.curvature * bends[t])
    chances, means, variances = report.chances[j], report.means[j], report.variances[j]
    evidence += draw_regression(X, z, weights, slabs, log_odds, greedy, b, chances, means, variances)

    # 3. From b̃ back to B[j], unless the prior rules out its feedback.
    loop = 1.0  # 1 / (1 − B[j] · c), where B[j] · c is the gain from j back to itself
    for a in range(C):
        loop += b[a] * c[causes[a]]
        evidence += given.log_gains[causes[a], given.grades[j, causes[a]]] * (b[a] != 0)
    if not given.least_gain < 1 - 1 / max(loop, 1e-9) < given.most_gain:
        for a in range(C):
            chances[a], means[a] = B[j, causes[a]] != 0, B[j, causes[a]]
        return _RULED_OUT
    for t in range(T):
        m[t] = 0
    for a in range(C):
        for t in range(T * (b[a] != 0)):
            m[t] += b[a] * X[a, t]
        b[a], means[a], variances[a] = b[a] / loop, means[a] / loop, variances[a] / loop**2
        state.degrees[causes[a], kind] += int(b[a] != 0) - int(B[j, causes[a]] != 0)
    _set_row(j, causes, b, c, B, state.A)

    # 4. The activities, between what the causes predict and what is read.
    for t in range(T):
        free = given.curvature * bends[t]  # the variance of m, given its causes
        if own[t]:
            if data.offsets[t] > 0 and not (by_own_value and state.showing[j] != IN_PART):
                continue  # a push, which is drawn with its misreading
            m[t], free = data.push_means[j, t], data.push_variances[t]
            evidence -= (z[t] - m[t]) ** 2 / (noise[t] + free) / 2
        elif bends[t] > noise[t] and not greedy:
            for g in range(len(CURVATURES)):
                report.curvature_fit[g] += log_normal(z[t] - m[t], noise[t] + CURVATURES[g] * bends[t], 1.0)
        if free > NEGLIGIBLE * noise[t]:
            share = free / (free + noise[t])
            m[t] += share * (z[t] - m[t]) + math.sqrt(share * noise[t]) * normal(greedy or warming)
            evidence -= math.log(1 + free / noise[t]) / 2
        if by_own_value and not own[t]:  # so that its effects can hang from it before its causes are found
            gap = z[t] - m[t]
            m[t] += gap * max(1 - _CLEAR_SQUARE * noise[t] * given.coldness / (gap * gap + 1e-100), 0.0)
        activity.changes[t] = m[t] - M[j, t]
        if slack[t] > 0:
            pull = (
                activity.gaps[t] * activity.precision - (value.gaps[t] - value.changes[t]) * value.precision
            )
            lag = slack[t] * (pull - (activity.precision - overlap) * activity.changes[t])
            activity.changes[t] += lag
            value.changes[t] -= lag
            M[j, t] -= lag
        left = z[t] - m[t] if by_own_value else activity.gaps[t] - activity.changes[t]
        evidence += left**2 * given.coldness * activity.precision * data.weights[t] / 2
    return evidence


@subkernel
def _with_lag(
    m: float,
    gap: float,
    precision: float,
    own_gap: float,
    own_precision: float,
    overlap: float,
    weight: float,
    curvature: float,
) -> tuple[float, float, float]:
    """The reading's gap and precision with the lag integrated out, and the lag's posterior variance.

    The lag moves the fitted values along d = c − e_j. Its prior variance is κ m², where m is the present
    activity or what the node's own value clearly shows, whichever is larger.
    """
    if curvature == 0:
        return gap, precision, 0.0
    slack = curvature * weight * max(m * m, (m + own_gap) ** 2 - 4 / (own_precision * weight))
    shared = precision - overlap  # cᵀΩ⁻¹d
    slack /= 1 + slack * (shared - overlap + own_precision)
    pull = gap * precision - slack * shared * (gap * precision - own_gap * own_precision)
    return pull / (precision - slack * shared**2), precision - slack * shared**2, slack


@subkernel
def _choose_rivals(row: Floats, knowledge: Ints, candidates: Ints, causes: Ints) -> int:
    """Fill `causes` with the row's present causes and the free `candidates`, and give their number."""
    competes, size, count = np.empty(len(row), np.int64), 0, 0
    for k in range(len(row)):
        competes[k] = row[k] != 0 or knowledge[k] == REQUIRED
        size += competes[k]
    for k in candidates:
        if size < len(causes) and knowledge[k] == FREE and not competes[k]:
            competes[k], size = 1, size + 1
    for k in range(len(row)):  # in an order that does not depend on which are in, as Gibbs sampling needs
        if competes[k] and count < len(causes):
            causes[count] = k
            count += 1
    for a in range(count, len(causes)):
        causes[a] = -1
    return count


@subkernel
def _draw_bends(
    j: int,
    causes: Ints,
    row: Floats,
    X: Floats,
    c: Floats,
    m: Floats,
    noise: Floats,
    data: Profiles,
    curvature: float,
    mode: bool,
) -> tuple[Floats, float]:
    """(profiles,) Var(ε) / κ given ε, and its log evidence.

    Its scale is Σ_k (b̃[k] · M°[k])², but for k's own profile. The node's echo is not in M°, or ε could keep
    a loop going that nothing had set off.
    """
    T, returning, evidence = len(m), 1.0, 0.0
    bends, deviations = np.empty(T), np.empty(T)
    for t in range(T):
        bends[t], deviations[t] = 0, m[t]
    for a in range(len(causes)):
        returning -= row[a] * c[causes[a]]
    for a in range(len(causes)):
        for t in range(T * (row[a] != 0)):
            passed = row[a] / returning * X[a, t]
            bends[t] += passed**2 * data.offsets[t] * (t != data.anchors[causes[a]])
            deviations[t] -= passed
    for t in range(T):
        if bends[t] > noise[t] * NEGLIGIBLE and curvature > 0 and not data.own[j, t]:
            scale, square = bends[t], deviations[t] ** 2 / curvature
            bends[t] = t_variance(scale, square, curvature > 0, mode)
            if mode:  # the log density of Student's t, over that of the normal which stands in for it
                evidence += square / bends[t] / 2 - TAIL_DEGREES / 2 * math.log(
                    1 + square / scale / TAIL_DEGREES
                )
    return bends, evidence


@subkernel
def _set_row(j: int, causes: Ints, weights: Floats, c: Floats, B: Floats, A: Floats) -> None:
    """Set B[j, causes], and update A = (I − B)⁻¹ by Sherman and Morrison's formula."""
    n, through, changed = len(c), np.empty(len(c)), False
    for i in range(n):
        through[i] = 0
    for a in range(len(causes)):
        step = weights[a] - B[j, causes[a]]
        if step != 0:
            for i in range(n):
                through[i] += step * A[causes[a], i]
            B[j, causes[a]], changed = weights[a], True
    returning = A[j, j] / (1 - through[j])
    for i in range(n * changed):
        reach = c[i] * returning
        for k in range(n * (reach != 0)):
            A[i, k] += reach * through[k]
