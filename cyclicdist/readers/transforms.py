"""The scale on which values are fitted, and whether they look like raw counts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from cyclicdist.readers.depth import per_depth
from cyclicdist.readers.options import Options, Treatment, listing, option
from cyclicdist.readers.refusal import refuse
from cyclicdist.readers.rows import Rows, dense
from cyclicdist.readers.survey import NOT_COUNTS, Columns

_LARGEST_LOGARITHM = 25


def transformed(treatment: Treatment, rows: Rows) -> Rows:
    """`rows` on the scale asked for. Sparse values stay sparse wherever zero stays zero."""
    if treatment.log:
        return replace(rows, values=np.log(dense(rows.values)))
    if not (treatment.counts or treatment.log1p or treatment.arcsinh):
        return rows
    values = rows.values.astype(np.float64)
    if rows.depth is not None:
        values = per_depth(values, rows.depth)
    cells = values.data if sparse.issparse(values) else values
    if treatment.arcsinh:
        np.arcsinh(cells / treatment.arcsinh, out=cells)
    else:
        np.log1p(cells, out=cells)
    return replace(rows, values=values)


def look_like_counts(columns: Columns) -> bool:
    """Whole numbers from 0 up, whose highest lie further from the mean than on a rating scale."""
    mean = columns.total / columns.n
    counted = columns.whole & (columns.lowest >= 0)
    varied = counted & (columns.highest > columns.lowest)
    if columns.n < 20 or counted.mean() < 0.8 or not varied.any() or columns.highest[varied].max() < 4:
        return False
    return bool(np.median((columns.highest - mean)[varied] / np.sqrt(mean[varied])) > 1.75)


def note_raw_counts(options: Options) -> None:
    options.note(
        "The values look like raw counts. Rows that were sequenced more deeply have more of every gene, "
        f"which passes for edges, with or without a logarithm. Allow for depth with {option('counts')}."
    )


def check_counts(columns: Columns, names: list[str], options: Options) -> None:
    """Counts may be fractions, as after sharing reads among genes, but they may not be logarithms."""
    fractional = ~columns.whole
    if fractional[columns.highest > 0].mean() > 0.5 and columns.highest.max() < _LARGEST_LOGARITHM:
        refuse(
            f"The values are not whole numbers, and none exceeds {columns.highest.max():.3g}. {NOT_COUNTS}"
        )
    if fractional.any():
        which = listing([names[j] for j in np.flatnonzero(fractional)])
        options.note(f"These columns were taken as counts, though they are not whole numbers: {which}.")
