"""One node's update: the scale of its activity, its misreadings, its causes, and its pushes.

With the rest of the graph held, the fitted values are linear in two things of node j's own:

    its misreadings, along the direction e_j;    its activity M[j], along c = A[:, j] / A[j, j]

So all the variables together give one `Reading` of each, and the steps need nothing else of the data.
"""

from typing import Any

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import kernel, subkernel
from cyclicdist.core.network.gibbs.draws import seed_draws
from cyclicdist.core.network.gibbs.push import draw_pushes
from cyclicdist.core.network.gibbs.row import draw_row
from cyclicdist.core.network.gibbs.scale import draw_misreadings, draw_scale
from cyclicdist.core.network.gibbs.state import NEGLIGIBLE, Conditions, Reading, Report, State
from cyclicdist.core.network.profiles import Profiles

_SPARSE = 200  # profiles for each that changed, from which a few columns of Q are quicker than BLAS


@kernel
def update_nodes(
    nodes: Ints, seed: int, data: Profiles, state: State, given: Conditions, report: Report
) -> int:
    """Gives the number of changes to Q that are left pending in `report`: at most two for each node."""
    seed_draws(seed)
    A, M, directions, changes = state.A, state.M, report.directions, report.changes
    (n, T), c = M.shape, np.empty(len(M))
    pending: Any = np.int64(0)  # for a literal zero, Numba would compile the callees twice
    value = Reading(np.empty(T), 0.0, np.empty(T))  # unused until one is read
    for j in nodes:
        before, evidence, pushed = pending, 0.0, data.anchors[j] >= 0 and given.coldness == 1
        if given.misread[j] or (given.curvature > 0 and state.degrees[j, 0] + state.degrees[j, 1] > 0):
            for i in range(n):
                c[i] = i == j
            value = _read(c, pending, state.Q, given.precision, directions, changes)
            pending += 1
            if pushed:
                draw_scale(j, value, data, state, given, report.causes[j])
            evidence += draw_misreadings(j, value, data, state.misreadings[j], given.coldness, given.greedy)

        for i in range(n):
            c[i] = A[i, j] / A[j, j] if abs(A[i, j]) > NEGLIGIBLE * abs(A[j, j]) else 0.0
        activity = _read(c, pending, state.Q, given.precision, directions, changes)
        overlap = directions[pending, j]  # cᵀΩ⁻¹e_j
        evidence += draw_row(j, c, activity, value, overlap, data, state, given, report)
        if pushed:
            evidence += draw_pushes(j, activity, value, overlap, data, state, given, report)
        report.evidence[j] = evidence

        for i in range(n):
            for t in range(T * (c[i] != 0)):
                M[i, t] += c[i] * activity.changes[t]
        pending = _make_sparse_changes(before, pending + 1, state.Q, directions, changes)
    return pending


@subkernel
def _make_sparse_changes(start: int, stop: int, Q: Floats, directions: Floats, changes: Floats) -> int:
    """Of these pending changes to Q, make those that touch few profiles. Gives how many are left in all."""
    (n, T), pending = Q.shape, start
    for k in range(start, stop):
        touched = 0
        for t in range(T):
            touched += changes[k, t] != 0
        if touched * _SPARSE <= T:
            for t in range(T):
                for i in range(n * (changes[k, t] != 0)):
                    Q[i, t] -= directions[k, i] * changes[k, t]
        else:
            for i in range(n):
                directions[pending, i] = directions[k, i]
            for t in range(T):
                changes[pending, t] = changes[k, t]
            pending += 1
    return pending


@subkernel
def _read(
    c: Floats, pending: int, Q: Floats, precision: Floats, directions: Floats, changes: Floats
) -> Reading:
    """cᵀQ / cᵀΩ⁻¹c, allowing for the `pending` changes to Q. Ω⁻¹c becomes the next pending direction."""
    (n, T), total = Q.shape, 1e-12
    gaps, overlaps, direction = np.empty(T), np.empty(pending + 1), directions[pending]
    for k in range(n):
        direction[k] = 0
    for t in range(T):
        gaps[t] = changes[pending, t] = 0
    for earlier in range(pending):
        overlaps[earlier] = 0
    for i in range(n):
        reach = c[i]
        if reach != 0:
            for k in range(n):
                direction[k] += reach * precision[i, k]
            for t in range(T):
                gaps[t] += reach * Q[i, t]
            for earlier in range(pending):
                overlaps[earlier] += reach * directions[earlier, i]
    for k in range(n):
        total += c[k] * direction[k]
    for earlier in range(pending):
        overlap = overlaps[earlier]
        for t in range(T):
            gaps[t] -= overlap * changes[earlier, t]
    for t in range(T):
        gaps[t] /= total
    return Reading(gaps, total, changes[pending])
