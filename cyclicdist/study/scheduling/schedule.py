"""Running a plan on a cluster, a window of batches at a time, and telling which cell kills its worker."""

import pickle
import time
import uuid
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from itertools import count
from queue import Empty, SimpleQueue

import numpy as np
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from cyclicdist.cluster.allocation import allocation_of, whole_memory
from cyclicdist.cluster.checks import Requirements, check_worker, check_workers
from cyclicdist.errors import InputError
from cyclicdist.study.own.diagnostics import dumps
from cyclicdist.study.own.isolation import OutOfMemory
from cyclicdist.study.scheduling.packing import Packer
from cyclicdist.study.scheduling.plan import Plan
from cyclicdist.study.spec.settings import Context, Setting
from cyclicdist.study.worker.batch import Batch, BatchFile, Outcome, Series, make_batch
from cyclicdist.study.worker.graph import is_fused, most_pieces, repetition_graph
from cyclicdist.study.worker.supervision import StepFailed
from cyclicdist.study.worker.task import run_batch

LEAST_WINDOW = 8
BATCHES_PER_THREAD = 4
# A graph keeps its moments on the workers until its last fit ends, so fewer of them may be under way.
LEAST_GRAPHS = 4
GRAPHS_PER_THREAD = 2
GATHER_SECONDS = 5  # the most by which the progress that is shown lags
COUNT_SECONDS = 3  # between looks at the cluster's size


class Window:
    """The batches that the scheduler knows of. Their number follows the cluster's size, not the study's."""

    def __init__(self, client: Client, plan: Plan, requirements: Requirements) -> None:
        self.client, self.plan, self.requirements = client, plan, requirements
        self.allocation = allocation_of(client)
        self.running: dict[Future, Batch] = {}
        self.threads = 0
        self._graphs: dict[Future, tuple[Setting, range]] = {}  # the repetition of each part of a graph
        self._ended: SimpleQueue[Future] = SimpleQueue()
        self._held: list[Future] = []  # ended, and not gathered yet
        self._counted_at, self._gathered_at = -float("inf"), time.monotonic()
        # Earlier work goes first, so that it is finished and its memory freed before more is begun.
        self._priorities = count(-1, -1)
        self._pieces = np.array([most_pieces(plan.spec, setting) for setting in plan.manifest.settings])

    def look(self) -> None:
        """Count the cluster's threads now and then, and tell one that can grow how many the run could use."""
        if time.monotonic() - self._counted_at > COUNT_SECONDS or not self.threads:
            self.threads, self._counted_at = sum(self.client.nthreads().values()), time.monotonic()
            if self.allocation:
                self.allocation.demand = self.plan.backlog.useful_workers(self._pieces)

    def fill(self) -> None:
        """Submit as much of the backlog as there is room for, in batches or as graphs."""
        backlog, size = self.plan.backlog, self._size
        if not (backlog and self._has_room(len(self.running))):
            return
        most_graphs, fused = max(LEAST_GRAPHS, GRAPHS_PER_THREAD * self.threads), list[Batch]()
        batches = backlog.batches(self.threads, self._is_split)
        while len(self.running) + len(fused) < size and len(set(self._graphs.values())) < most_graphs:
            batch, is_split = next(batches, (None, False))
            if batch is None:
                break
            if is_split:
                self._submit_graph(batch.series[0])
            else:
                fused.append(batch)
            # One for each thread at a time, so that the workers need not wait until all are cut and taken in.
            if len(fused) == max(LEAST_WINDOW, self.threads):
                self.submit(fused)
                fused = []
        self.submit(fused)

    def submit(self, batches: list[Batch]) -> None:
        """Each as one task."""
        if batches:
            keys = [f"batch-{uuid.uuid4().hex}" for _ in batches]
            designs = ({one.setting: self.plan.designs[one.setting] for one in b.series} for b in batches)
            work = [pickle.dumps(pair) for pair in zip(batches, designs, strict=True)]
            task, priority = partial(_run_pickled, self.requirements), next(self._priorities)
            # Pure calls would be hashed, at more cost than all the rest of their submission.
            futures = self.client.map(task, work, key=keys, pure=False, priority=priority)
            self._watch(futures, batches)

    def collect(self) -> list[tuple[Batch, Outcome | None]]:
        """What has ended, or nothing after a second. A graph ends in parts. None is a worker's death."""
        deadline = time.monotonic() + 1
        with suppress(Empty):
            while True:
                self._held.append(self._ended.get(not self._is_due(), max(deadline - time.monotonic(), 0)))
        if self.client.status != "running":
            raise CancelledError
        if not self._is_due():
            return []
        ended, self._held, self._gathered_at = self._held, [], time.monotonic()
        outcomes = self._gather(ended)
        for future in ended:
            self._graphs.pop(future, None)
        return [(self.running.pop(future), outcome) for future, outcome in zip(ended, outcomes, strict=True)]

    @property
    def _size(self) -> int:
        """Until something has been timed, batches are sized by a guess, and so only enough to start."""
        return max(LEAST_WINDOW, (BATCHES_PER_THREAD if self.plan.backlog.any_timed else 1) * self.threads)

    def _has_room(self, running: int) -> bool:
        """Submitting and gathering many at once costs the scheduler much less than one at a time."""
        return 2 * running <= self._size

    def _is_due(self) -> bool:
        """While the workers have plenty to do, what has ended waits for company."""
        is_late = time.monotonic() - self._gathered_at > GATHER_SECONDS
        running = len(self.running) - len(self._held)
        is_short = self._has_room(running) if self.plan.backlog else running < max(self.threads, 1)
        return bool(self._held) and (is_late or is_short)

    def _is_split(self, series: Series, seconds: float) -> bool:
        return not is_fused(self.plan.spec, series, seconds, self.threads, self.plan.backlog.repetitions)

    def _submit_graph(self, series: Series) -> None:
        design, threads_each = self.plan.designs[series.setting], self.threads / self.plan.backlog.repetitions
        batches, ends = repetition_graph(self.requirements, self.plan.spec, series, design, threads_each)
        futures = self.client.compute(ends, optimize_graph=False, priority=next(self._priorities))
        self._graphs |= dict.fromkeys(futures, (series.setting, series.reps))
        self._watch(futures, batches)

    def _watch(self, futures: list[Future], batches: Iterable[Batch]) -> None:
        for future, batch in zip(futures, batches, strict=True):
            self.running[future] = batch
            future.add_done_callback(self._ended.put)

    def _gather(self, futures: list[Future]) -> list[Outcome | None]:
        try:
            ends = self.client.gather(futures)
            return [pickle.loads(end) if isinstance(end, bytes) else end for end in ends]
        except (KilledWorker, OutOfMemory, StepFailed) as error:
            if len(futures) > 1:
                return [self._gather([future])[0] for future in futures]
            if not isinstance(error, StepFailed):
                return [None]
            return [_salvage(self.plan, self.running[futures[0]], str(error))]


