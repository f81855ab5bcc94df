"""How a node's values read its activity: the scale of a target's activity, and the misreadings.

Multiply an activity by γ, and divide its effects by γ. Nothing changes but how well the node's own values
fit, and the priors of its pushes and weights. No step on a single row of B could make that move.
"""

import math

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import subkernel
from cyclicdist.core.network.gibbs.draws import log_add, log_normal, normal, uniform
from cyclicdist.core.network.gibbs.push import add_push_fits, own_profiles, returned_to
from cyclicdist.core.network.gibbs.state import SCALE_SHAPE, TAIL_DEGREES, Conditions, Reading, State
from cyclicdist.core.network.profiles import Profiles

_PROPOSALS = 6


@subkernel
def draw_scale(j: int, value: Reading, data: Profiles, state: State, given: Conditions, causes: Ints) -> None:
    """Draw γ by Metropolis and Hastings's rule, with the misreadings and the showing integrated out.

    The misreadings take up the change, so the fitted values stay as they are until those are drawn.
    """
    B, A, m, scales, anchor = state.B, state.A, state.M[j], state.slab_scales, data.anchors[j]
    if m[anchor] == 0:
        return
    pushes, greedy, T = own_profiles(data.own[j], data.offsets), given.greedy, len(m)
    z, noise, returned, fits = np.empty(T), np.empty(T), np.empty(T), np.empty(3)
    pull, information = 0.0, 1e-100  # of the regression of z on m, where the node is not pushed
    for t in range(T):
        z[t] = value.gaps[t] + m[t] + state.misreadings[j, t]
        noise[t] = 1 / (value.precision * data.weights[t]) + data.excess[j, t]
        if data.own[j, t] and data.offsets[t] > 0:
            returned[t] = returned_to(B[j], causes, state.M, t)
        else:
            pull += m[t] * z[t] / noise[t]
            information += m[t] ** 2 / noise[t]

    # Proposals come from the prior of the push, from the node's own value, and from its other values.
    centres, spreads = np.empty(3), np.empty(3)
    centres[0], spreads[0] = (
        data.push_means[j, anchor] / m[anchor],
        data.push_variances[anchor] / m[anchor] ** 2,
    )
    centres[1], spreads[1] = z[anchor] / m[anchor], noise[anchor] / m[anchor] ** 2
    centres[2], spreads[2] = pull / information, 1 / information
    for k in range(3):
        if spreads[k] > spreads[0]:
            centres[k], spreads[k] = centres[0], spreads[0]

    scale, best = 1.0, -np.inf
    for attempt in range(_PROPOSALS + 1):
        k = attempt % 3 if greedy else int(3 * uniform(greedy))
        gamma = centres[k] + math.sqrt(spreads[k]) * normal(greedy and attempt <= 3) if attempt else 1.0
        size = abs(gamma) + 1e-100
        relative = scales[j] / size**2 / given.slab_scale  # the slab of its effects is rescaled with them
        density = gamma * pull - gamma**2 * information / 2 + SCALE_SHAPE * (math.log(relative) - relative)
        density += (len(pushes) - 1) * math.log(size)
        for cause in causes:
            if cause >= 0 and B[j, cause] != 0:
                squared = (gamma * B[j, cause]) ** 2 / scales[cause] / TAIL_DEGREES
                density += math.log(size) - (TAIL_DEGREES + 1) / 2 * math.log(1 + squared)
        for showing in range(3):
            fits[showing] = given.showing_prior[int(given.precision[j, j] > 0), showing]
        for t in pushes:
            add_push_fits(
                gamma * m[t],
                gamma * returned[t],
                z[t],
                noise[t],
                data.push_means[j, t],
                data.pushes_show,
                given.shown,
                fits,
            )
        density += log_add(fits[0], log_add(fits[1], fits[2]))
        proposal = -1e300
        for k in range(3):
            proposal = log_add(proposal, log_normal(gamma - centres[k], spreads[k], 1.0))
        density -= 0.0 if greedy else proposal
        if density > best + (0.0 if greedy else math.log(uniform(greedy))):
            best, scale = density, gamma

    scales[j] /= scale**2
    for k in range(len(B) * (scale != 1)):
        B[j, k] *= scale
        B[k, j] /= scale
        A[j, k] *= scale
        A[k, j] /= scale
    for t in range(T):
        state.misreadings[j, t] -= (scale - 1) * m[t]
        m[t] *= scale


@subkernel
def draw_misreadings(
    j: int, value: Reading, data: Profiles, misreadings: Floats, coldness: float, mode: bool
) -> float:
    """Where the node is not pushed, they are N(0, excess). Gives the log evidence."""
    evidence = 0.0
    for t in range(len(misreadings)):
        if data.own[j, t] and data.offsets[t] > 0:
            continue
        gap, free, drawn = value.gaps[t] + misreadings[t], data.excess[j, t], 0.0
        if free > 0:
            noise = 1 / (coldness * value.precision * data.weights[t])
            share = free / (free + noise)
            drawn = share * gap + math.sqrt(share * noise) * normal(mode)
            evidence += log_normal(gap, free + noise, noise) + (gap - drawn) ** 2 / noise / 2
        value.changes[t], misreadings[t] = drawn - misreadings[t], drawn
    return evidence
