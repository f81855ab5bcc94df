"""Fits in Zarr."""

import json

import numpy as np
import xarray as xr
import zarr

from cyclicdist.errors import InputError
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.storage.formats import check_format


def save(fit: xr.Dataset, store: Location) -> None:
    """Write a fit or a path to a Zarr store, local or at an fsspec URL. Only a fit is overwritten."""
    if not isinstance(fit, xr.Dataset) or fit.attrs.get("cyclicdist") != "fit":
        raise InputError("save takes a fit or a path, as made by cyclicdist.fit or cyclicdist.fit_path.")
    check_replaceable(store)
    Folder(store).write_dataset("", fit)


def load(store: Location) -> xr.Dataset:
    """Read a saved fit or path into memory. Unlike `xarray.open_zarr`, it refuses a damaged store."""
    folder = Folder(store)
    _check_mark(folder)
    try:
        arrays = list(zarr.open_group(folder.url, mode="r").array_values())
        gaps = [array for array in arrays if array.nchunks_initialized < array.nchunks]
        if not any(map(_written_by_save, gaps)):
            fit = xr.load_dataset(folder.url, engine="zarr")
            if not gaps or _coherent(fit):
                return fit
    except (RuntimeError, ValueError):
        pass
    raise InputError(
        f"The fit at {folder} is damaged: some of its files are missing or truncated. Fit again."
    )


def _written_by_save(array: zarr.Array) -> bool:
    """`save` writes every chunk, under a flat name. xarray leaves out any of only 0, false or NaN."""
    return array.metadata.encode_chunk_key((0,) * array.ndim).startswith("c.")


def _coherent(fit: xr.Dataset) -> bool:
    """Whether a fit agrees with itself, as it would not if a lost chunk had been read as 0, false or NaN."""
    checks = [index.is_unique for index in fit.indexes.values()]
    checks += [np.isfinite(fit[name]).all() for name in ("B", "intercept", "noise_variance") if name in fit]
    checks += [fit[name].any() for name in ("counts",) if name in fit]
    if "q_value" in fit:
        checks += [
            len({bool(fit[name].isnull().all()) for name in ("standard_error", "lower", "upper", "q_value")})
            == 1,
            fit["support"].any() or not ((fit["q_value"] < 1e-6) & (fit["B"] != 0)).any(),
            fit["intervened"].any() or fit["undetermined"].any(),
            (fit["stable"] == (fit["spectral_radius"] < 1)).all(),
        ]
    return all(checks)


def check_replaceable(store: Location) -> None:
    folder = Folder(store)
    if folder.names():
        _check_mark(folder)


def _check_mark(folder: Folder) -> None:
    try:
        attributes = json.loads(folder.read("zarr.json") or "{}").get("attributes", {})
    except (ValueError, AttributeError, NotADirectoryError):
        attributes = {}
    check_format(attributes, "fit", folder)
