"""What fsspec lacks on a mounted file system: atomic writes, and a listing that suits a million files."""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

PARTIAL = re.compile(r"\.[0-9a-f]{8}\.partial$")  # ends the name of whatever is still being written


def files(path: str) -> dict[str, int]:
    """Names are joined here, because the system's own paths have backslashes on Windows."""
    sizes: dict[str, int] = {}
    # A running study may rename or remove anything between the listing and the look at it.
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(path) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                sizes |= {f"{entry.name}/{name}": size for name, size in files(entry.path).items()}
            elif not entry.is_dir():
                with suppress(FileNotFoundError):
                    sizes[entry.name] = entry.stat().st_size
    return sizes


def write(path: str, content: bytes | memoryview, durable: bool) -> None:
    with _beside(path) as partial:
        with _created(partial) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)


def replace_folder(path: str, contents: Iterable[tuple[str, bytes]]) -> None:
    """The new folder is made beside the old, and then takes its name."""
    path = os.path.realpath(path)
    with _beside(path) as new, _beside(path) as old:
        for name, content in contents:
            with _created(f"{new}/{name}") as file:
                file.write(content)
        try:
            with suppress(FileNotFoundError):
                os.rename(path, old)
            os.rename(new, path)
        except BaseException:
            with suppress(OSError):  # it succeeds only if the error came between the two renamings
                os.rename(old, path)
            raise
        remove(old)


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        if os.path.isdir(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


@contextmanager
def _beside(path: str) -> Iterator[str]:
    """A temporary name for `path`, at which an error leaves nothing."""
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        yield partial
    except BaseException as error:
        remove(partial)
        # The error of a full disk or quota names no file, and others name the partial one.
        if isinstance(error, OSError) and error.errno and str(error.filename or partial).startswith(partial):
            error.filename = path
        raise


def _created(path: str) -> BinaryIO:
    """Its folder is nearly always there, and on a network file system even asking is slow."""
    try:
        return open(path, "wb")
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return open(path, "wb")
