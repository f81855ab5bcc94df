"""A fit's pathways as an outline: the targets' own network first, and then each cause's readouts."""

from typing import NamedTuple

import pandas as pd
import xarray as xr

from cyclicdist.analysis.response_map import intervention_names

_VERBS = {1: "raises", -1: "lowers", 0: "changes"}


class Outline(NamedTuple):
    """The tables have the columns of `pathways`, and `verb`."""

    core: pd.DataFrame  # the links into targets
    readouts: dict[str, pd.DataFrame]  # the others by cause, the widest reach first


def outline(fit: xr.Dataset, links: pd.DataFrame) -> Outline:
    targets = target_names(fit)
    links = links.assign(verb=links["sign"].map(_VERBS))
    into_target = links["effect"].map(lambda end: bool(targets & {end, *end.split("|")})).astype(bool)
    readouts = {str(cause): rows for cause, rows in links[~into_target].groupby("cause", sort=False)}
    return Outline(links[into_target], dict(sorted(readouts.items(), key=lambda item: -len(item[1]))))


def target_names(fit: xr.Dataset) -> set[str]:
    """The names of the fit's targets, measured or not, alone and as they were combined."""
    measured = fit["variable"].values[fit["intervened"].values.any(axis=0)]
    names = intervention_names(fit)
    return {*map(str, measured), *(part for name in names for part in (name, *name.split("+")))}
