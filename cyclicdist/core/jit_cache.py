"""Numba's cache, made safe to share: a fault in it costs only time, and one process compiles for all."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import locket
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

_LONGEST_WAIT = 60  # seconds for another process to compile, after which it may well be suspended


def keep_on_disk(dispatcher: Any) -> None:
    """What `cache=True` does, but with the cache below."""
    cache, compile_ = _SharedCache(dispatcher.py_func), dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as cache.turn:
            return compile_(signature)

    dispatcher._cache, dispatcher.compile = cache, compile_in_turn


class _SharedCache(FunctionCache):
    turn: ExitStack  # holds the lock from a miss until the compiled code is saved, or compiling fails

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._lock_name = f"{function.__module__}.{function.__qualname__}.lock"

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._load(signature, context)) is not None:
            return found
        with suppress(OSError, locket.LockError):  # some network file systems have no locks
            self.turn.enter_context(
                locket.lock_file(Path(self.cache_path, self._lock_name), timeout=_LONGEST_WAIT)
            )
        return self._load(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # a full disk or a quota. The index is written first, and may point to older code
            self._forget()

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()
