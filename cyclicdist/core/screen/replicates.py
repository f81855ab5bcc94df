"""How the guides for one target agree. Arrays are (guides, variables).

shift[g] = strength[g] · profile[target of g] + rare off-target hit + noise
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from cyclicdist.core.arrays import Bools, Floats, Ints, row_blocks

OUTLIER_VARIANCE = 36.0  # an off-target hit is typically this many times as variable as the noise
HIT_RATE = 0.02  # the share of the shifts that are such hits, a priori
UNKNOWN = 2.0**40  # the variance of what was not measured, which single precision holds exactly
CLEAR = 4.0  # standard errors
_SPREAD = 0.15  # the share of a hit that may have reached any other variable, too faintly to be seen there
_STRENGTH_VARIANCE = 0.5**2  # a priori, about a mean of one, which leaves room for ineffective guides


class Contrasts(NamedTuple):
    """Values of mean zero, but for a few outliers, and of variance `sampling + loading · τ²`."""

    values: Floats
    sampling: Floats
    loading: Floats
    degrees: Floats  # the degrees of freedom that each stands for: 0 if it is not to be used


class Agreement(NamedTuple):
    hit_chances: sparse.csr_array  # the probability that a value is an off-target hit of its guide's own
    hit_sizes: sparse.csr_array  # that, times the value's gap to its replicates
    disagreement: Floats  # (guides,): the root mean square of the gaps, in standard errors


class Replicates:
    """Guides in groups. Within a group, a real effect is proportional to each guide's `strength`."""

    def __init__(self, groups: Ints, strengths: Floats | None = None) -> None:
        self.first, self.groups = np.unique(groups, return_index=True, return_inverse=True)[1:]
        self.strengths = np.ones(len(groups)) if strengths is None else strengths
        self._order = np.argsort(self.groups, kind="stable")
        self.sizes: Ints = np.bincount(self.groups)
        self.degrees_of_freedom = len(groups) - len(self.sizes)

    def some(self, most: int) -> tuple[Ints, "Replicates"]:
        """About `most` of the guides that have replicates, in whole groups that are evenly spaced."""
        replicated = np.flatnonzero(self.sizes > 1)
        step = max(round(self.sizes[replicated].sum() / most), 1)
        rows = np.flatnonzero(np.isin(self.groups, replicated[::step]))
        return rows, Replicates(self.groups[rows], self.strengths[rows])

    def blocks(self, width: int) -> Iterator[tuple[slice, Ints, "Replicates"]]:
        """A few groups at a time, with their guides' rows, for tables of this `width`."""
        starts = np.append(0, np.cumsum(self.sizes))
        for groups in row_blocks(len(self.sizes), width * len(self.groups) // max(len(self.sizes), 1)):
            rows = self._order[starts[groups.start] : starts[min(groups.stop, len(self.sizes))]]
            yield groups, rows, Replicates(self.groups[rows], self.strengths[rows])

    def sum(self, values: Floats) -> Floats:
        """A row for each group."""
        return self._members @ values

    @cached_property
    def _members(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.groups)), self._order, np.append(0, np.cumsum(self.sizes))))

    def profiles(self, values: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """(groups, variables): the least-squares profile at strength one, and its variance."""
        profiles, errors = np.empty((2, len(self.sizes), values.shape[1]), values.dtype)
        for groups, rows, some in self.blocks(values.shape[1]):
            weights = some.strengths[:, None] / variances[rows]
            errors[groups] = 1 / some.sum(weights * some.strengths[:, None])
            profiles[groups] = some.sum(weights * values[rows]) * errors[groups]
        return profiles, errors

    def with_strengths(
        self, values: Floats, variances: Floats, own: Bools, active: Bools | None = None
    ) -> "Replicates":
        """Each guide's regression on what its group clearly does, and on its `own` targets.

        The group's median is the regressor, so that one guide's off-target hit is not taken for its strength.
        Groups that are not `active`, such as controls, keep a strength of one.
        """
        strengths = np.ones(len(values))
        for rows in np.split(self._order, np.cumsum(self.sizes)[:-1]):
            if len(rows) < 2 or not (active is None or active[rows[0]]):
                continue
            shifts, precisions, targets = values[rows], 1 / variances[rows], own[rows[0]]
            used = targets | ((shifts**2).max(axis=0) * precisions.sum(axis=0) > CLEAR**2)
            shifts, precisions, targets = shifts[:, used], precisions[:, used], targets[used]
            # Of two guides that disagree, the median is taken to be the one that shows less.
            median = np.median(shifts if len(rows) > 2 else np.vstack([shifts, 0 * shifts[0]]), axis=0)
            typical = np.where(targets, shifts.mean(axis=0), median)
            squares = typical**2 * precisions.sum(axis=0)
            clear = typical * np.maximum(1 - np.where(targets, 1, CLEAR) ** 2 / (squares + 1e-12), 0)
            pull, information = (shifts * precisions) @ clear, precisions @ (clear * typical)
            found = (pull + 1 / _STRENGTH_VARIANCE) / (information + 1 / _STRENGTH_VARIANCE)
            strengths[rows] = np.maximum(found, 1e-3)
        return Replicates(self.groups, strengths)

    def contrasts(self, values: Floats, variances: Floats) -> Contrasts:
        """Each guide's value less what the rest of its group predict."""
        found = [np.empty(values.shape) for _ in Contrasts._fields]
        for _, rows, some in self.blocks(values.shape[1]):
            gaps, errors, usable, factor, weights = some._gaps(values[rows], variances[rows])
            found[0][rows], found[1][rows] = gaps, errors
            found[2][rows], found[3][rows] = (
                1 + factor**2 * some._others(weights**2),
                usable * variances[rows] / errors,
            )
        return Contrasts(*found)

    def agreement(self, values: Floats, variances: Floats, own: Bools) -> Agreement:
        """A group has at most one hit in a variable, and none in its `own` targets."""
        suspects, (totals, counts) = [], np.zeros((2, len(values)))
        for _, rows, some in self.blocks(values.shape[1]):
            shifts, noise = values[rows], np.where(own[rows], UNKNOWN, variances[rows])
            gaps, errors, usable, *_ = some._gaps(shifts, noise)
            squares = gaps**2 / errors
            totals[rows], counts[rows] = squares.sum(axis=1), np.count_nonzero(usable, axis=1)
            far = np.flatnonzero(squares.max(axis=0) > 4)
            # Two guides disagree equally. An effect is rarer than none, so the one that shows it is blamed.
            blame = squares[:, far] + 1e-6 * shifts[:, far] ** 2 / noise[:, far]
            i, k = np.nonzero(
                (blame == np.maximum.reduceat(blame, some.first)[some.groups]) & (squares[:, far] > 4)
            )
            suspects.append((rows[i], far[k], gaps[i, far[k]], squares[i, far[k]]))
        guide, variable, gaps, squares = map(np.concatenate, zip(*suspects, strict=True))
        evidence, rate = (squares * (1 - 1 / OUTLIER_VARIANCE) - np.log(OUTLIER_VARIANCE)) / 2, HIT_RATE
        for _ in range(4):  # steps of EM, with the weight of twenty shifts on the prior
            rate = (expit(np.log(rate) + evidence).sum() + 20 * HIT_RATE) / (counts.sum() + 20)
        # A hit spreads through the network, so a guide with one is likelier to show more.
        own_rates = 3 * np.bincount(guide, expit(np.log(rate) + evidence), len(values)) / values.shape[1]
        chances = expit(np.log(np.clip(own_rates, rate, 0.5))[guide] + evidence)
        hits = (
            sparse.csr_array((part, (guide, variable)), values.shape) for part in (chances, chances * gaps)
        )
        return Agreement(next(hits), next(hits), np.sqrt(totals / np.where(counts > 0, counts, np.nan)))

    def _gaps(self, values: Floats, variances: Floats) -> tuple[Floats, Floats, Bools, Floats, Floats]:
        """gap = value − factor · Σ weight · value over the others. Also its variance, and where it holds."""
        strengths = self.strengths[:, None]
        weights = strengths / variances
        information = self._others(own := weights * strengths)
        usable = (information > 1e-8 * own) & (variances < UNKNOWN)
        factor = usable * strengths / np.maximum(information, 1e-300)
        gaps = usable * values - factor * self._others(weights * values)
        return gaps, np.where(usable, variances + factor * strengths, 1.0), usable, factor, weights

    def _others(self, values: Floats) -> Floats:
        return (values.sum(axis=0) if len(self.sizes) == 1 else self.sum(values)[self.groups]) - values


def without_hits(variances: Floats, values: Floats, hit_chances: sparse.csr_array) -> Floats:
    """Variances under which a sure hit has no say, and the rest of its guide has less."""
    hits, largest = hit_chances.tocoo(), np.zeros(len(values))
    squares = values[hits.coords] ** 2
    np.maximum.at(largest, hits.row, hits.data * squares)
    variances = np.add(variances, _SPREAD**2 * largest[:, None], dtype=variances.dtype)
    usual = variances[hits.coords]
    variances[hits.coords] = 1 / (
        (1 - hits.data) / usual + hits.data / (OUTLIER_VARIANCE * (usual + squares))
    )
    return variances
