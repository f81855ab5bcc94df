"""The chains: which weights each variable chooses among, and the posterior that their draws give."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, logsumexp

from cyclicdist.core.arrays import Bools, Floats, Ints, row_blocks
from cyclicdist.core.network.prior import USUAL_CURVATURE, Prior
from cyclicdist.core.network.regression import CURVATURES, Regressions, Slots, sweep
from cyclicdist.core.resources import one_blas_thread
from cyclicdist.core.seeds import derive_seed

TaskMap = Callable[[Callable[[Any, int], Any], Any, int], Sequence[Any]]
"""Gives [task(shared, k) for k in range(count)], perhaps side by side."""

_HOPELESS = -5.5  # log odds, below which a cause is no candidate
_STAND_INS = 8  # candidates of each variable that are there for what they would explain alone
_CHAINS = 4  # at a time
_PRECISION = 0.06  # the Monte Carlo error of a link's chance, above which more chains are run
_FEWEST, _ROUNDS = 12, 48  # in a chain. A round is up to four sweeps, and a draw of the priors.
_BUDGET = 6e7  # entries of the regressors that all the sweeps may visit. It is no clock, so machines agree.


class Problem(NamedTuple):
    data: Regressions
    allowed: Bools  # (causes, variables)
    required: Bools  # likewise
    kinds: Ints  # (variables,): 1 for a target
    responsive: Floats  # (variables,): the chance of having links at all, on which the chains condition
    odds: Floats  # (variables,): its prior log odds


class LinkPosterior(NamedTuple):
    """(causes, variables) arrays. The last two are of the weight, were it not zero."""

    chances: Floats
    weights: Floats
    variances: Floats


class Chain:
    """Its state is the `weights` of the candidate links from `causes` to `variables`, and the `prior`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, (self.causes, self.variables) = problem, np.zeros((2, 0), int)
        self.restart()

    def restart(self) -> None:
        self.prior = Prior(self.problem.allowed, self.problem.kinds, self.problem.responsive)
        self.weights = np.zeros(len(self.causes))

    def one_at_a_time(self, some: slice, beside: bool = True) -> LinkPosterior:
        """For `some` variables, each weight's normal approximation: `beside` the present ones, or alone.

        The chances are log odds.
        """
        (data, allowed, _, kinds, *_), prior = self.problem, self.prior
        shape, present = (len(allowed), len(data.offsets)), (self.weights != 0) & beside
        X, doubts, bends = (
            sparse.csr_array((data.entries[part], data.entries["profile"], data.starts), shape, copy=True)
            for part in ("mean", "doubt", "bend")
        )
        at = self.variables[present], self.causes[present]
        B = sparse.csr_array((self.weights[present], at), allowed.shape[::-1])[some]
        slack = B.power(2) @ doubts + (B.power(2) @ bends) * prior.curvatures[some, None]
        precisions = 1 / (data.variances[some] + slack.toarray())
        gaps = (data.responses[some] - (B @ X).toarray()) * precisions
        total = precisions @ data.offsets + 1 / (data.baseline_variances[some] + 1e-300)
        shared, slabs = X @ (precisions * data.offsets).T, 2 * prior.typical_scale**2
        variances = 1 / (np.maximum(X.power(2) @ precisions.T - shared**2 / total, 0) + 1 / slabs)
        pull = X @ gaps.T - shared * (gaps @ data.offsets / total)
        log_odds = (
            logit(prior.expected_rates)[:, kinds[some]]
            + (np.log(variances / slabs) + pull**2 * variances) / 2
        )
        return LinkPosterior(np.where(allowed[:, some], log_odds, -np.inf), pull * variances, variances)

    def choose_candidates(self) -> None:
        """The present causes, those that would add to them, and some that could stand in for them."""
        found, shape = [], self.problem.allowed.shape
        *_, kinds, responsive, odds = self.problem
        without_links = np.log1p(-self.prior.expected_rates).sum(axis=0)
        present = sparse.csc_array((self.weights, (self.causes, self.variables)), shape)
        for some in row_blocks(*self.problem.data.responses.shape):
            weights, alone = present[:, some].toarray(), self.one_at_a_time(some, beside=False).chances
            alone[self.problem.required[:, some]] = np.inf
            least = np.partition(alone, -_STAND_INS, 0)[-_STAND_INS] if len(alone) > _STAND_INS else -np.inf
            chosen = (alone >= np.maximum(least, _HOPELESS)) | (weights != 0)
            if self.weights.any():
                chosen |= self.one_at_a_time(some).chances > _HOPELESS
            # One cause may pool profiles that are each too faint to show that a variable is responsive.
            evidence = np.logaddexp(0, logsumexp(np.minimum(alone, 100), axis=0)) + without_links[kinds[some]]
            np.maximum(responsive[some], expit(odds[some] + evidence), out=responsive[some])
            chosen &= responsive[some] > 0.02
            causes, variables = np.nonzero(chosen)
            # The likeliest come first, since a chain tries them in turn.
            order = np.lexsort((-alone[chosen], variables))
            found.append((causes[order], variables[order] + some.start, weights[chosen][order]))
        self.causes, self.variables, self.weights = map(np.concatenate, zip(*found, strict=True))

    def run(self, rounds: int, sweeps: int, rng: np.random.Generator) -> Floats:
        """Gives the means of `sweep`'s totals."""
        totals, kinds, prior = np.zeros((4, len(self.causes))), self.problem.kinds[self.variables], self.prior
        starts = np.searchsorted(self.variables, np.arange(len(self.problem.kinds) + 1))
        free = ~self.problem.required[self.causes, self.variables]
        for _ in range(rounds):
            # A required weight is sure to be in, and its prior is all but flat.
            log_odds = np.where(free, logit(prior.rates)[self.causes, kinds], 1e3)
            slots = Slots(
                starts, self.causes, log_odds, np.where(free, prior.scales[self.causes], 10), self.weights
            )
            fits = np.zeros((len(prior.curvatures), len(CURVATURES)))
            sweep(self.problem.data, slots, prior.curvatures, sweeps, int(rng.integers(2**32)), totals, fits)
            present = (self.weights != 0) & free
            prior.draw(self.causes[present], self.variables[present], self.weights[present], rng)
            prior.draw_curvatures(fits, np.diff(starts) > 0, rng)
        return totals / (rounds * sweeps)


