"""Stopping a step that runs too long, or that nobody waits for any more. Dask cannot stop a running task.

A task is written as a generator that yields its steps, and gets back each one's result or error. A second
thread carries it out while the task's own thread watches. To give up on a step, the watcher abandons that
thread, and has a new one go on with the generator. So a batch of a thousand short steps needs one thread.
If the abandoned thread has a process for the caller's code, that is killed.
"""

import ctypes
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from distributed import Reschedule, Status, get_worker

from cyclicdist.core.resources import one_blas_thread
from cyclicdist.study.own import isolation
from cyclicdist.study.own.diagnostics import Explained, explain
from cyclicdist.study.spec.settings import Context
from cyclicdist.study.worker.drawing import StorageError
from cyclicdist.study.worker.lifetime import Attempt
from cyclicdist.study.worker.stopwatch import Stopwatch, untimed

T = TypeVar("T")

POLL_SECONDS = 1
IDLE_SECONDS = 20  # after which a spare thread's process ends
MEMORY_SHARE = 0.95  # of a worker's limit, at which Dask would end the worker itself


class StepFailed(Exception):
    """It fails the cells that need the step, and no others. The message is the reason to record."""


class Step:
    """Made by the thread that is about to do it. `name` tells it from the other steps of its task."""

    def __init__(self, work: Callable[[], Any], timeout: float | None, name: object) -> None:
        self.work, self.timeout, self.name = work, timeout, name
        self.thread, self.started = threading.get_ident(), time.monotonic()
        self.watch = Stopwatch() if timeout else None
        self.claim = threading.Lock()  # whoever takes it, that thread or the watcher, goes on with the task

    def overdue(self) -> str | None:
        late = self.watch and self.timeout and self.watch.seconds > self.timeout
        return f"timed out after {self.timeout:g} seconds" if late else None

    def abandon(self) -> bool:
        """False if the step has ended after all."""
        if taken := self.claim.acquire(blocking=False):
            # It takes effect at the thread's next line of Python, which is when a compiled kernel returns.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self.thread), ctypes.py_object(SystemExit)
            )
            isolation.end_process(self.thread)
        return taken


Steps = Generator[Step, Any, T]


def step(context: Context, work: Callable[[], T], name: object = "", stage: str = "") -> Steps[T]:
    """Do `work` within the spec's timeout. Any fault but the folder's or the memory's raises StepFailed."""
    try:
        if context.isolates and not isolation.is_ready(run := context.extensions.run):
            start = partial(untimed, isolation.start_process, run, context.extensions.bound)
            yield Step(start, None, "starting a process")
        return (yield Step(work, context.spec.timeout, name))
    except (Reschedule, StorageError, isolation.OutOfMemory):
        raise
    except (Exception, SystemExit) as error:
        raise StepFailed(stage + explain(error)) from None


@one_blas_thread()
def supervise(steps: Steps[T]) -> T:
    """Carry out `steps`, on a worker, and give what they return."""
    runner, watched, attempt = _Runner(steps), None, None
    while wait([runner.outcome], POLL_SECONDS).not_done:
        if (current := runner.current) is None:
            continue
        if attempt is None or current is not watched:
            if attempt is not None:
                attempt.forget()
            watched, attempt = current, Attempt(get_worker(), str(current.name), current.started)
        if _unwanted():
            if current.abandon():
                steps.close()
                raise Reschedule
        elif (reason := current.overdue() or attempt.hopeless()) and current.abandon():
            runner.start(Explained(reason))
        elif isolation.memory_used(current.thread) > _memory_limit() and current.abandon():
            runner.start(isolation.OutOfMemory())
    if attempt is not None:
        attempt.forget()
    return runner.outcome.result()


class _Runner:
    def __init__(self, steps: Steps[Any]) -> None:
        self.steps, self.outcome = steps, Future[Any]()
        self.start(None)

    def start(self, error: BaseException | None) -> None:
        self.current: Step | None = None
        _in_spare_thread(partial(self._run, error))

    def _run(self, error: BaseException | None) -> None:
        result = None
        while True:
            try:
                current = self.current = self.steps.send(result) if error is None else self.steps.throw(error)
            except StopIteration as end:
                return self.outcome.set_result(end.value)
            except BaseException as raised:
                return self.outcome.set_exception(raised)
            try:
                result, error = current.work(), None
            except BaseException as raised:
                result, error = None, raised
            if not current.claim.acquire(blocking=False):
                raise SystemExit  # abandoned
            if reason := current.overdue():
                error = Explained(reason)


_spare: SimpleQueue[SimpleQueue[Callable[[], None]]] = SimpleQueue()  # the inbox of each idle thread


def _in_spare_thread(job: Callable[[], None]) -> None:
    """Threads are kept for the next task. In Python 3.11, starting one can deadlock with Dask's profiler.

    They are daemons, unlike an executor's, so that one which is abandoned does not hold up its worker's exit.
    """

    def serve() -> None:
        with suppress(SystemExit):
            while True:
                try:
                    job = inbox.get(timeout=IDLE_SECONDS)
                except Empty:
                    isolation.end_process()
                    job = inbox.get()
                job()
                _spare.put(inbox)

    try:
        inbox = _spare.get_nowait()
    except Empty:
        inbox = SimpleQueue()
        threading.Thread(target=serve, daemon=True).start()
    inbox.put(job)


def _memory_limit() -> float:
    return MEMORY_SHARE * (get_worker().memory_manager.memory_limit or float("inf"))


def _unwanted() -> bool:
    """Whether this task was cancelled, or its worker is going."""
    worker = get_worker()
    if worker.status in (Status.closing, Status.closed):
        return True
    try:  # Dask has no public way to ask. Should this one go, a cancelled batch merely runs to its end
        task = worker.state.tasks.get(worker.get_current_task())
        return task is None or task.state == "cancelled"
    except AttributeError:
        return False
