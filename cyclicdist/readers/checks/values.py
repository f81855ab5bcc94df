"""Checks of the values as a whole: that they are there, suit the scale, and vary."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.errors import InputError
from cyclicdist.readers.formats.cytometry import is_cytometry
from cyclicdist.readers.options import Implied, Refusal
from cyclicdist.readers.rows import ColumnSummary, rescaled
from cyclicdist.readers.select import check_enough
from cyclicdist.readers.selection import Selection
from cyclicdist.wording import counted, listing, option, when

MOST_VARIABLES = 70_000  # every gene of an annotation, with room to spare

_EQUAL_TOTALS = (
    "Every row was scaled to the same total, so a large response moves all the other variables a little. "
    "The network of robust allows for that if most variables are idle, and the responses do not. Raw counts "
    f"avoid it, with {option('counts')}."
)
_NOT_COUNTS = (
    f"{option('counts')} needs raw counts, and these look normalised already. Leave it out, or in AnnData "
    f"choose the counts with {option('layer')}."
)
_FLOORS = {"log": 0.0, "log1p": -1.0, "counts": -1e-300}
_LARGEST_LOGARITHM = 25
_FEW_FRACTIONAL = 0.2  # of the columns
_STEADY_TOTALS = 0.01  # the variance of the rows' totals, over what independent columns would give
_FEWEST_GENES = 4  # from which depth can be measured
_MANY_GENES = 30  # more than most panels of antibodies
_FEWEST_ROWS, _FEWEST_COUNTS = 3, 10  # for a gene, as in Scanpy's tutorial and DESeq2's


def missing_values(selection: Selection) -> Selection:
    summary, options = selection.summary, selection.options
    if not summary.missing.any():
        return selection
    gaps = np.zeros(len(selection.kept), np.int32)
    for rows, _, _ in selection.gaps():
        np.add.at(gaps, rows, np.int32(1))
    if options.drop_missing:
        return selection.without_rows(gaps > 0, "Dropped {} with missing or infinite values.")
    if options.keep_missing:
        share, blank = summary.missing.mean() / summary.n, gaps == len(selection.names)
        note = f"{counted(int(gaps.sum()), 'value')} ({share:.1%}) were missing, and the rest are used."
        selection = selection.changed(note).without_rows(blank, "Dropped {} with no values.")
        empty = summary.n - summary.missing < 2
        note = f"Left out {listing(selection.named(empty))}, with under two values."
        return selection.with_columns(~empty, *when(empty.any(), note))
    (place, value), incomplete = _first_cell(selection, selection.gaps()), int(np.count_nonzero(gaps))
    raise Refusal(
        f"{place}: the value is {'missing' if np.isnan(value) else 'infinite'}. Correct it, use the values "
        f"that are there with {option('keep_missing')}, or leave out the {counted(incomplete, 'row')} of "
        f"{summary.n:,} that lack any with {option('drop_missing')}, or the column with {option('drop')}.",
        **{"drop_missing" if incomplete <= summary.n / 10 else "keep_missing": True},
    )


def values_in_range(selection: Selection) -> Selection:
    scale, lowest = selection.options.scale, selection.summary.lowest.min()
    if scale not in _FLOORS or lowest > _FLOORS[scale]:
        return selection
    floor, suspects = _FLOORS[scale], np.flatnonzero(selection.summary.lowest <= _FLOORS[scale])[:20]
    found = selection.locate(suspects, lambda x, _: np.isfinite(x) & (x <= floor))
    place, value = _first_cell(selection, found)
    if scale == "counts":
        raise InputError(f"{place}: {value:g} is not a count. {_NOT_COUNTS}")
    cause = (
        f"{place}: cannot take {scale} of {value:g}. For counts with zeros use {option('counts')} or "
        f"{option('log1p')}, and for intensities below zero {option('arcsinh')}. If the value means missing "
        f"or not quantified, give it to {option('missing')}, with {option('keep_missing')}."
    )
    if lowest < 0:
        raise InputError(cause)
    # Counts come down to zero through 1 and 2, and intensities jump there.
    values = selection.sample().values
    if values.min(where=values > 0, initial=np.inf) >= 10:
        raise Refusal(cause, missing=[0], keep_missing=not selection.options.drop_missing)
    raise Refusal(cause, log=False, **{"counts" if look_like_counts(selection.summary) else "log1p": True})


def raw_counts(selection: Selection) -> Selection:
    """Settles whether the values are counts, and refuses `counts` for logarithms. Fractions pass."""
    summary, options = selection.summary, selection.options
    if not options.counts:
        intensities = options.arcsinh or 0 in options.missing or is_cytometry(selection.table)
        if intensities or summary.lowest.min() < 0 or not look_like_counts(summary):
            return selection
        if options.counts is False:
            scale = "log" if options.scale else "linear"
            return selection.with_attributes(raw_counts=True, depth_scale=scale)
        selection = _as_counts(selection)
    if summary.whole.all() or are_means_of_counts(selection):
        return selection
    if (~summary.whole[summary.highest > 0]).mean() > 0.5 and summary.highest.max() < _LARGEST_LOGARITHM:
        raise InputError(
            f"The values are not whole numbers, and none exceeds {summary.highest.max():.3g}. {_NOT_COUNTS}"
        )
    odd = listing(selection.named(~summary.whole))
    if (~summary.whole).mean() <= _FEW_FRACTIONAL and summary.whole[summary.highest > 0].mean() > 0.8:
        raise InputError(
            f"Unlike the other columns, {odd} held fractions, which are not counts. If a point marks "
            f"thousands there, set {option('decimal')}. Otherwise round them, or use {option('drop')}."
        )
    return selection.changed(f"These columns were taken as counts, though they are not whole numbers: {odd}.")


def _as_counts(selection: Selection) -> Selection:
    """Rounded intensities are whole too. Counts are of many things, come down to 0, or vary with depth."""
    p, changes = len(selection.names), dict[str, Any](counts=True, log=False, log1p=False)
    sure = selection.table.of_genes or sum(map(bool, selection.table.header)) >= _MANY_GENES
    if not sure and p >= _FEWEST_GENES:
        logs = pd.DataFrame(np.log1p((sample := selection.sample()).values))
        together = (logs - logs.groupby(sample.sets).transform("mean")).corr().to_numpy()
        sure = (selection.summary.lowest == 0).mean() >= 0.2 or np.quantile(together, 0.1) > 0.3
    otherwise = "If they are not counts, give --no-counts (counts=False in Python)."
    if not sure:
        raise Refusal(
            "The values are whole numbers. In raw counts, a row that was sequenced more deeply has more of "
            f"everything, which passes for edges: allow for that with {option('counts')}. {otherwise}",
            **changes,
        )
    note = f"The values were taken as raw counts, and became log(1 + count / depth). {otherwise}"
    if selection.options.columns is not None:  # depth is taken from the other columns too
        raise Implied(note, **changes)
    return selection.changed(note, options=replace(selection.options, **changes))


def equal_totals(selection: Selection) -> Selection:
    """Marks shares of a total, such as CPM or their logs, in which one gene's response moves the rest."""
    options, summary = selection.options, selection.summary
    if options.counts or options.arcsinh or summary.whole.all() or selection.n < 4:
        return selection
    values = rescaled(options, selection.sample().values)
    readings = [("linear", values)] * bool(summary.lowest.min() >= 0)
    for scale, amounts in readings + [("log", base**values) for base in (np.e, 2.0, 10.0)]:
        if amounts.sum(axis=1).var() < _STEADY_TOTALS * amounts.var(axis=0).sum() < np.inf:
            return selection.changed(_EQUAL_TOTALS).with_attributes(depth_scale=scale)
    return selection


