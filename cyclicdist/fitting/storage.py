"""Fits in Zarr."""

from contextlib import suppress

import numpy as np
import xarray as xr
import zarr

from cyclicdist.errors import InputError
from cyclicdist.storage.folder import Folder, Location
from cyclicdist.storage.formats import read_root, seal_is_broken
from cyclicdist.storage.zarr_files import dataset_files


def save(fit: xr.Dataset, store: Location) -> None:
    """Write a fit or a path to a Zarr store.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `fit_path`.
    store : str or path
        A folder, or an fsspec URL such as ``s3://bucket/fit.zarr``. An earlier fit there is replaced, and
        anything else is refused.

    Returns
    -------
    None

    Examples
    --------
    >>> import tempfile
    >>> import cyclicdist as cd
    >>> samples = cd.simulate([[0, 0], [0.8, 0]], cd.make_design("single", p=2), n=1000, seed=0)
    >>> fit = cd.fit(samples, "llc")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cd.save(fit, f"{folder}/fit.zarr")
    ...     cd.load(f"{folder}/fit.zarr")["B"].equals(fit["B"])
    True
    """
    if not isinstance(fit, xr.Dataset) or fit.attrs.get("cyclicdist") != "fit":
        raise InputError("save takes a fit or a path, as made by cyclicdist.fit or cyclicdist.fit_path.")
    check_replaceable(store)
    Folder(store).replace("", dataset_files(fit))


def load(store: Location) -> xr.Dataset:
    """Read a saved fit or path into memory. Unlike `xarray.open_zarr`, it refuses a damaged store.

    Parameters
    ----------
    store : str or path
        A folder or an fsspec URL, written by `save` or by the command ``cyclicdist fit``.

    Returns
    -------
    xarray.Dataset
        As it was saved.

    Examples
    --------
    >>> import tempfile
    >>> import cyclicdist as cd
    >>> samples = cd.simulate([[0, 0], [0.8, 0]], cd.make_design("single", p=2), n=1000, seed=0)
    >>> fit = cd.fit(samples, "llc")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cd.save(fit, f"{folder}/fit.zarr")
    ...     cd.load(f"{folder}/fit.zarr")["B"].equals(fit["B"])
    True
    """
    folder = Folder(store)
    root = read_root(folder, "fit")
    with suppress(KeyError, RuntimeError, TypeError, ValueError):
        arrays = list(zarr.open_group(folder.url, mode="r").array_values())
        gaps = [array for array in arrays if array.nchunks_initialized < array.nchunks]
        if not seal_is_broken(root) and not any(map(_written_by_save, gaps)):
            fit = xr.load_dataset(folder.url, engine="zarr")
            if not gaps or _coherent(fit):
                return fit
    raise InputError(f"The fit at {folder} is damaged: some of its files are missing or changed. Fit again.")


def _written_by_save(array: zarr.Array) -> bool:
    """`save` writes every chunk, under a flat name. xarray leaves out any of only 0, false or NaN."""
    return array.metadata.encode_chunk_key((0,) * array.ndim).startswith("c.")


def _coherent(fit: xr.Dataset) -> bool:
    """Whether a fit agrees with itself, as it would not if a lost chunk had been read as 0, false or NaN."""
    checks = [index.is_unique for index in fit.indexes.values()]
    has_rows = fit.attrs.get("rows") != 0  # a table of responses has none, and so no noise
    finite = ("B", "intercept", *["noise_variance"] * has_rows)
    checks += [np.isfinite(fit[name]).all() for name in finite if name in fit]
    if "q_value" in fit:
        blank = [fit[name].isnull().all() for name in ("standard_error", "lower", "upper", "q_value")]
        checks += [
            all(blank) or not any(blank),
            fit["support"].any() or not ((fit["q_value"] < 1e-6) & (fit["B"] != 0)).any(),
            fit["counts"].any() or not (has_rows and fit["counts"].size),
            fit["intervened"].any() or fit["undetermined"].any(),
            (fit["stable"] == (fit["spectral_radius"] < 1)).all(),
        ]
    return all(checks)


def check_replaceable(store: Location) -> None:
    folder = Folder(store)
    if folder.names():
        read_root(folder, "fit")
