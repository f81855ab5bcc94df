"""Whether the interventions confirm a likelihood fit.

The likelihood reads every covariance as causal. What the interventions did holds with or without that
assumption, so it is the judge. Each limit is set where the departure would start to mislead the likelihood,
and must be passed by a margin that clean data seldom reach.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.screen.assumptions import Check, check
from cyclicdist.core.screen.drift import Drift
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.misfit import row_variances
from cyclicdist.core.screen.moments import times
from cyclicdist.core.screen.regression import Regression, Regressors

_SURE = 3.5  # standard errors by which a limit must be passed
_FALSE_ALARMS = 1e-4  # of a search for the one worst value
_MOST_OVERDISPERSION = 1.2
_MOST_BIAS = 0.02  # of the weights, as a share of them
_MOST_FALSE_SHARE = 0.1
_MOST_UNSURE_SHARE = 0.2  # of the listed edges, that might be false for all the interventions can tell
_SLIGHT = (2.0, 5.0)  # standard errors of the interventions' evidence
_FEW = 3  # slight edges, which chance alone may list
_CONFIRMED = 2.5  # of those standard errors, for an edge that a hidden cause could otherwise have made
_LEAST_CONFIRMED = (
    8  # edges that must hold before the weight of an untested one is trusted, and one in so many
)
_LEAST_PERSISTENCE, _MOST_PERSISTENCE = 0.05, 0.5  # between these, the intervals are widened to make up


class Trial:
    """Do the interventions confirm the likelihood's standardised B, and its `listed` edges?"""

    def __init__(self, equations: Equations, B: Floats, listed: Bools) -> None:
        self._shifts, self._B, self._listed, p = equations.shifts, B, listed, len(B)
        self._targeted, self._variances = equations.targeted, row_variances(self._shifts, B)
        residuals = equations.residuals(B, slice(0, p), self._variances, Drift(np.zeros(p), 1e-12))
        response = np.linalg.inv(np.eye(p) - B)
        self._feedback = (response / response.diagonal()).T
        self._regression = Regression(equations, residuals, Regressors(equations.implied(response)))

    def checks(self) -> Iterator[Check]:
        yield self._means_fit()
        if self._listed.any():
            yield from self._edges_hold()
        share, error = self.persistence
        if np.isfinite(error):
            yield check(
                share - _SURE * error > _MOST_PERSISTENCE,
                "Targets go on following their causes, so the interventions are soft.",
                "Targets stop following their causes, wholly or for the most part.",
            )
        untested = (self.unconfirmed & self._listed).sum()
        if untested and self._listed.sum() - untested < max(_LEAST_CONFIRMED, untested / _LEAST_CONFIRMED):
            yield Check("untested", "Covariance suggests edges that no intervention has tested.")

    @cached_property
    def errors(self) -> Floats:
        """(p, p) standard errors from the interventions alone, in rows with a cause that was not targeted.

        There a hidden cause could pass for that edge, and bend the row's others to make up for it.
        """
        errors = np.zeros_like(self._B)
        for i in np.flatnonzero(((self._B != 0) & ~self._targeted).any(axis=1)).tolist():
            causes = np.flatnonzero(self._B[i])
            information = self._regression.jointly(i, i, causes, self._feedback[i, causes])[0]
            # A cause that is too slight to be listed can take over no more than its own weight.
            room = np.where(self._listed[i, causes], 1.0, self._B[i, causes] ** 2)
            information += np.diag(1 / room)
            variances = np.linalg.inv(information).diagonal()
            entangled = ~self._targeted[causes] | (variances * information.diagonal() > 2)
            errors[i, causes] = np.sqrt(variances) * entangled
        return errors

    @property
    def unconfirmed(self) -> Bools:
        return (self._B != 0) & (np.abs(self._B) < _CONFIRMED * self.errors)

    @cached_property
    def persistence(self) -> tuple[float, float]:
        """The share of a target's covariance with its causes' noise that outlasts its cut, and its error."""
        moments, scale = self._shifts.moments, self._shifts.scale
        experiment, target = np.nonzero(moments.intervened)
        M, causes = (
            np.eye(len(scale)) - self._B,
            (self._B * self._listed)[target] * ~moments.intervened[experiment],
        )
        during = times(M, (moments.target_cov / np.outer(scale[target], scale)).T).T
        usual = causes * self._variances
        weights = moments.counts[experiment, None] * causes
        spreads = moments.variances[experiment, target] / scale[target] ** 2
        if (total := float(np.vdot(weights, usual))) <= 0:
            return 0.0, np.inf
        return float(np.vdot(weights, during)) / total, np.sqrt(
            spreads @ (weights * usual).sum(axis=1)
        ) / total

    @property
    def bias(self) -> Floats:
        """(p, p): about how far the weights are off, if some rows escaped their intervention.

        Such rows suggest the reverse of an edge into the target, and the edge itself makes up for that.
        """
        share, error = self.persistence
        if share - _SURE * error < _LEAST_PERSISTENCE:
            return np.zeros_like(self._B)
        moments = self._shifts.moments
        rows = moments.counts[:, None] * moments.intervened
        squares = (rows * (self._shifts.values**2 + moments.variances / self._shifts.scale**2)).sum(axis=0)
        reach = np.divide(rows.sum(axis=0), squares, out=np.zeros(len(squares)), where=squares > 0)
        bias = share * np.abs(self._B) * self._variances * reach[:, None]
        return np.maximum(bias, bias.T)

    @cached_property
    def _verdicts(self) -> tuple[Floats, Floats]:
        """(p, p): by how much the interventions alone would change each listed weight, and its precision."""
        gradient, information = self._regression.one_at_a_time()
        changes = gradient / (information + 1e-12)
        # With few profiles a row's causes could not be told apart, so they are then judged one at a time.
        for i in np.flatnonzero(self._listed.any(axis=1) & self._shifts.rests_on_means).tolist():
            causes = np.flatnonzero(self._listed[i])
            matrix, pull = self._regression.jointly(i, i, causes, self._feedback[i, causes])
            cov = np.linalg.inv(matrix + np.eye(len(causes)))
            changes[i, causes], information[i, causes] = cov @ pull, 1 / cov.diagonal()
        return changes, information

    def _edges_hold(self) -> Iterator[Check]:
        listed, (changes, information) = self._listed & ~self.unconfirmed, self._verdicts
        powers, tested = np.abs(self._B) * np.sqrt(information), listed & self._targeted
        # Edges that were listed partly for the noise in the means are confirmed together by that same noise.
        # So in a screen most must be confirmed singly.
        unconfirmed = (powers[tested] < _SLIGHT[0]).sum()
        doubtful = unconfirmed > max(tested.sum() / 3, _FEW) or (
            tested.any() and powers[tested].max() < _SURE
        )
        if doubtful and self._shifts.rests_on_means:
            yield Check("untested", "The interventions are too weak to confirm what covariance suggests.")
        worst = (np.abs(changes) * np.sqrt(information))[self._listed].max()
        refuted, unsure = bool(worst > -ndtri(_FALSE_ALARMS / self._listed.sum())), False
        # False edges are slight ones, which the interventions can judge only together with their like.
        for limit in _SLIGHT:
            if (slight := listed & (powers < limit)).sum() > _FEW:
                (missing, error), share = self._shortfall(slight), slight.sum() / listed.sum()
                refuted |= (missing - _SURE * error) * share > _MOST_FALSE_SHARE
                refuted |= share > _MOST_FALSE_SHARE and missing - error / 2 > 0.5  # nearer none than all
                unsure |= min(missing + error, 1) * slight.sum() > max(
                    _MOST_UNSURE_SHARE * listed.sum(), _FEW
                )
        if unsure and not refuted:
            yield Check(
                "untested", "The interventions cannot confirm the slight edges that covariance suggests."
            )
        else:
            yield check(
                refuted,
                "The interventions refute edges that covariance suggests, as under hidden causes.",
                "The interventions refute none of the edges that covariance suggests.",
            )
        bias, error = self._shortfall(listed)
        yield check(
            abs(bias) - _SURE * error > _MOST_BIAS,
            f"The interventions make the weights {abs(bias):.0%} {'smaller' if bias > 0 else 'larger'} than "
            "covariance does, as under measurement noise or hidden causes.",
            "Interventions and covariance agree on the size of the weights.",
        )

    def _shortfall(self, edges: Bools) -> tuple[float, float]:
        """The share of these edges' weights that the interventions do not find, and its standard error."""
        (changes, information), weights = (part[edges] for part in self._verdicts), self._B[edges]
        precision = float(information @ weights**2)
        if precision < 1e-12:
            return 0.0, np.inf
        return -float((information * changes) @ weights) / precision, precision**-0.5

    def _means_fit(self) -> Check:
        """Under the model each experiment's mean of (I − B)X is independent noise about one intercept."""
        shifts, moments = self._shifts, self._shifts.moments
        alone = ~moments.intervened & (moments.unmeasured == 0)[:, None]
        values = shifts.values - times(self._B, shifts.values.T).T
        weights = alone / shifts.sampling_variances(self._variances)
        values -= (weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        squares, degrees = weights * values**2, max(alone.sum() - moments.p, 1)
        return check(
            squares.sum() / degrees > _MOST_OVERDISPERSION * (1 + _SURE * np.sqrt(2 / degrees))
            or squares.max() > (1 - ndtri(_FALSE_ALARMS / degrees)) ** 2,
            "The means shift in ways that no graph explains, as under drift, batches or off-target hits.",
            "The graph explains how the means shift.",
        )
