"""How far each profile changed the activity of each target and group: the regressors of the links.

An activity is perturbed where it is targeted. Elsewhere it is read from the target's value, as far as that
passes changes on. `inclusions.py` adds what only its signature shows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.nesting import Comparison
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.transcripts import Transcripts, chance_passed_on

_NOTABLE = 0.1  # the chance of being real from which a shift enters an activity


class Activity(NamedTuple):
    """(profiles,) arrays."""

    means: Floats
    variances: Floats
    defined: Bools  # by the profile's own perturbation. Elsewhere its effects may bend away from proportion.


def value_as_activity(profiles: Profiles, variable: int) -> Activity:
    """The posterior of its shifts. Where it is targeted they need no shrinking."""
    own, (means, variances) = profiles.own[:, variable], np.zeros((2, len(profiles.values)))
    at = np.flatnonzero((profiles.shrinkage.chances[:, variable] > _NOTABLE) & ~own)
    scores, doubts = profiles.shrinkage.moments(at, variable)
    errors = profiles.errors[at, variable]
    means[at], variances[at] = scores * errors, doubts * errors**2
    means[own], variances[own] = profiles.values[own, variable], profiles.errors[own, variable] ** 2
    return Activity(means, variances, own.copy())


def target_activity(profiles: Profiles, target: int, transcripts: Transcripts, trusted: bool) -> Activity:
    """From its perturbations and, if that is `trusted`, from its value."""
    own, anchor, perturbation = (
        profiles.targets[:, target],
        profiles.anchors[target],
        transcripts.perturbations[target],
    )
    if target >= profiles.p:
        return Activity(perturbation * own, np.zeros(len(own)), np.arange(len(own)) == anchor)
    means, variances, _ = value_as_activity(profiles, target)
    others = np.flatnonzero((means != 0) & ~own)
    signature = profiles.signatures[anchor] if anchor >= 0 else others[:0]
    # Where values seldom pass changes on, one with no effects of its own would only mimic what moves it.
    if not (trusted and (len(signature) or transcripts.passes[target] > 0.5)):
        means, variances = means * own, variances * own
    elif len(signature):
        slopes = Comparison(profiles, anchor, signature).slopes(others)
        shares = chance_passed_on(
            slopes, means[others] / perturbation, transcripts.passes[target], transcripts.bend
        )
        variances[others] = shares * (variances[others] + (1 - shares) * means[others] ** 2)
        means[others] *= shares
    if transcripts.shows[target]:
        return Activity(means, variances, own.copy())
    hidden = own & profiles.of_means
    # Only its shifts in other profiles set a scale against which a hidden perturbation can be wrong.
    doubt = (perturbation - means) ** 2 / 4 * (means * ~own).any()
    return Activity(
        np.where(hidden, perturbation, means),
        np.where(hidden, doubt, variances),
        np.arange(len(own)) == anchor,
    )


def group_activity(profiles: Profiles, nodes: Ints, factors: Floats, members: Sequence[Activity]) -> Activity:
    """The sum of its `members`', times their `factors`."""
    if len(members) == 1:
        return members[0]
    own = profiles.targets[:, nodes].T
    means, variances, _ = map(np.array, zip(*members, strict=True))
    # Members may be steps of one cascade, so where none is perturbed the one that moved most stands for all.
    counted = np.where(
        own.any(axis=0), own, np.arange(len(own))[:, None] == np.abs(factors[:, None] * means).argmax(axis=0)
    )
    means, variances = means * counted, variances * counted
    return Activity(factors @ means, factors**2 @ variances, np.zeros(len(profiles.values), bool))
