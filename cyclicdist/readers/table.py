"""What every kind of input is turned into: a header, and a stream of blocks of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.samples.dataset import CHUNK_BYTES

Targets = str | tuple[str | int, ...]
"""A label such as "a+b", or the targets one by one, as names or column positions."""


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows, as yet unchecked. Row i has the targets `labels[codes[i]]`."""

    origin: str  # such as "a.csv, line", to be followed by one of `rows`
    rows: Sequence[Any] | np.ndarray
    values: Any  # (rows, chosen columns): dense, sparse, or a Dask Delayed
    codes: Any = 0  # (rows,) integers, one integer for all the rows, or a Delayed
    labels: Mapping[int, Targets] = field(default_factory=dict)
    separate: bool = False  # whether each code is an experiment, even if another has the same targets
    annotations: Mapping[str, Any] = field(default_factory=dict)  # the guides' and covariates' (rows,) cells
    titles: Any = None  # (rows,): what the table calls its rows
    skipped: np.ndarray | None = None  # (rows,): those that are no samples


@dataclass(frozen=True, eq=False)
class Table:
    """An opened input. `blocks(positions)` reads the columns at those positions of the header."""

    origin: str
    header: Sequence[str | None]  # None for a column that is no variable, such as the targets
    blocks: Callable[[list[int]], Iterator[Block]]
    numbered: bool = False  # whether the columns have only their positions for names
    on_disk: bool = True
    length: int | None = None  # about how many rows, for showing progress
    of_cells: bool = False  # whether it is in a format for single cells, which lists genes never detected
    other_names: Callable[[], Mapping[str, Sequence[str]]] = dict  # that the columns go by, such as symbols
    described: Callable[[], Block] | None = None  # every row's labels, where those come without the values
    cell_names: Callable[[], Sequence[Any]] | None = None


def block_rows(width: int) -> int:
    """How many rows of `width` numbers to handle at a time."""
    return max(1, CHUNK_BYTES // (8 * max(width, 1)))


def sparse_block_rows(width: int) -> int:
    """The same for sparse rows, of which a wide one stores few more values than a narrow one."""
    return block_rows(min(width, 2000))


def row_ranges(n: int, size: int) -> list[range]:
    """n rows, `size` at a time."""
    return [range(start, min(start + size, n)) for start in range(0, n, size)]


def coded(labels: Sequence[Targets]) -> tuple[np.ndarray, dict[int, Targets]]:
    """A block's `codes` and `labels`, from each row's label."""
    codes, distinct = pd.factorize(np.fromiter(labels, dtype=object, count=len(labels)))
    return codes.astype(np.int32), dict(enumerate(distinct))
