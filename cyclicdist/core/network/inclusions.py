"""Which groups act through which, as their nested profiles show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Floats
from cyclicdist.core.network.groups import Group, Nesting
from cyclicdist.core.network.nesting import TOLERANCE, Comparison
from cyclicdist.core.network.profiles import Profiles

_ACCEPTED = 0.7  # the chance from which an inclusion may explain responses. It is then listed.


class Inclusion(NamedTuple):
    """Between groups, by their numbers: the first's effects include the second's."""

    upper: int
    lower: int
    slope: float  # of the lower one's activity on the upper one's
    chance: float


def find_inclusions(
    profiles: Profiles, groups: Sequence[Group], activities: Floats, nesting: Nesting
) -> tuple[list[Inclusion], Floats]:
    """Those that skip no third group, and what they all add to the (groups, profiles) `activities`."""
    position, added = {k: a for a, k in enumerate(nesting.targets.tolist())}, np.zeros(activities.shape)
    acting = np.array([g for g, group in enumerate(groups) if group.members[0] in position], int)
    leads = np.array([groups[g].members[groups[g].strengths.argmax()] for g in acting], int)
    anchors, among = profiles.anchors[leads], np.ix_(*[[position[k] for k in leads]] * 2)

    # The matrices are (lower, upper). If the reverse may hold too, at the same ratio, the order is in doubt.
    slopes, chances = nesting.slopes[among], nesting.chances[among]
    chances = chances * (1 - chances.T * (slopes * slopes.T > 0.5)) * (np.abs(slopes) > TOLERANCE)
    perturbations = activities[acting, anchors]
    by_value = activities[np.ix_(acting, anchors)] / perturbations[:, None] - np.eye(len(acting))
    shown = by_value * slopes > slopes**2 / 2
    reached, nested = np.where(shown, by_value, slopes * (chances > 0.5)), (chances > _ACCEPTED) & ~shown

    for lower in np.flatnonzero(nested.any(axis=1)):
        # What a group does through others says nothing on whether a third acts through it.
        signature, below = profiles.signatures[anchors[lower]], np.flatnonzero(reached[:, lower])
        passed = np.abs(reached[below, lower, None] * profiles.values[np.ix_(anchors[below], signature)])
        own = passed.max(axis=0, initial=0) < np.abs(profiles.values[anchors[lower], signature]) / 2
        if not own.all():
            comparison, at = (
                Comparison(profiles, anchors[lower], signature[own]),
                (lower, nested[lower].copy()),
            )
            slopes[at] = comparison.slopes(anchors[at[1]]).values
            chances[at] = np.minimum(chances[at], comparison.inclusion(anchors[at[1]], slopes[at]))
            nested[at] = chances[at] > _ACCEPTED
    for lower, upper in np.argwhere(nested):
        members, strengths = groups[acting[upper]]
        perturbed = profiles.targets[:, members] @ strengths * profiles.of_means
        added[acting[lower]] += (
            perturbed * (slopes[lower, upper] - by_value[lower, upper]) * perturbations[lower]
        )
    # What reaches an upper group goes on to the lower one, even where that is too faint to be seen.
    known = (added != 0) | (activities != 0)
    for lower, upper in np.argwhere(nested):
        passed = (
            (activities[acting[upper]] + added[acting[upper]])
            * slopes[lower, upper]
            * perturbations[lower]
            / perturbations[upper]
        )
        row = added[acting[lower]]
        np.copyto(row, passed, where=~known[acting[lower]] & (np.abs(passed) > np.abs(row)))

    # Where a lone target's value shows the way, that value's own regression gives the link.
    several = np.array([len(groups[g].members) > 1 for g in acting], bool)
    ways = sparse.csr_array(nested | (np.abs(by_value) > TOLERANCE))
    direct = (nested | shown & several[:, None]) & ~(ways @ ways).toarray()
    slopes = slopes * perturbations[:, None] / perturbations
    return [
        Inclusion(acting[b], acting[a], slopes[a, b], chances[a, b]) for a, b in np.argwhere(direct)
    ], added
