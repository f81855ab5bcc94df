"""The priors whose parameters a chain learns as it goes.

Nodes are of two kinds: targets, and the other variables. Each cause has its own rate of edges to each kind,

    rate[j, kind] ~ Beta(α, α (1 − μ) / μ),    with α and μ for each kind of cause and of effect,

so hubs are allowed for, and the screen itself tells whether variables that were never targeted have effects.

The odds are then multiplied by a gain for how strongly the pair covaries from row to row. The gains are
learned from the edges, so covariance guides the search as far as it has proved a good guide, and no further.
A target's gain is raised to the power r, the reliance that noisy values leave.

A target's readouts mimic it, so the shifts cannot say which of them has the effects. The targets were picked
as the regulators, and the fewer were picked, the more that counts: s = min(targets / others, 1). Only
covariance that has earned the trust τ can overrule that. So the gain of a cause that is no target becomes

    s^(1 − τ) · gain^max(τ, r s²)
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.covariance import GRADES, MEMBER
from cyclicdist.core.network.gibbs.state import CURVATURES, SCALE_SHAPE, TAIL_DEGREES, State

_FIRST_SLAB_SCALE, _FIRST_CURVATURE = 0.3**2, 0.04
_SHAPES = np.array([0.1, 0.2, 0.4, 0.8, 1.6, 4, 12])[:, None]  # α
_RATES = np.geomspace(1e-7, 0.3, 44)  # μ
_SHARES_IN_PART = np.array([0.003, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_DUD_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.35])
_EDGES_BEFORE = 2  # made up for each grade, so that a few true edges are enough to make covariance count
_MOST_SHOWN = (0.5, 0.3)  # the mean and spread of a share that is uniform between nothing and all
_SHOWN_BEFORE = (0.0, 0.5, 1.0)  # made-up targets, which hold the prior where there are few
# Where most pushes show, a slight one is slight, and not a large one that is hidden. The values alone could
# not tell those apart. Where most do not, a dud looks like any target with no effects, so duds are held rare.
_SHOWING_PRIORS = {
    True: np.outer([1, 1, 1, 1, 1], [0.85, 0.1, 0.05, 0, 0, 0, 0, 0]),
    False: np.outer([1, 0, 0, 0, 0], _SHARES_IN_PART**2),
}


def showing_prior(duds: ArrayLike, in_part: ArrayLike) -> Floats:
    """(..., 2, 3) log probabilities of DUD, IN_FULL and IN_PART, for an unmeasured and a measured target."""
    duds, in_part = (np.asarray(share)[..., None] for share in (duds, in_part))
    in_part = np.maximum(in_part, [1 - 1e-12, 0])
    shares = np.broadcast_arrays(duds, (1 - duds) * (1 - in_part), (1 - duds) * in_part)
    return np.log(np.stack(shares, axis=-1))


class Prior:
    def __init__(
        self,
        targeted: Bools,
        causes: Bools,
        share_in_part: float,
        rng: np.random.Generator,
        trust: float,
        reliance: float = 1,
    ) -> None:
        """`causes` (nodes,) marks those whose degrees are evidence on the rates."""
        self._kinds, self._causes, self._rng = targeted.astype(np.int64), causes, rng
        self._admitted, self._effects = False, np.bincount(self._kinds, minlength=2)
        self.slab_scale, self.curvature = _FIRST_SLAB_SCALE, _FIRST_CURVATURE
        self.showing, self.shown = showing_prior(0.1, share_in_part), _MOST_SHOWN
        others, targets = np.maximum(self._effects, 1)
        picked = min(targets / others, 1)
        self._powers = np.where(targeted, reliance, max(trust, reliance * picked**2))[:, None]
        self._against = np.where(targeted, 0, (1 - trust) * np.log(picked))[:, None]
        # By (kind of cause, kind of effect). A target is expected to have about two effects of each kind.
        self._usual = np.minimum(2 / np.maximum(self._effects, 1), 0.15) * np.array([[0.01], [1]])
        self.log_gains = self._against + np.zeros(MEMBER + 1)  # (cause, grade)
        self._shapes, self._rates = np.full((2, 2), 0.4), self._usual * np.array([[1e-7], [1]])
        self._set_pseudocounts()

    def _set_pseudocounts(self) -> None:
        """(nodes, 2) each: a and b, for which the odds of an edge are (a + d) / (b − d) given d others."""
        edges = self._shapes[self._kinds]
        gaps = edges * (1 / self._rates[self._kinds] - 1) + np.maximum(self._effects - 1, 0)
        self.pseudocounts = edges, gaps
        self.log_gains[:, MEMBER] = np.log(gaps / edges)[:, 1]  # even odds, whatever the rate of other edges

    def log_odds(self, degrees: Floats) -> Floats:
        """(effect, cause), for one more edge."""
        edges, gaps = self.pseudocounts
        return np.log((edges + degrees) / np.maximum(gaps - degrees, 1)).T[self._kinds]

    def log_probability(self, degrees: Floats) -> float:
        """Of a graph with these (nodes, 2) degrees, up to a constant."""
        edges, gaps = self.pseudocounts
        return float((gammaln(edges + degrees) + (gammaln(gaps + 1 - degrees) - gammaln(gaps + 1))).sum())

    def admit_untargeted_causes(self) -> None:
        """Until the targets' network has formed, a readout would stand in for its own cause.

        Their rate soon falls if they have no effects, but rises only as fast as they displace the shortcuts
        that have formed. So it starts at the rate that is expected of targets.
        """
        self._rates[0] = self._usual[1]
        self._admitted = True
        self._set_pseudocounts()

    def draw_rates(self, degrees: Floats) -> None:
        """α and μ given the degrees, as if there were no gains. So a gain below one also lowers the rate."""
        for cause, effect in np.ndindex(2, 2):
            if not (self._effects[effect] and (cause or self._admitted)):
                continue
            found, times = np.unique(
                degrees[self._causes & (self._kinds == cause), effect], return_counts=True
            )
            edges, gaps = np.broadcast_arrays(_SHAPES, _SHAPES * (1 / _RATES - 1))
            fit = betaln(edges[..., None] + found, gaps[..., None] + self._effects[effect] - found) @ times
            spread = 1.5 if cause else 2.5
            prior = -(np.log(_RATES / self._usual[cause, effect]) ** 2) / (2 * spread**2)
            shape, rate = np.unravel_index(
                self._choose(fit - times.sum() * betaln(edges, gaps) + prior), fit.shape
            )
            self._shapes[cause, effect], self._rates[cause, effect] = _SHAPES[shape, 0], _RATES[rate]
        self._set_pseudocounts()

    def draw_scales(self, state: State, causes: Ints, weights: Floats) -> None:
        """Each cause's slab, given the `weights` of the edges from `causes`, and then their common mean."""
        scales, half = state.slab_scales, TAIL_DEGREES / 2
        precisions = self._rng.gamma(half + 0.5, 2 / (TAIL_DEGREES * scales[causes] + weights**2))
        counts, totals = (np.bincount(causes, part, len(scales)) for part in (None, precisions))
        scales[:] = self._rng.gamma(
            SCALE_SHAPE + half * counts, 1 / (SCALE_SHAPE / self.slab_scale + half * totals)
        )
        acting = scales[counts > 0]
        # Without a bound, pushes that shrink towards nothing and weights that grow would feed one another.
        self.slab_scale = min(float(acting.sum() + 2 * _FIRST_SLAB_SCALE) / (len(acting) + 2), 1.0)

    def draw_shown(self, shown: Floats) -> None:
        """The mean and spread of h, from its values for the targets that show in part."""
        shares = np.append(shown.clip(-1, 2), _SHOWN_BEFORE)  # a ratio, which is wild where m − r is slight
        spread = np.sqrt(len(shares) * shares.var() / self._rng.chisquare(len(shares) + 1))
        mean = self._rng.normal(shares.mean(), spread / np.sqrt(len(shares)))
        # With more room, this kind would take in the pushes that show in full, and soak up their curvature.
        self.shown = min(float(mean), _MOST_SHOWN[0]), min(float(spread), _MOST_SHOWN[1])

    def draw_showing(self, fits: Floats, measured: Bools, pushes_show: bool) -> None:
        """How many are duds, and how many show in part, from each target's (3,) log-likelihoods."""
        priors = showing_prior(_DUD_SHARES[:, None], _SHARES_IN_PART)
        likelihoods = np.exp(fits - fits.max(axis=1, keepdims=True))
        fit = np.log((np.exp(priors)[:, :, measured.astype(int)] * likelihoods).sum(axis=-1)).sum(axis=-1)
        with np.errstate(divide="ignore"):
            self.showing = priors.reshape(-1, 2, 3)[self._choose(fit + np.log(_SHOWING_PRIORS[pushes_show]))]

    def draw_gains(self, grades: Ints, entries: Ints) -> None:
        """A grade's share of the edges, which have these `grades`, over its share of the `entries`."""
        if len(used := 1 + np.flatnonzero(entries[1:GRADES])):
            shares = self._rng.dirichlet(np.bincount(grades, minlength=len(entries))[used] + _EDGES_BEFORE)
            gains = shares * entries[used].sum() / entries[used]
            self.log_gains[:, used] = self._against + self._powers * np.log(gains)

    def draw_curvature(self, fit: Floats) -> None:
        self.curvature = float(CURVATURES[self._choose(fit - np.arange(len(fit)) / 2)])

    def _choose(self, log_weights: Floats) -> int:
        return int(np.argmax(log_weights + self._rng.gumbel(size=log_weights.shape)))
