"""One array of a Zarr store, as the bytes of its files. Samples and results are written this way.

A study makes a small store for each repetition, and rewrites its results as it goes. Through xarray and the
zarr package, such a store takes 20 times as long, and results at least four times.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, Zstd

from cyclicdist.storage.folder import ROOT

CHECKSUM = {"name": "crc32c"}
ZSTD = {"name": "zstd", "configuration": {"level": 0, "checksum": False}}
# With no folder for each dimension, the files are few.
FLAT_NAMES = {"name": "default", "configuration": {"separator": "."}}


def array_metadata(
    shape: Mapping[Any, int], chunk: Sequence[int], data_type: str, fill_value: Any, codecs: Sequence[Any]
) -> dict[str, Any]:
    """`shape` is by dimension, and the `codecs` are any of ZSTD and CHECKSUM, in that order."""
    codec, options = ("vlen-utf8", {}) if data_type == "string" else ("bytes", {"endian": "little"})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape.values()),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": FLAT_NAMES,
        "fill_value": fill_value,
        "codecs": [{"name": codec, "configuration": options}, *codecs],
        "dimension_names": list(shape),
    }


class ZarrArray:
    """Its chunks are cut along one dimension at most."""

    def __init__(self, name: str, metadata: dict[str, Any]) -> None:
        self.name, self.metadata = name, metadata
        self.shape: list[int] = metadata["shape"]
        self.chunk_shape: list[int] = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        self.dtype = np.dtype(metadata["data_type"].replace("string", "object")).newbyteorder("<")
        self._checked = CHECKSUM in metadata["codecs"]

    @property
    def chunk_bytes(self) -> int:
        """The size of each chunk's file, if they hold numbers and are not compressed."""
        return math.prod(self.chunk_shape) * self.dtype.itemsize + 4 * self._checked

    def metadata_file(self) -> tuple[str, bytes]:
        return f"{self.name}/{ROOT}", json.dumps(self.metadata).encode()

    def chunk_name(self, number: int = 0, axis: int = 0) -> str:
        """The file of the chunk that has that `number` along `axis`."""
        return ".".join([f"{self.name}/c", *(str(number * (k == axis)) for k in range(len(self.shape)))])

    def chunk_file(self, values: np.ndarray, number: int = 0, axis: int = 0) -> tuple[str, bytes]:
        """That chunk's name and content."""
        if values.shape[axis] < (full := self.chunk_shape[axis]):
            values = values.take(np.arange(full), axis, mode="clip")  # every chunk is stored whole
        flat = np.ascontiguousarray(values, self.dtype).reshape(-1)
        # The codec of text refuses a read-only array.
        packed = VLenUTF8().encode(flat.copy()) if self.dtype == object else flat
        packed = Zstd(0).encode(packed) if ZSTD in self.metadata["codecs"] else packed
        content = np.frombuffer(packed, np.uint8)
        return self.chunk_name(number, axis), b"".join([content.data, _checksum(content) * self._checked])

    def decode(self, stored: bytes) -> np.ndarray:
        """An uncompressed chunk's values, padding included. Raises ValueError if it is short or altered."""
        content = np.frombuffer(stored, np.uint8)
        if self._checked and _checksum(content := content[:-4]) != stored[-4:]:
            raise ValueError("The checksum differs.")
        values = VLenUTF8().decode(content) if self.dtype == object else content.view(self.dtype)
        return values.reshape(self.chunk_shape)


def _checksum(content: np.ndarray) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")
