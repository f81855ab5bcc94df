"""Tables that are bare numbers: NumPy, SciPy and Dask arrays, and .npy files."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from cyclicdist.errors import InputError
from cyclicdist.readers.names import given_names
from cyclicdist.readers.options import FileOptions
from cyclicdist.readers.table import DataTable, RowBlock, block_rows, lazy_blocks, row_ranges


def is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray | da.Array) or sparse.issparse(data)


def array_table(array: Any, origin: str, options: FileOptions) -> DataTable:
    """An (n, p) array. A Dask array stays lazy."""
    array, names = array.T if options.transpose else array, options.names
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        found = f"{array.dtype} of shape {array.shape}"
        raise InputError(f"{origin} must be real numbers of shape (samples, variables), not {found}.")
    if np.isnan(array.shape).any():
        raise InputError(f"{origin} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    n, p = array.shape
    header = [str(j) for j in range(p)] if names is None else given_names(origin, p, names)
    return DataTable(origin, header, partial(array_blocks, array, origin), n, numbered=names is None)


def npy_table(path: Path, origin: str, options: FileOptions) -> DataTable:
    """A .npy file, mapped anew for each block so that the pages already read are let go."""
    mapped = partial(load_array, path.absolute(), mmap_mode="r")

    def read(rows: slice, positions: list[int]) -> np.ndarray:
        return np.asarray((mapped().T if options.transpose else mapped())[rows, positions])

    table = array_table(mapped(), origin, options)
    blocks = partial(lazy_blocks, path, table.length or 0, block_rows(len(table.header)), read)
    return replace(table, blocks=blocks, path=path)


def load_array(path: Path, **options: Any) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False, **options)
    except ValueError as error:
        raise InputError(f"{path} does not hold an array of numbers ({error}). Save it again.") from None


def array_blocks(array: Any, origin: str, positions: list[int]) -> Iterator[RowBlock]:
    """The columns at `positions` of an array that is in memory or in Dask."""
    size = block_rows(len(positions), sparse.issparse(array))
    everything = positions == list(range(array.shape[1]))
    if isinstance(array, da.Array):
        array = (array if everything else array[:, positions]).rechunk({1: -1})
        array = array if max(array.chunks[0]) <= 4 * size else array.rechunk({0: size})
        ends = np.cumsum(array.chunks[0]).tolist()
        for end, rows, values in zip(ends, array.chunks[0], array.to_delayed().ravel(), strict=True):
            yield RowBlock(f"{origin}, index", range(end - rows, end), values)
        return
    if sparse.issparse(array):
        array = array if array.format == "csc" else array.tocsr()
        array, everything = sparse.csr_array(array if everything else array[:, positions]), True
    for rows in row_ranges(array.shape[0], size):
        part = array[rows.start : rows.stop]
        yield RowBlock(f"{origin}, index", rows, part if everything else part[:, positions])
