"""L(B) = Σ_e w_e [tr(Σ̂^e Θ^e(B)) − log det Θ^e(B)] and its gradient, in O(p³ + Ekp²), as in appendix B.

With M = I − B, every Θ^e(B) is MᵀM + J_e − (J_e M)ᵀ(J_e M): a rank-k update, then a rank-k downdate.
"""

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Floats
from cyclicdist.core.reference.cholesky import modify
from cyclicdist.core.shards import Shard

# Forming MᵀM squares the condition number, so past this the updates are too coarse for a line search.
WORST_CONDITION = 1e3
# Past this share of the variables, an experiment is quicker to factorise afresh.
LOW_RANK_SHARE = 0.25


def second_moments(shard: Shard) -> Floats:
    """(E, p, p): the Σ̂^e."""
    return shard.cov + shard.means[:, :, None] * shard.means[:, None, :] if shard.means.any() else shard.cov


def likelihood(shard: Shard, B: Floats) -> tuple[float, Floats]:
    """The shard's part of L(B), and of its gradient."""
    M = np.eye(len(B)) - B
    try:
        log_det, log_det_gradient = _log_determinants(shard, M)
    except np.linalg.LinAlgError:
        return np.inf, np.zeros_like(B)
    trace, trace_gradient = _traces(shard, M)
    gradient = trace_gradient - log_det_gradient
    np.fill_diagonal(gradient, 0)
    return trace - log_det, gradient


def _traces(shard: Shard, M: Floats) -> tuple[float, Floats]:
    second = second_moments(shard)
    products, intervened = M @ np.tensordot(shard.weights, second, 1), 0.0
    for w, S, (J,) in zip(shard.weights, second, map(np.nonzero, shard.intervened), strict=True):
        products[J] -= w * (M[J] @ S)
        intervened += w * S[J, J].sum()
    return float(np.vdot(products, M) + intervened), -2 * products


def _log_determinants(shard: Shard, M: Floats) -> tuple[float, Floats]:
    """Σ_e w_e log det Θ^e(B), whose gradient is −2 Σ_e w_e ((I − U_e B)⁻¹ U_e)ᵀ."""
    p, identity = len(M), np.eye(len(M))
    small = shard.intervened.sum(axis=1) <= LOW_RANK_SHARE * p
    shared = _factor_and_inverse(M) if small.any() else None
    value, inverses = 0.0, np.zeros((p, p))
    for w, targets, is_small in zip(shard.weights, shard.intervened, small, strict=True):
        if shared and is_small:
            R, A, (J,) = shared[0].copy(), shared[1], targets.nonzero()
            if modify(R, identity[J], 1.0) and modify(R, M[J], -1.0):
                value += 2 * w * np.log(R.diagonal()).sum()
                rows = A[J]
                inverses += w * (A - np.dot(A[:, J], np.linalg.solve(rows[:, J], rows)))  # Woodbury
                continue
        block = np.ix_(~targets, ~targets)
        value += 2 * w * np.linalg.slogdet(M[block])[1]
        inverses[block] += w * np.linalg.inv(M[block])
    return float(value), -2 * inverses.T


def _factor_and_inverse(M: Floats) -> tuple[Floats, Floats] | None:
    """The upper Cholesky factor of MᵀM, and M⁻¹, unless M is too near to singular."""
    R, failed = lapack.dpotrf(M.T @ M)
    if failed or R.diagonal().max() > WORST_CONDITION * R.diagonal().min():
        return None
    A = np.asarray(np.linalg.inv(M), dtype=np.float64)
    condition = np.linalg.norm(M, 1) * np.linalg.norm(A, 1)
    return (np.ascontiguousarray(R), A) if condition < WORST_CONDITION else None
