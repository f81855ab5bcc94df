"""Feeding tasks to a cluster through a bounded window, and telling which of them kills its worker."""

import operator
import time
import uuid
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

import cloudpickle
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from cyclicdist.cluster.checks import Requirements, check_worker, check_workers
from cyclicdist.core.model.designs import Design
from cyclicdist.study import records
from cyclicdist.study.plan import Plan
from cyclicdist.study.records import Record
from cyclicdist.study.repetition import Context
from cyclicdist.study.task import Task, run_task, save_failure

LEAST_WINDOW = 128
TASKS_PER_THREAD = 4

Finished = list[tuple[Task, list[Record]]]


def execute(client: Client, context: Context, plan: Plan, lease: str) -> Generator[Finished, None, None]:
    """Run the plan. Yields what has finished as soon as there is any, and at least once a second."""
    # As bytes, the caller's functions pass through the scheduler, which need not be able to import them.
    requirements = Requirements(context.folder.locate(lease), cloudpickle.dumps(context))
    window = _Window(client, requirements, plan)
    try:
        for _ in check_workers(client, requirements):
            yield []
        # Dask blames every task on a worker that dies. Only one that also kills a worker alone is to blame.
        suspects = yield from _run_together(window, deque(plan.tasks))
        yield from _run_alone(window, context, suspects)
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("The scheduler was lost, or it cancelled the study's tasks.") from error
        raise
    finally:
        window.cancel()


def _run_together(window: "_Window", waiting: deque[Task]) -> Generator[Finished, None, list[Task]]:
    """Returns the tasks whose workers died."""
    suspects = []
    while waiting or window.running:
        window.submit(window.take(waiting))
        ended = window.collect()
        suspects += [task for task, outcome in ended if isinstance(outcome, KilledWorker)]
        yield [(task, outcome) for task, outcome in ended if not isinstance(outcome, KilledWorker)]
    return suspects


def _run_alone(window: "_Window", context: Context, suspects: list[Task]) -> Iterator[Finished]:
    while suspects:
        window.submit([suspects.pop()])
        while not (ended := window.collect()):
            yield []
        [(task, outcome)] = ended
        if isinstance(outcome, KilledWorker):
            outcome = _blame(context, task)
            if rest := task.estimators[len(outcome) :]:
                suspects.append(task._replace(estimators=rest))
            task = task._replace(estimators=task.estimators[: len(outcome)])
        yield [(task, outcome)]


def _blame(context: Context, task: Task) -> list[Record]:
    """Cells are saved in order, so the culprit is the first with no record. Returns the records up to its."""
    settled = []
    for cell in task.cells:
        record = records.load(context.folder, cell)
        if record is None:
            reason = "its worker died each time it ran, as happens when memory runs out"
            settled.append(save_failure(context.folder, cell, reason))
            break
        settled.append(record)
    return settled


def _on_worker(requirements: Requirements, task: Task, design: Design) -> list[Record]:
    return run_task(check_worker(requirements), task, design)


class _Window:
    """The tasks that the scheduler knows of. Their number follows the cluster's size."""

    def __init__(self, client: Client, requirements: Requirements, plan: Plan) -> None:
        self.client, self.designs = client, plan.designs
        self.function = partial(_on_worker, requirements)
        self.running: dict[Future, Task] = {}
        self.ended: SimpleQueue[Future] = SimpleQueue()
        self.size, self.sized_at, self.batches = LEAST_WINDOW, 0.0, 0

    def take(self, waiting: deque[Task]) -> list[Task]:
        if time.monotonic() - self.sized_at > 2:
            self.size = max(LEAST_WINDOW, TASKS_PER_THREAD * sum(self.client.nthreads().values()))
            self.sized_at = time.monotonic()
        room = self.size - len(self.running)
        # Submitting in batches costs the scheduler much less than one task at a time.
        return [waiting.popleft() for _ in range(min(room, len(waiting)))] if 4 * room >= self.size else []

    def submit(self, tasks: list[Task]) -> None:
        if tasks:
            self.batches += 1
            keys = [f"repetition-{uuid.uuid4().hex}" for _ in tasks]
            calls = [partial(self.function, task, self.designs[task.setting]) for task in tasks]
            futures = self.client.map(operator.call, calls, key=keys, priority=-self.batches)
            for future, task in zip(futures, tasks, strict=True):
                self.running[future] = task
                future.add_done_callback(self.ended.put)

    def collect(self) -> list[tuple[Task, list[Record] | KilledWorker]]:
        ended = []
        with suppress(Empty):
            ended.append(self.ended.get(timeout=1))
            time.sleep(0.02)  # lets a batch gather when tasks are tiny
            while True:
                ended.append(self.ended.get_nowait())
        if self.client.status != "running":
            raise CancelledError
        return [
            (self.running.pop(future), outcome)
            for future, outcome in zip(ended, self._gather(ended), strict=True)
        ]

    def _gather(self, futures: list[Future]) -> list[list[Record] | KilledWorker]:
        try:
            return list(self.client.gather(futures))
        except KilledWorker as death:
            return [death] if len(futures) == 1 else [self._gather([future])[0] for future in futures]

    def cancel(self) -> None:
        for future in self.running:
            future.release()
