"""Saving lazy samples as a store."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.progress import dask_progress
from cyclicdist.samples.statistics import KEPT_ATTRIBUTES, experiment_labels
from cyclicdist.samples.store import SampleStore
from cyclicdist.samples.summarize import sample_arrays
from cyclicdist.storage.folder import Location


def save_samples(
    samples: xr.Dataset, location: Location, fingerprint: str, scheduler: str | None
) -> xr.Dataset:
    """Write the chunks that the store lacks, a task for each, and give the stored samples."""
    store, (X, labels) = SampleStore(location), sample_arrays(samples)
    kept = {key: samples.attrs[key] for key in KEPT_ATTRIBUTES if key in samples.attrs}

    def for_chunks(function: Callable[..., Any], chunks: list[range], description: str) -> tuple[Any, ...]:
        size = store.layout.chunk_size
        values, experiments = X.rechunk((size, -1)).to_delayed().ravel(), labels.rechunk(size).to_delayed()
        tasks = [
            dask.delayed(partial(function, rows), name="save")(
                values[rows.start // size], experiments[rows.start // size]
            )
            for rows in chunks
        ]
        with dask_progress(description):
            return dask.compute(*tasks, scheduler=scheduler)

    lacking = store.claim(
        len(X),
        samples["intervened"].values,
        {"fingerprint": fingerprint, **kept},
        samples["variable"].values.tolist(),
        experiment_labels(samples),
        lambda whole: all(for_chunks(partial(_is_stored, store), whole, "Comparing")),
    )
    for_chunks(store.write_rows, lacking, "Saving")
    described = {key: ("experiment", values) for key, values in experiment_labels(samples).items()}
    return store.open().assign_coords(described).assign_attrs(kept)


def _is_stored(store: SampleStore, rows: range, X: Floats, labels: Ints) -> bool:
    same_labels = np.array_equal(store.read_rows("sample_experiment", rows), labels)
    return same_labels and np.array_equal(store.read_rows("X", rows), X)
