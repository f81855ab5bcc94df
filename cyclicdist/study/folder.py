"""A run's folder, on a file system or an object store. Every write appears whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path

from fsspec import AbstractFileSystem
from fsspec.core import split_protocol, url_to_fs

from cyclicdist.errors import InputError, import_extra

Location = str | PathLike[str]

PARTIAL = ".partial"  # ends the name of whatever is still being written


class Folder:
    """Names are relative, with forward slashes. Only the location is pickled, never a credential."""

    def __init__(self, location: Location) -> None:
        if not isinstance(location, str | PathLike) or not os.fspath(location):
            raise InputError(f"A run's folder is a path or a URL, not {location!r}.")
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
            raise InputError(f"{self} is a file, where a run's folder was expected.") from None
        return sorted(name.rpartition("/")[2] for name in found if not name.endswith("/"))

    def size(self, subfolder: str) -> int:
        """The bytes in all the files below `subfolder`."""
        filesystem, path = self._resolve(subfolder)
        if self.is_local:
            return sum(os.path.getsize(f"{at}/{name}") for at, _, names in os.walk(path) for name in names)
        return int(filesystem.du(path))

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

    def write(self, name: str, content: bytes, durable: bool = False) -> None:
        """With `durable`, the content is on the disk before this returns."""
        filesystem, path = self._resolve(name)
        if not self.is_local:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, content)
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

    def replace_tree(self, name: str, files: Mapping[str, bytes]) -> None:
        """Make the subfolder `name` hold `files`. An object store cannot rename, and gets them in order."""
        filesystem, path = self._resolve(name)
        if not self.is_local:
            stale = {found.removeprefix(f"{path}/") for found in filesystem.find(path)} - set(files)
            for key, content in files.items():
                self.write(f"{name}/{key}", content)
            self.remove([f"{name}/{key}" for key in stale])
            return
        new, old = _partial(name), _partial(name)
        try:
            for key, content in files.items():
                self.write(f"{new}/{key}", content)
            with suppress(FileNotFoundError):
                os.rename(path, self.locate(old))
            os.rename(self.locate(new), path)
        finally:
            self.remove([new, old])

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


def _partial(name: str) -> str:
    return f"{name}.{uuid.uuid4().hex[:8]}{PARTIAL}"
