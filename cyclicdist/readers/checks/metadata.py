"""Columns of numbers that describe the rows, and would pass for variables with strong edges."""

import re
from collections.abc import Sequence

import numpy as np

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.readers.checks.survey import Columns
from cyclicdist.readers.options import Options, listing, option
from cyclicdist.readers.rows import Parts, Rows, dense

# What Scanpy, Seurat, Cell Ranger and scPerturb record about each cell. Compared with separators as "_".
_BOOKKEEPING = re.compile(
    r"n_?perts|n_?(counts?|genes|umis?|features?|guides)(_(rna|sct|adt|by_counts))?|num_(umis|features|guides|genes)"
    r"|(log1p_)?(total_counts|n_genes_by_counts)(_\w+)?|(umi|read)_counts?|(percent|pct)_(counts_\w+|mito|mt|ribo|hemo)"
    r"|mito_?percent|doublet_scores?|(s|g2m)_score|size_factors?|(x_)?(umap|tsne)_?\d|(cell_?)?barcodes?|cell_?id"
)
_GROUP = re.compile(
    r"(batch|plate|lane|replicate|rep|run|donor|well|sample|gem_?group|(seurat_)?clusters?|leiden|louvain)(_?(id|no|number))?"
)
_ENOUGH_ROWS = 20


def is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(_plain(name)))


def note_left_out(names: list[str], reason: str, options: Options) -> None:
    options.note(
        f"Left out {listing(names)}: {reason}. To adjust for such a column, give it to "
        f"{option('covariates')}, and to use it as a variable, name it in {option('columns')}."
    )


def metadata_columns(
    names: Sequence[str], suspect: Bools, columns: Columns, parts: Parts, sample: Rows, options: Options
) -> Bools:
    """Those of the `suspect` columns that are no measurements, with notes. `sample` has some rows."""
    values, labels = dense(sample.values), np.array(names, object)
    suspect = suspect & (columns.lowest < columns.highest)
    steps = np.diff(values, axis=0)
    consecutive = (columns.highest - columns.lowest == columns.n - 1) & (
        columns.total == columns.n * (columns.lowest + columns.highest) / 2
    )
    numbering = (len(values) >= _ENOUGH_ROWS) & ((steps > 0).all(axis=0) | consecutive)
    kinds = {
        "the values only number the rows": columns.whole & numbering,
        "the values name groups of rows": columns.whole
        & [bool(_GROUP.fullmatch(_plain(name))) for name in names],
        "the values never vary within an experiment": _set_by_experiment(
            suspect, parts, sample.entries, values
        ),
    }
    found = np.zeros(len(names), bool)
    for reason, mask in kinds.items():
        new = mask & suspect & ~found
        if new.any() and (found | new).sum() <= len(names) - 2:
            note_left_out(labels[new].tolist(), reason, options)
            found |= new
    whole = columns.whole & suspect & ~found
    if whole.any() and columns.n >= _ENOUGH_ROWS and columns.whole[~found].mean() <= 1 / 3:
        options.note(
            f"Unlike the other columns, {listing(labels[whole].tolist())} held only whole numbers. Give a "
            f"column that is no measurement to {option('drop')} or {option('covariates')}."
        )
    return found


def _set_by_experiment(suspect: Bools, parts: Parts, entries: Ints, values: Floats) -> Bools:
    """Columns that never vary within an entry. It takes a pass only if the sample shows some."""
    _, firsts, inverse = np.unique(entries, return_index=True, return_inverse=True)
    fixed = (values == values[firsts[inverse]]).all(axis=0)
    if len(entries) - len(firsts) < _ENOUGH_ROWS or fixed.mean() > 0.5 or not (fixed & suspect).any():
        return np.zeros_like(suspect)
    chosen, same = np.flatnonzero(fixed & suspect), fixed & suspect
    first: dict[int, Floats] = {}
    for own, part in parts.map(
        lambda rows: (rows.entries, dense(rows.values[:, chosen])), "Checking columns"
    ):
        present, firsts, inverse = np.unique(own, return_index=True, return_inverse=True)
        known = [
            first.setdefault(e, row.copy()) for e, row in zip(present.tolist(), part[firsts], strict=True)
        ]
        same[chosen] &= (part == np.array(known)[inverse]).all(axis=0)
    # A rare gene can be zero everywhere but in one small experiment.
    same[chosen] &= np.count_nonzero(list(first.values()), axis=0) > 1
    return same


def _plain(name: str) -> str:
    return re.sub(r"[-. ]+", "_", name.casefold())
