"""The state of every cell of a folder, in a byte each."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.manifest import Manifest
from cyclicdist.study.folder.records import WORK, RecordTable
from cyclicdist.study.spec.stopping import FIRST_STAGE, next_stage


class CellState(IntEnum):
    """A cell only ever moves down this list, so a finished record beats a failed one."""

    MISSING = 0
    TO_RETRY = 1
    QUEUED = 2
    FAILED = 3
    DONE = 4


class Ledger:
    """Arrays are (settings, estimators, repetitions). Those of the latest spec come first on each axis."""

    def __init__(self, manifest: Manifest, catalogue: Catalogue, kept: Iterable[str] = ()) -> None:
        """`kept` names the values to hold for each finished cell."""
        self.manifest, self.target = manifest, manifest.spec.get("relative_standard_error")
        self.settings = [*manifest.settings, *manifest.earlier]
        self.estimators = manifest.estimators + sorted(catalogue.estimators - set(manifest.estimators))
        self.recorded = catalogue.repetitions
        self.setting_numbers = {setting.key: number for number, setting in enumerate(self.settings)}
        self._estimator_numbers = {name: number for number, name in enumerate(self.estimators)}

        shape = len(self.settings), len(self.estimators), max(manifest.spec["repetitions"], self.recorded)
        # Zeros take no memory until they are written, and a spec may allow far more than it comes to need.
        self.states = np.zeros(shape, np.int8)
        self.values = {name: np.zeros(shape) for name in [*kept, *(["error"] if self.target else [])]}
        self.seconds, self.timed = np.zeros(shape[:2]), np.zeros(shape[:2], int)  # a sum, and its count
        for _, table in catalogue.tables():
            self.add(table)

    def locate(self, table: RecordTable) -> tuple[Ints, Ints, Ints, Ints]:
        """The rows of `table` whose settings are known, and the setting, estimator and state of each."""
        by_label = [
            (
                self.setting_numbers.get(label.setting, -1),
                self._estimator_numbers[label.estimator],
                CellState.DONE if label.status == "done" else CellState.FAILED,
            )
            for label in table.labels
        ]
        setting, estimator, state = np.array(by_label, int).reshape(-1, 3).T[:, table.label]
        rows = np.flatnonzero(setting >= 0)
        return rows, setting[rows], estimator[rows], state[rows]

    def add(self, table: RecordTable) -> None:
        rows, setting, estimator, state = self.locate(table)
        rep, done = table.rep[rows], state == CellState.DONE
        for which in (~done, done):  # a table may have a cell twice
            cells = setting[which], estimator[which], rep[which]
            self.states[cells] = np.maximum(self.states[cells], state[which])
        for name, values in self.values.items():
            values[setting[done], estimator[done], rep[done]] = table.column(name)[rows[done]]
        seconds = table.column(WORK)[rows]
        np.add.at(self.seconds, (setting, estimator), np.nan_to_num(seconds))
        np.add.at(self.timed, (setting, estimator), np.isfinite(seconds).astype(int))

    def asked(self, setting: int) -> np.ndarray:
        """(estimators, repetitions): a view of the states of the cells that the latest spec allows."""
        return self.states[setting, : len(self.manifest.estimators), : self.manifest.spec["repetitions"]]

    def wanted(self, setting: int) -> int:
        """How many repetitions the latest spec wants of the setting, as far as the records so far tell."""
        if setting >= len(self.manifest.settings):
            return 0
        states = self.asked(setting)
        if self.target is None:
            return states.shape[1]
        count = FIRST_STAGE
        while count < states.shape[1] and (states[:, :count] >= CellState.FAILED).all():
            if (more := next_stage(self.errors(setting, count), self.target)) == count:
                break
            count = more
        return min(count, states.shape[1])

    def errors(self, setting: int, count: int) -> Floats:
        """(estimators, count) of the first repetitions, with NaN for a cell that is not done."""
        done = self.asked(setting)[:, :count] == CellState.DONE
        return np.where(done, self.values["error"][setting, : len(done), :count], np.nan)
