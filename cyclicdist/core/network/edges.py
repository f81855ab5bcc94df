"""From links to the paper's linear model: B, and the probability that each entry is a direct edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.causes import Cause
from cyclicdist.core.network.links import SUPPORT
from cyclicdist.core.network.mediation import Mediation
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.sampler import LinkPosterior


class EdgePosterior(NamedTuple):
    """(effect, cause) arrays. `weights` and `variances` are of the weight, were the entry an edge."""

    B: Floats  # with every link's weight, whether or not it was shown to be direct, so that effects add up
    inclusion: Floats
    weights: Floats
    variances: Floats  # NaN if the entry was not tested

    def interval(self) -> tuple[Floats, Floats]:
        """The weight's 95% interval, stretched to zero unless the entry is surely an edge."""
        reach, nearest = ndtri(0.975) * np.sqrt(self.variances), np.where(self.inclusion < 0.975, 0, self.B)
        return np.minimum(self.weights - reach, nearest), np.maximum(self.weights + reach, nearest)


def variables_with_edges(causes: Sequence[Cause], claims: Floats, mediation: Mediation) -> Floats:
    """(p,): the greatest probability of an edge at each variable, from the (causes, p) `claims`."""
    chances = np.zeros(claims.shape[1])
    for cause, claim, direct in zip(causes, claims, mediation.direct, strict=True):
        if len(values := cause.members[cause.members < len(chances)]):
            np.maximum(chances, claim * direct, out=chances)
            chances[values] = np.maximum(chances[values], claim.max())
    for u, _, effects, odds, shown, *_ in mediation.mediators:
        chances[effects] = np.maximum(chances[effects], odds * shown)
        chances[u] = (odds * shown).max(initial=chances[u])
    return chances


def edge_posterior(
    profiles: Profiles,
    causes: Sequence[Cause],
    posterior: LinkPosterior,
    claims: Floats,
    mediation: Mediation,
    kept: Ints,
) -> EdgePosterior:
    """Among the `kept` variables. `claims` (causes, p) are the links' chances."""
    n, position = len(kept), np.full(profiles.targets.shape[1], -1)
    found, position[kept] = EdgePosterior(*np.zeros((4, n, n))), np.arange(n)
    found.variances[:] = np.nan
    chances, weights, variances = (part[:, kept] for part in posterior)
    # What cannot be claimed is still ranked.
    shown = np.maximum(claims[:, kept], chances / 5) * mediation.direct[:, kept]
    values = [c for c, cause in enumerate(causes) if cause.is_value and position[cause.members[0]] >= 0]
    columns = position[[causes[c].members[0] for c in values]]
    for c, i in zip(values, columns, strict=True):
        # A group's link to a member is from the others, or B would have a diagonal.
        g = causes[c].group
        if mates := [m for m in values if causes[m].group == g and m != c]:
            mix = _mixes(profiles, [causes[m] for m in mates], [causes[g].activity.means])[:, 0]
            shares = chances[g, i] / (chances[g, i] + chances[mates, i] + 1e-30)
            weights[mates, i] += shares * (mix * weights[g, i] - weights[mates, i])
            variances[mates, i] += shares * (mix**2 * variances[g, i] - variances[mates, i])
            chances[mates, i] = np.minimum(chances[mates, i] + chances[g, i], 1)
        chances[g, i] = 0
    for whole, part in zip(found, (chances * weights, shown, weights, variances), strict=True):
        whole[:, columns] = part[values].T

    # An activity that no value shows is a combination of those that values do show.
    hidden = [c for c, cause in enumerate(causes) if not cause.is_value or np.any(cause.unread)]
    if values and hidden:
        unseen = [causes[c].unread if causes[c].is_value else causes[c].activity.means for c in hidden]
        mixes = _mixes(profiles, [causes[c] for c in values], unseen)
        found.B[:, columns] += (mixes @ (chances * weights)[hidden]).T
    # Members that do not act through one another act side by side, as in a complex. Each has every edge.
    in_series = {cause.group for cause in causes if len(cause.named) > len(cause.members)}
    for row, (c, j) in enumerate(zip(values, columns, strict=True)):
        if (g := causes[c].group) != c:
            anchor, size = profiles.anchors[kept[j]], len(causes[g].members)
            moves = 1 - (1 - profiles.shrinkage.chances[anchor, kept]) / size
            moves *= np.abs(profiles.reported[anchor, kept]) >= SUPPORT
            share = 1 / (size + 1) if g in in_series else 1
            found.inclusion[:, j] = np.minimum(shown[c] + share * shown[g] * moves, 1)
            factor, taken = mixes[row, hidden.index(g)], chances[g] > chances[c]
            found.weights[taken, j] = factor * weights[g, taken]
            # A member's strength is known about as well as its perturbation.
            means, doubts, _ = (part[anchor] for part in causes[c].activity)
            squares = variances[g, taken] + weights[g, taken] ** 2 * doubts / means**2
            found.variances[taken, j] = factor**2 * squares

    rerouted = np.zeros((n, n))
    for u, _, effects, odds, own, *parts in mediation.mediators:
        inside = (position[effects] >= 0) & (position[u] >= 0)
        inside &= odds * own >= found.inclusion[position[effects], position[u]]
        at = position[effects[inside]], position[u]
        found.inclusion[at], found.weights[at], found.variances[at] = (
            part[inside] for part in (odds * own, *parts)
        )
        rerouted[at] = found.inclusion[at] * found.weights[at] * (found.inclusion[at] > 0.5)
    # What a likely mediator carries is taken from the links that it explains.
    carried = sparse.csr_array(rerouted) @ found.B
    found.B[:] += rerouted - np.clip(carried, np.minimum(found.B, 0), np.maximum(found.B, 0))
    return found


def _mixes(profiles: Profiles, values: Sequence[Cause], activities: Sequence[Floats | float]) -> Floats:
    """(values, activities): each activity as a combination of those `values`, where they are perturbed."""
    at = profiles.targets[:, [cause.members[0] for cause in values]].any(axis=1)
    seen = np.transpose([cause.activity.means - cause.unread for cause in values])
    return np.linalg.lstsq(seen[at], np.array(activities).T[at], rcond=1e-2)[0]
