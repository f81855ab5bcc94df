"""The one place that holds the Numba options.

Every user waits once for each kernel to compile. Plain loops over arrays that the caller has allocated take a
tenth of the time that array expressions, slice assignments and NumPy's functions do.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reordered sums vectorise. The flags that assume away NaN and infinity stay off.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Otherwise fresh code calls another copy of a kernel than cached code does, which sums in another order.
    "forceinline": True,
}


def kernel(function: F, **options: Any) -> F:
    """Compile `function` on first use, and keep the result on disk if anywhere is writable."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError, ImportError, AttributeError):  # nowhere is writable, or Numba has changed
        from cyclicdist.core.jit_cache import SafeCache

        dispatcher._cache = SafeCache(function)
    return dispatcher


def subkernel(function: F) -> F:
    """A kernel that only other kernels call. It compiles sooner, and has no way in from Python."""
    return kernel(function, no_cpython_wrapper=True)
