"""What a study costs beyond its draws and fits, and so how many workers one driver can keep busy.

Workers are started and warmed before any timing. A local cluster's scheduler is in the driver's process.
"""

import inspect
import logging
import pickle
import tempfile
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.config
import numpy as np
from distributed import Client, LocalCluster

import cyclicdist as cd
from benchmarks.common import RELEASE, ROOT, Row, earlier_release, run_python
from benchmarks.moments import draw_moments
from cyclicdist.cluster.connect import connect
from cyclicdist.cluster.local import DASHBOARD, LOOPBACK, QUIET_CONFIG, WORKER_CONFIG
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.storage.folder import Folder
from cyclicdist.study.folder import records
from cyclicdist.study.folder.catalogue import Catalogue
from cyclicdist.study.folder.ledger import Ledger
from cyclicdist.study.folder.manifest import read_manifest
from cyclicdist.study.scheduling.packing import PACK_BYTES, pack
from cyclicdist.study.spec.keys import load_spec

TINY = {"n": 100, "p": 3, "d": 1, "estimators": ["llc"], "tuning": "theory", "samples": "wishart"}
THREADS = 256


class Times(NamedTuple):
    """In seconds. The last two are of the processor."""

    elapsed: float
    driver: float
    workers: float


def measure(quick: bool) -> Iterator[Row]:
    spec = load_spec("vary_p").as_given()
    if quick:
        spec |= {"repetitions": 2, "p": spec["p"][:3]}
    yield from upkeep(2 if quick else 20)
    yield from tiny_cells(2000 if quick else 30_000)
    yield from published_panel(spec)
    yield from longer_panel(spec)
    yield from packing({"tiny cells": TINY, "vary_p": spec})
    yield from many_threads(2 if quick else 60)
    if not quick:
        yield from many_threads(15, seconds=4)  # as long a run, for which a small machine has the cores
    yield from against_release("vary_p", spec)
    yield from against_release("tiny cells", TINY | {"repetitions": 2000 if quick else 30_000})


def upkeep(seconds: float) -> Iterator[Row]:
    """The costs that do not grow with the work."""
    with connect(2) as client:
        fixed = [Times(*time_study(client, TINY)).driver for _ in range(5)]
        started = time.process_time()
        time.sleep(seconds)
        idle = (time.process_time() - started) / seconds
    yield "the driver's CPU time for a study of one cell", f"{1000 * np.median(fixed):.0f} ms", ""
    yield "the driver's CPU time for each idle second", f"{1000 * idle:.1f} ms", ""


