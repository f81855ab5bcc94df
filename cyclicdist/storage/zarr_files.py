"""A dataset as the files of a Zarr store, made in memory so that a folder can write them in its own way.

Every chunk ends in its checksum. The root comes last, so that no store is announced before it is there.
"""

import json
from collections.abc import Iterable
from typing import Any

import xarray as xr
from zarr.storage import MemoryStore

from cyclicdist.storage.folder import ROOT, Files
from cyclicdist.storage.formats import sealed_root
from cyclicdist.storage.zarr_array import CHECKSUM, FLAT_NAMES, ZSTD, ZarrArray, array_metadata

_TYPES = {"f": ("float64", "NaN"), "i": ("int64", 0), "b": ("bool", False), "O": ("string", "")}  # and fills


def dataset_files(dataset: xr.Dataset) -> Files:
    """Any dataset, as xarray encodes it, with one chunk for each variable."""
    buffers: dict[str, Any] = {}
    options = {"compressors": (ZSTD, CHECKSUM), "chunk_key_encoding": FLAT_NAMES}
    encoding = {
        name: {"chunks": tuple(max(size, 1) for size in variable.shape), **options}
        for name, variable in dataset.variables.items()
    }
    store = MemoryStore(buffers)
    dataset.to_zarr(store, encoding=encoding, consolidated=False, zarr_format=3, write_empty_chunks=True)
    files = {name: buffer.to_bytes() for name, buffer in buffers.items()}
    attributes = json.loads(files.pop(ROOT))["attributes"]
    yield from files.items()
    yield ROOT, sealed_root(attributes, {str(name): json.loads(files[f"{name}/{ROOT}"]) for name in encoding})


def block_files(blocks: Iterable[xr.Dataset], along: str) -> Files:
    """Numbers and text that come in blocks `along` a dimension, of which only the last may be shorter."""
    arrays: dict[Any, ZarrArray] = {}
    number = 0
    for block in blocks:
        attributes = block.attrs | {
            "coordinates": " ".join(sorted(map(str, block.coords.keys() - block.dims)))
        }
        for name, variable in block.variables.items():
            axis = variable.dims.index(along) if along in variable.dims else 0
            if number == 0:
                metadata = array_metadata(
                    variable.sizes, variable.shape, *_TYPES[variable.dtype.kind], [ZSTD, CHECKSUM]
                )
                arrays[name] = ZarrArray(str(name), metadata | {"attributes": variable.attrs})
            elif along in variable.dims:
                arrays[name].shape[axis] += variable.shape[axis]
            else:
                continue
            yield arrays[name].chunk_file(variable.values, number, axis)
        number += 1
        del block, variable  # before the next is made
    yield from (array.metadata_file() for array in arrays.values())
    yield ROOT, sealed_root(attributes, {name: array.metadata for name, array in arrays.items()})
