"""Simulating and reducing inside one task, as a sweep's cell does: the same numbers, with no Dask graph."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.model.sampling import Sampler, check_sampling
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.errors import InputError
from cyclicdist.samples.dataset import chunk_rows
from cyclicdist.samples.reduction import Reduction, count_folds, fold_sizes
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location

_METADATA_BYTES = 4_000


def draw_moments(
    B: Floats,
    design: Design,
    n: int,
    seed: int,
    *,
    mode: str,
    scenario: str = "paper",
    folds: int | None = None,
    store: Location | None = None,
) -> tuple[Moments, list[Moments]]:
    """The moments of n samples, and those of each fold if `folds` is given.

    In mode "zarr" the chunks that `store` has are read, and the others are drawn and written. Mode
    "stream" draws the same numbers and keeps none. Mode "wishart" draws the moments themselves.
    """
    check_sampling(mode, scenario)
    sampler = Sampler(B, design.intervened, n, seed, scenario)
    reduction = Reduction(np.arange(design.E), design.intervened, count_folds(folds))
    require_memory(reduction.peak_bytes, "Holding the covariances")
    with one_blas_thread():
        if mode == "wishart":
            parts = sampler.wishart(fold_sizes(sampler.counts, reduction.folds))
            return pool(parts), parts if folds else []
        chunks: Iterator[tuple[range, Floats]]
        if mode == "stream":
            chunks = ((rows, sampler.draw(rows)) for rows in chunk_rows(sampler.n, design.p))
        elif store is None:
            raise InputError('samples = "zarr" needs a store to write to.')
        else:
            chunks = _through_store(sampler, SampleStore(store))
        tallies = reduction.combine(reduction.chunk(X, sampler.experiments(rows)) for rows, X in chunks)
        arrays = reduction.finalize(tallies)
    whole = Moments(arrays["counts"], arrays["means"], arrays["cov"], design.intervened)
    by_fold = zip(*(arrays.get(f"fold_{key}", ()) for key in ("counts", "means", "cov")), strict=True)
    return whole, [Moments(counts, means, cov, design.intervened) for counts, means, cov in by_fold]


def stored_bytes(n: int, p: int, E: int) -> int:
    """About how large the store of n samples is."""
    return n * (8 * p + 4) + E * (p + 4) + _METADATA_BYTES


def draw_chunk(sampler: Sampler, rows: range) -> Floats:
    """The task that draws one chunk."""
    with one_blas_thread():
        return sampler.draw(rows)


def claim_store(store: SampleStore, sampler: Sampler, names: Sequence[Any] | None = None) -> list[range]:
    """Start or take up the store of these samples, and give the chunks that it lacks."""
    attributes = {"fingerprint": sampler.fingerprint, "seed": sampler.seed, "scenario": sampler.scenario}
    return store.claim(sampler.n, sampler.intervened, attributes, names)


def _through_store(sampler: Sampler, store: SampleStore) -> Iterator[tuple[range, Floats]]:
    lacking = set(claim_store(store, sampler))
    for rows in store.layout.chunks:
        if rows in lacking:
            X = sampler.draw(rows)
            store.write_rows(rows, X, sampler.experiments(rows))
        else:
            X = store.read_rows("X", rows)
        yield rows, X
