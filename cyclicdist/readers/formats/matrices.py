"""Matrices in HDF5 or Zarr, dense or sparse, read a run of rows at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from cyclicdist.readers.table import Block, block_rows, row_ranges, sparse_block_rows

_SPARSE_ENTRIES = 4_000_000  # read from a file at a time


def stored_shape(matrix: Any) -> tuple[int, int]:
    n, width = matrix.attrs["shape"] if hasattr(matrix, "keys") else matrix.shape
    return int(n), int(width)


def stored_blocks(matrix: Any, origin: str, positions: list[int]) -> Iterator[Block]:
    """Blocks of an HDF5 or Zarr array, or of a group that holds a sparse matrix."""
    if not hasattr(matrix, "keys"):
        return run_blocks(_dense_runs(matrix, positions), origin)
    if matrix.attrs.get("encoding-type") == "csc_matrix":
        return run_blocks(_csc_runs(matrix, positions), origin)
    return run_blocks(csr_runs(matrix, positions, stored_shape(matrix)), origin)


def run_blocks(runs: Iterable[Any], origin: str) -> Iterator[Block]:
    """Consecutive `runs` of rows, cut into blocks."""
    start = 0
    for run in runs:
        size = (sparse_block_rows if sparse.issparse(run) else block_rows)(run.shape[1])
        for rows in row_ranges(run.shape[0], size):
            values = run if len(rows) == run.shape[0] else run[rows.start : rows.stop]
            yield Block(f"{origin}, index", range(start, start + len(rows)), values)
            start += len(rows)


def _dense_runs(matrix: Any, positions: list[int]) -> Iterator[np.ndarray]:
    """Runs of whole stored chunks, read in strips so that a wide matrix takes no more memory."""
    n, width = matrix.shape
    chunk_height, chunk_width = matrix.chunks or (1, width)
    height = max(block_rows(width) // chunk_height, 1) * chunk_height
    height = min(height, 4 * block_rows(len(positions)))
    strip = max(block_rows(height) // chunk_width, 1) * chunk_width
    columns = np.array(positions)
    everything = strip >= width and positions == list(range(width))
    for rows in row_ranges(n, height):
        if everything:
            yield matrix[rows.start : rows.stop]
            continue
        run = np.empty((len(rows), len(columns)), matrix.dtype)
        for left in (np.unique(columns // strip) * strip).tolist():
            inside = (left <= columns) & (columns < left + strip)
            run[:, inside] = matrix[rows.start : rows.stop, left : left + strip][:, columns[inside] - left]
        yield run


def csr_runs(matrix: Any, positions: list[int], shape: tuple[int, int]) -> Iterator[sparse.csr_array]:
    (n, width), pointers, start = shape, matrix["indptr"][:].astype(np.int64), 0
    everything = positions == list(range(width))
    while start < n:
        stop = max(start + 1, int(np.searchsorted(pointers, pointers[start] + _SPARSE_ENTRIES, "right")) - 1)
        entries = slice(int(pointers[start]), int(pointers[stop]))
        parts = (
            matrix["data"][entries],
            matrix["indices"][entries],
            (pointers[start : stop + 1] - entries.start).astype(np.int32),
        )
        run = sparse.csr_array(parts, shape=(stop - start, width))
        yield run if everything else run[:, positions]
        start = stop


def _csc_runs(matrix: Any, positions: list[int]) -> Iterator[sparse.csr_array]:
    """Rows cannot be sliced out of this format, so the chosen columns are passed over once for each run."""
    n, pointers = int(matrix.attrs["shape"][0]), matrix["indptr"][:].tolist()
    spans = [slice(pointers[j], pointers[j + 1]) for j in positions]
    passes = 1 + sum(span.stop - span.start for span in spans) // _SPARSE_ENTRIES
    all_indices, all_data = matrix["indices"], matrix["data"]
    for rows in row_ranges(n, max(1, -(-n // passes))):
        data, indices = [], []
        for span in spans:
            found = all_indices[span]
            inside = (rows.start <= found) & (found < rows.stop)
            data.append(all_data[span][inside])
            indices.append(found[inside] - rows.start)
        parts = np.concatenate(data), np.concatenate(indices), np.cumsum([0, *map(len, data)])
        yield sparse.csc_array(parts, shape=(len(rows), len(spans))).tocsr()
