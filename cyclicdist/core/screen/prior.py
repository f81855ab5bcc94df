"""The prior on each entry of B, fitted to the screen at hand.

An edge is likelier from a cause with many other effects, and between variables that covary in a way that
the rest of the graph does not explain. How much likelier is learned from the edges that the interventions
have settled. So covariance guides the search as far as it has proved a good guide, and no further.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.drift import TYPICAL_EFFECT
from cyclicdist.core.screen.moments import times
from cyclicdist.core.screen.rows import RowPosterior
from cyclicdist.core.screen.shifts import Shifts

_MOST_CHANCE = 0.5  # no edge is more likely than not before the interventions have spoken
_PRIOR_SPREADS = np.array([1.5, 1.0, 0.5])  # of the coefficients: intercept, covariance, hub
_SLAB_DEGREES = 4  # the slab is like Student's t, so that a strong edge is not shrunk to the others' size
_FIRST_SLAB_VARIANCE, _MOST_SLAB_VARIANCE = TYPICAL_EFFECT**2, 1.0
_MOST_ENTRY_VARIANCE = 4.0  # or a weight that its data hardly bound could widen its own slab for ever
_MOST_GAIN = (
    3.0  # by which a partial coefficient may fall short of its edge, for the variable's other effects
)
_MOST_FITTED = 40_000  # entries, of those that are unlikely to be edges


class EdgePrior(NamedTuple):
    """(p, p) arrays."""

    log_odds: Floats
    slab_means: Floats
    slab_variances: Floats

    def unguided(self, inclusion: Floats) -> "EdgePrior":
        """The same for all of a cause's effects, whatever their covariances."""
        shape, chances = inclusion.shape, expit(self.log_odds).mean(axis=0)
        squares = np.vdot(inclusion, self.slab_means**2 + self.slab_variances) + _FIRST_SLAB_VARIANCE
        variance = squares / (inclusion.sum() + 1)
        return EdgePrior(np.broadcast_to(logit(chances), shape), np.zeros(shape), np.full(shape, variance))


