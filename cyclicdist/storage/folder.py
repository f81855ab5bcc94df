"""A folder on a file system or an object store. Every write appears whole or not at all."""

import os
import re
import shutil
import uuid
import warnings
from collections import Counter
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr
from fsspec import AbstractFileSystem
from fsspec.core import split_protocol, url_to_fs
from zarr.storage import MemoryStore

from cyclicdist.errors import InputError, import_extra

Location = str | PathLike[str]

PARTIAL = re.compile(r"\.[0-9a-f]{8}\.partial$")  # ends the name of whatever is still being written


class Folder:
    """Names are relative, with forward slashes. Only the location is pickled, never a credential."""

    def __init__(self, location: Location) -> None:
        if not isinstance(location, str | PathLike) or not os.fspath(location):
            raise InputError(f"A folder is a path or a URL, not {location!r}.")
        self.label = os.fspath(location)
        protocol, path = split_protocol(self.label)
        self.is_local = protocol in (None, "file", "local")
        self.url = str(Path(path).expanduser().absolute()) if self.is_local else self.label.rstrip("/")
        if protocol == "s3":
            import_extra("s3fs", "s3", "A folder on S3")
        try:
            self.names()
        except (InputError, ImportError):
            raise
        except Exception as error:  # each kind of store has errors of its own, for a missing key and the like
            raise InputError(f"{self.label} cannot be opened: {error}") from None

    def __str__(self) -> str:
        return self.label

    def locate(self, name: str) -> str:
        return f"{self.url}/{name}" if name else self.url

    def _resolve(self, name: str) -> tuple[AbstractFileSystem, str]:
        if self.is_local:
            return url_to_fs("/")[0], self.locate(name)
        filesystem, path = url_to_fs(self.locate(name))
        filesystem.invalidate_cache()  # other processes write here too
        return filesystem, path

    def names(self, subfolder: str = "") -> list[str]:
        filesystem, path = self._resolve(subfolder)
        try:
            found = os.listdir(path) if self.is_local else filesystem.ls(path, detail=False)
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise InputError(f"{self} is a file, where a folder was expected.") from None
        return sorted(name.rpartition("/")[2] for name in found if not name.endswith("/"))

    def files(self, subfolder: str = "") -> dict[str, int]:
        """The size of every file below `subfolder`, by its name from there."""
        filesystem, path = self._resolve(subfolder)
        if self.is_local:  # several times quicker than fsspec
            paths = (f"{at}/{name}" for at, _, names in os.walk(path) for name in names)
            found = ((file, _size(file)) for file in paths)
        else:
            found = ((file, about["size"]) for file, about in filesystem.find(path, detail=True).items())
        return {file[len(path) + 1 :]: size for file, size in found}

    def sizes(self, subfolder: str) -> Counter[str]:
        """The bytes in each entry of `subfolder`, from one listing."""
        sizes: Counter[str] = Counter()
        for name, size in self.files(subfolder).items():
            sizes[name.partition("/")[0]] += size
        return sizes

    def free_bytes(self) -> float:
        if not self.is_local:
            return float("inf")
        return shutil.disk_usage(
            next(p for p in (Path(self.url), *Path(self.url).parents) if p.exists())
        ).free

    def read(self, name: str) -> bytes | None:
        filesystem, path = self._resolve(name)
        try:
            return bytes(filesystem.cat_file(path))
        except FileNotFoundError:
            return None

    def write(self, name: str, content: bytes | memoryview, durable: bool = False) -> None:
        """With `durable`, the content is on the disk before this returns."""
        filesystem, path = self._resolve(name)
        if not self.is_local:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, bytes(content))
            return
        partial = Path(_partial(path))
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def write_dataset(self, name: str, dataset: xr.Dataset) -> None:
        """Make the subfolder `name`, or with "" this folder, a Zarr store of `dataset` and no more."""
        target, files = Folder(self.locate(name)), _zarr_files(dataset)
        filesystem, path = self._resolve(name)
        if not self.is_local:  # an object store cannot rename
            stale = {found.removeprefix(f"{path}/") for found in filesystem.find(path)} - set(files)
            for key, content in files.items():
                target.write(key, content)
            target.remove(list(stale))
            return
        path = os.path.realpath(path)
        new, old = Folder(_partial(path)), Folder(_partial(path))
        try:
            for key, content in files.items():
                new.write(key, content)
            with suppress(FileNotFoundError):
                os.rename(path, old.url)
            os.rename(new.url, path)
        finally:
            new.remove([""])
            old.remove([""])

    def remove(self, names: list[str]) -> None:
        for name in names:
            filesystem, path = self._resolve(name)
            with suppress(FileNotFoundError):
                if not self.is_local:
                    filesystem.rm(path, recursive=name.endswith(".zarr"))
                elif os.path.isdir(path):
                    shutil.rmtree(path)
                else:
                    os.remove(path)


def _zarr_files(dataset: xr.Dataset) -> dict[str, bytes]:
    """The root's metadata comes last, so that a store is not announced before it is there."""
    buffers: dict[str, Any] = {}
    # One chunk for each variable, and no folder for each dimension, keeps the files few.
    flat = {"chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}}}
    encoding = {
        name: {"chunks": tuple(max(size, 1) for size in variable.shape), **flat}
        for name, variable in dataset.variables.items()
    }
    with warnings.catch_warnings():
        # Without consolidated metadata a plain open_zarr warns. It cannot go stale: all is rewritten at once.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        dataset.to_zarr(
            MemoryStore(buffers), encoding=encoding, consolidated=True, zarr_format=3, write_empty_chunks=True
        )
    return {key: buffers[key].to_bytes() for key in sorted(buffers, key=lambda key: key == "zarr.json")}


def _partial(name: str) -> str:
    return f"{name}.{uuid.uuid4().hex[:8]}.partial"


def _size(path: str) -> int:
    try:
        return os.path.getsize(path)
    except FileNotFoundError:  # renamed by a running study since it was listed
        return 0
