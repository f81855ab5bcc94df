"""LLC's linear equations. Each experiment gives rows R_e with R_e m_i ≈ 0 for every i that it leaves alone.

Under unit noise R_e is the paper's: the rows J_e of J_e + Σ̂^e U_e. Under free noise the intervened variables
and the experiment's own indicator are instruments, and the equations are those of two-stage least squares.
They hold under hidden confounders.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cyclicdist.core.arrays import Floats, Ints
from cyclicdist.core.likelihood.loss import Likelihood
from cyclicdist.core.shards import Shard
from cyclicdist.core.solvers.row_lasso import make_grams


def _unit_equations(shard: Shard) -> list[Floats]:
    equations = []
    for mean, cov, targets in zip(shard.means, shard.cov, shard.intervened, strict=True):
        rows = cov[targets] + np.outer(mean[targets], mean)
        rows[:, targets] = np.eye(len(rows))
        equations.append(rows)
    return equations


def _free_equations(shard: Shard, origin: Floats, scale: Floats) -> list[Floats]:
    """In standardised variables: the covariances with the whitened interventions, then the means."""
    equations = []
    for mean, cov, targets in zip(shard.means, shard.cov, shard.intervened, strict=True):
        varying = targets & (cov.diagonal() > 1e-16 * scale**2)
        spread = np.sqrt(cov.diagonal()[varying])
        rows = cov[varying] / spread[:, None]
        values, vectors = np.linalg.eigh(rows[:, varying] / spread)
        kept = values > 1e-10
        whitened = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
        equations.append(np.vstack([whitened, mean - origin]) / scale)
    return equations


def llc_grams(loss: Likelihood, keep: Callable[..., Any]) -> Any:
    """The Gram matrices of the equations, built by `keep(function, *args)`: here, or on every shard."""
    return keep(make_grams, _equations(loss), loss.moments.weights, loss.moments.intervened, loss.free)


def equation_counts(loss: Likelihood) -> Ints:
    """(p,) equations for each row of B, less the one that an intercept uses up."""
    return np.array([len(rows) for rows in _equations(loss)]) @ ~loss.moments.intervened - loss.free


def _equations(loss: Likelihood) -> list[Floats]:
    if loss.free:
        parts = loss.shards.collect(_free_equations, loss.shards.data, loss.origin, loss.scale)
    else:
        parts = loss.shards.collect(_unit_equations, loss.shards.data)
    return [rows for part in parts for rows in part]
