"""Drift: the variance between experiments that more rows would not average away.

    contrast[e, j] ~ (1 − rate) · N(0, sampling[e, j] + loading[e, j] · drift[j]) + rate · (a wide t)

The drift, as a level relative to the sampling variance, is integrated over a grid. Its prior is a bell curve
that the variables share, whose centre and width are integrated over as well.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, logsumexp, softmax

from cyclicdist.core.arrays import Floats
from cyclicdist.core.screen.replicates import OUTLIER_VARIANCE, Contrasts

EFFECT_RATES = (0.01, 0.05, 0.15, 0.3, 0.45, 0.7, 0.9)
MOST_CONTRASTS = 200  # for each variable: enough for a tenth's accuracy before the variables are pooled
# The logarithms of (sampling variance + drift) / sampling variance that are tried: finely near no drift.
_LEVELS = np.linspace(0, 3.2, 33) ** 2
_WIDTHS = np.array([0.03, 0.15, 0.35, 0.7, 1.4])  # of those levels between variables
# The mean of the rates, where each variable has its own. With more, effects could mimic heavy-tailed noise.
_MEAN_RATES = (0.01, 0.05, 0.15)
_CAUTION = 0.7  # the posterior quantile that is taken, so that a poorly known drift errs on the large side


class Drift(NamedTuple):
    variances: Floats  # (p,)
    outlier_rate: float


def estimate_drift(
    contrasts: Contrasts,
    rates: Sequence[float],
    outlier_variances: Sequence[float] = (0,),
    alike: bool = False,
    own_rates: bool = False,
) -> Drift:
    """The outliers have one of the `rates`, and at least one of the `outlier_variances`.

    If the variables are `alike`, they all have the same level of drift. With `own_rates`, each has
    outliers at a rate of its own, from a prior that is learned.
    """
    informative = np.flatnonzero(contrasts.degrees.any(axis=1))
    if not len(informative):
        return Drift(np.zeros(contrasts.values.shape[1]), rates[0])
    spaced = np.linspace(0, len(informative) - 1, min(len(informative), MOST_CONTRASTS)).astype(int)
    values, sampling, loading, degrees = (part[informative[spaced]] for part in contrasts)
    unit = (degrees * sampling / loading).sum(axis=0) / np.maximum(degrees.sum(axis=0), 1e-9)

    outliers = list(product(outlier_variances, rates))
    scores = np.empty((len(outliers), len(unit), len(_LEVELS)))
    for k, level in enumerate(_LEVELS):
        variances = sampling + loading * unit * np.expm1(level)
        usual = np.exp(-np.minimum(values**2 / variances, 200) / 2) / np.sqrt(2 * np.pi * variances)
        wide = {
            least: _t3(values, np.maximum(OUTLIER_VARIANCE * variances, least)) for least in outlier_variances
        }
        for r, (least, rate) in enumerate(outliers):
            scores[r, :, k] = np.einsum("ei,ei->i", degrees, np.log(usual + rate * (wide[least] - usual)))
    if alike:
        scores = scores.sum(axis=1, keepdims=True)
    if own_rates:
        by_rate = scores.reshape(len(outlier_variances), len(rates), -1)
        best = by_rate.max(axis=1, keepdims=True)
        mixed = np.log(_rate_priors(np.array(rates)) @ np.exp(by_rate - best)) + best
        scores = mixed.reshape(-1, *scores.shape[1:])

    priors, log_weights = _level_priors()
    peaks = scores.max(axis=2, keepdims=True)
    likelihoods = np.exp(scores - peaks)
    evidence = likelihoods @ priors.T  # (outliers, variable, prior)
    totals = (np.log(evidence) + peaks).sum(axis=1) + log_weights
    posterior = (likelihoods * ((softmax(totals)[:, None, :] / evidence) @ priors)).sum(axis=0)
    cumulative = posterior.cumsum(axis=1) - posterior / 2
    levels = np.array([np.interp(_CAUTION, row, _LEVELS) for row in cumulative])
    rate = softmax(logsumexp(totals, axis=1)) @ np.resize(_MEAN_RATES if own_rates else rates, len(totals))
    return Drift(unit * np.expm1(levels), float(rate))


def _level_priors() -> tuple[Floats, Floats]:
    """Bell curves over the levels, with heavy tails for the odd variable, and their own log probabilities."""
    centres, widths = (grid.reshape(-1, 1) for grid in np.meshgrid(_LEVELS, _WIDTHS))
    priors = np.gradient(_LEVELS) * (1 + ((_LEVELS - centres) / widths) ** 2 / 6) ** -3.5
    return priors / priors.sum(axis=1, keepdims=True), -np.log1p(centres[:, 0])


def _rate_priors(rates: Floats) -> Floats:
    """Beta distributions over the `rates`, wide and narrow."""
    means, sizes = (grid.reshape(-1, 1) for grid in np.meshgrid(_MEAN_RATES, [1.5, 10]))
    edges = np.r_[0, (rates[1:] + rates[:-1]) / 2, 1]
    return np.diff(betainc(means * sizes, (1 - means) * sizes, edges))


def _t3(values: Floats, variances: Floats) -> Floats:
    """The density of Student's t with 3 degrees of freedom, scaled to these variances."""
    return 2 / (np.pi * np.sqrt(variances) * (1 + values**2 / variances) ** 2)
