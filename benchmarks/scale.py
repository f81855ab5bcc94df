"""Time and peak memory as p and E grow, on one thread, each in a process of its own."""

from collections.abc import Iterator

import cyclicdist as cd
from benchmarks.common import Row, in_fresh_process, lam_path, statistics, timed, watching_memory
from cyclicdist.core.resources import format_bytes

N = 200_000
SIZES = [
    ("binary", 250, None),
    ("binary", 500, None),
    ("binary", 1000, None),
    ("bounded", 250, 8),
    ("single", 250, None),
    ("single", 500, None),
]


def measure(quick: bool) -> Iterator[Row]:
    for kind, p, k in [("binary", 60, None)] if quick else SIZES:
        design = cd.make_design(kind, p, k=k)
        *seconds, peak = in_fresh_process(_fit_all, design)
        work = f"p = {p}, {kind}, E = {design.E}: `llc` path, `unconstr` path, tuned `adaptive`; peak memory"
        measured = ", ".join(f"{time:.1f} s" for time in seconds) + f"; {format_bytes(peak)}"
        yield work, measured, "120 s, 120 s, 300 s; 3 GB" if p == 1000 else ""


def _fit_all(design: cd.Design) -> tuple[float, float, float, int]:
    cd.fit(statistics(cd.make_design("binary", 8), 2, N))  # loads the kernels
    with watching_memory() as memory:
        stats = statistics(design, 3, N)

        def path(estimator: str) -> float:
            return timed(
                lambda: cd.fit_path(stats, estimator, lam_path(estimator, design, N, 10), noise="unit")
            )[0]

        return path("llc"), path("unconstr"), timed(lambda: cd.fit(stats, "adaptive"))[0], max(memory)
