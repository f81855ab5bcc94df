"""Sparse linear regression with a spike-and-slab prior, sampled with the weights integrated out.

z ~ N(Xᵀb, 1 / weights),    b[a] is 0 or, with the given log odds, N(0, slabs[a])
"""

import math

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.jit import kernel, subkernel
from cyclicdist.core.network.gibbs.draws import gumbel, normal, uniform

_EXCHANGES, _GREEDY_EXCHANGES = 2, 8  # at most, in a sweep. Each takes time cubic in the number that are in.


@kernel
def draw_regression(
    X: Floats,
    z: Floats,
    weights: Floats,
    slabs: Floats,
    log_odds: Floats,
    greedy: bool,
    b: Floats,
    chances: Floats,
    means: Floats,
    variances: Floats,
) -> float:
    """One sweep over the C rows of X (C, T), from those that have a weight in `b`.

    Each is drawn in or out, which leaves its conditional in `chances`, `means` and `variances`. Then some
    that are in may be exchanged, which is how a parent replaces a grandparent. The new weights are left in
    `b`. Gives the log of their marginal likelihood, less the normalising constant of the noise.
    """
    (C, T), evidence = X.shape, 0.0
    gram, root = np.empty((C, C)), np.empty((C, C))
    pull, mean, variance = np.empty(C), np.empty(C), np.empty(C)
    inside, members, in_gram = np.empty(C, np.int64), np.empty(C, np.int64), np.empty(C, np.int64)
    for t in range(T):
        evidence -= weights[t] * z[t] * z[t] / 2
    for a in range(C):
        information = total = 0.0
        for t in range(T):
            information += weights[t] * X[a, t] * X[a, t]
            total += weights[t] * X[a, t] * z[t]
        gram[a, a], pull[a], inside[a], in_gram[a], b[a] = information + 1 / slabs[a], total, b[a] != 0, 0, 0

    scanned, exchanged, vacant = 0, 0, False
    while True:  # once for each change of the members
        size = 0
        for a in range(C):
            members[size] = a
            size += inside[a]
            for other in range(C * (inside[a] and not in_gram[a])):  # only the members' rows are needed
                total = 0.0 if other != a else 1 / slabs[a]
                for t in range(T):
                    total += weights[t] * X[a, t] * X[other, t]
                gram[a, other], in_gram[a] = total, 1
        _conditionals(gram, pull, members[:size], inside, root, mean, variance)

        flipped = False
        while scanned < C and not flipped:
            a, scanned = scanned, scanned + 1
            against = math.exp(min(-log_odds[a] - mean[a] ** 2 / variance[a] / 2, 300.0))
            chances[a] = 1 / (1 + against * math.sqrt(slabs[a] / variance[a]))
            means[a], variances[a] = mean[a], variance[a]
            flipped = (uniform(greedy) < chances[a]) != inside[a]
            inside[a] ^= flipped
        if vacant:
            best, chosen = -np.inf, 0
            for a in range(C):
                odds = log_odds[a] + mean[a] ** 2 / variance[a] / 2
                if not inside[a] and odds > best - 20:
                    odds += math.log(variance[a] / slabs[a]) / 2 + gumbel(greedy)
                    if odds > best:
                        best, chosen = odds, a
            inside[chosen], vacant = 1, False
        elif not flipped:
            if exchanged >= min(size, _GREEDY_EXCHANGES if greedy else _EXCHANGES):
                break
            inside[members[exchanged if greedy else int(uniform(greedy) * size)]] = 0
            exchanged, vacant = exchanged + 1, True

    for s in range(size):
        a, noise = members[s], normal(greedy)
        b[a] += mean[a]
        evidence += pull[a] * mean[a] / 2 + math.log(root[s, s] / math.sqrt(slabs[a]))
        for r in range(s + 1):
            b[members[r]] += root[s, r] * noise
    return evidence


@subkernel
def _conditionals(
    gram: Floats, pull: Floats, members: Ints, inside: Ints, root: Floats, mean: Floats, variance: Floats
) -> None:
    """Each weight's posterior `mean` and `variance`, were it in beside the `members`.

    The members' covariance is rootᵀ · root, where each adds a row to the lower triangular `root`. Then the
    others are set against them all.
    """
    size = len(members)
    fitted, projection = np.empty(size), np.empty(size)
    for step in range(size + len(pull)):
        a = members[step] if step < size else step - size
        if step >= size and inside[a]:
            continue
        left, unexplained = gram[a, a], pull[a]
        for s in range(min(step, size)):
            total = 0.0
            for r in range(s + 1):
                total += root[s, r] * gram[members[r], a]
            projection[s] = total
            left -= total * total
            unexplained -= total * fitted[s]
        variance[a] = 1 / max(left, 1e-12 * gram[a, a])
        mean[a] = unexplained * variance[a]
        if step < size:
            root[step, step] = math.sqrt(variance[a])
            fitted[step] = unexplained * root[step, step]
            for r in range(step):
                total = 0.0
                for s in range(r, step):
                    total -= projection[s] * root[s, r] * root[step, step]
                root[step, r] = total
                mean[members[r]] += total * fitted[step]
                variance[members[r]] += total * total
