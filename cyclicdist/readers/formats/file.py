"""A file's content: its bytes, through whatever compression they show, or its groups of arrays."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cyclicdist.errors import InputError, import_extra

_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class File:
    """`start` is its first bytes, decompressed. A folder has none."""

    def __init__(self, path: Path) -> None:
        self.path, self.start, self.is_compressed = path, b"", False
        if not path.is_dir():
            self._opener = _opener(path)
            with self.open() as file:
                self.start, self.is_compressed = file.read(264), self._opener is not open

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with self._opener(self.path, "rb") as file:
                yield file
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise damaged(self.path, error) from None

    def begins(self, *marks: bytes) -> bool:
        return self.start.startswith(marks)

    def holds(self, *keys: str) -> list[str]:
        """Of an HDF5 file's root and the groups in it, those that have all the `keys`."""
        if self.is_compressed or not self.begins(b"\x89HDF"):
            return []
        with open_group(self.path) as root:
            return [group for group in (".", *root) if all(f"{group}/{key}" in root for key in keys)]


@contextmanager
def open_group(path: Path) -> Iterator[Any]:
    """The root of an HDF5 file or a Zarr store."""
    if path.is_dir():
        import zarr

        yield zarr.open_group(path, mode="r")
        return
    try:
        with import_extra("h5py", "anndata", "Reading HDF5").File(path, "r") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path} is damaged, cut short or in use ({error}).") from None


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged or cut short ({error}). Copy it again.")


def _opener(path: Path) -> Callable[[Path, str], Any]:
    try:
        with path.open("rb") as file:
            start = file.read(10)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not re.match(r"__MACOSX|.*/$", name)]
            if len(names) == 1:
                return lambda path, _: zipfile.ZipFile(path).open(names[0])
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), open)
