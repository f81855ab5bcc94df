"""Each cell's sequencing depth, measured so that a gene's response does not pass for a change in it.

A cell's total count will not do: when an abundant gene falls, the total falls, and every other gene seems to
rise. Here a gene's counts are weighted by the inverse of its dispersion, so that abundant genes have about
equal votes, and a cell's depth leaves out its targets and the genes that respond to them. That takes most
genes not to respond, in one direction, to any one target.

A row counts once for each set of targets that it carries. With many guides a cell, the others are then spread
alike over every target's rows, and over those of the control guides.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.readers.arithmetic import add_products, dense, row_sums, take_columns, times_rows
from cyclicdist.readers.checks.values import are_means_of_counts
from cyclicdist.readers.rows import Rows
from cyclicdist.readers.selection import Selection
from cyclicdist.wording import counted, listing

# A gene's variance is about μ(1 + φμ). The first guess at φ, and the least that is believed:
_USUAL_EXCESS, _LEAST_EXCESS = 0.1, 0.005
_PSEUDOCOUNT = 0.5  # gives a cell with no counts a depth
_RESPONSE = 3.0  # standard errors
_VOTERS = 500  # the most abundant genes, which settle the depth of a target's cells taken together
_HEAVY = 100  # the most abundant genes, whose own share in the depth is allowed for
_INFLUENTIAL = 0.02
_FEWEST_GENES = 4
_DOUBTFUL = 1.0  # a depth's error, in standard errors of a gene's shift


@dataclass(frozen=True, eq=False)
class RawCounts:
    """Gives a block's counts. A missing one is its gene's mean, at the depth of the row's others."""

    mean: Floats  # (columns,)
    averaged: bool  # whether the values are counts over their rows' sizes
    complete: bool

    @property
    def weights(self) -> Floats:
        return 1 / (1 + _USUAL_EXCESS * self.mean)

    def __call__(self, rows: Rows) -> Any:
        values = rows.values if sparse.issparse(rows.values) else dense(rows.values)
        values = times_rows(values, rows.weights) if self.averaged else values
        if self.complete:
            return values
        present = np.isfinite(values := dense(values))
        depth = np.where(present, values, 0) @ self.weights / (present @ (self.mean * self.weights) + 1e-100)
        return np.where(present, values, np.outer(depth, self.mean))


@dataclass(frozen=True, eq=False)
class Reference:
    """The counts of an average control cell, whose depth is 1."""

    mean: Floats  # (columns,): μ
    excess: Floats  # (columns,): φ
    size: float  # the number of cells that they were learned from
    voters: Ints  # the most abundant genes, in that order

    def responding(self, counts: Floats, size: float, targeted: Bools) -> tuple[Bools, float]:
        """The genes whose summed `counts` in `size` cells are not these, at any one depth.

        Also gives what the responses add to the error of that depth, in standard errors of a gene's shift:
        for m voters whose scores have the spread σ, that of a median, 1.25 √((σ² − 1) / m).
        """
        mean, dispersion = self.mean, 1 + self.excess * self.mean
        if not len(voters := self.voters[~targeted[self.voters] & (mean[self.voters] > 0)]):
            return np.zeros_like(targeted), 0
        # Equal depth has a small vote of its own, which breaks a tie in a small panel.
        ratios, votes = np.append(counts[voters] / mean[voters], size), mean[voters] / (1 + mean[voters])
        depth = np.quantile(ratios, 0.5, weights=np.append(votes, votes.max() / 2), method="inverted_cdf")
        for _ in range(2):
            gap = 2 * np.abs(np.sqrt(counts + 3 / 8) - np.sqrt(depth * mean + 3 / 8))
            z = gap / np.sqrt(dispersion * (1 + depth / self.size))
            # With very many cells every gene differs a little, and half of them must remain.
            responding = targeted | (z > max(_RESPONSE, 2 * float(np.median(z[voters]))))
            weights = ~responding / dispersion
            depth = (counts @ weights) / (mean @ weights)
        spread = 1.48 * np.median(z[voters])
        return responding, 1.25 * np.sqrt(max(spread**2 - 1, 0) / len(voters))


@dataclass(frozen=True, eq=False)
class DepthModel:
    counts: RawCounts
    members: sparse.csr_array  # (sets of guides, groups): the sets of targets that each carries
    reference: Reference
    left_out: sparse.csr_array  # (groups, columns): 1 at a group's targets and responding genes

    def measure(self, rows: Rows) -> tuple[Ints, Floats]:
        """Row numbers, and d = Σ w·count / Σ w·μ over the genes left in, where w = 1 / (1 + d φ μ)."""
        values, mean, heavy = self.counts(rows), self.reference.mean, self.reference.voters[:_HEAVY]
        spread = self.reference.excess * mean
        left_out, weights = self.members[rows.sets] @ self.left_out, 1 / (1 + spread)
        left_out.data[:], weights[heavy] = 1, 0
        found = np.maximum(row_sums(values, weights, left_out), 0) + _PSEUDOCOUNT
        expected = np.maximum(mean @ weights - left_out @ (mean * weights), 0) + _PSEUDOCOUNT
        # An abundant gene's dispersion itself depends on depth. This iterates towards the maximum of the
        # negative binomial likelihood, given which the counts say little more about the depth.
        counts, used = dense(take_columns(values, heavy)), 1 - dense(left_out[:, heavy])
        depth = np.ones(len(found))
        for _ in range(3):
            own = used / (1 + np.outer(depth, spread[heavy]))
            depth = (found + np.einsum("ij,ij->i", own, counts)) / (expected + own @ mean[heavy])
        return rows.numbers, depth / rows.weights if self.counts.averaged else depth


