"""`fit` and `fit_path`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Floats, as_effects
from cyclicdist.core.estimation.options import DATA_TUNINGS, FOLDS, check_options
from cyclicdist.core.estimation.problem import Estimate, Problem
from cyclicdist.core.model.graphs import bad_start
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.errors import InputError, check_choice
from cyclicdist.fitting.checks import check_statistics
from cyclicdist.fitting.describe import describe
from cyclicdist.fitting.distributed import DaskShards, folds_as_tasks
from cyclicdist.fitting.variables import fit_dataset
from cyclicdist.samples.statistics import to_moments, variable_labels
from cyclicdist.samples.summarize import summarize
from cyclicdist.storage.formats import format_mark

if TYPE_CHECKING:
    from distributed import Client

Data = xr.Dataset | str | PathLike[str]

_THREADS_PAY_FROM = 400  # below this p, waking BLAS's threads costs more than they save
_WORKING_MATRICES = 60  # (p, p) arrays that a tuned fit holds at its peak
_SOLVER_VALUES = ("B", "support", "lam", "radius", "objective", "iterations", "converged")


def fit(
    stats: Data,
    estimator: str = "adaptive",
    *,
    lam: float | None = None,
    tuning: str = "auto",
    noise: str = "free",
    solver: str = "fast",
    start: ArrayLike | str = "zero",
    radius: float | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Estimate B, with standard errors and checks. `fit["B"]` has dimensions (effect, cause).

    Parameters
    ----------
    stats : statistics from `summarize` or `from_covariances`. Samples, or a store's path, are summarised.
    estimator : "adaptive", "llc", "init", "loc" or "unconstr".
    lam : the penalty's weight, on the scale of the paper's objectives. By default it is tuned.
        For "adaptive" it is a temperature, at which E·√(log p / n) gives the posterior mean.
    tuning : "auto" (an information criterion that aims at least error), "bic", "cv" or "theory".
    noise : "free" for unknown intercepts, variances and interventions, or "unit" for the paper's model.
    solver : "fast", or "reference" for the paper's algorithms.
    start : "zero", "random" (the paper's bad start, drawn from `seed`), a (p, p) matrix, or an earlier fit.
        `loc` is centred on a given matrix, and otherwise on a tuned `init`, or `llc` under free noise.
    radius : the radius of `loc`'s ball, in Frobenius norm. By default it is tuned.
    client : spreads the experiments over this Dask client's workers.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = cd.random_graph("regular", p=8, d=2, seed=0)
    >>> samples = cd.simulate(B, cd.make_design("binary", p=8), n=60_000, seed=0)
    >>> bool(abs(cd.fit(cd.summarize(samples))["B"] - B).max() < 0.05)
    True
    """
    if tuning == "oracle":
        raise InputError('tuning="oracle" needs the true B, so it is for sweeps. Use "auto", or fit_path.')
    check_choice("tuning", tuning, DATA_TUNINGS)
    check_options(estimator, noise, solver, tuning)
    lam = None if lam is None else _penalty_weights([lam], "lam")[0]
    stats = as_statistics(stats, FOLDS if tuning == "cv" else None)
    labels = variable_labels(stats["variable"].values, stats.sizes["variable"])
    radius = _radius(radius)
    first, centre = _starts(estimator, start, radius, seed, labels)
    with _problem(stats, noise, solver, tuning == "cv", client) as problem:
        estimate = problem.estimate(estimator, tuning, first, lam=lam, centre=centre, radius=radius)
        values, warnings = describe(problem.loss, estimate, estimator)

    result = fit_dataset(labels, {key: getattr(estimate, key) for key in _SOLVER_VALUES} | values)
    for dim, scores in (("lam_tried", estimate.scores), ("radius_tried", estimate.radius_scores)):
        if scores:
            result.coords[dim] = sorted(scores)
    return result.assign_attrs(
        _provenance(estimator, noise, solver),
        tuning=tuning if lam is None else "given",
        warnings=[*stats.attrs.get("notes", ()), *warnings],
    )


