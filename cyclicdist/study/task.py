"""What a worker does: draw one repetition, fit the estimators that it lacks, and save each cell at once."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from distributed import Reschedule

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.designs import Design, make_design
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.samples.implied import model_errors
from cyclicdist.storage.folder import Folder
from cyclicdist.study import records
from cyclicdist.study.context import Context
from cyclicdist.study.drawing import Drawn, StorageError, draw_data
from cyclicdist.study.extensions import Extensions
from cyclicdist.study.measures import mean_errors
from cyclicdist.study.records import Cell, Record
from cyclicdist.study.repetition import Repetition
from cyclicdist.study.settings import Setting
from cyclicdist.study.supervision import CellTimeout, supervised

T = TypeVar("T")

DRAWING = "drawing the data: "

_warmed_up: set[str] = set()


class Task(NamedTuple):
    """Some cells of one repetition."""

    setting: Setting
    rep: int
    estimators: tuple[str, ...]  # none, if only the stored samples need mending

    @property
    def cells(self) -> list[Cell]:
        return [Cell(self.setting.key, self.rep, estimator) for estimator in self.estimators]


class Fitted(NamedTuple):
    """A cell that is not saved yet."""

    cell: Cell
    B: Floats
    values: dict[str, float]


class StepFailed(Exception):
    """It fails the cells that need the step, and no others. The message is the reason to record."""


def attempt(work: Callable[[], T], timeout: float | None, stage: str = "", name: str = "") -> T:
    """Do one step on a worker. Only trouble with the folder raises anything but StepFailed."""
    try:
        with one_blas_thread():
            return supervised(work, timeout, name or stage)
    except (Reschedule, StorageError):
        raise
    except (Exception, SystemExit) as error:
        raise StepFailed(stage + _explain(error)) from None


@one_blas_thread()
def run_task(context: Context, task: Task, design: Design) -> list[Record]:
    """The whole repetition as one Dask task. Gives the records of its cells."""
    saved, lacking = _take_stock(context.folder, task)
    if saved and not lacking.estimators:
        return saved
    warm_up(context)
    try:
        data = attempt(
            partial(draw_data, context, task.setting, design, task.rep), context.spec.timeout, DRAWING
        )
    except StepFailed as failure:
        return saved + [save_failure(context.folder, cell, str(failure)) for cell in lacking.cells]
    return saved + _fit_and_save(context, lacking, data)


def fit_and_save(context: Context, task: Task, data: Drawn) -> list[Record]:
    """The records of the task's cells, given their data."""
    saved, lacking = _take_stock(context.folder, task)
    return saved + _fit_and_save(context, lacking, data)


def fit_only(context: Context, task: Task, data: Drawn) -> list[Record | Fitted]:
    """The same, but new estimates stay unsaved until other tasks have found their errors by experiment."""
    saved, lacking = _take_stock(context.folder, task)
    return [*saved, *_fits(context, lacking, data, Repetition.fit)]


def save(folder: Folder, truth: Floats, outcome: Record | Fitted) -> Record:
    if isinstance(outcome, Record):
        return outcome
    record = Record(outcome.cell, "done", time.time(), outcome.values)
    records.save(folder, record, truth, outcome.B)
    return record


def save_failure(folder: Folder, cell: Cell, reason: str) -> Record:
    record = Record(cell, "failed", time.time(), reason=reason)
    records.save(folder, record)
    return record


def warm_up(context: Context) -> None:
    """Fit a toy problem once in each process, so that compiling does not count against a cell's timeout."""
    if context.spec.timeout is None:
        return
    spec = context.spec.model_copy(update={"samples": "stream", "start": "zero", "folds": 2})
    if (options := spec.model_dump_json()) not in _warmed_up:
        ours = [name for name in spec.estimators if name not in context.extensions.estimators]
        with suppress(StepFailed):  # the cells will meet the same trouble, and record it
            attempt(partial(_fit_toy, Context(context.folder, spec, None, Extensions()), ours), None)
        _warmed_up.add(options)


def _fit_toy(context: Context, estimators: list[str]) -> None:
    design = make_design("binary", 8)
    toy = Setting("regular", "binary", 0.5, "paper", 2000, 8, 2, design.E, "", None, 0)
    repetition = Repetition(context, toy, 0, draw_data(context, toy, design, 0))
    for estimator in estimators:
        with suppress(Exception):  # if the estimator is at fault, its own cells will say so
            repetition.fit(estimator)


def _take_stock(folder: Folder, task: Task) -> tuple[list[Record], Task]:
    """After a worker's death Dask runs a task again, and some of its cells may be saved already."""
    saved = {cell.estimator: record for cell in task.cells if (record := records.load(folder, cell))}
    lacking = tuple(name for name in task.estimators if name not in saved)
    return list(saved.values()), task._replace(estimators=lacking)


def _fit_and_save(context: Context, task: Task, data: Drawn) -> list[Record]:
    return [save(context.folder, data.truth, outcome) for outcome in _fits(context, task, data, _fit_in_full)]


def _fits(
    context: Context,
    task: Task,
    data: Drawn,
    fit: Callable[[Repetition, str], tuple[Floats, dict[str, float]]],
) -> Iterator[Record | Fitted]:
    repetition = Repetition(context, task.setting, task.rep, data)
    for cell in task.cells:
        try:
            work = partial(fit, repetition, cell.estimator)
            B, values = attempt(work, context.spec.timeout, name=cell.estimator)
        except StepFailed as failure:
            repetition.forget_fits()
            yield save_failure(context.folder, cell, str(failure))
        else:
            yield Fitted(cell, B, values)


def _fit_in_full(repetition: Repetition, estimator: str) -> tuple[Floats, dict[str, float]]:
    B, values = repetition.fit(estimator)
    return B, values | mean_errors(
        model_errors(B, repetition.drawn.truth, repetition.drawn.moments.intervened)
    )


def _explain(error: BaseException) -> str:
    if isinstance(error, CellTimeout):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {str(error)[:1000]} ({Path(frame.filename).name}, line {frame.lineno})"
