"""The noise of a table with one row for each experiment, which only its quieter values can show.

    Var(noise[e, j]) = row[e] · variable[j]

Each factor is found like a drift, given the other. The variables' factors are pooled in the data's own units:
in units of their spread, a variable with many effects would seem to have much noise.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.direct_effects import direct_effects
from cyclicdist.core.screen.drift import EFFECT_RATES, WIDTHS, estimate_drift
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.replicates import Contrasts

LEAST_NOISE = 0.02  # of the usual variance between experiments
_LEAST_ROW = 0.05  # of the usual row's variance
_MOST_RATIO = 20  # to the usual spread, past which a variable must have units of its own


def lone_row_variances(
    values: Floats, seen: Bools, scale: Floats, baseline_weights: Floats, library: Library
) -> Floats:
    """(E, p) for shifts in units of `scale`, which is each variable's spread between the experiments.

    In a well-connected network few shifts are quiet, but most direct effects are. Those carry more noise, so
    both tables err on the large side, and the one that shows less noise is taken.
    """
    units = np.clip(np.median(scale) / scale, 1 / _MOST_RATIO, _MOST_RATIO)
    found = (
        _row_by_variable(table / units, seen, baseline_weights, library)
        for table in (values, direct_effects(values, library.intervened))
    )
    return min(found, key=lambda variances: np.log(variances).mean()) * units**2


def _row_by_variable(values: Floats, seen: Bools, baseline_weights: Floats, library: Library) -> Floats:
    degrees = 1.0 * (seen & ~library.intervened)
    reach = (values**2 * library.intervened).sum() / max(library.intervened.any(axis=1).sum(), 1) / 4
    if from_median := baseline_weights[~library.controls].any():
        values = values - np.ma.median(np.ma.masked_array(values, degrees == 0), axis=0).filled(0)
        # The middle values make the median, and so lie near it however noisy they are.
        nearest = np.abs(values).min(axis=0, where=degrees > 0, initial=np.inf)
        degrees *= ~np.isclose(np.abs(values), nearest)
    else:
        degrees *= 1 - baseline_weights[:, None]
    degrees += 1e-6 * seen  # so that what has nothing to tell takes the prior, and not the least noise
    rows: Floats = np.ones(len(values))
    ones = np.ones(values.shape)
    for _ in range(2):
        rows /= np.median(rows)
        # A noisy row moves a median far less than a mean.
        baseline = (baseline_weights**2 * (np.mean(rows**-0.5) ** -2 if from_median else rows)).sum()
        loading = (rows + baseline)[:, None] * ones
        contrasts = Contrasts(values, LEAST_NOISE * loading, loading, degrees)
        variables = LEAST_NOISE + _above_least(contrasts, reach, np.append(WIDTHS, 2 * WIDTHS[-1]))
        loading = (variables * ones).T
        turned = Contrasts(values.T, (_LEAST_ROW + baseline) * loading, loading, degrees.T)
        rows = _LEAST_ROW + _above_least(turned, reach, WIDTHS)
    return np.outer(rows, variables)


def _above_least(contrasts: Contrasts, reach: float, widths: Floats) -> Floats:
    return estimate_drift(contrasts, EFFECT_RATES, (reach / 10, reach), False, True, widths).variances
