"""An estimator with all settled but λ, in a form that can be followed on any samples."""

from dataclasses import dataclass

import numpy as np

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimators import LLC, Adaptive, Estimator, Init, Lasso
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.solvers.pair_step import Ball
from cyclicdist.errors import InputError


def first_step(loss: Likelihood) -> str:
    """The estimator that `loc` is centred on. The paper's, init, exists for unit noise only."""
    return "llc" if loss.free else "init"


@dataclass(frozen=True, eq=False)
class Recipe:
    name: str
    solver: str
    start: Floats | None  # in the data's units; None is zero
    radius: float = np.inf
    first_step_lam: float | None = None  # `loc` is centred on the first step at this λ, or else on `start`

    def follow(self, loss: Likelihood) -> Estimator:
        units, reference = loss.units, self.solver == "reference"
        start = np.zeros_like(units) if self.start is None else self.start / units
        if self.start is not None and self.name != "llc" and not np.isfinite(loss(start)[0]):
            raise InputError("start has no likelihood, because it makes I − U_e B singular in an experiment.")
        if self.first_step_lam is not None:
            first = Recipe(first_step(loss), self.solver, self.start).follow(loss)
            start = first.solve(self.first_step_lam, None).B
        if self.name in ("loc", "unconstr"):
            ball = Ball(start, self.radius, units**2) if np.isfinite(self.radius) else None
            return Lasso(loss, start, reference, ball)
        families: dict[str, type[Estimator]] = {"llc": LLC, "init": Init, "adaptive": Adaptive}
        return families[self.name](loss, start, reference)
