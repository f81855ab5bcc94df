"""A sample store at a path or fsspec URL: claimed once, filled chunk by chunk, and checked when read."""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import fsspec
import numpy as np
import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.model.designs import as_intervened
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import lazy_rows, samples_dataset
from cyclicdist.samples.formats import check_format
from cyclicdist.samples.layout import ROW_ARRAYS, Layout
from cyclicdist.samples.statistics import variable_labels

Location = str | os.PathLike[str]

_UNFINISHED = ".partial"


class SampleStore:
    """Small enough to travel with a task."""

    layout: Layout

    def __init__(self, location: Location) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"A store must be a path or a URL, not {location!r}.")
        self.location = os.fspath(location)
        self._fs, root = fsspec.url_to_fs(self.location)
        self._root = root.rstrip("/")

    def claim(
        self, n: int, intervened: Bools, attributes: Mapping[str, Any], names: Sequence[Any] | None = None
    ) -> list[range]:
        """Start or take up the store of the samples with that "fingerprint", and give the rows it lacks."""
        E, p = intervened.shape
        small = {"intervened": intervened, "experiment": np.arange(E)}
        if names is not None:
            small["variable"] = variable_labels(names, p)
        sizes = self._sizes()
        if all(name.endswith(_UNFINISHED) and name.startswith("zarr.json") for name in sizes):
            self.layout = Layout.plan(n, small, attributes)
            # The root comes first, so that whatever a crash leaves behind is marked as ours.
            self._write("zarr.json", json.dumps(self.layout.document).encode())
        else:
            self._load_layout(" It was left as it is: choose another location.")
            if self.layout.attributes.get("fingerprint") != attributes["fingerprint"]:
                raise InputError(
                    f"{self.location} holds other samples. Choose another location, or delete it."
                )
        files: dict[str, bytes | memoryview] = dict(self.layout.metadata_files())
        files |= {self.layout.chunk_file(key): self.layout.encode(key, array) for key, array in small.items()}
        for name, content in files.items():
            if sizes.get(name) != len(content):
                self._write(name, content)
        for name in sizes:
            if name.endswith(_UNFINISHED):
                with suppress(FileNotFoundError):
                    self._fs.rm_file(f"{self._root}/{name}")
        return [rows for rows in self.layout.chunks if self._damaged_file(rows, sizes)]

    def write_rows(self, rows: range, X: Floats, labels: Ints) -> None:
        """Save one chunk of samples, with their experiments."""
        for key, values in zip(ROW_ARRAYS, (X, labels), strict=True):
            self._write(self.layout.chunk_file(key, rows.start), self.layout.encode(key, values))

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
        return samples_dataset(X, labels, intervened, names).assign_attrs(layout.attributes)

    def _load_layout(self, remedy: str = "") -> Layout:
        try:
            document = json.loads(self._fs.cat_file(f"{self._root}/zarr.json"))
            attributes = dict(document["attributes"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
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
        self._fs.invalidate_cache()
        if not self._fs.exists(self._root):
            return {}
        if not self._fs.exists(f"{self._root}/zarr.json"):
            # This may be anyone's folder, and huge, so look no deeper.
            entries = self._fs.ls(self._root, detail=True)
        else:
            entries = self._fs.find(self._root, detail=True).values()
        return {entry["name"].removeprefix(f"{self._root}/"): entry["size"] for entry in entries}

    def _damaged_file(self, rows: range, sizes: Mapping[str, int]) -> str | None:
        for key in ROW_ARRAYS:
            if sizes.get(name := self.layout.chunk_file(key, rows.start)) != self.layout.chunk_bytes(key):
                return name
        return None

    def _read(self, key: str, start: int = 0) -> np.ndarray:
        name = self.layout.chunk_file(key, start)
        try:
            return self.layout.decode(key, self._fs.cat_file(f"{self._root}/{name}"))
        except (FileNotFoundError, ValueError):
            raise self._incomplete(name) from None

    def _write(self, name: str, content: bytes | memoryview) -> None:
        """Write a file whole or not at all, which object stores do by themselves."""
        path = f"{self._root}/{name}"
        if not isinstance(self._fs, LocalFileSystem):
            # The object stores are asynchronous. They have no folders, and would create a mistyped bucket.
            if not self._fs.async_impl:
                self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(path, bytes(content))
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        unfinished = f"{path}.{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            with open(unfinished, "wb") as file:
                file.write(content)
            os.replace(unfinished, path)
        except BaseException:
            with suppress(OSError):
                os.remove(unfinished)
            raise

    def _incomplete(self, name: str) -> InputError:
        return InputError(
            f"The sample store {self.location} is incomplete: {name} is missing or truncated. "
            "Repeat the call that wrote it, which mends it."
        )
