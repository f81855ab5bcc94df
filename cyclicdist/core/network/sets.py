"""Claims about the network, with a set at either end where the draws cannot tell its members apart."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.network.posterior import USUAL_RATE, EdgePosterior, bayesian_q_values
from cyclicdist.core.network.sampler import Draw

# In the probability that exactly one edge is there: for an edge to become a set, and for a set to grow.
_FIRST_GAIN, _FURTHER_GAIN = 0.15, 0.06
_SURE_ALONE = 1 - _FIRST_GAIN
_SURELY = 0.95


class Claim(NamedTuple):
    """One of the `causes` acts directly on one of the `effects`."""

    causes: tuple[int, ...]
    effects: tuple[int, ...]
    sign: int  # 0 if it depends on which
    chance: float
    q_value: float = np.nan  # among all the claims


def claims(draws: Sequence[Draw], posterior: EdgePosterior, listable: Bools, targeted: Bools) -> list[Claim]:
    """Those that are more likely than not. No entry of B is in two of them.

    Edges that exclude one another are rivals for one role, as in SuSiE (Wang et al., 2020).
    Two that are merely both in doubt are not joined, and neither are effects that were not `targeted`.
    """
    chances, n = posterior.inclusion * listable, len(listable)
    which = np.concatenate([np.full(draw.B.nnz, d) for d, draw in enumerate(draws)])
    entries = np.concatenate([draw.B.row.astype(np.int64) * n + draw.B.col for draw in draws])
    open_entries = np.flatnonzero(chances > _FURTHER_GAIN)
    seen = np.isin(entries, open_entries)
    position = np.searchsorted(open_entries, entries[seen])
    table = sparse.coo_array(
        (np.ones(seen.sum(), np.int8), (position, which[seen])), (len(open_entries), len(draws))
    )
    present = dict(zip((divmod(entry, n) for entry in open_entries.tolist()), table.toarray(), strict=True))
    free, found = (chances > _FURTHER_GAIN) & (chances < _SURE_ALONE), []

    def edges_in(effects: Sequence[int], causes: Sequence[int]) -> Floats:
        pairs = (present[pair] for pair in product(effects, causes) if pair in present)
        return sum(pairs, np.zeros(len(draws)))

    for i, j in sorted(present, key=lambda pair: -chances[pair]):
        effects, causes = [i], [j]
        if not free[i, j] and chances[i, j] < _SURE_ALONE:
            continue
        while free[i, j]:
            wider = [(effects, [*causes, k]) for k in np.flatnonzero(free[i]).tolist() if k not in causes]
            wider += [
                ([*effects, k], causes)
                for k in np.flatnonzero(free[:, j] & targeted & targeted[i]).tolist()
                if k not in effects
            ]
            wider += [([i, j], [i, j])] * bool(free[j, i] and len(effects + causes) == 2)
            wider = [w for w in wider if all(free[pair] for pair in product(*w) if pair in present)]
            shares = [(edges_in(*ends) == 1).mean() for ends in wider]
            gain = _FIRST_GAIN if len(effects + causes) == 2 else _FURTHER_GAIN
            if max(shares, default=0) < (edges_in(effects, causes) == 1).mean() + gain:
                break
            effects, causes = wider[int(np.argmax(shares))]
        block = np.ix_(effects, causes)
        chance = chances[i, j] if len(effects + causes) == 2 else (edges_in(effects, causes) > 0).mean()
        if chance > 0.5:
            signs = np.sign(posterior.weights[block])[chances[block] > _FURTHER_GAIN]
            sign = int(signs[0]) if (signs == signs[0]).all() else 0
            found.append(Claim(tuple(sorted(causes)), tuple(sorted(effects)), sign, float(chance)))
            free[block] = False
    q_values = bayesian_q_values(np.array([claim.chance for claim in found]))
    return [claim._replace(q_value=q) for claim, q in zip(found, q_values.tolist(), strict=True)]


def with_unnamed_cause(draws: Sequence[Draw], found: Sequence[Claim]) -> Bools:
    """(nodes,): those that surely have a cause, though no listed claim names it: too many could be it."""
    nodes = np.arange(draws[0].B.shape[0])
    has_cause = np.mean([np.isin(nodes, draw.B.row) for draw in draws], axis=0) > _SURELY
    named = [effect for claim in found if claim.q_value <= USUAL_RATE for effect in claim.effects]
    return has_cause & ~np.isin(nodes, named)
