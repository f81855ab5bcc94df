"""The reduction of samples to sufficient statistics, as a Dask tree."""

import math
import os
import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from cyclicdist.core.model.designs import as_intervened
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments, without_covariance
from cyclicdist.core.resources import require_memory
from cyclicdist.errors import InputError
from cyclicdist.progress import dask_progress
from cyclicdist.samples.dataset import ALL_DIMENSIONS, CHUNK_BYTES, DIMENSIONS, ROW_ARRAYS, ROW_LABELS
from cyclicdist.samples.reduction import Partial, Reduction, count_folds, reduce_tree
from cyclicdist.samples.regression import GuideRegression
from cyclicdist.samples.statistics import (
    KEPT_ATTRIBUTES,
    VARIABLES,
    as_coordinates,
    design_labels,
    statistics_dataset,
)
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location
from cyclicdist.storage.formats import check_format
from cyclicdist.wording import when

_SINGLE_GUIDES = "Rows with several guides are left out of the covariances. Only robust can use them."
_MOST_COVARIANCES = 10**9  # entries, for wide data
_MOST_PASSES, _SETTLED = 50, 0.01  # standard errors, by which the means may still change


def summarize(samples: xr.Dataset | Location, *, folds: int | None = None) -> xr.Dataset:
    """Lazy sufficient statistics of `samples`. Memory does not grow with their number.

    Parameters
    ----------
    samples : xarray.Dataset, path or URL
        From `simulate` or `read`, or a sample store. A selection or transformation of them is respected.
    folds : int, optional
        Also summarize so many folds, for cross-validation, dealing each experiment's rows out in turn.

    Returns
    -------
    xarray.Dataset
        `counts` (experiment), `means` and `intervened` (experiment, variable), and `cov` (experiment,
        variable, variable2), about the mean and with divisor `counts`. With `folds`, `fold_counts`,
        `fold_means` and `fold_cov` have the further dimension fold. The samples' notes pass on, and so do
        their coordinates along experiment, such as `target` and `guide`. Rows with several
        guides are left out, so give such samples to `fit` as they are. With over 2,500 variables and 10⁹
        covariances, `variances` (experiment, variable) takes the place of `cov`.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = cd.random_graph("regular", p=4, d=1, seed=0)
    >>> samples = cd.simulate(B, cd.make_design("single", p=4), n=402, seed=0)
    >>> summarize(samples)["counts"].values.tolist()
    [101, 101, 100, 100]
    """
    if isinstance(samples, str | os.PathLike):
        samples = SampleStore(samples).open()
    rows = row_arrays(samples)
    if needs_regression(samples) - {"further_experiments"}:
        raise InputError(
            "Rows that average unequal numbers of cells, or that have missing values, give no covariance for "
            "each experiment. Pass the samples themselves to responses, or to fit with auto or robust."
        )
    reduction = _reduction(samples, count_folds(folds))
    (E, p), several_guides = reduction.intervened.shape, "further_experiments" in rows
    keys = ["counts", "means", "cov"]
    if folds:
        keys += [f"fold_{key}" for key in keys]
    elif p > MOST_WITH_COVARIANCE and E * p * p > _MOST_COVARIANCES:
        if several_guides:
            raise InputError(f"{_SINGLE_GUIDES} Pass such wide samples themselves to responses or to fit.")
        keys[-1] = "variances"
        reduction = replace(reduction, regression=GuideRegression(reduction.intervened, np.zeros(p)))
    moments, sizes = _tree(reduction, rows), {"fold": folds, "experiment": E}
    arrays = {
        key: da.from_delayed(
            dask.delayed(partial(_statistic, key), name=key)(moments),
            tuple(sizes.get(dim, p) for dim in VARIABLES[key][0]),
            np.int64 if "counts" in key else np.float64,
        )
        for key in keys
    }
    names = samples["variable"].values.tolist()
    stats = statistics_dataset(names, intervened=reduction.intervened, **arrays)
    kept = {key: samples.attrs[key] for key in KEPT_ATTRIBUTES if key in samples.attrs}
    kept["notes"] = [*when(several_guides, _SINGLE_GUIDES), *kept.get("notes", ())]
    labels = {"experiment": samples["experiment"].values, **as_coordinates(design_labels(samples))}
    return stats.assign_coords(labels).assign_attrs(kept)


def needs_regression(samples: xr.Dataset) -> set[str]:
    """What the samples have, if anything, that makes an experiment's mean other than that of its rows."""
    found = {key for key in ROW_LABELS if key in samples.variables}
    return found | ({"keep_missing"} if samples.attrs.get("keep_missing") else set())


