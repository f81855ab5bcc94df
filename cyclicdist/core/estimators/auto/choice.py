"""`auto`: `adaptive` where the data bear out its model, and `robust` otherwise."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.arrays import Floats
from cyclicdist.core.estimation.estimator import Estimate, Estimator, make_estimator
from cyclicdist.core.estimators.auto import assumptions
from cyclicdist.core.estimators.auto.assumptions import Check
from cyclicdist.core.estimators.auto.trial import Trial
from cyclicdist.core.estimators.robust import Robust
from cyclicdist.core.inference.confounding import WARNING_LEVEL
from cyclicdist.core.model.moments import MOST_WITH_COVARIANCE, Moments
from cyclicdist.core.network.links import USUAL_RATE
from cyclicdist.core.network.pooling import pool_profiles
from cyclicdist.core.network.profiles import Profiles

_MOST_COVARIANCE_BYTES = 2e9  # fixed, and not this machine's memory, so that the choice is the same anywhere
_QUICK_UP_TO = 8  # variables, with which the likelihood is quick to fit even if it is wrong
_LEAST_TARGETED = 0.25  # of the variables


class LikelihoodFit(NamedTuple):
    """`adaptive`'s estimate, and what the interventions say of it. It has no trial unless it converged."""

    estimate: Estimate
    trial: Trial | None
    checks: list[Check]


class Auto(Estimator):
    """The checks come in stages, the cheapest first, and stop at the first stage that finds a fault."""

    name = "auto"
    needs_moments = False

    def estimate(self) -> Estimate:
        self.data.check_variation()
        checks: list[Check] = []
        for stage in (self._of_the_input, self._of_the_shifts, self._of_a_sketch, self._of_the_fit):
            checks += stage()
            # What passed on the way is left unsaid: a later and sharper check may have contradicted it.
            if faults := tuple(check for check in checks if check.outcome != "passed"):
                reason = f"{faults[0].finding} So the network rests on the interventions."
                return replace(self._by_robust, reason=reason, checks=faults)
        estimate = self._vouched_for(self._by_likelihood)
        if dropped := (self._by_likelihood.estimate.support & ~estimate.support).sum():
            finding = f"Covariance suggests {dropped} more edges, which are untested and so not listed."
            checks.append(Check("untested", finding))
        reason = "The interventions bear out the likelihood's model, so covariance counts as evidence too."
        return replace(estimate, reason=reason, checks=tuple(checks))

    @cached_property
    def _robust(self) -> Robust:
        return Robust(self.data, self.options)

    @property
    def _moments(self) -> Moments:
        assert self.data.screen is not None
        return self.data.screen

    @cached_property
    def _profiles(self) -> Profiles:
        """Where the means do not serve, the covariances' equations must. They hold if the model does."""
        if self.data.shifts.rests_on_means:
            return self._robust.profiles
        return pool_profiles(self.data.shifts, self.data.responses, self.data.covariance_equations)

    @cached_property
    def _by_robust(self) -> Estimate:
        return self._robust.estimate()

    def _of_the_input(self) -> Iterator[Check]:
        E, p = self.data.intervened.shape
        if self.data.unfit_for_likelihood:
            yield Check("untested", self.data.unfit_for_likelihood)
        elif self.data.raw_counts or self.data.shifts.log_counts is not None:
            yield Check("untested", "The values come from counts, whose sampling noise distorts covariance.")
        elif p > MOST_WITH_COVARIANCE:
            yield Check("untested", "There are too many variables for a covariance.")
        elif p > _QUICK_UP_TO and self.data.intervened.any(axis=0).mean() < _LEAST_TARGETED:
            yield Check("untested", "Few of the variables are targets, so most covariance cannot be tested.")
        elif 8 * E * p * p > _MOST_COVARIANCE_BYTES and not self.data.has_moments:
            yield Check("untested", "The screen is too large for a covariance of each experiment.")

    def _of_the_shifts(self) -> Iterator[Check]:
        assert self.data.covariance_equations is not None
        return assumptions.before_fitting(self.data.shifts, self._moments, self.data.covariance_equations)

    def _of_a_sketch(self) -> Iterator[Check]:
        if self.data.p <= _QUICK_UP_TO or not self.data.shifts.rests_on_means:
            return
        shifts, sketch = self.data.shifts, self._robust.sketch.edges()
        targeted, errors = self._profiles.perturbed[: self.data.p], np.sqrt(sketch.variances)
        yield from assumptions.confounding(shifts, self._moments, sketch.B, errors, targeted)
        yield assumptions.covariance_is_testable(shifts, self._moments, sketch.inclusion > 0.5)

    def _of_the_fit(self) -> Iterator[Check]:
        return iter(self._by_likelihood.checks)

    @cached_property
    def _by_likelihood(self) -> LikelihoodFit:
        fit = self._fit_from(None)
        # Strong effects leave the likelihood with local optima, which look like faults of the data. Where no
        # mean moves there is no sketch to start from, and robust's estimate is needed anyway if this fails.
        if not self.data.shifts.rests_on_means and any(check.outcome == "failed" for check in fit.checks):
            return self._fit_from(self._by_robust.B)
        return fit

    def _fit_from(self, start: Floats | None) -> LikelihoodFit:
        shifts, options = self.data.shifts, replace(self.options, start=start)
        estimate = make_estimator("adaptive", self.data, options).estimate()
        if not estimate.converged:
            return LikelihoodFit(estimate, None, [Check("failed", "The likelihood's fit did not converge.")])
        description = estimate.describe()
        listed = estimate.support & (description.q_value <= USUAL_RATE)
        trial = Trial(shifts, self._moments, self._profiles, estimate.B / shifts.units, listed)
        checks = list(trial.checks())
        # This test takes every row to be cut from its causes, which matters only where the means do not move.
        if not shifts.rests_on_means and description.independence_p_value < WARNING_LEVEL:
            finding = "The residuals contradict independent noise, as under confounding."
            checks.append(Check("failed", finding))
        return LikelihoodFit(replace(estimate, description=description), trial, checks)

    def _vouched_for(self, fit: LikelihoodFit) -> Estimate:
        """Drop the edges that an unnoticed confounder could have made, and widen what is in doubt."""
        estimate, trial, description = fit.estimate, fit.trial, fit.estimate.describe()
        assert trial is not None
        moved, units = self._profiles.moved[: self.data.p], self.data.shifts.units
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
        return replace(estimate, support=estimate.support & ~untested, description=description)
