"""The names in simulated samples: the variables', which come with B, and those of a screen's guides."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cyclicdist.core.arrays import Floats, as_effects
from cyclicdist.core.model.departures import is_screen
from cyclicdist.core.model.sampling import Sampler
from cyclicdist.errors import InputError
from cyclicdist.samples.statistics import variable_labels


def labelled_effects(B: ArrayLike, p: int) -> tuple[Floats, list[Any] | None]:
    """B as an array, and its variables' names, unless they are merely numbered. Causes follow the effects."""
    if isinstance(B, pd.DataFrame):
        dims = (B.index.name, B.columns.name)
        B = xr.DataArray(B.to_numpy(), [("rows", B.index.tolist()), ("columns", B.columns.tolist())])
        B = B.T if dims == ("cause", "effect") else B
    if not isinstance(B, xr.DataArray) or B.shape != (p, p):
        return as_effects(B, p=p), None
    B = B.T if B.dims == ("cause", "effect") else B
    effects, causes = (variable_labels(B[dim].values.tolist(), p).tolist() for dim in B.dims)
    numbers, values = list(range(p)), B.values
    if set(effects) == set(causes):
        values = values[:, pd.Index(causes).get_indexer(effects)]
    elif numbers not in (effects, causes):
        raise InputError("B must have the same variables as effects and as causes.")
    elif effects == numbers:
        effects = causes
    return as_effects(values, p=p), None if effects == numbers else effects


def guide_labels(sampler: Sampler, names: Sequence[Any] | None) -> dict[str, np.ndarray]:
    """A screen's `target` and `guide` by experiment: "Raf" and "Raf_g2", or "" and "control_g1"."""
    if not is_screen(sampler.scenario):
        return {}
    labels = variable_labels(names, sampler.intervened.shape[1])
    targets = ["+".join(map(str, labels[row])) for row in sampler.intervened]
    seen: Counter[str] = Counter()
    guides = []
    for target in targets:
        seen[target] += 1
        guides.append(f"{target or 'control'}_g{seen[target]}")
    return {"target": np.array(targets, dtype=object), "guide": np.array(guides, dtype=object)}
