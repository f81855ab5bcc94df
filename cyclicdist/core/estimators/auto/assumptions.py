"""Whether a screen bears out the likelihood's model: hard interventions, independent noise, no batches.

These checks need no likelihood fit. They catch the gross departures, on which that fit would crawl.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.screen.covariance_equations import CovarianceEquations, leak
from cyclicdist.core.screen.shifts import Shifts

_LEAST_ROWS = 5  # in the typical intervention
_MOST_BETWEEN = 0.5  # τ² over the sampling variance, before there is a graph to sharpen the test
_MOST_ADJUSTMENT = 0.2  # the variance that adjusting for covariates adds, over the sampling variance
_FEW_HITS = 2  # off-target ones, which the later tests can weigh
_FEW_PAIRS = 20  # of targets, among which a few covariances could be most
_LINKED = 5.0  # standard errors of a partial correlation
_MOST_LINKS = 8  # for each edge. An edge makes one, and each pair of an effect's causes another.


class Check(NamedTuple):
    outcome: Literal["passed", "failed", "untested"]
    finding: str


def check(failed: bool | np.bool_, fault: str, all_clear: str) -> Check:
    return Check("failed", fault) if failed else Check("passed", all_clear)


def before_fitting(shifts: Shifts, moments: Moments, covariances: CovarianceEquations) -> Iterator[Check]:
    library = shifts.library
    if not shifts.has_spread or np.median(moments.counts[~library.controls]) < _LEAST_ROWS:
        yield Check("untested", "The experiments have too few rows to test the likelihood's assumptions.")
        return
    if shifts.has_replicates or shifts.samples:
        yield check(
            np.median(shifts.between_variances / shifts.typical_sampling)
            > max(_MOST_BETWEEN, 3 * np.sqrt(2 / np.median(shifts.error_degrees)))
            or (shifts.agreement.hit_chances > 0.9).sum() > _FEW_HITS,
            "Replicates differ by more than chance, as with batch effects or off-target hits.",
            "Experiments with the same targets agree, on the whole.",
        )
    yield check(
        (shifts.acts & ~shifts.moved.any(axis=1)).any() or not library.intervened.any(),
        "Some interventions shift other variables, though their target is unmoved or unmeasured.",
        "No intervention shifts other variables without moving its own target.",
    )
    if shifts.controls_differ or shifts.has_batches:
        yield Check("failed", "Some experiments differ from the rest in most variables, as batches do.")
    elif (
        shifts.adjustments * np.bincount(library.groups, moments.counts)[library.groups]
    ).max() > _MOST_ADJUSTMENT:
        yield Check("failed", "The covariates' effects are uncertain, which the likelihood would ignore.")
    if (found := leak(shifts, moments, covariances)) is not None:
        yield check(
            found.is_plain,
            "Targets covary as before when they are set, so the interventions are soft or do nothing.",
            "The interventions cut their targets from their causes.",
        )


def confounding(
    shifts: Shifts, moments: Moments, B: Floats, errors: Floats, targeted: Bools
) -> Iterator[Check]:
    """A coarse test at a sketch of the standardised B, which spares the likelihood a long and futile fit."""
    cov = moments.residual_cov(B * shifts.units) / np.outer(shifts.scale, shifts.scale)
    variances, among = cov.diagonal()[targeted], np.ix_(targeted, targeted)
    # An error in B would leave residuals that covary by about its size.
    allowed = (errors[among] * variances) ** 2
    allowed += allowed.T + np.outer(variances, variances) / moments.degrees_of_freedom.min()
    ratios = (cov[among] ** 2 / allowed)[~np.eye(len(variances), dtype=bool)]
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) <= _FEW_PAIRS:
        return
    # The sketch's own mistakes leave a few large covariances, and confounders leave many.
    yield check(
        np.quantile(ratios, 0.35) > 1,
        "Variables covary in ways that effects do not explain, as with confounders or measurement noise.",
        "There is no widespread covariance that the interventions leave unexplained.",
    )


def covariance_is_testable(shifts: Shifts, moments: Moments, shown: Bools) -> Check:
    """Whether the edges that the interventions have `shown` are enough to vouch for the rest."""
    degrees, correlation = (
        moments.degrees_of_freedom,
        moments.within_cov / np.outer(shifts.scale, shifts.scale),
    )
    precision = np.linalg.inv(correlation + max(moments.p / degrees.max(), 1e-6) * np.eye(moments.p))
    scores = precision**2 / np.outer(precision.diagonal(), precision.diagonal()) * degrees.min()
    if (links := int(np.triu(scores > _LINKED**2, 1).sum())) > _MOST_LINKS * (shown.sum() + 1):
        finding = f"Covariance links {links:,} pairs of variables, but interventions confirm {shown.sum():,}."
        return Check("untested", finding)
    return Check("passed", "The interventions show enough edges to put covariance to the test.")