def tiny_cells(cells: int) -> Iterator[Row]:
    with connect(2) as client:
        time_study(client, TINY | {"repetitions": 500})
        # The bare loop runs on the workers, before and after, so that it meets the same machine.
        bare = sum(client.run(_bare_loop, cells // 4).values())
        times = Times(*time_study(client, TINY | {"repetitions": cells}))
        bare += sum(client.run(_bare_loop, cells // 4).values())
    work = f"{cells:,} tiny cells"
    yield f"{work}: the driver's CPU time over the workers'", f"{times.driver / times.workers:.3f}", "0.03"
    total = times.driver + times.workers
    measured = f"{total / bare:.2f} ({1000 * total / cells:.2f} ms and {1000 * bare / cells:.2f} ms a cell)"
    yield f"{work}: all CPU time over a bare loop of the draws and fits", measured, "1.5"


def packing(specs: dict[str, dict[str, Any]]) -> Iterator[Row]:
    """What a worker and the driver do for each cell's record, on copies of real ones."""
    with connect(1) as client:
        for name, spec in specs.items():
            with tempfile.TemporaryDirectory() as out:
                cd.run(spec | {"repetitions": 1}, out, client, progress=False)
                folder = Folder(out)
                real = list(records.lines(folder))
                lines = real * (PACK_BYTES // sum(map(len, real)))
                folder.write("cells/copies.rec", records.join(lines))
                started = time.process_time()
                pack(folder, ["cells/copies.rec"])
                each = (time.process_time() - started) / len(lines)
                ledger = Ledger(read_manifest(folder), Catalogue(folder))
                sent = pickle.dumps(records.tabulate(map(records.parse, lines)))
                started = time.process_time()
                ledger.add(pickle.loads(sent))
                entered = (time.process_time() - started) / len(lines)
            yield f"{name}: a worker's CPU time to pack a cell's record", f"{1e6 * each:.0f} µs", ""
            yield f"{name}: the driver's CPU time to enter a cell's record", f"{1e6 * entered:.1f} µs", ""


def published_panel(spec: dict[str, Any]) -> Iterator[Row]:
    times = {}
    for workers in (2, 1):
        with connect(workers) as client:
            time_study(client, spec | {"p": 8, "repetitions": 4 * workers})
            times[workers] = Times(*time_study(client, spec))
    _, driver, working = times[2]
    measured = f"{driver / working:.3f} ({driver:.2f} s and {working:.1f} s)"
    yield "vary_p: the driver's CPU time over the workers'", measured, "0.01"
    one, two = times[1].elapsed, times[2].elapsed
    yield "vary_p: two workers against one", f"{one / two:.2f}× ({two:.1f} s and {one:.1f} s)", "1.8×"


def longer_panel(spec: dict[str, Any]) -> Iterator[Row]:
    """In which the costs of starting and ending a study count for less."""
    repetitions = 4 * spec["repetitions"]
    with connect(2) as client:
        time_study(client, spec | {"p": 8, "repetitions": 8})
        times = Times(*time_study(client, spec | {"repetitions": repetitions}))
    measured = f"{times.driver / times.workers:.3f} ({times.driver:.2f} s and {times.workers:.1f} s)"
    yield f"vary_p with {repetitions} repetitions: the driver's CPU time over the workers'", measured, ""


def many_threads(cells_each: int, seconds: float = 1) -> Iterator[Row]:
    """Sleeping takes no core, so two cores can stand in for many."""

    def sleeper(stats: Any) -> np.ndarray:
        time.sleep(seconds)
        return np.zeros((3, 3))

    spec, own = TINY | {"estimators": ["sleeper"]}, {"estimators": {"sleeper": sleeper}}
    options = {"host": LOOPBACK, "dashboard_address": DASHBOARD, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set(WORKER_CONFIG | QUIET_CONFIG),
        LocalCluster(n_workers=4, threads_per_worker=THREADS // 4, **options) as cluster,
        Client(cluster) as client,
    ):
        time_study(client, spec | {"repetitions": THREADS}, **own)
        before = cluster.scheduler.n_tasks
        times = Times(*time_study(client, spec | {"repetitions": THREADS * cells_each}, **own))
        batches = cluster.scheduler.n_tasks - before
    work, ideal = f"{THREADS} threads, {cells_each} cells of {seconds} s each", cells_each * seconds
    cores = (times.driver + times.workers) / ideal
    yield f"{work}: efficiency", f"{ideal / times.elapsed:.2f} (1 would take {cores:.1f} cores)", "0.9"
    yield f"{work}: the driver's CPU time for a batch", f"{1000 * times.driver / batches:.1f} ms", ""


def against_release(name: str, spec: dict[str, Any]) -> Iterator[Row]:
    script = f"""
import tempfile, time
import cyclicdist as cd
from cyclicdist.cluster.connect import connect
{inspect.getsource(time_study)}
with connect(2) as client:
    time_study(client, {spec | {"p": 8, "repetitions": 8}!r})
    print(sum(time_study(client, {spec!r})[1:]))
"""
    with earlier_release() as release:
        before, now = (float(run_python(root, "-c", script)) for root in (release, ROOT))
    yield (
        f"{name}: all CPU time over {RELEASE}'s",
        f"{now / before:.2f} ({now:.1f} s and {before:.1f} s)",
        "1.1",
    )


def time_study(client: "Client", spec: "dict[str, Any]", **own: "Any") -> tuple[float, ...]:
    """The fields of `Times`. It is also run as text, with the earlier release."""

    def clocks() -> tuple[float, ...]:
        return time.perf_counter(), time.process_time(), sum(client.run(time.process_time).values())

    with tempfile.TemporaryDirectory() as out:
        before = clocks()
        cd.run(spec, out, client, progress=False, **own)
        return tuple(end - start for start, end in zip(before, clocks(), strict=True))


@one_blas_thread()
def _bare_loop(cells: int) -> float:
    """The CPU time of as many of TINY's graphs, statistics and fits, with nothing measured or saved."""
    design, options, started = (
        cd.make_design("binary", 3),
        Options("unit", tuning="theory"),
        time.process_time(),
    )
    for seed in range(cells):
        B = cd.random_graph("regular", 3, 1, seed=seed)
        moments, folds = draw_moments(B, design, 100, seed, mode="wishart")
        make_estimator("llc", Data(moments, folds, B), options).estimate()
    return time.process_time() - started
