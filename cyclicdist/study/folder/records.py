"""One record for each cell: a line of text with a checksum, so that damage costs only the lines it touches.

A worker saves a batch's records as one file, and such files are later joined into packs. The driver handles
records as tables, so that it runs no Python for each cell.
"""

import base64
import json
import zlib
from binascii import a2b_base64
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json, to_json  # three times as fast as json's

from cyclicdist.core.arrays import Floats
from cyclicdist.storage.folder import Folder
from cyclicdist.version import __version__

CELLS = "cells"
SUFFIX = ".rec"
PACK = f"{CELLS}/pack-"
# Among a record's values: all the time that its cell took, with its share of the drawing.
WORK = "work_seconds"
BOUND = "known_support_bound"
METRIC = "metric:"  # begins the name of a caller's metric
DETAIL = "fit:"  # begins that of a number from their estimator
METRIC_FAILED = "The metric {!r} failed: "  # begins a record's warning

_LAYOUT = b"2"  # of a table's bytes. They are derived from the records, so any other is simply made again


class Cell(NamedTuple):
    setting: str  # the setting's key
    rep: int
    estimator: str


class Record(NamedTuple):
    cell: Cell
    status: str  # "done" or "failed"
    saved: float  # seconds since the epoch
    values: dict[str, float]
    reason: str = ""
    version: str = __version__  # of the package that made it; empty if that did not say
    warnings: str = ""  # a line for each

    def lacking(self, metrics: Iterable[str]) -> list[str]:
        """Those that it has not been given, or that failed."""
        failed = (
            [name for name in metrics if METRIC_FAILED.format(name) in self.warnings] if self.warnings else ()
        )
        return [name for name in metrics if METRIC + name not in self.values or name in failed]

    def without(self, metrics: Collection[str]) -> "Record":
        keys, failures = {METRIC + name for name in metrics}, tuple(map(METRIC_FAILED.format, metrics))
        lines = (line for line in self.warnings.splitlines() if not line.startswith(failures))
        values = {key: value for key, value in self.values.items() if key not in keys}
        return self._replace(values=values, warnings="\n".join(lines))


def encode(record: Record, matrices: Mapping[str, Floats] | None = None) -> bytes:
    """The record's line. The first `matrices` are the truth and B. Deflating makes the sparse ones small."""
    packed = (base64.b64encode(_deflate(B.astype("<f8").tobytes())) for B in (matrices or {}).values())
    return _line(record, list(matrices or ())[2:], *packed)


def amend(line: bytes, record: Record) -> bytes:
    """`record` with the matrices of `line`."""
    _, head, *packed = line.split(b"\t", 2)
    return _line(record, _further(head), *packed)


def _line(record: Record, further: list[str], *packed: bytes) -> bytes:
    (setting, rep, estimator), status, saved, values, reason, version, warnings = record
    head = {"setting": setting, "rep": rep, "estimator": estimator, "status": status, "saved": saved}
    head |= {"reason": reason, "version": version, "values": values}
    if warnings or further:
        head |= {"warnings": warnings, "matrices": further}
    body = b"\t".join([to_json(head), *packed])
    return b"%08x\t%b" % (zlib.crc32(body), body)


def _further(head: bytes) -> list[str]:
    """The names of the matrices after the truth and B."""
    return from_json(head).get("matrices", []) if b'"matrices"' in head else []


def _deflate(content: bytes) -> bytes:
    """With buffers no larger than the content needs: clearing zlib's usual 256 kB is much of a tiny cell."""
    bits = min(max(len(content).bit_length(), 9), zlib.MAX_WBITS)
    compressor = zlib.compressobj(1, wbits=bits, memLevel=bits - 7)
    return compressor.compress(content) + compressor.flush()


def parse(line: bytes) -> Record:
    text = line.split(b"\t", 2)[1]
    try:
        head = from_json(text)
    except ValueError:  # earlier releases kept reasons that are not Unicode, as Zarr's text must be
        head = json.loads(text)
        head["reason"] = head["reason"].encode(errors="backslashreplace").decode()
    cell = Cell(head["setting"], head["rep"], head["estimator"])
    optional = head.get("version", ""), head.get("warnings", "")
    return Record(cell, head["status"], head["saved"], head["values"], head["reason"], *optional)


def parse_matrices(line: bytes, p: int) -> dict[str, Floats]:
    """`truth`, `B` and any others, read-only."""
    _, head, *packed = line.split(b"\t")
    names = ["truth", "B", *(_further(head) if len(packed) > 2 else ())]
    contents = map(zlib.decompress, map(a2b_base64, packed))
    return {name: np.ndarray((p, p), "<f8", content) for name, content in zip(names, contents, strict=True)}


