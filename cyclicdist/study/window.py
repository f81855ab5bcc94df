"""The tasks that the scheduler knows of. Their number follows the cluster's size, and not the study's."""

import operator
import time
import uuid
from collections import deque
from collections.abc import Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from distributed import Client, Future, KilledWorker

from cyclicdist.cluster.checks import Requirements, check_worker
from cyclicdist.core.model.designs import Design
from cyclicdist.study import records
from cyclicdist.study.context import Context
from cyclicdist.study.graph import is_fused, repetition_graph
from cyclicdist.study.plan import Plan
from cyclicdist.study.records import Record
from cyclicdist.study.settings import Setting
from cyclicdist.study.task import StepFailed, Task, run_task, save_failure

LEAST_WINDOW = 128
TASKS_PER_THREAD = 4
# A graph keeps its moments on the workers until its last fit ends, so fewer of them may be under way.
LEAST_GRAPHS = 4
GRAPHS_PER_THREAD = 2

Outcome = list[Record] | KilledWorker


class Window:
    def __init__(self, client: Client, context: Context, requirements: Requirements, plan: Plan) -> None:
        self.client, self.context, self.requirements, self.plan = client, context, requirements, plan
        self.running: dict[Future, Task] = {}
        self._graphs: dict[Future, tuple[Setting, int]] = {}  # the repetition of each part of a graph
        self._ended: SimpleQueue[Future] = SimpleQueue()
        self._threads, self._counted_at, self._batches = 0, -float("inf"), 0

    def fill(self, waiting: deque[Task]) -> None:
        """Submit as many of `waiting` as there is room for, each as a graph or fused into one task."""
        if time.monotonic() - self._counted_at > 2:
            self._threads, self._counted_at = sum(self.client.nthreads().values()), time.monotonic()
        size = max(LEAST_WINDOW, TASKS_PER_THREAD * self._threads)
        # Submitting in batches costs the scheduler much less than one task at a time.
        if 4 * (size - len(self.running)) < size:
            return
        threads_each, fused = self._threads / len(self.plan.tasks), list[Task]()
        while waiting and len(self.running) + len(fused) < size:
            if is_fused(self.context.spec, waiting[0], threads_each):
                fused.append(waiting.popleft())
            elif len(set(self._graphs.values())) < max(LEAST_GRAPHS, GRAPHS_PER_THREAD * self._threads):
                self._submit_graph(waiting.popleft(), threads_each)
            else:
                break
        self.submit_fused(fused)

    def submit_fused(self, tasks: list[Task]) -> None:
        if tasks:
            keys = [f"repetition-{uuid.uuid4().hex}" for _ in tasks]
            calls = [partial(_fused, self.requirements, t, self.plan.designs[t.setting]) for t in tasks]
            self._watch(self.client.map(operator.call, calls, key=keys, priority=self._priority()), tasks)

    def collect(self) -> list[tuple[Task, Outcome]]:
        """What has ended, after waiting up to a second. A graph ends in parts."""
        ended = []
        with suppress(Empty):
            ended.append(self._ended.get(timeout=1))
            time.sleep(0.02)  # lets a batch gather when tasks are tiny
            while True:
                ended.append(self._ended.get_nowait())
        if self.client.status != "running":
            raise CancelledError
        outcomes = self._gather(ended)
        for future in ended:
            self._graphs.pop(future, None)
        return [(self.running.pop(future), outcome) for future, outcome in zip(ended, outcomes, strict=True)]

    def cancel(self) -> None:
        for future in self.running:
            future.release()

    def _submit_graph(self, task: Task, threads_each: float) -> None:
        design = self.plan.designs[task.setting]
        graph = repetition_graph(self.requirements, self.context.spec, task, design, threads_each)
        futures = self.client.compute(list(graph.values()), optimize_graph=False, priority=self._priority())
        self._graphs |= dict.fromkeys(futures, (task.setting, task.rep))
        self._watch(futures, graph)

    def _priority(self) -> int:
        """Earlier work goes first, so that it is finished and its memory freed before more is begun."""
        self._batches += 1
        return -self._batches

    def _watch(self, futures: list[Future], tasks: Iterable[Task]) -> None:
        for future, task in zip(futures, tasks, strict=True):
            self.running[future] = task
            future.add_done_callback(self._ended.put)

    def _gather(self, futures: list[Future]) -> list[Outcome]:
        try:
            return list(self.client.gather(futures))
        except (KilledWorker, StepFailed) as error:
            if len(futures) > 1:
                return [self._gather([future])[0] for future in futures]
            if isinstance(error, KilledWorker):
                return [error]
            folder, cells = self.context.folder, self.running[futures[0]].cells
            return [[records.load(folder, cell) or save_failure(folder, cell, str(error)) for cell in cells]]


def _fused(requirements: Requirements, task: Task, design: Design) -> list[Record]:
    return run_task(check_worker(requirements), task, design)
