"""`suggest`: which variables to target next."""

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.network.layers import LinkNetwork
from cyclicdist.errors import InputError
from cyclicdist.fitting.graph import check_rate, edges
from cyclicdist.fitting.variables import aligned

_SLIGHT = 1e-4  # a chance that is not worth storing


def suggest(fit: xr.Dataset, fdr: float = 0.1) -> pd.DataFrame:
    """The variables that were no target, ranked by the listed links that may pass through them.

    Targeting one shows whether those links do, and so turns them into direct edges either way.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`. For estimators other than `robust`, a variable's links are its own listed edges
        that the design does not determine.
    fdr : float
        The false discovery rate at which links count as listed.

    Returns
    -------
    pandas.DataFrame
        A row for each variable that may carry a link, the best first.

        - `target`: the variable.
        - `expected_links`: how many of the links are expected to pass through it.
        - `links`: a list of those that it would settle, as (cause, effect), the likeliest first.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, 0], [0, 0.6, 0]]  # 0 → 1 → 2, and only 0 is a target
    >>> design = cd.make_design([[0]] * 3 + [[]] * 6, p=3)
    >>> fit = cd.fit(cd.simulate(B, design, n=9000, seed=0, scenario="screen+soft"), "robust")
    >>> cd.suggest(fit)[["target", "links"]].values.tolist()[0]
    [1, [('0', '2')]]
    """
    aligned(fit, "q_value")
    check_rate(fdr)
    if "way_variable" in fit:
        links = fit[["pathway_cause", "pathway_effect", "pathway_q_value"]].isel(pathway=fit["way_pathway"])
        ways = pd.DataFrame({name.removeprefix("pathway_"): links[name].values for name in map(str, links)})
        ways = ways.assign(target=fit["way_variable"].values, chance=fit["way_probability"].values)
        ways = ways[ways["q_value"] <= fdr]
    elif fit.attrs.get("estimator") == "robust":
        raise InputError("This fit is from an earlier release, which kept no mediators. Fit again.")
    else:
        ways = edges(fit, fdr).query("not determined").astype({"effect": str})
        ways = ways.assign(target=ways["cause"], cause=ways["cause"].astype(str), chance=1 - ways["q_value"])
    ways = ways.assign(link=list(zip(ways["cause"], ways["effect"], strict=True)))
    ways = ways[~ways["target"].isin(fit["variable"].values[fit["intervened"].any("experiment")])]
    table = ways.sort_values("chance", ascending=False).groupby("target", sort=False)
    ranked = table.agg(expected_links=("chance", "sum"), links=("link", list))
    return ranked.sort_values("expected_links", ascending=False).reset_index()


def way_values(network: LinkNetwork, labels: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of a fit that tell which variables each link may pass through."""
    rows = {(j, i): row for row, link in enumerate(network.links) for j in link.causes for i in link.effects}
    ways = {
        (u, rows[j, i]): chance
        for u, parents, effects, chances, *_ in network.mediation.mediators
        for g in parents
        for j in network.causes[g].members.tolist()
        for i, chance in zip(effects.tolist(), chances.tolist(), strict=True)
        if (j, i) in rows and chance > _SLIGHT
    }
    variables, pathways = np.array(list(ways), np.int64).reshape(-1, 2).T
    chances = np.array(list(ways.values()), float)
    return {"way_variable": labels[variables], "way_pathway": pathways, "way_probability": chances}
