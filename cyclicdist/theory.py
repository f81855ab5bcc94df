"""The paper's theorems, as functions.

The rates bound ‖B̂ − B‖²_F up to constants that the paper does not give and that are set to one here. They
tell how the error scales, and not how large it is. `known_support_bound` has no unknown constant.
"""

from dataclasses import dataclass
from math import inf, log
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from cyclicdist.core import bounds
from cyclicdist.core.arrays import Bools, Floats, as_effects
from cyclicdist.core.likelihood.instruments import paper_equations
from cyclicdist.core.model.designs import Design, separations, spread_evenly
from cyclicdist.core.model.moments import population_moments
from cyclicdist.core.model.sampling import check_solvable
from cyclicdist.core.resources import require_memory
from cyclicdist.errors import InputError, check_integer

__all__ = [
    "constraint_count",
    "jacobian_rank",
    "known_support_bound",
    "llc_constants",
    "llc_rate",
    "lower_rate",
    "two_step_rate",
]


@dataclass(frozen=True, repr=False)
class Rate:
    """A bound on the squared error, and the sample size from which its theorem holds, up to constants."""

    value: float
    least_n: float
    applies: bool

    def __repr__(self) -> str:
        fields = f"value={self.value:.3g}, least_n={self.least_n:.3g}, applies={self.applies}"
        return f"Rate({fields}; up to constants)"


@dataclass(frozen=True)
class LLCConstants:
    """The conditioning of LLC's equations. The bounds hold for every d."""

    rho_lower_bound: float
    R_upper_bound: float
    R_tilde: float


def lower_rate(design: Design, n: int, d: int) -> Rate:
    """The minimax lower rate p·d·E·log(1 + p/4d) / (κ·n), which holds for d ≤ p/4.

    Parameters
    ----------
    design : Design
        The experiments.
    n : int
        The number of samples, over all the experiments.
    d : int
        The most causes that a variable has.

    Returns
    -------
    Rate
        Its `value`, the `least_n` that the theorem asks for, and whether the theorem `applies`.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> lower_rate(make_design("binary", p=64), n=100_000, d=4)
    Rate(value=0.00824, least_n=5.93e+04, applies=True; up to constants)
    """
    _check_setting(design, n, d)
    entropy = design.p * d * log(1 + design.p / (4 * d))
    value = entropy * design.E / (design.redundancy * n) if design.redundancy else inf
    least_n = entropy * design.E**2
    return Rate(value, least_n, n >= least_n and 4 * d <= design.p and design.redundancy > 0)


def llc_rate(B: ArrayLike, design: Design, n: int, *, delta: float = bounds.DELTA) -> Rate:
    """LLC's upper rate at the truth `B`, from which d and η are read.

    The bounds of `llc_constants` stand in for ρ(d), and for R(d) ≥ ρ(d) in the condition, so both the rate
    and `least_n` err on the high side.

    Parameters
    ----------
    B : (p, p) array_like
        The true effects, where B[i, j] is that of j on i.
    design : Design
        The experiments.
    n : int
        The number of samples, over all the experiments.
    delta : float, default 0.05
        The probability with which the bound may fail.

    Returns
    -------
    Rate
        Its `value`, the `least_n` that the theorem asks for, and whether the theorem `applies`.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> llc_rate([[0, 0.5], [0, 0]], make_design("single", p=2), n=10_000)
    Rate(value=0.03, least_n=600, applies=True; up to constants)
    """
    truth = _as_truth(B, design)
    d, eta = max(int(np.count_nonzero(truth, axis=1).max()), 1), 1 - float(np.linalg.norm(truth, 2))
    if eta <= 0:
        raise InputError(f"The theorem needs B to have operator norm below 1, but it is {1 - eta:.3g}.")
    _check_setting(design, n, d, delta=delta)
    constants = llc_constants(truth, design)
    rho, R_tilde, p, eta = constants.rho_lower_bound, constants.R_tilde, design.p, min(eta, 0.5)
    if rho == 0:
        return Rate(inf, inf, False)
    union = design.E * bounds.log_factor(design.redundancy * p, delta)
    least_n = max(1, p**2 / (R_tilde**2 * eta**4), p * d / ((rho + 1) ** 2 * eta**4 * rho**4)) * union
    value = R_tilde**2 / (rho**4 * eta**4) * p * d * union / n
    return Rate(value, least_n, n >= least_n and design.separates)


def two_step_rate(design: Design, n: int, d: int, eta: float = 0.5, *, delta: float = bounds.DELTA) -> Rate:
    """`loc`'s upper rate p·(d + 1)·E²·log(pE/δ) / (η⁸·n).

    Parameters
    ----------
    design : Design
        The experiments.
    n : int
        The number of samples, over all the experiments.
    d : int
        The most causes that a variable has.
    eta : float, default 0.5
        The margin of stability: the operator norm of B is at most 1 − `eta`.
    delta : float, default 0.05
        The probability with which the bound may fail.

    Returns
    -------
    Rate
        Its `value`, the `least_n` that the theorem asks for, and whether the theorem `applies`.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> two_step_rate(make_design("binary", p=64), n=10_000, d=4).applies
    False
    """
    _check_setting(design, n, d, eta=eta, delta=delta)
    # A matrix of norm 1 − η with η > 1/2 belongs to the theorem's class at η = 1/2.
    p, E, eta = float(design.p), design.E, min(eta, 0.5)
    least_n = max(E**2, eta**-4, p**2) * p**2 * (d + 1) ** 2 * E**3 / eta**4 * bounds.log_factor(p * E, delta)
    value = p * (d + 1) * E**2 * log(p * E / delta) / (eta**8 * n)
    return Rate(value, least_n, n >= least_n and design.separates)