class PriorFitter:
    """Holds the coefficients between rounds. `free` (p, p) marks the entries that may or may not be edges."""

    def __init__(self, shifts: Shifts, free: Bools, use_covariance: bool) -> None:
        p = shifts.moments.p
        self._free, self._precision = free, shifts.precision if use_covariance else None
        self._centre = np.array([logit(min(2 / p, 0.2) / _MOST_CHANCE), 0.0, 0.5])
        self._coefficients = self._centre.copy()
        self._slope, self._variance = 0.0, _FIRST_SLAB_VARIANCE

    def first(self) -> EdgePrior:
        shape = self._free.shape
        log_odds = np.full(shape, logit(_MOST_CHANCE * expit(self._centre[0])))
        return EdgePrior(log_odds, np.zeros(shape), np.full(shape, self._variance))

    def refit(self, prior: EdgePrior, posterior: RowPosterior, B: Floats, row_variances: Floats) -> EdgePrior:
        """The prior that best explains the evidence behind `posterior`, which was computed under `prior`."""
        suggested, noise = self.suggested_weights(B, row_variances)
        inclusion = posterior.inclusion
        others = inclusion.sum(axis=0) - inclusion
        features = np.log1p((suggested / noise) ** 2) / 2, np.log((others + 0.5) / (others.mean() + 0.5))
        self._fit_chances(features, prior.log_odds, inclusion)
        intercept, *slopes = self._coefficients
        chances = _MOST_CHANCE * expit(intercept + slopes[0] * features[0] + slopes[1] * features[1])

        self._fit_slab(suggested, prior, posterior)
        means = self._slope * suggested
        surprise = inclusion * ((posterior.weights - means) ** 2 + posterior.variances)
        variances = (_SLAB_DEGREES * self._variance + surprise) / (_SLAB_DEGREES + inclusion)
        return EdgePrior(
            logit(np.maximum(chances, 1e-12)), means, np.minimum(variances, _MOST_ENTRY_VARIANCE)
        )

    def suggested_weights(self, B: Floats, row_variances: Floats) -> tuple[Floats, float]:
        """Partial regression coefficients, less what a reverse edge or a common effect accounts for.

        Also their spread among the pairs with no edge, which is infinite if covariance is not to be used.
        """
        if self._precision is None:
            return np.zeros_like(B), np.inf
        diagonal = self._precision.diagonal()[:, None]
        weighted = B / row_variances[:, None]
        partial, elsewhere = -self._precision / diagonal, (weighted.T - times(B.T, weighted)) / diagonal
        np.fill_diagonal(partial, 0)
        np.fill_diagonal(elsewhere, 0)
        # Measurement noise weakens every partial correlation.
        implied = elsewhere + weighted / diagonal
        attenuation = np.clip(np.vdot(partial, implied) / (np.vdot(implied, implied) + 1e-12), 0, 1)
        suggested = (partial - attenuation * elsewhere) * np.minimum(
            diagonal * row_variances[:, None], _MOST_GAIN
        )
        some = np.abs(suggested.ravel()[:: 1 + suggested.size // _MOST_FITTED])
        return suggested, 1.4826 * float(np.median(some)) + 1e-9

    def _fit_chances(self, features: tuple[Floats, ...], log_odds: Floats, inclusion: Floats) -> None:
        """Climb the marginal likelihood Σ log(1 − π + π · Bayes factor), by Newton steps that must gain."""
        step = 1 + self._free.size // _MOST_FITTED
        notable = ((inclusion > 0.01) | (log_odds > -4)).ravel()
        sampled = notable.copy()
        sampled[:: step + (np.gcd(step, len(inclusion)) > 1)] = True
        entries = np.flatnonzero(sampled & self._free.ravel())
        weights = np.where(notable[entries], 1.0, (~notable).sum() / max((sampled & ~notable).sum(), 1))
        design = np.column_stack([np.ones(len(entries)), *(feature.ravel()[entries] for feature in features)])
        factors = np.exp(
            logit(np.clip(inclusion.ravel()[entries], 1e-12, 1 - 1e-9)) - log_odds.ravel()[entries]
        )

        def evaluate(coefficients: Floats) -> tuple[float, Floats, Floats]:
            share = expit(design @ coefficients)
            evidence = 1 + _MOST_CHANCE * share * (factors - 1)
            scores = _MOST_CHANCE * share * (1 - share) * (factors - 1) / evidence
            distance = (coefficients - self._centre) / _PRIOR_SPREADS
            gradient = (weights * scores) @ design - distance / _PRIOR_SPREADS
            information = (design.T * (weights * scores**2)) @ design + np.diag(_PRIOR_SPREADS**-2.0)
            return weights @ np.log(evidence) - distance @ distance / 2, gradient, information

        value, gradient, information = evaluate(self._coefficients)
        for _ in range(10):
            move = np.linalg.solve(information, gradient)
            if move @ gradient < 0.01:
                return
            for length in 0.3 ** np.arange(6):
                if (trial := evaluate(self._coefficients + length * move))[0] > value:
                    self._coefficients, (value, gradient, information) = (
                        self._coefficients + length * move,
                        trial,
                    )
                    break

    def _fit_slab(self, suggested: Floats, prior: EdgePrior, posterior: RowPosterior) -> None:
        """Regress the measured edges' weights on the suggested ones, leaning on the first slab while few."""
        measured = 1 - posterior.variances / prior.slab_variances
        edges = self._free & (posterior.inclusion > 0.1) & (measured > 0.3)
        x, y, variances = suggested[edges], posterior.weights[edges], posterior.variances[edges]
        counts = posterior.inclusion[edges]
        weights = counts * self._variance / prior.slab_variances[edges]
        self._slope = max(float((weights * x) @ y / ((weights * x) @ x + self._variance)), 0.0)
        squares = weights @ ((y - self._slope * x) ** 2 + variances)
        self._variance = min(
            float(squares + 2 * _FIRST_SLAB_VARIANCE) / float(counts.sum() + 2), _MOST_SLAB_VARIANCE
        )
