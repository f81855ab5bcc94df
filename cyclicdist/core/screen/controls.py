"""Whether the controls can anchor the shifts. From another batch, they would make every target a cause."""

import numpy as np

from cyclicdist.core.screen.moments import ScreenMoments

_LEAST_TARGETS = 8  # sets of them, for the typical one to leave a variable alone
_MOST_SQUARE = 16.0  # that one variable may add, so that a response which many targets share is not enough


def controls_stand_apart(moments: ScreenMoments) -> bool:
    """Whether many variables differ between the controls and the median experiment by more than chance."""
    controls, targeted = moments.controls, ~moments.controls
    groups = len(np.unique(moments.groups[targeted]))
    tested = (moments.within_variances > 0) & (4 * moments.intervened.sum(axis=0) < targeted.sum())
    if groups < _LEAST_TARGETS or not tested.any():
        return False
    alone = np.where(moments.intervened, np.nan, moments.means)[np.ix_(targeted, tested)]
    centre, rows = np.nanmedian(alone, axis=0), moments.counts[controls]
    spread = 1.4826 * np.nanmedian(np.abs(alone - centre), axis=0)
    sampling = moments.within_variances[tested]
    # A median is π/2 times as variable as a mean. What drift the controls have shows among the others too.
    typical = np.maximum(spread**2, sampling / np.median(moments.counts[targeted]))
    drift = np.maximum(spread**2 - sampling / np.median(moments.counts[targeted]), 0)
    variances = np.pi / 2 * typical / groups + sampling / rows.sum() + drift * (rows @ rows) / rows.sum() ** 2
    squares = (np.average(moments.means[controls][:, tested], axis=0, weights=rows) - centre) ** 2 / variances
    return bool(np.minimum(squares, _MOST_SQUARE).mean() > 1.5 + 5 * np.sqrt(2 / tested.sum()))
