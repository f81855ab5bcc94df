"""AnnData and MuData, in memory or as .h5ad, .h5mu or Zarr. Sparse values stay sparse."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cyclicdist.errors import InputError, import_extra
from cyclicdist.readers.formats.arrays import array_blocks
from cyclicdist.readers.formats.file import File, open_group
from cyclicdist.readers.formats.stored import stored_blocks, stored_column
from cyclicdist.readers.names import Finder, tidy
from cyclicdist.readers.options import FileOptions, listing, option, when
from cyclicdist.readers.table import DataTable, LazyFrame, lazy_frame

_EXPRESSION = ("rna", "gex", "gene", "genes", "gene expression", "gene_expression", "expression")
_INDEX = "_index"  # among a frame's columns, whatever other name it has


def is_stored(file: File) -> bool:
    is_zarr = (file.path / "zarr.json").is_file() or (file.path / ".zgroup").is_file()
    return is_zarr or file.begins(b"\x89HDF", b"MuData (")


def anndata_table(data: Any, origin: str, options: FileOptions) -> DataTable:
    """An AnnData object, which may be backed by a file or lazy, or a MuData object."""
    if hasattr(data, "mod"):
        parts = {name: partial(anndata_table, part) for name, part in data.mod.items()}
        layers = {name: list(part.layers) for name, part in data.mod.items()}
        frames = [_held(part.obs) for part in (*data.mod.values(), data)]
        return _modality(parts, layers, frames, origin, options)
    key = _layer(origin, list(data.layers), options.layer, data.X is not None, data.raw is not None)
    owner = data.raw if key == "raw/X" else data
    matrix = data.layers[key.partition("/")[2]] if key.startswith("layers/") else owner.X
    obs, var, blocks, path = _held(data.obs), _held(owner.var), partial(array_blocks, matrix, origin), None
    if hasattr(stored := getattr(matrix, "group", matrix), "file") and not data.is_view:
        path = Path(stored.file.filename)
        blocks = partial(stored_blocks, path, stored.name, matrix.shape)
    header = [tidy(name) for name in var[_INDEX]()]
    return DataTable(origin, header, blocks, data.n_obs, obs, var, _INDEX, of_genes=True, path=path)


def stored_table(path: Path, origin: str, options: FileOptions, prefix: str = "") -> DataTable:
    """An .h5ad or .h5mu file, or the same as a Zarr store. `prefix` leads to a modality."""
    with open_group(path) as root:
        data = root[prefix.rstrip("/")] if prefix else root
        if "mod" in data:
            parts = {name: partial(stored_table, path, prefix=f"mod/{name}/") for name in root["mod"]}
            layers = {name: list(root[f"mod/{name}"].get("layers", ())) for name in parts}
            frames = [_stored(path, root, key) for key in (*(f"mod/{name}/obs" for name in parts), "obs")]
            return _modality(parts, layers, frames, origin, options)
        if "var" not in data or "column-order" not in getattr(data.get("obs"), "attrs", ()):
            raise InputError(f"{path} is neither samples nor AnnData 0.7 or later. Save it with anndata.")
        has_raw = hasattr(data.get("raw"), "keys") and "X" in data["raw"]
        has_X = "X" in data and data["X"].attrs.get("encoding-type") != "null"
        key = _layer(origin, list(data.get("layers", ())), options.layer, has_X, has_raw)
        obs = _stored(path, root, prefix + "obs")
        var = _stored(path, root, prefix + ("raw/var" if key == "raw/X" else "var"))
        n, p = map(int, data[key].attrs["shape"] if hasattr(data[key], "keys") else data[key].shape)
    header, blocks = [*map(tidy, var[_INDEX]())], partial(stored_blocks, path, prefix + key, (n, p))
    return DataTable(origin, header, blocks, n, obs, var, _INDEX, of_genes=True, path=path)


def _modality(
    parts: dict[str, Any], layers: dict[str, Any], frames: list[LazyFrame], origin: str, options: FileOptions
) -> DataTable:
    """Opens the one that `layer` names, as "adt" or "adt/counts". All the `frames` describe its rows."""
    first, _, rest = (options.layer or "").partition("/")
    named, names = Finder(layers).get(first), list(layers)
    if not (name := named or (names[0] if len(names) == 1 else Finder(layers).first(_EXPRESSION))):
        raise InputError(f"{origin} has the modalities {listing(names)}. Choose one with {option('layer')}.")
    table = parts[name](origin, replace(options, layer=rest or None) if named else options)

    def matched(frame: LazyFrame, column: str) -> pd.Series:
        theirs, ours = pd.Index(frame[_INDEX]()), pd.Index(table.obs[_INDEX]())
        if not (theirs.equals(ours) or theirs.is_unique):
            raise InputError("The modalities hold different cells, whose names repeat. Make them unique.")
        return frame[column]() if theirs.equals(ours) else frame[column]().set_axis(theirs).reindex(ours)

    obs = {column: partial(matched, frame, column) for frame in frames for column in frame} | table.obs
    others = [other for other in names if other != name]
    matrices = [*others, *(f"{other}/{layer}" for other in others for layer in layers[other])]
    note = f"Of the modalities {listing(names)}, {name!r} was read. Choose another with {option('layer')}."
    return replace(table, obs=obs, layers=matrices, notes=when(others and not named, note))


def _layer(origin: str, layers: list[str], wanted: str | None, has_X: bool, has_raw: bool) -> str:
    """The key of the matrix to read. A layer called raw comes before `.raw`."""
    keys = dict.fromkeys(("raw", ".raw") if has_raw else (), "raw/X")
    keys |= {name: f"layers/{name}" for name in layers}
    if wanted is not None and (wanted != "X" or "X" in keys):
        return keys[Finder(keys).require(wanted, origin, "layer")]
    if not has_X:
        raise InputError(f"{origin} has no X. Give {option('layer')} one of its layers: {listing([*keys])}.")
    return "X"


def _held(frame: Any) -> LazyFrame:
    frame = frame.to_memory() if hasattr(frame, "to_memory") else frame  # as from read_lazy
    return dict.fromkeys((_INDEX, str(frame.index.name or _INDEX)), frame.index.to_series) | lazy_frame(frame)


def _stored(path: Path, root: Any, key: str) -> LazyFrame:
    def read(name: str) -> pd.Series:
        with open_group(path) as again:
            return _column(again[key], name)

    index, names = str(root[key].attrs["_index"]), map(str, root[key].attrs.get("column-order", ()))
    return {name: partial(read, name) for name in (*names, index)} | {_INDEX: partial(read, index)}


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
        return stored_column(element)
    # Categories may coincide once they are tidied.
    merged, distinct = pd.factorize(categories)
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes[...]], distinct))
