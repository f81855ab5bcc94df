"""`robust`: a network that explains what the interventions did. Covariance only guides its prior."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference import caveats
from cyclicdist.core.model.designs import undetermined_entries
from cyclicdist.core.network.noise import GuideNoise
from cyclicdist.core.network.off_target import HIT_CHANCE, may_be_off_target
from cyclicdist.core.network.posterior import EdgePosterior, bayesian_q_values, edge_posterior
from cyclicdist.core.network.profiles import Profiles, pool_profiles
from cyclicdist.core.network.sampler import Draw
from cyclicdist.core.network.search import STEADY, NetworkSearch
from cyclicdist.core.network.sets import Claim, claims, with_unnamed_cause
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.core.screen.covariance_equations import cuts_are_seen
from cyclicdist.core.screen.replicates import CLEAR
from cyclicdist.core.screen.shifts import Shifts
from cyclicdist.core.screen.straighten import straightened

_WORKING_MATRICES, _WORKING_TABLES = 34, 8  # (nodes, nodes) and (E, nodes) arrays that are held at the peak
_REFUSAL = (
    "The experiments differ by far more than sampling would, in broad patterns that no sparse network "
    "explains, and there are too few replicates to tell those from effects. So no edge is listed, and B only "
    "ranks each target's total effects: see the responses. If there are guides or batches, name them."
)


class Robust(Estimator):
    name = "robust"
    needs_moments = False
    correlated_noise_under = ("free",)

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, replace(options, noise="free", tuning="none"))

    @cached_property
    def shifts(self) -> Shifts:
        return straightened(self.data.shifts)

    @cached_property
    @one_blas_thread()
    def search(self) -> NetworkSearch:
        self.data.check_variation()
        moments, covariances = self.data.screen, self.data.covariance_equations
        E, n = self.shifts.library.targets.shape
        require_memory(8 * n * (_WORKING_MATRICES * n + _WORKING_TABLES * E), f"A fit of {n} variables")
        usable = moments and covariances and cuts_are_seen(self.shifts, moments, covariances)
        profiles = pool_profiles(self.shifts, covariances if usable else None)
        return NetworkSearch(profiles, GuideNoise(self.shifts, moments), self.knowledge, self.options.seed)

    # One BLAS thread makes the result the same however the chains are spread.
    @one_blas_thread()
    def estimate(self) -> Estimate:
        profiles, p = self.search.profiles, self.data.p
        # The test of fit: without replicates, the batch term and the network cannot be told apart.
        if self.search.noise.batches[0].size and not self.shifts.has_replicates:
            return self._refusal(profiles)
        draws, rest, unsteady = self.search.sample(self.data.map_tasks)
        sampled, required = edge_posterior(draws, p, rest), self.knowledge.required
        in_part = np.mean([draw.in_part[:p] for draw in draws], axis=0) > 0.5
        doubted = may_be_off_target(self.shifts, self.search.noise, sampled, in_part) & ~required
        known = self.knowledge.allowed & profiles.moved[:p]
        inclusion = np.where(required, 1.0, sampled.inclusion * known * (1 - HIT_CHANCE * doubted))
        posterior = sampled._replace(inclusion=inclusion)
        description = self._description(posterior, known, profiles)
        found, gaps = self._list(draws, sampled, known, doubted, description.q_value)
        if unsteady > STEADY:
            gaps.append(
                f"The sampler's chains did not fully agree, so about {unsteady:.0%} of the list may change "
                "with the seed."
            )
        return Estimate(
            self,
            posterior.B * self.shifts.units,
            inclusion > 0.5,
            iterations=len(draws),
            inclusion=inclusion,
            description=replace(description, claims=found, cautions=[*gaps, *self._cautions()]),
        )

    def _list(
        self, draws: list[Draw], sampled: EdgePosterior, known: Bools, doubted: Bools, q_value: Floats
    ) -> tuple[list[Claim], list[str]]:
        """The claims among all the nodes, and notes on what they leave out. The arrays are (p, p).

        `known` entries are allowed and have a cause that moved. `doubted` ones may be off-target hits.
        """
        profiles, required, p = self.search.profiles, self.knowledge.required, self.data.p
        n = len(profiles.moved)
        listable = np.tile(profiles.moved, (n, 1))
        listable[:p, :p] &= known & ~doubted & ~required
        whole = sampled if n == p else edge_posterior(draws, n)
        found = claims(draws, whole, listable, profiles.anchors >= 0)
        # A required edge is in every draw, which is no evidence for it. It is judged by its weight.
        found += [
            Claim((j,), (i,), int(np.sign(sampled.weights[i, j])), 1.0, q_value[i, j])
            for i, j in np.argwhere(required & known).tolist()
        ]
        left_out, gaps = doubted & known & (sampled.inclusion > 0.5), []
        if unnamed := (with_unnamed_cause(draws, found)[:p] & ~(left_out | required).any(axis=1)).sum():
            gaps.append(
                f"{unnamed} variable(s) surely have a cause that the data cannot name, as when many "
                "targets act alike. The responses show which targets move them."
            )
        if left_out.any():
            gaps.append(
                f"Left out {left_out.sum()} edge(s) that rest on one guide, and whose pair does not covary."
            )
        return found, gaps

    def _refusal(self, profiles: Profiles) -> Estimate:
        """B holds each target's total effects. `inclusion` only ranks them, and stays below a half."""
        p, shifts = self.data.p, self.shifts
        own = profiles.own[:p] & (profiles.own.sum(axis=0) == 1)
        values, sizes = profiles.values[:p], np.sqrt(profiles.push_variances)
        pushes = (
            own * np.sign(profiles.push_means[:p]) / sizes / np.maximum(own.sum(axis=1, keepdims=True), 1)
        )
        squares = (values**2 * profiles.weights / shifts.typical_variances[:, None]) @ own.T
        B, unknown = values @ pushes.T * self.knowledge.allowed * shifts.units, np.full((p, p), np.nan)
        description = Description(
            unknown,
            unknown,
            unknown,
            unknown,
            self.knowledge.allowed,
            *self._noise(B),
            independence_p_value=np.nan,
            warnings=[_REFUSAL],
            extra={"moved": own.any(axis=1)},
            claims=[],
        )
        inclusion = squares / (squares + CLEAR**2) / 2 * self.knowledge.allowed
        return Estimate(self, B, self.knowledge.required, inclusion=inclusion, description=description)

    def _description(self, posterior: EdgePosterior, known: Bools, profiles: Profiles) -> Description:
        p, units, required = self.data.p, self.data.shifts.units, self.knowledge.required
        error, lower, upper = (
            np.where(known, part * units, np.nan)
            for part in (np.sqrt(posterior.variances), *posterior.interval())
        )
        q_value, tested, given = np.full((p, p), np.nan), known & ~required, known & required
        q_value[tested] = bayesian_q_values(posterior.inclusion[tested])
        scores = np.abs(posterior.weights[given]) / np.sqrt(posterior.variances[given])
        q_value[given] = np.minimum(2 * ndtr(-scores) * given.sum(), 1)
        return Description(
            error,
            lower,
            upper,
            q_value,
            undetermined_entries((profiles.own.T & profiles.pushed)[:, :p]) & self.knowledge.allowed,
            *self._noise(posterior.B * units),
            independence_p_value=np.nan,
            extra={"moved": profiles.moved[:p]},
        )

    def _noise(self, B: Floats) -> tuple[Floats, Floats, Floats]:
        """The means, variances and covariance of (I − B)X, over the rows that leave each variable alone."""
        moments, shifts = self.data.screen, self.data.shifts
        if moments is None:  # the shifts are from a baseline of zero
            return np.zeros(len(B)), np.full(len(B), np.nan), np.full(B.shape, np.nan)
        measured = ~shifts.library.targets[:, len(B) :].any(axis=1, keepdims=True)
        rows = moments.each.rows * measured * ~moments.intervened
        rows = np.where(rows.any(axis=0), rows, moments.each.rows + 1e-300)
        means = np.where(moments.each.sizes > 0, moments.means, np.average(moments.means, 0, rows))
        residuals, cov = means - means @ B.T, moments.residual_cov(B)
        intercept = np.average(residuals, axis=0, weights=rows)
        between = np.average((residuals - intercept) ** 2, axis=0, weights=rows)
        within = np.nan_to_num(cov.diagonal()) * np.minimum(moments.degrees_of_freedom / rows.sum(axis=0), 1)
        return intercept, np.maximum(within + between, 1e-10 * shifts.scale**2), cov

    def _cautions(self) -> list[str]:
        """What the design and the noise leave open."""
        shifts, profiles, found = self.shifts, self.search.profiles, list[str]()
        moved = profiles.moved[: self.data.p]
        if (moments := self.data.screen) and np.median(moments.counts[~shifts.library.controls]) <= 1:
            found += caveats.sample_size(moments.counts, shifts.library.targets)
        if not moved.all():
            found.append(
                f"No experiment clearly moved {(~moved).sum()} of the {len(moved)} variables. "
                "There is no evidence on their effects, which is not evidence that they have none."
            )
        readouts = profiles.anchors < 0
        if (
            readouts.mean() > 0.5
            and (readouts & profiles.moved).any()
            and self.search.problem.hints.trust < 1
        ):
            found.append(
                "These data do not show clearly whether variables that were never targeted pass effects "
                "on. Few are taken to, so an edge from a target may pass through another of its readouts."
            )
        if batches := self.search.noise.batches[0].shape[1]:
            found.append(
                f"Experiments differ along {batches} pattern(s) of shifts, as under batches or cell "
                "states. Those count as noise. If a column records the batch, give it as a covariate."
            )
        if hits := int((shifts.hit_chances > 0.9).sum()):
            found.append(f"Set aside {hits} shift(s) that a guide's replicates did not share.")
        if shifts.count_power:
            found.append(
                "Effects add up best on the counts themselves, and not on their log. "
                "The network is fitted on that scale, and a weight is the slope at the baseline."
            )
        alone = (shifts.replicates.sizes == 1) & shifts.acts[shifts.replicates.first]
        if alone.any():
            found.append(
                f"{alone.sum()} target(s) rest on one experiment, so an off-target hit, a batch or an "
                "unsteady variable can pass for an edge."
                + " Name the guides, if there are several for each target."
                * (not shifts.has_replicates)
            )
        return found
