"""AnnData and MuData, in memory or as .h5ad, .h5mu or Zarr. Sparse values stay sparse."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.formats.arrays import array_blocks
from cyclicdist.readers.formats.matrices import stored_blocks, stored_shape
from cyclicdist.readers.formats.single_cell import cells_table, in_memory
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import Options, listing, option
from cyclicdist.readers.table import Block, Table

_EXPRESSION = ("rna", "gex", "gene expression", "gene_expression", "expression")


def anndata_table(data: Any, origin: str, options: Options) -> Table:
    """An AnnData object, which may be backed by a file, or a MuData object."""
    obs: dict[str, Callable[[], pd.Series]] = {}
    layer = options.layer
    if hasattr(data, "mod"):
        modality, layer = _modality(origin, list(data.mod), options)
        whole, data = data, data.mod[modality]
        for other in (*whole.mod.values(), whole):
            obs |= {
                str(name): partial(_matched, other.obs[name].copy, other.obs_names, data.obs_names)
                for name in other.obs
            }
    obs |= in_memory(data.obs)
    chosen = _layer(origin, list(data.layers), layer, data.X is not None, data.raw is not None)
    owner = data.raw if chosen == "raw/X" else data
    matrix = data.layers[chosen.partition("/")[2]] if chosen.startswith("layers/") else owner.X
    backed = data.isbacked and not chosen.startswith("layers/") and not data.is_view

    def blocks(positions: list[int]) -> Iterator[Block]:
        if backed:
            return stored_blocks(getattr(matrix, "group", matrix), origin, positions)
        return array_blocks(matrix, origin, positions)

    var = in_memory(owner.var)
    table = cells_table(origin, obs, owner.var_names, var, blocks, data.n_obs, options)
    return replace(table, on_disk=data.isbacked, cell_names=lambda: data.obs_names)


def anndata_file_table(path: Path, options: Options) -> Table:
    """An .h5ad or .h5mu file, or the same as a Zarr store."""
    origin, prefix, layer = str(path), "", options.layer
    obs: dict[str, Callable[[], pd.Series]] = {}
    with open_group(path) as root:
        if "mod" in root:
            modality, layer = _modality(origin, list(root["mod"]), options)
            prefix = f"mod/{modality}/"
            cells = pd.Index(_index(root[f"{prefix}obs"]))
            for key in (*(f"mod/{name}/obs" for name in root["mod"] if name != modality), "obs"):
                theirs = pd.Index(_index(root[key]))
                obs |= {
                    name: partial(_matched, read, theirs, cells)
                    for name, read in _stored(path, root, key).items()
                }
        data = root[prefix.rstrip("/")] if prefix else root
        if "var" not in data or "column-order" not in getattr(data.get("obs"), "attrs", ()):
            raise InputError(f"{path} is neither samples nor AnnData 0.7 or later. Save it with anndata.")
        obs |= _stored(path, root, f"{prefix}obs")
        has_raw = hasattr(data.get("raw"), "keys") and "X" in data["raw"]
        has_X = "X" in data and data["X"].attrs.get("encoding-type") != "null"
        chosen = _layer(origin, list(data.get("layers", ())), layer, has_X, has_raw)
        var = prefix + ("raw/var" if chosen == "raw/X" else "var")
        names, columns, n = _index(root[var]), _stored(path, root, var), stored_shape(data[chosen])[0]

    def blocks(positions: list[int]) -> Iterator[Block]:
        with open_group(path) as root:
            yield from stored_blocks(root[prefix + chosen], origin, positions)

    def cell_names() -> pd.Series:
        with open_group(path) as root:
            return _index(root[f"{prefix}obs"])

    return replace(cells_table(origin, obs, names, columns, blocks, n, options), cell_names=cell_names)


@contextmanager
def open_group(path: Path) -> Iterator[Any]:
    """The root of an HDF5 file or a Zarr store."""
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r")
        return
    try:
        with import_extra("h5py", "anndata", "Reading AnnData").File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} is damaged, cut short or in use ({error}).") from None


def _modality(origin: str, modalities: list[str], options: Options) -> tuple[str, str | None]:
    """The modality of MuData to read, and its layer. `layer` may name either, or both as "adt/counts"."""
    finder = Finder(modalities)
    first, _, rest = (options.layer or "").partition("/")
    if (position := finder.get(first)) is not None:
        return modalities[position], rest or None
    found = [i for name in _EXPRESSION if (i := finder.get(name)) is not None] + [0] * (len(modalities) == 1)
    if not found:
        raise InputError(
            f"{origin} has the modalities {listing(modalities)}. Choose one with {option('layer')}."
        )
    if len(modalities) > 1:
        options.note(
            f"Of the modalities {listing(modalities)}, {modalities[found[0]]!r} was read. "
            f"Choose another with {option('layer')}."
        )
    return modalities[found[0]], options.layer


def _layer(origin: str, layers: list[str], wanted: str | None, has_X: bool, has_raw: bool) -> str:
    """The key of the matrix to read. A layer called raw comes before `.raw`."""
    keys = {name: f"layers/{name}" for name in layers}
    if has_raw:
        keys |= {name: "raw/X" for name in ("raw", ".raw") if name not in keys}
    if wanted is not None and (wanted != "X" or "X" in keys):
        return list(keys.values())[Finder(keys).require(wanted, origin, "layer")]
    if not has_X:
        raise InputError(
            f"{origin} has no X. Choose one of its layers, {listing(list(keys))}, with {option('layer')}."
        )
    return "X"


def _matched(read: Callable[[], pd.Series], theirs: pd.Index, ours: pd.Index) -> pd.Series:
    """A column of another modality's cells, for ours."""
    if theirs.equals(ours):
        return read()
    if not theirs.is_unique:
        raise InputError("The modalities hold different cells, whose names repeat. Make the names unique.")
    return read().set_axis(theirs).reindex(ours)


def _stored(path: Path, root: Any, key: str) -> dict[str, Callable[[], pd.Series]]:
    def read(name: str) -> pd.Series:
        with open_group(path) as again:
            return _column(again[key], name)

    return {str(name): partial(read, str(name)) for name in root[key].attrs.get("column-order", ())}


def _index(frame: Any) -> pd.Series:
    return _column(frame, frame.attrs["_index"])


def _column(frame: Any, name: str) -> pd.Series:
    """A stored column. Importing anndata takes longer than reading most screens, so it is the last resort."""
    element = frame[name]
    if element.attrs.get("encoding-type") == "categorical":
        codes, categories = element["codes"], _column(element, "categories")
    elif "categories" in element.attrs:  # as AnnData 0.7 stores them
        codes, categories = element, _column(frame["__categories"], name)
    elif hasattr(element, "keys"):
        return pd.Series(import_extra("anndata.io", "anndata", "Reading AnnData").read_elem(element))
    else:
        values = np.asarray(element[...])
        return pd.Series(values if values.dtype.kind in "biuf" else [tidy(cell) for cell in values])
    # Categories may coincide once they are tidied.
    merged, distinct = pd.factorize(categories)
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes[...]], distinct))
