"""Stopping a cell that runs too long, or that nobody waits for any more. Dask cannot stop a running task."""

import ctypes
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from distributed import Reschedule, get_worker
from distributed.core import Status

from cyclicdist.study.lifetime import Attempt

T = TypeVar("T")

POLL_SECONDS = 0.2


class CellTimeout(Exception):
    """The spec's timeout passed, or no worker lives long enough."""


def supervised(work: Callable[[], T], timeout: float | None = None, name: str = "") -> T:
    """Do `work` in a thread of its own, so that this one can give up on it.

    `name` tells it from the other steps of the same task.
    """
    outcome: Future[T] = Future()

    def carry_out() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=carry_out, daemon=True)
    deadline = time.monotonic() + (timeout or float("inf"))
    attempt = Attempt(get_worker(), name)
    thread.start()
    try:
        while not wait([outcome], min(POLL_SECONDS, deadline - time.monotonic())).done:
            if time.monotonic() >= deadline:
                raise CellTimeout(f"timed out after {timeout:g} seconds")
            if _unwanted():
                raise Reschedule
            if reason := attempt.hopeless():
                raise CellTimeout(reason)
    finally:
        if not outcome.done():
            # It takes effect at the thread's next line of Python, which is when a compiled kernel returns.
            ident = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    attempt.forget()
    return outcome.result()


def _unwanted() -> bool:
    """Whether this task was cancelled, or its worker is going."""
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return worker.status in (Status.closing, Status.closed) or task is None or task.state == "cancelled"
