"""One fit spread over two workers, against one thread: the size from which `client=` pays."""

from collections.abc import Iterator
from functools import partial

import cyclicdist as cd
from benchmarks.common import Row, lam_path, statistics, timed
from cyclicdist.cluster.connect import connect

N = 200_000
CASES = [
    ("init", "binary", 200),
    ("init", "binary", 500),
    ("unconstr", "binary", 500),
    ("unconstr", "binary", 1000),
    ("llc", "binary", 1000),
]


def measure(quick: bool) -> Iterator[Row]:
    with connect(2) as client:
        for estimator, kind, p in [("init", "single", 12)] if quick else CASES:
            design = cd.make_design(kind, p)
            lams = (
                lam_path(estimator, design, N)[3:4]
                if estimator == "init"
                else lam_path(estimator, design, N, 4)
            )
            for where in (None, client):  # loads the kernels
                toy = statistics(cd.make_design(kind, 8), 2, N)
                cd.fit_path(toy, estimator, lams[:1], noise="unit", client=where)
            path = partial(cd.fit_path, statistics(design, 3, N), estimator, lams, noise="unit")
            (one, serial), (two, spread) = timed(path), timed(partial(path, client=client))
            gap = float(abs(serial["B"] - spread["B"]).max())
            measured = f"{one / two:.2f}× ({two:.1f} s, {one:.1f} s); B within {gap:.0e}"
            yield f"`{estimator}`, {kind}, p = {p}", measured, ""
