"""K-fold cross-validation, from each fold's sufficient statistics."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.penalised import Candidates, Choice, PenalisedEstimator, TuningRule
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.solution import Solution
from cyclicdist.core.tuning.search import RATIO, REACH

Solve = Callable[[PenalisedEstimator, float], Iterable[Solution]]
"""Gives the solutions to score on a fold, with each λ multiplied by the given factor."""


class CrossValidation(TuningRule):
    needs_folds = True

    def choose_lam(self, estimator: PenalisedEstimator) -> Choice:
        scores = _grow_grid(estimator)
        descending = sorted(scores, reverse=True)
        lam = min(descending, key=scores.__getitem__)
        *_, solution = estimator.solutions(descending[: descending.index(lam) + 1])
        return Choice(lam, solution, scores)

    def compare(
        self, estimator: PenalisedEstimator, lam: float, solutions: Sequence[Solution], make: Candidates
    ) -> list[float]:
        return _held_out_deviances(estimator, partial(_candidates, make, lam))


def _grow_grid(estimator: PenalisedEstimator) -> dict[float, float]:
    """The held-out deviance on a grid of λ, which grows while the best lies at one of its ends."""
    scores: dict[float, float] = {}
    lams = estimator.typical_lam * RATIO ** np.arange(-3.0, 3.0)
    while 1 / REACH < np.median(lams) / estimator.typical_lam < REACH:
        scores |= zip(lams.tolist(), _held_out_deviances(estimator, partial(_path, lams)), strict=True)
        best = min(scores, key=lambda lam: (scores[lam], lam))
        if best == min(scores):
            lams = best * RATIO ** np.arange(1.0, 4.0)
        elif best == max(scores):
            lams = best * RATIO ** np.arange(-3.0, 0.0)
        else:
            break
    return scores


def _path(lams: Floats, estimator: PenalisedEstimator, factor: float) -> Iterable[Solution]:
    return estimator.solutions((factor * lams).tolist())


def _candidates(
    make: Candidates, lam: float, estimator: PenalisedEstimator, factor: float
) -> Iterable[Solution]:
    return make(estimator, factor * lam)


def _held_out_deviances(estimator: PenalisedEstimator, solve: Solve) -> list[float]:
    by_fold = estimator.data.on_each_fold(partial(_score_fold, estimator.on_other_data(), solve))
    return np.sum(by_fold, axis=0).tolist()


def _score_fold(
    make_estimator: Callable[[Data], PenalisedEstimator], solve: Solve, folds: Sequence[Moments], k: int
) -> Floats:
    train, test = pool([*folds[:k], *folds[k + 1 :]]), Data(folds[k])
    estimator = make_estimator(Data(train))
    # λ follows the noise level, which is higher with a fold left out.
    solutions = solve(estimator, np.sqrt(1 + test.moments.n / train.n))
    return np.array([estimator.held_out_deviance(s.B * estimator.loss.units, test) for s in solutions])
