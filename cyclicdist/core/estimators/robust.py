"""`robust`: a network from what the interventions did, and not from how the variables covary."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference import caveats
from cyclicdist.core.model.designs import undetermined_entries
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.core.screen.covariance_equations import cuts_are_seen
from cyclicdist.core.screen.edges import Claims, claims, moved_variables
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.network import NetworkSearch

_MOST_CURVATURE = 0.5  # beyond it, an effect that is passed on misses its prediction by most of its size
_WORKING_MATRICES, _WORKING_TABLES = 34, 8  # (p, p) and (E, p) arrays that are held at the peak


class Findings(NamedTuple):
    claims: Claims
    refusal: str  # why nothing is claimed, if so
    off_target_hits: int


class Robust(Estimator):
    name = "robust"
    needs_moments = False
    correlated_noise_under = ("free",)

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, replace(options, noise="free", tuning="none"))

    @cached_property
    def equations(self) -> Equations:
        shifts, covariances = self.data.shifts, self.data.covariance_equations
        return Equations(shifts, covariances if cuts_are_seen(shifts, covariances) else None)

    def estimate(self) -> Estimate:
        E, p = self.data.intervened.shape
        require_memory(8 * p * (_WORKING_MATRICES * p + _WORKING_TABLES * E), f"A fit of {p} variables")
        self.data.check_variation()
        # One BLAS thread makes the result the same however the blocks of rows are spread.
        with one_blas_thread(), self.data.block_map(self.equations) as run:
            search = NetworkSearch(self.equations, self.knowledge, self.options.seed, run)
            posterior, scores, rounds, converged = search.solve()
            if refusal := _refusal(search.shared.curvature, converged):
                posterior, claimed = search.without_paths(), Claims.nothing(self.knowledge)
            else:
                sure = self.equations.targeted.all() and not self.equations.assumed.any()
                cautious = posterior if sure else search.without_assumptions()
                claimed = claims(
                    posterior, cautious, scores, self.equations.targeted, self._moved, self.knowledge
                )
        return Estimate(
            self,
            posterior.means * self.data.shifts.units,
            claimed.support,
            iterations=rounds,
            converged=converged,
            inclusion=posterior.inclusion,
            state=Findings(claimed, refusal, search.off_target_hits),
        )

    def describe(self, estimate: Estimate) -> Description:
        claimed, units = estimate.state.claims, self.data.shifts.units
        intercept, variances = self._noise(estimate.B)
        undetermined = undetermined_entries(self.equations.effective) & self.knowledge.allowed
        return Description(
            claimed.standard_error * units,
            claimed.lower * units,
            claimed.upper * units,
            claimed.q_value,
            undetermined,
            intercept,
            variances,
            self.data.screen.residual_cov(estimate.B),
            independence_p_value=np.nan,
            warnings=[estimate.state.refusal] if estimate.state.refusal else [],
            cautions=[*self._cautions(estimate.state), *caveats.design(undetermined)],
            extra={"moved": self._moved},
        )

    @cached_property
    def _moved(self) -> Bools:
        return moved_variables(self.equations)

    def _noise(self, B: Floats) -> tuple[Floats, Floats]:
        """(p,) means and variances of (I − B)X, over all the rows that leave each variable alone."""
        screen = self.data.screen
        rows = (screen.counts * (screen.unmeasured == 0))[:, None] * ~screen.intervened
        rows = np.where(rows.any(axis=0), rows, screen.counts[:, None])
        residuals = screen.means - screen.means @ B.T
        intercept = np.average(residuals, axis=0, weights=rows)
        between = np.average((residuals - intercept) ** 2, axis=0, weights=rows)
        within = screen.residual_variances(B) * screen.degrees_of_freedom / rows.sum(axis=0)
        return intercept, np.maximum(within + between, 1e-10 * self.data.shifts.scale**2)

    def _cautions(self, findings: Findings) -> list[str]:
        shifts, screen = self.data.shifts, self.data.screen
        found = caveats.sample_size(screen.counts, screen.intervened)
        if unmoved := int((~self._moved).sum()):
            found.append(
                f"No experiment clearly moved {unmoved} of the {self.data.p} variables. "
                "There is no evidence on their effects, which is not evidence that they have none."
            )
        if not shifts.has_replicates and not self.equations.uses_covariances:
            found.append(
                "Too few experiments share their targets to compare them, so an off-target hit or a batch "
                "can pass for an edge. Name the guides, if there are several for each target."
            )
        if findings.off_target_hits:
            found.append(
                f"Set aside {findings.off_target_hits} shifts that a guide's replicates did not share."
            )
        return found


def _refusal(curvature: float, converged: bool) -> str:
    if curvature > _MOST_CURVATURE:
        reason = "Effects do not pass from variable to variable as any sparse linear network predicts"
    elif not converged:
        reason = "The search did not converge on one network"
    else:
        return ""
    return (
        f"{reason}, so no edge is listed. B only ranks each target's total effects, direct or not: "
        "see the responses."
    )
