"""One record for each cell: a line of text with a checksum, so that damage costs only the lines it touches.

A worker saves each record as a file of its own. The driver then joins them into packs, to keep files few.
"""

import base64
import json
import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.storage.folder import Folder
from cyclicdist.version import __version__

CELLS = "cells"
SUFFIX = ".rec"
PACK = "pack-"
PACK_RECORDS = 500
PACK_BYTES = 32_000_000


class Cell(NamedTuple):
    setting: str  # the setting's key
    rep: int
    estimator: str

    @property
    def file(self) -> str:
        """Where its record lies until it is packed. An estimator's name may hold any character."""
        return f"{CELLS}/{self.setting}-r{self.rep}-{zlib.crc32(self.estimator.encode()):08x}{SUFFIX}"


@dataclass(frozen=True, slots=True)
class Record:
    cell: Cell
    status: str  # "done" or "failed"
    saved: float  # seconds since the epoch
    values: dict[str, float] = field(default_factory=dict)
    reason: str = ""
    version: str = __version__  # of the package that made it; empty if that did not say

    def supersedes(self, other: "Record | None") -> bool:
        return other is None or (self.status == "done", self.saved) > (other.status == "done", other.saved)


def save(folder: Folder, record: Record, *matrices: Floats) -> None:
    """`matrices` are the truth and the estimate. Deflating makes the sparse ones small."""
    head = {**record.cell._asdict(), "status": record.status, "saved": record.saved, "reason": record.reason}
    parts = [json.dumps(head | {"version": record.version, "values": record.values}).encode()]
    parts += [base64.b64encode(zlib.compress(B.astype("<f8").tobytes(), 1)) for B in matrices]
    body = b"\t".join(parts)
    folder.write(record.cell.file, b"%08x\t%b\n" % (zlib.crc32(body), body))


def load(folder: Folder, cell: Cell) -> Record | None:
    """The cell's record, if it is there and not yet packed."""
    return next(map(parse, _whole_lines(folder.read(cell.file) or b"")), None)


def parse(line: bytes) -> Record:
    head = json.loads(line.split(b"\t", 2)[1])
    cell = Cell(head["setting"], head["rep"], head["estimator"])
    return Record(
        cell, head["status"], head["saved"], head["values"], head["reason"], head.get("version", "")
    )


def parse_matrices(line: bytes, p: int) -> list[Floats]:
    packed = line.split(b"\t")[2:]
    return [np.frombuffer(zlib.decompress(base64.b64decode(B)), "<f8").reshape(p, p).copy() for B in packed]


def lines(folder: Folder) -> Iterator[bytes]:
    """Every whole record. A cell may come more than once."""
    for _, content in _files(folder):
        yield from _whole_lines(content)


def mend(folder: Folder) -> int:
    """Drop the damaged lines, and say from how many files. Only for the holder of the folder's lock."""
    damaged = 0
    for name, content in _files(folder):
        whole = _join(_whole_lines(content))
        if not whole:
            folder.remove([name])
        elif whole != content:
            folder.write(name, whole, durable=True)
        damaged += not whole or whole != content
    return damaged


def loose_files(folder: Folder) -> list[str]:
    return [
        f"{CELLS}/{name}"
        for name in folder.names(CELLS)
        if name.endswith(SUFFIX) and not name.startswith(PACK)
    ]


def pack(folder: Folder, files: list[str]) -> None:
    """Join record files that no task will write again. They are removed once their pack is on the disk."""
    taken, content = [], bytearray()
    for count, (name, found) in enumerate(zip(files, folder.read_many(files), strict=True), 1):
        taken.append(name)
        content += _join(_whole_lines(found or b""))
        if len(content) >= PACK_BYTES or count == len(files):
            folder.write(f"{CELLS}/{PACK}{uuid.uuid4().hex[:12]}{SUFFIX}", bytes(content), durable=True)
            folder.remove(taken)
            taken, content = [], bytearray()


def _files(folder: Folder) -> Iterator[tuple[str, bytes]]:
    """A file that vanishes was packed by a running study, so list again to find its pack."""
    seen: set[str] = set()
    vanished = True
    while vanished:
        vanished = False
        new = [name for name in folder.names(CELLS) if name.endswith(SUFFIX) and name not in seen]
        seen.update(new)
        loose = [f"{CELLS}/{name}" for name in new if not name.startswith(PACK)]
        packs = [f"{CELLS}/{name}" for name in new if name.startswith(PACK)]
        contents = chain(folder.read_many(loose), map(folder.read, packs))  # a pack is large: one at a time
        for name, content in zip(loose + packs, contents, strict=True):
            if content is None:
                vanished = True
            else:
                yield name, content


def _whole_lines(content: bytes) -> Iterator[bytes]:
    for line in content.splitlines():
        if len(line) > 9 and line[:9] == b"%08x\t" % zlib.crc32(line[9:]):
            yield line


def _join(whole_lines: Iterable[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in whole_lines)
