"""A search along λ that finds its own range: walk until clearly past the best, then refine."""

from collections.abc import Callable

import numpy as np

from cyclicdist.core.estimation.penalised import Choice, PenalisedEstimator
from cyclicdist.core.solution import Solution

RATIO = 0.75  # between neighbouring λ
REACH = 1e3  # how far from the typical λ a search may go

Score = Callable[[Solution, float], float]


def search(estimator: PenalisedEstimator, score: Score, patience: int, floor: float = 0.0) -> Choice:
    """The λ of least score, not below `floor`. A walk ends after `patience` failures in a row."""
    first = estimator.search_from * estimator.typical_lam
    solution = estimator.solve(first, None)
    best = Choice(first, solution, scores := {first: score(solution, first)}, floor)

    def attempt(lam: float, warm: Solution) -> Solution:
        nonlocal best  # only the best solution is kept, since each can be large
        solution = estimator.solve(lam, warm)
        scores[lam] = score(solution, lam)
        if scores[lam] < scores[best.lam]:
            best = best._replace(lam=lam, solution=solution)
        return solution

    def walk(ratio: float) -> None:
        lam, solution, failures = best.lam, best.solution, 0
        lowest, highest = max(floor, estimator.typical_lam / REACH), estimator.typical_lam * REACH
        while failures < patience and lowest < lam * ratio < highest:
            if ratio > 1 and not estimator.support(solution.B).any():
                return
            if ratio < 1 and not solution.converged:  # a smaller λ would only be harder
                return
            lam *= ratio
            solution = attempt(lam, solution)
            # Going down, an empty graph only means that the path has not begun.
            failures = 0 if best.lam == lam else failures + bool(estimator.support(solution.B).any())

    walk(RATIO)
    if best.lam == first:
        walk(1 / RATIO)
    if abs(offset := _vertex(scores, best.lam)) > 0.05:
        attempt(best.lam * RATIO**offset, best.solution)
    return best


def _vertex(scores: dict[float, float], lam: float) -> float:
    """How many steps below `lam` the parabola through it and its neighbours has its least."""
    lams = sorted(scores)
    if lam in (lams[0], lams[-1]):
        return 0.0
    above, middle, below = (scores[lams[lams.index(lam) + k]] for k in (1, 0, -1))
    bend = above - 2 * middle + below
    return (above - below) / (2 * bend) if np.isfinite(bend) and bend > 0 else 0.0
