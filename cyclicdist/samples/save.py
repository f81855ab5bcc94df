"""Saving lazy samples as a store."""

from functools import partial

import dask
import xarray as xr

from cyclicdist.samples.store import SampleStore
from cyclicdist.samples.summarize import sample_arrays
from cyclicdist.storage.folder import Location


def save_samples(
    samples: xr.Dataset, location: Location, fingerprint: str, scheduler: str | None
) -> xr.Dataset:
    """Write the chunks that the store lacks, a task for each, and give the stored samples."""
    store, (X, labels) = SampleStore(location), sample_arrays(samples)
    attributes = {"fingerprint": fingerprint, "notes": samples.attrs["notes"]}
    names = samples["variable"].values.tolist()
    lacking = store.claim(len(X), samples["intervened"].values, attributes, names)
    size = store.layout.chunk_size
    values, experiments = X.rechunk((size, -1)).to_delayed().ravel(), labels.rechunk(size).to_delayed()
    writes = [
        dask.delayed(partial(store.write_rows, rows), name="save")(
            values[rows.start // size], experiments[rows.start // size]
        )
        for rows in lacking
    ]
    dask.compute(*writes, scheduler=scheduler)
    return store.open().assign_attrs(notes=samples.attrs["notes"])
