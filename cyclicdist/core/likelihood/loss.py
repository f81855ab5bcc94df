"""L(B): the negative log-likelihood, times 2E/n and without its 2π terms.

Unit noise is the paper's model: L = Σ_e w_e [tr(Σ̂^e Θ^e(B)) − log det Θ^e(B)].

Free noise takes the likelihood of the untouched variables given the intervened ones, with each variable's
intercept and variance profiled out: L = Σ_i W_i (1 + log σ̂_i²(B)) − Σ_e w_e log det Θ^e(B), where W_i is the
weight of the experiments that leave i alone. It is written for standardised variables, so that no penalty or
tolerance depends on the units.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.determinant import LogDeterminant
from cyclicdist.core.likelihood.scatter import RowScatter
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.shards import Shard, Shards, total

_MOST_COLUMN_ENTRIES = 40_000_000  # 320 MB
_VARIANCE_FLOOR = 1e-10  # keeps L finite where a row has as many causes as samples


class PairMetric(NamedTuple):
    """The Hessian of L on each pair (B_ij, B_ji), whose two entries small experiments tie closely."""

    own: Floats  # (p, p) second derivatives in B_ij
    tie: Floats  # (p, p) symmetric mixed derivatives

    def solve(self, gradient: Floats) -> Floats:
        return (self.own.T * gradient - self.tie * gradient.T) / (self.own * self.own.T - self.tie**2)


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
        self._divisors = np.where(self.row_weights > 0, self.row_weights, 1.0)
        self._shares = self._alone / self._divisors[:, None]

        self.origin = weights @ moments.means / moments.E if self.free else np.zeros(moments.p)
        means = moments.means - self.origin
        variances = np.einsum("ejj->ej", moments.cov)
        diagonals = self._alone @ (variances + means**2)
        self.scale = np.ones(moments.p)
        if self.free:
            diagonals -= self.row_weights[:, None] * (self._shares @ means) ** 2
            overall = weights @ (variances + means**2) / moments.E
            self.scale = _spread(diagonals.diagonal() / self._divisors, overall)
            self._constant = self.row_weights @ (1 + 2 * np.log(self.scale))
        else:
            self._constant = weights @ (intervened * (variances + means**2)).sum(axis=1)
        self._means, self._has_means = means / self.scale, bool(means.any())
        self._diagonals = np.maximum(diagonals / self.scale**2, 1e-9 * self._divisors[:, None])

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
        variances = np.einsum("ij,ij->i", products, M) / self._divisors
        if self.free:
            variances = np.maximum(variances, 0) + _VARIANCE_FLOOR + (self.row_weights == 0)
        return Residuals(products, pooled, variances, log_det, inverses)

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

    def metric(self, B: Floats, secant: bool = False, share: Floats | float = 1.0) -> PairMetric:
        """The pair blocks of the Hessian, leaving out terms of second order in B. Always positive definite.

        With `secant`, the curvature is the one that best predicts the cost of adding or removing an edge.
        `share` scales each entry's own curvature, as given by `unexplained`.
        """
        diagonals, variances = self._diagonals, self.noise_variances(B)[:, None]
        if secant and self.free:
            pull, weights = self.residuals(B).products, self._divisors[:, None]
            fitted = np.maximum(variances - pull**2 / diagonals / weights, _VARIANCE_FLOOR)
            removed = np.maximum(variances + B * (2 * pull + B * diagonals) / weights, fitted)
            # The logarithmic mean of the two, near enough. The cap keeps strong edges well conditioned.
            variances = np.minimum((fitted + 4 * np.sqrt(fitted * removed) + removed) / 6, 3 * fitted)
        own = 2 * share * diagonals / variances
        # Sampling noise can make a closely tied pair look indefinite. The design alone never does.
        closeness = self.pair_weights / np.sqrt(np.outer(self._divisors, self._divisors))
        limit = np.minimum((1 + closeness) / 2, 0.998) * np.sqrt(own * own.T)
        return PairMetric(own, np.minimum(2 * self.pair_weights, limit))

    def unexplained(self, looseness: Floats) -> Floats:
        """(p, p): the share of each entry's curvature that is left when the rest of its row may adjust.

        `looseness` runs from 0, for an entry that is held fixed, towards 1, for one that is free.
        """
        most = max(16, _MOST_COLUMN_ENTRIES // looseness.size)
        chosen = looseness > 0
        if chosen.sum(axis=1).max() > most:
            np.put_along_axis(chosen, np.argsort(-looseness, axis=1, kind="stable")[:, most:], False, axis=1)
        (columns,) = total(self.shards, _columns, self._terms, chosen)
        shares, ends = np.ones_like(looseness), np.cumsum(chosen.sum(axis=1))
        spreads = np.sqrt(self._diagonals)
        for i in np.flatnonzero(chosen.any(axis=1)):
            j = np.flatnonzero(chosen[i])
            means = self._means[:, j] - self.free * (self._shares[i] @ self._means[:, j])
            rows = columns[ends[i] - len(j) : ends[i]] / np.outer(self.scale[j], self.scale)
            correlations = (rows + (self._alone[i] * means.T) @ self._means) / np.outer(
                spreads[i, j], spreads[i]
            )
            restraint = 1 / looseness[i, j] - 1
            inverse = np.linalg.inv(correlations[:, j] + np.diag(restraint))
            shares[i] -= np.einsum("aj,aj->j", correlations, inverse @ correlations)
            shares[i, j] = 1 / inverse.diagonal() - restraint
        return np.clip(shares, 1e-6, 1)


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
