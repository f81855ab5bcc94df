"""The dataset of samples: `X` (sample, variable), and coordinates that say how each row came about.

The design is held in coordinates, so that it follows a selection and is untouched by arithmetic.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from cyclicdist.core.arrays import Bools
from cyclicdist.samples.statistics import LABEL_DIMENSIONS, count_targets, variable_labels

DIMENSIONS = {
    "X": ("sample", "variable"),
    "sample_experiment": ("sample",),
    "intervened": ("experiment", "variable"),
    "experiment": ("experiment",),
    "variable": ("variable",),
}
ROW_LABELS = {
    "further_experiments": ("sample", "slot"),  # of a row with several guides, padded with −1
    "row_size": ("sample",),  # the number of cells that a row averages
}
"""Coordinates that samples may have. They are chunked and stored like `X`."""

ROW_ARRAYS = ("X", "sample_experiment", *ROW_LABELS)
ALL_DIMENSIONS = DIMENSIONS | ROW_LABELS | {key: (dim,) for key, dim in LABEL_DIMENSIONS.items()}

CHUNK_BYTES = 16_000_000


def chunk_rows(n: int, p: int) -> list[range]:
    """Split n rows into chunks. They are nearly equal, because Zarr pads the last to the size of the rest."""
    size = -(-n // -(-8 * n * p // CHUNK_BYTES))
    return [range(start, min(start + size, n)) for start in range(0, n, size)]


def lazy_rows(
    name: str, load: Callable[[range], np.ndarray], chunks: Sequence[range], dtype: DTypeLike, *columns: int
) -> da.Array:
    """The Dask array whose chunks are `load(rows)`, of shape (len(rows), *columns)."""
    graph = {(name, i, *(0 for _ in columns)): (partial(load, rows),) for i, rows in enumerate(chunks)}
    meta = np.empty((0,) * (1 + len(columns)), dtype)
    return da.Array(graph, name, (tuple(map(len, chunks)), *((size,) for size in columns)), meta=meta)


def samples_dataset(
    X: da.Array,
    experiments: da.Array,
    intervened: Bools,
    names: Sequence[Any] | None = None,
    labels: Mapping[str, np.ndarray] | None = None,
    rows: Mapping[str, da.Array] | None = None,
) -> xr.Dataset:
    """Label the (n, p) samples `X`, whose rows belong to the experiments numbered `experiments` (n,).

    `labels` are any of LABEL_DIMENSIONS, and `rows` are any of ROW_LABELS.
    """
    E, p = intervened.shape
    coords = {
        "sample_experiment": experiments,
        "intervened": intervened,
        "experiment": np.arange(E),
        "variable": variable_labels(names, p),
        **(labels or {}),
        "target_count": count_targets(intervened, labels or {}),
        **(rows or {}),
    }
    return xr.Dataset(
        {"X": (DIMENSIONS["X"], X)},
        coords={key: (ALL_DIMENSIONS[key], values) for key, values in coords.items()},
        attrs={"notes": []},
    )
