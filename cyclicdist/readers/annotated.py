"""AnnData, in memory or as .h5ad or Zarr. Only the chosen genes are kept, and sparse values stay sparse."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from scipy import sparse

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.arrays import array_blocks
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import Options, listing, option
from cyclicdist.readers.table import Block, Table, block_rows, row_ranges
from cyclicdist.readers.targets import coded_cells

_SPARSE_ENTRIES = 4_000_000  # read from a file at a time


def anndata_table(data: Any, origin: str, options: Options) -> Table:
    """An AnnData object, which may be backed by a file."""
    layer = _layer(origin, list(data.layers), data.X is not None, options)
    matrix = data.X if layer is None else data.layers[layer]
    labels = _labels(origin, list(data.obs.columns), data.obs.__getitem__, options)

    def blocks(positions: list[int]) -> Iterator[Block]:
        if data.isbacked and layer is None and not data.is_view:
            found = _stored_blocks(getattr(matrix, "group", matrix), origin, positions)
        else:
            found = array_blocks(matrix, origin, positions)
        return _labelled(found, labels)

    return Table(origin, [tidy(name) for name in data.var_names], blocks, on_disk=data.isbacked)


def anndata_file_table(path: Path, options: Options) -> Table:
    """An .h5ad file or an AnnData Zarr store."""
    read_element, origin = import_extra("anndata.io", "anndata", "Reading AnnData").read_elem, str(path)
    with _open(path) as root:
        if "var" not in root or "column-order" not in getattr(root.get("obs"), "attrs", ()):
            raise InputError(f"{path} is neither samples nor AnnData 0.7 or later. Save it with anndata.")
        layer = _layer(origin, list(root.get("layers", ())), "X" in root, options)
        obs, var = root["obs"], root["var"]
        labels = _labels(origin, list(obs.attrs["column-order"]), lambda key: read_element(obs[key]), options)
        names = [tidy(name) for name in read_element(var[var.attrs["_index"]])]

    def blocks(positions: list[int]) -> Iterator[Block]:
        with _open(path) as root:
            matrix = root["X" if layer is None else f"layers/{layer}"]
            yield from _labelled(_stored_blocks(matrix, origin, positions), labels)

    return Table(origin, names, blocks)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    if path.is_dir():
        yield zarr.open_group(path, mode="r")
        return
    try:
        file = import_extra("h5py", "anndata", "Reading AnnData").File(path, "r")
    except OSError as error:
        raise InputError(f"{path} is damaged, cut short or in use ({error}).") from None
    with file:
        yield file


def _layer(origin: str, layers: list[str], has_X: bool, options: Options) -> str | None:
    if options.layer is not None and (options.layer != "X" or "X" in layers):
        return layers[Finder(layers).require(options.layer, origin, "layer")]
    if not has_X:
        raise InputError(
            f"{origin} has no X. Choose one of its layers, {listing(layers)}, with {option('layer')}."
        )
    return None


def _labels(
    origin: str, columns: list[str], read: Callable[[str], Any], options: Options
) -> pd.Series | None:
    if options.target_column is None:
        return None
    return pd.Series(read(columns[Finder(columns).require(options.target_column, origin, "obs column")]))


def _labelled(blocks: Iterator[Block], labels: pd.Series | None) -> Iterator[Block]:
    for block in blocks:
        if labels is not None:
            codes, distinct = coded_cells(labels.iloc[block.rows[0] : block.rows[-1] + 1])
            block = replace(block, codes=codes, labels=distinct)
        yield block


def _stored_blocks(matrix: Any, origin: str, positions: list[int]) -> Iterator[Block]:
    """Blocks of an HDF5 or Zarr array, or of a group that holds a sparse matrix."""
    read = {"csr_matrix": _csr_runs, "csc_matrix": _csc_runs}.get(
        matrix.attrs.get("encoding-type"), _dense_runs
    )
    start = 0
    for run in read(matrix, positions):
        for rows in row_ranges(run.shape[0], block_rows(len(positions))):
            yield Block(f"{origin}, index", range(start, start + len(rows)), run[rows.start : rows.stop])
            start += len(rows)


def _dense_runs(matrix: Any, positions: list[int]) -> Iterator[np.ndarray]:
    """Runs of whole stored chunks, read in strips so that a wide matrix takes no more memory."""
    n, width = matrix.shape
    chunk_height, chunk_width = matrix.chunks or (1, width)
    height = max(block_rows(width) // chunk_height, 1) * chunk_height
    height = min(height, 4 * block_rows(len(positions)))
    strip = max(block_rows(height) // chunk_width, 1) * chunk_width
    columns = np.array(positions)
    for rows in row_ranges(n, height):
        run = np.empty((len(rows), len(columns)), matrix.dtype)
        for left in (np.unique(columns // strip) * strip).tolist():
            inside = (left <= columns) & (columns < left + strip)
            run[:, inside] = matrix[rows.start : rows.stop, left : left + strip][:, columns[inside] - left]
        yield run


def _csr_runs(matrix: Any, positions: list[int]) -> Iterator[sparse.csr_array]:
    (n, width), pointers, start = matrix.attrs["shape"], matrix["indptr"][:].astype(np.int64), 0
    while start < n:
        stop = max(start + 1, int(np.searchsorted(pointers, pointers[start] + _SPARSE_ENTRIES, "right")) - 1)
        entries = slice(int(pointers[start]), int(pointers[stop]))
        parts = (
            matrix["data"][entries],
            matrix["indices"][entries],
            pointers[start : stop + 1] - entries.start,
        )
        yield sparse.csr_array(parts, shape=(stop - start, width))[:, positions]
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
