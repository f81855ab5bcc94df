"""The scale on which values are fitted, and whether they look like raw counts."""

from dataclasses import replace
from functools import partial

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.readers.checks.survey import NOT_COUNTS, Columns
from cyclicdist.readers.options import Options, Treatment, listing, option
from cyclicdist.readers.refusal import refuse
from cyclicdist.readers.rows import Rows, dense, with_values
from cyclicdist.readers.screens.depth import per_depth

RAW_COUNTS_NOTE = (
    "The values look like raw counts. Rows that were sequenced more deeply have more of every gene, which "
    f"passes for edges, with or without a logarithm. Allow for depth with {option('counts')}."
)

_LARGEST_LOGARITHM = 25
_FEW_FRACTIONAL = 0.2  # of the columns


def transformed(treatment: Treatment, rows: Rows) -> Rows:
    """`rows` on the scale asked for. Sparse values stay sparse wherever zero stays zero."""
    if not treatment.rescales:
        return rows
    values = rows.values if rows.depth is None else per_depth(rows.values, rows.depth)
    values = dense(values) if treatment.log else values
    return replace(rows, values=with_values(values, partial(rescaled, treatment)))


def rescaled(treatment: Treatment, values: Floats) -> Floats:
    if treatment.arcsinh:
        return np.arcsinh(values / treatment.arcsinh)
    if treatment.log:
        return np.log(values)
    return np.log1p(values) if treatment.log1p or treatment.counts else values


def look_like_counts(columns: Columns) -> bool:
    """Whole numbers from 0 up, whose highest lie further from the mean than on a rating scale."""
    mean = columns.total / columns.n
    counted = columns.whole & (columns.lowest >= 0)
    varied = counted & (columns.highest > columns.lowest)
    if columns.n < 20 or counted.mean() < 0.8 or not varied.any() or columns.highest[varied].max() < 4:
        return False
    return bool(np.median((columns.highest - mean)[varied] / np.sqrt(mean[varied])) > 1.75)


def check_counts(columns: Columns, names: list[str], options: Options) -> None:
    """Counts may be fractions, as after sharing reads among genes, but they may not be logarithms."""
    fractional = ~columns.whole
    if fractional[columns.highest > 0].mean() > 0.5 and columns.highest.max() < _LARGEST_LOGARITHM:
        refuse(
            f"The values are not whole numbers, and none exceeds {columns.highest.max():.3g}. {NOT_COUNTS}"
        )
    if not fractional.any():
        return
    odd = [names[j] for j in np.flatnonzero(fractional)]
    if fractional.mean() <= _FEW_FRACTIONAL:
        refuse(
            f"Unlike the other columns, {listing(odd)} held fractions, which are not counts. If a point "
            f"marks thousands there, set {option('decimal')}. Otherwise round them, or use {option('drop')}."
        )
    options.note(f"These columns were taken as counts, though they are not whole numbers: {listing(odd)}.")
