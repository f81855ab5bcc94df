"""Where parsed blocks wait to be reduced.

Gzip, quoted text and Parquet row groups can only be read from the start, and parsing costs far more than
reducing. So a file is parsed once, and its blocks go to a private temporary folder as soon as they are many.
"""

import atexit
import pickle
import shutil
import tempfile
import uuid
from pathlib import Path

import dask
from dask.delayed import Delayed

from cyclicdist.errors import InputError
from cyclicdist.readers.options import option
from cyclicdist.readers.table import Block

_MEMORY_BYTES = 8_000_000  # under the size at which Dask warns of a large graph


class Spool:
    """The folder lasts until `clear`, or until this process ends."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self._size = 0

    def keep(self, block: Block, on_disk: bool) -> Delayed:
        """The block, lazily. One that came from memory stays there."""
        if on_disk:
            self._size += 8 * block.values.size
        name = f"block-{uuid.uuid4().hex}"
        if not on_disk or self._size <= _MEMORY_BYTES:
            return dask.delayed(block, name=name, traverse=False)
        if self.folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="cyclicdist-"))
            atexit.register(self.clear)
        with (self.folder / name).open("wb") as file:
            pickle.dump(block, file, pickle.HIGHEST_PROTOCOL)
        return dask.delayed(_load)(self.folder / name, dask_key_name=name)

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def _load(path: Path) -> Block:
    try:
        with path.open("rb") as file:
            return pickle.load(file)
    except FileNotFoundError:
        raise InputError(
            f"The parsed data in {path.parent} cannot be seen from here. For workers on other machines, "
            f"save it where they can all read it, with {option('store')}."
        ) from None
