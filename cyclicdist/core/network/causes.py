"""What may cause a response: each group, each of its members, and any variable with a required edge."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.network.activities import (
    Activity,
    group_activity,
    target_activity,
    value_as_activity,
)
from cyclicdist.core.network.groups import find_groups, nest
from cyclicdist.core.network.inclusions import Inclusion, find_inclusions
from cyclicdist.core.network.nesting import TOLERANCE
from cyclicdist.core.network.profiles import SURE, Profiles
from cyclicdist.core.network.regression import ENTRY, Regressions
from cyclicdist.core.network.transcripts import Transcripts
from cyclicdist.core.screen.replicates import UNKNOWN

_LOOSE = 1e2  # the variance of a baseline that is only the median experiment


class Cause(NamedTuple):
    members: Ints  # nodes
    factors: Floats  # the change of its activity for one unit of each member's
    named: Ints  # the nodes that its links name. For a member, those may act through it
    read_from: Ints  # the members whose values give its activity, and which it therefore cannot explain
    activity: Activity
    group: int  # the number of the cause that stands for its group
    is_group: bool = True  # whether that is itself
    unread: Floats | float = 0  # the part of its activity that only its signature shows

    @property
    def is_value(self) -> bool:
        """Whether its activity is the value of one variable, so that its links may be edges."""
        return len(self.members) == len(self.read_from) == 1


def find_causes(
    profiles: Profiles, transcripts: Transcripts, required: Bools, known: Knowledge | None = None
) -> tuple[list[Cause], list[Inclusion]]:
    """The groups come first, and their members last. The `required` (p,) variables have required edges.

    What is `known` among the nodes settles whether one's profile includes another's.
    """
    nesting, perturbations, one = nest(profiles), transcripts.perturbations, np.ones(1)
    if known is not None:
        never, surely = (mask[np.ix_(nesting.targets, nesting.targets)] for mask in known)
        nesting.chances[surely], nesting.chances[never | surely.T & ~surely] = 1, 0
    groups, together, apart = find_groups(profiles, nesting, transcripts), [], []

    def activities(members: Ints, read: Bools) -> list[Activity]:
        return [target_activity(profiles, k, transcripts, r) for k, r in zip(members, read, strict=True)]

    for g, (members, strengths) in enumerate(groups):
        read = (transcripts.passes[members] > 1 - SURE) | np.isin(members, np.flatnonzero(required))
        factors, trusted = strengths * perturbations[members[0]] / perturbations[members], read
        if len(members) > 1:
            for k, activity, is_read in zip(members[:, None], activities(members, read), read, strict=True):
                shares = (
                    activity.means[profiles.anchors[members]]
                    / perturbations[k]
                    * strengths[members == k]
                    / strengths
                )
                named = members[shares > TOLERANCE]
                apart.append(Cause(k, one, named, k[: int(is_read)], activity, g, is_group=False))
            # A readout of the shared pathway mimics an activity, so only a sure value speaks for all.
            trusted = transcripts.passes[members] > SURE
        activity = group_activity(profiles, members, factors, activities(members, trusted))
        together.append(Cause(members, factors, members, members[trusted], activity, g))

    means = np.array([cause.activity.means for cause in together]).reshape(-1, len(profiles.values))
    inclusions, added = find_inclusions(profiles, groups, means, nesting)
    for g in np.flatnonzero(added.any(axis=1)).tolist():
        activity = together[g].activity._replace(means=means[g] + added[g])
        together[g] = together[g]._replace(activity=activity, unread=added[g])
    for k in np.argwhere(required & ~profiles.perturbed[: profiles.p]):
        together.append(Cause(k, one, k, k, value_as_activity(profiles, k[0]), len(together)))
    return together + apart, inclusions


def regressions(profiles: Profiles, causes: Sequence[Cause]) -> Regressions:
    at = [np.flatnonzero(cause.activity.means) for cause in causes]
    means, doubts, defined = (
        np.concatenate([np.zeros(0), *(part[c][where] for c, where in enumerate(at))], dtype=float)
        for part in zip(*(cause.activity for cause in causes), Activity(*np.zeros((3, 0))), strict=True)
    )
    where = np.concatenate([np.zeros(0, int), *at])
    offsets = 1.0 * profiles.of_means
    entries = where, offsets[where], means, doubts, means**2 * (1 - defined) * offsets[where]
    # The intercept would explain a response that most targets share more cheaply than their links do.
    apart = profiles.baseline_variances * profiles.moved_by_most
    variances = np.ascontiguousarray(np.where(profiles.own, UNKNOWN, profiles.variances).T, np.float32)
    variances[np.ix_(apart > 0, profiles.of_means)] += apart[apart > 0, None]
    return Regressions(
        np.ascontiguousarray(profiles.shifts.T, np.float32),
        variances,
        offsets,
        profiles.baseline_variances - apart + _LOOSE * (not profiles.has_controls),
        np.cumsum([0, *map(len, at)]),
        np.asarray(np.rec.fromarrays(entries, ENTRY), ENTRY),
    )
