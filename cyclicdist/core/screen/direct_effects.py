"""Direct effects by linear algebra alone: noisy, but sparse where total effects are not."""

import numpy as np

from cyclicdist.core.arrays import Bools, Floats


def direct_effects(shifts: Floats, own: Bools) -> Floats:
    """(E, p): what each target's first experiment would do, were the other targets held at the baseline.

    Each is a Schur complement: the shift itself, noise and all, less what goes through those others.
    The targets' `own` shifts, and the other experiments, stay as they are.
    """
    single = np.flatnonzero((own.sum(axis=1) == 1) & (own & (shifts != 0)).any(axis=1))
    targets, first = np.unique(own[single].argmax(axis=1), return_index=True)
    rows, direct = single[first], shifts.copy()
    inverse = np.linalg.pinv(shifts[np.ix_(rows, targets)])
    diagonal = inverse.diagonal()
    with np.errstate(all="ignore"):
        direct[rows] = inverse @ shifts[rows] / diagonal[:, None]
        direct[np.ix_(rows, targets)] = inverse / (inverse * inverse.T - np.outer(diagonal, diagonal))
    return np.where(np.isfinite(direct) & ~own, direct, shifts)
