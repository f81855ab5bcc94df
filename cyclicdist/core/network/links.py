"""The list of links: who acts through whom, and who moves what, each direct among the targets."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.network.causes import Cause
from cyclicdist.core.network.inclusions import Inclusion
from cyclicdist.core.network.nesting import TOLERANCE
from cyclicdist.core.network.profiles import SURE, Profiles
from cyclicdist.core.network.sampler import LinkPosterior
from cyclicdist.core.network.transcripts import Transcripts

USUAL_RATE = 0.1  # of false discoveries, at which a fit judges its own list
RIDING = 3  # a claim may be this many times as likely to be false as the list that it is in
SUPPORT = 1.5  # standard errors, by which a cause's own intervention must have moved the effect
ACTS_THROUGH, MOVES = "acts through", "moves"


class Link(NamedTuple):
    causes: tuple[int, ...]  # nodes
    effects: tuple[int, ...]
    kind: str
    sign: int  # 0 if it depends on the member
    chance: float
    q_value: float = np.nan


def claim_chances(profiles: Profiles, causes: Sequence[Cause], posterior: LinkPosterior) -> Floats:
    """(causes, p): that the weight has its sign, and is no mere correction to what other causes pass on.

    A claim that the reported responses do not bear out is never listed.
    """
    chances = posterior.chances.copy()
    for cause, chance, weights, variances in zip(causes, chances, *posterior[1:], strict=True):
        own = np.flatnonzero(profiles.targets[:, cause.members].any(axis=1))
        perturbations, usable = cause.activity.means[own], ~profiles.own[own]
        totals = perturbations @ (profiles.values[own] * usable) / (perturbations**2 @ usable + 1e-300)
        chance *= ndtr((np.abs(weights) - TOLERANCE / 2 * np.abs(totals - weights)) / np.sqrt(variances))
        agreement = np.sign(np.outer(perturbations, weights)) * profiles.reported[own] * usable
        chance *= (agreement >= SUPPORT).any(axis=0)
    return chances


def list_links(
    profiles: Profiles,
    transcripts: Transcripts,
    causes: Sequence[Cause],
    inclusions: Sequence[Inclusion],
    posterior: LinkPosterior,
    chances: Floats,
) -> list[Link]:
    """Those that are more likely than not."""
    alone = {cause.members[0]: cause for cause in causes if len(cause.members) == 1 and cause.is_group}
    shares: dict[tuple[int, int], list[int]] = defaultdict(list)
    for c, i in np.argwhere(chances > 0.02).tolist():
        shares[causes[c].group, i].append(c)
    links, listable = [], chances > 1 - RIDING * USUAL_RATE
    for (g, i), found in shares.items():
        # A member's share of a link counts for its group, unless it could be listed by itself.
        apart = [c for c in found if listable[c, i] and len(causes[c].named) < len(causes[g].named)]
        for named, parts in [*((c, [c]) for c in apart), (g, [c for c in found if c not in apart])]:
            nodes, chance = tuple(causes[named].named.tolist()), min(sum(chances[c, i] for c in parts), 1)
            if chance > 0.5 and nodes != (i,):
                best = max(parts, key=lambda c: chances[c, i])
                through = i in alone and _passes_on(profiles, transcripts, causes[best], alone[i])
                sign = _sign(causes[named], posterior.weights[best, i])
                links.append(Link(nodes, (i,), ACTS_THROUGH if through else MOVES, sign, chance))
    links = list({link[:2]: link for link in sorted(links, key=lambda link: link.chance)}.values())
    listed = {link[:3] for link in links}
    for upper, lower, slope, chance in inclusions:
        ends = tuple(causes[upper].named.tolist()), tuple(causes[lower].named.tolist())
        if chance > 0.5 and (*ends, ACTS_THROUGH) not in listed:
            links.append(
                Link(*ends, ACTS_THROUGH, _sign(causes[upper], slope) * _sign(causes[lower], 1), chance)
            )
    q_values = bayesian_q_values(np.array([link.chance for link in links]))
    return [link._replace(q_value=q) for link, q in zip(links, q_values.tolist(), strict=True)]


def required_links(
    causes: Sequence[Cause], posterior: LinkPosterior, required: Bools, listed: Sequence[Link]
) -> list[Link]:
    """Those of the `required` (causes, p) that are not `listed`. Each is judged by its weight."""
    links, ends = [], {link[:2] for link in listed}
    for c, i in np.argwhere(required).tolist():
        weight, error = float(posterior.weights[c, i]), float(posterior.variances[c, i]) ** 0.5
        q_value = min(2 * ndtr(-abs(weight) / error) * required.sum(), 1)
        links.append(
            Link(tuple(causes[c].members.tolist()), (i,), MOVES, _sign(causes[c], weight), 1, q_value)
        )
    return [link for link in links if link[:2] not in ends]


def _passes_on(profiles: Profiles, transcripts: Transcripts, cause: Cause, target: Cause) -> bool:
    """Whether the `target` has effects, and what the `cause` did to its value was passed on to those."""
    k, own = target.members[0], profiles.targets[:, cause.members].any(axis=1)
    if transcripts.passes[k] <= SURE or (
        profiles.anchors[k] >= 0 and not len(profiles.signatures[profiles.anchors[k]])
    ):
        return False
    return bool(
        2 * target.activity.means[own] @ profiles.values[own, k]
        > profiles.values[own, k] @ profiles.values[own, k]
    )


def _sign(cause: Cause, weight: float) -> int:
    return int(np.sign(weight) * np.trunc(np.sign(cause.factors).mean()))


def bayesian_q_values(chances: Floats) -> Floats:
    """The expected share of false claims among those at least as likely.

    Doubtful claims would ride on sure ones, and they are the first to be wrong if the model is. So none is
    listed at a rate below a third of its own chance of being false, or all of it if that is over a half.
    """
    q_values = np.clip(1 - chances, 0, 1)
    likely = np.flatnonzero(chances > 0.5)
    ordered = np.sort(q_values[likely])
    shares = np.maximum(np.cumsum(ordered) / np.arange(1, len(likely) + 1), ordered / RIDING)
    q_values[likely] = shares[np.searchsorted(ordered, q_values[likely], side="right") - 1]
    return q_values
