"""What the formats for single cells share: a matrix, with a table about its cells and one about its genes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.readers.formats.frames import labelled_block
from cyclicdist.readers.names import Finder, distinct_names, tidy
from cyclicdist.readers.options import Options
from cyclicdist.readers.table import Block, Table

Frame = Mapping[str, Callable[[], pd.Series]]
"""The columns of obs or var, each read when it is called for."""


def cells_table(
    origin: str,
    obs: Frame,
    names: Sequence[Any],
    var: Frame,
    blocks: Callable[[list[int]], Iterator[Block]],
    n: int,
    options: Options,
) -> Table:
    """A matrix of cells by genes, whose rows are described by `obs` and whose columns by `var`."""

    def column(frame: Frame, name: str, what: str) -> pd.Series:
        return list(frame.values())[Finder(frame).require(name, origin, what)]()

    def named_by(cells: pd.Series) -> list[str]:
        return [tidy(cell) or tidy(name) for cell, name in zip(cells, names, strict=True)]

    def other_names() -> dict[str, list[str]]:
        found = {name: read() for name, read in var.items()}
        return {name: named_by(cells) for name, cells in found.items() if cells.dtype.kind in "OUST"}

    skipped = None
    if options.calls is not None:
        obs = {**obs, **in_memory(options.calls.reindex(range(n)))}
        skipped = ~np.isin(np.arange(n), options.calls.index)
    header = [tidy(name) for name in names]
    if options.var_names is not None:
        header = named_by(column(var, options.var_names, "var column"))
    labels = None if options.target_column is None else column(obs, options.target_column, "obs column")
    annotations = {name: column(obs, name, "obs column") for name in options.annotations}

    def described(origin: str, rows: Any, values: Any = None) -> Block:
        part = slice(rows[0], rows[-1] + 1)
        own = {name: cells.iloc[part] for name, cells in annotations.items()}
        block = labelled_block(origin, rows, values, None if labels is None else labels.iloc[part], own)
        return block if skipped is None else replace(block, skipped=skipped[part])

    return Table(
        origin,
        distinct_names(header, options),
        lambda positions: (described(block.origin, block.rows, block.values) for block in blocks(positions)),
        length=n,
        of_cells=True,
        other_names=other_names,
        described=None if labels is None else partial(described, f"{origin}, index", range(n)),
    )


def in_memory(frame: pd.DataFrame) -> dict[str, Callable[[], pd.Series]]:
    return {str(name): partial(frame.__getitem__, name) for name in frame.columns}
