"""Running a plan on a cluster, and telling which of its tasks kills its worker."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError

import cloudpickle
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError

from cyclicdist.cluster.allocation import whole_memory
from cyclicdist.cluster.checks import Requirements, check_workers
from cyclicdist.study import records
from cyclicdist.study.context import Context
from cyclicdist.study.plan import Plan
from cyclicdist.study.records import Record
from cyclicdist.study.task import Task, save_failure
from cyclicdist.study.window import Window

Finished = list[tuple[Task, list[Record]]]


def execute(client: Client, context: Context, plan: Plan, lease: str) -> Generator[Finished, None, None]:
    """Run the plan. Yields what has finished as soon as there is any, and at least once a second."""
    # As bytes, the caller's functions pass through the scheduler, which need not be able to import them.
    requirements = Requirements(context.folder.locate(lease), cloudpickle.dumps(context))
    window = Window(client, context, requirements, plan)
    try:
        for _ in check_workers(client, requirements):
            yield []
        # Dask blames every task on a worker that dies. Only one that also kills a worker alone is to blame.
        suspects = yield from _run_together(window, deque(plan.tasks))
        if suspects:
            with whole_memory(client) as reason:
                yield from _run_alone(window, context, suspects, reason)
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("The scheduler was lost, or it cancelled the study's tasks.") from error
        raise
    finally:
        window.cancel()


def _run_together(window: Window, waiting: deque[Task]) -> Generator[Finished, None, list[Task]]:
    """Returns the tasks whose workers died."""
    suspects = []
    while waiting or window.running:
        window.fill(waiting)
        ended = window.collect()
        suspects += [task for task, outcome in ended if isinstance(outcome, KilledWorker)]
        yield [(task, outcome) for task, outcome in ended if not isinstance(outcome, KilledWorker)]
    return suspects


def _run_alone(window: Window, context: Context, suspects: list[Task], reason: str) -> Iterator[Finished]:
    """`reason` is recorded for a cell that kills its worker again."""
    while suspects:
        window.submit_fused([suspects.pop()])
        while not (ended := window.collect()):
            yield []
        [(task, outcome)] = ended
        if isinstance(outcome, KilledWorker):
            outcome = _blame(context, task, reason)
            if rest := task.estimators[len(outcome) :]:
                suspects.append(task._replace(estimators=rest))
            task = task._replace(estimators=task.estimators[: len(outcome)])
        yield [(task, outcome)]


def _blame(context: Context, task: Task, reason: str) -> list[Record]:
    """Cells are saved in order, so the culprit is the first with no record. Returns the records up to its."""
    settled = []
    for cell in task.cells:
        record = records.load(context.folder, cell)
        if record is None:
            settled.append(save_failure(context.folder, cell, reason))
            break
        settled.append(record)
    return settled
