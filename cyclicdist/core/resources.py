"""Limits on threads and memory."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_holders = 0
_limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. Also a decorator.

    The limit is the whole process's, so it is lifted only when the last concurrent task leaves.
    """
    global _holders, _limit
    with _lock:
        if _holders == 0:
            _limit = _controller().limit(limits=1, user_api="blas")
            _release_control()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.restore_original_limits()
                _release_control()


def _release_control() -> None:
    """From threadpoolctl 3.8, a thread that has set OpenBLAS's limit shuts others out until it lets go."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def format_bytes(size: float) -> str:
    """A size in decimal units.

    >>> format_bytes(1_250_000_000)
    '1.2 GB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 1000 or unit == "TB":
            break
        size /= 1000
    return f"{size:.1f} {unit}"


def available_memory() -> int:
    """Bytes that this process can still allocate, within a container's limit if there is one."""
    available = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        available = min(available, limit - psutil.Process().memory_info().rss)
    return int(available)


def require_memory(size: float, purpose: str) -> None:
    """Refuse, before allocating, work that needs `size` bytes and cannot have them."""
    if size > 50e6 and size > (available := available_memory()):
        raise MemoryError(
            f"{purpose} needs about {format_bytes(size)} of memory, and {format_bytes(available)} is free. "
            "Use fewer variables or experiments, or a larger machine."
        )
