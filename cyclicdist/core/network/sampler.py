"""The schedule of a chain: annealing from the empty graph, and then the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.network.chain import Chain, OneAtATime, Problem
from cyclicdist.core.network.gibbs.state import IN_PART
from cyclicdist.core.network.reorder import (
    Pair,
    alike_pairs,
    compare_profiles,
    implied_pushes,
    try_reordering,
)
from cyclicdist.core.network.shared_steps import alike_groups, try_step, with_shared_steps
from cyclicdist.core.resources import one_blas_thread

LEAST_CHANCE = 0.01  # of an edge in one draw, for it to be recorded
_BUDGET = 25e6  # microseconds, for the sweeps of all the chains
_FIRST_SQUARE = 300  # of the clearest shift, in standard errors, at the first power of the likelihood
_REORDERING_PERIOD, _HOPELESS = 8, -10.0
_FADING = 3.0
_INVERTED_EACH_SWEEP = 200  # causes. With more, A is recomputed less often.
_FEWEST_SWEEPS, _MOST_SWEEPS, _MOST_CHAINS = 30, 96, 16


class Draw(NamedTuple):
    """One network, and for the entries that had a chance in it, their posterior given the rest."""

    B: sparse.coo_array
    effects: Ints
    causes: Ints
    chances: Floats
    means: Floats
    variances: Floats
    in_part: Bools


class Effort(NamedTuple):
    """What a search can afford. It rests on a formula for the cost, not on a clock, so any machine agrees."""

    sweeps: int  # of one chain
    chains: int  # at most
    pairs: int  # of targets, that a chain tries to reorder


def affordable_effort(problem: Problem) -> Effort:
    n, T = problem.profiles.values.shape
    affordable = _BUDGET / (n * (30 + n / 50 + T / 4 + n * T / 2000))  # sweeps, from microseconds for each
    sweeps = int(np.clip(affordable / 4, _FEWEST_SWEEPS, _MOST_SWEEPS))
    return Effort(sweeps, int(np.clip(affordable / sweeps, 2, _MOST_CHAINS)), int(affordable / 3))


def chance_matrix(draws: Sequence[Draw]) -> sparse.csr_array:
    """(nodes, nodes): the mean chance of each edge."""
    chances, effects, causes = (
        np.concatenate([getattr(draw, name) for draw in draws]) for name in ("chances", "effects", "causes")
    )
    return sparse.csr_array((chances / len(draws), (effects, causes)), draws[0].B.shape)


@one_blas_thread()
def run_chain(
    problem: Problem, seed: int, effort: Effort, with_rest: bool = False
) -> tuple[list[Draw], OneAtATime | None]:
    """The draws of the later sweeps and, if asked, what the last state says of all the other entries.

    The likelihood's power first rises to one, so the strongest edges come first. One edge between two targets
    explains more than an edge to any one of their shared effects, and so it is found before those.
    The draws have a further node for each shared step.
    """
    pairs, groups = _alike_targets(problem)
    problem, steps = with_shared_steps(problem, groups)
    data, sweeps = problem.profiles, effort.sweeps
    chain = Chain(problem, seed, implied_pushes(problem, pairs))
    warming, settling = max(sweeps // 6, 6), max(sweeps // 3, 10)
    strongest = (data.values**2 * ~data.own * data.weights * problem.precision.diagonal()[:, None]).max(
        initial=0
    )
    powers = np.geomspace(min(_FIRST_SQUARE / (strongest + 1e-9), 0.3), 1, warming)
    pairs, draws = pairs[: effort.pairs], []
    log_odds, thorough = np.zeros(len(pairs)), (warming * 2 // 3, warming, (warming + settling) // 2)
    for sweep in range(sweeps):
        chain.coldness = float(powers[min(sweep, warming - 1)])
        if sweep % (1 + chain.state.degrees.any(axis=1).sum() // _INVERTED_EACH_SWEEP) == 0:
            chain.invert()
        if sweep % (3 if sweep < settling else 8) == 0:
            chain.choose_candidates()
        if sweep in thorough or (sweep > warming and sweep % _REORDERING_PERIOD == 0):
            # Most pairs have one plain order, and need no more tries.
            for index in chain.rng.permutation(np.flatnonzero((log_odds > _HOPELESS) | (sweep in thorough))):
                # One poor try may be bad luck, so what an earlier one showed fades slowly.
                rival = try_reordering(chain, *pairs[index][:3], sweep in thorough)
                log_odds[index] = np.fmax(rival, log_odds[index] - _FADING)
        for step in steps if sweep in (warming - 1, thorough[-1]) else ():
            try_step(chain, step)
        if sweep == thorough[-1]:
            chain.prior.admit_untargeted_causes()
        chain.sweep()
        if sweep >= warming - 1 and sweep % 4 == 1:
            chain.prior.draw_rates(chain.state.degrees)
        if sweep >= settling:
            draws.append(_record(chain))
    return draws, chain.one_at_a_time(np.arange(len(data.values)))[0] if with_rest else None


def _alike_targets(problem: Problem) -> tuple[list[Pair], list[Ints]]:
    """The pairs that may be in a cascade, and the groups that may share a step."""
    comparison = compare_profiles(problem)
    groups = alike_groups(problem, comparison)
    return alike_pairs(comparison, groups), groups


def _record(chain: Chain) -> Draw:
    report, B, edges = chain.report, chain.state.B, chain.edges()
    kept = (report.causes >= 0) & (report.chances > LEAST_CHANCE)
    return Draw(
        sparse.coo_array((B[edges], edges), B.shape),
        np.nonzero(kept)[0],
        report.causes[kept],
        report.chances[kept],
        report.means[kept],
        report.variances[kept],
        chain.state.showing == IN_PART,
    )
