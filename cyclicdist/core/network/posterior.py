"""From the chains' draws to each entry's probability, weight, interval and q-value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtri

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.chain import OneAtATime
from cyclicdist.core.network.sampler import LEAST_CHANCE, Draw

USUAL_RATE = 0.1  # of false discoveries, at which a fit judges its own list
RIDING = 3  # a claim may be this many times as likely to be false as the list that it is in
_MEDIAN_SQUARE = ndtri(0.75) ** 2  # of a standard normal


class EdgePosterior(NamedTuple):
    """(effect, cause) arrays. The last two are of the weight, were the entry an edge."""

    inclusion: Floats
    weights: Floats
    variances: Floats

    @property
    def B(self) -> Floats:
        return self.inclusion * self.weights

    def interval(self) -> tuple[Floats, Floats]:
        """The weight's 95% interval, stretched to zero unless the entry is surely an edge."""
        reach, nearest = ndtri(0.975) * np.sqrt(self.variances), np.where(self.inclusion < 0.975, 0, self.B)
        return np.minimum(self.weights - reach, nearest), np.maximum(self.weights + reach, nearest)


def edge_posterior(draws: Sequence[Draw], size: int, rest: OneAtATime | None = None) -> EdgePosterior:
    """Among the first `size` nodes. A path through the others counts as an edge.

    Medians are taken over the draws, since the scale of a weakly pushed target has heavy tails.
    """
    effects, causes, chances, means, variances = map(
        np.concatenate, zip(*(among(draw, size)[1:-1] for draw in draws), strict=True)
    )
    found, entry = np.unique(effects * size + causes, return_inverse=True)
    if rest is None:
        posterior = EdgePosterior(*np.zeros((3, size, size)))
    else:
        log_odds, *weights = (np.array(part[:size, :size]) for part in rest)
        posterior = EdgePosterior(np.minimum(expit(log_odds), LEAST_CHANCE), *weights)
    centres = _medians(entry, means, chances)
    spreads = _medians(entry, (means - centres[entry]) ** 2, chances) / _MEDIAN_SQUARE
    posterior.inclusion.flat[found] = np.maximum(
        np.minimum(np.bincount(entry, chances) / len(draws), 1), posterior.inclusion.flat[found]
    )
    posterior.weights.flat[found] = centres
    posterior.variances.flat[found] = _medians(entry, variances, chances) + spreads
    return posterior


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


def among(draw: Draw, size: int) -> Draw:
    """The draw among its first `size` nodes. A path through the others counts as an edge."""
    if draw.B.shape[0] == size:
        return draw
    kept = (draw.effects < size) & (draw.causes < size)
    entries = (draw.effects * size + draw.causes)[kept]
    chances, means, variances = draw.chances[kept], draw.means[kept], draw.variances[kept]
    rows, columns, hidden = draw.B.row, draw.B.col, draw.B.shape[0] - size
    into, out = (rows >= size) & (columns < size), (rows < size) & (columns >= size)
    effects, causes, B = np.unique(rows[out]), np.unique(columns[into]), draw.B.tocsr()
    inner = B[size:].toarray()
    paths = B[effects][:, size:] @ np.linalg.solve(np.eye(hidden) - inner[:, size:], inner[:, causes])
    i, j = np.nonzero((np.abs(paths) > 1e-12) & (effects[:, None] != causes))
    passed = effects[i] * size + causes[j]
    _, direct, also = np.intersect1d(entries, passed, return_indices=True)
    weights, errors, standing = paths[i, j], np.zeros(len(i)), np.ones(len(i))
    cancels = _chance_of_cancelling(weights[also], means[direct], variances[direct])
    standing[also] -= chances[direct] * cancels
    weights[also] += (chances * means)[direct]
    errors[also] = (chances * variances)[direct]
    parts = zip((entries, chances, means, variances), (passed, standing, weights, errors), strict=True)
    entries, chances, means, variances = (np.append(np.delete(old, direct), new) for old, new in parts)
    B = B[:size, :size] + sparse.coo_array((paths[i, j], (effects[i], causes[j])), (size, size))
    B = B.tocoo()
    B.data[np.isin(B.row.astype(np.int64) * size + B.col, passed[standing < 0.5])] = 0
    B.eliminate_zeros()
    return Draw(B, *np.divmod(entries, size), chances, means, variances, draw.in_part[:size])


def _chance_of_cancelling(paths: Floats, means: Floats, variances: Floats) -> Floats:
    """That a direct edge is there only to undo a path, as for a target that lacks some of a step's readouts.

    Their sum is zero or, at even odds, normal with about the path's size.
    """
    variances = np.maximum(variances, 1e-12)
    spreads, squares = variances + paths**2, (paths + means) ** 2
    return expit((np.log(spreads / variances) - squares / variances + squares / spreads) / 2)


def _medians(groups: Ints, values: Floats, weights: Floats) -> Floats:
    """The weighted median of each group's values. The groups are numbered from zero, with no gaps."""
    order, totals = np.lexsort((values, groups)), np.bincount(groups, weights)
    # Equal weights put the middle between two values, and rounding must not choose.
    middles = totals.cumsum() - totals / 2 + np.array([[-1e-4], [1e-4]])
    return values[order][np.searchsorted(weights[order].cumsum(), middles)].mean(axis=0)
