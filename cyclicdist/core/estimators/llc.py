"""`llc`: the lasso on the linear equations of Hyttinen, Eberhardt and Hoyer."""

from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.penalised import PenalisedEstimator
from cyclicdist.core.inference.two_stage import two_stage_refit
from cyclicdist.core.inference.uncertainty import Refit
from cyclicdist.core.likelihood.row_matrices import RowMatrices, gram_sums
from cyclicdist.core.shards import Held
from cyclicdist.core.solution import Solution
from cyclicdist.core.solvers.row_lasso import solve_rows


class LLC(PenalisedEstimator):
    """Σ_i ‖T̂_i b_i − t̂_i‖² + λ‖B‖₁."""

    name = "llc"
    solvers = ("fast", "reference")
    correlated_noise_under = ("free",)
    convex = True

    @cached_property
    def start(self) -> Floats:
        return self._standardised(self.options.start)

    @cached_property
    def _grams(self) -> Held:
        """The Gram matrices of each row's equations, on every shard."""

        def make() -> Held:
            (rows, intercept), moments = self.loss.equations(), self.loss.moments
            return self.loss.shards.keep(gram_sums, rows, moments.weights, moments.intervened, intercept)

        return self.data.shared(("grams", self.options.noise), make)

    @property
    def typical_lam(self) -> float:
        return 2 * np.sqrt(self.loss.moments.E) * self.noise_level

    def solve(self, lam: float, warm: Solution | None) -> Solution:
        shards, start = self.loss.shards, warm.B if warm else self.start
        blocks = shards.collect(solve_rows, self._grams, shards.data, self.knowledge.penalties(lam), start)
        B, misfit, sweeps = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        objective = misfit.sum() + lam * np.abs(B[~self.knowledge.required]).sum()
        return Solution(B, objective, int(np.abs(sweeps).max()), bool((sweeps > 0).all()))

    def deviance(self, B: Floats) -> float:
        """Sargan's statistic. The likelihood would lose llc its consistency under confounding."""
        M, moments = np.eye(len(B)) - B, self.loss.moments
        misfit = np.vecdot(self.loss.shards.collect(RowMatrices.apply, self._grams, M)[0], M)
        return float((misfit / self.loss.noise_variances(B)).sum() * moments.n / moments.E)

    def held_out_deviance(self, B: Floats, test: Data) -> float:
        held_out = LLC(test, self.options)
        return held_out.deviance(B / held_out.loss.units)

    def refit(self, B: Floats) -> Refit:
        return two_stage_refit(self.loss, B, self.knowledge)

    def undetermined(self) -> Bools:
        # Targets that are knocked out together give one equation between them, and not one each.
        allowed = self.knowledge.allowed
        too_few = self.loss.equation_counts() < allowed.sum(axis=1)
        return super().undetermined() | (too_few[:, None] & allowed)
