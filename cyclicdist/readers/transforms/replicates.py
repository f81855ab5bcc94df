"""The samples that hold a target's rows, such as donors' wells, and how far they differ.

Cells of one well are not independent. A *unit* is the rows of one target in one sample, and

    Var(a unit's mean) = σ² · (1 / its rows + ρ),    Var(a target's mean) = σ² · (1 / its rows + ρ · Σ share²)

where the shares are its units' parts of its rows. ρ is learned for each variable from the contrasts between
each target's units. Unless the samples are named, each covariate of labels is tried in their place.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.screen.between import ENOUGH_TO_COMPARE, between_variance
from cyclicdist.core.screen.moderation import moderate
from cyclicdist.core.screen.replicates import UNKNOWN, Replicates
from cyclicdist.core.screen.shifts import BULK_ROWS, SampleVariance
from cyclicdist.readers.arithmetic import add_products, times_rows
from cyclicdist.readers.labels.experiments import indicators
from cyclicdist.readers.options import Implied
from cyclicdist.readers.rows import Rows
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.transforms.adjustment import Adjustment
from cyclicdist.samples.statistics import REPLICATE_LABELS
from cyclicdist.wording import listing

_MOST_VALUES = 4_000_000  # units × variables that are compared
_SEPARATE = 1.5  # the median variable's F ratio, from which a covariate's levels are separate samples
_DISAGREEMENT = 3.0  # times the usual unit's mean squared gap
_FALSE_ALARMS = 0.001


class Units(NamedTuple):
    """Arrays (units,), in order of target."""

    groups: Ints  # the set of targets
    samples: Ints
    first_rows: Ints
    sizes: Floats
    members: sparse.csr_array  # (all the matrix's rows, units)


def shared_samples(selection: Selection) -> Selection:
    """Samples that each hold controls and targets alike, as in a pooled screen, are a covariate as well."""
    options, name = selection.options, selection.options.replicates
    if name is None or name in options.covariates or not selection.assignment.has_controls:
        return selection
    units = _units(selection, selection.matrix.annotations[name].codes)
    controls, others = (set(units.samples[mask]) for mask in (units.groups == 0, units.groups > 0))
    if controls == others and len(controls) > 1:
        note = f"Each sample in {name!r} holds controls as well as targets, so it is a covariate too."
        raise Implied(note, covariates=[*options.covariates, name])
    return selection


def compare_replicates(selection: Selection, adjustment: Adjustment) -> tuple[Selection, dict[str, Floats]]:
    """With a note on the samples that disagree, and the REPLICATE_LABELS. A pass for each way of sampling."""
    assignment, options = selection.assignment, selection.options
    guides = np.bincount(assignment.groups)
    rows = assignment.members.T @ selection.labels.set_rows(selection.kept)
    if options.replicates is not None:
        ways = {options.replicates: selection.matrix.annotations[options.replicates].codes}
    elif np.median(guides) > 1 and (guides - 1).sum() >= ENOUGH_TO_COMPARE:
        return selection, {}  # the variance between guides includes that between their samples
    elif np.median(rows) <= BULK_ROWS:
        ways = {"": np.arange(len(selection.kept))}
    else:
        ways = {name: selection.facts[k] for k, name in enumerate(options.covariates) if selection.levels[k]}
    largest, labels, replicated = 0.0, dict[str, Floats](), dict[str, bool]()
    for name, samples in ways.items():
        units = _units(selection, samples)
        several = np.median(np.bincount(units.groups)) > 1
        if name == options.replicates and not several and 2 * len(set(units.samples)) > len(guides):
            replicated = {"replicated": False}  # each target has a sample of its own
        if len(units.groups) == len(guides):
            continue
        found, ratio, odd = _compare(selection, adjustment.bare(), units)
        selection = selection.changed(*_disagreeing(selection, units, odd, name))
        # A covariate may be a lane or a cell's phase. If its levels do not differ, they vouch for nothing.
        if several and (name == options.replicates or np.median(units.sizes) <= 1 or ratio > _SEPARATE):
            replicated = {"replicated": True}
        if (size := found.variances.mean() * found.loadings.mean()) > largest:
            largest, labels = size, dict(zip(REPLICATE_LABELS, found, strict=True))
    return selection.with_attributes(**replicated), labels


def _units(selection: Selection, samples: np.ndarray) -> Units:
    kept = np.flatnonzero(selection.kept)
    pairs = selection.assignment.group_members[selection.labels.codes[kept]].tocoo()
    rows, count = kept[pairs.row], int(samples.max()) + 1
    keys, first, unit = np.unique(pairs.col.astype(np.int64) * count + samples[rows], True, True)
    members = sparse.csr_array((np.ones(len(rows)), (rows, unit)), (len(samples), len(keys)))
    return Units(keys // count, keys % count, rows[first], np.bincount(unit).astype(float), members)


@np.errstate(over="ignore", invalid="ignore")  # a variable too large to square is not compared
def _compare(
    selection: Selection, adjustment: Adjustment, units: Units
) -> tuple[SampleVariance, float, Ints]:
    """ρ, the median F ratio of units to rows, and the units that disagree with the others of their target."""
    assignment, p = selection.assignment, len(selection.names)
    chosen, targets = Replicates(units.groups).some(max(_MOST_VALUES // p, 100))
    members, origin = units.members[:, chosen], selection.summary.mean
    # Sums about a level that is far from zero keep their precision. Sparse rows have none such.
    origin = origin * (selection.summary.nonzero == selection.n) * (not selection.options.scale)
    selection = selection.changed(kept=np.diff(members.indptr) > 0)

    def tally(rows: Rows, counts: Floats, weights: Floats, totals: Floats) -> Floats:
        own = members[rows.numbers]
        weighted, once = times_rows(own, rows.weights), np.diff(own.indptr) * rows.weights
        if sparse.issparse(rows.values) and not (selection.options.keep_missing or origin.any()):
            counts += own.sum(axis=0)[:, None]
            weights += weighted.sum(axis=0)[:, None]
            return adjustment.add_sums(totals, weighted, rows)
        present = np.isfinite(values := adjustment(rows) - origin)
        add_products(counts, own, present)
        add_products(weights, weighted, present)
        add_products(totals, weighted, values := np.where(present, values, 0))
        return once @ values**2

    counts, weights, totals, squares = selection.sum(tally, [(len(chosen), p)] * 3, "Comparing replicates")
    # σ² is the variance within targets, like the one that ρ will multiply.
    scatter = squares - (targets.sum(totals) ** 2 / np.maximum(targets.sum(weights), 1e-300)).sum(axis=0)
    degrees = np.maximum(targets.sum(counts) - 1, 0).sum(axis=0)
    levels = origin + totals.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    scatter = np.nan_to_num(scatter, posinf=0).clip(min=0)
    variances = moderate(scatter / np.maximum(degrees, 1), degrees, levels)[0]
    means = totals / np.maximum(weights, 1e-300) / np.sqrt(np.where(variances > 0, variances, np.inf))
    sampling = np.where(variances > 0, 1 / np.maximum(weights, 1 / UNKNOWN), UNKNOWN)

    # The covariates' levels were fitted to these same means, which takes degrees of freedom.
    spare = len(units.groups) - len(assignment.targets)
    left = max(spare - sum(max(count - 1, 0) for count in selection.levels), 1) / spare
    contrasts = targets.contrasts(means / np.sqrt(left), sampling)
    own = assignment.intervened[np.unique(assignment.groups, return_index=True)[1][units.groups[chosen]]]
    found = between_variance(contrasts._replace(degrees=contrasts.degrees * left * ~own), levels)
    ratios = (contrasts.values**2 / contrasts.sampling).mean(axis=0)

    sizes = indicators(units.groups).T @ units.sizes
    beyond_rows = (indicators(units.groups).T @ (units.sizes**2 - units.sizes)) / sizes**2
    loadings = (beyond_rows * np.bincount(assignment.groups))[assignment.groups]
    gaps = targets.contrasts(means, np.minimum(sampling + found.variances, UNKNOWN))
    odd = _outlying(gaps.values**2 / gaps.sampling, gaps.degrees > 0, targets)
    return SampleVariance(found.variances, found.degrees, loadings), float(np.median(ratios)), chosen[odd]


def _outlying(squares: Floats, compared: np.ndarray, targets: Replicates) -> Ints:
    """The units whose squared gaps (units, p) are far over the usual. Each is its target's worst."""
    counts = np.maximum(compared.sum(axis=1), 1)
    misfits = squares.sum(axis=1) / counts
    limits = np.maximum(chdtri(counts, _FALSE_ALARMS / len(counts)) / counts, _DISAGREEMENT)
    worst = np.maximum.reduceat(misfits, targets.first)[targets.groups]
    return np.flatnonzero((misfits > limits * np.median(misfits)) & np.isclose(misfits, worst))


def _disagreeing(selection: Selection, units: Units, odd: Ints, column: str) -> list[str]:
    if not len(odd):
        return []
    cells, names = selection.matrix.annotations.get(column), []
    for row, group in zip(units.first_rows[odd], units.groups[odd], strict=True):
        place = selection.matrix.place(row) if cells is None else f"{column} {cells.cells[cells.codes[row]]}"
        names.append(f"{place} ({selection.assignment.targets[group] or 'control'})")
    return [
        f"These samples disagree with their replicates: {listing(names)}. They are kept, and widen the "
        "errors. Check whether they were mislabelled or failed."
    ]
