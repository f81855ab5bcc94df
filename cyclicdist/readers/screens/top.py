"""Choosing the variables of a wide screen, in a way that does not make discoveries of its own.

Among 20,000 genes that do not respond, the 200 with the largest shifts all look as if they did, and a fit
to those alone would join them with edges. So a gene is chosen for its shift only if that is beyond chance
among all the genes and targets. The other places go by the mean level, which is independent of the shifts.
"""

import numpy as np
from scipy.special import stdtrit

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.readers.screens.adjustment import Sums, regress

_FAMILY_ERROR = 0.05  # the chance that any gene is chosen for a shift that is only noise
_MANY = 20  # scores, whose median shows how far they spread without any response
_NORMAL_MEDIAN = 0.6745  # of |z|


def choose_top(sums: Sums, targeted: Bools, top: int, has_controls: bool) -> tuple[Bools, int]:
    """The columns that are `targeted` and `top` more, and how many of those respond.

    `sums` are by set of targets, with squares, and the controls, if any, are first.
    """
    G, p = sums.y.shape
    freedom = sums.sizes.sum() - G - sums.z.shape[1]
    score = np.zeros(p)
    if G > 1 and freedom >= 3:
        score = _scores(sums, freedom, has_controls).max(axis=0)
        score[score < -stdtrit(freedom, _FAMILY_ERROR / (2 * G * p))] = 0
    order = np.lexsort((-sums.y.sum(axis=0), -score))
    further = order[~targeted[order]][:top]
    chosen = targeted.copy()
    chosen[further] = True
    return chosen, int(np.count_nonzero(score[further]))


def _scores(sums: Sums, freedom: float, has_controls: bool) -> Floats:
    """(targets, p): each shift's size, in standard errors."""
    assert sums.yy is not None
    sizes = sums.sizes[:, None]
    adjustment = regress(sums, np.arange(len(sizes)), has_controls)
    squares = np.maximum(sums.yy - sums.y**2 / sizes, 0)
    total = np.maximum(squares.sum(axis=0), 1e-300)
    unexplained = np.clip(1 - (adjustment.slopes * sums.within()[1]).sum(axis=0) / total, 1e-6, 1)
    # A rare gene's few counts are far from normal. Its variance rises with its mean, so that the larger of
    # the group's own variance and the pooled one is safe on both sides.
    variance = np.maximum(squares / np.maximum(sizes - 1, 1), total / freedom, out=squares)
    variance /= sizes
    variance += adjustment.variance[:, None] * (total / freedom)
    shifts = (sums.y - sums.z @ adjustment.slopes) / sizes
    if has_controls:
        shifts -= shifts[0]
        variance += variance[0]
    else:
        shifts -= np.median(shifts, axis=0)
        variance += 2 * total / freedom / sizes.sum()
    z = (np.abs(shifts) / np.sqrt(variance * unexplained))[int(has_controls) :]
    z[adjustment.confounded[int(has_controls) :]] = 0
    # Drift between experiments widens all the scores of a target, or of a gene.
    lively = total > np.median(total) / 2
    if lively.sum() >= 5 * _MANY:
        z /= np.maximum(np.median(z[:, lively], axis=1, keepdims=True) / _NORMAL_MEDIAN, 1)
    if len(z) >= _MANY:
        z /= np.maximum(np.median(z, axis=0) / _NORMAL_MEDIAN, 1)
    return z
