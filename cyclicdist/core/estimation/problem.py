"""One data set, and the estimates that can be made from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.bounds import theory_lam, theory_radius
from cyclicdist.core.estimation.criteria import information_criterion, oracle_error
from cyclicdist.core.estimation.cross_validation import CrossValidation, FoldRunner, one_by_one
from cyclicdist.core.estimation.estimators import Adaptive, Estimator
from cyclicdist.core.estimation.leash import SLACK_LEASH, leashed_solutions
from cyclicdist.core.estimation.options import check_options
from cyclicdist.core.estimation.recipe import Recipe, first_step
from cyclicdist.core.estimation.search import Search, at_end
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.model.moments import Moments
from cyclicdist.core.shards import LocalShards, Shards
from cyclicdist.core.solution import Solution


@dataclass(frozen=True, eq=False)
class Estimate:
    B: Floats  # in the data's units
    support: Bools
    lam: float
    objective: float
    iterations: int
    converged: bool
    radius: float = np.nan
    lam_at_end: bool = False
    scores: dict[float, float] = field(default_factory=dict)  # by λ
    radius_scores: dict[float, float] = field(default_factory=dict)
    inclusion: Floats | None = None


class Problem:
    """Tuning by "cv" needs `folds`, and tuning by "oracle" needs `truth`."""

    def __init__(
        self,
        moments: Moments,
        noise: str = "unit",
        solver: str = "fast",
        folds: Sequence[Moments] = (),
        truth: Floats | None = None,
        shards: Shards | None = None,
        run_folds: FoldRunner = one_by_one,
    ) -> None:
        self.loss = Likelihood(moments, noise, shards or LocalShards(moments))
        self._noise, self._solver, self._truth = noise, solver, truth
        self._validation = CrossValidation(folds, noise, run_folds)
        self._first_estimates: dict[tuple[str, bytes | None], Estimate] = {}

    def estimate(
        self,
        name: str,
        tuning: str = "auto",
        start: Floats | None = None,
        *,
        lam: float | None = None,
        centre: Floats | None = None,
        radius: float | None = None,
    ) -> Estimate:
        """Fit at `lam`, or at a tuned λ. `loc` is centred on `centre`, or on a first step from `start`."""
        check_options(name, self._noise, self._solver, tuning)
        if name == "loc":
            return self._loc(tuning, start, lam, centre, radius)
        if name == first_step(self.loss) and lam is None:
            return self._first_estimate(tuning, start)
        recipe = Recipe(name, self._solver, start)
        return self._tune_lam(recipe.follow(self.loss), recipe, tuning, lam)

    def path(
        self,
        name: str,
        lams: Sequence[float],
        start: Floats | None,
        centre: Floats | None,
        radius: float | None,
    ) -> list[Estimate]:
        """A fit at each of `lams`, each started from the one before."""
        check_options(name, self._noise, self._solver, "auto")
        recipe, reported = Recipe(name, self._solver, start), np.nan
        if name == "loc":
            centre = self._first_estimate("auto", start).B if centre is None else centre
            reported = self.estimate(name, centre=centre).radius if radius is None else radius
            recipe = Recipe(name, self._solver, centre, reported)
        estimator = recipe.follow(self.loss)
        return [
            replace(_report(estimator, solution, lam), radius=reported)
            for lam, solution in zip(lams, estimator.path(lams), strict=True)
        ]

    def _first_estimate(self, tuning: str, start: Floats | None) -> Estimate:
        """Kept, because a sweep asks for it both in its own right and as `loc`'s centre."""
        key = (tuning, None if start is None else start.tobytes())
        if key not in self._first_estimates:
            recipe = Recipe(first_step(self.loss), self._solver, start)
            self._first_estimates[key] = self._tune_lam(recipe.follow(self.loss), recipe, tuning, None)
        return self._first_estimates[key]

    def _loc(
        self,
        tuning: str,
        start: Floats | None,
        lam: float | None,
        centre: Floats | None,
        radius: float | None,
    ) -> Estimate:
        first_lam = None
        if centre is None:
            first = self._first_estimate(tuning, start)
            centre, first_lam = first.B, first.lam
        if radius is None and tuning == "oracle":
            assert self._truth is not None
            radius = 2 * float(np.linalg.norm(centre - self._truth))
        if radius is None and tuning == "theory":
            radius = theory_radius(self.loss.moments.p, self.loss.moments.E)

        recipe = Recipe("loc", self._solver, centre, np.inf if radius is None else radius)
        estimator = recipe.follow(self.loss)
        if first_lam is not None:
            # Each fold finds its own centre, since this one has seen the held-out samples.
            recipe = replace(recipe, start=start, first_step_lam=first_lam)
        estimate = self._tune_lam(estimator, recipe, tuning, lam)
        if radius is None:
            return self._tune_radius(estimator, recipe, tuning, estimate)
        return replace(estimate, radius=radius)

    def _tune_lam(self, estimator: Estimator, recipe: Recipe, tuning: str, lam: float | None) -> Estimate:
        if lam is None and tuning == "theory":
            theorem = {"unconstr": "loc"}.get(recipe.name, recipe.name)
            lam = estimator.typical_lam if theorem == "adaptive" else theory_lam(theorem, self.loss.moments)
        if lam is not None:
            return _report(estimator, estimator.solve(lam, None), lam)

        if tuning == "cv":
            scores = self._validation.by_lam(recipe, estimator.typical_lam)
            descending = sorted(scores, reverse=True)
            lam = min(descending, key=scores.__getitem__)
            *_, solution = estimator.path(descending[: descending.index(lam) + 1])
        else:
            if tuning == "oracle":
                search = Search(estimator, oracle_error(estimator, self._truth), patience=1)
            else:
                search = Search(estimator, information_criterion(estimator, tuning), patience=2)
            lam, solution, scores = search.lam, search.best, search.scores
        return replace(_report(estimator, solution, lam), scores=scores, lam_at_end=at_end(lam, scores))

    def _tune_radius(self, estimator: Estimator, recipe: Recipe, tuning: str, free: Estimate) -> Estimate:
        """Choose how far `loc` may go, at the λ that suits it with no ball."""
        solutions = leashed_solutions(estimator, free.lam)
        if tuning == "cv":
            scores = self._validation.by_leash(recipe, free.lam)
        else:
            score = information_criterion(estimator, tuning)
            scores = [score(solution, free.lam) for solution in solutions]
        radii = [float(np.linalg.norm((s.B - estimator.start) * self.loss.units)) for s in solutions]
        radii[0] *= SLACK_LEASH
        best = int(np.argmin(scores))
        return replace(
            _report(estimator, solutions[best], free.lam),
            radius=radii[best],
            radius_scores=dict(zip(radii, scores, strict=True)),
            scores=free.scores,
            lam_at_end=free.lam_at_end,
        )


def _report(estimator: Estimator, solution: Solution, lam: float) -> Estimate:
    return Estimate(
        solution.B * estimator.loss.units,
        estimator.support(solution.B),
        float(lam),
        float(solution.objective),
        int(solution.iterations),
        bool(solution.converged),
        inclusion=solution.state.inclusion if isinstance(estimator, Adaptive) else None,
    )
