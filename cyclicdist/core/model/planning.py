"""Designs for someone who will really run the experiments."""

import numpy as np

from cyclicdist.core.arrays import Bools
from cyclicdist.core.model.designs import Design, make_design, separations
from cyclicdist.errors import check_integer


def plan(p: int, k: int | None = None) -> Design:
    """The named design with the fewest experiments, then targets, of those within `k` targets at a time."""
    most = _limit(k, p)
    designs = [make_design("single", p), make_design("minimal", p), make_design("bounded", p, k=most)]
    allowed = [design.intervened for design in designs if design.intervened.sum(axis=1).max() <= most]
    return Design(min(allowed, key=_cost))


def completion(design: Design, k: int | None = None) -> Bools:
    """(m, p): further experiments of at most `k` targets, with which `design` separates completely.

    The fewest is a covering problem, so this is the best of three heuristics. None of them can be spared.
    """
    missed = np.zeros((design.p, design.p), dtype=bool)
    missed[tuple(design.missed_pairs.T)] = True
    candidates = [_greedy(missed, _limit(k, design.p), by_share) for by_share in (False, True)]
    causes = np.flatnonzero(missed.any(axis=0))
    if len(causes) > 1:
        among_causes = plan(len(causes), k).intervened
        afresh = np.zeros((len(among_causes), design.p), dtype=bool)
        afresh[:, causes] = among_causes
        candidates.append(afresh)
    return min((_without_spares(candidate, missed) for candidate in candidates), key=_cost)


def _limit(k: int | None, p: int) -> int:
    if k is not None:
        check_integer("k", k, 1)
    return p if k is None else min(k, p)


def _cost(intervened: Bools) -> tuple[int, int]:
    return len(intervened), int(intervened.sum())


def _greedy(missed: Bools, k: int, by_share: bool) -> Bools:
    """Fill each experiment with targets that separate the most missed pairs, or finish the most causes."""
    missed, waiting, experiments = missed.copy(), missed.sum(axis=0), []
    while waiting.any():
        worth = 1 / np.maximum(waiting, 1) if by_share else np.ones(len(missed))
        targets, gain = np.zeros(len(missed), dtype=bool), waiting * worth
        while targets.sum() < k and gain.max() > 1e-9:
            j = gain.argmax()
            targets[j], gain[j] = True, 0
            # Two targets of one experiment are not separated from each other, in either order.
            gain -= missed[j] * worth + missed[:, j] * worth[j]
        missed[np.ix_(~targets, targets)] = False
        waiting[targets] = missed[:, targets].sum(axis=0)
        experiments.append(targets)
    return np.array(experiments, dtype=bool).reshape(-1, len(missed))


def _without_spares(experiments: Bools, missed: Bools) -> Bools:
    """Drop each experiment whose missed pairs the others separate too."""
    times, needed = separations(experiments), np.ones(len(experiments), dtype=bool)
    for e, targets in enumerate(experiments):
        pairs = np.ix_(~targets, targets)
        if not (missed[pairs] & (times[pairs] == 1)).any():
            needed[e] = False
            times[pairs] -= 1
    return experiments[needed]
