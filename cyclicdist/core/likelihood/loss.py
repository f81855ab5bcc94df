"""L(B): the negative log-likelihood, times 2E/n and without its 2π terms.

Unit noise is the paper's model: L = Σ_e w_e [tr(Σ̂^e Θ^e(B)) − log det Θ^e(B)].

Free noise takes the likelihood of the untouched variables given the intervened ones, with each variable's
intercept and variance profiled out: L = Σ_i W_i (1 + log σ̂_i²(B)) − Σ_e w_e log det Θ^e(B), where W_i is the
weight of the experiments that leave i alone. It is written for standardised variables, so that no penalty or
tolerance depends on the units.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.likelihood.determinant import LogDeterminant
from cyclicdist.core.likelihood.scatter import RowScatter
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.shards import Shard, Shards, total

VARIANCE_FLOOR = 1e-10


class Residuals(NamedTuple):
    """Moments of (I − B)X, each over the experiments that leave its variable alone."""

    products: Floats  # (p, p): row i is S_i m_i
    means: Floats  # (p,), taken as zero under unit noise
    variances: Floats  # (p,), about those means
    log_det: float
    inverses: Floats  # the gradient of log_det in I − B, transposed


class Likelihood:
    """L as a function of standardised effects. Under unit noise these are the effects themselves."""

    def __init__(self, moments: Moments, noise: str, shards: Shards) -> None:
        self.moments, self.free, self.shards = moments, noise == "free", shards
        self._terms = shards.keep(_prepare, shards.data)
        self._identity = np.eye(moments.p)
        weights, intervened = moments.weights, moments.intervened
        self._alone = np.ascontiguousarray((~intervened).T * weights)  # (p, E)
        self.row_weights: Floats = self._alone.sum(axis=1)
        self.pair_weights: Floats = self._alone @ ~intervened
        self.divisors = np.where(self.row_weights > 0, self.row_weights, 1.0)
        self._shares = self._alone / self.divisors[:, None]

        self.origin = weights @ moments.means / moments.E if self.free else np.zeros(moments.p)
        means = moments.means - self.origin
        variances = np.einsum("ejj->ej", moments.cov)
        diagonals = self._alone @ (variances + means**2)
        self.scale: Floats = np.ones(moments.p)
        if self.free:
            diagonals -= self.row_weights[:, None] * (self._shares @ means) ** 2
            overall = weights @ (variances + means**2) / moments.E
            self.scale = _spread(diagonals.diagonal() / self.divisors, overall)
            self._constant = self.row_weights @ (1 + 2 * np.log(self.scale))
        else:
            self._constant = weights @ (intervened * (variances + means**2)).sum(axis=1)
        self.row_samples: Floats = self.row_weights * moments.n / moments.E
        # A row with about as many candidate causes as samples could fit perfectly, leaving L no minimum.
        scarcity = np.maximum(1 - self.row_samples / (2 * moments.p), 0)
        self._padding = np.where(self.row_weights > 0, VARIANCE_FLOOR + 0.2 * scarcity, 1.0)
        self._means, self._has_means = means / self.scale, bool(means.any())
        self.diagonals = np.maximum(diagonals / self.scale**2, 1e-9 * self.divisors[:, None])  # S_i[j, j]

    @property
    def units(self) -> Floats:
        """(p, p) factors that turn standardised effects into effects in the data's units."""
        return self.scale[:, None] / self.scale

    def __call__(self, B: Floats) -> tuple[float, Floats]:
        """L(B) and its gradient, whose diagonal is zero."""
        products, _, variances, log_det, inverses = self.residuals(B)
        if self.free:
            fit = self.row_weights @ np.log(variances)
            products /= variances[:, None]
        else:
            fit = self.row_weights @ variances
        gradient = np.subtract(inverses.T, products, out=products)
        gradient *= 2
        gradient.flat[:: len(B) + 1] = 0
        return self._constant + fit - 2 * log_det, gradient

    def residuals(self, B: Floats) -> Residuals:
        M = self._identity - B
        products, log_det, inverses = total(self.shards, _evaluate, self._terms, M, self.scale, self.free)
        pooled = np.zeros(len(B))
        if self._has_means:
            shifts = M @ self._means.T
            if self.free:
                pooled = np.einsum("ie,ie->i", self._shares, shifts)
                shifts -= pooled[:, None]
            products += (self._alone * shifts) @ self._means
        variances = np.einsum("ij,ij->i", products, M) / self.divisors
        if self.free:
            variances = np.maximum(variances, 0) + self._padding
        return Residuals(products, pooled, variances, log_det, inverses)

    def padded(self, variances: Floats) -> "Likelihood":
        """A copy that adds `variances` (p,) to the fitted variances of free noise."""
        padded = copy(self)
        padded._padding = self._padding + variances
        return padded

    def noise(self, B: Floats) -> tuple[Floats, Floats]:
        """(p,) intercepts and variances in the data's units, for effects B in the data's units."""
        if not self.free:
            return np.zeros(len(B)), np.ones(len(B))
        return self._residual_moments(B)[:2]

    def predictive(self, B: Floats, test: "Likelihood") -> float:
        """L on the samples of `test`, with the noise fitted to these. B is in the data's units."""
        intercepts, variances = self.noise(B)
        means, spreads, log_det = test._residual_moments(B)
        terms = (spreads + (means - intercepts) ** 2) / variances + np.log(variances)
        return float((test.row_weights * (self.row_weights > 0)) @ terms - 2 * log_det)

    def _residual_moments(self, B: Floats) -> tuple[Floats, Floats, float]:
        _, means, variances, log_det, _ = self.residuals(B / self.units)
        return self.origin - B @ self.origin + self.scale * means, self.scale**2 * variances, log_det

    def noise_variances(self, B: Floats) -> Floats:
        """(p,) variances of the standardised noise, as the model has them."""
        return self.residuals(B).variances if self.free else np.ones(len(B))

    def scatter_columns(self, chosen: Bools) -> Iterator[tuple[int, Ints, Floats]]:
        """For each row i with chosen entries j: i, j, and those columns of the standardised S_i, as rows."""
        (columns,) = total(self.shards, _columns, self._terms, chosen)
        for i, end in enumerate(np.cumsum(chosen.sum(axis=1))):
            if len(j := np.flatnonzero(chosen[i])):
                means = self._means[:, j] - self.free * (self._shares[i] @ self._means[:, j])
                within = columns[end - len(j) : end] / np.outer(self.scale[j], self.scale)
                yield i, j, within + (self._alone[i] * means.T) @ self._means


def _spread(left_alone: Floats, overall: Floats) -> Floats:
    """Each variable's standard deviation when it is left alone, or failing that over all the samples."""
    variance = np.where(left_alone > 1e-14 * overall, left_alone, overall)
    return np.sqrt(np.where(variance > 0, variance, 1.0))


_Terms = tuple[RowScatter, LogDeterminant]


def _prepare(shard: Shard) -> _Terms:
    return RowScatter(shard.weights, shard.cov, shard.intervened), LogDeterminant(
        shard.weights, shard.intervened
    )


def _evaluate(terms: _Terms, M: Floats, scale: Floats, scaled: bool) -> tuple[Floats, float, Floats]:
    scatter, log_determinant = terms
    return scatter.apply(M / scale) / scale if scaled else scatter.apply(M), *log_determinant(M)


def _columns(terms: _Terms, chosen: Bools) -> tuple[Floats]:
    return (terms[0].columns(chosen),)
