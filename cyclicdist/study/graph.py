"""One repetition as a Dask graph, for when a single task would leave workers idle.

    truth ─┬─ chunks ─ combine ─┬─ moments ─┬─ fit (llc) ─────── errors in each experiment ─ save
           ├─ chunks ─┘         │           └─ fit (init, loc) ─ errors in each experiment ─ save
           └─ bound ────────────┘

The steps are those of `task.run_task`, and the sums are taken in the same order, so every number is the same.
"""

import uuid
from collections.abc import Callable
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
from cyclicdist.study.context import Context
from cyclicdist.study.drawing import Drawing, Drawn, Tallied
from cyclicdist.study.lifetime import forget_pieces, start_piece
from cyclicdist.study.measures import mean_errors
from cyclicdist.study.plan import cost
from cyclicdist.study.records import Record
from cyclicdist.study.repetition import first_step
from cyclicdist.study.spec import Spec
from cyclicdist.study.task import (
    DRAWING,
    Fitted,
    StepFailed,
    Task,
    attempt,
    fit_and_save,
    fit_only,
    save,
    warm_up,
)

LARGE = 1e7  # a `cost` of a few seconds, beside which a graph's overhead is nothing
LEAST_PIECES = 32  # so that a cluster that is still growing finds work
PIECES_PER_THREAD = 8  # so that the workers finish together
MOST_CHUNKS_PER_PIECE = 64  # a few seconds' work, which is all that a worker's death undoes

Outcomes = list[Record | Fitted]


def is_fused(spec: Spec, task: Task, threads_each: float) -> bool:
    """Whether to run `task` as one Dask task, given the cluster's threads for each repetition of the run."""
    s = task.setting
    if threads_each <= 1 and cost(task, spec) < LARGE:
        return True
    has_one_piece = len(source_chunks(spec.samples, s.n, s.p)) <= 1 and experiments_per_task(s.p) >= s.E
    return has_one_piece and len(independent_parts(spec, task)) == 1


def independent_parts(spec: Spec, task: Task) -> list[Task]:
    """The task's cells, split so that only estimators with the same first step stay together."""
    groups: dict[str, list[str]] = {}
    for estimator in task.estimators:
        groups.setdefault(first_step(estimator, spec), []).append(estimator)
    return [task._replace(estimators=tuple(group)) for group in groups.values()] or [task]


def repetition_graph(
    requirements: Requirements, spec: Spec, task: Task, design: Design, threads_each: float
) -> dict[Task, Delayed]:
    """For each independent part of `task`, the Dask task that gives its records."""

    def step(function: Callable[..., Any], *constants: Any) -> Callable[..., Delayed]:
        """Makes one task from its inputs. The dashboard shows it by the function's name."""
        key = f"{function.__name__.lstrip('_')}-{uuid.uuid4().hex}"
        return partial(
            dask.delayed(partial(_on_worker, requirements, function, *constants)), dask_key_name=key
        )

    s, pieces = task.setting, max(LEAST_PIECES, int(PIECES_PER_THREAD * threads_each))
    chunks = range(len(source_chunks(spec.samples, s.n, s.p)))
    drawing = step(_truth, task, design)()
    tallied = reduce_tree(
        chunks,
        lambda run: step(_chunks, run)(drawing),
        lambda parts: step(_combine)(drawing, *parts),
        Reduction(np.arange(s.E), design.intervened, spec.folds_drawn or 1).fan_in,
        leaf_size=int(np.clip(len(chunks) // pieces, 1, MOST_CHUNKS_PER_PIECE)),
    )
    data = step(_moments)(drawing, tallied, step(_bound)(drawing))

    size = max(experiments_per_task(s.p), -(-s.E // pieces))
    blocks = [slice(start, start + size) for start in range(0, s.E, size)]
    graph = {}
    for part in independent_parts(spec, task):
        if len(blocks) == 1:
            graph[part] = step(_fit, fit_and_save, part)(data)
        else:
            fits = step(_fit, fit_only, part)(data)
            graph[part] = step(_save)(
                drawing, fits, *(step(_errors, block)(drawing, fits) for block in blocks)
            )
    return graph


def _on_worker(requirements: Requirements, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(check_worker(requirements), *arguments)


def _drawn(context: Context, function: Callable[..., Any], *arguments: Any) -> Any:
    return attempt(partial(function, *arguments), context.spec.timeout, DRAWING)


def _truth(context: Context, task: Task, design: Design) -> Drawing:
    return _drawn(context, Drawing, context, task.setting, design, task.rep)


def _chunks(context: Context, chunks: range, drawing: Drawing) -> Tallied:
    if reason := start_piece(context.folder.locate(drawing.store), chunks.start):
        raise StepFailed(DRAWING + reason)
    return _drawn(context, drawing.tally, chunks)


def _combine(context: Context, drawing: Drawing, *parts: Tallied) -> Tallied:
    joined, timeout = _drawn(context, drawing.combine, parts), context.spec.timeout
    if timeout is not None and joined.seconds > timeout:
        raise StepFailed(f"{DRAWING}timed out after {timeout:g} seconds, summed over the workers")
    return joined


def _bound(context: Context, drawing: Drawing) -> dict[str, float]:
    warm_up(context)
    return _drawn(context, drawing.bound)


def _moments(context: Context, drawing: Drawing, whole: Tallied, bound: dict[str, float]) -> Drawn:
    forget_pieces(context.folder.locate(drawing.store))
    return _drawn(context, drawing.finish, whole, bound)


def _fit(context: Context, fit: Callable[[Context, Task, Drawn], Any], task: Task, data: Drawn) -> Any:
    warm_up(context)
    moments, *folds = map(_aligned, [data.moments, *data.folds])
    return fit(context, task, data._replace(moments=moments, folds=folds))


def _aligned(moments: Moments) -> Moments:
    """An array from another worker may begin at any byte, which slows a fit and can change its rounding."""
    return Moments(*(np.require(array, requirements="A") for array in vars(moments).values()))


def _errors(context: Context, block: slice, drawing: Drawing, outcomes: Outcomes) -> dict[str, Floats]:
    """Each new estimate's errors in a block of the experiments."""
    intervened = drawing.source.sampler.intervened[block]
    return {
        fit.cell.estimator: attempt(partial(model_errors, fit.B, drawing.truth, intervened), None)
        for fit in outcomes
        if isinstance(fit, Fitted)
    }


def _save(context: Context, drawing: Drawing, outcomes: Outcomes, *blocks: dict[str, Floats]) -> list[Record]:
    saved = []
    for outcome in outcomes:
        if isinstance(outcome, Fitted):
            errors = np.concatenate([block[outcome.cell.estimator] for block in blocks])
            outcome = outcome._replace(values=outcome.values | mean_errors(errors))
        saved.append(save(context.folder, drawing.truth, outcome))
    return saved


@sizeof.register(Moments)
def _moments_bytes(moments: Moments) -> int:
    """Dask weighs this when it decides whether a fit should go to the data or the data to the fit."""
    return moments.cov.nbytes + moments.means.nbytes
