"""Fits in Zarr."""

import json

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
        arrays = zarr.open_group(folder.url, mode="r").array_values()
        if all(array.nchunks_initialized == array.nchunks for array in arrays):
            return xr.load_dataset(folder.url, engine="zarr")
    except (RuntimeError, ValueError):
        pass
    raise InputError(
        f"The fit at {folder} is damaged: some of its files are missing or truncated. Fit again."
    )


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
