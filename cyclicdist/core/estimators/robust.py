"""`robust`: a network from what the interventions did, and not from how the variables covary."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.data import Data
from cyclicdist.core.estimation.estimator import Description, Estimate, Estimator
from cyclicdist.core.estimation.options import Options
from cyclicdist.core.inference import caveats
from cyclicdist.core.model.designs import undetermined_entries
from cyclicdist.core.resources import one_blas_thread, require_memory
from cyclicdist.core.screen.batches import batch_patterns, without_batches
from cyclicdist.core.screen.covariance_equations import covariance_equations, cuts_are_seen
from cyclicdist.core.screen.edges import Claims, claims, moved_variables, poorly_shown
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.network import NetworkSearch
from cyclicdist.core.screen.shifts import Shifts

_MOST_CURVATURE = 0.5  # beyond it, an effect that is passed on misses its prediction by most of its size
_MOST_GAIN = 1.5  # with room for error in the weights
_LEAST_SCORE = 2.5  # standard errors by which the interventions must show an edge, however likely it seemed
_BATCH_PASSES = 2  # one blind to the graph, and one that knows it
_WORKING_MATRICES, _WORKING_TABLES = 34, 8  # (p, p) and (E, p) arrays that are held at the peak
_BATCHES_UNKNOWN = (
    "Many experiments share patterns of shifts, as batches or cell states would, and with one experiment for "
    "each target these cannot be told from effects. So no edge is listed. Name the guides, or give the batch "
    "as a covariate."
)


class Findings(NamedTuple):
    claims: Claims
    moved: Bools
    undetermined: Bools
    refusal: str  # why nothing is claimed, if so
    cautions: list[str]
    batches: int
    off_target_hits: int


class Robust(Estimator):
    name = "robust"
    needs_moments = False
    correlated_noise_under = ("free",)

    def __init__(self, data: Data, options: Options) -> None:
        super().__init__(data, replace(options, noise="free", tuning="none"))

    def estimate(self) -> Estimate:
        E, p = self.data.intervened.shape
        require_memory(8 * p * (_WORKING_MATRICES * p + _WORKING_TABLES * E), f"A fit of {p} variables")
        self.data.check_variation()
        shifts, patterns = self.data.shifts, None
        # One BLAS thread makes the result the same however the blocks of rows are spread.
        with one_blas_thread():
            for attempt in count():
                with self._search(shifts) as search:
                    rough = search.sketch(), search.shared.row_variances
                    patterns = batch_patterns(search.equations, *rough) if patterns is None else patterns
                    if not len(patterns) or attempt == _BATCH_PASSES:
                        return self._conclude(search, len(patterns))
                    shifts = without_batches(search.equations, patterns, *rough, trust_edges=attempt > 0)
        raise AssertionError("unreachable")

    @contextmanager
    def _search(self, shifts: Shifts) -> Iterator[NetworkSearch]:
        covariances = covariance_equations(shifts)
        equations = Equations(shifts, covariances if cuts_are_seen(shifts, covariances) else None)
        with self.data.block_map(equations) as run:
            yield NetworkSearch(equations, self.knowledge, self.options.seed, run)

    def _conclude(self, search: NetworkSearch, batches: int) -> Estimate:
        equations, (posterior, scores, rounds, converged) = search.equations, search.solve()
        moved, uncorroborated = moved_variables(equations), 0
        if refusal := _refusal(
            search.shared.curvature, converged, posterior.means * (posterior.inclusion > 0.5)
        ):
            posterior, claimed = search.without_paths(), Claims.nothing(self.knowledge)
        elif batches and not equations.shifts.has_replicates:
            refusal, claimed = _BATCHES_UNKNOWN, Claims.nothing(self.knowledge)
        else:
            # Taking out k patterns takes about k/p of any real effect with them.
            absorbed = (batches / self.data.p * posterior.weights) ** 2
            posterior = posterior._replace(spreads=posterior.spreads + absorbed)
            sure = equations.targeted.all() and not equations.assumed.any()
            cautious = posterior if sure else search.without_assumptions()
            # With one guide, only covariance can tell an edge from an off-target hit.
            odd = (
                equations.unreplicated & search.lacks_covariance(posterior.weights) & ~self.knowledge.required
            )
            uncorroborated = int((odd & (posterior.inclusion > 0.5)).sum())
            doubtful = odd | (np.abs(scores) < _LEAST_SCORE) | poorly_shown(equations, posterior.weights)
            claimed = claims(posterior, cautious, doubtful, equations.targeted, moved, self.knowledge)
        undetermined = undetermined_entries(equations.effective) & self.knowledge.allowed
        cautions = (
            [] if refusal else _cautions(equations, moved, batches, search.off_target_hits, uncorroborated)
        )
        return Estimate(
            self,
            posterior.means * self.data.shifts.units,
            claimed.support,
            iterations=rounds,
            converged=converged,
            inclusion=posterior.inclusion,
            state=Findings(claimed, moved, undetermined, refusal, cautions, batches, search.off_target_hits),
        )

    def describe(self, estimate: Estimate) -> Description:
        found, screen, units = estimate.state, self.data.screen, self.data.shifts.units
        few_rows = caveats.sample_size(screen.counts, screen.intervened)
        return Description(
            found.claims.standard_error * units,
            found.claims.lower * units,
            found.claims.upper * units,
            found.claims.q_value,
            found.undetermined,
            *self._noise(estimate.B),
            screen.residual_cov(estimate.B),
            independence_p_value=np.nan,
            warnings=[found.refusal] if found.refusal else [],
            cautions=[*few_rows, *found.cautions],
            extra={"moved": found.moved},
        )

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


def _cautions(equations: Equations, moved: Bools, batches: int, hits: int, uncorroborated: int) -> list[str]:
    found = []
    if not moved.all():
        found.append(
            f"No experiment clearly moved {(~moved).sum()} of the {len(moved)} variables. "
            "There is no evidence on their effects, which is not evidence that they have none."
        )
    if indirectly := int((moved & ~equations.targeted).sum()):
        found.append(
            f"{indirectly} variable(s) moved only through others. An edge from one of those assumes "
            "that nothing unmeasured moves it and its effect together."
        )
    if batches and equations.shifts.has_replicates:
        found.append(
            f"Many experiments share {batches} pattern(s) of shifts, as batches or cell states would. These "
            "were taken out. If a column records the batch, give it as a covariate, which is safer."
        )
    if hits:
        found.append(f"Set aside {hits} shift(s) that a guide's replicates did not share.")
    if equations.unreplicated.any() and equations.shifts.rests_on_means:
        left_out = f" {uncorroborated} such edge(s) are not listed, as the pairs do not covary." * bool(
            uncorroborated
        )
        found.append(
            f"{equations.unreplicated.sum()} target(s) rest on one experiment, so an off-target hit or "
            f"a batch can pass for an edge.{left_out}"
            + " Name the guides, if there are several for each target."
            * (not equations.shifts.has_replicates)
        )
    return found


def _refusal(curvature: float, converged: bool, B: Floats) -> str:
    if curvature > _MOST_CURVATURE:
        reason = "Effects do not pass from variable to variable as any sparse linear network predicts"
    elif not converged:
        reason = "The search did not converge on one network"
    elif _loop_gain(B) > _MOST_GAIN:
        reason = "The search ended at feedback too strong for any steady state"
    else:
        return ""
    return (
        f"{reason}, so no edge is listed. B only ranks each target's total effects, direct or not: "
        "see the responses."
    )


def _loop_gain(B: Floats) -> float:
    """The largest real part of an eigenvalue. Above one, even gradual dynamics would run away."""
    labels = connected_components(csr_array(B), connection="strong")[1]
    in_loops = np.flatnonzero(np.bincount(labels)[labels] > 1)
    return float(np.linalg.eigvals(B[np.ix_(in_loops, in_loops)]).real.max(initial=0))
