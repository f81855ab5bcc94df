"""Taking out the effects of the covariates and of depth, and what to tell the user about it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments, without_covariance
from cyclicdist.errors import InputError
from cyclicdist.readers.arithmetic import add_products, dense, take_columns, times_rows, with_values
from cyclicdist.readers.labels.experiments import indicators
from cyclicdist.readers.options import ReadOptions
from cyclicdist.readers.rows import Rows, scaled
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.transforms.regression import ModelMatrix, SlopeFit, fit_slopes
from cyclicdist.wording import listing, option, when

_WORST_INFLATION = 20  # past this, an adjusted shift is mostly the adjustment's error
_MOST_OMITTED = 0.8  # of the rows
_SMALL_DESIGN = 2_000_000  # entries, which are refitted faster dense

Refit = tuple[list[int], Ints, Floats]
"""Some columns, the rows that they do without, and their DᵀWy over the others."""


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The final values are y − (Z − `centre`) · `slopes`, for y on the scale of the `options`."""

    options: ReadOptions
    model: ModelMatrix
    centre: Floats  # (k,)
    slopes: Floats  # (k, p)
    variance: Mapping[str, float]  # by target, as in `SlopeFit`
    means: Mapping[str, Floats]  # by target, (p,): roughly, of the final values
    moments: Moments | None = None  # of the final values, if the data are wide

    def bare(self) -> "Adjustment":
        """Only what a task needs."""
        return replace(self, means={}, moments=None)

    def __call__(self, rows: Rows) -> Floats:
        values = dense(scaled(self.options, rows))
        if not len(self.slopes):
            return values
        fitted = self.model.covariates(rows) @ self.slopes
        fitted -= self.centre @ self.slopes
        return np.subtract(values, fitted, out=fitted)

    def add_sums(self, totals: Floats, left: sparse.csr_array, rows: Rows) -> Floats:
        """totals += leftᵀ · the final values, which are never made. Gives their total square likewise."""
        values, weights = scaled(self.options, rows), left.sum(axis=1)[:, None]
        Z, squares = dense(self.model.covariates(rows)) - self.centre, np.zeros((1, totals.shape[1]))
        add_products(totals, left, values)
        totals -= left.T @ Z @ self.slopes
        add_products(squares, sparse.csr_array(weights), values, squared=True)
        weighted = (Z * weights).T
        return squares[0] - (self.slopes * (2 * weighted @ values - weighted @ Z @ self.slopes)).sum(axis=0)


def adjust(
    selection: Selection, model: ModelMatrix, outside_depth: Mapping[str, Bools]
) -> tuple[Selection, Adjustment]:
    """Fits the slopes, in one pass. `outside_depth` has the sets of guides whose depth omits a gene."""
    assignment, options, p = selection.assignment, selection.options, len(selection.names)
    groups, has_slopes = assignment.groups, bool(model.levels or model.log_depth)
    none = Adjustment(options, model, np.empty(0), np.empty((0, p)), {}, {})
    # Wide rows would have to be made dense to be summarized, so this pass does that too.
    one_guide = np.diff(assignment.members.indptr).max() == 1
    summarizes = p > MOST_WITH_COVARIANCE and one_guide and not options.keep_missing
    if not (has_slopes or summarizes):
        return selection, none
    # Where a gene is not part of the depth, its slope on depth is mostly the depth's error.
    # It is learned from the other rows, unless many guides a cell leave few of those.
    sizes = selection.labels.set_rows(selection.kept)
    masks = {j: outside_depth.get(name) for j, name in enumerate(selection.names) if model.log_depth}
    omitted = {
        j: m for j, m in masks.items() if m is not None and 0 < sizes @ m < _MOST_OMITTED * selection.n
    }

    def tally(rows: Rows, products: Floats, inside: Floats, squares: Floats) -> sparse.csr_array:
        values = scaled(options, rows)
        values = with_values(values, np.nan_to_num) if options.keep_missing else values
        if summarizes:
            add_products(squares, times_rows(model.members[rows.sets], rows.weights), values, squared=True)
        if omitted:
            used = ~np.transpose([mask[rows.sets] for mask in omitted.values()])
            model.tally(inside, rows, dense(take_columns(values, np.array([*omitted]))) * used)
        return model.tally(products, rows, values)

    shapes = [(model.width, p), (model.width, len(omitted)), (len(groups) * summarizes, p)]
    products, inside, squares, gram = selection.sum(tally, shapes, "Adjusting")
    if not has_slopes:
        return selection, _with_moments(none, selection, gram, products, squares)
    fit = fit_slopes(gram, groups, assignment.has_controls)
    # Depth may go with the target, as in sums over its cells. The spline then adds more error than sampling.
    if model.log_depth:
        plain = replace(model, log_depth=None)
        without = fit_slopes(gram[: plain.width, : plain.width], groups, assignment.has_controls)
        if np.median(fit.inflation - without.inflation) > 1:
            return adjust(selection, plain, outside_depth)
    slopes, gaps, patterns = fit.estimator @ products, _missing(selection), defaultdict(list)

    # A column that does without some rows has a design of its own. Fitting its residuals leaves as it was
    # whatever the other rows cannot tell.
    for j, absent in gaps.items():
        slopes[:, j] = 0
        patterns[absent.tobytes()].append(j)
    refits = [(columns, gaps[columns[0]], products[:, columns]) for columns in patterns.values()]
    for k, (j, mask) in enumerate(omitted.items()):
        absent = np.flatnonzero(selection.kept & mask[selection.labels.codes])
        refits.append(([j], np.union1d(absent, gaps.get(j, absent)), inside[:, [k]]))
    _refit(slopes, refits, selection, model, gram)

    E, members, means = len(groups), indicators(groups).T, {}
    if selection.levels:
        sums = members @ products[:E] - members @ gram[:E, E + 1 :] @ slopes
        levels = sums / (members @ gram.diagonal()[:E])[:, None] + fit.centre @ slopes
        means = dict(zip(assignment.targets, levels, strict=True))
    variance = dict(zip(assignment.targets, fit.variance.tolist(), strict=True))
    separable = _separable(selection, fit) if selection.levels else selection
    adjustment = Adjustment(options, model, fit.centre, slopes, variance, means)
    if summarizes and separable.n == selection.n:
        adjustment = _with_moments(adjustment, selection, gram, products, squares)
    return separable.with_attributes(slopes=sum(fit.ranks)), adjustment


