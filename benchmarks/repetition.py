"""One large repetition: its speed-up on two workers, and a worker's memory at ten times the samples.

Workers are started and warmed before any timing. The stored samples take 5 GB of temporary disk.
"""

import tempfile
import time
from typing import Any

import psutil
from distributed import Client

import cyclicdist as cd
from benchmarks.common import Row, watching_memory
from cyclicdist.cluster.connect import connect
from cyclicdist.core.resources import format_bytes

SPEC = {"p": 32, "d": 3, "estimators": ["llc", "init", "loc"]}


def measure(quick: bool) -> list[Row]:
    n, rows = 2_000_000 if quick else 20_000_000, []
    for samples in ("zarr", "stream"):
        spec, seconds, peaks = SPEC | {"samples": samples}, {}, {}
        for workers in (1, 2):
            with connect(workers) as client:
                _run(client, spec | {"n": 100_000, "repetitions": 4 * workers})
                for size in (n // 10, n):
                    seconds[workers], peaks[size] = _run(client, spec | {"n": size})
        one, two = seconds.values()
        work, memory = f"n = {n:,}, p = 32, {samples}", ", ".join(map(format_bytes, peaks.values()))
        rows += [
            (f"{work}, two workers against one", f"{one / two:.2f}× ({two:.1f} s, {one:.1f} s)", "1.8×"),
            (f"{work}, a worker's peak memory at n/10 and n", memory, "flat"),
        ]
    return rows


def _run(client: Client, spec: dict[str, Any]) -> tuple[float, int]:
    """The seconds taken, and the most memory that one of the workers held."""
    worker = psutil.Process(next(iter(client.run(lambda: psutil.Process().pid).values())))
    with tempfile.TemporaryDirectory() as out, watching_memory(0.05, worker) as memory:
        started = time.perf_counter()
        cd.run(spec, out, client, progress=False)
        return time.perf_counter() - started, max(memory)