def llc_constants(B: ArrayLike, design: Design) -> LLCConstants:
    """The constants in LLC's rate at the truth `B`.

    ρ(d) and R(d) are combinatorial, so the extreme singular values of the T_i bound them.

    Parameters
    ----------
    B : (p, p) array_like
        The true effects, where B[i, j] is that of j on i.
    design : Design
        The experiments.

    Returns
    -------
    LLCConstants
        `rho_lower_bound`, `R_upper_bound`, and `R_tilde`, which is exact.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> llc_constants([[0, 0.5], [0, 0]], make_design("single", p=2))
    LLCConstants(rho_lower_bound=1.0, R_upper_bound=1.0, R_tilde=1.0)
    """
    truth, p = _as_truth(B, design), design.p
    require_memory(16 * design.E * p * p, "LLC's population equations")
    moments = population_moments(truth, design.intervened, np.ones(design.E, dtype=np.int64))
    grams = np.array([rows.T @ rows for rows in paper_equations(moments).rows])
    least, most = inf, 0.0
    for i, alone in enumerate(~design.intervened.T):
        others = np.arange(p) != i
        squares = np.linalg.eigvalsh(np.tensordot(alone, grams, 1)[np.ix_(others, others)])
        singular = squares[0] <= p * np.finfo(float).eps * squares[-1]
        least, most = min(least, 0.0 if singular else squares[0]), max(most, squares[-1])
    return LLCConstants(float(least**0.5), float(most**0.5), bounds.largest_column_sum(moments))


def known_support_bound(B: ArrayLike, design: Design, n: int) -> float:
    """The Cramér–Rao bound on ‖B̂ − B‖²_F under unit noise, for someone told which edges exist.

    Parameters
    ----------
    B : (p, p) array_like
        The true effects, where B[i, j] is that of j on i.
    design : Design
        The experiments.
    n : int
        The number of samples, over all the experiments.

    Returns
    -------
    float
        It binds unbiased estimators, and is NaN if the design does not determine the edges.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> round(known_support_bound([[0, 0.5], [0, 0]], make_design("single", p=2), n=200), 6)
    0.01
    """
    return bounds.known_support_bound(_as_truth(B, design), design.intervened, spread_evenly(n, design.E))


def constraint_count(design: Design) -> int:
    """The count m of the paper's appendix A.

    Parameters
    ----------
    design : Design
        The experiments.

    Returns
    -------
    int
        If it is under p² − p, the design cannot identify a generic B.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> constraint_count(make_design([[]], p=4))
    10
    """
    _check_design(design)
    separated = np.count_nonzero(separations(design.intervened))
    return int(separated + np.count_nonzero(_alone_together(design.intervened)) + design.p)


def jacobian_rank(B: ArrayLike, design: Design) -> int:
    """The numerical rank of the derivative of B ↦ (Θ^e(B))_e at `B`.

    It follows appendix A and never forms the Jacobian. A direction H = G(I − B) is invisible when G_ij = 0
    for separated pairs and G_ij = −G_ji for pairs left alone together. That leaves a free number for each
    pair that is never separated, on which H's zero diagonal puts p linear conditions.

    Parameters
    ----------
    B : (p, p) array_like
        The true effects, where B[i, j] is that of j on i.
    design : Design
        The experiments.

    Returns
    -------
    int
        At full rank, p² − p, no nearby matrix gives the same distributions.

    Examples
    --------
    >>> from cyclicdist import make_design
    >>> jacobian_rank([[0, 0.5], [0, 0]], make_design("single", p=2))
    2
    """
    truth, p = _as_truth(B, design), design.p
    missed = separations(design.intervened) == 0
    i, j = np.nonzero(missed & missed.T & _alone_together(design.intervened))
    free = len(i) + (p - 1) * int(design.intervened.all(axis=0).sum())
    linked = (truth[i, j] != 0) | (truth[j, i] != 0)
    i, j = i[linked], j[linked]
    require_memory(24 * p * len(i), "The conditions on the Jacobian's null space")
    conditions = np.zeros((len(i), p))
    conditions[np.arange(len(i)), i] = -truth[j, i]
    conditions[np.arange(len(i)), j] = truth[i, j]
    return p * p - p - free + (int(np.linalg.matrix_rank(conditions)) if len(i) else 0)


def _alone_together(intervened: Bools) -> Bools:
    """(p, p): the pairs i < j that some experiment leaves both alone."""
    alone = (~intervened).astype(float)
    return np.triu(alone.T @ alone > 0, 1)


def _check_design(design: Design) -> None:
    if not isinstance(design, Design):
        raise InputError(f"design must be a Design, as from make_design, not {type(design).__name__}.")


def _check_setting(design: Design, n: int, d: int, **fractions: float) -> None:
    _check_design(design)
    check_integer("n", n, 1)
    check_integer("d", d, 1)
    for name, value in fractions.items():
        if not isinstance(value, Real) or not 0 < value < 1:
            raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def _as_truth(B: ArrayLike, design: Design) -> Floats:
    _check_design(design)
    truth = as_effects(B, p=design.p)
    if np.linalg.matrix_rank(np.eye(design.p) - truth) < design.p:
        raise InputError("I − B is singular, so B has no equilibrium. Scale it to an operator norm below 1.")
    check_solvable(truth, design.intervened)
    return truth
