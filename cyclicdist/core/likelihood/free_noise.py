"""Noise with an unknown intercept and variance for each variable, under interventions of any distribution."""

from copy import copy
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.likelihood.loss import Likelihood, Residuals

_LEAST_VARIANCE = 1e-10
_SCARCITY_VARIANCE = 0.2  # the most that is added to the variance of a row with under 2p samples


class FreeNoise(Likelihood):
    """The likelihood of the untouched variables given the intervened ones.

    The variables are standardised, so that no penalty or tolerance depends on their units.
    """

    standardises = True

    def variances(self, mean_squares: Floats) -> Floats:
        return mean_squares

    def profile_out(self, hessian: Floats, rows: Ints, by_mean: Floats, by_log: Floats, B: Floats) -> None:
        variances = self.noise_variances(B)
        for i in np.unique(rows):
            block = slice(*np.searchsorted(rows, [i, i + 1]))
            u, v = by_mean[block], by_log[block]
            absorbed = 2 * np.outer(u, u) / variances[i] + 4 * np.outer(v, v)
            hessian[block, block] -= absorbed / self.divisors[i]

    def _origin_and_scale(self) -> tuple[Floats, Floats]:
        """The mean, and the standard deviation when left alone, or failing that over all the samples."""
        moments, shares = self.moments, self._intercept_weights
        origin = moments.weights @ moments.means / moments.E
        means = moments.means - origin
        squares = np.einsum("ejj->ej", moments.cov) + means**2
        alone = np.einsum("ie,ei->i", shares, squares) - np.einsum("ie,ei->i", shares, means) ** 2
        overall = moments.weights @ squares / moments.E
        variance = np.where(alone > 1e-14 * overall, alone, overall)
        return origin, np.sqrt(np.where(variance > 0, variance, 1.0))

    @cached_property
    def _intercept_weights(self) -> Floats:
        return self._alone / self.divisors[:, None]

    @cached_property
    def _added_variance(self) -> Floats:
        """A row with about as many candidate causes as samples could fit perfectly, leaving L no minimum."""
        scarcity = np.maximum(1 - self.row_samples / (2 * self.moments.p), 0)
        return np.where(self.row_weights > 0, _LEAST_VARIANCE + _SCARCITY_VARIANCE * scarcity, 1.0)

    def _residuals(self, M: Floats, products: Floats) -> Residuals:
        products, intercepts, mean_squares = super()._residuals(M, products)
        return Residuals(products, intercepts, np.maximum(mean_squares, 0) + self._added_variance)

    def with_added_variance(self, variances: Floats) -> "FreeNoise":
        other = copy(self)
        other._added_variance = self._added_variance + variances
        return other

    def secant_variances(self, B: Floats) -> Floats:
        """Between the row's variance with the edge at its best weight, and without the edge."""
        products, _, mean_squares = self.residuals(B)
        variances, weights, diagonals = mean_squares[:, None], self.divisors[:, None], self.diagonals
        fitted = np.maximum(variances - products**2 / diagonals / weights, _LEAST_VARIANCE)
        removed = np.maximum(variances + B * (2 * products + B * diagonals) / weights, fitted)
        # The logarithmic mean of the two, near enough. The cap keeps strong edges well conditioned.
        return np.minimum((fitted + 4 * np.sqrt(fitted * removed) + removed) / 6, 3 * fitted)

    def variance_inflation(self, causes: Ints) -> Floats:
        spare = self.row_samples - causes - 1
        return self.row_samples / np.where(spare > 0.5, spare, np.nan)

    def charged_parameters(self, degrees_of_freedom: Floats) -> Floats:
        """Hurvich and Tsai's correction: a row that nears a perfect fit must not win by it."""
        samples = self.row_samples
        return degrees_of_freedom * samples / np.maximum(samples - degrees_of_freedom - 3, 0.01)
