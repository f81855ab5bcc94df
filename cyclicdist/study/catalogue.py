"""A folder's files of records, read as tables, and kept whole and few.

Each pack has its table beside it, in `index/`, so that it need be parsed only once. An index is believed
only if it was made from the very bytes that its pack now has.
"""

import uuid
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from cyclicdist.storage.folder import Folder
from cyclicdist.study import records
from cyclicdist.study.records import RecordTable, from_bytes, tabulate, to_bytes

INDEX = "index"
PACK_BYTES = 16_000_000


class _Entry(NamedTuple):
    """What is remembered of a file."""

    reps: range  # from its least repetition to its greatest
    checksum: int
    table: RecordTable | None  # None if its index has it


class Catalogue:
    """With `mend`, for a run that holds a lock, damaged lines are dropped and indexes are written."""

    def __init__(self, folder: Folder, mend: bool = False) -> None:
        self.folder, self._mend = folder, mend
        self.settings: set[str] = set()  # the keys of those with records
        self.estimators: set[str] = set()
        self.damaged = 0  # files
        self._entries: dict[str, _Entry] = {}
        self.refresh()

    @property
    def repetitions(self) -> int:
        return max((entry.reps.stop for entry in self._entries.values()), default=0)

    @property
    def loose(self) -> list[str]:
        """The files that were not in a pack at the last look."""
        return [name for name in self._entries if not name.startswith(records.PACK)]

    def refresh(self) -> None:
        """Look at the folder again. A pack never changes, so only the new ones are read."""
        for name in self.loose:
            del self._entries[name]
        for name, content in records.files(self.folder, known=self._entries.__contains__):
            self._enter(name, content)

    def tables(self, reps: range | None = None) -> Iterator[RecordTable]:
        """A table for each file, or for each that may have some of `reps`. A cell may come more than once."""
        for name, entry in self._entries.items():
            if reps is None or (entry.reps.start < reps.stop and reps.start < entry.reps.stop):
                yield entry.table or self._indexed(name, entry.checksum) or self._reread(name)

    def pack(self, files: list[str]) -> None:
        """Join files that no task will write again. They are removed once their pack is on the disk."""
        taken, lines, size = [], [], 0
        for count, (name, content) in enumerate(zip(files, self.folder.read_many(files), strict=True), 1):
            if content is not None:  # a network file system may show it only later, and it must then stay
                taken.append(name)
                lines += records.whole_lines(content)
                size += len(content)
            if lines and (size >= PACK_BYTES or count == len(files)):
                pack, joined = f"{records.PACK}{uuid.uuid4().hex[:12]}{records.SUFFIX}", records.join(lines)
                self.folder.write(pack, joined, durable=True)
                self.folder.remove(taken)
                self._parse(pack, zlib.crc32(joined), lines)
                taken, lines, size = [], [], 0

    def _enter(self, name: str, content: bytes) -> None:
        is_pack = name.startswith(records.PACK)
        checksum = zlib.crc32(content) if is_pack else 0  # which ties a pack to its index
        if is_pack and (table := self._indexed(name, checksum)):
            self._remember(name, checksum, table, is_indexed=True)
            return
        lines = records.whole_lines(content)
        if self._mend and not lines:
            self.damaged += 1
            self.folder.remove([name])
        elif self._mend and (whole := records.join(lines)) != content:
            self.damaged += 1
            self.folder.write(name, whole, durable=True)
            checksum = zlib.crc32(whole)
        if lines:
            self._parse(name, checksum, lines)

    def _parse(self, name: str, checksum: int, lines: list[bytes]) -> None:
        table, is_indexed = tabulate(map(records.parse, lines)), self._mend and name.startswith(records.PACK)
        if is_indexed:
            self.folder.write(_index_of(name), to_bytes(table, checksum))
        self._remember(name, checksum, table, is_indexed)

    def _remember(self, name: str, checksum: int, table: RecordTable, is_indexed: bool) -> None:
        self.settings.update(label.setting for label in table.labels)
        self.estimators.update(label.estimator for label in table.labels)
        reps = range(table.rep.min(), table.rep.max() + 1)
        self._entries[name] = _Entry(reps, checksum, None if is_indexed else table)

    def _reread(self, pack: str) -> RecordTable:
        """For one whose index has been lost since the last look."""
        return tabulate(map(records.parse, records.whole_lines(self.folder.read(pack) or b"")))

    def _indexed(self, pack: str, checksum: int) -> RecordTable | None:
        return from_bytes(self.folder.read(_index_of(pack)) or b"", checksum)


def _index_of(pack: str) -> str:
    return f"{INDEX}{pack.removeprefix(records.CELLS).removesuffix(records.SUFFIX)}.table"
