"""Samples from the model, a Dask task for each chunk."""

import secrets
from functools import partial
from typing import TYPE_CHECKING

import dask
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import as_effects
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.sampling import Sampler, check_solvable
from cyclicdist.core.model.scenarios import SCENARIOS
from cyclicdist.errors import check_choice, check_integer
from cyclicdist.samples.dataset import chunk_rows, design_mask, lazy_rows, samples_dataset
from cyclicdist.samples.draw import claim_store, draw_chunk
from cyclicdist.samples.store import SampleStore
from cyclicdist.storage.folder import Location

if TYPE_CHECKING:
    from distributed import Client


def simulate(
    B: ArrayLike,
    design: Design | ArrayLike,
    n: int,
    seed: int | None = None,
    store: Location | None = None,
    *,
    scenario: str = "paper",
    client: "Client | None" = None,
) -> xr.Dataset:
    """n samples of X = U_e B X + Z, spread evenly over the design's experiments.

    `B` is (p, p). The result is lazy. It holds `X` (sample, variable), with the coordinates
    `sample_experiment` (sample) and `intervened` (experiment, variable).

    With a `store`, a path or fsspec URL, the samples are written there as Zarr, on `client` if one is given.
    The same call again writes only what is missing, and a location that holds anything else is refused.
    With no store, the same numbers are drawn whenever they are needed.

    `scenario` is "paper" (standard normal noise and interventions), "unequal_variances", "shifts",
    "knockouts", "heavy_tails" or "confounded".

    >>> import cyclicdist as cd
    >>> B = cd.random_graph("regular", p=8, d=2, seed=0)
    >>> simulate(B, cd.make_design("binary", p=8), n=600, seed=0)["X"].shape
    (600, 8)
    """
    intervened = design_mask(design)
    p = intervened.shape[1]
    effects = as_effects(B, p=p)
    check_choice("scenario", scenario, SCENARIOS)
    seed = secrets.randbits(63) if seed is None else seed
    check_integer("seed", seed, 0)
    check_solvable(effects, intervened)
    sampler = Sampler(effects, intervened, n, seed, scenario)

    if store is not None:
        target = SampleStore(store)
        write = dask.delayed(partial(_write_chunk, sampler, target), name="simulate", pure=False)
        dask.compute(*(write(rows) for rows in claim_store(target, sampler)), scheduler=client)
        return target.open()

    chunks, token = chunk_rows(sampler.n, p), sampler.fingerprint
    sizes = [len(rows) for rows in chunks]
    X = lazy_rows(f"simulate-{token}", partial(draw_chunk, sampler), chunks, sizes, p)
    labels = lazy_rows(f"experiments-{token}", sampler.experiments, chunks, sizes, None)
    return samples_dataset(X, labels, intervened).assign_attrs(seed=sampler.seed, scenario=scenario)


def _write_chunk(sampler: Sampler, store: SampleStore, rows: range) -> None:
    store.write_rows(rows, draw_chunk(sampler, rows), sampler.experiments(rows))
