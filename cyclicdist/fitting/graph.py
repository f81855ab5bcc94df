"""A fit as a graph: its edges and its feedback loops."""

from contextlib import suppress
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cyclicdist.core.network.links import ACTS_THROUGH
from cyclicdist.errors import InputError
from cyclicdist.fitting.variables import aligned

_Steps = dict[tuple[str, str], tuple[float, float]]  # from (cause, effect) to (sign, probability)


def edges(fit: xr.Dataset, fdr: float | None = None) -> pd.DataFrame:
    """The edges of a fit as a table, the most certain first.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`, or one λ of a path.
    fdr : float, optional
        List only the edges found at this false discovery rate, such as 0.1. By default, all of them.

    Returns
    -------
    pandas.DataFrame
        A row for each edge. One λ of a path gives only `cause`, `effect`, `weight` and `in_loop`.

        - `cause`, `effect`: the variables.
        - `weight`: the change in the effect for one unit of the cause, with the others held still.
        - `standard_error`, and `lower` and `upper`, a 95% interval.
        - `q_value`: the least false discovery rate at which the edge is listed.
        - `in_loop`: whether it lies on a feedback loop of listed edges.
        - `determined`: whether the design alone determines it, with no appeal to sparsity.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> table = cd.edges(fit, fdr=0.01).sort_values("cause")
    >>> table[["cause", "effect", "weight", "in_loop"]].round(1).values.tolist()
    [[0, 1, 0.8, False], [1, 2, 0.6, True], [2, 1, -0.5, True]]
    """
    fit = aligned(fit)
    listed = _listed(fit, fdr)
    effect, cause = np.nonzero(listed)
    names, component = fit["effect"].values, _components(listed)
    columns = {"cause": names[cause], "effect": names[effect], "weight": fit["B"].values[listed]}
    in_loop = {"in_loop": component[cause] == component[effect]}
    if "q_value" not in fit:
        return pd.DataFrame(columns | in_loop).sort_values(
            "weight", key=abs, ascending=False, ignore_index=True
        )
    columns |= {name: fit[name].values[listed] for name in ("standard_error", "lower", "upper", "q_value")}
    table = pd.DataFrame(columns | in_loop | {"determined": ~fit["undetermined"].values[listed]})
    certainty = np.nan_to_num(np.abs(table["lower"] + table["upper"]) / table["standard_error"])
    return table.iloc[np.lexsort((-certainty, table["q_value"].round(12)))].reset_index(drop=True)


def loops(fit: xr.Dataset, fdr: float | None = None, *, table: bool = False) -> Any:
    """The groups of variables that all affect one another, or a table of the loops themselves.

    Every feedback loop lies within one group. ``fit["stable"]`` says whether the feedback settles.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`, or one λ of a path.
    fdr : float, optional
        Follow only the edges found at this false discovery rate. By default, every edge of the fit.
    table : bool
        List the shortest loop through each edge and each "acts through" link, so that unmeasured targets and
        groups count too.

    Returns
    -------
    list of list, or pandas.DataFrame
        The names in each group, the largest group first. Empty if there is no loop.

        The table has a row for each `loop`, a list of names in which the last acts on the first. Its `sign`
        is 1 if it reinforces a change, -1 if it damps one, and 0 if that depends on the member of a group.
        Its `probability` is the product of its steps', and NaN unless the estimator is robust or adaptive.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, -0.5], [0, 0.6, 0]]  # 0 → 1 ⇄ 2
    >>> samples = cd.simulate(B, cd.make_design("single", p=3), n=60_000, seed=0)
    >>> fit = cd.fit(samples, "adaptive")
    >>> cd.loops(fit, fdr=0.01)
    [[1, 2]]
    >>> cd.loops(fit, fdr=0.01, table=True).round(2).values.tolist()
    [[['1', '2'], -1, 1.0]]
    """
    if table:
        return _shortest_loops(_steps(aligned(fit), fdr))
    component = _components(_listed(fit, fdr))
    names, shared = fit["effect"].values, np.flatnonzero(np.bincount(component) > 1)
    return sorted((names[component == label].tolist() for label in shared), key=len, reverse=True)


def _steps(fit: xr.Dataset, fdr: float | None) -> _Steps:
    listed, names = _listed(fit, fdr), fit["effect"].values.astype(str).tolist()
    signs, chances = np.sign(fit["B"].values), fit.get("inclusion", np.nan * fit["B"]).values
    steps = {(names[j], names[i]): (signs[i, j], chances[i, j]) for i, j in np.argwhere(listed)}
    if "pathway_probability" in fit:
        columns = (
            fit[f"pathway_{name}"].values
            for name in ("cause", "effect", "kind", "q_value", "sign", "probability")
        )
        for cause, effect, kind, q_value, sign, chance in zip(*columns, strict=True):
            if kind == ACTS_THROUGH and q_value <= (fdr or 1):
                steps[cause, effect] = sign, chance
    return steps


def _shortest_loops(steps: _Steps) -> pd.DataFrame:
    import networkx as nx

    graph, rows = nx.DiGraph(list(steps)), {}
    for cause, effect in steps:
        with suppress(nx.NetworkXNoPath):
            path = nx.shortest_path(graph, effect, cause)
            loop = path[(first := path.index(min(path))) :] + path[:first]
            sign, chance = np.prod([steps[step] for step in pairwise([*loop, loop[0]])], axis=0)
            rows[tuple(loop)] = loop, int(sign), chance
    table = pd.DataFrame(list(rows.values()), columns=["loop", "sign", "probability"])
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def check_rate(fdr: float) -> None:
    if not (isinstance(fdr, Real) and 0 < fdr <= 1):
        raise InputError(f"fdr must be a rate above 0 and at most 1, such as 0.1, not {fdr!r}.")


def _listed(fit: xr.Dataset, fdr: float | None) -> np.ndarray:
    fit = aligned(fit, *(() if fdr is None else ("q_value",)))
    if fdr is not None:
        check_rate(fdr)
    listed = fit["support"] if fdr is None else fit["support"] & (fit["q_value"] <= fdr)
    return listed.values


def _components(adjacency: np.ndarray) -> np.ndarray:
    return connected_components(csr_array(adjacency), connection="strong")[1]
