"""Whether the controls can anchor the shifts. From another batch, they would make every target a cause.

They also differ from the median experiment if most targets share a response. A response grows with a guide's
strength, and a batch does not. Where that does not show, the difference counts as nobody's effect.
"""

from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.screen.library import Library
from cyclicdist.core.screen.replicates import CLEAR

_LEAST_TARGETS = 8  # sets of them, for the typical one to leave a variable alone


class ControlsBatch(NamedTuple):
    """mean[e] ≈ the median experiment + shares[e] · offset, apart from e's effects."""

    offset: Floats  # (p,) of the controls, in standard deviations
    shares: Floats  # (E,): about one in the controls' batch, and zero outside it


def controls_batch(moments: Moments, library: Library, scale: Floats) -> ControlsBatch | None:
    """None unless many variables differ between the controls and the median experiment, as by a batch."""
    seen = np.broadcast_to(moments.each.sizes > 0, moments.means.shape)
    sizes = moments.each.sizes.max(axis=1)
    controls, targeted = library.controls & (sizes > 0), ~library.controls & (sizes > 0)
    groups = len(np.unique(library.groups[targeted]))
    tested = seen[controls | targeted].all(axis=0) & (moments.within_variances > 0)
    tested &= 4 * moments.intervened.sum(axis=0) < targeted.sum()
    if groups < _LEAST_TARGETS or not tested.any():
        return None
    values, hidden, rows = moments.means / scale, moments.intervened | ~seen, sizes[controls]
    values -= np.ma.median(np.ma.masked_array(values, hidden)[targeted], axis=0).filled(0)
    means = np.ma.masked_array(values, hidden)
    offset = np.ma.average(means[controls], axis=0, weights=rows).filled(0)
    spread = 1.4826 * np.ma.median(np.abs(means[targeted]), axis=0).filled(0)
    # A median is π/2 times as variable as a mean. What drift the controls have shows among the others too.
    sampling = 1 / np.median(sizes[targeted])
    drift = np.maximum(spread**2 - sampling, 0)
    variances = (
        np.pi / 2 * (sampling + drift) / groups + (1 + drift * (rows @ rows) / rows.sum()) / rows.sum()
    )
    squares = np.minimum(offset**2 / variances, CLEAR**2) * tested  # so that a few variables cannot decide
    if squares[tested].mean() <= 1.5 + 5 * np.sqrt(2 / tested.sum()):
        return None
    ratios, weights = (means / offset).filled(0), squares * ~hidden + 1e-12
    shares = np.quantile(ratios, 0.5, axis=1, weights=weights, method="inverted_cdf")
    pushes, single = (values * moments.intervened * seen).sum(axis=1), targeted & library.single
    if _grows_with_push(1 - shares[single], pushes[single], library.groups[single]):
        return None
    return ControlsBatch(offset, shares)


def _grows_with_push(responses: Floats, pushes: Floats, groups: Ints) -> bool:
    """Whether, among a target's guides, the response is clearly nearer to proportional than to constant."""
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    response, push = (np.bincount(groups, part)[groups] / sizes[groups] for part in (responses, pushes))
    # Weighting by the push keeps a target whose own value barely moves from drowning the others.
    expected, found = (pushes - push) * response * np.sign(push), (responses - response) * np.abs(push)
    product, square = expected @ found, expected @ expected
    degrees = np.count_nonzero(push) - len(np.unique(groups[push != 0])) - 1
    is_clear = product**2 * degrees > CLEAR**2 * (square * (found @ found) - product**2)  # the slope's t-test
    return bool(product > square / 2 and is_clear and degrees > 0)
