"""Which shifts are real: adaptive shrinkage (Stephens, 2017) of each profile's z-scores.

    z ~ Σ_k weight[profile, k] · N(0, 1 + scale[k]²),    scale[0] = 0

That holds for the *responsive* variables. The others are idle in every profile, so however many of them were
measured, they do not dilute the evidence on the rest. Nor does leaving them out add to it: readouts are often
picked for having responded, so their prior chance of being responsive is never over a typical gene's.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from cyclicdist.core.arrays import Bools, Floats, Ints

_VARIANCES = 1 + np.array([0, 2, 4, 8, 16, 32, 128]) ** 2
_SIZES = np.sinh(np.linspace(0, 6.5, 261))  # |z| is rounded to these, which makes the fit cheap
_DENSITIES = (
    np.exp(-(_SIZES**2) / _VARIANCES[:, None] / 2) / np.sqrt(2 * np.pi * _VARIANCES[:, None]) + 1e-200
)
_BORROWED = 10  # scores' worth of the whole screen's weights, in each profile's
_MOST_RESPONSIVE = 0.1


class Shrinkage:
    """Of the (profiles, p) `scores`, fitted by EM to those that are `usable`.

    Given which variables are `targets` (p,), it learns which are `responsive`. Otherwise all are.
    """

    def __init__(self, scores: Floats, usable: Bools, targets: Bools | None = None) -> None:
        self._scores, self._usable, self.responsive = scores, usable, np.ones(scores.shape[1])
        steps = np.arcsinh(np.abs(scores, dtype=np.float32)) / np.float32(np.arcsinh(_SIZES[1]))
        self._bins = np.minimum(np.rint(steps), len(_SIZES) - 1).astype(np.int16)
        self.weights, self.odds = self._fitted_weights(), np.zeros(scores.shape[1])
        if targets is None:
            return
        for _ in range(8):
            rows = zip(np.log(self.weights @ _DENSITIES / _DENSITIES[0]), self._bins, usable, strict=True)
            evidence = sum(ratios[bins] * used for ratios, bins, used in rows)
            for _ in range(20):
                self.responsive = expit(self.odds + evidence)
                # Made-up responsive variables, so that it takes many idle ones to form a class.
                found = np.bincount(targets, self.responsive, 2) + _BORROWED
                shares = found / (np.bincount(targets, minlength=2) + _BORROWED + 1)
                self.odds = logit(np.where(targets, shares[1], min(shares[0], _MOST_RESPONSIVE)))
            self.weights = self._fitted_weights()

    def _fitted_weights(self) -> Floats:
        rows = zip(self._bins, self._usable, strict=True)
        counts = np.reshape(
            [np.bincount(bins, used * self.responsive, len(_SIZES)) for bins, used in rows], (-1, len(_SIZES))
        )
        # Half of the prior is on no effect, so that a screen without effects is found to have none.
        before = np.where(_VARIANCES == 1, len(_VARIANCES) - 1, 1) / (2 * len(_VARIANCES) - 2)
        return _mixture(counts, _BORROWED * _mixture(counts.sum(axis=0, keepdims=True), before))

    @cached_property
    def chances(self) -> Floats:
        """(profiles, p): that the shift is not zero."""
        null = np.outer(self.weights[:, 0], _DENSITIES[0]) / (self.weights @ _DENSITIES)
        chances = np.take_along_axis(1 - null.astype(np.float32), self._bins, 1)
        return chances * self.responsive.astype(np.float32)

    def moments(self, profiles: Ints, variables: Ints | int) -> tuple[Floats, Floats]:
        """The posterior mean and variance of these true scores."""
        kept, scores = 1 - 1 / _VARIANCES, self._scores[profiles, variables]
        shares = self.weights[profiles] * _DENSITIES.T[self._bins[profiles, variables]]
        first, second = (shares @ kept**k / shares.sum(axis=1) * self.responsive[variables] for k in (1, 2))
        return first * scores, first + (second - first**2) * scores**2

    def densities(self, profiles: Ints, variables: Ints) -> Floats:
        """(profiles, variables): of each score, among its profile's of responsive variables."""
        return np.take_along_axis(
            self.weights[profiles] @ _DENSITIES, self._bins[np.ix_(profiles, variables)], 1
        )

    @cached_property
    def typical_squares(self) -> Floats:
        """(profiles,) of a true score that is not zero."""
        return np.exp(self.weights[:, 1:] @ np.log(_VARIANCES[1:]) / self.weights[:, 1:].sum(axis=1))


def _mixture(counts: np.ndarray, pseudocounts: Floats) -> Floats:
    """The weights at the posterior's mode, for each row of `counts` of the _SIZES."""
    weights = np.tile(pseudocounts / pseudocounts.sum(), (len(counts), 1))
    for _ in range(60):
        weights = weights * ((counts / (weights @ _DENSITIES)) @ _DENSITIES.T) + pseudocounts
        weights /= weights.sum(axis=1, keepdims=True)
    return weights
