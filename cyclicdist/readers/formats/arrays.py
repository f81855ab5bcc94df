"""Tables that are bare numbers: NumPy, SciPy and Dask arrays, .npy files, and our own samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse

from cyclicdist.core.model.designs import as_intervened
from cyclicdist.errors import InputError
from cyclicdist.readers.names import given_names, tidy
from cyclicdist.readers.options import Options, option
from cyclicdist.readers.table import Block, Table, Targets, block_rows, row_ranges, sparse_block_rows
from cyclicdist.samples.dataset import DIMENSIONS
from cyclicdist.samples.statistics import experiment_labels
from cyclicdist.samples.summarize import sample_arrays


def array_table(array: Any, origin: str, options: Options) -> Table:
    """An (n, p) array. A Dask array stays lazy."""
    header = _header(array, origin, options)
    return Table(
        origin,
        header,
        lambda positions: array_blocks(array, origin, positions),
        options.names is None,
        False,
        array.shape[0],
    )


def npy_table(path: Path, options: Options) -> Table:
    """A .npy file, mapped anew for each block so that the pages already read are let go."""
    try:
        array = np.load(path, mmap_mode="r")
    except ValueError as error:
        raise InputError(f"{path} is not a whole array of numbers ({error}). Save it again.") from None
    header, (n, width) = _header(array, str(path), options), array.shape

    def blocks(positions: list[int]) -> Iterator[Block]:
        for rows in row_ranges(n, block_rows(width)):
            values = np.load(path, mmap_mode="r")[rows.start : rows.stop, positions]
            yield Block(f"{path}, index", rows, np.asarray(values))

    return Table(str(path), header, blocks, options.names is None, length=n)


def samples_table(samples: xr.Dataset, origin: str, covariates: Sequence[str] = ()) -> Table:
    """A dataset of samples, which brings its own experiments. Covariates are coordinates along `sample`."""
    X, codes = sample_arrays(samples)
    for name in covariates:
        if name not in samples.variables or samples[name].dims != ("sample",):
            raise InputError(
                f"{origin} holds samples, with no coordinate {name!r} along sample. "
                f"Give {option('covariates')} with the original data."
            )
    columns = {name: samples[name].values for name in covariates}
    intervened = as_intervened(samples["intervened"].transpose(*DIMENSIONS["intervened"]))
    unmeasured = experiment_labels(samples).get("unmeasured", [""] * len(intervened))
    labels: dict[int, Targets] = {
        number: (*np.flatnonzero(mask).tolist(), *filter(None, [outside]))
        for number, mask, outside in zip(
            samples["experiment"].values.tolist(), intervened, unmeasured, strict=True
        )
    }

    def blocks(positions: list[int]) -> Iterator[Block]:
        for block, part in zip(_lazy_blocks(X[:, positions], origin), codes.to_delayed(), strict=True):
            own = {name: cells[block.rows] for name, cells in columns.items()}
            yield replace(block, codes=part, labels=labels, separate=True, annotations=own)

    names = samples["variable"].values
    return Table(origin, [tidy(name) for name in names], blocks, names.dtype.kind in "iu", False)


def array_blocks(array: Any, origin: str, positions: list[int]) -> Iterator[Block]:
    """The columns at `positions` of an array that is in memory or in Dask."""
    size = block_rows(len(positions))
    everything = positions == list(range(array.shape[1]))
    if isinstance(array, da.Array):
        yield from _lazy_blocks((array if everything else array[:, positions]).rechunk((size, -1)), origin)
        return
    if sparse.issparse(array):
        array = array if array.format == "csc" else array.tocsr()
        array, everything = sparse.csr_array(array if everything else array[:, positions]), True
        size = sparse_block_rows(len(positions))
    for rows in row_ranges(array.shape[0], size):
        part = array[rows.start : rows.stop]
        yield Block(f"{origin}, index", rows, part if everything else part[:, positions])


def _lazy_blocks(array: da.Array, origin: str) -> Iterator[Block]:
    ends = np.cumsum(array.chunks[0]).tolist()
    for end, size, values in zip(ends, array.chunks[0], array.to_delayed().ravel(), strict=True):
        yield Block(f"{origin}, index", range(end - size, end), values)


def _header(array: Any, origin: str, options: Options) -> list[str]:
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{origin} must be real numbers of shape (samples, variables), "
            f"not {array.dtype} of shape {array.shape}."
        )
    if np.isnan(array.shape).any():
        raise InputError(f"{origin} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    if options.target_column is not None:
        raise InputError(
            f"{origin} has no column names, so {options.target_column!r} cannot be its column of "
            f"targets, and it is not a file. Give {option('targets')} as a table of targets, or as a list."
        )
    for name, role in options.annotations.items():
        raise InputError(
            f"{origin} has only numbers, and no column {name!r} of {role}. Give a table or AnnData."
        )
    if options.names is None:
        return [str(j) for j in range(array.shape[1])]
    return given_names(origin, array.shape[1], options.names)
