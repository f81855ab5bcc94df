"""What a worker does with a batch: draw each repetition, fit its estimators, and save the cells."""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice

from cyclicdist.core.model.designs import Design
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.study.folder.records import METRIC, METRIC_FAILED, WORK, Cell, Record
from cyclicdist.study.own.diagnostics import Noted
from cyclicdist.study.own.isolation import OutOfMemory
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.worker.batch import Batch, BatchFile, Fitted, Outcome, Series
from cyclicdist.study.worker.drawing import DRAWING, draw_data
from cyclicdist.study.worker.measures import Matrices, measure
from cyclicdist.study.worker.repetition import Repetition
from cyclicdist.study.worker.stopwatch import Stopwatch
from cyclicdist.study.worker.supervision import StepFailed, Steps, step, supervise

# Tiny repetitions take a tenth less time if the same code runs many times over, and so stays in the cache.
# So several are drawn, and then fitted. Where the fits are slow it is only a few, or else the threads of a
# worker would spend the start of their batches in waiting for one another's draws.
ROUND_SECONDS, LEAST_AHEAD = 0.1, 3
DRAW_AHEAD_SECONDS = 0.03  # of sampling, which bounds the memory too
TINY = 2000  # numbers in a repetition's covariances

_Ahead = deque[tuple[Repetition, tuple[str, ...]]]  # repetitions that are drawn, each with its estimators


def run_batch(context: Context, batch: Batch, designs: dict[Setting, Design]) -> Outcome:
    """The whole batch as one Dask task."""
    return supervise(_batch_steps(context, batch, designs))


def draw(repetition: Repetition, design: Design) -> Steps[None]:
    """Give the repetition its data, or else the reason for which its cells will fail."""
    context, setting, rep, watch = repetition.context, repetition.setting, repetition.rep, Stopwatch()
    work = partial(draw_data, context, setting, design, rep)
    try:
        repetition.data = yield from step(context, work, (setting.key, rep), DRAWING)
    except StepFailed as failure:
        repetition.data = str(failure)
    repetition.drawing_seconds = watch.seconds


def fit_cells(
    repetition: Repetition, estimators: Collection[str], keep: Callable[[Fitted], None], in_full: bool = True
) -> Steps[None]:
    """Fit the estimators, and `keep` each. `in_full` includes their errors by experiment."""
    context, s = repetition.context, repetition.setting
    # The caller's truth may be singular, and the error must then be this cell's.
    waits = in_full and s.E * s.p**2 < TINY and s.graph not in context.extensions.graphs

    def fit(estimator: str) -> tuple[Matrices, dict[str, float]]:
        matrices, values = repetition.fit(estimator)
        if not waits:
            values |= measure([matrices], repetition.drawn.moments.intervened if in_full else None)[0]
        return matrices, values

    for estimator in estimators:
        ESTIMATORS.get(context.spec.variants[estimator].name)  # importing it is no part of a cell's time
        cell, notes, watch = Cell(s.key, repetition.rep, estimator), Noted(), Stopwatch()
        try:
            matrices, values = yield from step(context, partial(notes.during, fit, estimator), cell)
        except StepFailed as failure:
            repetition.forget_fits()
            record = Record(cell, "failed", time.time(), {}, str(failure), warnings="\n".join(notes))
            fitted = Fitted(record, {})
        else:
            record = Record(cell, "done", time.time(), values, warnings="\n".join(notes))
            record = yield from add_metrics(repetition, record, matrices, context.extensions.metrics)
            fitted = Fitted(record, matrices, repetition.drawn.moments.intervened if waits else None)
        record.values[WORK] = repetition.drawing_seconds / len(estimators) + watch.seconds
        keep(fitted)


def add_metrics(
    repetition: Repetition, record: Record, matrices: Matrices, names: Collection[str]
) -> Steps[Record]:
    """One that fails leaves a warning, and does not cost the cell its fit."""
    if record.warnings:
        record = record.without(names)
    notes = Noted(record.warnings.splitlines())
    for name in names:
        work = partial(notes.during, repetition.metric, name, record.cell.estimator, record.values, matrices)
        try:
            record.values[METRIC + name] = yield from step(repetition.context, work, name)
        except (StepFailed, OutOfMemory) as failure:
            record.values[METRIC + name] = float("nan")
            notes.append(
                METRIC_FAILED.format(name) + " ".join(str(failure).partition("\nTraceback")[0].split())
            )
    return record._replace(warnings="\n".join(notes)) if notes else record


def _batch_steps(context: Context, batch: Batch, designs: dict[Setting, Design]) -> Steps[Outcome]:
    file, deadline = BatchFile(context.folder, batch.file), time.monotonic() + batch.patience
    lacking = file.lacking(batch.series)
    total = sum(len(series.reps) for series in lacking)
    undrawn = (one for series in lacking for one in series.singly())
    drawn, started, count = _Ahead(), time.monotonic(), 0
    try:
        while count < total:
            if not drawn:
                ahead = int(count * ROUND_SECONDS / max(time.monotonic() - started, 1e-3))
                drawn = yield from _draw_ahead(context, islice(undrawn, max(ahead, LEAST_AHEAD)), designs)
            yield from fit_cells(*drawn.popleft(), file.add)
            count += 1
            if time.monotonic() > deadline:  # slower than was thought: share out the rest
                break
    except (GeneratorExit, OutOfMemory):  # the first if the run is stopping, or this worker is leaving
        with suppress(OSError):
            file.save()
        raise
    return file.close(list(_after(lacking, count)))


def _after(whole: list[Series], count: int) -> Iterator[Series]:
    """All but the first `count` repetitions. They stay together, or the driver would handle each."""
    for series in whole:
        if reps := series.reps[count:]:
            yield series._replace(reps=reps)
        count = max(count - len(series.reps), 0)


def _draw_ahead(context: Context, undrawn: Iterable[Series], designs: dict[Setting, Design]) -> Steps[_Ahead]:
    """The next repetition, and as many more as take no time to speak of."""
    drawn, watch = _Ahead(), Stopwatch()
    for setting, (rep,), estimators in undrawn:
        yield from draw(repetition := Repetition(context, setting, rep), designs[setting])
        drawn.append((repetition, estimators))
        if watch.seconds > DRAW_AHEAD_SECONDS:
            break
    return drawn
