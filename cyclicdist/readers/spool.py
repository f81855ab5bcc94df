"""Where parsed rows wait to be reduced.

Gzip, quoted text and Parquet row groups can only be read from the start, and parsing costs far more than
reducing. So a file is parsed once, and its rows go to a private temporary folder as soon as they are many.
"""

import atexit
import pickle
import shutil
import tempfile
import uuid
from dataclasses import replace
from pathlib import Path

import dask
from dask.delayed import Delayed

from cyclicdist.errors import InputError
from cyclicdist.readers.options import option
from cyclicdist.readers.rows import Parts, Rows

_MEMORY_BYTES = 8_000_000  # under the size at which Dask warns of a large graph


class Spool:
    """The folder lasts until `clear`, or until this process ends."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._size = 0

    def keep(self, rows: Rows, on_disk: bool = True) -> Delayed:
        """The rows, lazily. Those that came from memory stay there."""
        if on_disk:
            self._size += 8 * rows.values.size
        name = f"rows-{uuid.uuid4().hex}"
        if not on_disk or self._size <= _MEMORY_BYTES:
            return dask.delayed(rows, name=name, traverse=False)
        try:
            if self.folder is None:
                self.folder = Path(tempfile.mkdtemp(prefix="cyclicdist-"))
                atexit.register(self.clear)
            with (self.folder / name).open("wb") as file:
                pickle.dump(rows, file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise InputError(
                f"The parsed data cannot be kept in {tempfile.gettempdir()} ({error.strerror}). "
                "Set the environment variable TMPDIR to a folder with more room."
            ) from None
        return dask.delayed(_load)(self.folder / name, dask_key_name=name)

    def rewrite(self, parts: Parts) -> Parts:
        """`parts` as they are after their steps, in place of all that was kept before."""
        if self.folder is None or not parts.local:
            return parts
        old = list(self.folder.iterdir())
        lazy = [self.keep(rows) for rows in parts.map(lambda rows: rows, "Keeping the chosen columns")]
        for path in old:
            path.unlink()
        return replace(parts, lazy=lazy)

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def _load(path: Path) -> Rows:
    try:
        with path.open("rb") as file:
            return pickle.load(file)
    except FileNotFoundError:
        raise InputError(
            f"The parsed data in {path.parent} cannot be seen from here. For workers on other machines, "
            f"save it where they can all read it, with {option('store')}."
        ) from None
