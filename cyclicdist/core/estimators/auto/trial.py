"""Whether the interventions confirm a likelihood fit.

The likelihood reads every covariance as causal. What the interventions did holds with or without that
assumption, so it is the judge. Each limit is set where the departure would start to mislead the likelihood,
and must be passed by a margin that clean data seldom reach.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.estimators.auto.assumptions import Check, check
from cyclicdist.core.model.moments import Moments, times
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.screen.shifts import Shifts

_SURE = 3.5  # standard errors by which a limit must be passed
_FALSE_ALARMS = 1e-4  # of a search for the one worst value
_MOST_OVERDISPERSION = 1.2
_MOST_BIAS = 0.02  # of the weights, as a share of them
_MOST_FALSE_SHARE = 0.1
_MOST_UNSURE_SHARE = 0.2  # of the listed edges, that might be false for all the interventions can tell
_SLIGHT = (2.0, 5.0)  # standard errors of the interventions' evidence
_FEW = 3  # slight edges, which chance alone may list
_CONFIRMED = 2.5  # of those standard errors, for an edge that a confounder could otherwise have made
_LEAST_CONFIRMED = 8  # edges, and one for every so many untested, before the untested weights are trusted
_LEAST_PERSISTENCE, _MOST_PERSISTENCE = 0.05, 0.5  # between these, the intervals are widened to make up


class RowRegressions:
    """Each row of (I − B) · profiles, regressed on the profiles that B implies from the targets alone.

    The measured profiles would be noisy regressors, whose noise is shared with the residuals.
    """

    def __init__(self, profiles: Profiles, B: Floats, variances: Floats) -> None:
        """`variances` (p,) are those of the residuals, over the variables' own."""
        p, measured = len(B), ~profiles.targets[:, len(B) :].any(axis=1)
        values, self._own, offsets = (
            profiles.shifts[measured].T,
            profiles.own[measured].T,
            profiles.of_means[measured],
        )
        response, self._implied = np.linalg.inv(np.eye(p) - B), np.empty_like(values)
        for t, targets in enumerate(map(np.flatnonzero, self._own.T)):
            perturbations = np.linalg.solve(response[np.ix_(targets, targets)], values[targets, t])
            self._implied[:, t] = response[:, targets] @ perturbations
        self._feedback = (response / response.diagonal()).T
        self._weights = ~self._own / np.outer(variances, np.median(profiles.variances[measured], axis=1))
        # The baseline's error is an intercept in each row.
        self._links = self._weights * offsets
        self._totals = (
            self._links.sum(axis=1)
            + profiles.has_controls / np.median(profiles.baseline_variances) / variances
            + 1e-6
        )
        residuals = values - times(B, values)
        intercepts = (self._links * residuals).sum(axis=1) / self._totals
        self._residuals = residuals - np.outer(intercepts, offsets)

    def one_at_a_time(self) -> tuple[Floats, Floats]:
        """(p, p): each entry's gradient and information, with the rest of its row held."""
        shared = (self._links @ self._implied.T) ** 2 / self._totals[:, None]
        information = np.maximum(self._weights @ (self._implied**2).T - shared, 0)
        return (self._weights * self._residuals) @ self._implied.T, information

    def jointly(self, i: int, causes: Ints) -> tuple[Floats, Floats]:
        """The information matrix and the gradient for some `causes` of row i."""
        # What reaches a cause through the effect itself is no evidence that it is a cause.
        back = np.outer(self._feedback[i, causes], self._implied[i]) * ~self._own[causes]
        regressors = self._implied[causes] - back
        weighted, links = regressors * self._weights[i], regressors @ self._links[i]
        information = weighted @ regressors.T - np.outer(links, links / self._totals[i])
        return information, weighted @ self._residuals[i]


class Trial:
    """Do the interventions confirm the likelihood's standardised B, and its `listed` edges?"""

    def __init__(
        self, shifts: Shifts, moments: Moments, profiles: Profiles, B: Floats, listed: Bools
    ) -> None:
        self._shifts, self._moments, self._B, self._listed = shifts, moments, B, listed
        self._targeted = profiles.perturbed[: len(B)]
        variances = moments.residual_cov(B * shifts.units).diagonal() / shifts.scale**2
        self._variances = np.maximum(np.nan_to_num(variances, nan=1), 1e-8)
        self._regression = RowRegressions(profiles, B, self._variances)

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

        There a confounder could pass for that edge, and bend the row's others to make up for it.
        """
        errors = np.zeros_like(self._B)
        for i in np.flatnonzero(((self._B != 0) & ~self._targeted).any(axis=1)).tolist():
            causes = np.flatnonzero(self._B[i])
            information = self._regression.jointly(i, causes)[0]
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
        moments, scale = self._moments, self._shifts.scale
        experiment, target = np.nonzero(moments.intervened)
        M, causes = (
            np.eye(len(scale)) - self._B,
            (self._B * self._listed)[target] * ~moments.intervened[experiment],
        )
        during = times(M, (moments.each.target_cov / np.outer(scale[target], scale)).T).T
        usual = causes * self._variances
        weights = moments.counts[experiment, None] * causes
        spreads = moments.each.variances[experiment, target] / scale[target] ** 2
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
        moments = self._moments
        rows = moments.counts[:, None] * moments.intervened
        squares = (rows * (self._shifts.values**2 + moments.each.variances / self._shifts.scale**2)).sum(
            axis=0
        )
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
            matrix, pull = self._regression.jointly(i, causes)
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
                "The interventions refute edges that covariance suggests, as under confounding.",
                "The interventions refute none of the edges that covariance suggests.",
            )
        bias, error = self._shortfall(listed)
        yield check(
            abs(bias) - _SURE * error > _MOST_BIAS,
            f"The interventions make the weights {abs(bias):.0%} {'smaller' if bias > 0 else 'larger'} than "
            "covariance does, as under measurement noise or confounding.",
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
        shifts, moments = self._shifts, self._moments
        alone = ~moments.intervened & ~shifts.library.targets[:, moments.p :].any(axis=1, keepdims=True)
        values = shifts.values - times(self._B, shifts.values.T).T
        weights = alone / (shifts.sampling + shifts.adjustments[:, None]) / self._variances
        values -= (weights * values).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
        squares, degrees = weights * values**2, max(alone.sum() - moments.p, 1)
        return check(
            squares.sum() / degrees > _MOST_OVERDISPERSION * (1 + _SURE * np.sqrt(2 / degrees))
            or squares.max() > (1 - ndtri(_FALSE_ALARMS / degrees)) ** 2,
            "The means shift in ways that no graph explains, as with batch effects or off-target hits.",
            "The graph explains how the means shift.",
        )
