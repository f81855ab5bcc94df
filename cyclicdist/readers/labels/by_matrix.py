"""Labels from a matrix of guides with a row for each cell: of calls, which are 0 or 1, or of counts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cyclicdist.errors import InputError
from cyclicdist.readers.files import open_table
from cyclicdist.readers.labels.by_sheet import join
from cyclicdist.readers.labels.guides import TARGET_HEADINGS, GuideTable, reference_target
from cyclicdist.readers.labels.labelled import LabelledTable, one_per_row
from cyclicdist.readers.names import GUIDE, Finder, tidy
from cyclicdist.readers.options import FileOptions, ReadOptions
from cyclicdist.readers.sheet import Sheet
from cyclicdist.readers.table import Coded, DataTable
from cyclicdist.wording import counted, option, when

_LEAST_COUNT, _LEAST_SHARE = 5, 0.1  # of a guide that is called, the latter of its cell's highest count


def guide_layer(table: DataTable, name: str | None) -> str | None:
    """The layer that is called `name`, or with none the one of guides. Calls come before counts."""
    found = [layer for layer in table.layers if GUIDE.search(layer)]
    if name is not None:
        found = [own for own in table.layers if Finder([own, *own.split("/")]).get(name)]
    calls = [layer for layer in found if "assign" in layer.casefold().partition("/")[2]]
    return next(iter(calls + found), None)


def call_guides(matrix: Any, guides: Sequence[str]) -> tuple[list[tuple[str, ...]], list[str]]:
    """Each row's guides, from a `matrix` (rows, guides) of calls or of counts, and notes."""
    matrix, notes = sparse.csr_array(matrix, dtype=np.float32, copy=True), []
    matrix.sum_duplicates()
    if not ((matrix.data >= 0) & (matrix.data == np.rint(matrix.data))).all():
        raise InputError("A matrix of guides must hold calls, as 0 and 1, or else raw counts.")
    if matrix.data.max(initial=0) > 1:
        highest = np.repeat(matrix.max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
        matrix.data[matrix.data < np.maximum(_LEAST_COUNT, _LEAST_SHARE * highest)] = 0
        notes.append(
            f"A guide was called in a cell with at least {_LEAST_COUNT} counts, and {_LEAST_SHARE:.0%} of "
            f"the cell's highest. To call guides in another way, give {option('targets')} a table of calls."
        )
    matrix.eliminate_zeros()
    names = np.array(guides, object)[matrix.indices].tolist()
    return [tuple(names[a:b]) for a, b in pairwise(matrix.indptr.tolist())], notes


def is_matrix(frame: pd.DataFrame) -> bool:
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return numeric or bool(frame.isin([0, 1]).all(axis=None))


def frame_calls(frame: pd.DataFrame) -> tuple[pd.Series, list[str]]:
    """Each row's guides, and notes, for a DataFrame with a column for each guide or target."""
    is_sparse = all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes)
    values = frame.sparse.to_coo() if is_sparse else frame.to_numpy()
    values = values.astype(float) if values.dtype == object else values
    rows, notes = call_guides(values, [*map(tidy, frame.columns)])
    return pd.Series(rows, frame.index), notes


def by_matrix(table: DataTable, matrix: Any, layer: str | None, options: ReadOptions) -> LabelledTable:
    """`table` with the guides in a `layer` of `matrix`, whose `var` may give their targets."""
    of_guides = open_table(matrix, "The matrix of guides", FileOptions(layer=layer))
    known = options.guide_targets
    positions = [j for j, name in enumerate(of_guides.header) if name and j != of_guides.index]
    guides, variables = [str(of_guides.header[j]) for j in positions], [*filter(None, table.header)]
    is_mask = of_guides.numbered and known is None and len(guides) == len(variables)
    if of_guides.numbered:
        guides = variables if is_mask else list(known.targets) if isinstance(known, GuideTable) else []
    if len(guides) != len(positions):
        raise InputError(
            f"The {len(positions):,} columns of the matrix of guides have no names. Give "
            f"{option('guide_targets')} their targets in order, or give a DataFrame or AnnData."
        )
    if known is not None and "gene_ids" in of_guides.var:  # Cell Ranger's reference is keyed by id
        ids = [*map(tidy, of_guides.var["gene_ids"]().iloc[positions])]
        readings = (ids, guides) if isinstance(known, GuideTable) else (guides, ids)
        found_in = [sum(target is not None for target in map(known, names)) for names in readings]
        guides = readings[int(np.argmax(found_in))]
    if known is None and (found := Finder(of_guides.var).first(TARGET_HEADINGS)):
        pairs = zip(guides, of_guides.var[found]().iloc[positions], strict=True)
        known = GuideTable((guide, reference_target(guide, target)) for guide, target in pairs)
    matrix = sparse.vstack([sparse.csr_array(block.load()) for block in of_guides.blocks(positions)])
    rows, notes = call_guides(matrix, guides)
    calls, has_guide = Coded.of(rows), np.array([is_mask or bool(row) for row in rows])
    if of_guides.index is None or table.index is None:
        source = LabelledTable(table, partial(one_per_row, table.origin, [calls]), described=has_guide)
        notes += when(absent := int((~has_guide).sum()), f"Dropped {counted(absent, 'cell')} with no guide.")
    else:
        sheet = Sheet("the guide calls", {"": of_guides.annotations([of_guides.index])[0], "guide": calls})
        if (joined := join(table, sheet.only(has_guide), "guide", options)) is None:
            raise InputError(f"The matrix of guides and {table.origin} name different cells.")
        source = joined[0]
    return replace(source, guide_targets=known, notes=[*notes, *source.notes])