def execute(client: Client, plan: Plan, lease: str) -> Generator[int, None, None]:
    """Work off the plan. Yields the number of the cluster's threads, at least once a second."""
    requirements = Requirements(plan.context.folder.locate(lease), _pickled(plan.context))
    window, packer = Window(client, plan, requirements), Packer(client, plan, requirements)
    try:
        window.look()
        for _ in check_workers(client, requirements):
            yield 0
        for _ in _work(window, packer):
            window.look()
            if window.allocation and window.allocation.fault and not window.threads:
                raise InputError(window.allocation.fault)
            yield window.threads
        packer.join(however_few=not plan.share.is_whole)  # or each shard would leave many files
        while packer.running and window.threads:  # packing is not worth the wait for a new job
            packer.collect(wait=True)
            window.look()
            yield window.threads
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise ConnectionError("The scheduler was lost, or it cancelled the study's tasks.") from error
        raise
    finally:
        for future in [*window.running, *packer.running]:
            future.release()
        if window.allocation:
            window.allocation.demand = 0


def _pickled(context: Context) -> bytes:
    """As bytes, the caller's functions pass through the scheduler, which need not be able to import them."""
    try:
        return dumps(context)
    except Exception as error:
        raise InputError(
            f"Your functions cannot be sent to the workers: {error}. Open files, locks and the like must be "
            "made inside the function that uses them."
        ) from None


def _work(window: Window, packer: Packer) -> Iterator[None]:
    """Add the metrics that are lacking, and then compute the cells. It yields before each wait."""
    plan, suspects = window.plan, list[Series]()
    packer.score(plan.unscored)
    while packer.running:
        yield
        packer.collect(wait=True)
    if plan.share.is_whole:  # a shard packs only its own files, since those of another may still be growing
        packer.files += plan.catalogue.loose
    while plan.backlog or window.running:
        yield
        window.fill()
        packer.join()
        packer.collect()
        suspects += _settle(window, packer)
        if suspects and not (plan.backlog or window.running):
            yield from _run_alone(window, packer, suspects)
            suspects = []


def _run_alone(window: Window, packer: Packer, suspects: list[Series]) -> Iterator[None]:
    """Dask blames every task on a worker that dies. Only a cell that also kills one alone is to blame."""
    with whole_memory(window.client) as reason:
        for series in suspects:
            for cell in [series._replace(estimators=(one,)) for one in series.estimators] or [series]:
                window.submit([make_batch([cell])])
                while window.running:
                    yield
                    _settle(window, packer, reason)


def _settle(window: Window, packer: Packer, reason: str = "") -> list[Series]:
    """Take in what has ended, and give the repetitions whose workers died though each had a task to itself.

    With a `reason`, the cells of a worker that died fail.
    """
    backlog, suspects = window.plan.backlog, []
    for batch, outcome in window.collect():
        table, rest = outcome or _salvage(window.plan, batch, reason)
        backlog.settle(table)
        packer.add(batch.file, table)
        if outcome:
            for series in rest:
                backlog.put(series)
        elif sum(len(series.reps) for series in batch.series) > 1:
            window.submit([make_batch([one]) for series in rest for one in series.singly()])
        else:
            suspects += rest
    return suspects


def _salvage(plan: Plan, batch: Batch, reason: str) -> Outcome:
    """What a batch had saved when its task failed. With a `reason`, the rest fail."""
    file = BatchFile(plan.context.folder, batch.file)
    if reason:
        file.fail(batch.series, reason)
    return file.close(file.lacking(batch.series))


def _run_pickled(requirements: Requirements, work: bytes) -> bytes:
    """A batch and its outcome travel as bytes. Dask would walk through, weigh and repickle their parts."""
    return pickle.dumps(run_batch(check_worker(requirements), *pickle.loads(work)))
