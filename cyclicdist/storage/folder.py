"""A folder on a file system or an object store, through fsspec. Every write appears whole or not at all."""

import errno
import glob
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any, TypeVar

from fsspec import AbstractFileSystem
from fsspec.core import split_protocol, url_to_fs
from fsspec.implementations.local import LocalFileSystem

from cyclicdist.errors import InputError, import_extra
from cyclicdist.storage import disk
from cyclicdist.storage.disk import PARTIAL as PARTIAL

S = TypeVar("S")
T = TypeVar("T")

Location = str | os.PathLike[str]
Files = Iterator[tuple[str, bytes]]

ROOT = "zarr.json"
STALE_PAUSES = (0, 0.01, 0.1, 0.5, 1, 2)  # in seconds
REQUESTS_AT_ONCE = 16
S3 = {"s3", "s3a"}
# These have no folders to make. Asked to make one, they would create a mistyped bucket.
OBJECT_STORES = S3 | {"gs", "gcs", "az", "abfs", "abfss", "oss"}


class Unreachable(OSError, InputError):  # in the other order it cannot be sent from a worker
    """The location is mistyped, or its store does not answer. It says nothing of what the folder holds."""


class Folder:
    """Names are relative, with forward slashes. Every failure of the medium is an `OSError`."""

    def __init__(self, location: Location) -> None:
        if not isinstance(location, str | os.PathLike) or not os.fspath(location):
            raise InputError(f"A folder is a path or a URL, not {location!r}.")
        self.label = os.fspath(location)
        protocol, path = split_protocol(self.label)
        self.is_local = protocol in (None, "file", "local")
        self.url = str(Path(path).expanduser().absolute()) if self.is_local else self.label.rstrip("/")
        self._protocol = split_protocol(self.label.rpartition("::")[2])[0]  # behind any simplecache::
        if protocol in S3:
            import_extra("s3fs", "s3", "A folder on S3")
        try:
            self.names()
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise Unreachable(f"{self.label} cannot be opened: {error}") from None

    def __str__(self) -> str:
        return self.label

    def __getstate__(self) -> dict[str, Any]:
        """Only the location travels to a worker, and never a credential."""
        return {key: value for key, value in vars(self).items() if key != "_opened"}

    def locate(self, name: str) -> str:
        return f"{self.url}/{name}" if name else self.url

    def names(self, subfolder: str = "") -> list[str]:
        try:
            found = _request(self._filesystem.ls, self._path(subfolder), detail=False)
        except FileNotFoundError as error:
            if "NoSuchBucket" in str(error.__cause__):
                bucket = self._path("").partition("/")[0]
                raise OSError(f"there is no bucket {bucket!r}. Check its name, or create it first.") from None
            return []
        if found == [self._path(subfolder)]:
            raise InputError(f"{self} is a file, where a folder was expected.")
        return sorted(name.rpartition("/")[2] for name in found if not name.endswith("/"))

    def files(self, subfolder: str = "") -> dict[str, int]:
        """The size of every file below `subfolder`, by its name from there."""
        path = self._path(subfolder)
        if self.is_local:
            return _request(disk.files, path)
        found = _request(self._filesystem.find, path, detail=True)
        return {file[len(path) + 1 :]: details["size"] for file, details in found.items()}

    def free_bytes(self) -> float:
        if not self.is_local:
            return float("inf")
        path = Path(self.url)
        return shutil.disk_usage(next(at for at in (path, *path.parents) if at.exists())).free

    def read(self, name: str) -> bytes | None:
        """The file's content, or None if there is no such file."""
        try:
            return bytes(_request(self._filesystem.cat_file, self._path(name)))
        except FileNotFoundError:
            return None

    def read_many(self, names: list[str]) -> Iterator[bytes | None]:
        """What `read` gives for each, in order."""
        return self._at_once(self.read, names)

    def write(self, name: str, content: bytes | memoryview, durable: bool = False) -> None:
        """With `durable`, the content is on the disk before this returns. An object store's always is."""
        path = self._path(name)
        if self.is_local:
            return disk.write(path, content, durable)
        if self._protocol not in OBJECT_STORES:
            _request(self._filesystem.makedirs, path.rpartition("/")[0], exist_ok=True)
        return _request(self._filesystem.pipe_file, path, bytes(content))

    def replace(self, name: str, files: Files) -> None:
        """Make the subfolder `name`, or with "" this folder, hold these files and no more."""
        store = Folder(self.locate(name))  # refuses to replace a file
        if self.is_local:
            return disk.replace_folder(store.url, files)
        stale = set(store.files())

        def overwrite(file: tuple[str, bytes]) -> str:
            store.write(*file)
            return file[0]

        # An object store cannot rename. A Zarr root announces the other files, and so waits for them.
        for _, group in groupby(files, lambda file: file[0] == ROOT):
            stale -= set(store._at_once(overwrite, group))
        return store.remove(list(stale))

    def remove(self, names: list[str]) -> None:
        """Remove files, and stores whose names end in .zarr. A name is no pattern, and need not exist."""
        paths: list[str] = []
        for path in map(self._path, names):
            is_prefix = path.endswith(".zarr") and not self.is_local
            paths += _request(self._filesystem.find, path) if is_prefix else [path]
        # On S3 `rm` takes a thousand files a request, but it reads a name such as run[1] as a pattern.
        if paths and self._protocol in S3 and not any(map(glob.has_magic, paths)):
            _request(self._filesystem.rm, paths)
        else:
            list(self._at_once(self._remove, paths))

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            _request(disk.remove if self.is_local else self._filesystem.rm_file, path)

    @cached_property
    def _opened(self) -> tuple[AbstractFileSystem, str]:
        if self.is_local:
            return LocalFileSystem(), Path(self.url).as_posix()
        # s3fs would ask for each file's size first, to see whether to fetch it in parts.
        options = {"max_concurrency": 1} if split_protocol(self.url)[0] in S3 else {}
        return _request(url_to_fs, self.url, **options)

    @property
    def _filesystem(self) -> AbstractFileSystem:
        self._opened[0].invalidate_cache()  # other processes write here too
        return self._opened[0]

    def _path(self, name: str) -> str:
        return f"{self._opened[1]}/{name}" if name else self._opened[1]

    def _at_once(self, request: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
        """The answers in order. An object store gets several requests at once, as each waits long."""
        remaining = iter(items)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            while batch := list(islice(remaining, REQUESTS_AT_ONCE)):  # so few, to bound the memory
                yield from (pool.map if self._filesystem.async_impl else map)(request, batch)


def _request(method: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """On NFS, a file that another host has just replaced gives ESTALE. Its name then leads to the new one."""
    for pause in STALE_PAUSES:
        try:
            return method(*arguments, **options)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            time.sleep(pause)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # each kind of store has its own, for a lost connection and the like
            raise OSError(str(error)) from error
    return method(*arguments, **options)
