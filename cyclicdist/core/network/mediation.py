"""Whether a link is direct among the variables too, or passes through one that was not clearly perturbed.

Any such variable u that the link's cause moves may lie on the way. The effect's weights are then a multiple β
of u's, on all of u's causes. That is weighed against the direct way, with the same prior for an edge from u
as from the cause, times what covariance says of each. If u was a target, its prior is that of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.causes import Cause
from cyclicdist.core.network.covariance import PartialSlopes
from cyclicdist.core.network.densities import normal, student
from cyclicdist.core.network.nesting import TOLERANCE
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.sampler import LinkPosterior
from cyclicdist.core.screen.replicates import CLEAR

_MOST_MEDIATORS = 32  # of a cause's readouts: its clearest, which then stand for all
_LIKELY = 0.2  # the chance from which a link is weighed here


class Mediator(NamedTuple):
    """A variable, and the edges that it may have to `effects`, in place of links from its `parents`."""

    variable: int
    parents: Ints  # groups
    effects: Ints
    odds: Floats  # against the direct way; in the end, the edges' probabilities
    shown: Floats  # the chance that it is this variable, and not a hidden one that it mimics
    weights: Floats
    variances: Floats


class Mediation:
    """`scale` is that of a typical weight."""

    def __init__(
        self,
        profiles: Profiles,
        causes: Sequence[Cause],
        posterior: LinkPosterior,
        scale: float,
        slopes: PartialSlopes | None,
    ) -> None:
        self._profiles, self._scale, self._slopes = profiles, scale, slopes
        self._links, groups = _by_group(causes, posterior), [cause for cause in causes if cause.is_group]
        self._values = np.array([cause.members[0] if cause.is_value else -1 for cause in groups], int)
        self._linked = self._links.chances > _LIKELY
        counts, moved, unshown = self._linked.sum(axis=1), self._linked.any(axis=0), _may_mediate(profiles)
        self._rates = np.minimum((counts + 1) / (moved.sum() + 2), 0.5)
        relays = (self._values >= 0) & (moved & ~unshown)[self._values]
        self._relay_rate = (counts[relays].sum() + 1) / (relays.sum() + 1) / (moved.sum() + 2)

        readouts = [np.flatnonzero(row) for row in self._linked & unshown]
        clearest = [
            found[np.argsort(variances[found] / weights[found] ** 2)[:_MOST_MEDIATORS]]
            for found, weights, variances in zip(readouts, *self._links[1:], strict=True)
        ]
        self._unweighed = np.array([max(len(found) / _MOST_MEDIATORS, 1) for found in readouts])
        mediators = {u: self._weigh(u) for u in sorted({u for found in clearest for u in found.tolist()})}
        # Two readouts cannot each be the way to the other.
        first = self._share_out(list(mediators.values()))[1]
        reverse = {
            (u, i): chance
            for u, _, effects, chances, *_ in first
            for i, chance in zip(effects.tolist(), chances, strict=True)
            if i in mediators
        }
        for (u, i), chance in reverse.items():
            mediators[i].odds[mediators[i].effects == u] *= 1 - chance
        direct, self.mediators = self._share_out(list(mediators.values()))
        self.direct: Floats = direct[[cause.group for cause in causes]]  # (causes, p), were the link there

    def _share_out(self, mediators: list[Mediator]) -> tuple[Floats, list[Mediator]]:
        """Each link's chance among its ways: the direct one's (groups, p) share, and the others'."""
        totals, found = np.ones(self._linked.shape, np.float32), []
        for mediator in mediators:
            at = np.ix_(mediator.parents, mediator.effects)
            totals[at] += np.outer(self._unweighed[mediator.parents], mediator.odds) * self._linked[at]
        for mediator in mediators:
            at = np.ix_(mediator.parents, mediator.effects)
            shares = np.where(self._linked[at], self._links.chances[at] / totals[at], 1).min(axis=0)
            found.append(mediator._replace(odds=mediator.odds * shares))
        return np.reciprocal(totals, out=totals), found

    def _weigh(self, u: int) -> Mediator:
        (chances, weights, variances), profiles = self._links, self._profiles
        parents = np.flatnonzero(self._linked[:, u])
        effects = np.setdiff1d(np.flatnonzero(self._linked[parents].any(axis=0)), u)
        at, mine, rates = np.ix_(parents, effects), weights[parents, u, None], self._rates[parents, None]
        shared, theirs = self._linked[at], weights[at]
        spread = variances[at] + (theirs * shared) ** 2 * (
            variances[parents, u, None] / mine**2 + TOLERANCE**2 / 4
        )
        information = (shared * mine**2 / spread).sum(axis=0)
        beta = (shared * mine * theirs / spread).sum(axis=0) / information
        # With u on the way or without, what is left of each weight is zero, or else an edge of its own.
        doubts = variances[parents, u, None] + mine**2 * (TOLERANCE**2 + 1 - chances[parents, u, None])
        spread = np.where(shared, spread, variances[at] + beta**2 * doubts)
        left, square = theirs - beta * mine, self._scale**2
        factors = rates * student(left, square) + normal(left, spread)
        given = chances[at] == chances[at].max(axis=0)  # the link that is weighed. The others may be absent
        factors /= rates * student(theirs, square) + ~given * normal(theirs, variances[at])
        rate, prior = (shared * rates).max(axis=0), student(beta, square) * np.sqrt(2 * np.pi / information)
        gains: Floats = np.ones(len(effects))
        if self._slopes is not None and (self._values[parents] >= 0).all():
            factors /= np.where(shared, self._slopes.gains(effects, self._values[parents, None], theirs), 1)
            gains = self._slopes.gains(effects, np.array(u), beta)
        if (t := profiles.anchors[u]) >= 0:  # its own guides would have moved the effect
            expected, shifts = beta * profiles.values[t, u], profiles.values[t, effects]
            noise = profiles.errors[t, effects] ** 2
            doubt = (beta * profiles.errors[t, u]) ** 2 + (TOLERANCE * expected) ** 2
            rate = np.minimum(rate, self._relay_rate)
            prior *= np.minimum(normal(shifts - expected, noise + doubt) / normal(shifts, noise), 1)
        gains_by_shifts = np.exp(np.minimum(np.log(factors).sum(axis=0), 100))
        odds = chances[parents, u].max() * rate * prior * gains * gains_by_shifts
        # Only covariance can show an edge from u, and none is claimed against its own guides' silence.
        shown = gains / (1 + gains) / (1 + (t >= 0))
        return Mediator(u, parents, effects, odds, *np.array([shown, beta, 1 / information], np.float32))


