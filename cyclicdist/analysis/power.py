"""How many samples it takes to find a share of the edges."""

from functools import partial
from numbers import Real

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from cyclicdist.analysis.settings import arrange
from cyclicdist.analysis.summaries import average
from cyclicdist.core.arrays import Floats
from cyclicdist.errors import InputError

_COLUMNS = ("samples", "lower", "upper", "false_discoveries", "highest_power")


def samples_needed(results: xr.Dataset, power: float = 0.8) -> xr.Dataset:
    """The n from which, on average, a share `power` of the true edges is listed.

    Edges are listed at a false discovery rate of 0.1. The mean power is interpolated in log n, and never
    extrapolated. A long list finds edges by accident, so read `false_discoveries` beside `samples`.

    Parameters
    ----------
    results : xarray.Dataset
        Those of a study with ``inference = true`` and several values of n, or a selection from them.
    power : float, default 0.8
        The share of the true edges to find.

    Returns
    -------
    xarray.Dataset
        Its dimensions are the other settings that vary, then estimator.

        - `samples`: NaN if the largest n falls short, and the smallest n if even that is enough.
        - `lower`, `upper`: the same for the two ends of the mean power's 95% interval.
        - `false_discoveries`: the mean share of the listed edges that are false, at `samples`.
        - `highest_power`: the highest mean power at any n.

    Examples
    --------
    >>> coords = {"n": [1000, 100_000], "rep": [0]}
    >>> found = xr.DataArray([[0.7], [0.9]], coords)
    >>> results = xr.Dataset({"power": found, "false_discoveries": 0 * found})
    >>> samples_needed(results)["samples"].round().values.tolist()
    [10000.0]
    """
    if not isinstance(power, Real) or not 0 < power <= 1:
        raise InputError(f"power must be a share above 0 and at most 1, such as 0.8, not {power!r}.")
    if not has_power_curve(results):
        raise InputError("This needs the results of a study with inference = true and several values of n.")
    cube = arrange(results, ["power", "false_discoveries"], "n")
    curve, false = average(cube["power"]), average(cube["false_discoveries"])["mean"]
    margin = curve["standard_error"] * xr.apply_ufunc(stdtrit, curve["count"] - 1, 0.975)
    columns = xr.apply_ufunc(
        partial(_needed, np.log(cube["n"].values), power),
        curve["mean"],
        margin,
        false,
        input_core_dims=[["n"]] * 3,
        output_core_dims=[[]] * len(_COLUMNS),
        vectorize=True,
    )
    return xr.Dataset(dict(zip(_COLUMNS, columns, strict=True)))


def has_power_curve(results: object) -> bool:
    return isinstance(results, xr.Dataset) and "power" in results and results.sizes.get("n", 0) > 1


def _needed(logs: Floats, level: float, power: Floats, margin: Floats, false: Floats) -> tuple[float, ...]:
    """The _COLUMNS of one curve, whose points lie at n = exp(logs)."""
    at, known = [_crossing(logs, y, level) for y in (power, power + margin, power - margin)], ~np.isnan(false)
    share = np.interp(at[0], logs[known], false[known]) if known.any() and np.isfinite(at[0]) else np.nan
    return *np.exp(at), float(share), np.fmax.reduce(power)


def _crossing(x: Floats, y: Floats, level: float) -> float:
    """Where y reaches `level` for good. A curve that falls back below it has not reached it."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if not len(y) or y[-1] < level:
        return np.nan
    short = np.flatnonzero(y < level)
    if not len(short):
        return x[0]
    last = slice(short[-1], short[-1] + 2)
    return float(np.interp(level, y[last], x[last]))
