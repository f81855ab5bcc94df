"""The files of a sample store, in Zarr format 3.

Chunks are raw little-endian bytes, since compression gains a few percent on Gaussian samples and costs
more than the reduction itself. That makes the format simple enough to write directly, in a small part of
the time that the zarr package takes to create a store, and a chunk's size shows whether it is whole.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numcodecs import VLenUTF8

from cyclicdist.samples.dataset import ALL_DIMENSIONS, chunk_rows
from cyclicdist.storage.formats import format_mark

# Other Zarr readers see the fill value where a chunk is missing, so none of these can pass for data.
_TYPES = {
    "X": ("float64", "NaN"),
    "sample_experiment": ("int32", -1),
    "intervened": ("int8", -1),
    "experiment": ("int32", -1),
    "variable": ("int32", -1),
    "adjustment_variance": ("float64", "NaN"),
}
_INDEXED = ("X", "experiment", "variable")
ROW_ARRAYS = ("X", "sample_experiment")


class Layout:
    """What a store's root `zarr.json` says."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.document = document
        self.attributes: dict[str, Any] = document["attributes"]
        self.arrays: dict[str, Any] = document["consolidated_metadata"]["metadata"]
        self.n, self.p = self.arrays["X"]["shape"]
        self.chunk_size: int = self._chunk_shape("X")[0]
        self.chunks = [range(i, min(i + self.chunk_size, self.n)) for i in range(0, self.n, self.chunk_size)]

    @classmethod
    def plan(cls, n: int, small: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> "Layout":
        """The layout for n samples, beside the one-chunk arrays `small`."""
        p = small["intervened"].shape[1]
        size = len(chunk_rows(n, p)[0])
        arrays = {
            "X": _describe("X", (n, p), (size, p)),
            "sample_experiment": _describe("sample_experiment", (n,), (size,)),
            **{key: _describe(key, a.shape, a.shape, text=a.dtype == object) for key, a in small.items()},
        }
        arrays["X"]["attributes"] = {"coordinates": " ".join(key for key in arrays if key not in _INDEXED)}
        # The metadata never changes, so its consolidated copy cannot go stale.
        consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": format_mark("samples") | dict(attributes),
        }
        return cls(group | {"consolidated_metadata": consolidated})

    @property
    def is_raw(self) -> bool:
        """Whether the samples are still raw chunks of whole rows, which a copy made with xarray is not."""
        compared = ("data_type", "chunk_key_encoding", "codecs")
        for key, found in self.arrays.items():
            if key not in ALL_DIMENSIONS:
                continue
            shape = tuple(found["shape"])
            chunk = (self.chunk_size, *shape[1:]) if key in ROW_ARRAYS else shape
            planned = _describe(key, shape, chunk, text=found["data_type"] == "string")
            if tuple(self._chunk_shape(key)) != chunk or any(
                found[part] != planned[part] for part in compared
            ):
                return False
        return True

    def metadata_files(self) -> dict[str, bytes]:
        """Each array's `zarr.json`."""
        return {f"{key}/zarr.json": json.dumps(array).encode() for key, array in self.arrays.items()}

    def chunk_file(self, key: str, start: int = 0) -> str:
        """The file of array `key` that begins at row `start`."""
        return f"{key}/c.{start // self.chunk_size}" + ".0" * (len(ALL_DIMENSIONS[key]) - 1)

    def chunk_bytes(self, key: str) -> int:
        """The size of each chunk of the numeric array `key`."""
        return int(np.prod(self._chunk_shape(key))) * self._dtype(key).itemsize

    def encode(self, key: str, values: np.ndarray) -> memoryview:
        """The bytes of one chunk."""
        if values.dtype == object:
            return memoryview(VLenUTF8().encode(values))
        if padding := self._chunk_shape(key)[0] - len(values):
            values = np.concatenate([values, np.zeros((padding, *values.shape[1:]), values.dtype)])
        return np.ascontiguousarray(values, self._dtype(key)).data.cast("B")

    def decode(self, key: str, content: bytes) -> np.ndarray:
        """The values of one chunk, padding included. Raises ValueError if it is cut short."""
        if self.arrays[key]["data_type"] == "string":
            return VLenUTF8().decode(content)
        return np.frombuffer(content, self._dtype(key)).reshape(self._chunk_shape(key))

    def _chunk_shape(self, key: str) -> list[int]:
        return self.arrays[key]["chunk_grid"]["configuration"]["chunk_shape"]

    def _dtype(self, key: str) -> np.dtype:
        return np.dtype(_TYPES[key][0]).newbyteorder("<")


def _describe(key: str, shape: tuple[int, ...], chunk: tuple[int, ...], text: bool = False) -> dict[str, Any]:
    data_type, fill_value = ("string", "") if text else _TYPES[key]
    codec, configuration = ("vlen-utf8", {}) if text else ("bytes", {"endian": "little"})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": fill_value,
        "codecs": [{"name": codec, "configuration": configuration}],
        "dimension_names": ALL_DIMENSIONS[key],
    }
