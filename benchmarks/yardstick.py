"""λ paths against plain NumPy and SciPy versions, kept in the folder named by CYCLICDIST_SHARED."""

import os
import runpy
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cyclicdist as cd
from benchmarks.common import Row, lam_path, statistics
from cyclicdist.core.resources import one_blas_thread

N = 10_000


def measure(quick: bool) -> Iterator[Row]:
    source = Path(os.environ.get("CYCLICDIST_SHARED", "")) / "yardstick.py"
    if not source.is_file():
        yield "paths against the yardstick", "skipped: it is not in CYCLICDIST_SHARED", ""
        return
    plain, design = runpy.run_path(str(source)), cd.make_design("binary", 12 if quick else 64)
    stats = statistics(design, 4, N)
    cov, intervened = stats["cov"].values, design.intervened
    for estimator, theirs, target in (
        ("unconstr", "unconstrained_path", "50×"),
        ("init", "init_path", "40×"),
    ):
        lams = lam_path(estimator, design, N)
        path = partial(cd.fit_path, stats, estimator, lams, noise="unit")
        ours = path()["B"].values
        # Ours runs on both sides of theirs, since the machine's speed drifts.
        before, _ = _processor_time(path, 5)
        baseline, other = _processor_time(partial(plain[theirs], cov, intervened, lams), 1)
        seconds = (before + _processor_time(path, 5)[0]) / 2
        if estimator == "init":
            objective = partial(plain["init_objective"], cov=cov, intervened=intervened)
            gaps = [
                objective(a, lam=lam) - objective(b, lam=lam)
                for a, b, lam in zip(ours, other, lams, strict=True)
            ]
            accuracy = f"objective {min(gaps):+.0e} to {max(gaps):+.0e}"
        else:
            accuracy = f"B within {abs(ours - other).max():.0e}"
        measured = f"{baseline / seconds:.0f}× ({seconds:.3g} s, {baseline:.3g} s); {accuracy}"
        yield f"`{estimator}`, binary, against the yardstick", measured, target


@one_blas_thread()
def _processor_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    started = time.process_time()
    results = [work() for _ in range(repeats)]
    return (time.process_time() - started) / repeats, results[0]
