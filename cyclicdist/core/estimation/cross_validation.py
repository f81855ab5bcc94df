"""K-fold cross-validation, from each fold's sufficient statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.leash import leashed_solutions
from cyclicdist.core.estimation.recipe import Recipe
from cyclicdist.core.estimation.search import RATIO, REACH
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import Moments, pool
from cyclicdist.core.shards import LocalShards

FoldTask = Callable[[Sequence[Moments], int], Floats]
FoldRunner = Callable[[FoldTask, Sequence[Moments]], Sequence[Floats]]


def one_by_one(task: FoldTask, folds: Sequence[Moments]) -> list[Floats]:
    return [task(folds, k) for k in range(len(folds))]


@dataclass(frozen=True)
class CrossValidation:
    folds: Sequence[Moments]
    noise: str
    run: FoldRunner

    def by_lam(self, recipe: Recipe, typical_lam: float) -> dict[float, float]:
        """The held-out deviance on a grid of λ, which grows while the best lies at one of its ends."""
        scores: dict[float, float] = {}
        lams = typical_lam * RATIO ** np.arange(-3.0, 3.0)
        while 1 / REACH < np.median(lams) / typical_lam < REACH:
            scores |= zip(lams.tolist(), self._scores(recipe, lams.tolist(), False), strict=True)
            best = min(scores, key=lambda lam: (scores[lam], lam))
            if best == min(scores):
                lams = best * RATIO ** np.arange(1.0, 4.0)
            elif best == max(scores):
                lams = best * RATIO ** np.arange(-3.0, 0.0)
            else:
                break
        return scores

    def by_leash(self, recipe: Recipe, lam: float) -> list[float]:
        return self._scores(recipe, [lam], True)

    def _scores(self, recipe: Recipe, lams: list[float], leashed: bool) -> list[float]:
        task = partial(_score_fold, recipe, self.noise, lams, leashed)
        return np.sum(self.run(task, self.folds), axis=0).tolist()


def _score_fold(
    recipe: Recipe, noise: str, lams: list[float], leashed: bool, folds: Sequence[Moments], k: int
) -> Floats:
    train, test = pool([*folds[:k], *folds[k + 1 :]]), folds[k]
    loss, held_out = (Likelihood(part, noise, LocalShards(part)) for part in (train, test))
    estimator = recipe.follow(loss)
    # λ follows the noise level, which is higher with a fold left out.
    lams = [lam * np.sqrt(1 + test.n / train.n) for lam in lams]
    solutions = leashed_solutions(estimator, lams[0]) if leashed else estimator.path(lams)
    return np.array([estimator.held_out(solution.B * loss.units, held_out) for solution in solutions])
