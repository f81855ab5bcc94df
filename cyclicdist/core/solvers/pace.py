"""How many iterations a solver may take, and finding out early that they will not be enough."""

import math

_FIRST_VERDICT = 400  # iterations. Convergence often pauses for a while, so none is judged sooner
_VERDICT_EVERY = 50
_BENEFIT_OF_THE_DOUBT = 3  # solvers tend to speed up near the end


class Pace:
    """Extrapolates the latest half of a solver's progress, to see whether it would finish within `budget`."""

    def __init__(self, budget: int) -> None:
        self._budget, self._least = budget, math.inf
        self._history = [math.inf]  # the least error at every _VERDICT_EVERY iterations

    def hopeless(self, iteration: int, error: float) -> bool:
        """Whether log(error), falling at three times its recent rate, would still be positive at the budget.

        `error` is in multiples of the tolerance.
        """
        self._least = min(self._least, error)
        if iteration >= self._budget:
            return True
        if iteration < _VERDICT_EVERY * len(self._history):
            return False
        self._history.append(self._least)
        if iteration < _FIRST_VERDICT or self._least <= 1:
            return False
        rate = math.log(self._history[len(self._history) // 2] / self._least) / (iteration / 2)
        return not rate * _BENEFIT_OF_THE_DOUBT * (self._budget - iteration) > math.log(self._least)


def most_iterations(p: int) -> int:
    """Small problems can afford the many steps that an ill-conditioned one takes."""
    return max(1500, min(5_000_000 // p**2, 20_000))
