"""The posterior of B: alternate between its rows, and the graph, noise and prior that they imply."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cyclicdist.core.arrays import Bools, Floats
from cyclicdist.core.estimation.knowledge import Knowledge
from cyclicdist.core.screen import misfit
from cyclicdist.core.screen.equations import Equations, row_blocks
from cyclicdist.core.screen.prior import EdgePrior, PriorFitter
from cyclicdist.core.screen.rows import Block, BlockResult, Round, RowPosterior, update_rows

BlockMap = Callable[[Round, Sequence[Block]], Sequence[BlockResult]]

_CANDIDATES, _MOST_CANDIDATES = 40, 160  # the causes that compete in a row; others are judged one at a time
_SKETCH_ROUNDS, _LEAST_ROUNDS, _MOST_ROUNDS, _AVERAGED_ROUNDS = 3, 7, 20, 3
_SWEEPS, _LAST_SWEEPS = 25, 80
_DRIFT_ROUNDS = (1, 3, 6, 12)  # the drift changes slowly, and is costly to estimate
_DAMPING = 0.6  # all rows move at once, so a full step would have two of them explain the same shift
_NEGLIGIBLE = 0.02  # entries less likely than this are left out of the graph, which keeps it sparse
_SETTLED = 0.03  # the share of the edges that may still change their minds in a round
_MOST_UNSETTLED = 5  # times that share, beyond which the search has found no one network
_LEAST_RELIABILITY = (
    0.2  # the share of an edge's weight that measurement noise is taken to leave in covariance
)
_CERTAIN = 1e9  # log odds that no data outweigh
_FLAT_VARIANCE = 100.0  # of a required edge's weight, in standard deviations


class Outcome(NamedTuple):
    posterior: RowPosterior
    scores: Floats  # each weight over its standard error, with the prior's part taken out
    rounds: int
    converged: bool


class NetworkSearch:
    """The state between rounds, in standardised variables."""

    def __init__(self, equations: Equations, knowledge: Knowledge, seed: int, run: BlockMap | None) -> None:
        self.equations, self._knowledge, self._run = equations, knowledge, run
        shifts, p = equations.shifts, equations.shifts.moments.p
        # Covariances that are evidence already must not count a second time through the prior.
        use_covariance = shifts.has_spread and not equations.uses_covariances
        self._fitter = PriorFitter(shifts, knowledge.allowed & ~knowledge.required, use_covariance)
        self._prior = self._fitter.first()
        self._B: Floats = np.zeros((p, p))
        self._response: Floats = np.eye(p)
        self._inclusion: Floats = np.zeros((p, p))
        self.shared = Round(
            equations.clear_shifts(),
            shifts.row_variances,
            equations.first_drift,
            misfit.FIRST_CURVATURE,
            min(_CANDIDATES, p),
            _SWEEPS,
            seed,
        )
        self._rounds = self.off_target_hits = 0

    def sketch(self) -> Floats:
        """A rough B, from the first few rounds. `solve` carries on from there."""
        while self._rounds < _SKETCH_ROUNDS:
            self._round()
        return self._B

    def solve(self) -> Outcome:
        """Iterate until few edges change, then average a few longer rounds."""
        unsettled = [self._round()]
        while self._rounds < (_LEAST_ROUNDS if unsettled[-1] < _SETTLED else _MOST_ROUNDS):
            unsettled.append(self._round())
        # A few edges may trade places for ever. A longer average then shares the chances out between them.
        settled = unsettled[-1] < _SETTLED
        converged = settled or float(np.mean(unsettled[-5:])) < _MOST_UNSETTLED * _SETTLED
        averaged = _AVERAGED_ROUNDS * (1 if settled or not converged else 3)
        mean, (_, slab_means, slab_variances) = self._average(averaged), self._prior
        information = np.maximum(1 / mean.variances - 1 / slab_variances, 1e-6)
        scores = (mean.weights / mean.variances - slab_means / slab_variances) / np.sqrt(information)
        return Outcome(mean, scores, self._rounds + averaged, converged)

    def lacks_covariance(self, weights: Floats) -> Bools:
        """(p, p): the entries whose variables covary far less than an edge of that weight would make them."""
        suggested, noise = self._fitter.suggested_weights(self._B, self.shared.row_variances)
        varies = self.equations.shifts.moments.within_variances > 0
        return varies & (suggested * np.sign(weights) + 2 * noise < _LEAST_RELIABILITY * np.abs(weights))

    def without_assumptions(self) -> RowPosterior:
        """The posterior with no guidance from covariance, and from measured shifts of the targets only."""
        profiles = self.shared.profiles * ~self.equations.assumed
        shared = replace(self.shared, profiles=profiles, sweeps=2 * _LAST_SWEEPS)
        return self._sample(shared, self._prior.unguided(self._inclusion))[0]

    def without_paths(self) -> RowPosterior:
        """The posterior were each shift a direct effect of its experiment's target."""
        shifts = self.equations.shifts
        self._B, self._inclusion = np.zeros_like(self._B), np.zeros_like(self._B)
        self.shared = replace(
            self.shared,
            profiles=np.ascontiguousarray(self.equations.settings.T),
            row_variances=shifts.row_variances,
            drift=shifts.drift,
        )
        return self._sample(self.shared, self._fitter.first())[0]

    def _round(self) -> float:
        """Update everything once, and give the share of the edges that changed their minds."""
        posterior, paths = self._sample(self.shared, self._prior)
        change = np.abs(posterior.inclusion - self._inclusion)
        change = change[change > 0.2]
        self._move(posterior, 1.0 if self._rounds < 2 else _DAMPING)
        if self._rounds:  # the first round's regressors were a guess
            self._relearn(posterior, paths, with_drift=self._rounds in _DRIFT_ROUNDS)
        self._rounds += 1
        return float(change.sum() / max(posterior.inclusion.sum(), 30))

    def _average(self, rounds: int) -> RowPosterior:
        sums, squares = [np.zeros_like(self._B) for _ in RowPosterior._fields], np.zeros_like(self._B)
        for remaining in reversed(range(rounds)):
            shared = replace(self.shared, sweeps=_LAST_SWEEPS, seed=self.shared.seed + remaining)
            posterior = self._sample(shared, self._prior)[0]
            for total, part in zip(sums, posterior, strict=True):
                total += part / rounds
            squares += posterior.weights**2 / rounds
            if remaining:
                self._move(posterior, _DAMPING)
            del posterior, part  # or the next round would hold two
        mean = RowPosterior(*sums)
        return mean._replace(spreads=mean.spreads + np.maximum(squares - mean.weights**2, 0))

    def _sample(self, shared: Round, prior: EdgePrior) -> tuple[RowPosterior, misfit.Paths]:
        self._feedback = self.equations.total_effects(shared.profiles, self._response)
        log_odds, slab_means, slab_variances = prior
        log_odds = np.where(self._knowledge.allowed, log_odds, -np.inf)
        if (required := self._knowledge.required).any():
            log_odds[required] = _CERTAIN
            slab_means, slab_variances = (
                slab_means * ~required,
                np.where(required, _FLAT_VARIANCE, slab_variances),
            )
        parts = self._B, self._inclusion, self._feedback, log_odds, slab_means, slab_variances
        blocks = [Block(rows, *(part[rows] for part in parts)) for rows in row_blocks(len(self._B))]
        if self._run is None or len(blocks) == 1:
            results: Sequence[BlockResult] = [update_rows(self.equations, shared, block) for block in blocks]
        else:
            results = self._run(shared, blocks)
        posteriors, paths, hits = zip(*results, strict=True)
        self.off_target_hits = sum(hits)
        return (
            RowPosterior(*map(np.vstack, zip(*posteriors, strict=True))),
            misfit.Paths(*map(np.concatenate, zip(*paths, strict=True))),
        )

    def _move(self, posterior: RowPosterior, step: float) -> None:
        move = posterior.means - self._B
        # A change to a row comes back to it round any loop, which its own regression does not foresee.
        echo = np.abs(np.einsum("ij,ij->i", move, self._feedback))[:, None]
        self._inclusion += step * (posterior.inclusion - self._inclusion)
        self._B = (self._B + step / (1 + echo) * move) * (self._inclusion > _NEGLIGIBLE)
        self._response = _response(self._B)
        likely = int((self._inclusion > 0.1).sum(axis=1).max()) + int(
            self._knowledge.required.sum(axis=1).max()
        )
        self.shared = replace(
            self.shared,
            profiles=self.equations.regressors(self._response, self.shared.curvature),
            row_variances=misfit.row_variances(self.equations.shifts, self._B),
            candidates=min(max(_CANDIDATES, 3 * likely), _MOST_CANDIDATES, len(self._B)),
        )

    def _relearn(self, posterior: RowPosterior, paths: misfit.Paths, with_drift: bool) -> None:
        shared = self.shared
        if with_drift:
            drift = misfit.residual_drift(self.equations, self._B, shared.row_variances, shared.curvature)
            shared = replace(shared, drift=drift)
        self.shared = replace(shared, curvature=misfit.curvature(paths))
        self._prior = self._fitter.refit(self._prior, posterior, self._B, shared.row_variances)


def _response(B: Floats) -> Floats:
    """(I − B)⁻¹. A graph on its way may hold a loop of gain one, and is then weakened."""
    for strength in (1.0, 0.9, 0.7, 0.5, 0.2):
        try:
            response = np.linalg.inv(np.eye(len(B)) - strength * B)
        except np.linalg.LinAlgError:
            continue
        if (np.abs(np.log(np.abs(response.diagonal()) + 1e-300)) < 4).all():
            return response
    return np.eye(len(B))
