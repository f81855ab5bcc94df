"""The whole inference: several chains, whose draws together are the posterior."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.special import ndtr

from cyclicdist.core.model.knowledge import Knowledge
from cyclicdist.core.network.chain import OneAtATime, Problem
from cyclicdist.core.network.covariance import CovarianceHints, covariance_hints
from cyclicdist.core.network.gibbs.state import FORBIDDEN, FREE, REQUIRED
from cyclicdist.core.network.noise import GuideNoise
from cyclicdist.core.network.posterior import RIDING, USUAL_RATE, EdgePosterior, among, edge_posterior
from cyclicdist.core.network.profiles import Profiles
from cyclicdist.core.network.sampler import Draw, Effort, affordable_effort, chance_matrix, run_chain
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.seeds import derive_seed

TaskMap = Callable[[Callable[[Any, int], Any], Any, int], Sequence[Any]]
"""Gives [task(shared, k) for k in range(count)], perhaps side by side."""

_SKETCH = Effort(sweeps=14, chains=1, pairs=0)
_AT_ONCE = 4  # chains
_LISTED = 1 - USUAL_RATE * RIDING  # the probability from which an edge is listed
_SHORT_LIST = 20  # edges. A shorter list may leave as many to chance as one of this length.
STEADY = 0.025  # the share of that list which may be left to chance


class NetworkSearch:
    def __init__(self, profiles: Profiles, noise: GuideNoise, knowledge: Knowledge, seed: int) -> None:
        self.profiles, self.noise, self._seed, self._p = profiles, noise, seed, len(knowledge.required)
        n = len(profiles.values)
        self._knowledge = np.full((n, n), FREE, np.int8)
        self._knowledge[: self._p, : self._p][knowledge.forbidden] = FORBIDDEN
        self._knowledge[: self._p, : self._p][knowledge.required] = REQUIRED
        np.fill_diagonal(self._knowledge, FORBIDDEN)

    @cached_property
    @one_blas_thread()
    def problem(self) -> Problem:
        cov, loose = self.noise.cov(), self.noise.open_directions
        unmeasured = (0, len(self._knowledge) - self._p)
        root = linalg.cholesky(cov + loose.T @ loose, lower=True)
        inverse = linalg.lapack.dtrtri(root, lower=1)[0]
        least = np.pad(self.noise.least_variances, unmeasured, "median")
        precision, root = (
            np.ascontiguousarray(np.pad(part, unmeasured)) for part in (inverse.T @ inverse, root)
        )
        # Covariances that are evidence already must not count a second time through the prior.
        of_rows = self.noise.rows_precision() if self.profiles.offsets.all() else None
        variances, hints = np.pad(cov.diagonal(), unmeasured), CovarianceHints(np.zeros_like(self._knowledge))
        if of_rows is not None:
            hints = covariance_hints(of_rows, self.noise.degrees, self.profiles, variances)
        return Problem(self.profiles, precision, root, variances, least, self._knowledge, hints)

    def sketch(self) -> EdgePosterior:
        """From one short chain, which is the same for every seed."""
        draws, rest = run_chain(self.problem, 0, _SKETCH, with_rest=True)
        return edge_posterior(draws, self._p, rest)

    def sample(self, run: TaskMap) -> tuple[list[Draw], OneAtATime, float]:
        """All the draws, what one chain says of the entries that had no chance, and `share_left_to_chance`.

        A chain can keep to one of several modes. So chains are added until their mean is well known.
        """
        effort, chains, unsteady = affordable_effort(self.problem), list[Any](), np.inf
        while len(chains) < effort.chains and unsteady > STEADY:
            task = partial(_chain, self._seed, effort, len(chains))
            chains += run(task, self.problem, min(_AT_ONCE, effort.chains - len(chains)))
            unsteady = share_left_to_chance([chance_matrix(draws) for draws, _ in chains])
        return [draw for draws, _ in chains for draw in draws], chains[0][1], unsteady


def share_left_to_chance(chances: Sequence[sparse.csr_array]) -> float:
    """From each chain's probabilities: the share of the listed edges that endless chains would change."""
    stacked = sparse.vstack([chain.reshape((1, -1)) for chain in chances], "coo")
    entries, position = np.unique(stacked.col, return_inverse=True)
    values = np.zeros((len(chances), len(entries)))
    values[stacked.row, position] = stacked.data
    means, errors = values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(chances))
    return float(
        ndtr(-np.abs(means - _LISTED) / (errors + 1e-12)).sum() / max((means > _LISTED).sum(), _SHORT_LIST)
    )


def _chain(
    seed: int, effort: Effort, earlier: int, problem: Problem, k: int
) -> tuple[list[Draw], OneAtATime | None]:
    draws, rest = run_chain(problem, derive_seed(seed, "chain", earlier + k), effort, earlier + k == 0)
    return [among(draw, len(problem.variances)) for draw in draws], rest
