"""L(B): the negative log-likelihood, times 2E/n and without its 2π terms.

    L(B) = Σ_i W_i (s_i(B)/σ_i² + log σ_i²) − 2 Σ_e w_e log|det(I − U_e B)| + a constant.

W_i is the weight of the experiments that leave variable i alone, and s_i is the mean square of its residual
in them. A noise model is a subclass. It says what the intercepts and the variances σ_i² are, and these
nuisance parameters are always at their best for B.

With m_i for row i of I − B, s_i = m_iᵀ S_i m_i / W_i. S_i is the (p, p) weighted sum, over the same
experiments, of the second moments of X, taken about their mean if there are intercepts.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.jit import kernel
from cyclicdist.core.likelihood.determinant import LogDeterminant
from cyclicdist.core.likelihood.instruments import Equations, two_stage_equations
from cyclicdist.core.likelihood.row_matrices import RowMatrices, covariance_sums
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.shards import Held, Shards, total


class Residuals(NamedTuple):
    """Moments of (I − B)X, each over the experiments that leave its variable alone."""

    products: Floats  # (p, p): row i is S_i m_i
    intercepts: Floats  # (p,)
    mean_squares: Floats  # (p,): the s_i


class Likelihood(ABC):
    """L as a function of standardised effects: those of the variables (X − origin)/scale."""

    standardises = False  # whether it rescales the variables, so that they must vary and not be collinear

    def __init__(self, moments: Moments, shards: Shards) -> None:
        self.moments, self.shards = moments, shards
        self._identity = np.eye(moments.p)
        self._alone = np.ascontiguousarray((~moments.intervened).T * moments.weights)  # (p, E)
        self.row_weights: Floats = self._alone.sum(axis=1)  # (p,) the W_i
        self.row_samples: Floats = self.row_weights * moments.n / moments.E  # (p,) samples that leave i alone
        self.divisors = np.where(self.row_weights > 0, self.row_weights, 1.0)  # W_i, but never zero
        self.kappa = moments.n / (2 * moments.E)  # κL is the negative log-likelihood

        self.origin, self.scale = self._origin_and_scale()
        self.units: Floats = self.scale[:, None] / self.scale  # standardised effects × units = effects
        self._means = (moments.means - self.origin) / self.scale
        self._has_means = bool(self._means.any())

    # These are made on first use, since tuning `llc` may need none of them.

    @cached_property
    def _scatter(self) -> Held:
        return self.shards.keep(covariance_sums, self.shards.data)

    @cached_property
    def _determinant(self) -> Held:
        return self.shards.keep(LogDeterminant, self.shards.data)

    @cached_property
    def pair_weights(self) -> Floats:
        """(p, p): the weight of the experiments that leave both variables alone."""
        return self._alone @ ~self.moments.intervened

    @cached_property
    def diagonals(self) -> Floats:
        """(p, p): S_i[j, j]."""
        squares = self._alone @ (np.einsum("ejj->ej", self.moments.cov) / self.scale**2 + self._means**2)
        squares -= self.row_weights[:, None] * (self._intercept_weights @ self._means) ** 2
        return np.maximum(squares, 1e-9 * self.divisors[:, None])

    # What a noise model must say.

    @abstractmethod
    def variances(self, mean_squares: Floats) -> Floats:
        """(p,) the σ_i² that minimise L, given the s_i."""

    @abstractmethod
    def profile_out(self, hessian: Floats, rows: Ints, by_mean: Floats, by_log: Floats, B: Floats) -> None:
        """Take from the lower triangle of an expected `hessian` what fitting the nuisance parameters absorbs.

        Entry a of the Hessian lies in row i = rows[a] of B. Its mixed derivative with that row's intercept is
        2·by_mean[a]/σ_i², and with log σ_i² it is 2·by_log[a].
        """

    # What it may say. The defaults are for noise with no intercepts, in the data's own units.

    def _origin_and_scale(self) -> tuple[Floats, Floats]:
        return np.zeros(self.moments.p), np.ones(self.moments.p)

    @cached_property
    def _intercept_weights(self) -> Floats:
        """(p, E): each intercept is this average of its residual's means in the experiments."""
        return np.zeros_like(self._alone)

    @cached_property
    def _constant(self) -> float:
        return float(2 * self.row_weights @ np.log(self.scale))

    def secant_variances(self, B: Floats) -> Floats:
        """The variances, (p, 1) or (p, p), with which a parabola best predicts the cost of each edge."""
        return self.noise_variances(B)[:, None]

    def gradient_spread(self) -> float:
        """How much noisier the gradient is than for variables of unit variance, which λ must follow."""
        curvatures = self.diagonals / self.noise_variances(0 * self._identity)[:, None]
        return float(np.sqrt(max(curvatures.mean() / self.moments.E, 1)))

    def charged_parameters(self, degrees_of_freedom: Floats) -> Floats:
        """(p,) what an information criterion should count for each row."""
        return degrees_of_freedom

    def variance_inflation(self, causes: Ints) -> Floats:
        """(p,) factors for the variances of a row with so many causes. NaN if it has no samples to spare."""
        return np.where(self.row_samples > 0.5, 1.0, np.nan)

    def with_added_variance(self, variances: Floats) -> "Likelihood":
        """The model with `variances` (p,) added to any that it fits to a single row."""
        return self

    def equations(self) -> Equations:
        """LLC's linear equations for B."""
        return two_stage_equations(self.moments, self.origin, self.scale)

    def cautions(self, residual_variances: Floats) -> list[str]:
        """What in the residuals speaks against this model."""
        return []

    # What follows.

    def __call__(self, B: Floats) -> tuple[float, Floats]:
        """L(B) and its gradient, whose diagonal is zero."""
        M = self._identity - B
        terms = self._scatter, self._determinant
        products, log_det, inverses = total(self.shards, _evaluate, *terms, self._unscaled(M), M)
        products, _, mean_squares = self._residuals(M, products)
        variances = self.variances(mean_squares)
        misfit = _finish(products, inverses, self.row_weights, mean_squares, variances)
        return self._constant + misfit - 2 * log_det, products

    def residuals(self, B: Floats) -> Residuals:
        M = self._identity - B
        return self._residuals(M, total(self.shards, RowMatrices.apply, self._scatter, self._unscaled(M)))

    def _unscaled(self, M: Floats) -> Floats:
        return M / self.scale if self.standardises else M

    def _residuals(self, M: Floats, products: Floats) -> Residuals:
        intercepts = np.zeros(len(M))
        if self.standardises:
            products /= self.scale
        if self._has_means:
            shifts = M @ self._means.T
            intercepts = np.einsum("ie,ie->i", self._intercept_weights, shifts)
            products += (self._alone * (shifts - intercepts[:, None])) @ self._means
        return Residuals(products, intercepts, np.vecdot(products, M) / self.divisors)

    def equation_counts(self) -> Ints:
        """(p,) how many of LLC's equations each row of B has, less the one that an intercept uses up."""
        rows, intercept = self.equations()
        return np.array([len(block) for block in rows]) @ ~self.moments.intervened - int(intercept)

    def noise_variances(self, B: Floats) -> Floats:
        """(p,) variances of the standardised noise, as the model has them."""
        return self.variances(self.residuals(B).mean_squares)

    def noise(self, B: Floats) -> tuple[Floats, Floats]:
        """(p,) intercepts and variances in the data's units, for effects B in the data's units."""
        _, intercepts, mean_squares = self.residuals(B / self.units)
        shift = self.origin - B @ self.origin
        return shift + self.scale * intercepts, self.scale**2 * self.variances(mean_squares)

    def predictive(self, B: Floats, test: "Likelihood") -> float:
        """L on the samples of `test`, with the noise fitted to these. B is in the data's units."""
        (intercepts, variances), means = self.noise(B), test.noise(B)[0]
        effects = B / test.units
        squares = test.scale**2 * test.residuals(effects).mean_squares + (means - intercepts) ** 2
        log_det, _ = total(test.shards, LogDeterminant.__call__, test._determinant, self._identity - effects)
        weights = test.row_weights * (self.row_weights > 0)
        return float(weights @ (squares / variances + np.log(variances)) - 2 * log_det)

    def scatter_columns(self, chosen: Bools) -> Iterator[tuple[int, Ints, Floats]]:
        """For each row i with chosen entries j: i, j, and those columns of the standardised S_i, as rows."""
        columns = total(self.shards, RowMatrices.columns, self._scatter, *np.nonzero(chosen))
        for i, end in enumerate(np.cumsum(chosen.sum(axis=1))):
            if len(j := np.flatnonzero(chosen[i])):
                means = self._means[:, j] - self._intercept_weights[i] @ self._means[:, j]
                within = columns[end - len(j) : end] / np.outer(self.scale[j], self.scale)
                yield i, j, within + (self._alone[i] * means.T) @ self._means


@kernel
def _finish(
    products: Floats, inverses: Floats, weights: Floats, mean_squares: Floats, variances: Floats
) -> float:
    """Return Σ_i W_i (s_i/σ_i² + log σ_i²), and overwrite `products` with the gradient.

    Row i of the gradient is 2·(column i of `inverses` − S_i m_i / σ_i²), with a zero on the diagonal.
    """
    misfit = 0.0
    for i in range(len(products)):
        precision = 1 / variances[i]
        misfit += weights[i] * (mean_squares[i] * precision + math.log(variances[i]))
        for j in range(len(products)):
            products[i, j] = 2 * (inverses[j, i] - precision * products[i, j])
        products[i, i] = 0.0
    return misfit


def _evaluate(
    scatter: RowMatrices, determinant: LogDeterminant, unscaled: Floats, M: Floats
) -> tuple[Floats, float, Floats]:
    """Both terms in one round trip."""
    return scatter.apply(unscaled), *determinant(M)
