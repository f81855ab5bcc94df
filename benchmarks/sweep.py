"""A sweep's speed-up on two workers, its overhead, and how it scales with the number of cells.

Workers are started and warmed before any timing.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distributed import Client

import cyclicdist as cd
from benchmarks.common import Row, watching_memory
from cyclicdist.cluster.connect import connect
from cyclicdist.storage.folder import Folder
from cyclicdist.study.results import latest_records
from cyclicdist.study.spec import load_spec

TINY = {"n": 100, "p": 3, "d": 1, "estimators": ["llc"], "tuning": "theory", "samples": "wishart"}


def measure(quick: bool) -> list[Row]:
    spec = load_spec("vary_p").as_given()
    if quick:
        spec |= {"repetitions": 2, "p": spec["p"][:3]}
    with _warm_client(1, spec) as client:
        one, _ = _time_study(client, spec)
    with _warm_client(2, spec) as client:
        two, working = _time_study(client, spec)
        rows = [
            (f"vary_p, two workers against one ({two:.0f} s and {one:.0f} s)", f"{one / two:.2f}×", "1.8×"),
            (
                "vary_p, worker time outside sampling and solving",
                f"{1 - working / (2 * two):.1%}",
                "under 10%",
            ),
        ]
        for cells in (200, 1000) if quick else (2000, 20_000):
            rows += _tiny_cells(client, cells)
    return rows


@contextmanager
def _warm_client(workers: int, spec: dict[str, Any]) -> Iterator[Client]:
    with connect(workers) as client:
        _time_study(client, spec | {"p": 8, "repetitions": 4 * workers})
        yield client


def _time_study(client: Client, spec: dict[str, Any]) -> tuple[float, float]:
    """Seconds in all, and the workers' seconds in sampling and solving. Idle time counts as overhead."""
    with tempfile.TemporaryDirectory() as out:
        seconds = _time_run(client, spec, out)
        records = latest_records(Folder(out)).values()
    # The estimators of a repetition share one draw.
    sampling = {record.cell[:2]: record.values["sampling_seconds"] for record in records}
    # loc's time includes init's.
    fitting = [record.values["seconds"] for record in records if record.cell.estimator != "init"]
    return seconds, sum(sampling.values()) + sum(fitting)


def _time_run(client: Client, spec: dict[str, Any], out: str) -> float:
    started = time.perf_counter()
    cd.run(spec, out, client, progress=False)
    return time.perf_counter() - started


def _tiny_cells(client: Client, cells: int) -> list[Row]:
    """A local cluster's scheduler is in this process, so its memory and processor time are counted here."""
    spec = TINY | {"repetitions": cells}
    with tempfile.TemporaryDirectory() as out:
        with watching_memory(0.1) as memory:
            before = time.process_time()
            seconds = _time_run(client, spec, out)
            per_task = (time.process_time() - before) / cells
        resuming = _time_run(client, spec, out)
        files = sum(path.is_file() for path in Path(out).rglob("*"))
    measured = [
        ("time per cell", f"{1000 * seconds / cells:.1f} ms", "flat"),
        ("peak memory of driver and scheduler", f"{max(memory) / 1e6:.0f} MB", "flat"),
        ("resuming when finished", f"{resuming:.1f} s", "seconds"),
        ("files", str(files), "few"),
        (
            "driver and scheduler per task",
            f"{1000 * per_task:.1f} ms, so {1 / per_task:.0f} tasks a second",
            "",
        ),
    ]
    return [(f"{cells:,} tiny cells, {work}", value, target) for work, value, target in measured]
