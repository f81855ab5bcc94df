"""A file's bytes, through whatever compression its first bytes show."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cyclicdist.errors import InputError

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def is_compressed(path: Path) -> bool:
    return _opener(path) is not open


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    opener = _opener(path)
    try:
        with opener(path, "rb") as file:
            yield file
    except DAMAGE as error:
        raise damaged(path, error) from None


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged or cut short ({error}). Copy it again.")


def _opener(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            start = file.read(10)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    if start.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            names = [
                name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
            ]
            if len(names) == 1:
                return lambda path, mode: _member(path, names[0])
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), open)


@contextmanager
def _member(path: Path, name: str) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file
