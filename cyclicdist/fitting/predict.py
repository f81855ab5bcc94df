"""What a fit predicts: total effects, new experiments, and the likelihood of held-out data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cyclicdist.core.inference.completion import complete_covariance
from cyclicdist.core.model.moments import system
from cyclicdist.core.model.steady_state import steady_state
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError, nearest
from cyclicdist.fitting.data import Source, UserData
from cyclicdist.fitting.variables import aligned
from cyclicdist.samples.statistics import to_moments


def total_effects(fit: xr.Dataset) -> xr.DataArray:
    """(effect, cause): how far the effect moves, by all paths, when the cause is set one unit higher."""
    fit = aligned(fit)
    B = fit["B"].values
    response = np.linalg.inv(np.eye(len(B)) - B)
    coords = {dim: fit[dim] for dim in ("effect", "cause")}
    # Setting a variable also cuts the loops that return to it.
    return xr.DataArray(response / response.diagonal(), coords, name="total_effect")


def predict(
    fit: xr.Dataset, intervention: Mapping[Any, float | tuple[float, float]] | None = None
) -> xr.Dataset:
    """The steady state under an intervention: `means` (variable) and `cov` (variable, variable2).

    `intervention` maps each target to the value that it is held at, or to a (mean, standard deviation).
    Only `llc` with free noise allows for correlated noise, which it takes as zero where it is unknown.
    """
    fit = aligned(fit, "intercept")
    B, names = fit["B"].values, fit["variable"].values.tolist()
    if not isinstance(intervention, Mapping | None):
        raise InputError("intervention must map each target to its value, such as {'raf': 0.0}.")
    targets, settings = np.zeros(len(B), dtype=bool), np.zeros((len(B), 2))
    for name, setting in (intervention or {}).items():
        if name not in names:
            raise InputError(f"{name!r} is not a variable of this fit.{nearest(name, list(map(str, names)))}")
        targets[names.index(name)], settings[names.index(name)] = True, _mean_and_spread(name, setting)

    noise_cov = np.diag(fit["noise_variance"].values)
    estimator = ESTIMATORS.get(fit.attrs["estimator"])
    if estimator and fit.attrs["noise"] in estimator.correlated_noise_under:
        noise_cov = fit["noise_covariance"].values.copy()
        never_alone = np.flatnonzero(np.isnan(noise_cov.diagonal()))
        noise_cov[never_alone, never_alone] = fit["noise_variance"].values[never_alone]
        noise_cov = complete_covariance(noise_cov)
    set_mean, set_spread = settings[targets].T
    state = steady_state(B, fit["intercept"].values, noise_cov, targets, set_mean, np.diag(set_spread**2))
    return xr.Dataset(
        {"means": ("variable", state.mean), "cov": (("variable", "variable2"), state.cov)},
        coords={dim: fit[dim] for dim in ("variable", "variable2")},
    )


def log_likelihood(fit: xr.Dataset, stats: Source) -> xr.DataArray:
    """(experiment,): the mean log-density of a sample's untouched variables, given its intervened ones.

    `stats` are statistics or samples of the same variables, from any experiments. The noise is taken as
    independent and Gaussian.
    """
    fit, stats = aligned(fit, "intercept"), UserData(stats).statistics
    B, names = fit["B"].values, fit["variable"].values
    if odd := set(names.tolist()) ^ set(stats["variable"].values.tolist()):
        raise InputError(
            f"The fit and the data must have the same variables, but only one has {odd.pop()!r}."
        )
    moments, _ = to_moments(stats.sel(variable=names, variable2=names))
    intercept, variance = fit["intercept"].values, fit["noise_variance"].values
    densities = []
    for mean, cov, targets in zip(moments.means, moments.cov, moments.intervened, strict=True):
        M = system(B, targets)
        squares = np.einsum("ij,ij->i", M @ cov, M) + (M @ mean - intercept) ** 2
        terms = squares / variance + np.log(2 * np.pi * variance)
        densities.append(np.linalg.slogdet(M)[1] - terms[~targets].sum() / 2)
    return stats["counts"].copy(data=np.array(densities)).rename("log_likelihood").drop_attrs()


def _mean_and_spread(name: object, setting: Any) -> tuple[float, float]:
    try:
        mean, spread = map(float, setting if np.ndim(setting) else (setting, 0))
    except (TypeError, ValueError):
        mean = spread = np.nan
    if not (np.isfinite(mean + spread) and spread >= 0):
        raise InputError(
            f"{name!r} must be set to a number or a (mean, standard deviation), not {setting!r}."
        )
    return mean, spread
