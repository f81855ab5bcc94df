"""A Newton step for L(B) + λ‖B‖₁, for when collinear causes or strong loops make first-order steps crawl."""

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Floats
from cyclicdist.core.likelihood.hessian import observed_hessian
from cyclicdist.core.likelihood.loss import Likelihood

_MOST_ENTRIES = 3000  # the Hessian is dense
_DAMPINGS = 10.0 ** np.arange(-9, 2)  # shares of its diagonal, added until it is positive definite
_PASSES = 4  # of setting to zero the entries that would change sign, and solving again for the others
_STEP_OVERHEAD = 1e6  # what a first-order step costs in Python, in floating-point operations


def newton_cost(loss: Likelihood, B: Floats) -> int:
    """Roughly how many first-order steps take as long as one Newton step."""
    E, p, m = loss.moments.E, len(B), np.count_nonzero(B)
    return int((E * (3 * p**3 + 10 * m**2 + _STEP_OVERHEAD / 4) + m**3) / (10 * p**3 + _STEP_OVERHEAD)) + 5


def newton_direction(loss: Likelihood, B: Floats, gradient: Floats, lam: Floats) -> Floats | None:
    """A move after which no penalised entry has changed its sign. None if there are too many entries."""
    working = (B != 0) | (np.abs(gradient) > lam)
    if not 0 < working.sum() <= _MOST_ENTRIES:
        return None
    hessian, b, weights = observed_hessian(loss, B, working), B[working], lam[working]
    hessian += np.tril(hessian, -1).T
    diagonal = np.abs(hessian.diagonal())
    damping = next((d for d in _DAMPINGS if not lapack.dpotrf(hessian + np.diag(d * diagonal))[1]), None)
    if damping is None:
        return None
    hessian += np.diag(2 * damping * diagonal)

    signs = np.where(b != 0, np.sign(b), -np.sign(gradient[working]))
    slope, free, move = gradient[working] + weights * signs, np.ones(len(b), dtype=bool), -b
    for _ in range(_PASSES):
        pull = slope[free] - hessian[np.ix_(free, ~free)] @ b[~free]
        move[free] = -lapack.dposv(hessian[np.ix_(free, free)], pull)[1]
        crossing = free & ((b + move) * signs < 0) & (weights > 0)
        move[crossing], free = -b[crossing], free & ~crossing
        if not (crossing.any() and free.any()):
            break
    direction = np.zeros_like(B)
    direction[working] = move
    return direction
