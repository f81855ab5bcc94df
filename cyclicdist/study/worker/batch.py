"""A batch: the cells that one Dask task computes, and the file that holds their records."""

import time
import uuid
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from cyclicdist.core.arrays import Bools
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.records import Cell, Record, RecordTable, tabulate
from cyclicdist.study.spec.settings import Setting
from cyclicdist.study.worker.measures import Matrices, measure

SAVE_SECONDS = 2.5  # the most finished work that a worker's death undoes
MEASURED_TOGETHER = 100


class Series(NamedTuple):
    """Some repetitions of a setting, each with the same estimators."""

    setting: Setting
    reps: range
    estimators: tuple[str, ...]  # none, if only the stored samples need mending

    def cells(self) -> Iterator[Cell]:
        return (Cell(self.setting.key, rep, estimator) for rep in self.reps for estimator in self.estimators)

    def singly(self) -> Iterator["Series"]:
        return (self._replace(reps=range(rep, rep + 1)) for rep in self.reps)


class Batch(NamedTuple):
    file: str
    series: list[Series]
    patience: float  # the seconds after which it begins no more repetitions


class Outcome(NamedTuple):
    table: RecordTable  # the batch's records
    rest: list[Series]  # what it left undone


class Fitted(NamedTuple):
    """A cell that is not saved yet."""

    record: Record
    matrices: Matrices  # none if it failed
    unmeasured: Bools | None = None  # its design, if it is tiny and waits to be measured with others


def make_batch(series: list[Series], patience: float = float("inf")) -> Batch:
    return Batch(f"{records.CELLS}/batch-{uuid.uuid4().hex[:16]}{records.SUFFIX}", series, patience)


def _measure(cells: list[Fitted]) -> None:
    waiting = [cell for cell in cells if cell.unmeasured is not None]
    for start in range(0, len(waiting), MEASURED_TOGETHER):
        for _, group in groupby(waiting[start : start + MEASURED_TOGETHER], lambda c: c.record.cell.setting):
            alike, matrices, designs = zip(*group, strict=True)
            for record, values in zip(alike, measure(matrices, designs[0]), strict=True):
                record.values.update(values)


class BatchFile:
    """A batch's records so far. After a worker's death Dask runs its task again, which finds them here."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder, name
        self._lines = records.whole_lines(folder.read(name) or b"")
        self._records = {record.cell: record for record in map(records.parse, self._lines)}
        self._unsaved: list[Fitted] = []
        self._saved_at = time.monotonic()

    def lacking(self, series: list[Series]) -> list[Series]:
        """What is left of `series`, a repetition at a time if some of them are begun."""
        if not self._records:
            return list(series)
        left = []
        for one in (one for several in series for one in several.singly()):
            estimators = tuple(cell.estimator for cell in one.cells() if cell not in self._records)
            if estimators or not one.estimators:
                left.append(one._replace(estimators=estimators))
        return left

    def add(self, cell: Fitted) -> None:
        self._records[cell.record.cell] = cell.record
        self._unsaved.append(cell)
        if time.monotonic() - self._saved_at >= SAVE_SECONDS:
            self.save()

    def fail(self, series: list[Series], reason: str) -> None:
        """Record a failure for each cell of `series` that has no record."""
        for one in self.lacking(series):
            for cell in one.cells():
                self.add(Fitted(Record(cell, "failed", time.time(), {}, reason), {}))

    def save(self) -> None:
        if self._unsaved:
            _measure(self._unsaved)
            lines = self._lines + [records.encode(record, matrices) for record, matrices, _ in self._unsaved]
            self._folder.write(self._name, records.join(lines))
            self._lines, self._unsaved = lines, []
        self._saved_at = time.monotonic()

    def close(self, rest: list[Series] | None = None) -> Outcome:
        self.save()
        return Outcome(tabulate(self._records.values()), rest or [])
