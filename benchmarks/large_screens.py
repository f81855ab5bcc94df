"""Time and memory of the default fit on large screens: `python -m benchmarks.large_screens FILE [PART ...]`.

FILE is the simulator that `benchmarks.screens` takes. Each fit reads an h5ad file, whose cells are in random
order, in a process of its own.
"""

import runpy
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import dask
import numpy as np
from sklearn.metrics import average_precision_score
from threadpoolctl import threadpool_limits

import cyclicdist as cd
from benchmarks.common import in_fresh_process, watching_memory
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import make_estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.model.moments import Moments, Pooled
from cyclicdist.core.resources import format_bytes
from cyclicdist.fitting.distributed import as_tasks

CASE = {"soft": True, "hidden": 3, "plates": 0.5}


def from_a_file(simulator: str, p: int, cells: int, runs: list[tuple[str, int]]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "screen.h5ad")
        B = in_fresh_process(_write, simulator, p, cells, path)
        for kind, cores in runs:
            one_pass = in_fresh_process(_one_pass, path, cores)
            seconds, peak, scores = in_fresh_process(_fit, path, B, kind, cores)
            print(
                f"p = {p}, {cells} cells a guide, {cores} {kind}: {seconds:.1f} s, "
                f"{seconds / one_pass:.0f} passes, {format_bytes(peak)}; {scores}",
                flush=True,
            )


def from_statistics(simulator: str, p: int, guides: int = 2, cells: int = 50) -> None:
    B, moments = _draw_statistics(runpy.run_path(simulator)["network"], p, guides, cells)

    class Drawn(Data):
        map_tasks = staticmethod(partial(as_tasks, None))

    with watching_memory(0.1) as memory:
        started = time.perf_counter()
        estimate = make_estimator("robust", Drawn(moments), Options()).estimate()
        listed = estimate.support & (estimate.describe().q_value <= 0.1)
        seconds = time.perf_counter() - started
    scores = _scores(B, estimate.B, listed)
    print(
        f"p = {p}, {guides * p:,} guides: {seconds:.0f} s, {format_bytes(max(memory))}; {scores}", flush=True
    )


def _write(simulator: str, p: int, cells: int, path: Path) -> np.ndarray:
    import anndata

    B, table = runpy.run_path(simulator)["screen"](0, p=p, cells=cells, **CASE)
    table = table.sample(frac=1, random_state=0).rename(index=str)
    anndata.AnnData(table.iloc[:, :p].astype("float32"), table.iloc[:, p:].copy()).write_h5ad(path)
    return B


def _one_pass(path: Path, cores: int) -> float:
    import anndata

    X = anndata.read_h5ad(path).X.astype(float)
    with threadpool_limits(cores):
        started = time.perf_counter()
        X.T @ X
        return time.perf_counter() - started


def _fit(path: Path, B: np.ndarray, kind: str, cores: int) -> tuple[float, int, str]:
    """The time includes reading. With workers, the memory is the driver's alone."""
    design = cd.make_design("single", 4, guides=3, controls=3)
    small = cd.simulate(np.zeros((4, 4)), design, 600, seed=0, scenario="screen")
    cd.fit(small, "robust")  # loads the kernel
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=cores))
        stack.enter_context(threadpool_limits(cores))
        client = None
        if kind == "workers":
            from distributed import Client

            addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            client = stack.enter_context(Client(n_workers=cores, threads_per_worker=1, **addresses))
        memory, started = stack.enter_context(watching_memory(0.05)), time.perf_counter()
        fit = cd.fit(cd.read(path, "target", guides="guide", covariates=["plate"]), client=client)
        seconds = time.perf_counter() - started
    return (
        seconds,
        max(memory),
        _scores(B, fit["B"].values, (fit["support"] & (fit["q_value"] <= 0.1)).values),
    )


def _draw_statistics(network, p: int, guides: int, cells: int) -> tuple[np.ndarray, Moments]:
    """Soft interventions and three hidden causes. The covariances' sampling noise is taken as Gaussian."""
    rng = np.random.default_rng(0)
    B = network(p, 2, rng)
    response = np.linalg.inv(np.eye(p) - B)
    mixing = np.c_[response, response @ rng.normal(0, 0.5, (p, 3))]
    cov, targets = mixing @ mixing.T, np.repeat(np.arange(p), guides)
    E, spreads = len(targets) + 30, np.sqrt(cov.diagonal())
    intervened = np.zeros((E, p), dtype=bool)
    intervened[np.arange(len(targets)), targets] = True

    means = rng.normal(size=(E, p + 3)) @ mixing.T / np.sqrt(cells)
    means[: len(targets)] -= (rng.uniform(1, 3, len(targets)) * spreads[targets])[:, None] * response.T[
        targets
    ]
    variances = cov.diagonal() * rng.chisquare(cells - 1, (E, p)) / cells
    rows = (
        cov[targets]
        + spreads[targets, None] * (rng.normal(size=(len(targets), p + 3)) @ mixing.T) / cells**0.5
    )
    noise, degrees = mixing @ rng.normal(size=(p + 3, p + 3)) @ mixing.T, E * (cells - 1)
    scatter = degrees * cov + np.sqrt(degrees / 2) * (noise + noise.T)
    sizes = np.full((E, 1), float(cells))
    pooled = Pooled(sizes, sizes, variances, rows, np.zeros(p))
    return B, Moments(np.full(E, cells), means, scatter[None] / (E * cells), intervened, pooled)


def _scores(B: np.ndarray, estimate: np.ndarray, listed: np.ndarray) -> str:
    area = average_precision_score((B != 0).ravel(), np.abs(estimate).ravel())
    return f"AUPR {area:.3f}, false share {(B[listed] == 0).mean():.3f}, power {listed[B != 0].mean():.2f}"


PARTS = {
    "200": lambda simulator: from_a_file(simulator, 200, 100, [("threads", 2)]),
    "cells": lambda simulator: from_a_file(simulator, 200, 1000, [("threads", 2)]),
    "1000": lambda simulator: from_a_file(simulator, 1000, 50, [("threads", 2), ("threads", 1)]),
    "workers": lambda simulator: from_a_file(simulator, 1000, 50, [("workers", 2), ("workers", 1)]),
    "5000": lambda simulator: from_statistics(simulator, 5000),
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](sys.argv[1])