def settled_chain(problem: Problem) -> Chain:
    """One whose candidates suit its weights and its priors. It is the same for every seed."""
    chain, rng = Chain(problem), np.random.default_rng(0)
    for _ in range(3):
        # A missing cause looks like curvature, which would then hide it.
        chain.prior.curvatures[:] = USUAL_CURVATURE
        chain.choose_candidates()
        chain.run(3, 1, rng)
    return chain


def sample(chain: Chain, seed: int, run: TaskMap | None) -> LinkPosterior:
    """From several chains with this one's candidates, or with nothing to `run` them from a short one.

    Entries that were no candidates get their approximations.
    """
    draws = _run_chains(chain, seed, run) if run else [_run_copy(seed, _FEWEST, 1, chain, 0)]
    chances, counts, sums, squares = np.mean(draws, axis=0)
    found = LinkPosterior(*np.empty((3, *chain.problem.allowed.shape), np.float32))
    for some in row_blocks(*chain.problem.data.responses.shape):
        log_odds, found.weights[:, some], found.variances[:, some] = chain.one_at_a_time(some)
        found.chances[:, some] = expit(np.minimum(log_odds, _HOPELESS))
    found.chances[chain.causes, chain.variables] = np.clip(chances, 0, 1)
    found.chances[:] *= chain.problem.responsive
    often = counts > 0.5 / max(len(draws), _CHAINS)  # so a mode that only one chain found has its own weights
    at, means = (chain.causes[often], chain.variables[often]), sums[often] / counts[often]
    found.weights[at] = means
    found.variances[at] = np.maximum(squares[often] / counts[often] - means**2, 1e-12)
    return found


def _run_chains(chain: Chain, seed: int, run: TaskMap) -> list[Floats]:
    """More follow while they disagree: one may linger with a rival set of causes, as in a tight loop."""
    cost = np.diff(chain.problem.data.starts)[chain.causes].sum() + 20 * len(chain.causes) + 1
    affordable = _BUDGET / cost / _CHAINS
    rounds, sweeps = int(np.clip(affordable, _FEWEST, _ROUNDS)), int(np.clip(affordable / _ROUNDS, 1, 4))
    draws: list[Floats] = []
    for batch in range(max(int(affordable / rounds / sweeps), 1)):
        draws += run(partial(_run_copy, derive_seed(seed, batch), rounds, sweeps), chain, _CHAINS)
        if (np.var([draw[0] for draw in draws], axis=0, ddof=1) < _PRECISION**2 * len(draws)).all():
            break
    return draws


@one_blas_thread()
def _run_copy(seed: int, rounds: int, sweeps: int, start: Chain, number: int) -> Floats:
    chain, rng = copy(start), np.random.default_rng(derive_seed(seed, number))
    chain.restart()  # or a hub that has gathered some effects would keep them in every chain
    chain.run(rounds // 2, sweeps, rng)
    return chain.run(rounds, sweeps, rng)
