"""A sample store at a path or fsspec URL: claimed once, filled chunk by chunk, and checked when read.

Chunks are not compressed, since that gains a few percent on Gaussian samples and costs more than the
reduction itself. So a chunk's size shows whether it is whole. From format version 3, its checksum shows
whether it is unchanged.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Bools
from cyclicdist.core.model.designs import as_intervened
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import ALL_DIMENSIONS, ROW_ARRAYS, chunk_rows, lazy_rows, samples_dataset
from cyclicdist.samples.statistics import LABEL_DIMENSIONS, REPLICATE_LABELS, count_targets, variable_labels
from cyclicdist.storage.folder import PARTIAL, ROOT, Folder, Location
from cyclicdist.storage.formats import format_mark, read_root, seal_is_broken, sealed_root
from cyclicdist.storage.zarr_array import CHECKSUM, FLAT_NAMES, ZarrArray, array_metadata

# Other Zarr readers see the fill value where a chunk is missing, so none of these can pass for data.
_TYPES = {
    **dict.fromkeys(["X", "row_size", "adjustment_variance", *REPLICATE_LABELS], ("float64", "NaN")),
    **dict.fromkeys(["sample_experiment", "target_count", "experiment", "variable"], ("int32", -1)),
    "further_experiments": ("int32", -2),
    "intervened": ("int8", -1),
}


class SampleStore:
    """Small enough to travel with a task."""

    def __init__(self, location: Location) -> None:
        self._folder = Folder(location)

    def claim(
        self,
        n: int,
        intervened: Bools,
        attributes: Mapping[str, Any],
        names: Sequence[Any] | None,
        labels: Mapping[str, np.ndarray],
        row_labels: Mapping[str, tuple[int, ...]],
        holds_them: Callable[[list[range]], bool] = lambda _: False,
    ) -> None:
        """Start the store of the samples with `attributes["fingerprint"]`, or resume it. Refuse any other.

        `labels` are any of LABEL_DIMENSIONS, and `row_labels` gives one row's shape in each of the ROW_LABELS
        that the samples have. If only the fingerprint differs, `holds_them` is asked whether the whole chunks
        are those samples all the same.
        """
        E, p = intervened.shape
        small = {"intervened": intervened, "experiment": np.arange(E), **labels}
        small["target_count"] = count_targets(intervened, small)
        if names is not None:
            small["variable"] = variable_labels(names, p)
        planned, sizes = _plan(n, {"X": (p,), "sample_experiment": (), **row_labels}, small), self._sizes()
        if all(PARTIAL.search(name) and name.startswith(ROOT) for name in sizes):
            # The root comes first, so that whatever a crash leaves behind is marked as ours.
            self._folder.write(ROOT, sealed_root(format_mark("samples") | dict(attributes), planned))
            self._adopt(planned)
        else:
            same = self._load().get("fingerprint") == attributes["fingerprint"]
            whole = [rows for rows in self.chunks if not self._damaged_file(rows, sizes)]
            # Earlier formats lack `target` and `target_count`, which follow from the rest.
            comparable = whole and planned.keys() - self._arrays.keys() <= {"target", "target_count"}
            if not (self._agrees(planned, small) and (same or (comparable and holds_them(whole)))):
                raise InputError(
                    f"{self._folder} holds other samples, or these as another release adjusted them. "
                    "Choose another location, or delete it."
                )
        files = [array.metadata_file() for array in self._arrays.values()]
        files += [array.chunk_file(small[key]) for key, array in self._arrays.items() if key in small]
        for name, content in files:
            if sizes.get(name) != len(content) or self._folder.read(name) != content:
                self._folder.write(name, content)
        self._folder.remove([name for name in sizes if PARTIAL.search(name)])

    def read_rows(self, rows: range) -> list[np.ndarray] | None:
        """One chunk of each of the `row_arrays`, or None if any is missing or damaged."""
        with suppress(InputError):
            return [self._read(key, rows) for key in self.row_arrays]
        return None

    def write_rows(self, rows: range, *arrays: np.ndarray) -> None:
        """Save one chunk of each of the `row_arrays`."""
        for key, values in zip(self.row_arrays, arrays, strict=True):
            self._folder.write(*self._arrays[key].chunk_file(values, self._number(rows)))

    def open(self) -> xr.Dataset:
        """The lazy samples. Every chunk must be there now, and is checked again when it is read."""
        if not (sizes := self._sizes()):
            raise InputError(f"There is no sample store at {self._folder}.")
        attributes, token, arrays = self._load(), uuid.uuid4().hex, self._arrays
        for rows in self.chunks:
            if name := self._damaged_file(rows, sizes):
                raise self._incomplete(name)
        lazy = {
            key: lazy_rows(
                f"read-{key}-{token}", partial(self._read, key), self.chunks, array.dtype, *array.shape[1:]
            )
            for key, array in arrays.items()
            if key in ROW_ARRAYS
        }
        X, labels = lazy.pop("X"), lazy.pop("sample_experiment")
        names = self._read("variable").tolist() if "variable" in arrays else None
        intervened = as_intervened(self._read("intervened"))
        described = {key: self._read(key) for key in LABEL_DIMENSIONS if key in arrays}
        return samples_dataset(X, labels, intervened, names, described, lazy).assign_attrs(attributes)

    def _adopt(self, metadata: Mapping[str, Any]) -> None:
        self._arrays = {key: ZarrArray(key, metadata[key]) for key in ALL_DIMENSIONS if key in metadata}
        self.row_arrays = [key for key in ROW_ARRAYS if key in metadata]
        n, size = self._arrays["X"].shape[0], self._arrays["X"].chunk_shape[0]
        self.chunks = [range(start, min(start + size, n)) for start in range(0, n, size)]

    def _load(self) -> dict[str, Any]:
        """Read the root, and give its attributes."""
        root = read_root(self._folder, "samples")
        try:
            self._adopt(root["consolidated_metadata"]["metadata"])
            intact = all(map(self._is_raw, self._arrays.values()))
        except (KeyError, TypeError, ValueError, AttributeError):
            intact = False
        if not intact:
            raise InputError(
                f"{self._folder} was rewritten by another program. Open it with xarray.open_zarr, and "
                "pass the dataset."
            )
        if seal_is_broken(root):
            raise InputError(
                f"{self._folder} is damaged: its {ROOT} has changed. Delete it, and write it again."
            )
        return root["attributes"]

    def _is_raw(self, array: ZarrArray) -> bool:
        """Whether it is still uncompressed chunks of whole rows, which a copy made with xarray is not."""
        rows = self._arrays["X"].chunk_shape[0] if array.name in ROW_ARRAYS else array.shape[0]
        codecs = array_metadata({}, [], array.metadata["data_type"], None, [CHECKSUM])["codecs"]
        return (
            array.metadata["codecs"] in (codecs, codecs[:1])
            and array.metadata["chunk_key_encoding"] == FLAT_NAMES
            and array.chunk_shape == [rows, *array.shape[1:]]
        )

    def _agrees(self, planned: Mapping[str, Any], small: Mapping[str, np.ndarray]) -> bool:
        """Whether each stored array has its planned shape, and each small one that is intact its values."""
        for key, array in self._arrays.items():
            if key not in planned or array.shape != planned[key]["shape"]:
                return False
            with suppress(InputError):
                equal = partial(np.allclose, equal_nan=True) if array.dtype == float else np.array_equal
                if key in small and not equal(self._read(key), small[key]):
                    return False
        return True

    def _sizes(self) -> dict[str, int]:
        """The size of each file, by its name within the store."""
        names = self._folder.names()
        # Without a root this may be anyone's folder, and huge, so look no deeper.
        return self._folder.files() if ROOT in names else dict.fromkeys(names, 0)

    def _number(self, rows: range) -> int:
        return rows.start // len(self.chunks[0])

    def _damaged_file(self, rows: range, sizes: Mapping[str, int]) -> str | None:
        for array in (self._arrays[key] for key in self.row_arrays):
            if sizes.get(name := array.chunk_name(self._number(rows))) != array.chunk_bytes:
                return name
        return None

    def _read(self, key: str, rows: range | None = None) -> np.ndarray:
        """Those `rows` of a row array, or all of a small one."""
        name = self._arrays[key].chunk_name(self._number(rows) if rows else 0)
        try:
            return self._arrays[key].decode(self._folder.read(name) or b"")[: len(rows) if rows else None]
        except ValueError:
            raise self._incomplete(name) from None

    def _incomplete(self, name: str) -> InputError:
        return InputError(
            f"The sample store {self._folder} is incomplete: {name} is missing or damaged. "
            "Repeat the call that wrote it, which mends it."
        )


def _plan(n: int, of_a_row: Mapping[str, tuple[int, ...]], small: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The metadata of arrays with n rows of the shapes `of_a_row`, and of the one-chunk arrays `small`."""

    def metadata(key: str, shape: tuple[int, ...], rows: int) -> dict[str, Any]:
        kind = ("string", "") if key in small and small[key].dtype == object else _TYPES[key]
        sizes = dict(zip(ALL_DIMENSIONS[key], shape, strict=True))
        return array_metadata(sizes, (rows, *shape[1:]), *kind, [CHECKSUM])

    size = len(chunk_rows(n, *of_a_row["X"])[0])
    arrays = {key: metadata(key, (n, *shape), size) for key, shape in of_a_row.items()}
    arrays |= {key: metadata(key, values.shape, len(values)) for key, values in small.items()}
    coordinates = [key for key in arrays if key not in ("X", "experiment", "variable")]
    arrays["X"]["attributes"] = {"coordinates": " ".join(coordinates)}
    return arrays