def _may_mediate(profiles: Profiles) -> np.ndarray:
    """(p,): those that were no target, and targets that their guides hardly moved.

    Where knockouts do not show in their own values, a slight shift is no sign of a weak guide.
    """
    anchors = profiles.anchors[: profiles.p]
    shown = np.abs(profiles.scores[anchors, np.arange(profiles.p)]) > CLEAR
    acting = [k for k in np.flatnonzero(anchors >= 0) if len(profiles.signatures[anchors[k]])]
    return ~profiles.own.any(axis=0) | (anchors >= 0) & ~shown & (2 * shown[acting].sum() > len(acting))


def _by_group(causes: Sequence[Cause], posterior: LinkPosterior) -> LinkPosterior:
    """A group and its members as one cause, in the units of the group's activity."""
    count = sum(cause.is_group for cause in causes)
    chances, weights = posterior.chances[:count].copy(), posterior.weights[:count].copy()
    for c in range(count, len(causes)):
        g = causes[c].group
        activity, likelier = causes[g].activity.means, posterior.chances[c] > chances[g]
        weights[g, likelier] = (
            causes[c].activity.means @ activity / (activity @ activity) * posterior.weights[c, likelier]
        )
        chances[g] = np.minimum(chances[g] + posterior.chances[c], 1)
    return LinkPosterior(chances, weights, posterior.variances[:count])
