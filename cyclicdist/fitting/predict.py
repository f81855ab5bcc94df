"""What a fit predicts: total effects, new experiments, and the likelihood of held-out data."""

from collections.abc import Mapping
from typing import Any
from warnings import warn

import numpy as np
import xarray as xr

from cyclicdist.core.inference.completion import complete_covariance
from cyclicdist.core.model.moments import steady_state, system
from cyclicdist.core.network.prediction import doses, expected_shifts
from cyclicdist.core.registry import ESTIMATORS
from cyclicdist.errors import InputError, nearest
from cyclicdist.fitting.data import FitInput, UserData
from cyclicdist.fitting.variables import aligned, is_refused, stored_responses
from cyclicdist.samples.statistics import to_moments


def total_effects(fit: xr.Dataset) -> xr.DataArray:
    """How far each effect moves, by all paths, when its cause is set one unit higher.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`, or one λ of a path. All of its `B` is used, and not only the listed edges.

    Returns
    -------
    xarray.DataArray
        (effect, cause), with ones on the diagonal. The effects of a cause that no experiment moved are NaN.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> cd.total_effects(fit).sel(cause=0).values.round(1)  # the loop damps 0.8 to 0.8 / 1.3
    array([1. , 0.6, 0.4])
    """
    fit = aligned(fit)
    B, identity = fit["B"].values, np.eye(fit.sizes["effect"])
    if is_refused(fit):
        warn("This fit has no network, so these are only its targets' measured total effects.", stacklevel=2)
    response = identity + B if is_refused(fit) else np.linalg.inv(identity - B)
    response = np.where(_moved(fit) | (identity > 0), response, np.nan)
    coords = {dim: fit[dim] for dim in ("effect", "cause")}
    # Setting a variable also cuts the loops that return to it.
    return xr.DataArray(response / response.diagonal(), coords, name="total_effect")


def predict(
    fit: xr.Dataset,
    intervention: Mapping[Any, float | tuple[float, float]] | None = None,
    *,
    target: Any = None,
) -> xr.Dataset:
    """What targets do, alone or together, or the steady state when variables are held at given values.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`. With `robust`, or `llc` and free noise, the noise may be correlated, and
        a pair whose correlation the design cannot tell is independent given the other variables. Other
        estimators take it as independent.
    intervention : mapping, optional
        From each target to the value that it is held at, or to a (mean, standard deviation). A target is cut
        off from its causes. By default there is no intervention.
    target : name or list of names, optional
        In place of `intervention`: targets of the screen, measured or not, each perturbed as by its mean
        guide. Together their effects add up, but what one does through another counts once.

    Returns
    -------
    xarray.Dataset
        For a `target`, `shift` and `standard_error` (variable), in the data's units: what the network
        explains, plus as much of the rest of the response as stands out from noise.

        Otherwise `means` (variable) and `cov` (variable, variable2). If a target's effects are unknown,
        because no experiment moved it or the fit has no network, there is a warning and the other variables
        are NaN. For a fit of `from_responses` the means are shifts, and `cov` is NaN.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> cd.predict(fit, {1: 2.0})["means"].sel(variable=2).round(1).item()
    1.2
    >>> design = cd.make_design("single", p=3, guides=3, controls=6)
    >>> fit = cd.fit(cd.simulate(B, design, n=60_000, seed=0, scenario="screen"))
    >>> shift = cd.predict(fit, target=[1])["shift"]
    >>> (shift / shift.sel(variable=1)).values.round(1).tolist()[1:]
    [1.0, 0.6]
    """
    if target is not None:
        if intervention is not None:
            raise InputError("Give either target or intervention, and not both.")
        return _predict_targets(
            fit, list(target) if np.iterable(target) and not isinstance(target, str) else [target]
        )
    fit = aligned(fit, "intercept")
    B, names = fit["B"].values, fit["variable"].values.tolist()
    if not isinstance(intervention, Mapping | None):
        raise InputError(
            "intervention must map each target to its value, such as {'raf': 0.0}. Give names as target=."
        )
    targets, settings = np.zeros(len(B), dtype=bool), np.zeros((len(B), 2))
    for name, setting in (intervention or {}).items():
        if name not in names:
            raise InputError(f"{name!r} is not a variable of this fit.{nearest(name, list(map(str, names)))}")
        targets[names.index(name)], settings[names.index(name)] = True, _mean_and_spread(name, setting)

    noise_cov = np.diag(fit["noise_variance"].values)
    estimator = ESTIMATORS.get(fit.attrs["estimator"])
    if np.isnan(noise_cov).any():
        noise_cov = np.full_like(B, np.nan)
    elif estimator and fit.attrs["noise"] in estimator.correlated_noise_under:
        noise_cov = fit["noise_covariance"].values.copy()
        never_alone = np.flatnonzero(np.isnan(noise_cov.diagonal()))
        noise_cov[never_alone, never_alone] = fit["noise_variance"].values[never_alone]
        noise_cov = complete_covariance(noise_cov)
    set_mean, set_spread = settings[targets].T
    intercept = fit["intercept"].values
    means, cov, _ = steady_state(B, intercept, noise_cov, targets, set_mean, np.diag(set_spread**2))
    if (unknown := targets & (is_refused(fit) | ~_moved(fit))).any():
        why = "this fit has no network" if is_refused(fit) else "no experiment moved it"
        warn(f"The effects of {names[unknown.argmax()]!r} are unknown, as {why}.", stacklevel=2)
    known = targets | ~unknown.any()
    means, cov = np.where(known, means, np.nan), np.where(np.outer(known, known), cov, np.nan)
    return xr.Dataset(
        {"means": ("variable", means), "cov": (("variable", "variable2"), cov)},
        coords={dim: fit[dim] for dim in ("variable", "variable2")},
    )


