"""A sample store at a path or fsspec URL: claimed once, filled chunk by chunk, and checked when read."""

import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.designs import as_intervened
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import lazy_rows, samples_dataset
from cyclicdist.samples.layout import ROW_ARRAYS, Layout
from cyclicdist.samples.statistics import EXPERIMENT_LABELS, variable_labels
from cyclicdist.storage.folder import PARTIAL, Folder, Location
from cyclicdist.storage.formats import check_format


class SampleStore:
    """Small enough to travel with a task."""

    layout: Layout

    def __init__(self, location: Location) -> None:
        self._folder = Folder(location)
        self.location = self._folder.label

    def claim(
        self,
        n: int,
        intervened: Bools,
        attributes: Mapping[str, Any],
        names: Sequence[Any] | None = None,
        labels: Mapping[str, np.ndarray] | None = None,
        holds_them: Callable[[list[range]], bool] | None = None,
    ) -> list[range]:
        """Start or take up the store of the samples with that "fingerprint", and give the rows it lacks.

        `labels` are coordinates along `experiment`. If the fingerprint differs but the design does not,
        `holds_them` is asked whether the whole chunks are those samples all the same.
        """
        E, p = intervened.shape
        small = {"intervened": intervened, "experiment": np.arange(E), **(labels or {})}
        if names is not None:
            small["variable"] = variable_labels(names, p)
        sizes = self._sizes()
        if all(PARTIAL.search(name) and name.startswith("zarr.json") for name in sizes):
            self.layout = Layout.plan(n, small, attributes)
            # The root comes first, so that whatever a crash leaves behind is marked as ours.
            self._folder.write("zarr.json", json.dumps(self.layout.document).encode())
        else:
            self._load_layout(" It was left as it is: choose another location.")
            same = self.layout.attributes.get("fingerprint") == attributes["fingerprint"]
            if not same and holds_them is not None and self._has_design(n, small):
                whole = [rows for rows in self.layout.chunks if not self._damaged_file(rows, sizes)]
                same = bool(whole) and holds_them(whole)
            if not same:
                raise InputError(
                    f"{self.location} holds other samples. Choose another location, or delete it."
                )
        files: dict[str, bytes | memoryview] = dict(self.layout.metadata_files())
        for key in small.keys() & self.layout.arrays.keys():
            files[self.layout.chunk_file(key)] = self.layout.encode(key, small[key])
        for name, content in files.items():
            if sizes.get(name) != len(content):
                self._folder.write(name, content)
        self._folder.remove([name for name in sizes if PARTIAL.search(name)])
        return [rows for rows in self.layout.chunks if self._damaged_file(rows, sizes)]

    def write_rows(self, rows: range, X: Floats, labels: Ints) -> None:
        """Save one chunk of samples, with their experiments."""
        for key, values in zip(ROW_ARRAYS, (X, labels), strict=True):
            self._folder.write(self.layout.chunk_file(key, rows.start), self.layout.encode(key, values))

    def read_rows(self, key: str, rows: range) -> np.ndarray:
        """One chunk of the array `key`."""
        return self._read(key, rows.start)[: len(rows)]

    def open(self) -> xr.Dataset:
        """The lazy samples. Every chunk must be there now, and is checked again when it is read."""
        sizes = self._sizes()
        if not sizes:
            raise InputError(f"There is no sample store at {self.location}.")
        layout = self._load_layout()
        for rows in layout.chunks:
            if name := self._damaged_file(rows, sizes):
                raise self._incomplete(name)
        token, lengths = uuid.uuid4().hex, [len(rows) for rows in layout.chunks]
        X, labels = (
            lazy_rows(f"read-{key}-{token}", partial(self.read_rows, key), layout.chunks, lengths, columns)
            for key, columns in zip(ROW_ARRAYS, (layout.p, None), strict=True)
        )
        names = self._read("variable").tolist() if "variable" in layout.arrays else None
        intervened = as_intervened(self._read("intervened"))
        described = {key: self._read(key) for key in EXPERIMENT_LABELS if key in layout.arrays}
        return samples_dataset(X, labels, intervened, names, described).assign_attrs(layout.attributes)

    def _has_design(self, n: int, small: Mapping[str, np.ndarray]) -> bool:
        """Format 1 has no `target`, which follows from the rest."""
        stored = self.layout.arrays.keys() - set(ROW_ARRAYS)
        if self.layout.n != n or stored | {"target"} != small.keys() | {"target"}:
            return False
        try:
            return all(np.array_equal(self._read(key), small[key]) for key in stored & small.keys())
        except InputError:
            return False

    def _load_layout(self, remedy: str = "") -> Layout:
        try:
            document = json.loads(self._folder.read("zarr.json") or b"")
            attributes = dict(document["attributes"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.location} is not a cyclicdist samples store.{remedy}") from None
        check_format(attributes, "samples", self.location)
        try:
            self.layout = Layout(document)
            intact = self.layout.is_raw
        except (KeyError, TypeError, ValueError):
            intact = False
        if not intact:
            raise InputError(
                f"{self.location} was rewritten by another program. Open it with xarray.open_zarr, and "
                "pass the dataset."
            )
        return self.layout

    def _sizes(self) -> dict[str, int]:
        """The size of each file, by its name within the store."""
        names = self._folder.names()
        # Without a root this may be anyone's folder, and huge, so look no deeper.
        return self._folder.files() if "zarr.json" in names else dict.fromkeys(names, 0)

    def _damaged_file(self, rows: range, sizes: Mapping[str, int]) -> str | None:
        for key in ROW_ARRAYS:
            if sizes.get(name := self.layout.chunk_file(key, rows.start)) != self.layout.chunk_bytes(key):
                return name
        return None

    def _read(self, key: str, start: int = 0) -> np.ndarray:
        name = self.layout.chunk_file(key, start)
        try:
            return self.layout.decode(key, self._folder.read(name) or b"")
        except ValueError:
            raise self._incomplete(name) from None

    def _incomplete(self, name: str) -> InputError:
        return InputError(
            f"The sample store {self.location} is incomplete: {name} is missing or truncated. "
            "Repeat the call that wrote it, which mends it."
        )
