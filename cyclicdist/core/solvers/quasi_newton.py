"""L-BFGS with a preconditioner, and with a memory that outlives small changes to the objective."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from cyclicdist.core.arrays import Floats


class Curvature:
    """The last few steps and gradient changes, as an approximate inverse Hessian."""

    def __init__(self, precondition: Callable[[Floats], Floats], size: int = 6) -> None:
        self._precondition = precondition
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=size)
        self._scale = 1.0

    def learn(self, move: Floats, change: Floats) -> None:
        product = float(np.vdot(move, change))
        if product > 0:
            self._pairs.append((move.ravel(), change.ravel(), product))
            self._scale = product / float(np.vdot(change, self._precondition(change)))

    def forget(self) -> None:
        self._pairs.clear()

    def descent(self, gradient: Floats) -> Floats:
        """The quasi-Newton direction, by the two-loop recursion."""
        direction, size, amounts = -gradient.ravel(), gradient.size, []
        for move, change, product in reversed(self._pairs):
            amounts.append(ddot(move, direction) / product)
            direction = daxpy(change, direction, size, -amounts[-1])
        direction = self._scale * self._precondition(direction.reshape(gradient.shape)).ravel()
        for move, change, product in self._pairs:
            direction = daxpy(move, direction, size, amounts.pop() - ddot(change, direction) / product)
        return direction.reshape(gradient.shape)
