"""Targets that act alike: each one's profile includes the other's, in the same proportion."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import squareform

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.nesting import TOLERANCE, Comparison
from cyclicdist.core.network.profiles import SURE, Profiles
from cyclicdist.core.network.transcripts import Transcripts
from cyclicdist.core.screen.replicates import CLEAR


class Nesting(NamedTuple):
    """(included, including) arrays, among the `targets` that have a signature."""

    targets: Ints
    slopes: Floats
    chances: Floats


class Group(NamedTuple):
    members: Ints
    strengths: Floats  # of the members' profiles, of which the greatest is one


def nest(profiles: Profiles) -> Nesting:
    targets = np.array(
        [k for k, t in enumerate(profiles.anchors) if t >= 0 and len(profiles.signatures[t])], int
    )
    anchors, found = profiles.anchors[targets], Nesting(targets, np.eye(len(targets)), np.eye(len(targets)))
    position = dict(zip(anchors.tolist(), range(len(targets)), strict=True))
    for k, anchor in enumerate(anchors):
        comparison = Comparison(profiles, anchor, profiles.signatures[anchor])
        if len(others := comparison.similar(anchors)):
            at, likely = (k, [position[t] for t in others]), profiles.responses(anchor, 0.5)
            found.slopes[at] = comparison.slopes(others).values
            found.chances[at] = Comparison(profiles, anchor, likely).inclusion(others, found.slopes[at])
    return found


def find_groups(profiles: Profiles, nesting: Nesting, transcripts: Transcripts) -> list[Group]:
    """Every target that was perturbed is in one, if need be alone.

    Alike targets are set apart by which of the others they act through. That order is noted in `nesting`.
    """
    targets, slopes, chances = nesting
    # Two pathways in a loop include each other too, but each is then the weaker in the other's profile.
    alike = np.maximum(chances, chances.T) * (slopes * slopes.T > 1 - TOLERANCE)
    # A pair that surely differs in some responses is no group, but need not keep a group from forming.
    alike *= np.where(np.minimum(chances, chances.T) > 1 - SURE, 1, 0.49)
    # Two that move each other's values are a loop too, if both values pass changes on.
    relays = (_moved(profiles, targets) != 0) * transcripts.passes[targets, None]
    alike *= np.where(np.eye(len(targets)), 1, 1 - relays * relays.T)
    idle = np.setdiff1d(np.flatnonzero(profiles.perturbed), targets)
    groups = [Group(np.array([k]), np.ones(1)) for k in idle]
    for kin in _split(np.arange(len(targets)), connected_components(alike > 0.5)[1]):
        through = _inner_order(profiles, targets[kin], slopes[np.ix_(kin, kin)], transcripts)
        chances[np.ix_(kin, kin)] *= ~through.T
        for step in _split(kin, np.unique(through.T, axis=0, return_inverse=True)[1].ravel()):
            for found in _split(step, _clusters(alike[np.ix_(step, step)])):
                strengths = slopes[found[alike[np.ix_(found, found)].sum(axis=1).argmax()], found]
                groups.append(Group(targets[found], strengths / strengths[np.abs(strengths).argmax()]))
    return sorted(groups, key=lambda group: group.members[0])


def _split(items: Ints, labels: Ints) -> list[Ints]:
    return [items[labels == label] for label in np.unique(labels)]


def _clusters(alike: Floats) -> Ints:
    """By average linkage, so that a chain of likenesses makes no group."""
    if len(alike) == 1:
        return np.zeros(1, int)
    return fcluster(linkage(squareform(1 - alike, checks=False), "average"), 0.5, "distance")


def _moved(profiles: Profiles, targets: Ints) -> Floats:
    """(moved, mover): the sure shifts of these targets' values."""
    measured = targets < profiles.p
    at = np.ix_(profiles.anchors[targets], targets * measured)
    return (profiles.values[at] * (profiles.shrinkage.chances[at] > SURE)).T * measured[:, None]


def _inner_order(profiles: Profiles, members: Ints, slopes: Floats, transcripts: Transcripts) -> Bools:
    """(lower, upper), among alike targets. It is shown only where values surely pass changes on."""
    if len(members) == 1:
        return np.zeros((1, 1), bool)
    measured, anchors = members < profiles.p, profiles.anchors[members]
    moved = _moved(profiles, members)
    # The upper one moves the lower's value enough to account for half of their profile.
    accounts = moved / transcripts.perturbations[members, None] * slopes > slopes**2 / 2
    through = accounts & ~accounts.T & (transcripts.passes[members, None] > SURE)
    if transcripts.share > SURE and not measured.all():
        # A target with no value may be the step that the others act through, if it lacks an effect.
        lacks = np.zeros_like(through)
        for upper, anchor in enumerate(anchors):
            at = np.ix_(anchors, profiles.signatures[anchor])
            shifts, errors = profiles.values[at], profiles.errors[at]
            expected = np.outer(slopes[upper], shifts[upper])
            gaps = np.abs(expected - shifts) / np.hypot(errors, np.outer(slopes[upper], errors[upper]))
            lacks[:, upper] = ((gaps > CLEAR) & (np.abs(shifts) < np.abs(expected) / 2)).any(axis=1)
        through |= lacks & ~lacks.T & ~accounts.T & ~measured[:, None]
    through = np.isfinite(shortest_path(through, unweighted=True))
    return through & ~through.T
