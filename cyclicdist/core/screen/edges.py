"""From the posterior to what may be claimed: which edges are listed, and their intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.knowledge import Knowledge
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.rows import RowPosterior
from cyclicdist.core.screen.shifts import MOVED_FROM

_LEAST_MOVERS = 3


class Claims(NamedTuple):
    """(p, p) arrays for standardised variables. Numbers are NaN where the interventions say nothing."""

    support: Bools
    standard_error: Floats
    lower: Floats
    upper: Floats
    q_value: Floats

    @classmethod
    def nothing(cls, knowledge: Knowledge) -> "Claims":
        return cls(knowledge.required, *(np.full(knowledge.required.shape, np.nan) for _ in range(4)))


def moved_variables(equations: Equations) -> Bools:
    """(p,): whether any experiment clearly moved a variable, as its target or through others."""
    values, precisions = equations.measured
    threshold = max(MOVED_FROM, -ndtri(0.005 / max(values.shape[1], 1)))
    return equations.targeted | (values**2 * precisions > threshold**2).any(axis=1)


def poorly_shown(equations: Equations, weights: Floats) -> Bools:
    """(p, p): entries that the model may need, but that the shifts do not plainly show.

    One kind has no effect when its cause is targeted, and so must cancel a longer path exactly. The other has
    a cause that was never targeted, and too few experiments moved it to rule out a coincidence.
    """
    values, precisions = equations.measured
    movers = (values**2 * precisions > MOVED_FROM**2).sum(axis=1)
    doubtful = np.tile(~equations.targeted & (movers < _LEAST_MOVERS), (len(weights), 1))
    profiles, causes = equations.own_profiles
    direct, errors = weights[:, causes], 1 / np.sqrt(np.maximum(precisions[:, profiles], 1e-100))
    cancelled = values[:, profiles] * np.sign(direct) < np.minimum(2 * errors, np.abs(direct) - 3 * errors)
    doubtful[:, causes] |= cancelled
    return doubtful


def claims(
    posterior: RowPosterior,
    cautious: RowPosterior,
    doubtful: Bools,
    targeted: Bools,
    moved: Bools,
    knowledge: Knowledge,
) -> Claims:
    """Edges from causes that are not `targeted` (p,) must also hold in the `cautious` posterior.

    Entries that are `doubtful` (p, p) count as no more likely than not.
    """
    chances = np.where(targeted, posterior.inclusion, np.minimum(posterior.inclusion, cautious.inclusion))
    disputed = (posterior.weights - cautious.weights) ** 2 > 9 * (cautious.variances + cautious.spreads)
    chances = np.where(doubtful | (disputed & ~targeted), np.minimum(chances, 0.5), chances)
    # If neither of two variables was targeted, and one only follows the other, the reverse fits as well.
    sole = (chances > 0.5).sum(axis=1) == 1
    chances[np.ix_(sole & ~targeted, ~targeted)] /= 2

    weights = np.where(targeted, posterior.weights, cautious.weights)
    variances = np.where(targeted, *(part.variances + part.spreads for part in (posterior, cautious)))
    known = knowledge.allowed & moved
    error = np.sqrt(np.where(known, variances, np.nan))
    # The interval of the weight were it an edge, stretched to zero unless it surely is one.
    nearest = np.where((chances < 0.975) & ~knowledge.required, 0.0, posterior.means)
    reach = ndtri(0.975) * error
    lower = np.minimum(weights - reach, np.minimum(nearest, posterior.means))
    upper = np.maximum(weights + reach, np.maximum(nearest, posterior.means))

    q_value, tested = np.full(chances.shape, np.nan), known & ~knowledge.required
    q_value[tested] = _q_values(chances[tested])
    given = known & knowledge.required
    q_value[given] = np.minimum(2 * ndtr(-np.abs(weights[given]) / error[given]) * given.sum(), 1)
    return Claims((tested & (chances > 0.5)) | knowledge.required, error, lower, upper, q_value)


def _q_values(chances: Floats) -> Floats:
    """The expected share of false edges among those at least as likely.

    An edge that is probably absent gets its own chance of being false, so that it cannot ride on sure ones.
    """
    q_values = np.clip(1 - chances, 0, 1)
    likely = np.flatnonzero(chances > 0.5)
    likely = likely[np.argsort(q_values[likely], kind="stable")]
    q_values[likely] = np.cumsum(q_values[likely]) / np.arange(1, len(likely) + 1)
    return q_values
