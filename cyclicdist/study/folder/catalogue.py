"""A folder's files of records, read as tables, and kept whole.

Each pack has its table beside it, in `index/`, so that it need be parsed only once. An index is believed
only if it was made from the very bytes that its pack now has.
"""

import sys
import uuid
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.records import RecordTable, from_bytes, tabulate, to_bytes

INDEX = "index"


class Entry(NamedTuple):
    """What is remembered of a file."""

    reps: range  # from its least repetition to its greatest
    settings: set[str]  # the keys of those that it has records of
    estimators: set[str]
    table: RecordTable | int  # or, for a pack whose index has it, the pack's checksum
    is_loose: bool  # it was found outside a pack, and may have grown or gone since

    @classmethod
    def of(cls, table: RecordTable, checksum: int | None = None, is_loose: bool = False) -> "Entry":
        settings = {sys.intern(label.setting) for label in table.labels}
        estimators = {sys.intern(label.estimator) for label in table.labels}
        reps = range(table.rep.min(), table.rep.max() + 1)
        return cls(reps, settings, estimators, table if checksum is None else checksum, is_loose)


class Pack(NamedTuple):
    name: str
    entry: Entry
    replaced: Sequence[str] = ()  # the files whose records it now holds


class Catalogue:
    """With `mend`, for a run that holds a lock, damaged lines are dropped and indexes are written."""

    def __init__(self, folder: Folder, mend: bool = False) -> None:
        self.folder, self._mend = folder, mend
        self.damaged = 0  # files
        self._entries: dict[str, Entry] = {}
        self.refresh()

    @property
    def repetitions(self) -> int:
        return max((entry.reps.stop for entry in self._entries.values()), default=0)

    @property
    def settings(self) -> set[str]:
        return set().union(*(entry.settings for entry in self._entries.values()))

    @property
    def estimators(self) -> set[str]:
        return set().union(*(entry.estimators for entry in self._entries.values()))

    @property
    def loose(self) -> list[str]:
        return sorted(name for name, entry in self._entries.items() if entry.is_loose)

    def refresh(self) -> None:
        """Look at the folder again. Packs and the files that were added never change, and are not read."""
        self._forget(self.loose)
        for name, content in records.files(self.folder, known=self._entries.__contains__):
            self._enter(name, content)

    def tables(self, reps: range | None = None) -> Iterator[tuple[str, RecordTable]]:
        """Each file's name and table, or of those that may have some of `reps`. A cell may come twice."""
        seen: set[str] = set()
        while unseen := [(name, entry) for name, entry in self._entries.items() if name not in seen]:
            for name, (held, _, _, table, _) in unseen:
                if reps is not None and not (held.start < reps.stop and reps.start < held.stop):
                    seen.add(name)
                elif found := self._indexed(name, table) if isinstance(table, int) else table:
                    seen.add(name)
                    yield name, found
                else:  # its index is lost, or a running study has replaced it to add a metric
                    self._forget([name])
                    self.refresh()

    def add(self, name: str, entry: Entry, replaced: Sequence[str] = ()) -> None:
        """Take a worker's word for a file that is complete, and for those whose records it now holds."""
        self._forget(replaced)
        self._entries[name] = entry

    def remove(self, name: str) -> None:
        _remove(self.folder, [name])
        self._forget([name])

    def _forget(self, names: Sequence[str]) -> None:
        for name in names:
            self._entries.pop(name, None)

    def _enter(self, name: str, content: bytes) -> None:
        is_pack = name.startswith(records.PACK)
        if is_pack and (table := self._indexed(name, checksum := zlib.crc32(content))):
            self._entries[name] = Entry.of(table, checksum)
            return
        lines = records.whole_lines(content)
        if self._mend and not lines:
            self.damaged += 1
            self.remove(name)
        elif self._mend and (whole := records.join(lines)) != content:
            self.damaged += 1
            self.folder.write(name, content := whole, durable=True)
        if lines:
            table = tabulate(map(records.parse, lines))
            if is_pack and self._mend:
                self._entries[name] = _write_index(self.folder, name, content, table)
            else:
                self._entries[name] = Entry.of(table, is_loose=not is_pack)

    def _indexed(self, pack: str, checksum: int) -> RecordTable | None:
        return from_bytes(self.folder.read(_index_of(pack)) or b"", checksum)


def write_pack(
    folder: Folder, lines: list[bytes], replaced: list[str], table: RecordTable | None = None, stem: str = ""
) -> Pack:
    """Then remove the files `replaced`. Give `table` if the lines are parsed. The name begins with `stem`."""
    name, content = f"{records.PACK}{stem}{uuid.uuid4().hex[:12]}{records.SUFFIX}", records.join(lines)
    folder.write(name, content, durable=True)
    entry = _write_index(folder, name, content, table or tabulate(map(records.parse, lines)))
    _remove(folder, replaced)
    return Pack(name, entry, replaced)


def _write_index(folder: Folder, pack: str, content: bytes, table: RecordTable) -> Entry:
    folder.write(_index_of(pack), to_bytes(table, checksum := zlib.crc32(content)))
    return Entry.of(table, checksum)


def _remove(folder: Folder, names: list[str]) -> None:
    folder.remove([*names, *(_index_of(name) for name in names if name.startswith(records.PACK))])


def _index_of(pack: str) -> str:
    return f"{INDEX}{pack.removeprefix(records.CELLS).removesuffix(records.SUFFIX)}.table"
