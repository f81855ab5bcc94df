"""A fit's links and edges as one network."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.fitting.graph import edges
from cyclicdist.fitting.pathways import kinds_of_edges, pathways
from cyclicdist.samples.statistics import without_direction

if TYPE_CHECKING:
    import networkx

ENDS = ["cause", "effect"]


def to_networkx(fit: xr.Dataset, fdr: float | None = None) -> "networkx.DiGraph":
    """A fit's network as a NetworkX graph.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`, or one λ of a path.
    fdr : float, optional
        List only what is found at this false discovery rate, such as 0.1. By default, all that the fit has.

    Returns
    -------
    networkx.DiGraph
        A node for each variable, and for each unmeasured target or group that has a link. Its `kind` is
        "target", "readout", "unmeasured target" or "group". Arrows run from cause to effect, and carry the
        columns of `pathways`. Those that are `direct` carry the columns of `edges`, such as `weight`.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> sorted(cd.to_networkx(fit, fdr=0.01).edges)
    [(0, 1), (1, 2), (2, 1)]
    """
    import networkx

    table, graph, targets = network_table(fit, fdr), networkx.DiGraph(), target_names(fit)
    labels = {str(name): name for name in fit.get("variable", fit["effect"]).values.tolist()}
    for text, name in labels.items():
        graph.add_node(name, kind="target" if text in targets else "readout")
    for text in pd.unique(table[ENDS].to_numpy().ravel()):
        if text not in labels:
            graph.add_node(text, kind="unmeasured target" if text in targets else "group")
    # Of two links with the same ends, the later one stays, and "acts through" says more.
    for row in table.sort_values("kind", ascending=False, kind="stable").to_dict("records"):
        ends = [labels.get(row[end], row[end]) for end in ENDS]
        known: dict[Any, Any] = {key: x for key, x in row.items() if key not in ENDS and pd.notna(x)}
        if "edge_q_value" in known:
            known["q_value"] = known.pop("edge_q_value")
        graph.add_edge(*ends, **known)
    return graph


def network_table(fit: xr.Dataset, fdr: float | None) -> pd.DataFrame:
    """The rows of `pathways`, and any other `edges`, with the columns of both.

    A group's link gives way to its members' edges, if those lead from each member. The most certain rows come
    first, and among them the clearest responses. A link that is an edge has the edge's `edge_q_value` too.
    """
    listed = edges(fit, fdr).astype(dict.fromkeys(ENDS, str))
    own = listed.assign(sign=np.sign(listed["weight"]).astype(int), kind=kinds_of_edges(listed), direct=True)
    if "q_value" not in fit:
        return own
    links, own = pathways(fit, fdr), own.assign(edge_q_value=listed["q_value"])
    pairs = set(zip(own["cause"], own["effect"], strict=True))
    ends = list(zip(links["cause"], links["effect"], strict=True))
    resolved = [end not in pairs and _edges_cover(pairs, *(x.split("|") for x in end)) for end in ends]
    links, others = links[~np.array(resolved, bool)], ~pd.MultiIndex.from_frame(own[ENDS]).isin(ends)
    rows = pd.concat([links, own.loc[others, links.columns]]) if others.any() else links
    rows = rows.merge(own.drop(columns=links.columns.difference(ENDS)), "left", ENDS)
    order = np.lexsort((-_response_scores(fit, rows), rows["q_value"].round(3)))
    return rows.assign(direct=rows["weight"].notna()).iloc[order].reset_index(drop=True)


def _edges_cover(pairs: set[tuple[str, str]], causes: list[str], effects: list[str]) -> bool:
    """Whether each cause has an edge to each effect, or leads by edges to another of them that has."""
    covered = {cause for cause in causes if pairs.issuperset(product([cause], effects))}
    while more := {cause for cause, _ in pairs.intersection(product(set(causes) - covered, covered))}:
        covered |= more
    return len(covered) == len(causes)


def _response_scores(fit: xr.Dataset, links: pd.DataFrame) -> np.ndarray:
    """By how many standard errors, at most, an intervention on the cause shifted the effect."""
    found = np.zeros(len(links))
    if "response" in fit:
        scores = abs(fit["response"] / fit["response_error"]).fillna(0).transpose(..., "variable").values
        columns = pd.Index(map(str, fit["variable"].values)).get_indexer(links["effect"])
        targets = pd.Index(intervention_names(fit))
        for cause, at in links.groupby("cause").indices.items():
            own = scores[np.ix_(targets.isin(members(str(cause))), columns[at])]
            found[at] = own.max(axis=0, initial=0) * (columns[at] >= 0)
    return found


def members(name: str) -> set[str]:
    """The names that one end of a link answers to: its own, and those in it if it is a group."""
    return {name, *name.split("|")}


def intervention_names(fit: xr.Dataset) -> list[str]:
    """Each intervention's targets, measured or not, joined by + and without "(up)" or "(down)"."""
    labels = fit["intervention"].values if "intervention" in fit.coords else ()
    return [without_direction(str(label)) for label in labels]


def target_names(fit: xr.Dataset) -> set[str]:
    """The names of the fit's targets, measured or not, alone and as they were combined."""
    measured = fit["variable"].values[fit["intervened"].any("experiment")] if "intervened" in fit else ()
    names = intervention_names(fit)
    return {*map(str, measured), *(part for name in names for part in (name, *name.split("+")))}
