"""Each cell's sequencing depth, measured so that a gene's response does not pass for a change in it.

A cell's total count will not do: when an abundant gene falls, the total falls, and every other gene seems to
rise. Here a gene's counts are weighted by the inverse of its dispersion, so that abundant genes have about
equal votes, and a cell's depth leaves out its targets and the genes that respond to them. That takes most
genes not to respond, in one direction, to any one target.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.resources import require_memory
from cyclicdist.readers.checks.survey import Columns
from cyclicdist.readers.rows import Parts, Rows, add_sums, dense, group_sums, with_values

# A gene's variance is about μ(1 + φμ). The first guess at φ, and the least that is believed:
_USUAL_EXCESS, _LEAST_EXCESS = 0.1, 0.005
_PSEUDOCOUNT = 0.5  # gives a cell with no counts a depth
_RESPONSE = 3.0  # standard errors
_VOTERS = 500  # the most abundant genes, which settle the depth of a target's cells taken together
_HEAVY = 100  # the most abundant genes, whose own share in the depth is allowed for
_INFLUENTIAL = 0.02
_KNOTS = np.arange(-2.0, 3.0)  # of the spline, in standard deviations of the log depth


@dataclass(frozen=True, eq=False)
class Depth:
    """Depth is 1 in an average control cell."""

    groups: Ints  # (entries,): the set of targets that each belongs to
    reference: Floats  # (columns,): the counts expected at depth 1
    excess: Floats  # (columns,): φ
    left_out: sparse.csr_array  # (groups, columns): 1 at a group's targets and responding genes
    heavy: Ints  # the most abundant genes
    log_centre: float
    log_spread: float

    def measure(self, rows: Rows) -> Rows:
        """`rows`, which have all the columns, with their depth."""
        left_out, spread = self.left_out[self.groups[rows.entries]], self.excess * self.reference
        heavy, weights = self.heavy, 1 / (1 + spread)
        weights[heavy] = 0
        found = np.maximum(rows.values @ weights - left_out.multiply(rows.values) @ weights, 0) + _PSEUDOCOUNT
        expected = (
            np.maximum(self.reference @ weights - left_out @ (self.reference * weights), 0) + _PSEUDOCOUNT
        )
        # An abundant gene's dispersion itself depends on depth. This iterates towards the maximum of the
        # negative binomial likelihood, given which the counts say little more about the depth.
        counts, used, depth = dense(rows.values[:, heavy]), 1 - dense(left_out[:, heavy]), np.ones(len(found))
        for _ in range(3):
            own = used / (1 + np.outer(depth, spread[heavy]))
            depth = (found + np.einsum("ij,ij->i", own, counts)) / (expected + own @ self.reference[heavy])
        return replace(rows, depth=depth)

    def influential(self) -> Ints:
        """The genes that make up enough of a depth for their own noise to be in it."""
        votes = self.reference / (1 + self.excess * self.reference)
        return np.flatnonzero(votes > _INFLUENTIAL * votes.sum())


def depth_spline(log_centre: float, log_spread: float, depth: Floats) -> Floats:
    """(n, 4): a natural cubic spline in log depth, for what the transform leaves of depth's effect."""
    t = (np.log(depth)[:, None] - log_centre) / log_spread
    cubes = np.maximum(t - _KNOTS, 0) ** 3
    steps = (cubes[:, :-1] - cubes[:, -1:]) / (_KNOTS[-1] - _KNOTS[:-1])
    return np.hstack([t, steps[:, :-1] - steps[:, -1:]])


def per_depth(values: Any, depth: Floats) -> Any:
    """Each row over its depth. Sparse values stay sparse."""
    if not sparse.issparse(values):
        return values / depth[:, None]
    data = values.data / np.repeat(depth, np.diff(values.indptr))
    return sparse.csr_array((data, values.indices, values.indptr), shape=values.shape)


