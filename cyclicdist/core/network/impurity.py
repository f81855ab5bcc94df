"""Controls may carry guides that went undetected, and so move the baseline along those guides' profiles.

    the baseline's error ~ N(−Σ_t share[t] · profile[t], Ω / baseline_weight)
    share[t] = 0, or else half-normal,    the chance of the latter ~ Beta

Every other target then seems to undo a little of what those guides do. An error that could go any way would
explain that too, but in a screen of few targets it would also explain their real effects.
"""

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.direct_effects import direct_effects

SHARE_SPREAD = 0.2
IMPURE, PURE = 0.05, 2.0  # the Beta: most screens have no such guide, and some have many
_SUSPECTS = 16  # profiles. With many more, they fix the baseline themselves, whatever its prior.
_FIRST_DRAWS = 5


class Impurity:
    """It starts from what most profiles share, since edges that took that up first would seldom let go."""

    def __init__(self, data: Profiles, precision: Floats, rng: np.random.Generator) -> None:
        means, weight = data.offsets > 0, data.weights @ data.offsets
        values, own = data.values[:, means], data.own[:, means]
        shared = _shared(values, own)
        suspects = np.argsort(shared @ precision @ (values - shared[:, None]))[:_SUSPECTS]
        self.profiles = values[:, suspects] - shared[:, None]
        self._pulls = self.profiles.T @ precision * weight / (1 + weight / data.baseline_weight)
        self._information, self._rng = self._pulls @ self.profiles, rng
        self.shares = np.zeros(len(self._pulls))
        for _ in range(_FIRST_DRAWS):
            self.draw(shared)
        if self.shares.any():
            # The steps of a cascade share its last effect too, but only one has it as a direct effect.
            undone = -_shared(direct_effects(values.T, own.T).T, own) @ (self.profiles * own[:, suspects])
            pushes = (self.profiles**2 * own[:, suspects]).sum(axis=0)
            self.shares = np.clip(undone / np.maximum(pushes, 1e-12), 0, self.shares)

    @property
    def error(self) -> Floats:
        """(nodes,): what the guides add to every profile."""
        return -self.profiles @ self.shares

    def draw(self, reading: Floats) -> None:
        """The shares, given the profiles' weighted mean `reading` of the baseline's whole error."""
        shares, pulls = self.shares, -self._pulls @ reading
        for t, information in enumerate(self._information):
            shares[t], spread = 0, (information[t] + SHARE_SPREAD**-2) ** -0.5
            score, impure = spread * (pulls[t] - information @ shares), np.count_nonzero(shares)
            odds = (IMPURE + impure) / (PURE + len(shares) - 1 - impure) * 2 * spread / SHARE_SPREAD
            if self._rng.random() < expit(np.log(odds) + score**2 / 2 + log_ndtr(score)):
                shares[t] = spread * (score - ndtri_exp(log_ndtr(score) - self._rng.exponential()))


def _shared(values: Floats, own: Bools) -> Floats:
    """(nodes,): the median over the other profiles and two zeros, so that one or two cannot make it."""
    padding = ((0, 0), (0, 2))
    return np.ma.median(np.ma.masked_array(np.pad(values, padding), np.pad(own, padding)), axis=1).filled(0)