def fit_path(
    stats: Data,
    estimator: str,
    lams: ArrayLike,
    *,
    noise: str = "free",
    solver: str = "fast",
    start: ArrayLike | str = "zero",
    radius: float | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> xr.Dataset:
    """Estimate B at each of `lams`. `path["B"]` has dimensions (lam, effect, cause), in the order given.

    The largest λ is solved first, from `start`, and each of the others from the one before. The arguments
    are those of `fit`. A path holds no standard errors.
    """
    check_options(estimator, noise, solver, "auto")
    given = _penalty_weights(lams, "lams")
    descending = sorted(set(given), reverse=True)
    stats = as_statistics(stats)
    p = stats.sizes["variable"]
    labels = variable_labels(stats["variable"].values, p)
    require_memory(20 * len(given) * p * p, f"A path of {len(given)} estimates")
    radius = _radius(radius)
    first, centre = _starts(estimator, start, radius, seed, labels)
    with _problem(stats, noise, solver, False, client) as problem:
        by_lam = dict(
            zip(descending, problem.path(estimator, descending, first, centre, radius), strict=True)
        )
    estimates: Sequence[Estimate] = [by_lam[lam] for lam in given]
    values = {key: np.array([getattr(estimate, key) for estimate in estimates]) for key in _SOLVER_VALUES}
    return fit_dataset(labels, values, along=("lam",)).assign_attrs(_provenance(estimator, noise, solver))


def as_statistics(data: Data, folds: int | None = None) -> xr.Dataset:
    if isinstance(data, xr.Dataset) and "cov" in data:
        if "experiment" not in data.dims:
            raise InputError("The statistics have lost their experiment dimension: select with a list.")
        return data
    if not isinstance(data, xr.Dataset | str | PathLike):
        raise InputError("Expected statistics from summarize or from_covariances, or samples from read.")
    return summarize(data, folds=folds)


@contextmanager
def _problem(
    stats: xr.Dataset, noise: str, solver: str, folded: bool, client: "Client | None"
) -> Iterator[Problem]:
    p = stats.sizes["variable"]
    require_memory(8 * _WORKING_MATRICES * p * p, f"A fit of {p} variables")
    moments, folds = to_moments(stats, folded, client)
    with one_blas_thread() if p < _THREADS_PAY_FROM else nullcontext():
        if noise == "free":
            check_statistics(moments, stats["variable"].values.tolist())
        shards = DaskShards(client, moments) if client else None
        yield Problem(moments, noise, solver, folds, shards=shards, run_folds=folds_as_tasks(client))


def _starts(
    estimator: str, start: ArrayLike | str, radius: float | None, seed: int, labels: np.ndarray
) -> tuple[Floats | None, Floats | None]:
    """Where the first solver starts, and `loc`'s centre if it is given."""
    if radius is not None and estimator != "loc":
        raise InputError(f"radius applies only to loc, and not to {estimator}.")
    if start is None or isinstance(start, str):
        check_choice("start, unless it is a matrix,", start or "zero", ("zero", "random"))
        return bad_start(len(labels), seed) if start == "random" else None, None
    given = start["B"] if isinstance(start, xr.Dataset) and "B" in start else start
    if isinstance(given, xr.DataArray) and {"effect", "cause"} <= set(given.indexes):
        if any(set(given[dim].values) != set(labels) for dim in ("effect", "cause")):
            raise InputError("start is labelled with other variables than the data. Pass its values alone.")
        given = given.sel(effect=labels)
    matrix = as_effects(given, "start", len(labels))
    return (None, matrix) if estimator == "loc" else (matrix, None)


def _radius(radius: float | None) -> float | None:
    if radius is None:
        return None
    with suppress(TypeError, ValueError):
        if float(radius) >= 0:
            return float(radius)
    raise InputError(f"radius must be a number that is not negative, not {radius!r}.")


def _penalty_weights(lams: ArrayLike, what: str) -> list[float]:
    try:
        values = np.asarray(lams, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or values.size == 0 or not ((values >= 0) & (values <= 1e12)).all():
        kind = "a number that is" if what == "lam" else "a list of numbers that are"
        raise InputError(f"{what} must be {kind} not negative, and at most 1e12.")
    return values.tolist()


def _provenance(estimator: str, noise: str, solver: str) -> dict[str, Any]:
    return format_mark("fit") | {"estimator": estimator, "noise": noise, "solver": solver}
