"""One repetition as a Dask graph, for when a single task would leave workers idle.

    truth ─┬─ chunks ─ combine ─┬─ moments ─┬─ fit (llc) ─────── errors in each experiment ─ save
           ├─ chunks ─┘         │           └─ fit (init, loc) ─ errors in each experiment ─ save
           └─ bound ────────────┘

The steps are those of `task.run_batch`, with sums taken in the same order, so every number is the same.
"""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from cyclicdist.cluster.checks import Requirements, check_worker
from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.moments import Moments
from cyclicdist.samples.draw import source_chunks
from cyclicdist.samples.implied import experiments_per_task, model_errors
from cyclicdist.samples.reduction import Reduction, reduce_tree
from cyclicdist.study.spec.keys import Spec
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.worker.batch import Batch, BatchFile, Fitted, Outcome, Series, make_batch
from cyclicdist.study.worker.drawing import DRAWING, Drawn, Simulation, Tallied
from cyclicdist.study.worker.lifetime import forget_pieces, start_piece
from cyclicdist.study.worker.measures import mean_errors
from cyclicdist.study.worker.repetition import Repetition, first_step
from cyclicdist.study.worker.stopwatch import untimed
from cyclicdist.study.worker.supervision import StepFailed, step, supervise
from cyclicdist.study.worker.task import fit_cells

LARGE_SECONDS = 5  # beside which a graph's overhead is nothing
GRAPH_SECONDS = 0.02  # of the driver's time, for a small graph
LEAST_PIECES = 32  # so that a cluster that is still growing finds work
PIECES_PER_THREAD = 8  # so that the workers finish together
MOST_CHUNKS_PER_PIECE = 64  # a few seconds' work, which is all that a worker's death undoes


def is_fused(spec: Spec, series: Series, seconds: float, threads: int, repetitions: int) -> bool:
    """Whether a repetition of so many `seconds` goes in a batch, given the run's threads and repetitions."""
    # Splitting finds work for spare threads, unless the driver would take longer to submit all the graphs.
    has_spare = threads > repetitions and GRAPH_SECONDS * repetitions < max(seconds, 1)
    if not series.estimators or (seconds < LARGE_SECONDS and not has_spare):
        return True
    return _pieces(spec, series.setting) == 1 and len(independent_parts(spec, series.estimators)) == 1


def most_pieces(spec: Spec, setting: Setting) -> int:
    """How many tasks of a repetition's graph could run at once."""
    return max(_pieces(spec, setting), len(independent_parts(spec, spec.variants)))


