"""A fit as a graph: its edges and its feedback loops."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cyclicdist.errors import InputError, import_extra
from cyclicdist.fitting.variables import aligned

if TYPE_CHECKING:
    import networkx


def edges(fit: xr.Dataset, fdr: float | None = None) -> pd.DataFrame:
    """One row for each edge, the most certain first. With `fdr`, only those at that false discovery rate.

    The columns are cause, effect, weight (the change in the effect for a unit of the cause), standard_error,
    lower and upper (a 95% interval), q_value, in_loop, and determined (by the design alone). A point on
    a path has only cause, effect, weight and in_loop.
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


def loops(fit: xr.Dataset, fdr: float | None = None) -> list[list[Any]]:
    """The groups of variables that all affect one another through `edges(fit, fdr)`, largest first.

    Every feedback loop lies within one group. `fit["stable"]` says whether the feedback settles.
    """
    component = _components(_listed(fit, fdr))
    groups = [fit["effect"].values[component == label].tolist() for label in np.unique(component)]
    return sorted((group for group in groups if len(group) > 1), key=len, reverse=True)


def to_networkx(fit: xr.Dataset, fdr: float | None = None) -> "networkx.DiGraph":
    """A directed graph from causes to effects, whose edges carry the columns of `edges(fit, fdr)`."""
    graph = import_extra("networkx", "graph", "to_networkx").DiGraph()
    graph.add_nodes_from(aligned(fit)["effect"].values.tolist())
    graph.add_edges_from(
        (row.pop("cause"), row.pop("effect"), row) for row in edges(fit, fdr).to_dict("records")
    )
    return graph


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
