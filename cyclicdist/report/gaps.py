"""What a design leaves unidentified, in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cyclicdist.core.arrays import Bools

MOST_NAMED = 8
EXPLANATION = (
    "No experiment sets these causes while it leaves these effects alone. "
    "That puts in doubt every edge into such an effect, and not only the one listed."
)


def gap_table(intervened: Bools, names: Sequence[object]) -> pd.DataFrame:
    """A row for each `cause` that is not separated from some `effects`."""
    p, rows = len(names), []
    for j, sets_cause in enumerate(intervened.T):
        effects = np.flatnonzero(intervened[sets_cause].all(axis=0) & (np.arange(p) != j))
        listed = ", ".join(str(names[i]) for i in effects[:MOST_NAMED])
        if (more := len(effects) - MOST_NAMED) > 0:
            listed = "all the others" if len(effects) == p - 1 else f"{listed} and {more} more"
        if len(effects):
            rows.append((str(names[j]), listed))
    return pd.DataFrame(rows, columns=["cause", "effects"])
