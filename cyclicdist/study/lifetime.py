"""Telling when a step will never finish, because workers leave before it does.

A worker in a queue's job has a lifetime. When that ends, Dask starts the worker's task again elsewhere and
counts nothing against it. So each attempt notes on the scheduler how long it has run.
"""

import asyncio
import time
from contextlib import suppress
from typing import Any

from distributed import Worker

# All are shares of the worker's lifetime.
NOTE_EVERY = 0.01  # so a short step never speaks to the scheduler
MOST_AT_ONCE = 0.9
MOST_LOST = 1.5  # by earlier attempts: one that began on an old worker proves little
LEAST_LOST = 0.05  # by an attempt, which bounds their number

PATIENCE_SECONDS = 10


class Attempt:
    """This worker's attempt at the step `name` of its current task."""

    def __init__(self, worker: Worker, name: str) -> None:
        self.worker, self.lifetime = worker, worker.lifetime
        self.keys = ["cyclicdist-attempts", str(worker.get_current_task()), name]
        self.started = self.noted = time.monotonic()

    def hopeless(self) -> str | None:
        """The reason to give up, if there is one. Call it often."""
        now = time.monotonic()
        if not self.lifetime or now - self.noted < NOTE_EVERY * self.lifetime:
            return None
        self.noted, ran = now, now - self.started
        attempts = self._ask("get_metadata", keys=self.keys, default={}) or {}
        self._ask("set_metadata", keys=[*self.keys, self.worker.id], value=ran)
        earlier = [seconds for worker, seconds in attempts.items() if worker != self.worker.id]
        lost = sum(max(seconds, LEAST_LOST * self.lifetime) for seconds in earlier)
        if ran < MOST_AT_ONCE * self.lifetime and lost < MOST_LOST * self.lifetime:
            return None
        return (
            f"workers leave before it can finish: their lifetime is about {self.lifetime:.0f} seconds, and "
            f"its longest attempt ran for {max([ran, *earlier]):.0f}. Raise the cluster file's walltime, or "
            "the workers' --lifetime."
        )

    def forget(self) -> None:
        """The step has ended. Should its task start again, the time that it took was not lost."""
        if self.noted > self.started:
            self._ask("set_metadata", keys=self.keys, value={})

    def _ask(self, operation: str, **arguments: Any) -> Any:
        async def ask() -> Any:
            return await getattr(self.worker.scheduler, operation)(**arguments)

        with suppress(OSError, RuntimeError):  # the worker is closing, or the scheduler is too busy to answer
            loop = self.worker.loop.asyncio_loop  # type: ignore[attr-defined]
            return asyncio.run_coroutine_threadsafe(ask(), loop).result(PATIENCE_SECONDS)
        return None