def _pieces(spec: Spec, s: Setting) -> int:
    """Chunks of samples, or blocks of experiments."""
    return max(len(source_chunks(spec.samples, s.n, s.p)), -(-s.E // experiments_per_task(s.p)))


def independent_parts(spec: Spec, estimators: Iterable[str]) -> list[tuple[str, ...]]:
    """The estimators, split so that only those with the same first step stay together."""
    groups: dict[str, list[str]] = {}
    for estimator in estimators:
        groups.setdefault(first_step(spec.variants[estimator], spec).label, []).append(estimator)
    return [tuple(group) for group in groups.values()]


def repetition_graph(
    requirements: Requirements, spec: Spec, series: Series, design: Design, threads_each: float
) -> tuple[list[Batch], list[Delayed]]:
    """A batch for each independent part of one repetition, and the Dask tasks that give their outcomes."""

    def task(function: Callable[..., Any], *constants: Any) -> Callable[..., Delayed]:
        """Makes one task from its inputs. The dashboard shows it by the function's name."""
        key = f"{function.__name__.lstrip('_')}-{uuid.uuid4().hex}"
        return partial(
            dask.delayed(partial(_on_worker, requirements, function, *constants)), dask_key_name=key
        )

    s, pieces = series.setting, max(LEAST_PIECES, int(PIECES_PER_THREAD * threads_each))
    chunks = range(len(source_chunks(spec.samples, s.n, s.p)))
    simulation = task(_truth, series, design)()
    tallied = reduce_tree(
        chunks,
        lambda run: task(_chunks, run)(simulation),
        lambda parts: task(_combine)(simulation, *parts),
        Reduction(np.arange(s.E), design.intervened, spec.folds_drawn or 1).fan_in,
        leaf_size=int(np.clip(len(chunks) // pieces, 1, MOST_CHUNKS_PER_PIECE)),
    )
    data = task(_moments)(simulation, tallied, task(_bound)(simulation))

    size = max(experiments_per_task(s.p), -(-s.E // pieces))
    blocks = [slice(start, start + size) for start in range(0, s.E, size)]
    parts = [series._replace(estimators=part) for part in independent_parts(spec, series.estimators)]
    batches, ends = [make_batch([part]) for part in parts], []
    for batch in batches:
        if len(blocks) == 1:
            ends.append(task(_fit, batch)(data))
        else:
            fits = task(_fit_only, batch)(data)
            errors = (task(_errors, block)(simulation, fits) for block in blocks)
            ends.append(task(_save, batch)(fits, *errors))
    return batches, ends


def _on_worker(requirements: Requirements, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(check_worker(requirements), *arguments)


def _drawn(context: Context, function: Callable[..., Any], *arguments: Any) -> Any:
    return supervise(step(context, partial(function, *arguments), stage=DRAWING))


def _truth(context: Context, series: Series, design: Design) -> Simulation:
    return _drawn(context, Simulation, context, series.setting, design, series.reps[0])


def _chunks(context: Context, chunks: range, simulation: Simulation) -> Tallied:
    if reason := start_piece(context.folder.locate(simulation.store), chunks.start):
        raise StepFailed(DRAWING + reason)
    return _drawn(context, simulation.tally, chunks)


def _combine(context: Context, simulation: Simulation, *parts: Tallied) -> Tallied:
    joined, timeout = _drawn(context, simulation.combine, parts), context.spec.timeout
    if timeout is not None and joined.seconds > timeout:
        raise StepFailed(f"{DRAWING}timed out after {timeout:g} seconds, summed over the workers")
    return joined


def _bound(context: Context, simulation: Simulation) -> dict[str, float]:
    return _drawn(context, simulation.bound)


def _moments(context: Context, simulation: Simulation, whole: Tallied, bound: dict[str, float]) -> Drawn:
    forget_pieces(context.folder.locate(simulation.store))
    return _drawn(context, simulation.finish, whole, bound)


def _fit(context: Context, batch: Batch, data: Drawn) -> Outcome:
    file = BatchFile(context.folder, batch.file)
    for series in file.lacking(batch.series):
        _fit_cells(context, series, data, file.add, in_full=True)
    return file.close()


def _fit_only(context: Context, batch: Batch, data: Drawn) -> list[Fitted]:
    """The cells, which wait for other tasks to find their errors by experiment."""
    fits: list[Fitted] = []
    _fit_cells(context, batch.series[0], data, fits.append, in_full=False)
    return fits


def _fit_cells(
    context: Context, series: Series, data: Drawn, keep: Callable[[Fitted], None], in_full: bool
) -> None:
    moments, *folds = map(_aligned, [data.moments, *data.folds])
    data = data._replace(moments=moments, folds=folds)
    repetition = Repetition(context, series.setting, series.reps[0], data)
    supervise(fit_cells(repetition, series.estimators, keep, in_full))


def _aligned(moments: Moments) -> Moments:
    """An array from another worker may begin at any byte, which slows a fit and can change its rounding."""
    arrays = {name: getattr(moments, name) for name in ("counts", "means", "cov", "intervened")}
    return replace(moments, **{name: np.require(array, requirements="A") for name, array in arrays.items()})


def _errors(context: Context, block: slice, simulation: Simulation, fits: list[Fitted]) -> dict[str, Floats]:
    """The errors in a block of the experiments, of each estimate that has weights."""
    truth, intervened = simulation.truth, simulation.source.sampler.intervened[block]
    weights = {one.cell.estimator: matrices["B"] for one, matrices, _ in fits if "error" in one.values}

    def errors() -> dict[str, Floats]:
        return {estimator: model_errors(B, truth, intervened) for estimator, B in weights.items()}

    return supervise(step(context, partial(untimed, errors)))


def _save(context: Context, batch: Batch, fits: list[Fitted], *blocks: dict[str, Floats]) -> Outcome:
    file = BatchFile(context.folder, batch.file)
    for cell in fits if file.lacking(batch.series) else ():
        if (estimator := cell.record.cell.estimator) in blocks[0]:
            errors = np.concatenate([block[estimator] for block in blocks])
            cell.record.values.update({name: float(mean) for name, mean in mean_errors(errors).items()})
        file.add(cell)
    return file.close()


@sizeof.register(Moments)
def _moments_bytes(moments: Moments) -> int:
    """Dask weighs this when it decides whether a fit should go to the data or the data to the fit."""
    return moments.cov.nbytes + moments.means.nbytes
