"""The paper's noise model: every noise term and every intervention is standard normal."""

from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.likelihood.instruments import Equations, paper_equations
from cyclicdist.core.likelihood.loss import Likelihood


class UnitNoise(Likelihood):
    """L = Σ_e w_e [tr(Σ̂^e Θ^e(B)) − log det Θ^e(B)]. It has no nuisance parameters."""

    def variances(self, mean_squares: Floats) -> Floats:
        return np.ones(len(mean_squares))

    def noise_variances(self, B: Floats) -> Floats:
        return np.ones(len(B))

    def profile_out(self, hessian: Floats, rows: Ints, by_mean: Floats, by_log: Floats, B: Floats) -> None:
        pass

    @cached_property
    def _constant(self) -> float:
        """The intervened variables' part of the trace."""
        moments = self.moments
        squares = np.einsum("ejj->ej", moments.cov) + moments.means**2
        return float(moments.weights @ (moments.intervened * squares).sum(axis=1))

    def gradient_spread(self) -> float:
        return 1.0

    def equations(self) -> Equations:
        return paper_equations(self.moments)

    def cautions(self, residual_variances: Floats) -> list[str]:
        margin = 0.25 + 8 / np.sqrt(np.maximum(self.row_samples, 1))
        if (np.abs(residual_variances - 1) > margin).any():
            return ['The residuals do not have unit variance: noise="free" would suit these data better.']
        return []
