"""`robust`: a network that explains what the interventions did, built in layers from the shifts."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference import caveats
from cyclicdist.core.model.designs import undetermined_entries
from cyclicdist.core.network.layers import Layers, LinkNetwork
from cyclicdist.core.network.pooling import pool_profiles
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.sampler import sample
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.screen.covariance_equations import cuts_are_seen


class Robust(Estimator):
    name = "robust"
    needs_moments = False
    correlated_noise_under = ("free",)

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, replace(options, noise="free", tuning="none"))

    @cached_property
    def profiles(self) -> Profiles:
        self.data.check_variation()
        moments, shifts = self.data.screen, self.data.shifts
        # In a screen, a target that does not move is ineffective. Counts bias the equations too.
        wanted = moments and not shifts.rests_on_means and shifts.log_counts is None
        covariances = self.data.covariance_equations if wanted else None
        usable = moments and covariances and cuts_are_seen(shifts, moments, covariances)
        return pool_profiles(shifts, self.data.responses, covariances if usable else None)

    # One BLAS thread makes the result the same however the chains are spread.
    @cached_property
    @one_blas_thread()
    def layers(self) -> Layers:
        known = self.options.knowledge, self.options.known_links
        return Layers(self.profiles, self.data.shifts, self.data.screen, *known)

    @cached_property
    def sketch(self) -> LinkNetwork:
        """From a few sweeps of one chain, which is the same for every seed."""
        return LinkNetwork(self.layers, sample(self.layers.chain, 0, None))

    @cached_property
    def network(self) -> LinkNetwork:
        return LinkNetwork(self.layers, sample(self.layers.chain, self.options.seed, self.data.map_tasks))

    @one_blas_thread()
    def estimate(self) -> Estimate:
        profiles, network, p = self.profiles, self.network, self.data.p
        edges, kept, known = network.edges(), network.variables, network.known_edges
        q_values, (B, inclusion, weights, variances) = network.edge_q_values(edges), edges
        scale = self.data.shifts.scale[kept]
        for part, power in ((B, 1), (weights, 1), (variances, 2)):
            part *= np.outer(scale**power, scale**-power)  # into the data's units
        lower, upper = edges.interval()
        inclusion[known.required] = 1
        passes = np.where(profiles.perturbed, self.layers.transcripts.passes, np.nan)
        description = Description(
            np.sqrt(variances),
            lower,
            upper,
            q_values,
            undetermined_entries((profiles.targets & profiles.perturbed)[:, kept]) & known.allowed,
            *self._noise(B, kept),
            independence_p_value=np.nan,
            cautions=self._cautions(),
            extra={"moved": profiles.moved[:p], "passes_on": passes[:p]},
            links=network.links,
        )
        estimate = Estimate(self, B, inclusion > 0.5, inclusion=inclusion, description=description)
        return estimate if len(kept) == p else replace(estimate, variables=kept)

    def _noise(self, B: Floats, kept: Ints) -> tuple[Floats, Floats, Floats | None]:
        """The means, variances and covariance of (I − B)X, over the rows that leave each variable alone."""
        moments, shifts, p = self.data.screen, self.data.shifts, self.data.p
        if moments is None or len(kept) < p:
            # The shifts of a table are from a baseline of zero.
            intercept = np.zeros(p) if shifts.means is None else shifts.means.copy()
            intercept[kept] -= B @ intercept[kept]
            return intercept, np.full(p, np.nan), np.full(B.shape, np.nan) if len(kept) == p else None
        measured = ~shifts.library.targets[:, p:].any(axis=1, keepdims=True)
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
        shifts, found, moved = self.data.shifts, list[str](), self.profiles.moved[: self.data.p]
        if (moments := self.data.screen) and np.median(moments.counts[~shifts.library.controls]) <= 1:
            found += caveats.sample_size(moments.counts, shifts.library.targets)
        alone = (shifts.replicates.sizes == 1) & shifts.acts[shifts.replicates.first]
        if alone.any() and not shifts.replicated:
            found.append(
                f"Targets with one experiment ({alone.sum()}) have no replicate to reveal an off-target hit."
                + " Name the guides, if there are several for each target." * (not shifts.has_replicates)
            )
        if hits := int((shifts.agreement.hit_chances > 0.9).sum()):
            found.append(
                f"Shifts that only one guide of a target shows were set aside as off-target: {hits}."
            )
        if not moved.all():
            found.append(
                f"{(~moved).sum():,} of the {len(moved):,} variables moved too little to be tested as causes."
            )
        if self.profiles.count_scale.power:
            found.append("Effects were fitted on the scale of counts. A weight is the slope at the baseline.")
        return found
