"""`summarize` against a bare NumPy loop and `dask.array.cov`, and its memory at ten times the samples.

Every contender has one thread and reads the same store from the page cache.
"""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np

import cyclicdist as cd
from benchmarks.common import Row, in_fresh_process, watching_memory
from cyclicdist.core.resources import format_bytes, one_blas_thread

P = 100
ROUNDS = 3


def measure(quick: bool) -> list[Row]:
    """The store takes 4 GB of temporary disk, or 0.4 GB if `quick`."""
    n = 500_000 if quick else 5_000_000
    B, design = cd.random_graph("regular", P, 4, seed=0), cd.make_design("binary", P)
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.zarr"), Path(folder, "large.zarr")
        cd.simulate(B, design, n // 10, seed=0, store=small)
        cd.simulate(B, design, n, seed=0, store=large)
        ours, bare, dask_cov = _best_seconds([_summarize, _bare_loop, _dask_cov], large)
        low, high = (in_fresh_process(_peak_memory, store) for store in (small, large))
    work = f"summarize, {format_bytes(8 * n * P)} at p = {P}"
    return [
        (f"{work}, time over a bare loop's", f"{ours / bare:.2f}× ({ours:.2f} s, {bare:.2f} s)", "≤ 1.25×"),
        (f"{work}, speed-up on dask.array.cov", f"{dask_cov / ours:.1f}× ({dask_cov:.2f} s)", "> 1×"),
        (
            f"{work}, peak memory at n/10 and n",
            f"{format_bytes(low)}, {format_bytes(high)}",
            "flat, under 500 MB",
        ),
    ]


def _summarize(store: Path) -> None:
    cd.summarize(store).compute(scheduler="synchronous")


def _bare_loop(store: Path) -> None:
    total = np.zeros((P, P))
    for chunk in (store / "X").glob("c.*"):
        X = np.fromfile(chunk).reshape(-1, P)
        total += X.T @ X


def _dask_cov(store: Path) -> None:
    da.cov(da.from_zarr(str(store), component="X"), rowvar=False).compute(scheduler="synchronous")


def _best_seconds(contenders: list[Callable[[Path], None]], store: Path) -> list[float]:
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    best = [math.inf] * len(contenders)
    with one_blas_thread():
        for _ in range(ROUNDS):
            for i, contender in enumerate(contenders):
                start = time.perf_counter()
                contender(store)
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def _peak_memory(store: Path) -> int:
    """The most that this process holds while it summarizes `store`, imports included."""
    with watching_memory(0.001) as memory:
        _summarize(store)
    return max(memory)
