"""Telling when a step will never finish, because workers leave before it does.

A worker in a queue's job has a lifetime. When that ends, Dask starts the worker's task again elsewhere and
counts nothing against it. So each attempt notes on the scheduler how long it has run, and each piece of a
graph how often it has.
"""

import time
from contextlib import suppress
from typing import Any

from distributed import Worker, get_worker
from distributed.utils import sync

# All are shares of the worker's lifetime.
NOTE_EVERY = 0.01  # so a short step never speaks to the scheduler
MOST_AT_ONCE = 0.9
MOST_LOST = 1.5  # by earlier attempts: one that began on an old worker proves little
LEAST_LOST = 0.05  # by an attempt, which bounds their number

MOST_STARTS = 5
PATIENCE_SECONDS = 10
REMEDY = "Raise the cluster file's walltime, or the workers' --lifetime."


class Attempt:
    """This worker's attempt at the step `name` of its current task."""

    def __init__(self, worker: Worker, name: str, started: float) -> None:
        self.worker, self.lifetime = worker, _lifetime(worker)
        self.keys = ["cyclicdist-attempts", str(worker.get_current_task()), name]
        self.started = self.noted = started

    def hopeless(self) -> str | None:
        """The reason to give up, if there is one. Call it often."""
        now = time.monotonic()
        if not self.lifetime or now - self.noted < NOTE_EVERY * self.lifetime:
            return None
        self.noted, ran = now, now - self.started
        attempts = _ask(self.worker, "get_metadata", keys=self.keys, default={}) or {}
        _ask(self.worker, "set_metadata", keys=[*self.keys, self.worker.id], value=ran)
        earlier = [seconds for worker, seconds in attempts.items() if worker != self.worker.id]
        lost = sum(max(seconds, LEAST_LOST * self.lifetime) for seconds in earlier)
        if ran < MOST_AT_ONCE * self.lifetime and lost < MOST_LOST * self.lifetime:
            return None
        return (
            f"workers leave before it can finish: their lifetime is about {self.lifetime:.0f} seconds, and "
            f"its longest attempt ran for {max([ran, *earlier]):.0f}. {REMEDY}"
        )

    def forget(self) -> None:
        """The step has ended. Should its task start again, the time that it took was not lost."""
        if self.noted > self.started:
            _ask(self.worker, "set_metadata", keys=self.keys, value={})


def start_piece(whole: str, piece: int) -> str | None:
    """Count a start of one piece of `whole`, and give the reason to give up, if there is one.

    Each piece may be short, and yet the finished ones be lost with their workers before the last is done.
    """
    worker = get_worker()
    if not (lifetime := _lifetime(worker)):
        return None
    keys = ["cyclicdist-starts", whole, str(piece)]
    starts = _ask(worker, "get_metadata", keys=keys, default=0) or 0
    if starts < MOST_STARTS:
        _ask(worker, "set_metadata", keys=keys, value=starts + 1)
        return None
    forget_pieces(whole)  # a later run on this scheduler starts afresh
    return (
        f"workers leave before it can finish: their lifetime is about {lifetime:.0f} seconds, and its "
        f"finished pieces were lost {starts} times. {REMEDY}"
    )


def forget_pieces(whole: str) -> None:
    """All the pieces of `whole` have come together."""
    if _lifetime(worker := get_worker()):
        _ask(worker, "set_metadata", keys=["cyclicdist-starts", whole], value={})


def _lifetime(worker: Worker) -> float | None:
    """Should Dask rename this, or what `_ask` uses, a hopeless step merely goes on being tried."""
    return getattr(worker, "lifetime", None)


def _ask(worker: Worker, operation: str, **arguments: Any) -> Any:
    with suppress(OSError, RuntimeError, AttributeError):  # the worker may be closing, or the scheduler busy
        ask = getattr(worker.scheduler, operation)
        return sync(worker.loop, ask, callback_timeout=PATIENCE_SECONDS, **arguments)
    return None
