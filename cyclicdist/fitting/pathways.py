"""`pathways`: who acts on whom, unmeasured targets included."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cyclicdist.core.network.sets import Claim
from cyclicdist.fitting.graph import check_rate, edges
from cyclicdist.fitting.variables import aligned

_COLUMNS = ("cause", "effect", "sign", "q_value")


def pathways(fit: xr.Dataset, fdr: float | None = 0.1) -> pd.DataFrame:
    """The direct links of a fit, among the variables and the targets that were not measured.

    Where the data cannot tell which of several it is, an end is a set, such as "JAK2|STAT1". The row then
    says that one of its causes acts directly on one of its effects. The same set at both ends is a linked
    pair whose order is open.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit` or `load`. Only `robust` weighs unmeasured targets and sets. For the other estimators these
        are the rows of `edges`.
    fdr : float or None
        List the links found at this false discovery rate. None lists all that are more likely than not.

    Returns
    -------
    pandas.DataFrame
        A row for each link, the most certain first. `cause` and `effect` are text. `sign` is 1 if the cause
        raises the effect, -1 if it lowers it, and 0 if that depends on the member of a set. `q_value` is the
        least false discovery rate at which the row is listed. A required edge has the one that `edges` gives.

    Examples
    --------
    >>> import cyclicdist as cd
    >>> B = [[0, 0, 0, 0], [0.8, 0, 0, 0], [0, 0.6, 0, 0], [0, -0.5, 0, 0]]  # 0 → 1 → 2 and 3
    >>> design = cd.make_design("single", p=4, guides=3, controls=6)
    >>> screen = cd.simulate(B, design, n=9000, seed=0, scenario="screen+soft")
    >>> links = cd.pathways(cd.fit(screen.drop_sel(variable=1)))  # 1 is targeted, but not measured
    >>> sorted(links[["cause", "effect", "sign"]].values.tolist())
    [['0', '1', 1], ['1', '2', 1], ['1', '3', -1]]
    """
    fit = aligned(fit, "q_value")
    if "pathway_cause" not in fit:
        table = edges(fit, fdr).astype({"cause": str, "effect": str})
        return table.assign(sign=np.sign(table["weight"]).astype(int))[list(_COLUMNS)]
    table = pd.DataFrame({name: fit[f"pathway_{name}"].values for name in _COLUMNS})
    table = table.astype({"cause": str, "effect": str, "sign": int})
    if fdr is None:
        return table
    check_rate(fdr)
    return table[table["q_value"] <= fdr].reset_index(drop=True)


def pathway_values(claims: Sequence[Claim], nodes: Sequence[Any]) -> dict[str, np.ndarray]:
    """The variables of a fit that hold the `claims`."""
    claims = sorted(claims, key=lambda claim: (claim.q_value, -claim.chance))

    def named(ends: list[tuple[int, ...]]) -> np.ndarray:
        return np.array(["|".join(sorted(str(nodes[j]) for j in end)) for end in ends], dtype=object)

    return {
        "pathway_cause": named([claim.causes for claim in claims]),
        "pathway_effect": named([claim.effects for claim in claims]),
        "pathway_sign": np.array([claim.sign for claim in claims], dtype=np.int64),
        "pathway_q_value": np.array([claim.q_value for claim in claims], dtype=float),
    }
