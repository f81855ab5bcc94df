"""Saving lazy samples as a store."""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any

import dask
import numpy as np
import xarray as xr

from cyclicdist.progress import dask_progress
from cyclicdist.samples.dataset import ROW_LABELS
from cyclicdist.samples.statistics import KEPT_ATTRIBUTES, as_coordinates, design_labels
from cyclicdist.samples.store import SampleStore
from cyclicdist.samples.summarize import row_arrays
from cyclicdist.storage.folder import Location


def save_samples(
    samples: xr.Dataset, location: Location, fingerprint: str, scheduler: str | None
) -> xr.Dataset:
    """Write the chunks that the store lacks, a task for each, and give the stored samples."""
    store, arrays, labels = SampleStore(location), row_arrays(samples), design_labels(samples)
    kept = {key: samples.attrs[key] for key in KEPT_ATTRIBUTES if key in samples.attrs}

    def for_chunks(function: Callable[..., Any], chunks: list[range], description: str) -> tuple[Any, ...]:
        """`function(rows, *that chunk of each array)` for each of `chunks`, as Dask tasks."""
        size = len(store.chunks[0])
        blocks = [array.rechunk({0: size}).to_delayed().ravel() for array in arrays.values()]
        tasks = [
            dask.delayed(partial(function, rows), name="save")(*(part[rows.start // size] for part in blocks))
            for rows in chunks
        ]
        with dask_progress(description):
            return dask.compute(*tasks, scheduler=scheduler)

    store.claim(
        samples.sizes["sample"],
        samples["intervened"].values,
        {"fingerprint": fingerprint, **kept},
        samples["variable"].values.tolist(),
        labels,
        {key: array.shape[1:] for key, array in arrays.items() if key in ROW_LABELS},
        lambda whole: all(for_chunks(partial(_is_stored, store), whole, "Comparing")),
    )
    lacks = dask.delayed(lambda rows: store.read_rows(rows) is None)
    lacking = dask.compute(*map(lacks, store.chunks), scheduler=scheduler)
    for_chunks(store.write_rows, list(compress(store.chunks, lacking)), "Saving")
    return store.open().assign_coords(as_coordinates(labels)).assign_attrs(kept)


def _is_stored(store: SampleStore, rows: range, *arrays: np.ndarray) -> bool:
    stored = store.read_rows(rows)
    return stored is not None and all(map(partial(np.array_equal, equal_nan=True), stored, arrays))
