"""Drift: the variance between experiments that more rows would not average away."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from cyclicdist.core.arrays import Floats
from cyclicdist.core.screen.replicates import OUTLIER_VARIANCE, Contrasts

TYPICAL_EFFECT = 0.5  # of one variable on another, in standard deviations

# The logarithms of (sampling variance + drift) / sampling variance that are tried: finely near no drift.
_LEVELS = np.linspace(0, 3.2, 33) ** 2
_SPREADS = np.array([0.03, 0.15, 0.35, 0.7, 1.4])  # of those levels between variables
MOST_CONTRASTS = 200  # for each variable: enough for a tenth's accuracy before the variables are pooled
_CAUTION = 0.7  # the posterior quantile that is taken, so that a poorly known drift errs on the large side


class Drift(NamedTuple):
    variances: Floats  # (p,)
    outlier_rate: float


def estimate_drift(
    contrasts: Contrasts, rates: tuple[float, ...], outlier_variances: Floats | float
) -> Drift:
    """Each variable's drift, borrowing from the other variables as far as they are alike.

    A share of the contrasts, one of `rates`, are outliers with at least `outlier_variances`.
    """
    informative = np.flatnonzero(contrasts.degrees.any(axis=1))
    if not len(informative):
        return Drift(np.zeros(contrasts.values.shape[1]), rates[0])
    rows = informative[
        np.linspace(0, len(informative) - 1, min(len(informative), MOST_CONTRASTS)).astype(int)
    ]
    values, sampling, loading, degrees = (part[rows] for part in contrasts)
    least_outlier = np.broadcast_to(outlier_variances, contrasts.values.shape)[rows]
    unit = np.maximum((degrees * sampling / loading).sum(axis=0), 1e-300) / np.maximum(
        degrees.sum(axis=0), 1e-9
    )

    scores = np.empty((len(rates), len(unit), len(_LEVELS)))
    for k, level in enumerate(_LEVELS):
        variances = sampling + loading * unit * np.expm1(level)
        usual = _density(values, variances)
        outlying = _heavy_density(values, np.maximum(OUTLIER_VARIANCE * variances, least_outlier))
        for r, rate in enumerate(rates):
            scores[r, :, k] = np.einsum("ei,ei->i", degrees, np.log(usual + rate * (outlying - usual)))

    priors, log_weights = _level_priors()
    peaks = scores.max(axis=2, keepdims=True)
    likelihoods = np.exp(scores - peaks)
    evidence = likelihoods @ priors.T  # (rate, variable, prior)
    totals = (np.log(evidence) + peaks).sum(axis=1) + log_weights
    posterior = (likelihoods * ((softmax(totals)[:, None, :] / evidence) @ priors)).sum(axis=0)
    cumulative = posterior.cumsum(axis=1) - posterior / 2
    levels = np.array([np.interp(_CAUTION, row, _LEVELS) for row in cumulative])
    return Drift(unit * np.expm1(levels), float(softmax(logsumexp(totals, axis=1)) @ rates))


def _level_priors() -> tuple[Floats, Floats]:
    """Bell curves over the levels, with heavy tails for the odd variable, and their own log probabilities."""
    centres, spreads = (grid.reshape(-1, 1) for grid in np.meshgrid(_LEVELS, _SPREADS))
    priors = np.gradient(_LEVELS) * (1 + ((_LEVELS - centres) / spreads) ** 2 / 6) ** -3.5
    return priors / priors.sum(axis=1, keepdims=True), -np.log1p(centres[:, 0])


def _density(values: Floats, variances: Floats) -> Floats:
    return np.exp(-np.minimum(values**2 / variances, 200) / 2) / np.sqrt(2 * np.pi * variances)


def _heavy_density(values: Floats, variances: Floats) -> Floats:
    """Student's t with 3 degrees of freedom."""
    return 2 / (np.pi * np.sqrt(variances) * (1 + values**2 / variances) ** 2)


def mixture_log_likelihood(values: Floats, variances: Floats, rate: Floats | float, outlier: Floats) -> float:
    """Of Gaussian values among which a share `rate` have the further variance `outlier`."""
    outlying = _heavy_density(values, variances + outlier)
    return float(np.log((1 - rate) * _density(values, variances) + rate * outlying).sum())
