"""The priors that the screen teaches: hubs, the sizes of weights, and curvature.

    rate[cause, kind] ~ min(Beta(α, α (1 − μ) / μ), ½),    log scale[cause] ~ N(log σ, 0.5²)

The two kinds of variables are the targets and the others, and each has its α and μ. Each variable has a
curvature κ, and their shares have a Dirichlet prior. All lie on grids, and Gibbs steps draw them.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betainc, softmax

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.densities import student
from cyclicdist.core.network.regression import CURVATURES

USUAL_CURVATURE = 0.03  # at which a chain starts
# Past a half, a hub's links would vouch for one to every variable that anything moves.
_RATES = np.geomspace(1e-8, 0.5, 80)
_SHAPES, _MEANS = np.reshape(
    np.meshgrid([0.1, 0.2, 0.4, 0.8, 1.6, 4, 12], np.geomspace(1e-6, 0.4, 40)), (2, -1, 1)
)
_BELOW = betainc(_SHAPES, _SHAPES * (1 / _MEANS - 1), _RATES[:-1])
_RATE_PRIOR = np.maximum(np.diff(_BELOW, prepend=0, append=1), 1e-300)  # (α and μ, rate)
_SCALES = np.geomspace(0.02, 4, 24)
_SCALE_PRIOR = softmax(-((np.log(_SCALES / _SCALES[:, None]) / 0.5) ** 2) / 2, axis=1)  # (σ, scale)


class Prior:
    """One chain's draw. Links are `allowed` (causes, p) to variables of these (p,) `kinds`.

    The rates are among the responsive variables, so each counts by its chance of being `responsive`.
    """

    def __init__(self, allowed: Bools, kinds: Ints, responsive: Floats) -> None:
        self._kinds, self._responsive = kinds, responsive
        self._trials = [np.einsum("cj,j->c", allowed, responsive * (kinds == kind)) for kind in (0, 1)]
        # A target is expected to have about two effects of each kind.
        self._usual = np.minimum(2 / np.maximum(np.bincount(kinds, responsive, 2), 1), 0.15)
        self.rates, self.expected_rates = np.tile(self._usual, (2, len(allowed), 1))
        self.scales, self.typical_scale = np.full(len(allowed), 0.3), 0.3
        self.curvatures = np.full(len(kinds), USUAL_CURVATURE)
        self._curvature_shares = np.ones(len(CURVATURES))

    def draw(self, causes: Ints, variables: Ints, weights: Floats, rng: np.random.Generator) -> None:
        """The rates and the scales, given the links that are in."""
        for kind, trials in enumerate(self._trials):
            counted = self._responsive[variables] * (self._kinds[variables] == kind)
            found = np.bincount(causes, counted, len(trials))
            fit = np.outer(found, np.log(_RATES)) + np.outer(trials - found, np.log1p(-_RATES))
            usual = -((np.log(_MEANS[:, 0] / self._usual[kind]) / 1.5) ** 2) / 2
            fit += np.log(_RATE_PRIOR[_choose(_on_priors(fit, _RATE_PRIOR, usual), rng)])
            self.rates[:, kind] = _RATES[_choose(fit, rng)]
            self.expected_rates[:, kind] = softmax(fit, axis=1) @ _RATES
        shape = len(self.scales), len(causes)
        members = sparse.csr_array((self._responsive[variables], (causes, np.arange(len(causes)))), shape)
        fit = members @ np.log(student(weights[:, None], _SCALES**2))
        typical = _on_priors(fit, _SCALE_PRIOR, -(np.log(_SCALES / 0.3) ** 2) / 2)
        self.scales = _SCALES[_choose(fit + np.log(_SCALE_PRIOR[_choose(typical, rng)]), rng)]
        self.typical_scale = np.exp(softmax(typical) @ np.log(_SCALES))  # no draw, as later layers rest on it

    def draw_curvatures(self, fits: Floats, wanted: Bools, rng: np.random.Generator) -> None:
        """For the `wanted` variables, given each one's log-likelihood at the CURVATURES."""
        fits = fits[wanted]
        telling = fits[np.ptp(fits, axis=1) > 1e-9]  # the others are integrated out
        for _ in range(3):
            counts = np.bincount(
                _choose(telling + np.log(self._curvature_shares), rng), minlength=len(CURVATURES)
            )
            self._curvature_shares = rng.dirichlet(0.5 + counts) + 1e-300
        self.curvatures[wanted] = CURVATURES[_choose(fits + np.log(self._curvature_shares), rng)]


def _on_priors(fit: Floats, priors: Floats, log_odds: Floats) -> Floats:
    """The log posterior of the `priors` (k, grid), given the causes' log-likelihoods `fit` (causes, grid)."""
    return np.log(softmax(fit, axis=1) @ priors.T + 1e-300).sum(axis=0) + log_odds


def _choose(log_weights: Floats, rng: np.random.Generator) -> Any:
    """A position along the last axis."""
    totals = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return (totals < totals[..., -1:] * rng.random((*totals.shape[:-1], 1))).sum(axis=-1)