def pooled_moments(samples: xr.Dataset, scheduler: Any = None) -> Moments:
    """The regression on the guides, with one covariance. It takes one pass, unless values are missing."""
    if "variances" in samples:  # statistics already
        keys = ("counts", "means", "variances", "intervened")
        arrays = (samples[key].transpose("experiment", ...).data for key in keys)
        counts, means, variances, intervened = dask.compute(*arrays, scheduler=scheduler)
        return without_covariance(counts, counts, means, variances, as_intervened(intervened))
    rows, reduction = row_arrays(samples), _reduction(samples)
    token, known = getattr(samples["X"].data, "known_moments", (None, None))
    if known and token == _token(samples):
        return replace(known, intervened=reduction.intervened)
    first = np.ma.masked_invalid(rows["X"][:101].compute(scheduler=scheduler))
    # A large mean cancels, and a constant column becomes exactly zero.
    origin, (E, p) = np.ma.median(first, axis=0).filled(0), reduction.intervened.shape
    guess = np.zeros((E + 1, p)) if samples.attrs.get("keep_missing") else None
    regression = GuideRegression(reduction.intervened, origin, guess)
    for _ in range(_MOST_PASSES):
        with dask_progress("Summarizing"):
            moments = _tree(replace(reduction, regression=regression), rows).compute(scheduler=scheduler)[0]
        if guess is None:
            return moments
        change = (moments.means - origin - guess[:-1] - guess[-1]) ** 2 * moments.each.sizes
        guess = np.vstack([moments.means - moments.each.level, moments.each.level - origin])
        regression = replace(regression, guess=guess, multiplets=moments.each.multiplets)
        variances = np.maximum(moments.within_variances, 1e-12 * moments.means.var(axis=0))
        if not (unsettled := (change > _SETTLED**2 * variances).any(axis=0)).any():
            return moments
    raise InputError(
        f"So many values of {samples['variable'].values[unsettled].tolist()[0]!r} are missing that the "
        "guides which share its rows cannot be told apart. Leave that variable out."
    )


def remember_moments(samples: xr.Dataset, moments: Moments) -> None:
    """Spares `pooled_moments` its pass. They hang on the very array `X`, so no selection inherits them."""
    samples["X"].data.known_moments = _token(samples), moments


def _token(samples: xr.Dataset) -> str:
    return tokenize(row_arrays(samples), samples["experiment"].values)


def row_arrays(samples: xr.Dataset) -> dict[str, da.Array]:
    """Those of ROW_ARRAYS that the samples have, in matching chunks of whole rows. Refuses other datasets."""
    if not isinstance(samples, xr.Dataset) or not all(
        key in samples.variables and set(samples[key].dims) == set(dims)
        for key, dims in DIMENSIONS.items()
        if key != "variable"
    ):
        raise InputError(
            "Expected a dataset of samples from simulate or read, or the path of a sample store. "
            "Pass tables and arrays through read first, and select with lists, so that no dimension is lost."
        )
    if "cyclicdist" in samples.attrs:
        check_format(samples.attrs, "samples", "The dataset")
    values = samples["X"].transpose(*DIMENSIONS["X"])
    if not values.size:
        raise InputError("There are no samples: the selection is empty.")
    if not samples.indexes["experiment"].is_unique or (samples["experiment"] < 0).any():
        raise InputError(
            "The experiments must have distinct numbers. If they come from a store, it is incomplete."
        )
    most = max(1, CHUNK_BYTES // (8 * values.shape[1]))
    keep = values.chunks and max(values.chunks[0]) <= 4 * most
    chunks = {"sample": values.chunksizes["sample"] if keep else most, "variable": -1, "slot": -1}
    arrays = {
        key: samples.variables[key].transpose(*dims).chunk({dim: chunks[dim] for dim in dims}).data
        for key, dims in ALL_DIMENSIONS.items()
        if key in ROW_ARRAYS and key in samples.variables
    }
    return arrays | {"X": arrays["X"].astype(np.float64)}


def _reduction(samples: xr.Dataset, folds: int = 1) -> Reduction:
    intervened = as_intervened(samples["intervened"].transpose(*DIMENSIONS["intervened"]))
    several = "further_experiments" in samples.variables
    return Reduction(samples["experiment"].values, intervened, folds, several_guides=several)


def _tree(reduction: Reduction, rows: dict[str, da.Array]) -> Delayed:
    """The finalized moments. The tasks make one layer, since a `Delayed` each would take quadratic time."""
    E, p = reduction.intervened.shape
    require_memory(reduction.peak_bytes, f"Summarizing {E} experiments on {p} variables")
    token, tasks = uuid.uuid4().hex, dict[Any, Any]()
    blocks = [list(flatten(rows[key].__dask_keys__())) if key in rows else [] for key in ROW_ARRAYS]
    # A task takes as many rows as its sums have, or adding those up would cost the most.
    size = 3 * E + p if p <= MOST_WITH_COVARIANCE else 2 * E
    step = math.ceil(size / max(rows["X"].chunks[0])) if reduction.regression else 1

    def task(name: str, *call: Any) -> tuple[str, int]:
        tasks[key := (f"{name}-{token}", len(tasks))] = call
        return key

    tally = partial(_tally, reduction)
    total = reduce_tree(
        range(0, len(blocks[0]), step),
        lambda first: task("tally", tally, *(keys[first[0] : first[0] + step] for keys in blocks)),
        lambda parts: task("combine", reduction.combine, list(parts)),
        reduction.fan_in,
    )
    root, sources = task("summarize", reduction.finalize, total), list[Any](rows.values())
    return Delayed(root, HighLevelGraph.from_collections(root[0], tasks, sources), layer=root[0])


def _tally(reduction: Reduction, *blocks: list[np.ndarray]) -> Partial:
    joined: list = [np.concatenate(parts) if len(parts) > 1 else next(iter(parts), None) for parts in blocks]
    return reduction.chunk(*joined)


def _statistic(key: str, finalized: tuple[Moments, list[Moments]]) -> np.ndarray:
    whole, folds = finalized
    name = key.removeprefix("fold_")
    if key == "variances":
        return whole.each.variances
    return getattr(whole, key) if name == key else np.array([getattr(fold, name) for fold in folds])