def estimate_depth(
    parts: Parts, columns: Columns, groups: Ints, targeted: Bools, has_controls: bool
) -> Depth:
    """One pass. `targeted` is (groups, columns), and the controls, if any, are group 0."""
    G, p = targeted.shape
    require_memory(10 * G * p, f"Measuring depth for {G:,} targets and {p:,} genes")
    mean = columns.total / columns.n
    weights = 1 / (1 + _USUAL_EXCESS * mean)
    counts, cells, squares = np.zeros((G, p)), np.zeros((G, 4)), np.zeros(p)
    tally = partial(_tally, groups, weights, float(mean @ weights))
    for by_gene, by_cell, part_squares in parts.map(tally, "Measuring depth"):
        add_sums(counts, *by_gene)
        add_sums(cells, *by_cell)
        squares += part_squares
    sizes, depths, logs, log_squares = cells.T
    n = sizes.sum()

    residual = squares - np.einsum("gj,gj,g->j", counts, counts, 1 / depths)
    excess = np.full(p, _USUAL_EXCESS)
    if n - G >= 20:
        excess = np.maximum(_excess(residual, counts, sizes, depths, weights), _LEAST_EXCESS)
    if has_controls:
        reference, reference_size = counts[0] / sizes[0], sizes[0]
    else:
        reference, reference_size = _typical(counts, depths, sizes, mean), n / 2
    dispersion = 1 + excess * reference
    voters = np.argsort(-reference, kind="stable")[:_VOTERS]
    left_out = [
        np.flatnonzero(
            _responding(counts[g], sizes[g], reference, reference_size, dispersion, voters, targeted[g])
        )
        for g in range(G)
    ]
    genes, pointers = np.concatenate(left_out), np.cumsum([0, *map(len, left_out)])
    omitted = sparse.csr_array((np.ones(len(genes)), genes, pointers), shape=(G, p))
    centre = logs.sum() / n
    spread = np.sqrt(max(log_squares.sum() / n - centre**2, 1e-4))
    return Depth(groups, reference, excess, omitted, voters[:_HEAVY], float(centre), float(spread))


def _tally(groups: Ints, weights: Floats, expected: float, rows: Rows) -> tuple[Any, Any, Floats]:
    depth = (rows.values @ weights + _PSEUDOCOUNT) / (expected + _PSEUDOCOUNT)
    by_cell = np.column_stack([np.ones(len(depth)), depth, np.log(depth), np.log(depth) ** 2])
    own, values = groups[rows.entries], with_values(rows.values, np.asarray)
    return group_sums(own, values), group_sums(own, by_cell), (1 / depth) @ with_values(values, np.square)


def _excess(residual: Floats, counts: Floats, sizes: Floats, depths: Floats, weights: Floats) -> Floats:
    """Each gene's φ, from its `residual` sum of squares about the depth that `weights` gave.

    A gene that makes up much of a depth follows it closely, and seems less noisy than it is. So the
    abundant genes' variances are solved for together. Wrong weights would bias the slope on depth, and
    guides that differ in depth would seem to differ in those genes.
    """
    scale = (sizes - 1) * sizes / depths
    linear, square = (scale / sizes) @ counts, np.einsum("gj,gj,g->j", counts, counts, scale / sizes**2)
    excess = np.maximum(residual - linear, 0) / np.maximum(square, 1e-300)
    heavy = np.argsort(-linear, kind="stable")[: min(_HEAVY, np.count_nonzero(linear))]
    if len(heavy) < 3:
        return np.full(len(excess), _USUAL_EXCESS)
    means, totals = counts[:, heavy] / sizes[:, None], np.maximum(counts @ weights / sizes, 1e-100)
    own = scale[:, None] * (1 - 2 * weights[heavy] * means / totals[:, None])
    shared = (scale / totals**2)[:, None] * means**2
    excess[heavy] = 0
    noise = (
        counts @ weights**2 / sizes + np.einsum("gj,gj,j->g", counts, counts, excess * weights**2) / sizes**2
    )
    system = np.diag((own * means**2).sum(axis=0)) + shared.T @ (weights[heavy] * means) ** 2
    left = residual[heavy] - (own * means).sum(axis=0) - noise @ shared
    excess[heavy] = np.linalg.lstsq(system / square[heavy, None], left / square[heavy])[0]
    return excess


def _typical(counts: Floats, depths: Floats, sizes: Floats, mean: Floats) -> Floats:
    """With no controls, a gene's usual count: the median over the targets, if that is not mostly zeros."""
    typical = mean.copy()
    for j in np.flatnonzero(mean * np.median(sizes) >= 10):
        typical[j] = np.median(counts[:, j] / depths)
    return typical


def _responding(
    counts: Floats,
    size: float,
    reference: Floats,
    reference_size: float,
    dispersion: Floats,
    voters: Ints,
    targeted: Bools,
) -> Bools:
    """The genes whose summed `counts` in `size` cells are not the `reference`'s, at any one depth."""
    voters = voters[~targeted[voters] & (reference[voters] > 0)]
    if not len(voters):
        return np.zeros_like(targeted)
    # Equal depth has a small vote of its own, which breaks a tie in a small panel.
    ratios = np.append(counts[voters] / reference[voters], size)
    votes = reference[voters] / (1 + reference[voters])
    depth = np.quantile(ratios, 0.5, weights=np.append(votes, votes.max() / 2), method="inverted_cdf")
    for _ in range(2):
        gap = 2 * np.abs(np.sqrt(counts + 3 / 8) - np.sqrt(depth * reference + 3 / 8))
        z = gap / np.sqrt(dispersion * (1 + depth / reference_size))
        # With very many cells every gene differs a little, and half of them must remain.
        responding = targeted | (z > max(_RESPONSE, 2 * float(np.median(z[voters]))))
        weights = ~responding / dispersion
        depth = (counts @ weights) / (reference @ weights)
    return responding
