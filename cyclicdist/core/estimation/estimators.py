"""Each estimator as a family of solutions along λ. Effects are standardised throughout."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.likelihood.curvature import pair_metric
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.reference import admm, lagrangian
from cyclicdist.core.shards import total
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers import multipliers, precision_penalty
from cyclicdist.core.solvers.equations import llc_grams
from cyclicdist.core.solvers.mean_field import MeanField
from cyclicdist.core.solvers.pair_step import Ball
from cyclicdist.core.solvers.proximal import solve_l1
from cyclicdist.core.solvers.rough import rough_estimate
from cyclicdist.core.solvers.row_lasso import misfits, solve_rows


class Estimator(ABC):
    first_lam = 1.8  # where a search begins, as a multiple of the typical λ

    def __init__(self, loss: Likelihood, start: Floats, reference: bool = False) -> None:
        self.loss, self.start, self.reference = loss, start, reference
        self.E, self.n = loss.moments.E, loss.moments.n
        self.noise_level = float(np.sqrt(np.log(loss.moments.p) / self.n))

    @property
    @abstractmethod
    def typical_lam(self) -> float:
        """Roughly the best λ."""

    @abstractmethod
    def solve(self, lam: float, warm: Solution | None) -> Solution:
        """The solution at λ, starting from `warm` if there is one."""

    def path(self, lams: Iterable[float]) -> Iterator[Solution]:
        solution = None
        for lam in lams:
            solution = self.solve(lam, solution)
            yield solution

    def deviance(self, B: Floats) -> float:
        """The lack of fit, on the scale of a χ² statistic."""
        return self.loss(B)[0] * self.n / self.E

    def held_out(self, B: Floats, test: Likelihood) -> float:
        """The deviance of other samples. B is in the data's units."""
        return self.loss.predictive(B, test) * test.moments.n / self.E

    def freedom(self, solution: Solution, lam: float) -> Floats:
        """(p,) effective numbers of parameters in each row."""
        return np.count_nonzero(solution.B, axis=1).astype(float)

    def doubt(self, lam: float, parameters: float) -> float:
        """What automatic tuning adds to the criterion, for a λ that is unlikely in advance."""
        return 0.0

    def support(self, B: Floats) -> Bools:
        return B != 0


class LLC(Estimator):
    """Σ_i ‖T̂_i b_i − t̂_i‖² + λ‖B‖₁."""

    def __init__(self, loss: Likelihood, start: Floats, reference: bool = False) -> None:
        super().__init__(loss, start, reference)
        self._grams = llc_grams(loss, loss.shards.keep)

    @property
    def typical_lam(self) -> float:
        return 2 * np.sqrt(self.E) * self.noise_level

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        shards = self.loss.shards
        blocks = shards.collect(solve_rows, self._grams, shards.data, lam, warm.B if warm else self.start)
        B, misfit, sweeps = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        objective = misfit.sum() + lam * np.abs(B).sum()
        return Solution(B, objective, int(np.abs(sweeps).max()), bool((sweeps > 0).all()))

    def deviance(self, B: Floats) -> float:
        """Sargan's statistic. The likelihood would lose llc its consistency under confounding."""
        misfit = self.loss.shards.collect(misfits, self._grams, B)[0]
        return float((misfit / self.loss.noise_variances(B)).sum() * self.n / self.E)

    def held_out(self, B: Floats, test: Likelihood) -> float:
        return LLC(test, self.start).deviance(B / test.units)


class Init(Estimator):
    """L(B) + λ Σ_e w_e ‖Θ^e(B)‖₁."""

    first_lam = 1.5

    def __init__(self, loss: Likelihood, start: Floats, reference: bool = False) -> None:
        super().__init__(loss, start, reference)
        self._experiments = loss.shards.keep(precision_penalty.distinct_experiments, loss.shards.data)

    @property
    def typical_lam(self) -> float:
        return 0.3 * np.sqrt(self.E) * self.noise_level

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        start, state = (warm.B, warm.state) if warm else (self.start, None)
        if self.reference:
            return admm.solve_init(self.loss.shards, lam, start, state)
        return multipliers.solve_init(self.loss, self._experiments, lam, start, state)

    def freedom(self, solution: Solution, lam: float) -> Floats:
        """Two for each pair of entries, less those that zeros of the Θ^e pin down."""
        tolerance = 2 * multipliers.tolerance_at(lam, self.E)
        one_way, both = total(
            self.loss.shards, precision_penalty.kinks, self._experiments, solution.B, tolerance
        )
        pins = (one_way > 0) * 1 + (one_way.T > 0) + (both > 0)
        return np.where(np.eye(len(pins), dtype=bool), 0, np.maximum(2 - pins, 0) / 2).sum(axis=1)

    def support(self, B: Floats) -> Bools:
        """init makes the Θ^e sparse, not B: entries below a tenth of a standard error count as zero."""
        return np.abs(B) > 0.1 / np.sqrt(self.n)


class Lasso(Estimator):
    """L(B) + λ‖B‖₁: `loc` with a ball, and `unconstr` without."""

    def __init__(self, loss: Likelihood, start: Floats, reference: bool, ball: Ball | None) -> None:
        super().__init__(loss, start, reference)
        self.ball = ball

    @cached_property
    def typical_lam(self) -> float:
        # Interventions that move a variable far beyond its own spread make the gradient noisier.
        curvatures = pair_metric(self.loss, np.zeros_like(self.start)).own / (2 * self.E)
        return self.E * self.noise_level * np.sqrt(max(curvatures.mean(), 1) if self.loss.free else 1)

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        start = warm.B if warm else self.start
        if not self.reference:
            return solve_l1(self.loss, lam, start, self.ball)
        centre, radius = (self.ball.centre, self.ball.radius) if self.ball else (None, np.inf)
        return lagrangian.solve_loc(self.loss.shards, lam, start, centre, radius)


class Adaptive(Estimator):
    """The posterior mean under a fitted sparse prior, were the noise λ/typical_lam times its real size."""

    first_lam = 1.0

    @property
    def typical_lam(self) -> float:
        return self.E * self.noise_level

    @cached_property
    def _solver(self) -> MeanField:
        # Strong effects and small experiments leave local minima with an edge reversed. llc is convex.
        llc, kappa = LLC(self.loss, np.zeros_like(self.start)), self.n / (2 * self.E)
        starts = self.start, llc.solve(llc.typical_lam, None).B
        return MeanField(self.loss, kappa, rough_estimate(self.loss, kappa, starts))

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        kappa = self.n / (2 * self.E) / max(lam / self.typical_lam, 1e-8) ** 2
        start = warm.state.B if warm else self._solver.start
        return self._solver.solve(kappa, start)

    def freedom(self, solution: Solution, lam: float) -> Floats:
        return solution.state.freedom.sum(axis=1)

    def doubt(self, lam: float, parameters: float) -> float:
        """Under the model the typical λ is best, so leaving it must gain more than the score's noise."""
        return 8 * np.sqrt(parameters + 1) * abs(np.log(max(lam / self.typical_lam, 1e-8)))