def rare_genes(selection: Selection) -> Selection:
    """Leaves out a screen's constant and hardly detected genes. In other data a fit refuses a constant."""
    summary, options, labels = selection.summary, selection.options, selection.labels
    screen = options.counts or options.keep_unknown or options.top is not None or options.covariates
    if not (screen or selection.table.of_genes or labels.named) or summary.n < 2:
        return selection
    # Two replicates of a few may be all that a gene is on in.
    rare = summary.nonzero < min(_FEWEST_ROWS, summary.n / 20)
    rare |= bool(options.counts) & summary.whole & (summary.total < _FEWEST_COUNTS)
    rare &= (summary.lowest >= 0) & ~selection.wanted
    constant, variables = summary.lowest == summary.highest, set(selection.variables)
    out = next((out for out in (rare | constant, constant) if (~out).sum() > 1), np.zeros_like(rare))
    names = [name for name in selection.named(out) if name in variables]
    note = f"Left out {counted(len(names), 'column')} that hardly ever differed from 0, or never varied"
    return selection.with_columns(~out, *when(names, f"{note}: {listing(names)}."))


def number_of_variables(selection: Selection) -> Selection:
    origin, names, top = selection.table.origin, selection.variables, selection.options.top
    check_enough(origin, names)
    p = len(names) if top is None else min(len(names), len(selection.labels.targeted) + top)
    if p > MOST_VARIABLES:
        raise Refusal(
            f"{origin} gives {p:,} variables, and the limit is {MOST_VARIABLES:,}. Keep the targets and a "
            f"few that respond most with {option('top')}, or choose some with {option('columns')}. Rows must "
            "be samples and columns variables.",
            top=200,
        )
    return selection


def look_like_counts(summary: ColumnSummary) -> bool:
    """Whole numbers from 0 up, whose highest lie further from the mean than on a rating scale."""
    whole = summary.whole & (summary.lowest >= 0)
    varied = whole & (summary.highest > summary.lowest)
    enough = summary.n >= 20 or len(whole) >= _MANY_GENES
    if not enough or whole.mean() < 0.8 or summary.highest[varied].max(initial=0) < 4:
        return False
    reach = (summary.highest - summary.mean)[varied] / np.sqrt(summary.mean[varied])
    return bool(np.median(reach) > 1.75 and np.median(summary.mean) < 1e6)


def are_means_of_counts(selection: Selection) -> bool:
    """Whether fractions become whole numbers, but for rounding, when multiplied by their rows' sizes."""
    if "size" not in selection.facts or selection.summary.whole.all():
        return False
    sums = (sample := selection.sample()).values * sample.weights[:, None]
    return bool(np.nanmean(np.abs(sums - np.rint(sums))[sums != 0]) < 0.15)  # and 0.25 by chance


def _first_cell(selection: Selection, found: Iterable[tuple[Ints, Ints, Floats]]) -> tuple[str, float]:
    """The place and the value of the first of those that were `found`."""
    rows, columns, values = next(block for block in found if len(block[0]))
    i = rows.argmin()
    return f"{selection.matrix.place(rows[i])}, column {selection.names[columns[i]]!r}", values[i]
