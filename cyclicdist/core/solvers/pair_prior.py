"""A sparse prior on the pairs (B_ij, B_ji), their posterior under a Gaussian likelihood, and its fitting.

Each entry is zero, or is drawn from one of two centred Gaussians. A table gives the chance of each joint
choice for a pair, so the prior learns whether edges tend to be returned. A pair's likelihood is
exp(ηᵀb − bᵀPb/2): `eta` is (m, 2), and `precision` is (m, 3), holding P₁₁, P₂₂ and P₁₂.

`known` is (m, 2): NaN for an entry that follows the prior, and otherwise its own prior variance, which is
zero for a forbidden edge and vast for a required one.
"""

import math
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.jit import kernel

_CHOICES = 3  # for each entry
_MAX_EM_STEPS = 60
_EM_TOLERANCE = 0.02  # in the log-evidence, where a gain of one would be barely worth mention
_PSEUDO_PAIRS = 2.0  # keeps every choice possible, which matters when there are few pairs
_LEAST_SPREAD = 2.0  # of an edge, in standard errors: smaller effects pass for zeros, and make B dense
_CLEAR = 3.0  # the first guess takes entries beyond this many standard errors for edges


class PairPrior(NamedTuple):
    variances: Floats  # (3,), the first being zero
    chances: Floats  # (3, 3), symmetric


class Posterior(NamedTuple):
    means: Floats  # (m, 2)
    inclusion: Floats  # (m, 2) probabilities of not being zero
    covariances: Floats  # (m, 3), laid out like `precision`
    log_evidence: float
    choices: Floats  # (3, 3) expected counts
    squares: Floats  # (3,) expected sums of squares


def posterior(prior: PairPrior, eta: Floats, precision: Floats, known: Floats) -> Posterior:
    m, K = len(eta), _CHOICES
    means, inclusion, covariances = np.zeros((m, 2)), np.zeros((m, 2)), np.zeros((m, 3))
    choices, squares = np.zeros((K, K)), np.zeros(K)
    outputs = means, inclusion, covariances, choices, squares, np.empty((7, K * K))
    log_evidence = _posterior(prior.variances, np.log(prior.chances), eta, precision, known, *outputs)
    return Posterior(means, inclusion, covariances, log_evidence, choices, squares)


def fit_prior(eta: Floats, precision: Floats, known: Floats, start: PairPrior | None = None) -> PairPrior:
    """The prior that makes the observations most likely, by expectation–maximisation."""
    least = _LEAST_SPREAD**2 / float(np.median(precision[:, :2]))
    informative = np.isnan(known).any(axis=1)
    eta, precision, known = eta[informative], precision[informative], known[informative]
    prior, evidence = start or _first_guess(eta * np.isnan(known), precision, least), -np.inf
    for _ in range(_MAX_EM_STEPS):
        fitted = posterior(prior, eta, precision, known)
        choices = (fitted.choices + fitted.choices.T) / 2
        entries = 2 * choices.sum(axis=1)
        shares = (entries + 1) / (entries + 1).sum()
        chances = choices + _PSEUDO_PAIRS * np.outer(shares, shares)
        pooled = (fitted.squares.sum() + least) / (entries[1:].sum() + 1)
        variances = np.r_[0, np.maximum((fitted.squares[1:] + pooled) / (entries[1:] + 1), least)]
        prior = PairPrior(variances, chances / chances.sum())
        if abs(fitted.log_evidence - evidence) < _EM_TOLERANCE:
            break
        evidence = fitted.log_evidence
    return prior


def _first_guess(eta: Floats, precision: Floats, least: float) -> PairPrior:
    clear = eta**2 > _CLEAR**2 * precision[:, :2]
    variance = (((eta / precision[:, :2])[clear] ** 2).sum() + least) / (clear.sum() + 1)
    share = min((clear.sum() + 1) / (clear.size + 2), 0.9)
    shares = np.array([1 - share, share / 2, share / 2])
    return PairPrior(np.array([0, 0.5 * variance, 1.5 * variance]), np.outer(shares, shares))


@kernel
def _posterior(
    variances: Floats,
    log_chances: Floats,
    eta: Floats,
    precision: Floats,
    known: Floats,
    means: Floats,
    inclusion: Floats,
    covariances: Floats,
    choices: Floats,
    squares: Floats,
    scratch: Floats,
) -> float:
    m, K, log_evidence = len(eta), _CHOICES, 0.0
    # The Gaussian posterior under each joint choice c, and the chance of that choice.
    x, y, xx, yy, xy = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    exponent, chance = scratch[5], scratch[6]
    for pair in range(m):
        u, v, a, b, t = eta[pair, 0], eta[pair, 1], precision[pair, 0], precision[pair, 1], precision[pair, 2]
        first_known, second_known = known[pair, 0] >= 0, known[pair, 1] >= 0
        peak = -np.inf
        for c in range(K * K):
            first = known[pair, 0] if first_known else variances[c // K]
            second = known[pair, 1] if second_known else variances[c % K]
            shrink = 1 / (1 + a * first + b * second + (a * b - t * t) * first * second)
            xx[c], yy[c] = first * (1 + b * second) * shrink, second * (1 + a * first) * shrink
            xy[c] = -t * first * second * shrink
            x[c], y[c] = xx[c] * u + xy[c] * v, xy[c] * u + yy[c] * v
            exponent[c], chance[c] = log_chances[c // K, c % K] + (u * x[c] + v * y[c]) / 2, math.sqrt(shrink)
            if exponent[c] > peak:
                peak = exponent[c]
        evidence = mean_x = mean_y = 0.0
        for c in range(K * K):
            chance[c] *= math.exp(exponent[c] - peak)
            evidence += chance[c]
            mean_x += chance[c] * x[c]
            mean_y += chance[c] * y[c]
        log_evidence += peak + math.log(evidence)
        means[pair, 0], means[pair, 1] = mean_x / evidence, mean_y / evidence
        for c in range(K * K):
            k, n, weight = c // K, c % K, chance[c] / evidence
            choices[k, n] += weight
            # A known entry tells nothing about the prior, so it is expected to be as the prior says.
            squares[k] += weight * (variances[k] if first_known else x[c] * x[c] + xx[c])
            squares[n] += weight * (variances[n] if second_known else y[c] * y[c] + yy[c])
            inclusion[pair, 0] += weight * (xx[c] > 0)
            inclusion[pair, 1] += weight * (yy[c] > 0)
            dx, dy = x[c] - means[pair, 0], y[c] - means[pair, 1]
            covariances[pair, 0] += weight * (xx[c] + dx * dx)
            covariances[pair, 1] += weight * (yy[c] + dy * dy)
            covariances[pair, 2] += weight * (xy[c] + dx * dy)
    return log_evidence
