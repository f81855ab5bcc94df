"""Numba's cache, made safe to share: a fault in it costs only time, and one process compiles for all.

Numba has no public way to do this, and no other module uses its private parts. Should they change, importing
this module or `keep_on_disk` raises, and kernels make do with `cache=True`.
"""

from contextlib import ExitStack, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import locket
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler_lock import global_compiler_lock

_LONGEST_WAIT = 60  # seconds for another process to compile, after which it may well be suspended


def keep_on_disk(dispatcher: Any) -> Any:
    """What `cache=True` does, but with the cache below."""
    if type(dispatcher._cache) is not NullCache:
        raise TypeError("A new dispatcher no longer has an empty cache in its place.")
    shared, compile_ = _SharedCache(dispatcher.py_func), dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, ExitStack() as shared.turn:
            return compile_(signature)

    dispatcher._cache, dispatcher.compile = shared, compile_in_turn
    return dispatcher


@cache
def _digest(folder: Path) -> bytes:
    return sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).digest()


class _SharedCache(FunctionCache):
    turn: ExitStack  # holds the lock from a miss until the compiled code is saved, or compiling fails

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__qualname__}.lock"
        self._index = Path(self._cache_file._index_path)
        self._lock = Path(self.cache_path, name)
        # Numba looks only at the kernel's own file, and would miss a change to one that it calls.
        own = self._cache_file._source_stamp
        self._cache_file._source_stamp = own, _digest(Path(function.__code__.co_filename).parent)

    def load_overload(self, *key: Any) -> Any:
        if (found := self._load(*key)) is not None:
            return found
        # Some network file systems have no locks. There is no `turn` if Numba came by another way.
        with suppress(OSError, locket.LockError, AttributeError):
            self.turn.enter_context(locket.lock_file(self._lock, timeout=_LONGEST_WAIT))
        return self._load(*key)

    def save_overload(self, *entry: Any) -> None:
        try:
            super().save_overload(*entry)
        except Exception:  # a full disk or a quota. The index is written first, and may point to older code
            self._forget()

    def _load(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def _forget(self) -> None:
        with suppress(OSError):
            self._index.unlink()