def whole_lines(content: bytes) -> list[bytes]:
    lines = content.splitlines()
    return [line for line in lines if len(line) > 9 and line[:9] == b"%08x\t" % zlib.crc32(line[9:])]


def join(lines: Iterable[bytes]) -> bytes:
    return b"\n".join([*lines, b""])


def lines(folder: Folder) -> Iterator[bytes]:
    """Every whole record. A cell may come more than once."""
    for _, content in files(folder):
        yield from whole_lines(content)


def files(folder: Folder, known: Callable[[str], bool] = lambda name: False) -> Iterator[tuple[str, bytes]]:
    """The name and content of each file of records that is not `known`.

    A file that vanishes was packed by a running study, so the folder is listed again to find its pack.
    """
    seen: set[str] = set()
    vanished = True
    while vanished:
        vanished = False
        listed = (f"{CELLS}/{name}" for name in folder.names(CELLS) if name.endswith(SUFFIX))
        new = [name for name in listed if name not in seen and not known(name)]
        seen.update(new)
        loose = [name for name in new if not name.startswith(PACK)]
        packs = [name for name in new if name.startswith(PACK)]
        contents = chain(folder.read_many(loose), map(folder.read, packs))  # a pack is large: one at a time
        for name, content in zip(loose + packs, contents, strict=True):
            if content is None:
                vanished = True
            else:
                yield name, content


class Label(NamedTuple):
    """The text of a record, which many share."""

    setting: str
    estimator: str
    status: str
    reason: str
    version: str
    warnings: str
    metrics: Sequence[str]  # the caller's that were tried

    def has(self, metric: str) -> bool:
        return metric in self.metrics and METRIC_FAILED.format(metric) not in self.warnings


class RecordTable(NamedTuple):
    """m records."""

    labels: list[Label]
    names: list[str]  # of the values
    label: NDArray[np.int32]  # (m,) each record's place in `labels`
    rep: NDArray[np.int32]  # (m,)
    saved: Floats  # (m,)
    values: Floats  # (len(names), m), NaN where a record has none

    def column(self, name: str) -> Floats:
        return self.values[self.names.index(name)] if name in self.names else np.full(len(self.rep), np.nan)


def tabulate(records: Iterable[Record]) -> RecordTable:
    labels: dict[tuple[Any, ...], int] = {}
    label, rep, saved = [], [], []
    # Records with the same names of values, which are most, are turned into columns together.
    alike: dict[tuple[str, ...], tuple[list[int], list[float], tuple[str, ...]]] = {}
    for row, (cell, status, time, values, reason, version, warnings) in enumerate(records):
        if (group := alike.get(keys := tuple(values))) is None:
            metrics = tuple(key.removeprefix(METRIC) for key in keys if key.startswith(METRIC))
            group = alike[keys] = [], [], metrics
        group[0].append(row)
        group[1].extend(values.values())
        text = cell.setting, cell.estimator, status, reason, version, warnings, group[2]
        label.append(labels.setdefault(text, len(labels)))
        rep.append(cell.rep)
        saved.append(time)
    names = list(dict.fromkeys(name for keys in alike for name in keys))
    columns = np.full((len(names), len(rep)), np.nan)
    for keys, (rows, numbers, _) in alike.items():
        columns[np.ix_([names.index(key) for key in keys], rows)] = np.reshape(numbers, (len(rows), -1)).T
    arrays = np.array(label, np.int32), np.array(rep, np.int32), np.array(saved, float), columns
    return RecordTable(list(map(Label._make, labels)), names, *arrays)


def to_bytes(table: RecordTable, checksum: int) -> bytes:
    """`checksum` is the CRC-32 of the records that the table was made from."""
    head = json.dumps([table.labels, table.names, len(table.rep)]).encode()
    floats, integers = np.vstack([table.saved, table.values]), np.vstack([table.label, table.rep])
    body = b"".join([head, b"\n", floats.astype("<f8").tobytes(), integers.astype("<i4").tobytes()])
    return _seal(body, checksum) + body


def from_bytes(content: bytes, checksum: int) -> RecordTable | None:
    """None if the bytes are damaged, or were made from other records."""
    start = content.find(b"\n") + 1
    if content[:start] != _seal(memoryview(content)[start:], checksum):
        return None
    end = content.index(b"\n", start)
    labels, names, size = json.loads(content[start:end])
    floats = np.frombuffer(content, "<f8", (1 + len(names)) * size, end + 1).reshape(-1, size)
    label, rep = np.frombuffer(content, "<i4", 2 * size, end + 1 + floats.nbytes).reshape(2, size)
    return RecordTable(list(map(Label._make, labels)), names, label, rep, floats[0], floats[1:])


def _seal(body: bytes | memoryview, checksum: int) -> bytes:
    return b"%b %08x %08x\n" % (_LAYOUT, checksum, zlib.crc32(body))
