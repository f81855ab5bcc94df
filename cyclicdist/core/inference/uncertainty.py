"""Standard errors, intervals and q-values for the entries of B.

A penalised estimate is biased, so these rest on a refit without the penalty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.knowledge import Knowledge


class Refit(NamedTuple):
    """(p, p) arrays for standardised effects."""

    B: Floats  # zero where an entry was not freed
    freed: Bools
    centre: Floats  # B where it was freed, and elsewhere the estimate that the entry would have if it were
    inverse_hessian: Floats  # of L, entry by entry: κ times the variance. NaN where the data say nothing
    warnings: Sequence[str] = ()
    cautions: Sequence[str] = ()


def edge_uncertainty(
    loss: Likelihood, refit: Refit, knowledge: Knowledge
) -> tuple[Floats, Floats, Floats, Floats]:
    """Standard errors, the two ends of 95% intervals, and q-values over all the entries that may be edges.

    Each is (p, p) and in the data's units, with NaN where no edge is allowed or the data say nothing.
    """
    centre, units = refit.centre, loss.units
    inflation = loss.variance_inflation(refit.freed.sum(axis=1))
    error = np.sqrt(refit.inverse_hessian * inflation[:, None] / loss.kappa)
    error[~knowledge.allowed] = np.nan
    tested, q_value = np.isfinite(error) & np.isfinite(centre), np.full(centre.shape, np.nan)
    q_value[tested] = q_values(2 * ndtr(-np.abs(centre[tested]) / error[tested]))
    reach = ndtri(0.975) * error
    return error * units, (centre - reach) * units, (centre + reach) * units, q_value


def q_values(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's. Importing SciPy's would add most of a second to every worker's start."""
    descending = np.argsort(-p_values)
    q_values = np.empty_like(p_values)
    q_values[descending] = np.minimum.accumulate(
        p_values[descending] * len(p_values) / np.arange(len(p_values), 0, -1)
    )
    return q_values
