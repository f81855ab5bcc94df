"""A dataset as the files of a Zarr store, made in memory so that a folder can write them in its own way.

The root's metadata comes last, so that no store is announced before it is there. It is consolidated, or a
plain `open_zarr` would warn, and it cannot go stale, since a store is only ever written whole.
"""

import json
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import VLenUTF8, Zstd
from zarr.storage import MemoryStore

Files = Iterator[tuple[str, bytes]]

_METADATA = "zarr.json"
# One chunk for each variable and block, and no folder for each dimension, keeps the files few.
_FLAT = {"chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}}}
_TYPES = {"f": ("float64", "NaN"), "i": ("int64", 0), "O": ("string", "")}  # and fill values, by NumPy's kind
_NAN = "AAAAAAAA+H8="  # as xarray writes it among the attributes


def dataset_files(dataset: xr.Dataset) -> Files:
    """Any dataset, as xarray encodes it."""
    buffers: dict[str, Any] = {}
    encoding = {
        name: {"chunks": tuple(max(size, 1) for size in variable.shape), **_FLAT}
        for name, variable in dataset.variables.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        store = MemoryStore(buffers)
        dataset.to_zarr(store, encoding=encoding, consolidated=True, zarr_format=3, write_empty_chunks=True)
    for name in sorted(buffers, key=lambda name: name == _METADATA):
        yield name, buffers[name].to_bytes()


def block_files(blocks: Iterable[xr.Dataset], along: str) -> Files:
    """A dataset of floats, integers and text that comes in blocks `along` a dimension, one chunk to a block.

    Only the last block may be shorter. The store is what xarray would make, which takes it ten times as long.
    """
    arrays: dict[str, Any] = {}
    attributes, number = {}, 0
    for block in blocks:
        attributes = block.attrs
        yield from _chunk_files(block, along, number, arrays)
        number += 1  # noqa: SIM113  (enumerate would hold on to the block)
        del block  # before the next is made
    for name, array in arrays.items():
        yield f"{name}/{_METADATA}", json.dumps(array).encode()
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    root = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    yield _METADATA, json.dumps(root | {"consolidated_metadata": consolidated}).encode()


def _chunk_files(block: xr.Dataset, along: str, number: int, arrays: dict[str, Any]) -> Files:
    """Also enters the block in the metadata of the `arrays`."""
    for name, variable in block.variables.items():
        values = variable.values
        if number == 0:
            arrays[str(name)] = _describe(variable)
        elif along in variable.dims:
            array, axis = arrays[str(name)], variable.dims.index(along)
            array["shape"][axis] += values.shape[axis]
            if values.shape[axis] < (full := array["chunk_grid"]["configuration"]["chunk_shape"][axis]):
                values = values.take(np.arange(full), axis, mode="clip")  # every chunk is stored whole
        else:
            continue
        place = [str(number if dim == along else 0) for dim in variable.dims]
        yield ".".join([f"{name}/c", *place]), _encode(values.ravel())


def _describe(variable: xr.Variable) -> dict[str, Any]:
    data_type, fill_value = _TYPES[variable.dtype.kind]
    codec, options = ("vlen-utf8", {}) if data_type == "string" else ("bytes", {"endian": "little"})
    return _FLAT | {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.shape),
        "dimension_names": variable.dims,
        "data_type": data_type,
        "fill_value": fill_value,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": variable.shape}},
        "codecs": [
            {"name": codec, "configuration": options},
            {"name": "zstd", "configuration": {"level": 0, "checksum": False}},
        ],
        "attributes": variable.attrs | ({"_FillValue": _NAN} if data_type == "float64" else {}),
        "storage_transformers": [],
    }


def _encode(values: np.ndarray) -> bytes:
    if values.dtype == object:
        return bytes(Zstd(0).encode(VLenUTF8().encode(values.copy())))  # it refuses a read-only array
    return bytes(Zstd(0).encode(values.astype(f"<{values.dtype.kind}8", copy=False)))
