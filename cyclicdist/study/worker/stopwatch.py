"""Timing work without the compiling and loading that only a worker's first cells have to wait for."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from numba.core import event

T = TypeVar("T")


class _Clock:
    """One thread's, though any may read it. Pauses may be nested."""

    pauses, paused_at, paused_for = 0, 0.0, 0.0

    def now(self) -> float:
        return (self.paused_at if self.pauses else time.perf_counter()) - self.paused_for

    def pause(self) -> None:
        if not self.pauses:
            self.paused_at = time.perf_counter()
        self.pauses += 1

    def resume(self) -> None:
        if self.pauses == 1:
            self.paused_for += time.perf_counter() - self.paused_at
        self.pauses = max(self.pauses - 1, 0)


class _Clocks(threading.local, event.Listener):
    """Numba takes one lock to compile a kernel or to load it from disk, and tells its listeners."""

    def __init__(self) -> None:
        self.own = _Clock()

    def on_start(self, _: event.Event) -> None:
        self.own.pause()

    def on_end(self, _: event.Event) -> None:
        self.own.resume()


event.register("numba:compiler_lock", _clocks := _Clocks())


class Stopwatch:
    """It starts when it is made, and follows the clock of the thread that made it."""

    def __init__(self) -> None:
        self._clock = _clocks.own
        self._started = self._clock.now()

    @property
    def seconds(self) -> float:
        return self._clock.now() - self._started


def untimed(function: Callable[..., T], *arguments: Any) -> T:
    """A call that counts against no stopwatch, and so against no timeout."""
    _clocks.own.pause()
    try:
        return function(*arguments)
    finally:
        _clocks.own.resume()
