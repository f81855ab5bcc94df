"""Loading: the chosen columns of all the inputs as lazy blocks, with the rows' annotations.

A block that can be read from its file at any time is read by whichever task needs it. Text and the like can
only be read from the start, and parsing costs far more than a pass, so those blocks wait in a spool.
"""

import atexit
import os
import pickle
import shutil
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed

from cyclicdist.cluster import default_client
from cyclicdist.errors import InputError
from cyclicdist.progress import progress
from cyclicdist.readers.labels.labelled import LABEL, LabelledTable
from cyclicdist.readers.names import SUMMARY
from cyclicdist.readers.table import Coded, DataTable, RowBlock
from cyclicdist.wording import option

_MEMORY_BYTES = 8_000_000  # under the size at which Dask warns of a large graph


@dataclass(frozen=True, eq=False)
class Matrix:
    table: DataTable  # the first, which stands for them all
    blocks: Sequence[RowBlock]
    annotations: Mapping[str, Coded]  # LABEL, and those of `ReadOptions.annotations`
    described: np.ndarray  # (n,): false for a row that its table of labels does not list
    titles: Mapping[int, str]  # by row, those that read like Mean or Total
    scheduler: str | None  # "threads" if workers cannot, or need not, fetch the blocks
    notes: Sequence[str]

    @cached_property
    def starts(self) -> list[int]:
        """Each block's first row, and then the number of rows."""
        return np.cumsum([0, *(len(block.places) for block in self.blocks)]).tolist()

    def place(self, row: int) -> str:
        """What a message calls a row."""
        i = int(np.searchsorted(self.starts, row, "right")) - 1
        return f"{self.blocks[i].origin} {self.blocks[i].places[row - self.starts[i]]}"


class Spool:
    """Holds the first few megabytes in memory, and the rest in a private folder until `clear` or exit."""

    def __init__(self) -> None:
        self.folder: Path | None = None
        self.room = _MEMORY_BYTES // 8  # for so many more values

    def keep(self, values: Any) -> Any:
        """The values, or a function that reads them."""
        if values.size <= self.room:
            self.room -= values.size
            return values
        try:
            if self.folder is None:
                self.folder = Path(tempfile.mkdtemp(prefix="cyclicdist-"))
                atexit.register(self.clear)
            (path := self.folder / uuid.uuid4().hex).write_bytes(pickle.dumps(values, 5))
        except OSError as error:
            raise InputError(
                f"The parsed data cannot be kept in {tempfile.gettempdir()} ({error.strerror}). "
                "Set the environment variable TMPDIR to a folder with more room."
            ) from None
        return _while_unchanged(path, lambda: pickle.loads(path.read_bytes()))

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def load(sources: Sequence[LabelledTable], positions: Sequence[list[int]], spool: Spool) -> Matrix:
    """The columns at each source's `positions`."""
    blocks, described, titles = list[RowBlock](), [], dict[int, str]()
    notes = dict.fromkeys(note for source in sources for note in (*source.table.notes, *source.notes))
    annotations, lengths = defaultdict(list), [source.table.length or 0 for source in sources]
    start, files = 0, list[Path]()
    with progress("Reading", sum(lengths) if all(lengths) else None) as advance:
        for source, chosen, length in zip(sources, positions, lengths, strict=True):
            table, first, small = source.table, start, length * len(chosen) <= spool.room
            texts = {name: key for name, key in source.keys.items() if isinstance(key, int)}
            naming = [] if table.of_genes or not table.columns else [table.index, 0]
            titled = [i for i in naming if isinstance(i, int) and i not in (*chosen, texts.get(LABEL))]
            for block in table.blocks(chosen, *sorted({*texts.values(), *titled})):
                for name, i in texts.items():
                    annotations[name].append(Coded.of(block.texts[i]))
                for column in (block.texts[i] for i in titled if block.texts[i].dtype.kind == "O"):
                    cells = enumerate(column.tolist(), start)
                    titles |= {i: c.strip() for i, c in cells if isinstance(c, str) and SUMMARY.fullmatch(c)}
                if table.path and callable(values := block.values) and not small:
                    block = replace(block, values=_while_unchanged(table.path.absolute(), values))
                    files.append(table.path.absolute())
                elif table.path:
                    block = replace(block, values=spool.keep(block.load()))
                blocks.append(replace(block, texts={}))
                notes |= dict.fromkeys(block.notes)
                start += len(block.places)
                advance(len(block.places))
            if not (n := start - first):
                raise InputError(f"{table.origin} has no rows of data.")
            for name, key in source.keys.items():
                if not isinstance(key, int):
                    annotations[name].append(key(n))
            described.append(np.ones(n, bool) if source.described is None else source.described)
    of_dask = any(isinstance(block.values, Delayed) for block in blocks)
    scheduler = None if of_dask or (files and _workers_see({*files, spool.folder or files[0]})) else "threads"
    joined = {name: Coded.joined(parts) for name, parts in annotations.items()}
    return Matrix(sources[0].table, blocks, joined, np.concatenate(described), titles, scheduler, [*notes])


def _workers_see(paths: set[Path]) -> bool:
    client = default_client()
    return client is not None and all(client.run(lambda: all(map(os.path.exists, paths))).values())


def _while_unchanged(path: Path, read: Callable[[], Any]) -> Callable[[], Any]:
    """Wraps `read` so that it refuses if the file has gone, or if its size or time has changed."""
    before = path.stat()

    def checked() -> Any:
        if not path.exists():
            raise InputError(
                f"{path} is gone, or cannot be seen from here. For workers on other machines, save the "
                f"samples where they can all read them, with {option('store')}."
            )
        if ((now := path.stat()).st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
            raise InputError(f"{path} has changed since it was checked. Read it again.")
        return read()

    return checked
