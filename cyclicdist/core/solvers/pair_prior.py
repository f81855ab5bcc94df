"""A sparse prior on the pairs (B_ij, B_ji), their posterior under a Gaussian likelihood, and its fitting.

Each entry is zero, or is drawn from one of two centred Gaussians. A table gives the chance of each joint
choice for a pair, so the prior learns whether edges tend to be returned. A pair's likelihood is
exp(ηᵀb − bᵀPb/2): `eta` is (m, 2), and `precision` is (m, 3), holding P₁₁, P₂₂ and P₁₂.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.jit import kernel

_MAX_EM_STEPS = 60
_PSEUDO_PAIRS = 2.0  # keeps every choice possible, which matters when there are few pairs


class Prior(NamedTuple):
    variances: Floats  # (3,), the first being zero
    chances: Floats  # (3, 3), symmetric


class Posterior(NamedTuple):
    means: Floats  # (m, 2)
    inclusion: Floats  # (m, 2) probabilities of not being zero
    covariances: Floats  # (m, 3), laid out like `precision`
    log_evidence: float
    choices: Floats  # (3, 3) expected counts
    squares: Floats  # (3,) expected sums of squares


def posterior(prior: Prior, eta: Floats, precision: Floats) -> Posterior:
    return Posterior(*_posterior(prior.variances, np.log(prior.chances), eta, precision))


def fit_prior(eta: Floats, precision: Floats, start: Prior | None = None) -> Prior:
    """The prior that makes the observations most likely, by expectation–maximisation."""
    # Effects much below the noise cannot be told from zeros, and would only make the estimate dense.
    least = 4 / float(np.median(precision[:, :2]))
    prior, evidence = start or _first_guess(eta, precision, least), -np.inf
    for _ in range(_MAX_EM_STEPS):
        fitted = posterior(prior, eta, precision)
        choices = (fitted.choices + fitted.choices.T) / 2
        entries = 2 * choices.sum(axis=1)
        shares = (entries + 1) / (entries + 1).sum()
        chances = choices + _PSEUDO_PAIRS * np.outer(shares, shares)
        pooled = (fitted.squares.sum() + least) / (entries[1:].sum() + 1)
        variances = np.r_[0, np.maximum((fitted.squares[1:] + pooled) / (entries[1:] + 1), least)]
        prior = Prior(variances, chances / chances.sum())
        if abs(fitted.log_evidence - evidence) < 0.02:
            break
        evidence = fitted.log_evidence
    return prior


def _first_guess(eta: Floats, precision: Floats, least: float) -> Prior:
    clear = eta**2 > 9 * precision[:, :2]
    variance = (((eta / precision[:, :2])[clear] ** 2).sum() + least) / (clear.sum() + 1)
    share = min((clear.sum() + 1) / (clear.size + 2), 0.9)
    shares = np.array([1 - share, share / 2, share / 2])
    return Prior(np.array([0, 0.5 * variance, 1.5 * variance]), np.outer(shares, shares))


@kernel
def _posterior(
    variances: Floats, log_chances: Floats, eta: Floats, precision: Floats
) -> tuple[Floats, Floats, Floats, float, Floats, Floats]:
    m, K = len(eta), len(variances)
    means, inclusion, covariances = np.zeros((m, 2)), np.zeros((m, 2)), np.zeros((m, 3))
    choices, squares, log_evidence = np.zeros((K, K)), np.zeros(K), 0.0
    given = np.empty((K, K, 7))  # for each choice: two means, three covariances, an exponent and a factor
    for pair in range(m):
        u, v, (a, b, t) = eta[pair, 0], eta[pair, 1], precision[pair]
        peak = -np.inf
        for k in range(K):
            for l in range(K):  # noqa: E741
                first, second = variances[k], variances[l]
                shrink = 1 / (1 + a * first + b * second + (a * b - t * t) * first * second)
                xx, yy = first * (1 + b * second) * shrink, second * (1 + a * first) * shrink
                xy = -t * first * second * shrink
                x, y = xx * u + xy * v, xy * u + yy * v
                exponent = log_chances[k, l] + (u * x + v * y) / 2
                given[k, l] = (x, y, xx, yy, xy, exponent, np.sqrt(shrink))
                peak = max(peak, exponent)
        evidence = 0.0
        for k in range(K):
            for l in range(K):  # noqa: E741
                given[k, l, 6] *= np.exp(given[k, l, 5] - peak)
                evidence += given[k, l, 6]
        log_evidence += peak + np.log(evidence)
        for k in range(K):
            for l in range(K):  # noqa: E741
                given[k, l, 6] /= evidence
                means[pair, 0] += given[k, l, 6] * given[k, l, 0]
                means[pair, 1] += given[k, l, 6] * given[k, l, 1]
        for k in range(K):
            for l in range(K):  # noqa: E741
                x, y, xx, yy, xy, _, chance = given[k, l]
                choices[k, l] += chance
                squares[k] += chance * (x * x + xx)
                squares[l] += chance * (y * y + yy)
                inclusion[pair, 0] += chance * (k > 0)
                inclusion[pair, 1] += chance * (l > 0)
                dx, dy = x - means[pair, 0], y - means[pair, 1]
                covariances[pair, 0] += chance * (xx + dx * dx)
                covariances[pair, 1] += chance * (yy + dy * dy)
                covariances[pair, 2] += chance * (xy + dx * dy)
    return means, inclusion, covariances, log_evidence, choices, squares
