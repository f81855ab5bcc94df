"""A study's answer to "how many samples do I need?", in words, for the terminal and the page."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.analysis.power import has_power_curve, samples_needed

POWER = 0.8
HEADING = f"Samples needed to list {POWER:.0%} of the true edges, at a false discovery rate of 0.1"
_MOST_FALSE = 0.2  # twice the rate that was asked for


def power_table(results: xr.Dataset) -> pd.DataFrame | None:
    """A row for each setting and estimator. None unless the study has measured power at several n."""
    if not has_power_curve(results) or not results["power"].notnull().any():
        return None
    needed = samples_needed(results, POWER).reset_coords(drop=True).to_dataframe()
    needed = needed.dropna(subset="highest_power")
    sizes = results["n"].values
    answers = [_answer(row, sizes.min(), sizes.max()) for _, row in needed.iterrows()]
    return pd.DataFrame({"samples": answers}, needed.index).reset_index()


def _answer(row: pd.Series, least: int, most: int) -> str:
    if np.isnan(row["samples"]):
        return f"not reached by {most:,} (at best {row['highest_power']:.0%})"
    if row["false_discoveries"] > _MOST_FALSE:
        return f"no answer: {row['false_discoveries']:.0%} of its list is false"
    if np.isclose(row["samples"], least):
        return f"{least:,} or fewer"
    if np.isnan(row["lower"]):  # one repetition gives no interval
        return _rounded(row["samples"])
    upper = f"over {most:,}" if np.isnan(row["upper"]) else _rounded(row["upper"])
    return f"{_rounded(row['samples'])} ({_rounded(row['lower'])} to {upper})"


def _rounded(samples: float) -> str:
    return f"{float(f'{samples:.2g}'):,.0f}"
