"""A dataset or store of samples as the input of `read`. Its experiments serve as the labels."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.errors import InputError
from cyclicdist.readers.files import is_path
from cyclicdist.readers.formats.arrays import array_blocks
from cyclicdist.readers.labels.labelled import LabelledTable
from cyclicdist.readers.labels.targets import OwnExperiment
from cyclicdist.readers.names import tidy
from cyclicdist.readers.options import ReadOptions
from cyclicdist.readers.selection import Selection
from cyclicdist.readers.table import Coded, DataTable
from cyclicdist.samples.statistics import (
    REPLICATE_LABELS,
    as_coordinates,
    design_labels,
    has_unmeasured_target,
    unmeasured_targets,
)
from cyclicdist.samples.store import SampleStore
from cyclicdist.samples.summarize import row_arrays


def own_samples(data: Any) -> xr.Dataset | None:
    """`data` as a dataset, if it is one or is a store of ours."""
    if isinstance(data, xr.Dataset):
        row_arrays(data)  # which refuses any other dataset
        return data
    root = Path(data).expanduser() / "zarr.json" if is_path(data) else None
    ours = root and root.is_file() and '"cyclicdist":' in root.read_text(errors="replace")
    return SampleStore(data).open() if ours or (root and "://" in str(data)) else None


def needs_reading(options: ReadOptions, samples: xr.Dataset) -> bool:
    """Whether the `options` call for anything but the `samples` as they are."""
    if options.guides is not None and "guide" not in samples.coords:
        raise InputError("The samples have no guides. Read the original data.")
    relabelling = options.control or (options.drop_unknown and has_unmeasured_target(samples).any())
    rows = relabelling or options.drop_missing or options.annotations.keys() - {options.guides}
    values = options.missing or options.scale or options.store
    return bool(rows or values or options.columns or options.drop or options.top is not None)


def open_samples(samples: xr.Dataset, options: ReadOptions) -> tuple[list[LabelledTable], ReadOptions]:
    """As `open_labelled`. Covariates and the like are coordinates along `sample`."""
    arrays, experiments = row_arrays(samples), _experiments(samples)
    slots = [np.asarray(arrays[key]) for key in ("sample_experiment", "further_experiments") if key in arrays]
    sets, codes = np.unique(np.column_stack(slots), axis=0, return_inverse=True)
    # The rows of an experiment that was selected away are left out.
    known, gone = np.isin(sets, [-1, *experiments]).all(axis=1) & (sets[:, 0] >= 0), (OwnExperiment(-1, ""),)
    cells = (tuple(experiments[e] for e in own if e in experiments) or gone for own in sets.tolist())
    label = Coded(codes.ravel(), np.fromiter(cells, object))
    obs = {str(k): samples[k].to_series for k in samples.variables if samples[k].dims == ("sample",)}
    keep = options.keep_unknown or ("unmeasured" in samples.coords and not options.drop_unknown)
    gaps = options.keep_missing or bool(samples.attrs.get("keep_missing") and not options.drop_missing)
    sizes = options.row_sizes or ("row_size" if "row_size" in obs else None)
    options = replace(options, guides=None, guide_targets=None, row_sizes=sizes, keep_missing=gaps)
    for name in sorted(options.annotations.keys() - obs.keys()):
        raise InputError(f"The samples have no coordinate {name!r} along sample. Read the original data.")
    # Whether they are counts was settled when they were first read, if they were.
    settled = samples.attrs.keys() & {"raw_counts", "depth_scale"} and options.counts is None
    options = replace(options, counts=False) if settled else options
    # The rows are counted anew. Release 0.2 marked no such notes, but its last one counts the controls.
    notes = samples.attrs.get("notes", [])
    notes = [note for note in notes if note not in samples.attrs.get("row_counts", notes[-1:])]
    names, blocks = samples["variable"].values, partial(array_blocks, arrays["X"], "The samples")
    table = DataTable("The samples", [*map(tidy, names)], blocks, obs=obs, numbered=names.dtype.kind in "iu")
    source = LabelledTable(table, lambda _: label, {}, known[label.codes], notes).bound(options)
    return [source], replace(options, keep_unknown=keep, drop_unknown=not keep)


def with_earlier(samples: xr.Dataset, earlier: xr.Dataset, selection: Selection) -> xr.Dataset:
    """`samples` with what is known of the same experiments in the `earlier` ones."""
    labels = design_labels(earlier.isel(experiment=(sources := selection.assignment.sources)))
    carried: dict[str, Any] = {key: labels[key] for key in ("guide", "adjustment_variance") if key in labels}
    if "adjustment_variance" in carried:
        added = samples.coords.get("adjustment_variance", 0.0)
        carried["adjustment_variance"] = labels["adjustment_variance"] + np.asarray(added)
    if REPLICATE_LABELS.keys() <= labels.keys() and "replicate_variance" not in samples.coords:
        known = design_labels(earlier.isel(experiment=sources).sel(variable=samples["variable"]))
        carried |= {key: known[key] for key in REPLICATE_LABELS}
    kept = ["candidates", "log_counts", "slopes", "replicated"]
    kept += [] if selection.options.counts else ["raw_counts"]
    attributes = {key: earlier.attrs[key] for key in kept if key in earlier.attrs}
    if "depth_scale" in earlier.attrs:
        attributes["depth_scale"] = "log" if selection.options.scale else earlier.attrs["depth_scale"]
    if "slopes" in attributes:
        attributes["slopes"] += samples.attrs.get("slopes", 0)
    return samples.assign_coords(as_coordinates(carried)).assign_attrs(attributes)


def _experiments(samples: xr.Dataset) -> dict[int, OwnExperiment]:
    """By number. A selection of the variables leaves other targets only in `target`, or in their count."""
    unmeasured, targeted = unmeasured_targets(samples)
    nodes = [*range(samples.sizes["variable"]), *unmeasured]
    guides = design_labels(samples).get("guide", [""] * len(targeted))
    return {
        number: OwnExperiment(e, tuple(nodes[j] for j in np.flatnonzero(targeted[e])), guides[e])
        for e, number in enumerate(samples["experiment"].values.tolist())
    }
