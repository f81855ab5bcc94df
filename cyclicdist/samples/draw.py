"""Simulated samples as a source of chunks, and their moments. Dask tasks and plain loops both use it."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.departures import is_screen
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.model.sampling import Sampler, check_sampling
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.samples.dataset import chunk_rows, lazy_rows, samples_dataset
from cyclicdist.samples.reduction import Partial, Reduction, count_folds, fold_sizes, reduce_tree
from cyclicdist.samples.regression import GuideRegression
from cyclicdist.samples.statistics import variable_labels
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location

_METADATA_BYTES = 5_000


class Draws:
    """A sampler's chunks. Those that `store` has are read, and the others are drawn, and written to it."""

    def __init__(self, sampler: Sampler, store: Location | None, names: Sequence[Any] | None = None) -> None:
        self.sampler, self.store = sampler, None if store is None else SampleStore(store)
        if self.store is not None:
            marks = {"fingerprint": sampler.fingerprint, "seed": sampler.seed, "scenario": sampler.scenario}
            further = {"further_experiments": (sampler.slots,)} if sampler.slots else {}
            self.store.claim(sampler.n, sampler.intervened, marks, names, _guides(sampler, names), further)

    def chunk(self, rows: range) -> Floats:
        # Looking only now spares the chunks that a worker wrote before it died.
        if self.store and (stored := self.store.read_rows(rows)) and np.isfinite(stored[0]).all():
            return stored[0]
        with one_blas_thread():
            X = self.sampler.draw(rows)
        if self.store:
            self.store.write_rows(rows, X, *self.experiments(rows))
        return X

    def experiments(self, rows: range) -> list[np.ndarray]:
        """`sample_experiment` of `rows`, and `further_experiments` if cells carry several guides."""
        further = [self.sampler.further_experiments(rows)] if self.sampler.slots else []
        return [self.sampler.experiments(rows), *further]


class Source(Draws):
    """One set of samples, of which any run of chunks can be tallied anywhere and in any order.

    Mode "zarr" keeps the chunks in `store`. Mode "stream" draws the same numbers and keeps none. Mode
    "wishart" has no chunks, and draws the moments.
    """

    def __init__(self, sampler: Sampler, mode: str, folds: int | None, store: Location | None) -> None:
        check_sampling(mode, sampler.scenario, sampler.own is not None)
        intervened = sampler.intervened
        self.chunks = source_chunks(mode, sampler.n, intervened.shape[1])
        regression = GuideRegression(intervened, np.zeros(intervened.shape[1])) if sampler.slots else None
        self.reduction = Reduction(np.arange(len(intervened)), intervened, count_folds(folds), regression)
        require_memory(self.reduction.peak_bytes, "Holding the covariances")
        super().__init__(sampler, store if mode == "zarr" else None)

    def tally(self, chunks: range) -> Partial:
        """The tally of the chunks with these numbers, which are in memory one at a time."""
        return reduce_tree(chunks, self._tally_chunk, self.reduction.combine, self.reduction.fan_in)

    def moments(self, tally: Partial) -> tuple[Moments, list[Moments]]:
        """From the tally of all the chunks: the moments of all the samples, and of each fold if any."""
        if self.chunks:
            return self.reduction.finalize(tally)
        folds = self.reduction.folds
        with one_blas_thread():
            parts = self.sampler.wishart(fold_sizes(self.sampler.counts, folds))
        return pool(parts), parts if folds > 1 else []

    def _tally_chunk(self, numbers: range) -> Partial:
        rows = self.chunks[numbers.start]
        return self.reduction.chunk(self.chunk(rows), *self.experiments(rows))


def lazy_samples(
    sampler: Sampler, chunk: Callable[[range], Floats], names: Sequence[Any] | None
) -> xr.Dataset:
    """The dataset whose `X` comes from `chunk`, for each chunk's rows."""
    p, token = sampler.intervened.shape[1], uuid.uuid4().hex if sampler.own else sampler.fingerprint

    def lazy(name: str, load: Callable[[range], np.ndarray], dtype: Any, *columns: int) -> Any:
        return lazy_rows(f"{name}-{token}", load, chunk_rows(sampler.n, p), dtype, *columns)

    X, experiments = lazy("simulate", chunk, float, p), lazy("experiments", sampler.experiments, int)
    samples = samples_dataset(X, experiments, sampler.intervened, names, _guides(sampler, names))
    if sampler.slots:
        further = lazy("guides", sampler.further_experiments, "int32", sampler.slots)
        samples.coords["further_experiments"] = ("sample", "slot"), further
    if sampler.has_plates:
        samples.coords["plate"] = "sample", lazy("plates", sampler.plates, int)
    return samples.assign_attrs(seed=sampler.seed, scenario=sampler.scenario)


def source_chunks(mode: str, n: int, p: int) -> list[range]:
    """The rows of each chunk of a `Source`."""
    return [] if mode == "wishart" else chunk_rows(n, p)


def stored_bytes(n: int, p: int, E: int) -> int:
    """About how large the store of n samples is."""
    return n * (8 * p + 4) + E * (p + 8) + _METADATA_BYTES


def _guides(sampler: Sampler, names: Sequence[Any] | None) -> dict[str, np.ndarray]:
    """A screen's `target` and `guide` by experiment: "Raf" and "Raf_g2", or "" and "control_g1"."""
    if not is_screen(sampler.scenario):
        return {}
    labels = variable_labels(names, sampler.intervened.shape[1])
    targets = ["+".join(map(str, labels[row])) for row in sampler.intervened]
    seen: Counter[str] = Counter()
    guides = []
    for target in targets:
        seen[target] += 1
        guides.append(f"{target or 'control'}_g{seen[target]}")
    return {"target": np.array(targets, dtype=object), "guide": np.array(guides, dtype=object)}
