"""K-fold cross-validation, from each fold's sufficient statistics."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.penalised import Candidates, Choice, PenalisedEstimator, TuningRule
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.solution import Solution
from cyclicdist.core.tuning.search import RATIO, REACH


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
        return _held_out_deviances(estimator, make, lam)


def _grow_grid(estimator: PenalisedEstimator) -> dict[float, float]:
    """The held-out deviance on a grid of λ, which grows while the best lies at one of its ends."""
    scores: dict[float, float] = {}
    lams = estimator.typical_lam * RATIO ** np.arange(-3.0, 3.0)
    while 1 / REACH < np.median(lams) / estimator.typical_lam < REACH:
        deviances = _held_out_deviances(estimator, PenalisedEstimator.solutions, lams)
        scores |= zip(lams.tolist(), deviances, strict=True)
        best = min(scores, key=lambda lam: (scores[lam], lam))
        if best == min(scores):
            lams = best * RATIO ** np.arange(1.0, 4.0)
        elif best == max(scores):
            lams = best * RATIO ** np.arange(-3.0, 0.0)
        else:
            break
    return scores


def _held_out_deviances(estimator: PenalisedEstimator, make: Candidates, lam: float | Floats) -> list[float]:
    """Of each solution in `make(estimator, lam)`, summed over the folds."""
    data, remake = estimator.data, partial(type(estimator), options=estimator.options_for_folds())
    by_fold = data.map_tasks(partial(_score_fold, remake, make, lam), data.folds, len(data.folds))
    return np.sum(by_fold, axis=0).tolist()


def _score_fold(
    remake: Callable[[Data], Any], make: Candidates, lam: float | Floats, folds: Sequence[Moments], k: int
) -> Floats:
    train, test = pool([*folds[:k], *folds[k + 1 :]]), Data(folds[k])
    estimator = remake(Data(train))
    # λ follows the noise level, which is higher with a fold left out.
    solutions = make(estimator, lam * np.sqrt(1 + test.moments.n / train.n))
    return np.array([estimator.held_out_deviance(s.B * estimator.loss.units, test) for s in solutions])