def _with_moments(
    adjustment: Adjustment, selection: Selection, gram: Any, products: Floats, squares: Floats
) -> Adjustment:
    """Those of the adjusted values, made in place from DᵀWy and each experiment's weighted sum of squares.

    The means and the pooled variances are exact. The adjustment is taken to explain the same share of a
    variable's variance in every experiment.
    """
    assignment, E, slopes = selection.assignment, len(squares), adjustment.slopes
    counts = (assignment.members.T @ selection.labels.set_rows(selection.kept)).astype(np.int64)
    sizes, totals, means = gram.diagonal()[:E], dense(gram[:E, E + 1 :]), products[:E]
    means /= sizes[:, None]
    within_zz = dense(gram[E + 1 :, E + 1 :]) - totals.T @ (totals / sizes[:, None])
    explained = (slopes * (2 * (products[E + 1 :] - totals.T @ means) - within_zz @ slopes)).sum(axis=0)
    for mean, square, size, total in zip(means, squares, sizes, totals, strict=True):
        square -= (fitted := size * mean**2)
        square *= square > 1e-12 * fitted  # or it is the rounding error of a constant
        mean -= (total / size - adjustment.centre) @ slopes
    squares *= np.maximum(1 - explained / np.maximum(squares.sum(axis=0), 1e-300), 0)
    squares /= counts[:, None]
    moments = without_covariance(counts, sizes, means, squares, assignment.intervened)
    return replace(adjustment, moments=moments)


def _missing(selection: Selection) -> dict[int, Ints]:
    """For each column that lacks values, the rows in which it does."""
    if not (selection.options.keep_missing and selection.summary.missing.any()):
        return {}
    rows, columns, _ = map(np.concatenate, zip(*selection.gaps(), strict=True))
    return {j: rows[places] for j, places in pd.Series(rows).groupby(columns).indices.items()}


def _refit(slopes: Floats, refits: list[Refit], selection: Selection, model: ModelMatrix, gram: Any) -> None:
    """Corrects the `slopes` of each set of columns by the rows that it has."""
    if not refits:
        return
    groups, numbers = selection.assignment.groups, np.unique(np.concatenate([refit[1] for refit in refits]))
    facts = {name: cells[numbers] for name, cells in selection.facts.items()}
    rooted, E = model.rooted(Rows(None, numbers, selection.labels.codes[numbers], facts)), len(groups)
    if selection.n * model.width < _SMALL_DESIGN:
        rooted, gram = dense(rooted), dense(gram)
    for columns, absent, products in refits:
        part = rooted[np.searchsorted(numbers, absent)]
        rest = gram - part.T @ part
        live = rest.diagonal() > 1e-9 * gram.diagonal()  # and not just rounding
        if live[E]:
            rest = rest * live[:, None] * live
            rest = rest.tocsr() if sparse.issparse(rest) else rest
            residuals = products - rest[:, E + 1 :] @ slopes[:, columns]
            slopes[:, columns] += fit_slopes(rest, groups, False).estimator @ residuals


def _separable(selection: Selection, fit: SlopeFit) -> Selection:
    """Without the targets whose shifts cannot be told from the covariates. If that is half, it refuses."""
    names, targets = listing(selection.options.covariates), selection.assignment.targets
    inseparable = fit.confounded | (fit.inflation > _WORST_INFLATION)
    if inseparable.any():
        cause = (
            f"The effect of {names} cannot be separated from that of "
            f"{listing(targets[inseparable].tolist())}, whose rows share too little of it with the controls "
            "or with other targets."
        )
        if 2 * inseparable.sum() >= len(targets) - 1:
            lanes = f", or give 'lane' to {option('drop')}" * ("lane" in selection.options.covariates)
            raise InputError(
                f"{cause} These data cannot tell a shift from a difference in {names}. If you know that "
                f"there is none, leave it out of {option('covariates')}{lanes}."
            )
        lost = selection.assignment.group_members @ inseparable > 0
        selection = selection.without_rows(lost[selection.labels.codes], f"{cause} Dropped their {{}}.")
    note = f"Some of {names} hardly varies within experiments, so its effect was learned by comparing those"
    notes = when(fit.ranks[1], f"{note} with the same targets, controls included.")
    if (loose := (fit.inflation > 1) & ~inseparable).any():
        notes.append(
            f"Few rows tell the effect of {names} from that of {listing(targets[loose].tolist())}, so their "
            f"shifts are up to {np.sqrt(1 + fit.inflation[loose].max()):.1f} times less precise."
        )
    return selection.changed(*notes)