def _predict_targets(fit: xr.Dataset, targets: list[Any]) -> xr.Dataset:
    found = stored_responses(fit)
    known, rows = found["intervention"].values.tolist(), set()
    names = {part for name in map(str, targets) for part in ([name] if name in known else name.split("|"))}
    # A combination that the screen has made is predicted from its own response.
    for name in [name for name in known if set(name.split("+")) == names] or sorted(names):
        if name not in known:
            hint = nearest(name, known) or " For any variable, give its value: predict(fit, {name: value})."
            raise InputError(f"{name!r} was not targeted on its own in this fit.{hint}")
        rows.add(known.index(name))
    if not (at := sorted(rows)):
        raise InputError("target is empty: name at least one.")
    observed, errors, own = (found[f"response{part}"].values for part in ("", "_error", "_is_own"))
    if "reach" in fit:
        explained, reach = found["response_by_links"].values, fit["reach"].values[np.ix_(at, at)]
    else:  # every value is an activity
        perturbations = np.nan_to_num(observed) * own
        totals = total_effects(fit).reindex(dict.fromkeys(("effect", "cause"), found["variable"].values))
        explained = perturbations @ totals.fillna(0).values.T
        reach = (
            perturbations[at]
            @ explained[at].T
            / ((perturbations[at] ** 2).sum(axis=1, keepdims=True) + 1e-300)
        )
        np.fill_diagonal(reach, 1)
    shifts, errors = (part[at] for part in expected_shifts(observed, errors, explained, own))
    # A target's own value shows its own intervention, even if another has done its work.
    weights = np.where(own[at].any(axis=0), own[at], doses(reach)[:, None])
    shift, error = (weights * shifts).sum(axis=0), np.linalg.norm(weights * errors, axis=0)
    columns = {"shift": ("variable", shift), "standard_error": ("variable", error)}
    return xr.Dataset(columns, {"variable": found["variable"]})


def log_likelihood(fit: xr.Dataset, stats: FitInput) -> xr.DataArray:
    """How well a fit predicts data, such as experiments that were held out.

    The noise is taken as independent and Gaussian.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`.
    stats : xarray.Dataset or path
        Samples or statistics of the same variables, from any experiments.

    Returns
    -------
    xarray.DataArray
        (experiment,): the mean log-density of a sample's untouched variables, given its intervened ones.
        Higher is better. It is NaN, with a warning, if the fit has no network.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> held_out = cd.simulate(B, cd.make_design([[0, 1]], p=3), n=5000, seed=1)
    >>> cd.log_likelihood(fit, held_out).values.round(1)  # that of one standard normal variable
    array([-1.4])
    """
    fit, stats = aligned(fit, "intercept"), UserData(stats).statistics
    B, names = fit["B"].values, fit["variable"].values
    if odd := set(names.tolist()) ^ set(stats["variable"].values.tolist()):
        raise InputError(
            f"The fit and the data must have the same variables, but only one has {odd.pop()!r}."
        )
    moments, _ = to_moments(stats.sel(variable=names, variable2=names))
    intercept, variance = fit["intercept"].values, fit["noise_variance"].values
    if is_refused(fit):
        warn("This fit has no network, so it gives the data no likelihood.", stacklevel=2)
        intercept = np.full(len(B), np.nan)
    densities = []
    for mean, cov, targets in zip(moments.means, moments.cov, moments.intervened, strict=True):
        M = system(B, targets)
        squares = np.einsum("ij,ij->i", M @ cov, M) + (M @ mean - intercept) ** 2
        terms = squares / variance + np.log(2 * np.pi * variance)
        densities.append(np.linalg.slogdet(M)[1] - terms[~targets].sum() / 2)
    return stats["counts"].copy(data=np.array(densities)).rename("log_likelihood").drop_attrs()


def _moved(fit: xr.Dataset) -> np.ndarray:
    """(p,): whose effects are known. Only `robust` needs a cause to have moved: the others use covariance."""
    by_robust = fit.attrs.get("estimator") == "robust" and "moved" in fit
    return fit["moved"].values if by_robust else np.ones(fit.sizes["effect"], bool)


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
