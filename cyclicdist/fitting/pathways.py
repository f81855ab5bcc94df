"""`pathways`: which targets act alike, which act through which, and what each moves."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.network.links import ACTS_THROUGH, MOVES, Link
from cyclicdist.fitting.graph import edges
from cyclicdist.fitting.variables import aligned

_COLUMNS = ["cause", "effect", "sign", "q_value", "kind"]


def pathways(fit: xr.Dataset, fdr: float | None = 0.1) -> pd.DataFrame:
    """The links of a fit: what each target does that no other target accounts for.

    Targets need not be measured. Those that act alike are one group, such as "JAK1|JAK2".

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`. Only `robust` finds groups and unmeasured targets. For the other estimators
        these are the rows of `edges`.
    fdr : float or None
        List the links found at this false discovery rate. None lists all that are more likely than not.

    Returns
    -------
    pandas.DataFrame
        A row for each link, the most certain first.

        - `cause`, `effect`: text.
        - `sign`: 1 if the cause raises the effect, -1 if it lowers it, and 0 if that depends on the member of
          a group.
        - `q_value`: the least false discovery rate at which the row is listed.
        - `kind`: "acts through" if the effect is a target or group whose effects are among the cause's, and
          "moves" if the cause changes the effect's value.
        - `direct`: whether `edges` lists it too. If not, it may pass through a variable that was no target.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0], [0.8, 0, 0], [0, -0.6, 0]]  # 0 → 1 → 2
    >>> design = cd.make_design("single", p=3, guides=3, controls=6)
    >>> screen = cd.simulate(B, design, n=9000, seed=0, scenario="screen+soft")
    >>> links = cd.pathways(cd.fit(screen))
    >>> sorted(links[["cause", "effect", "sign", "direct"]].values.tolist())
    [['0', '1', 1, True], ['1', '2', -1, True]]
    """
    fit = aligned(fit, "q_value")
    listed = edges(fit, fdr).astype({"cause": str, "effect": str})
    if "pathway_cause" in fit:
        table = pd.DataFrame(
            {name: fit[f"pathway_{name}"].values for name in _COLUMNS if f"pathway_{name}" in fit}
        )
        table = table.astype({"cause": str, "effect": str, "sign": int})
    else:
        table = listed.assign(sign=np.sign(listed["weight"]).astype(int))
    if "kind" not in table:
        table["kind"] = kinds_of_edges(table)
    table = table[_COLUMNS].astype({"kind": str})
    if fdr is not None:
        table = table[table["q_value"] <= fdr].reset_index(drop=True)
    direct = set(zip(listed["cause"], listed["effect"], strict=True))
    ends = zip(table["cause"], table["effect"], strict=True)
    return table.assign(
        direct=np.array(
            [not direct.isdisjoint([end, *product(*(name.split("|") for name in end))]) for end in ends], bool
        )
    )


def kinds_of_edges(table: pd.DataFrame) -> np.ndarray:
    """Where every value is an activity, a cause acts through whatever has effects."""
    return np.where(table["effect"].isin(table["cause"]), ACTS_THROUGH, MOVES)


def pathway_values(links: Sequence[Link], nodes: Sequence[Any]) -> dict[str, np.ndarray]:
    """The variables of a fit that hold the `links`."""

    def named(ends: list[tuple[int, ...]]) -> np.ndarray:
        return np.array(["|".join(sorted(str(nodes[j]) for j in end)) for end in ends], dtype=object)

    return {
        "pathway_cause": named([link.causes for link in links]),
        "pathway_effect": named([link.effects for link in links]),
        "pathway_kind": np.array([link.kind for link in links], dtype=object),
        "pathway_sign": np.array([link.sign for link in links], dtype=np.int64),
        "pathway_q_value": np.array([link.q_value for link in links], dtype=float),
        "pathway_probability": np.array([link.chance for link in links], dtype=float),
    }
