"""Samples from the model, a Dask task for each chunk."""

import secrets
from typing import TYPE_CHECKING, Any

import dask
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Floats, as_effects
from cyclicdist.core.model.designs import Design
from cyclicdist.core.model.sampling import Sampler, check_scenario, check_solvable
from cyclicdist.errors import InputError, check_integer
from cyclicdist.samples.draw import Draws, lazy_samples
from cyclicdist.samples.statistics import design_mask, variable_labels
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
    """Draw n samples of X = U_e B X + Z, spread evenly over the design's experiments.

    Parameters
    ----------
    B : (p, p) array_like
        B[i, j] is the effect of j on i. A fit's `B`, or a labelled DataFrame, also names the variables.
    design : Design or (E, p) array_like of bool
        The targets of each experiment, as from `make_design`.
    n : int
        The number of samples in all.
    seed : int, optional
        The same seed gives the same samples. By default one is drawn, and kept in the attribute `seed`.
    store : path or URL, optional
        Where to write the samples, as Zarr. The same call again writes only what is missing, and a location
        that holds anything else is refused. With no store, the samples are drawn whenever they are needed.
    scenario : str, default "paper"
        "paper" has standard normal noise and interventions. "unequal_variances", "shifts", "knockouts",
        "heavy_tails" and "confounded" each depart from it in one way. "screen" is a knockdown screen, to
        which any of soft, partial, hidden, measured, plates, drift, escape, off_target, duds and everything
        may be added, as in "screen+soft+hidden", or with a strength, as in "screen+drift=0.05". With
        "doublets" or "moi=4" a cell carries several guides.
    client : distributed.Client, optional
        The cluster that writes the store.

    Returns
    -------
    xarray.Dataset
        Lazy `X` (sample, variable), with the coordinates `sample_experiment` (sample) and `intervened`
        (experiment, variable). A screen also has `target` and `guide` (experiment), and one with plates has
        `plate` (sample), which a store does not keep. Cells' further guides are in `further_experiments`.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = cd.random_graph("regular", p=8, d=2, seed=0)
    >>> simulate(B, cd.make_design("binary", p=8), n=600, seed=0)["X"].shape
    (600, 8)
    >>> design = cd.make_design("single", p=8, guides=2, controls=4)
    >>> screen = simulate(B, design, n=2000, seed=0, scenario="screen+soft+hidden")
    >>> screen["guide"].values[[0, 1, -1]].tolist()
    ['0_g1', '0_g2', 'control_g4']
    """
    intervened = design_mask(design)
    p = intervened.shape[1]
    effects, names = _labelled_effects(B, p)
    check_scenario(scenario)
    seed = secrets.randbits(63) if seed is None else seed
    check_integer("seed", seed, 0)
    check_solvable(effects, intervened)
    sampler = Sampler(effects, intervened, n, seed, scenario)
    draws = Draws(sampler, store, names)
    drawn = lazy_samples(sampler, draws.chunk, names)
    if draws.store is None:
        return drawn
    write = dask.delayed(lambda rows: len(draws.chunk(rows)), name="simulate")  # only the lengths come back
    dask.compute(*map(write, draws.store.chunks), scheduler=client)
    unstored = ("variable", "target", "guide", "plate")  # by earlier formats, or by any
    return draws.store.open().assign_coords({key: drawn[key].variable for key in unstored if key in drawn})


def _labelled_effects(B: ArrayLike, p: int) -> tuple[Floats, list[Any] | None]:
    """B as an array, and its variables' names, unless they are merely numbered. Causes follow the effects."""
    if isinstance(B, xr.DataArray) and B.ndim == 2:
        B = B.to_pandas()
    if not isinstance(B, pd.DataFrame) or B.shape != (p, p):
        return as_effects(B, p=p), None
    table = B.T if (B.index.name, B.columns.name) == ("cause", "effect") else B
    effects, causes = (variable_labels(axis.tolist(), p).tolist() for axis in table.axes)
    numbers = list(range(p))
    if set(effects) == set(causes):
        table = table.iloc[:, pd.Index(causes).get_indexer(effects)]
    elif numbers not in (effects, causes):
        raise InputError("B must have the same variables as effects and as causes.")
    elif effects == numbers:
        effects = causes
    return as_effects(table, p=p), None if effects == numbers else effects
