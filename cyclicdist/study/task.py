"""What a worker does: draw one repetition, fit the estimators that it lacks, and save each cell at once."""

import time
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from distributed import Reschedule

from cyclicdist.core.model.designs import Design, make_design
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.storage.folder import Folder
from cyclicdist.study import records
from cyclicdist.study.extensions import Extensions
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.repetition import Context, Repetition, StorageError
from cyclicdist.study.settings import Setting
from cyclicdist.study.supervision import CellTimeout, supervised

_rehearsed: set[str] = set()


class Task(NamedTuple):
    setting: Setting
    rep: int
    estimators: tuple[str, ...]  # none, if only the stored samples need mending

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.setting.key, self.rep, estimator) for estimator in self.estimators]


@one_blas_thread()
def run_task(context: Context, task: Task, design: Design) -> list[Record]:
    """The records of the task's cells. Only trouble with the folder raises: a cell's own is recorded."""
    folder, timeout = context.folder, context.spec.timeout
    # After a worker's death Dask runs the task again, and some of its cells may be saved already.
    saved = [record for cell in task.cells if (record := records.load(folder, cell))]
    cells = [cell for cell in task.cells if cell not in [record.cell for record in saved]]
    if saved and not cells:
        return saved
    if timeout is not None:
        supervised(partial(_rehearse, context))
    try:
        repetition = supervised(partial(Repetition, context, task.setting, design, task.rep), timeout)
    except (Reschedule, StorageError):
        raise
    except (Exception, SystemExit) as error:
        return saved + [save_failure(folder, cell, f"drawing the data: {_explain(error)}") for cell in cells]

    for cell in cells:
        try:
            B, values = supervised(partial(repetition.fit, cell.estimator), timeout)
        except Reschedule:
            raise
        except (Exception, SystemExit) as error:
            saved.append(save_failure(folder, cell, _explain(error)))
            repetition.forget_fits()
        else:
            saved.append(Record(cell, "done", time.time(), values))
            records.save(folder, saved[-1], repetition.truth, B)
    return saved


def save_failure(folder: Folder, cell: Cell, reason: str) -> Record:
    record = Record(cell, "failed", time.time(), reason=reason)
    records.save(folder, record)
    return record


def _rehearse(context: Context) -> None:
    """Fit a toy problem once in each process, so that compiling does not count against a cell's timeout."""
    spec = context.spec.model_copy(update={"samples": "stream", "start": "zero", "folds": 2})
    if (options := spec.model_dump_json()) not in _rehearsed:
        design = make_design("binary", 8)
        toy = Setting("regular", "binary", 0.5, "paper", 2000, 8, 2, design.E, "", None, 0)
        repetition = Repetition(Context(context.folder, spec, None, Extensions()), toy, design, 0)
        for estimator in set(spec.estimators) - set(context.extensions.estimators):
            with suppress(Exception):  # if the estimator is at fault, its own cells will say so
                repetition.fit(estimator)
        _rehearsed.add(options)


def _explain(error: BaseException) -> str:
    if isinstance(error, CellTimeout):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {str(error)[:1000]} ({Path(frame.filename).name}, line {frame.lineno})"
