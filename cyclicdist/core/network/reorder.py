"""Moves that put one target above another, which no change to a single row of B could do.

If j acts through k, their profiles are proportional over all of k's effects. Either order explains that, once
all those effects hang from the lower of the two. So the pair is rewired as a whole. Both wirings then climb
to their nearest mode, and are weighed there by Laplace's approximation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.network.chain import Chain, Problem, subtract_product
from cyclicdist.core.network.gibbs.state import FORBIDDEN, NEGLIGIBLE, REQUIRED, SCALE_SHAPE
from cyclicdist.core.screen.replicates import CLEAR

LEAST_LIKENESS = 0.25
_FEW = 3  # edges, or units of log posterior, by which two wirings may differ and still be the same
LEAST_SHARED = 4  # variables, for two profiles to be proportional by more than accident
_NEIGHBOURS, _CLIMBS = 3, 3
_SCATTERED = 0.2  # the share of a matrix's columns that take as long to pick out as all of it takes to copy

Wiring = tuple[list[int], Floats]  # the nodes that are rewired, from the top down, and some rows of B


class Pair(NamedTuple):
    """Two targets with similar profiles."""

    j: int
    k: int
    slope: float  # of j's profile on k's
    likeness: float  # the squared cosine between them
    shared: int  # the number of variables that both shift


class Comparison(NamedTuple):
    """The targets with a profile of their own, and the last three fields of `Pair` as (j, k) among them."""

    nodes: Ints
    slopes: Floats
    likeness: Floats
    shared: Ints


def compare_profiles(problem: Problem) -> Comparison:
    data = problem.profiles
    alone = (data.own.sum(axis=0) == 1) & (data.offsets > 0)
    nodes = np.flatnonzero((data.anchors >= 0) & alone[data.anchors])
    profiles = data.anchors[nodes]
    spread = np.sqrt(problem.variances + 1e-300)
    values = data.values[:, profiles] / spread[:, None] * ~data.own[:, profiles]
    values *= np.maximum(1 - 6 / (values**2 * data.weights[profiles] + 1e-12), 0)
    products = values.T @ values
    # Whether either moves the other's own value is for the weighing to judge.
    squares = np.maximum(products.diagonal() - values[nodes] ** 2, 1e-12)
    shared, in_common = ((part.T @ (values != 0)) for part in (1.0 * (values != 0), values**2))
    likeness = products**2 / (squares * squares.T)
    np.fill_diagonal(likeness, 0)
    slopes = np.sign(products) * np.sqrt(in_common / np.maximum(in_common.T, 1e-300))
    return Comparison(nodes, slopes, likeness, shared.astype(int))


def alike_pairs(comparison: Comparison, groups: Sequence[Ints] = ()) -> list[Pair]:
    """The most alike first. The members of the `groups` act through no target, and so seek no partner."""
    nodes, slopes, likeness, shared = comparison
    near = np.zeros(likeness.shape, bool)
    np.put_along_axis(near, np.argsort(-likeness)[:, :_NEIGHBOURS], True, 1)
    for members in groups:
        near[np.isin(nodes, members)] = False
    a, b = np.nonzero(np.triu((near | near.T) & (likeness > LEAST_LIKENESS)))
    order = np.argsort(-likeness[a, b], kind="stable")
    columns = nodes[a], nodes[b], slopes[a, b], likeness[a, b], shared[a, b]
    return list(map(Pair, *(column[order].tolist() for column in columns)))


def implied_pushes(problem: Problem, pairs: list[Pair]) -> Floats:
    """(nodes, profiles): how far a target was pushed, if a profile like its own acts through it."""
    data, pushes = problem.profiles, np.zeros_like(problem.profiles.values)
    sure = [pair for pair in pairs if pair.shared >= LEAST_SHARED]
    for j, k, slope, likeness, _ in sure + [
        pair._replace(j=pair.k, k=pair.j, slope=1 / pair.slope) for pair in sure
    ]:
        value, own = data.values[k, data.anchors[j]], (k, data.anchors[k])
        clear = value**2 * data.weights[data.anchors[j]] > CLEAR**2 * problem.variances[k]
        push = likeness * value / slope  # less, if only part of j's profile passes through k
        if clear and push / data.push_means[own] > max(pushes[own] / data.push_means[own], 0):
            pushes[own] = push
    return pushes


def try_reordering(chain: Chain, j: int, k: int, slope: float, thorough: bool) -> float:
    """Draw among the pair's present wiring and its rivals. Gives the best rival's log odds."""
    state, anchors = chain.state, chain.problem.profiles.anchors
    B, linked = state.B, np.abs(state.A[[j, k], [k, j]]).max() > NEGLIGIBLE
    if chain.reads_whole[[j, k]].all() and (linked or not thorough):
        return -np.inf  # their own values tell the order, and single rows can follow those
    rows = np.union1d(np.flatnonzero(B[:, [j, k]].any(axis=1)), [j, k])
    weight = slope * state.M[k, anchors[k]] / state.M[j, anchors[j]]
    rivals = [*_rivals(chain, rows, j, k, weight), *_rivals(chain, rows, k, j, 1 / weight)]
    return draw_wiring(chain, rows, [j, k], rivals) if rivals else -np.inf


def draw_wiring(
    chain: Chain, rows: Ints, nodes: list[int], rivals: list[Wiring], free_baseline: bool = False
) -> float:
    """Draw among the present `rows` of B and their `rivals`, which rewire the `nodes`. Gives the log odds.

    The baseline's error takes up what most profiles leave unexplained, so a change to many must free it.
    """
    state, B = chain.state, chain.state.B
    # A's column keeps a trace of effects that a node has lost, which a rescaling would blow up.
    acts = (np.count_nonzero(state.A, axis=0) > 1) | B.any(axis=0) | np.isin(range(len(B)), nodes)
    acting = slice(None) if acts.mean() > _SCATTERED else np.flatnonzero(acts)
    start, outcomes = chain.save(acting), list[tuple]()
    for downwards, rewired in [(nodes, None), *rivals]:
        if rewired is not None:
            chain.restore(acting, start)
            if not _rewire(chain, rows, acting, rewired):
                continue
        score = _climb(chain, rows, np.array(downwards), free_baseline)
        order = (B[np.ix_(nodes, nodes)] != 0).tolist()
        # A wiring that has climbed back to an earlier one is no rival to it.
        if not any(order == other[1] and abs(score - other[0]) < _FEW for other in outcomes):
            outcomes.append((score, order, chain.save(acting)))
    scores = np.array([outcome[0] for outcome in outcomes])
    chosen = np.argmax(np.nan_to_num(scores, nan=-np.inf) + chain.rng.gumbel(size=len(scores)))
    chain.restore(acting, outcomes[chosen][2] if chosen else start)
    return float(max(scores[1:], default=-np.inf) - scores[0])


def _rivals(chain: Chain, rows: Ints, j: int, k: int, weight: float) -> Iterator[Wiring]:
    """B's `rows` with j above k, unless they are nearly so now. If j → k, also with j beside k.

    Without that way back, targets that act alike would be strung into a chain for no reason.
    """
    B, known = chain.state.B, chain.problem.knowledge[rows]
    in_that_order, above = B[k, j] != 0 and B[j, k] == 0, _above(B, rows, j, k, weight)
    wirings = [above] * bool(((above != 0) != (B[rows] != 0)).sum() > _FEW * in_that_order)
    if in_that_order and np.count_nonzero(B[:, k]) <= _FEW:  # with more effects it would be hopeless
        wirings.append(beside := B[rows].copy())
        beside[:, j] += B[k, j] * beside[:, k]
        beside[rows == k, j] = 0
    for wiring in wirings:
        if not wiring[known == FORBIDDEN].any() and wiring[known == REQUIRED].all():
            yield [j, k], wiring


def _above(B: Floats, rows: Ints, j: int, k: int, weight: float) -> Floats:
    """B's `rows` with j → k. The pair's causes all act on j, and its effects all hang from k.

    At that `weight` the two have the same effects. An effect or a cause of both keeps the link that it had.
    """
    new, upper, lower = B[rows].copy(), *np.searchsorted(rows, [j, k])
    new[upper, k] = new[lower, j] = 0
    new[:, k] = np.where(new[:, k] == 0, new[:, j] / weight, new[:, k])
    new[upper] = np.where(new[upper] == 0, new[lower] / weight, new[upper])
    new[:, j] = new[lower] = 0
    new[lower, j] = weight
    return new


def _rewire(chain: Chain, rows: Ints, acting: Ints | slice, rewired: Floats) -> bool:
    """Set B[rows], with all outside inputs held (Woodbury). False if the feedback runs away."""
    B, A, M, _, Q, _, degrees, _ = chain.state
    causes = np.flatnonzero((rewired != B[rows]).any(axis=0))
    direct = A[:, rows] @ (rewired - B[rows])[:, causes]
    loops = np.eye(len(causes)) - direct[causes]
    if not 0.01 < np.linalg.det(loops) < 100:
        return False
    reach = np.linalg.solve(loops.T, direct.T).T
    subtract_product(Q, chain.problem.precision @ reach, M[causes])
    subtract_product(M, -reach, M[causes])
    A[:, acting] += reach @ A[causes][:, acting]
    gained, kinds = (rewired != 0).astype(float) - (B[rows] != 0), chain.targeted[rows]
    degrees += gained.T @ np.column_stack([~kinds, kinds])
    B[rows] = rewired
    return True


def _climb(chain: Chain, rows: Ints, nodes: Ints, free_baseline: bool) -> float:
    """Take the `rows` to their mode, and give the log posterior there, with their weights integrated out."""
    state, prior = chain.state, chain.prior
    causes = np.union1d(np.flatnonzero(state.B[nodes].any(axis=0)), nodes)
    candidates, order = np.tile(causes, (len(state.B), 1)), np.r_[rows[~np.isin(rows, nodes)], nodes[::-1]]
    for _ in range(_CLIMBS):
        if free_baseline:
            chain.settle_baseline()
        squares, counts = (state.B[:, nodes] ** 2).sum(axis=0), state.degrees[nodes].sum(axis=1)
        state.slab_scales[nodes] = (SCALE_SHAPE * prior.slab_scale + squares / 2) / (SCALE_SHAPE + counts)
        chain.update(order, True, candidates)
    fit = chain.settle_baseline() if free_baseline else 0
    fit -= np.einsum("it,it,t->", chain.residuals, state.Q, chain.problem.profiles.weights) / 2
    slabs = state.slab_scales[nodes] / prior.slab_scale
    priors = prior.log_probability(state.degrees) + SCALE_SHAPE * (np.log(slabs) - slabs).sum()
    return chain.coldness * fit + chain.report.evidence[rows].sum() + priors
