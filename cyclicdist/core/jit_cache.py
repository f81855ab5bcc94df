"""Numba's cache, in which a fault costs only time. No other module uses Numba's private parts.

With `cache=True`, a full quota fails the fit, and later processes may then run a kernel's old code unnoticed.
An empty index file fails every later fit, and a change to a kernel in another file is missed.
"""

import pickle
import uuid
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted


class SafeCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # A kernel is stale once any file has changed in its folder, or in that of a kernel which it imports.
        callees = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
        folders = {Path(source.__code__.co_filename).parent for source in (function, *callees)}
        stamp = numba.__version__, sorted(map(_digest, folders))
        self._cache_file = _Entries(Path(self.cache_path, self._impl.filename_base), stamp)

    def save_overload(self, *entry: Any) -> None:
        with suppress(OSError):
            super().save_overload(*entry)


@cache
def _digest(folder: Path) -> bytes:
    return sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).digest()


class _Entries:
    """A file for each signature and processor. With no index, processes that share them need no lock."""

    def __init__(self, stem: Path, stamp: object) -> None:
        self._stem, self._stamp = stem, stamp

    def load(self, key: object) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            made_for, code = pickle.loads(self._path(key).read_bytes())
            return code if made_for == (self._stamp, key) else None

    def save(self, key: object, code: Any) -> None:
        partial = self._path(key).with_suffix(f".{uuid.uuid4().hex}")
        try:
            partial.write_bytes(numba.core.serialize.dumps(((self._stamp, key), code)))
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{sha256(repr(key).encode()).hexdigest()[:16]}.nbc")
