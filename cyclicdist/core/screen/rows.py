"""The posterior of a block of B's rows, given the rest of the graph. Blocks do not depend on one another."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.screen.drift import Drift
from cyclicdist.core.screen.equations import Equations
from cyclicdist.core.screen.gibbs import draw_uniforms, sample_rows
from cyclicdist.core.screen.misfit import Paths
from cyclicdist.core.screen.moments import times
from cyclicdist.core.screen.regression import Regression, Regressors, allow_for_overdispersion

_MOST_UNCONTESTED = 0.01


@dataclass(frozen=True, eq=False)
class Round:
    """What all the blocks share."""

    profiles: Floats  # (p, profiles): the regressors
    row_variances: Floats  # (p,)
    drift: Drift
    curvature: float
    candidates: int
    sweeps: int
    seed: int

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors(self.profiles)


class Block(NamedTuple):
    """What is known of some rows. Arrays are (rows, p)."""

    rows: slice
    B: Floats
    inclusion: Floats
    feedback: Floats  # the total effect of the row's variable on each cause
    log_odds: Floats  # of an edge, a priori
    slab_means: Floats
    slab_variances: Floats


class RowPosterior(NamedTuple):
    """Arrays are (rows, p). The last three are what an entry would be, if it were an edge."""

    means: Floats
    inclusion: Floats
    weights: Floats
    spreads: Floats  # variance of `weights` as the row's other causes come and go
    variances: Floats


class BlockResult(NamedTuple):
    posterior: RowPosterior
    paths: Paths
    off_target_hits: int


def update_rows(equations: Equations, shared: Round, block: Block) -> BlockResult:
    """Judge every entry on its own, then let the likeliest causes of each row compete."""
    residuals = equations.residuals(block.B, block.rows, shared.row_variances, shared.drift)
    residuals = allow_for_overdispersion(residuals)
    fitted, direct = times(block.B, shared.profiles), (equations.sparse_settings @ block.B.T).T
    indirect = (fitted - direct) * equations.of_means
    system = Regression(equations, residuals, shared.regressors, shared.curvature * indirect**2)

    gradient, information = system.one_at_a_time()
    slab_precisions = 1 / block.slab_variances
    prior_pull = block.slab_means * slab_precisions
    base_odds = block.log_odds + (np.log(slab_precisions) - block.slab_means * prior_pull) / 2
    variances = 1 / (information + slab_precisions)
    weights = variances * (gradient + information * block.B + prior_pull)
    log_odds = base_odds + (weights**2 / variances + np.log(variances)) / 2
    alone_odds = base_odds + (variances * (gradient + system.gradient_without(fitted) + prior_pull) ** 2) / 2
    causes = _candidates(block, log_odds, alone_odds, shared.candidates)

    rows, C = np.arange(len(causes))[:, None], causes.shape[1]
    systems = np.empty((len(causes), C, C + 1))
    for row, chosen in enumerate(causes):
        matrix, pull = system.jointly(row, block.rows.start + row, chosen, block.feedback[row, chosen])
        systems[row, :, C] = pull + matrix @ block.B[row, chosen] + prior_pull[row, chosen]
        systems[row, :, :C] = matrix + np.diag(slab_precisions[row, chosen] + 1e-10 * matrix.diagonal())
    sums = _sample(systems, base_odds[rows, causes], block.inclusion[rows, causes] > 0.5, shared)

    # On their own, a hub's many effects would each claim the same shift. They must wait to be candidates.
    inclusion = np.minimum(expit(log_odds), _MOST_UNCONTESTED)
    posterior = RowPosterior(inclusion * weights, inclusion, weights, np.zeros_like(weights), variances)
    sampled = sums[1], sums[0], sums[2], np.maximum(sums[3] - sums[2] ** 2, 0), sums[4]
    for whole, part in zip(posterior, sampled, strict=True):
        whole[rows, causes] = part

    telling = residuals.precisions * indirect**2 > 4
    reach = np.broadcast_to(equations.sparse_settings.power(2).sum(axis=1), telling.shape)
    parts = residuals.values + direct, residuals.precisions, indirect, reach
    return BlockResult(posterior, Paths(*(part[telling] for part in parts)), residuals.outliers)


def _candidates(block: Block, log_odds: Floats, alone_odds: Floats, count: int) -> Ints:
    """(rows, count): the causes that are in or would add most, then those that could stand in for them."""
    if count >= log_odds.shape[1]:
        return np.tile(np.arange(log_odds.shape[1]), (len(log_odds), 1))
    rows = np.arange(len(log_odds))[:, None]
    standing = np.where(block.inclusion > 0.1, np.inf, np.maximum(log_odds, block.log_odds))
    first = np.argpartition(-standing, count * 5 // 8)[:, : count * 5 // 8]
    alone_odds[rows, first] = np.inf
    return np.sort(np.argpartition(-alone_odds, count)[:, :count])


def _sample(systems: Floats, log_odds: Floats, included: Bools, shared: Round) -> Floats:
    """(5, rows, C) averages over the chain. The first sweeps, a fifth as many again, only find their way."""
    C, burn_in = included.shape[1], shared.sweeps // 5
    uniforms, sums = draw_uniforms(shared.seed, burn_in + shared.sweeps, C), np.zeros((5, *included.shape))
    sample_rows(systems.copy(), log_odds, included, uniforms[:burn_in], sums.copy(), np.empty(C))
    sample_rows(systems, log_odds, included, uniforms[burn_in:], sums, np.empty(C))
    return sums / shared.sweeps
