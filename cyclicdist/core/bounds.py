"""The error floor, and the tuning and hard instances that the paper's theorems prescribe."""

from math import log, sqrt

import numpy as np
from scipy.linalg import lapack

from cyclicdist.core.arrays import Bools, Floats, Ints
from cyclicdist.core.likelihood.hessian import add_experiment
from cyclicdist.core.likelihood.instruments import paper_equations
from cyclicdist.core.model.designs import Design, separations
from cyclicdist.core.model.moments import Moments, system
from cyclicdist.core.resources import require_memory

DELTA = 0.05
"""The probability with which the theorems may fail."""


def known_support_bound(B: Floats, intervened: Bools, counts: Ints) -> float:
    """The Cramér–Rao bound on ‖B̂ − B‖²_F under unit noise, for someone told which edges exist.

    It is NaN if the design does not determine those edges.
    """
    effects, causes = (np.ascontiguousarray(index) for index in np.nonzero(B))
    if len(effects) == 0:
        return 0.0
    require_memory(8 * len(effects) ** 2, f"The information matrix of {len(effects)} edges")
    information, variances = np.zeros((len(effects), len(effects))), np.ones(len(B))
    for targets, count in zip(intervened, counts, strict=True):
        A, uncut = np.linalg.inv(system(B, targets)), np.flatnonzero(~targets[effects])
        add_experiment(information, effects, causes, float(count), uncut, A @ A.T, variances, A)

    diagonal = information.diagonal().copy()
    factor, failed = lapack.dpotrf(information.T, overwrite_a=True)
    if failed or (factor.diagonal() ** 2 < 1e-11 * diagonal).any():
        return float("nan")
    inverse = lapack.dtrtri(factor, overwrite_c=True)[0]
    return float(np.einsum("ab,ab->", inverse, inverse))


def log_factor(size: float, delta: float = DELTA) -> float:
    """log(e·size/δ), the price of a union bound over `size` events."""
    return 1 + log(size / delta)


def largest_column_sum(moments: Moments) -> float:
    """R̃, the largest ℓ1 norm of a column of any T_i."""
    by_experiment = np.array([np.abs(rows).sum(axis=0) for rows in paper_equations(moments).rows])
    sums = (~moments.intervened).T @ by_experiment
    np.fill_diagonal(sums, 0)
    return float(sums.max())


def theory_lam(estimator: str, moments: Moments) -> float | None:
    """The theorems' λ with every constant set to one, or None if no theorem covers the estimator."""
    n, p, E = moments.n, moments.p, moments.E
    if estimator == "llc":
        kappa = max(int(separations(moments.intervened).max()), 1)
        return largest_column_sum(moments) * sqrt(E * log_factor(kappa * p) / n)
    factor = {"init": E, "loc": E**2, "unconstr": E**2}.get(estimator)
    return sqrt(factor * log_factor(p * E) / n) if factor else None


def theory_radius(p: int, E: int) -> float:
    """The theorem's radius for `loc` at η = 1/2, with the constant set to one."""
    return min(1 / sqrt(E), 0.5, 1 / sqrt(p))


def hard_weight(p: int, d: int, n: int, design: Design) -> float:
    """β, the size of every weight in the lower bound's family, at the proof's limit α = 1/8."""
    gamma = sqrt(1 / 8 / (64 * max(design.redundancy, 1)))
    return gamma * sqrt(design.E / n * log(1 + p / (4 * d)))
