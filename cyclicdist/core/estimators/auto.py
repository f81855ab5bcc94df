"""`auto`: `adaptive` where the data bear out its model, and `robust` otherwise."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator, make_estimator
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.inference.confounding import WARNING_LEVEL
from cyclicdist.core.screen import assumptions
from cyclicdist.core.screen.assumptions import Check
from cyclicdist.core.screen.covariance_equations import cuts_are_seen
from cyclicdist.core.screen.edges import moved_variables
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.trial import Trial

_MOST_COVARIANCE_BYTES = 2e9  # fixed, and not this machine's memory, so that the choice is the same anywhere
_QUICK_UP_TO = 8  # variables, with which the likelihood is quick to fit even if it is wrong
_LISTED_AT = 0.1
_FEW_HITS = 2  # off-target ones, which the later tests can weigh


class Auto(Estimator):
    name = "auto"
    needs_moments = False

    def estimate(self) -> Estimate:
        self._checks: list[Check] = []
        self.data.check_variation()
        if self._holds(self._before_fitting()):
            estimate = make_estimator("adaptive", self.data, self.options).estimate()
            description = estimate.describe()
            listed = estimate.support & (description.q_value <= _LISTED_AT)
            trial = Trial(self._equations, estimate.B / self.data.shifts.units, listed)
            if self._holds(self._after_fitting(estimate, description, trial)):
                reason = (
                    "The interventions bear out the likelihood's model, so covariance counts as evidence too."
                )
                return self._explained(self._vouched_for(estimate, description, trial), reason)
        faults = [check for check in self._checks if check.outcome != "passed"]
        return self._explained(
            self._robust, f"{faults[0].finding} So only what the interventions did counts."
        )

    @cached_property
    def _robust(self) -> Estimate:
        return Robust(self.data, self.options).estimate()

    @cached_property
    def _equations(self) -> Equations:
        """Where the means do not serve, the covariances' equations must. They hold if the model does."""
        shifts, covariances = self.data.shifts, self.data.covariance_equations
        usable = not shifts.rests_on_means or cuts_are_seen(shifts, covariances)
        return Equations(shifts, covariances if usable else None)

    def _holds(self, checks: Iterable[Check]) -> bool:
        self._checks += checks
        return all(check.outcome == "passed" for check in self._checks)

    def _before_fitting(self) -> list[Check]:
        shifts, (E, p) = self.data.shifts, self.data.intervened.shape
        checks = list(assumptions.before_fitting(shifts, self.data.covariance_equations))
        if self.data.raw_counts:
            checks.append(Check("failed", "The values are raw counts, in which depth is a hidden cause."))
        if 8 * E * p * p > _MOST_COVARIANCE_BYTES and not self.data.has_moments:
            checks.append(Check("untested", "The screen is too large for a covariance of each experiment."))
        if p > _QUICK_UP_TO and shifts.has_spread and self.data.shifts.rests_on_means:
            findings, targeted = self._robust.state, self._equations.targeted
            B = self._robust.B / shifts.units
            checks.append(assumptions.hidden_causes(shifts, B, findings.claims.standard_error, targeted))
            checks.append(assumptions.covariance_is_testable(shifts, self._robust.support))
            if findings.batches:
                checks.append(
                    Check("failed", "Many experiments share a pattern of shifts, as batches would.")
                )
            if findings.off_target_hits > _FEW_HITS:
                checks.append(Check("failed", "Some guides have effects that their replicates do not share."))
        return checks

    def _after_fitting(self, estimate: Estimate, description: Description, trial: Trial) -> list[Check]:
        if not estimate.converged:
            return [Check("failed", "The likelihood's fit did not converge.")]
        checks = list(trial.checks())
        # This test takes every row to be cut from its causes, which matters only where the means do not move.
        if not self.data.shifts.rests_on_means and description.independence_p_value < WARNING_LEVEL:
            checks.append(
                Check("failed", "The residuals contradict independent noise, as under hidden causes.")
            )
        return checks

    def _vouched_for(self, estimate: Estimate, description: Description, trial: Trial) -> Estimate:
        """Drop the edges that an unnoticed hidden cause could have made, and widen what is in doubt."""
        moved, units = moved_variables(self._equations), self.data.shifts.units
        untested = trial.unconfirmed & ~self.knowledge.required
        error = np.hypot(description.standard_error, np.where(untested, trial.errors, trial.bias) * units)
        error[untested & ~moved] = np.nan
        widening = ndtri(0.975) * (error - description.standard_error)
        description = replace(
            description,
            standard_error=error,
            lower=description.lower - widening,
            upper=description.upper + widening,
            q_value=np.where(untested, np.nan, description.q_value),
            undetermined=description.undetermined | untested,
            warnings=(),
            extra={"moved": moved},
        )
        if dropped := (estimate.support & untested).sum():
            finding = f"Covariance suggests {dropped} more edges, which are untested and so not listed."
            self._checks.append(Check("untested", finding))
        return replace(estimate, support=estimate.support & ~untested, description=description)

    def _explained(self, estimate: Estimate, reason: str) -> Estimate:
        return replace(estimate, reason=reason, checks=tuple(self._checks))
