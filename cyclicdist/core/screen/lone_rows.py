"""The noise of a table with one row for each experiment, which only its quieter values can show.

    Var(noise[e, j]) = row[e] · variable[j]

Each factor is found like a drift, given the other. Targets and other variables are pooled apart, or idle
genes would teach that all of a variable's spread is noise.
"""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.direct_effects import direct_effects
from cyclicdist.core.screen.drift import EFFECT_RATES, estimate_drift
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.replicates import Contrasts

LEAST_NOISE = 0.02  # of a variable's variance between experiments
_LEAST_ROW = 0.05  # of the usual row's variance


def lone_row_variances(values: Floats, seen: Bools, baseline_weights: Floats, library: Library) -> Floats:
    """(E, p) for shifts in units of each variable's spread between the experiments.

    In a well-connected network few shifts are quiet, but most direct effects are. Those carry more noise, so
    both tables err on the large side, and the one that shows less noise is taken.
    """
    total, direct = (
        _row_by_variable(table, seen, baseline_weights, library)
        for table in (values, direct_effects(values, library.intervened))
    )
    for kind in _kinds(library):
        if np.log(direct[:, kind] / total[:, kind]).mean() < 0:
            total[:, kind] = direct[:, kind]
    return total


def _kinds(library: Library) -> list[Bools]:
    targeted = library.intervened.sum(axis=0) > 0
    return [kind for kind in (targeted, ~targeted) if kind.any()]


def _row_by_variable(values: Floats, seen: Bools, baseline_weights: Floats, library: Library) -> Floats:
    degrees = 1.0 * (seen & ~library.intervened)
    reach = (values**2 * library.intervened).sum() / max(library.intervened.any(axis=1).sum(), 1) / 4
    if from_median := baseline_weights[~library.controls].any():
        values = values - np.ma.median(np.ma.masked_array(values, degrees == 0), axis=0).filled(0)
        # The middle values make the median, and so lie near it however noisy they are. Only the rest count.
        nearest = np.abs(values).min(axis=0, where=degrees > 0, initial=np.inf)
        outer = degrees * ~np.isclose(np.abs(values), nearest)
        degrees = np.where(outer.any(axis=0), outer, degrees)
    else:
        degrees *= 1 - baseline_weights[:, None]
    degrees += 1e-6 * seen  # so that what has nothing to tell takes the prior, and not the least noise
    rows: Floats = np.ones(len(values))
    ones, variables = np.ones(values.shape), np.empty(library.p)
    effects = (reach / 10, reach)
    for _ in range(2):
        rows /= np.median(rows)
        # A noisy row moves a median far less than a mean.
        baseline = (baseline_weights**2 * (np.mean(rows**-0.5) ** -2 if from_median else rows)).sum()
        loading = (rows + baseline)[:, None] * ones
        for kind in _kinds(library):
            some = Contrasts(*(part[:, kind] for part in (values, LEAST_NOISE * loading, loading, degrees)))
            variables[kind] = LEAST_NOISE + estimate_drift(some, EFFECT_RATES[:-2], effects).variances
        loading = (variables * ones).T
        turned = Contrasts(values.T, (_LEAST_ROW + baseline) * loading, loading, degrees.T)
        rows = _LEAST_ROW + estimate_drift(turned, EFFECT_RATES, effects, own_rates=True).variances
    return np.outer(rows, variables)
