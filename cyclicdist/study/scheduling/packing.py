"""Rewriting files of records: joining the batches' files so that they stay few, and adding metrics to them.

Workers do it, because it reads and parses every record, and the driver must do nothing for each cell.
"""

import pickle
import uuid
from contextlib import suppress
from functools import partial

from distributed import Client, Future, KilledWorker

from cyclicdist.cluster.checks import Requirements, check_worker
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Entry, Pack, write_pack
from cyclicdist.study.folder.records import RecordTable
from cyclicdist.study.own.isolation import OutOfMemory
from cyclicdist.study.scheduling.plan import Plan
from cyclicdist.study.worker.scoring import score_file

PACK_FILES, PACK_CELLS = 200, 20_000  # either of which is enough for a pack
PACK_BYTES = 16_000_000
SCORING_SECONDS = 3, 60  # the most that a task spends on a file's metrics, and then on each piece of the rest


def pack(folder: Folder, files: list[str]) -> list[Pack]:
    """Join files that no task will write again."""
    packs, taken, lines, size = [], [], [], 0
    for count, (name, content) in enumerate(zip(files, folder.read_many(files), strict=True), 1):
        if content is not None:  # a network file system may show it only later, and it must then stay
            taken.append(name)
            lines += records.whole_lines(content)
            size += len(content)
        if lines and (size >= PACK_BYTES or count == len(files)):
            packs.append(write_pack(folder, lines, taken))
            taken, lines, size = [], [], 0
    return packs


class Packer:
    """The driver's side. It keeps the catalogue up to date, which then need not read what this run saves."""

    def __init__(self, client: Client, plan: Plan, requirements: Requirements) -> None:
        self._client, self._plan, self._requirements, self._cells = client, plan, requirements, 0
        self.files: list[str] = []  # for the next pack
        self.running: list[Future] = []

    def add(self, file: str, table: RecordTable) -> None:
        """The file of a batch that has ended, and its records."""
        if len(table.rep):
            self._plan.catalogue.add(file, Entry.of(table))
            self.files.append(file)
            self._cells += len(table.rep)

    def join(self, however_few: bool = False) -> None:
        if self.files and (however_few or len(self.files) >= PACK_FILES or self._cells >= PACK_CELLS):
            task = partial(pack, self._plan.catalogue.folder, self.files)
            self.running.append(self._client.submit(task, key=f"pack-{uuid.uuid4().hex}"))
            self.files, self._cells = [], 0

    def score(self, files: list[str], again: bool = False) -> None:
        """Add the caller's metrics to the finished cells that lack them."""
        if files:
            keys, designs = [f"metrics-{uuid.uuid4().hex}" for _ in files], pickle.dumps(self._plan.designs)
            task = partial(_score_pickled, self._requirements, patience=SCORING_SECONDS[again])
            self.running += self._client.map(task, files, designs=designs, key=keys, pure=False)

    def collect(self, wait: bool = False) -> None:
        """Enter the packs that are made. With `wait`, the oldest task gets a moment more."""
        if wait:
            with suppress(TimeoutError):
                self.running[0].exception(timeout=0.2)
        for future in [future for future in self.running if future.done()]:
            self.running.remove(future)
            with suppress(KilledWorker, OutOfMemory):  # its files merely stay as they are
                for made in (packs := future.result()):
                    self._plan.catalogue.add(*made)
                self.score([made.name for made in packs if not made.replaced], again=True)


def _score_pickled(requirements: Requirements, file: str, designs: bytes, patience: float) -> list[Pack]:
    return score_file(check_worker(requirements), pickle.loads(designs), file, patience)