def measure_depth(selection: Selection) -> tuple[Selection, dict[str, Bools]]:
    """Two passes, which give each row its depth.

    Also gives, for each gene whose noise is much of a depth, the sets of guides whose depth leaves it out.
    """
    model, errors = _estimate(selection)
    depth, p, notes = np.ones(len(selection.kept), np.float32), len(selection.names), []
    for numbers, found in selection.map(model.measure, "Measuring depth"):
        depth[numbers] = found
    fewest = p - int(model.left_out.sum(axis=1).max())
    doubtful = selection.assignment.targets[errors > _DOUBTFUL].tolist()
    if fewest < _FEWEST_GENES or doubtful:
        cause = f"So many of the {p:,} genes respond to {listing(doubtful)} that they disagree on depth"
        cause = cause if doubtful else f"For some targets, depth rests on only {counted(fewest, 'gene')}"
        notes.append(
            f"Depth cannot be trusted. {cause}, and its error moves every gene, which passes for responses "
            "and edges. Give every gene that was measured, and some that nothing should move."
        )
    votes = model.reference.mean / (1 + model.reference.excess * model.reference.mean)
    outside = {
        selection.names[j]: model.members @ dense(model.left_out[:, [j]])[:, 0] > 0
        for j in np.flatnonzero(votes > _INFLUENTIAL * votes.sum())
    }
    selection = selection.changed(*notes, facts={**selection.facts, "depth": depth})
    return selection.with_attributes(log_counts=True, depth_scale="log"), outside


def _estimate(selection: Selection) -> tuple[DepthModel, Floats]:
    """The model, and each group's error of depth."""
    assignment, summary, averaged = selection.assignment, selection.summary, are_means_of_counts(selection)
    members = assignment.group_members
    targeted = assignment.intervened[np.unique(assignment.groups, return_index=True)[1]]
    mean = summary.mean * (selection.facts["size"][selection.kept].mean() if averaged else 1)
    raw, (G, p) = RawCounts(mean, averaged, not summary.missing.any()), targeted.shape

    def tally(rows: Rows, counts: Floats, cells: Floats, squares: Floats) -> int:
        """By group, the counts, the rows and their first guesses of depth; and over all, Σ count² / depth."""
        values, own = raw(rows), members[rows.sets]
        depth = (row_sums(values, raw.weights) + _PSEUDOCOUNT) / (raw.mean @ raw.weights + _PSEUDOCOUNT)
        add_products(counts, own, values)
        cells += np.array([np.ones(len(depth)), depth]) @ own
        add_products(squares, sparse.csr_array((np.diff(own.indptr) / depth)[:, None]), values, squared=True)
        return 0

    purpose = f"Measuring depth for {G:,} targets and {p:,} genes"
    counts, (sizes, depths), (squares,), _ = selection.sum(tally, [(G, p), (2, G), (1, p)], purpose)
    residual = squares - np.einsum("gj,gj,g->j", counts, counts, 1 / depths)
    excess = np.full(p, _USUAL_EXCESS)
    if selection.n - G >= 20:
        excess = np.maximum(_excess(residual, counts, sizes, depths, raw.weights), _LEAST_EXCESS)
    usual, size = counts[0] / sizes[0], sizes[0]
    if not assignment.has_controls:  # the median over the targets, if that is not mostly zeros
        usual, size, common = mean.copy(), sizes.sum() / 2, mean * np.median(sizes) >= 10
        usual[common] = np.median(counts[:, common] / depths[:, None], axis=0)
    reference = Reference(usual, excess, size, np.argsort(-usual, kind="stable")[:_VOTERS])
    left_out, errors = map(np.array, zip(*map(reference.responding, counts, sizes, targeted), strict=True))
    return DepthModel(raw, members, reference, sparse.csr_array(left_out, dtype=float)), errors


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
    noise = counts @ weights**2 / sizes
    noise += np.einsum("gj,gj,j->g", counts, counts, excess * weights**2) / sizes**2
    system = np.diag((own * means**2).sum(axis=0)) + shared.T @ (weights[heavy] * means) ** 2
    left = residual[heavy] - (own * means).sum(axis=0) - noise @ shared
    excess[heavy] = np.linalg.lstsq(system / square[heavy, None], left / square[heavy])[0]
    return excess
